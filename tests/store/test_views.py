import pytest

from ripplerec.incremental import Engine
from ripplerec.store.events import parse_event
from ripplerec.store.views import view_weight
from tests.support.events import histories, watch

CASES = [
    ({}, 0.33, 1),
    ({"weight": 3}, 0.33, 3),
    ({"fraction": 0.5, "weight": 3}, 0.33, 1.5),
    ({"fraction": 0.33}, 0.33, 0.33),
    ({"fraction": 0.32, "weight": 100}, 0.33, 0),
    ({"fraction": 0.01}, 0, 0.01),
    ({"fraction": 0}, 0, 0),
]


@pytest.mark.parametrize(("fields", "min_fraction", "weight"), CASES)
def test_the_graph_and_a_request_agree_on_what_is_a_view(fields, min_fraction, weight):
    event = watch("new", "a", **fields)
    assert view_weight(parse_event(event), min_fraction) == weight

    engine = Engine(min_fraction=min_fraction)
    engine.apply(histories(ann="ab", bob="ab"))
    assert engine.recommend("new", recent=[event]).source == ("pixie" if weight else "trending")
    engine.apply([event])
    assert engine.history("new") == (["a"] if weight else [])
