"""Settings that act before facts are stored, and a state that was built with other values."""

from contextlib import closing

import pytest

from ripplerec.store import Settings
from ripplerec.store.errors import StateError
from ripplerec.store.events import parse_event
from ripplerec.stream.pipeline import Pipeline
from ripplerec.stream.position import Recovery
from tests.support.events import watch

WATCHES = [watch(f"u{n}", "a", ts=5000, fraction=0.5) for n in range(12)]
SHORT_WATCH = watch("ann", "a", ts=5000, fraction=0.2)


@pytest.fixture
def run(redis_url, namespace, client):
    """Starts on the state, applies some events, saves, and returns the number of watches."""

    def run(events=(), recompute=False, **overrides):
        settings = Settings.of(redis=redis_url, namespace=namespace, state="state", **overrides)
        with closing(Pipeline(settings, Recovery(recompute=recompute))) as pipeline:
            pipeline.load()
            pipeline.apply(list(map(parse_event, events)))
            pipeline.checkpoint()
            return pipeline.status().watches

    return run


@pytest.mark.parametrize("recompute", [True, False])
@pytest.mark.parametrize("fraction", [0.1, 0.6])
def test_another_min_fraction_is_refused_and_only_rebuild_is_offered(run, fraction, recompute):
    run([*WATCHES, SHORT_WATCH])
    with pytest.raises(StateError, match=rf"min_fraction=0.33 \(now {fraction}\).*--rebuild") as e:
        run(recompute=recompute, min_fraction=fraction)
    assert "--recompute" not in str(e.value)


def test_a_lower_min_fraction_takes_effect_where_no_watch_was_too_short(run):
    run(WATCHES)
    assert run([SHORT_WATCH], recompute=True, min_fraction=0.1) == 13


@pytest.mark.parametrize("longer", [0, 2000])
def test_a_longer_retention_is_refused_by_a_recompute_and_taken_by_a_plain_start(run, longer):
    run(WATCHES, retention=1000.5)
    with pytest.raises(StateError, match=rf"retention=1000.5 \(now {longer}\).*--rebuild"):
        run(recompute=True, retention=longer)
    assert run(recompute=True, retention=1000.5) == 12
    assert run([watch("ann", "a", ts=3500)], retention=longer) == 13
    assert run(recompute=True, retention=longer) == 13


def test_a_shorter_retention_takes_effect(run):
    run([watch("ann", "a", ts=1), *WATCHES])
    assert run([watch("bob", "a", ts=2)], recompute=True, retention=1000) == 12


def test_a_new_versions_default_is_not_refused(run, monkeypatch):
    with monkeypatch.context() as older:
        older.setattr(Settings, "chosen", lambda _: {"preset": "default"})
        run([*WATCHES, SHORT_WATCH], min_fraction=0.4)
    assert run() == 12
