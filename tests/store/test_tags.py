import msgspec
import numpy as np
import pytest

from ripplerec.incremental.centrality import exact
from ripplerec.incremental.centrality.matrix import Matrix
from ripplerec.store.events import parse_event
from ripplerec.store.fingerprints import ITEM, TAG, USER, fingerprint
from ripplerec.store.ranking import arguments, heterrank
from ripplerec.store.ranking.push import Effort, Neighbourhoods
from ripplerec.store.ranking.ranker import Ranker
from ripplerec.store.records.formats import TagBackground
from ripplerec.store.records.table import RecordType
from tests.support.data import lastfm
from tests.support.events import event, histories, scored, settled, watch


def tag(user, item, *tags):
    return [event("tag", user=user, item=item, tag=name) for name in tags]


def link(kind, source, target):
    return event("link", kind=kind, source=source, target=target)


def folksonomy(size, prefix=""):
    """All six relations. Some nodes lack some of them."""
    rng, events = np.random.default_rng(1), []
    for _ in range(6 * size):
        user, item, name, other = (f"{prefix}{n}" for n in rng.integers(size, size=4))
        events += tag(user, item, name) if rng.random() < 0.8 else [watch(user, item)]
        if rng.random() < 0.15:
            events.append(link(rng.choice(["user", "item", "tag"]), user, other))
    return events


def exact_and_local(engine, user, item, effort):
    (value,) = engine._core.renderer.fetch([(RecordType.BACKGROUND, 0)])
    rules = msgspec.msgpack.decode(value, type=TagBackground)
    matrix, shares = Matrix.of(engine._core.graph), rules.parameters
    pair = fingerprint(USER, user), fingerprint(ITEM, item)
    nodes = (np.flatnonzero(matrix.fingerprints == key) for key in pair)
    preferred = exact.preferences(matrix.kinds, *nodes, shares.preference).astype(float)
    steps = exact.heterrank_steps(matrix.weights, matrix.kinds, shares.relations)
    visits = exact.walk_with_restart(steps, shares.restart, preferred, 1e-12)[:, 0]
    found = heterrank.walks(Neighbourhoods(engine._core.renderer), rules, *pair, effort)
    local = dict(zip(found.tags.tolist(), sum(found[1:]), strict=True))
    is_tag = matrix.kinds == TAG
    return visits[is_tag], np.array([local.get(k, 0) for k in matrix.fingerprints[is_tag].tolist()])


def test_the_transitions_and_preferences_are_the_papers():
    # A user with a friend, two items and no tag. The other nodes lead nowhere.
    weights, kinds = np.zeros((5, 5)), np.array([0, 0, 1, 1, 2])
    weights[0] = 0, 7, 1, 3, 0
    steps = exact.heterrank_steps(weights, kinds, [(0.2, 0.3, 0.5)] * 3).toarray()
    assert steps[0] == pytest.approx([0, 0.4, 0.15, 0.45, 0])
    preferred = exact.preferences(kinds, np.array([1]), np.array([2]), (0.3, 0.6, 0.1))
    assert preferred[:, 0] == pytest.approx([0.1, 0.2, 0.4, 0.2, 0.1])


@pytest.mark.parametrize("restart", [0.15, 0.8])
def test_the_local_walk_converges_to_the_power_iteration(restart):
    engine = settled(folksonomy(40), heterrank_restart=restart, heterrank_tag_restarts=0.2)
    expected, found = exact_and_local(engine, "3", "5", Effort(200, 200, 1e-12))
    assert found == pytest.approx(expected, abs=1e-7)


def test_a_bounded_walk_holds_the_exact_top_five_on_lastfm(data):
    taggings = lastfm("taggedartists")[:60_000]
    engine = settled([*taggings, *lastfm("friends")], "adsorption-d", clustering="off")
    held = []
    for post in taggings[::2000]:
        expected, found = exact_and_local(engine, post.user, post.item, heterrank.EFFORT)
        held.append(expected[np.argsort(-found)[:5]].sum() / np.sort(expected)[-5:].sum())
    assert min(held) > 0.99


def test_a_query_reads_no_more_in_a_graph_ten_times_the_size():
    class Counting:
        def __init__(self, size):
            self.source, self.keys = settled(folksonomy(size), clustering="off")._core.renderer, 0

        def fetch(self, wanted):
            self.keys += len(wanted)
            return self.source.fetch(wanted)

    for source in (small := Counting(400), large := Counting(4000)):
        for n in range(20):
            assert len(Ranker(source).suggest_tags(str(n), str(n + 1))) == 5
    assert large.keys < 1.15 * small.keys


