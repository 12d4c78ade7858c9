"""Short ways to write events, and strategies that generate them."""

from hypothesis import strategies as st

from ripplerec.incremental import Engine


def watch(user, item, ts=None, **fields):
    return {"type": "watch", "user": user, "item": item, "ts": ts, **fields}


def event(kind, /, **fields):
    return {"type": kind, **fields}


def histories(**items_by_user):
    """`histories(ann="ab")` has ann watch the item a, and then b."""
    return [watch(user, item) for user, items in items_by_user.items() for item in items]


def settled(events, preset=None, **settings):
    engine = Engine(preset, **settings)
    engine.apply(events)
    engine.settle()
    return engine


def settle(pipeline):
    while pipeline.pending:
        pipeline.work()


def scored(result):
    """The items of a result that do more than fill it up."""
    return [item for item, score in zip(result.items, result.scores, strict=True) if score > 0]


def _of(kind, optional=None, /, **fields):
    required = {"type": st.just(kind), "ts": st.integers(1, 12), **fields}
    return st.fixed_dictionaries(required, optional=optional)


_users, _items, _tags = st.sampled_from("uvw"), st.sampled_from("abcde"), st.sampled_from("xy")
_weights = st.sampled_from([0.5, 1, 3])
_watches = _of(
    "watch",
    {"fraction": st.sampled_from([0.1, 0.5, 1]), "weight": _weights},
    user=_users,
    item=_items,
)
any_event = st.one_of(
    _watches,
    _watches.map(dict),
    _of("watch", user=_users, item=_items),
    _of("unwatch", user=_users, item=_items),
    st.one_of(
        _of(kind, user=_users, item=_items) for kind in ("dislike", "undislike", "like", "unlike")
    ),
    *(_of(kind, {"user": _users}, item=_items, tag=_tags) for kind in ("tag", "untag")),
    st.one_of(
        _of(kind, {"weight": _weights}, kind=st.just(of), source=ends, target=ends)
        for kind in ("link", "unlink")
        for of, ends in (("user", _users), ("item", _items), ("tag", _tags))
    ),
    # Two entries of one time are the only events whose order matters, so tags follow from the time.
    _of("item", item=_items).map(lambda e: e | {"tags": ["x", "y"][: e["ts"] % 3]}),
    st.one_of(_of(kind, item=_items) for kind in ("remove_item", "block_item", "unblock_item")),
    _of("erase_user", user=_users),
)


@st.composite
def deliveries(draw, max_size=40):
    """Batches that hold some events in any order, some of them twice."""
    events = draw(st.lists(any_event, min_size=1, max_size=max_size))
    events = draw(st.permutations(events + draw(st.lists(st.sampled_from(events), max_size=8))))
    size = draw(st.integers(1, len(events)))
    return [events[start : start + size] for start in range(0, len(events), size)]
