"""Random filters on random catalogues, with SQLite as the reference, on every list."""

import random
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from ripplerec.evaluation.served import Served
from ripplerec.store import Settings
from ripplerec.store.events import parse_events
from ripplerec.store.ranking.index import selection
from ripplerec.store.ranking.index.pages import KeyOrder
from ripplerec.store.records.index import PAGE_SIZE
from tests.support.events import event, watch

NOW = 1_700_000_000
DAY = 86_400
TEXTS = ["de", "fr", "it's", "Ünï", "a b", ""]
SCALARS = {
    "age": [0, 6, 12, 12.5, 18, -3],
    "maker": TEXTS,
    "premium": [True, False],
    "rare": list(range(400)),
    "published": [NOW + days * DAY for days in range(-9, 3)],
}
LISTS = {"regions": TEXTS, "seasons": [1, 2, 3.5, 10], "tags": ["war", "jazz", "kids", "news"]}
ORDERS = ["<", "<=", ">", ">="]
EVERYTHING = 10**6


class RandomSite:
    """A catalogue that keeps changing, both in an engine and in SQLite."""

    def __init__(self, seed, size, database, **settings):
        self.rng = random.Random(seed)
        self.size = size
        self.served = Served(Settings.of(list_size=10, **settings))
        self.database = database
        database.execute(f"create table items (id primary key, {', '.join([*SCALARS, *LISTS])})")
        database.execute("create table lists (id, name, value)")
        self.database.execute("create index by_item on lists (id, name)")
        self.described = set()
        self.change(range(size), watches=4 * size)

    def change(self, items, watches):
        rng = self.rng
        events = [each for item in items for each in self._describe(f"v{item}")]
        for _ in range(watches):
            user = rng.randrange(self.size // 8)
            item = (int(rng.paretovariate(0.4)) + user % 5 * 30) % self.size
            events.append(watch(f"u{user}", f"v{item}"))
        self.served.apply(parse_events(events))
        self.served.settle()

    def _describe(self, item):
        rng = self.rng
        values = {name: rng.choice(choices) for name, choices in SCALARS.items()}
        values |= {name: rng.sample(each, rng.randrange(3)) for name, each in LISTS.items()}
        # No event takes these two away again.
        kept = {"published", "tags"} if item in self.described else set()
        values = {name: each for name, each in values.items() if name in kept or rng.random() < 0.8}
        self.described.add(item)
        row = [values.get(name) for name in SCALARS] + [name in values or None for name in LISTS]
        marks = ", ".join("?" * (1 + len(row)))
        self.database.execute(f"replace into items values ({marks})", [item, *row])
        self.database.execute("delete from lists where id = ?", [item])
        listed = [(item, name, value) for name in LISTS for value in values.get(name, ())]
        self.database.executemany("insert into lists values (?, ?, ?)", listed)
        own = {name: values.pop(name, None) for name in ("published", "tags")}
        yield event("item", item=item, attributes=values, **own)
        if rng.random() < 0.05:
            yield event("remove_item", item=item)
            self.database.execute("delete from items where id = ?", [item])

    def random_filter(self):
        """Return a filter's keywords, and the items for which SQLite finds it true."""
        params, arguments = {}, []
        where, sql = self._expression(self.rng.randrange(4), params, arguments)
        rows = self.database.execute(f"select id from items where {sql}", arguments)
        return {"where": where, "params": params}, {item for (item,) in rows}

    def _expression(self, depth, params, arguments):
        rng = self.rng
        if not depth:
            return self._comparison(params, arguments)
        if rng.random() < 0.3:
            where, sql = self._expression(depth - 1, params, arguments)
            return f"{rng.choice(['not', 'NOT'])} ({where})", f"not ({sql})"
        # Without brackets, both must give `and` and `or` the same precedence.
        form = rng.choice(["{} and {}", "{} Or {}", "({}) AND ({})", "not {} or {}"])
        parts = [self._expression(rng.randrange(depth), params, arguments) for _ in range(2)]
        return tuple(form.format(*each) for each in zip(*parts, strict=True))

    def _comparison(self, params, arguments):
        rng = self.rng
        name = rng.choice([*SCALARS, *LISTS, "id"])
        operator = rng.choice(["=", "==", "!=", "in", "not in", "is null", "is not null", *ORDERS])
        if "null" in operator:
            return f"{name} {operator}", f"{name} {operator}"
        choices = (SCALARS | LISTS).get(name) or [f"v{rng.randrange(self.size)}"]
        values = rng.choices(choices, k=rng.choice([1, 2, 3, 200]) if "in" in operator else 1)
        written = [self._operand(name, value, params) for value in dict.fromkeys(values)]
        arguments += values
        form = "({})" if "in" in operator else "{}"
        where = f"{name} {operator} {form.format(', '.join(written))}"
        marks = form.format(", ".join("?" * len(values)))
        if name not in LISTS:
            return where, f"{name} {operator} {marks}"
        positive = {"!=": "=", "not in": "in"}.get(operator, operator)
        any_value = (
            f"exists (select 1 from lists where lists.id = items.id and name = '{name}' "
            f"and value {positive} {marks})"
        )
        return where, f"(case when {name} then {'not ' * (positive != operator)}{any_value} end)"

    def _operand(self, name, value, params):
        if self.rng.random() < 0.3:
            params[f"p{len(params)}"] = value
            return f":p{len(params) - 1}"
        if name == "published" and self.rng.random() < 0.7:
            return f"now {(value - NOW) // DAY:+}d"
        return "'{}'".format(value.replace("'", "''")) if isinstance(value, str) else str(value)


def lists_of(site):
    """Return a function for each list, which takes `k` and keywords."""
    reader = site.served.reader
    user = f"u{site.rng.randrange(site.size // 8)}"
    item = f"v{site.rng.randrange(30)}"
    found = [f"v{number}" for number in site.rng.sample(range(site.size), 60)]
    return {
        "recommend": lambda k, **rules: reader.recommend(user, k, **rules),
        "first view": lambda k, **rules: reader.recommend(None, k, [item], **rules),
        "many": lambda k, **rules: reader.recommend_many([user], k, **rules)[0],
        "up next": lambda k, **rules: reader.recommend(user, k, item=item, **rules),
        "repeats": lambda k, **rules: reader.recommend(user, k, repeats=True, **rules),
        "similar": lambda k, **rules: reader.similar(item, k, user=user, **rules),
        "trending": lambda k, **rules: reader.trending(k, user=user, **rules),
        "latest": lambda k, **rules: reader.latest(k, user=user, **rules),
        "rerank": lambda k, **rules: reader.rerank(user, found, k, **rules),
        "page": lambda k, **rules: reader.page(user, [{"list": "recommend"}], k, **rules)[0],
    }


@pytest.fixture(
    params=[(0, 80, "formula"), (1, 2 * PAGE_SIZE + 20, "off"), (2, PAGE_SIZE + 30, "model")],
    ids=lambda parameters: parameters[2],
)
def site(request, monkeypatch):
    seed, size, ranker = request.param
    monkeypatch.setattr(selection, "MAX_NARROW", 300)
    with closing(sqlite3.connect(":memory:")) as database:
        site = RandomSite(seed, size, database, ranker="off" if ranker == "off" else "learned")
        scoreboard = site.served.engine.core.learner.scoreboard
        scoreboard.is_model_serving = ranker == "model"
        scoreboard.choose = lambda: None
        yield site


def test_a_filtered_list_is_the_whole_list_without_the_items_that_sqlite_rejects(site):
    sizes = []
    for _ in range(3):
        site.change(site.rng.sample(range(site.size + 20), 30), watches=50)
        lists = lists_of(site)
        whole = {name: make(EVERYTHING, at=NOW) for name, make in lists.items()}
        for result in whole.values():
            assert result.scores == sorted(result.scores, reverse=True)
        for _ in range(25):
            keywords, passing = site.random_filter()
            sizes.append(len(passing))
            everything = site.served.reader.latest(EVERYTHING, at=NOW, **keywords)
            assert sorted(everything.items) == sorted(passing), keywords
            k = site.rng.choice([1, 10, 300])
            for name, make in lists.items():
                result = make(k, at=NOW, **keywords)
                pairs = zip(whole[name].items, whole[name].scores, strict=True)
                expected = dict([pair for pair in pairs if pair[0] in passing][:k])
                assert result.items == list(expected), (name, keywords)
                assert result.scores == pytest.approx(list(expected.values()))
    assert min(sizes) == 0
    assert max(sizes) > site.size / 2


def test_boosts_and_caps_do_what_they_would_to_the_whole_list(site):
    site.change([], watches=10)
    makers = dict(site.database.execute("select id, maker from items"))
    for name, make in lists_of(site).items():
        whole = make(EVERYTHING, at=NOW)
        for factor in (0.01, 3, 10_000):
            keywords, matching = site.random_filter()
            boost = {keywords["where"]: factor}
            result = make(20, at=NOW, boost=boost, params=keywords["params"])
            pairs = zip(whole.items, whole.scores, strict=True)
            scores = {item: score * (factor if item in matching else 1) for item, score in pairs}
            assert result.scores == pytest.approx(sorted(scores.values(), reverse=True)[:20]), name
            assert result.scores == pytest.approx([scores[item] for item in result.items])

        counts = dict.fromkeys(TEXTS, 0)
        expected = []
        for item in filter(lambda item: makers[item] is not None, whole.items):
            counts[makers[item]] += 1
            expected += [item] * (counts[makers[item]] <= 2)
        capped = make(50, at=NOW, where="maker is not null", at_most={"maker": 2})
        assert capped.items == expected, name


def test_the_order_of_keys_follows_changes_as_a_dictionary_does():
    rng = np.random.default_rng(0)
    keys = rng.integers(1, 2**64, 500, np.uint64)
    order = KeyOrder(keys)
    for _ in range(50):
        asked = np.append(keys, rng.integers(1, 2**64, 5, np.uint64))
        keys = np.append(keys, rng.integers(1, 2**64, rng.integers(3), np.uint64))
        keys[rng.integers(len(keys), size=3)] = rng.integers(1, 2**64, 3, np.uint64)
        keys = keys[: len(keys) - (rng.random() < 0.2)]
        order = KeyOrder(keys, order)
        positions = {key: position for position, key in enumerate(keys.tolist())}
        assert order.positions(asked).tolist() == [positions.get(key, -1) for key in asked.tolist()]
