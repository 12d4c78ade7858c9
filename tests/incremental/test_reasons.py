"""`explain` splits a served score into the reasons for it."""

import pytest

from tests.support.events import event, histories, settled


@pytest.mark.parametrize("user", ["ann", "first", "new"])
def test_reasons_add_up_to_the_served_score(user):
    tags = [event("tag", user="ann", item="q", tag="jazz"), event("item", item="c", tags=["jazz"])]
    engine = settled(
        [*histories(bob="abc", cy="bc", ann="xb", first="b"), *tags], settled_drift=1e-5
    )
    result = engine.recommend(user)
    assert "c" in result.items
    for item, score in zip(result.items, result.scores, strict=True):
        assert sum(reason.score for reason in engine.explain(user, item)) == pytest.approx(
            score, rel=1e-3
        )
    expected = {"ann": ["b", "jazz"], "first": ["b"], "new": []}[user]
    assert [r.name for r in engine.explain(user, "c") if r.name not in ("", "x")] == expected
    assert "other" not in {reason.kind for reason in engine.explain(user, "c")}


def test_the_reader_explains_as_the_engine_does(publish, reader):
    engine = publish(histories(bob="abc", ann="ab"), settled_drift=1e-5).engine
    assert (
        [r.name for r in reader.explain("ann", "c")]
        == [r.name for r in engine.ranker.explain("ann", "c")]
        != []
    )
    assert reader.explain("ann", "a") == []