@pytest.mark.parametrize("habits", [0, 0.8])
def test_a_tag_that_fits_both_the_user_and_the_item_comes_first(habits):
    events = [*tag("ann", "a", "jazz", "mine"), *tag("bob", "b", "Jazz", "his")]
    engine = settled(events, tag_habits=habits)
    assert engine.suggest_tags("ann", "b", k=1) == ["jazz"]
    assert sorted(engine.suggest_tags("ann", "b", k=9)) == ["his", "jazz", "mine"]
    assert engine.suggest_tags("ann", "a") == ["his"]
    assert engine.suggest_tags("stranger", "unknown", k=1) == ["jazz"]


def test_habits_follow_how_the_user_has_tagged_similar_items():
    events = [event("item", item=f"m{n}", tags=["metal"]) for n in range(3)]
    events += [*tag("ann", "m0", "loud"), *tag("ann", "m1", "loud")]
    events += [e for n in range(5) for e in tag("ann", f"p{n}", "sweet")]
    for habits, first, second in ((0, "sweet", "loud"), (0.8, "loud", "sweet")):
        found = settled(events, tag_habits=habits).suggest_tags("ann", "m2")
        assert found.index(first) < found.index(second)


@pytest.mark.parametrize(
    "relation", [("user", "ann", "bob"), ("item", "new", "b"), ("tag", "mine", "b")]
)
def test_each_kind_of_link_brings_its_tags_forward(relation):
    events = [
        *tag("ann", "a", "mine"),
        *tag("bob", "b", "b"),
        *tag("cy", "c", "c"),
        *tag("di", "d", "c"),
    ]
    assert settled(events).suggest_tags("ann", "new") == ["mine", "c", "b"]
    found = settled([*events, link(*relation)]).suggest_tags("ann", "new")
    assert found.index("b") < found.index("c")


def test_items_with_similar_text_share_their_tags_until_the_text_changes():
    titles = {"a": "Sourdough bread basics", "b": "Rye sourdough bread", "c": "Rook endgames"}
    events = [event("item", item=item, title=title) for item, title in titles.items()]
    events += [*tag("u", "a", "baking"), *tag("v", "c", "chess"), *tag("w", "c", "chess")]
    assert settled(events).suggest_tags("ann", "b", k=1) == ["chess"]
    engine = settled(events, text_links=3)
    assert engine.suggest_tags("ann", "b", k=1) == ["baking"]
    assert scored(engine.similar("b"))[0] == "a"
    engine.apply([event("item", item="b", title="Pawn endgames")])
    engine.settle()
    assert engine.suggest_tags("ann", "b", k=1) == ["chess"]
    assert "a" not in scored(engine.similar("b"))


def test_a_tag_counts_with_its_batch_and_goes_with_its_removal(publish, reader):
    pipeline = publish(folksonomy(40))
    assert reader.suggest_tags("3", "5") == pipeline.engine.ranker.suggest_tags("3", "5") != []
    pipeline.apply(list(map(parse_event, tag("bob", "fresh", "<b>Just Now</b>"))))
    assert reader.suggest_tags("ann", "fresh", k=1) == ["<b>just now</b>"]
    pipeline.apply([parse_event(event("erase_user", user="bob"))])
    assert "<b>just now</b>" not in reader.suggest_tags("ann", "fresh", k=100)


def test_the_reader_ranks_as_the_engine_and_keeps_no_erased_id(publish, reader, client, namespace):
    engine = publish(
        [*folksonomy(12), *(watch("secret-id", str(n), weight=5) for n in range(12))]
    ).engine
    assert (reader.pagerank(), reader.hits()) == (engine.ranker.pagerank(), engine.ranker.hits())
    assert next(iter(reader.hits().users)) == "secret-id"
    found, expected = (
        reader.pagerank(99, tags=["3"]),
        Matrix.of(engine.core.graph).pagerank(
            engine.core.settings.pagerank_restart, arguments.nodes((), (), ["3"])
        ),
    )
    assert found.users == pytest.approx(expected.users, abs=1e-5)
    publish([event("erase_user", user="secret-id")])
    assert not any(b"secret-id" in client.get(key) for key in client.scan_iter(f"{namespace}:*"))


def test_an_item_with_tags_and_no_views_reaches_users_who_like_those_tags():
    events = [event("item", item=item, tags=["jazz"]) for item in ("a", "b", "cold")]
    events += [event("item", item="other", tags=["chess"]), *tag("tagger", "a", "jazz")]
    engine = settled([*events, *histories(viewer="ab", someone="xy")])
    for user in ("viewer", "tagger"):
        assert "cold" in scored(engine.recommend(user))
        assert "other" not in scored(engine.recommend(user))


def test_a_user_with_friends_and_no_views_gets_a_personal_list():
    crowd = histories(**{f"u{n}": "xy" for n in range(9)})
    result = settled([*crowd, *histories(bob="ab"), link("user", "ann", "bob")]).recommend("ann")
    assert result.source == "adsorption"
    assert {"a", "b"} <= set(scored(result))
    assert result.items[0] in "ab"
