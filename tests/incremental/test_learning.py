"""The ranker learns from the stream, and is safe to leave alone."""

import math
import random

import numpy as np
import pytest

from ripplerec.evaluation.served import Served
from ripplerec.incremental import Engine
from ripplerec.incremental.learning import coverage, learner, sampling, training
from ripplerec.incremental.learning.lifetime import ListLifetime
from ripplerec.incremental.learning.sampling import Example, Sample
from ripplerec.incremental.learning.scoreboard import MISS, ListRanks, Scoreboard
from ripplerec.incremental.sharding.engine import ShardEngine
from ripplerec.incremental.sharding.ownership import Ownership
from ripplerec.incremental.trend import replays
from ripplerec.store import Settings
from ripplerec.store.events import Dislike, EraseUser, RemoveItem, Watch
from ripplerec.store.fingerprints import USER
from ripplerec.store.ranking.candidates import gather_candidates
from ripplerec.store.ranking.evidence import gather_evidence
from ripplerec.store.ranking.learned.inputs import INPUTS
from ripplerec.store.ranking.learned.network import PARAMETERS, Network
from ripplerec.store.ranking.request import Request
from ripplerec.store.records.shards import Shard
from ripplerec.store.records.table import RecordType
from tests.support.tastes import (
    START,
    catalogue,
    film,
    restored,
    stored,
    stream,
    trained_values,
    watches,
)

LATER = START + 100_000


def hit_rate(served, events):
    """The share of some views that a reader lists just before their batch, of the new ones."""
    hits = []
    for start in range(0, len(events), 20):
        batch = events[start : start + 20]
        for view in batch:
            if view.item not in served.reader.history(view.user, 100):
                hits.append(view.item in served.reader.recommend(view.user, at=view.ts).items)
        served.apply(batch)
    return np.mean(hits)


def weights(served):
    return served.engine.core.ranker.weights()


def test_readers_get_better_lists_and_the_status_tells_how_good():
    coming = watches(7500)[6000:]
    learned = restored(trained_values())
    with_model = hit_rate(learned, coming)
    with_formula = hit_rate(restored(trained_values(), ranker="off"), coming)
    assert with_model > 1.1 * with_formula
    status = learned.engine.core.status()
    assert status.serving == "learned"
    assert status.learned_hit_rate == pytest.approx(with_model, abs=0.04)
    assert status.formula_hit_rate == pytest.approx(with_formula, abs=0.04)
    assert status.trending_hit_rate < status.formula_hit_rate < status.hit_rate


@pytest.mark.parametrize("seconds_away", [5, 3000, 5 * 10**7])
def test_the_kernel_computes_the_signals_and_logits_that_a_reader_does(seconds_away):
    served = restored(trained_values())
    served.apply([RemoveItem(item=film(3, 0)), Dislike(user="u0-280", item=film(4, 1))])
    served.apply(
        [
            Watch(user=name, item=item, fraction=0.01)
            for name, count in (("u0-280", 3), ("u0-301", 9))
            for item in ["unwatched", *(film(genre, 1) for genre in range(3, 3 + count))]
        ]
    )
    engine = served.engine
    core = engine.core
    for name in ("u0-280", "u0-301", "u0-40", "u0-350"):
        user = core.graph.names.find(USER, name)
        at = float(core.graph.last_watched(np.array([user]))[0]) + seconds_away
        (context,) = engine.ranker._fetcher.contexts([Request(user=name, at=at)])
        evidence = gather_evidence(context, gather_candidates(context).graph)
        model = context.snapshot.model()

        core.learner.sampler._keep(np.array([user], np.int32))
        example = Example(user, 0, 0, core.learner.sampler.saved_lists[user], 1.0)
        requests = core.learner.requests_of(Sample([example], [Watch(user=name, item="?", ts=at)]))
        candidates, out = core.learner.predict(core.ranker, requests, np.random.default_rng(0))

        (items, signals, user_signals), _ = model.inputs(evidence)
        keys = core.graph.fingerprints(candidates.items["id"][: len(items)])
        order = keys.argsort()[items.argsort().argsort()]
        assert keys[order].tolist() == items.tolist()
        assert candidates.signals[:, order] == pytest.approx(signals, abs=1e-3)
        assert candidates.user_signals == pytest.approx(user_signals, abs=1e-3)
        logits = model.network.logits(signals, user_signals)
        assert out.logits[order] == pytest.approx(logits, abs=1e-2)


def test_the_gradient_is_the_slope_of_the_loss():
    rng = np.random.default_rng(0)
    parameters = rng.normal(0, 0.2, PARAMETERS)
    inputs = rng.normal(0, 1, (3, 6, INPUTS))
    corrections = rng.random((3, 6))

    def loss(at):
        network = Network.of(at)
        units = np.maximum(inputs @ network.hidden + network.biases, 0)
        logits = units @ network.output + inputs @ network.linear + corrections
        return np.mean(np.log(np.exp(logits).sum(axis=1)) - logits[:, 0])

    steps = 1e-6 * np.eye(PARAMETERS)
    slopes = [(loss(parameters + step) - loss(parameters - step)) / 2e-6 for step in steps]
    assert training.loss_gradient(parameters, inputs, corrections) == pytest.approx(
        slopes, abs=1e-6
    )


def test_the_formula_serves_while_there_is_nothing_to_learn():
    rng = random.Random(0)
    noise = [
        Watch(user=f"u{rng.randrange(400)}", item=f"i{rng.randrange(300)}", ts=START + step)
        for step in range(5000)
    ]
    learning = stream(Served(Settings()), noise)
    off = stream(Served(Settings.of(ranker="off")), noise)
    status = learning.engine.core.status()
    assert status.scored_watches > 3000
    assert (status.serving, status.hit_rate) == ("formula", status.formula_hit_rate)
    assert learning.mirror.fetch([(RecordType.RANKER, 0)]) == [None]
    for user in ("u1", "u2", "u3"):
        assert learning.engine.ranker.recommend(user) == off.engine.ranker.recommend(user)


def test_a_model_that_goes_wrong_gives_way_and_comes_back_once_it_has_recovered():
    served = restored(trained_values())
    trainer = served.engine.core.ranker.trainer
    for parameters in (trainer.trained, trainer._weights, trainer._averaged):
        network = Network.of(parameters)
        network.output[:] *= -1
        network.linear[:] *= -1
    coming = watches(14_000)[6000:]
    taken = 0
    while served.engine.core.status().serving == "learned":
        assert taken < 300
        served.apply(coming[taken : taken + 20])
        taken += 20
    assert served.mirror.fetch([(RecordType.RANKER, 0)]) == [None]
    assert not any(reason.signal for reason in served.reader.explain("u0-330", film(6, 9)))
    stream(served, coming[taken:])
    assert served.engine.core.status().serving == "learned"


def test_the_same_batches_give_the_same_model_with_or_without_a_restart():
    events = catalogue() + watches(1500)
    whole = stream(Served(Settings()), events)
    first_part = stream(Served(Settings()), events[:900])
    restarted = Served(Settings())
    restarted.engine.restore(stored(first_part.engine.save()), recompute=False)
    stream(restarted, events[900:])
    assert weights(whole).tobytes() == weights(restarted).tobytes()
    assert weights(whole).tobytes() != weights(first_part).tobytes()


def deferring():
    """An engine that trains as a worker's does, and its learner and its trainer."""
    served = restored(trained_values())
    core = served.engine.core
    core.learner.defers_training = True
    return served, core.learner, core.ranker.trainer


def test_deferred_steps_are_taken_one_at_a_time_and_outlast_a_restart():
    served, online, trainer = deferring()
    steps = trainer.steps
    served.apply(watches(6050)[6000:])
    owed = trainer.owed_steps
    assert trainer.steps == steps
    assert owed > 1
    assert restored(stored(served.engine.save())).engine.core.ranker.trainer.owed_steps == owed
    assert [online.train_owed() for _ in range(owed + 1)] == [True] * owed + [False]
    assert trainer.steps == steps + owed


def test_a_learner_without_spare_time_takes_fewer_examples_and_owes_few_steps(monkeypatch):
    monkeypatch.setattr(learner, "BUSY_STEPS", 2)
    monkeypatch.setattr(learner, "MAX_OWED_STEPS", 4)
    coming = watches(8000)[6000:]
    served, _, trainer = deferring()
    examples = trainer.examples
    stream(served, coming)
    assert trainer.owed_steps == 4
    assert 0 < trainer.examples - examples < len(coming) / 5


def test_weights_and_scores_stay_finite_on_any_input():
    served = restored(trained_values())
    rng = random.Random(1)
    wild = [
        {
            "type": "watch",
            "user": f"u0-{rng.randrange(250, 400)}",
            "item": film(rng.randrange(13), rng.randrange(25)),
            "weight": rng.choice([1e-6, 1, 1e6]),
            "ts": rng.choice([None, None, 1, LATER + step, LATER + 90_000_000 + step]),
        }
        for step in range(1500)
    ]
    stream(served, wild)
    assert np.isfinite(weights(served)).all()
    served.engine.core.learner.scoreboard.is_model_serving = True
    for at in (None, 0, 4e9):
        scores = served.engine.ranker.recommend("u0-300", 50, at=at).scores
        assert all(0 < score < math.inf for score in scores)


def test_the_weights_of_unused_inputs_reach_zero_without_becoming_denormal():
    rng = np.random.default_rng(0)
    trainer = training.Trainer()
    examples = np.zeros(500, training.TRAINING_EXAMPLE)
    examples["signals"][:, :, 0] = rng.integers(1000, size=(500, training.CANDIDATES))
    examples["signals"][:, 0, 0] += 500
    for _ in range(40):
        trainer.train(examples, rng)
        sizes = np.abs(trainer.trained)
        assert sizes[sizes > 0].min() > 1e-15
    assert (sizes == 0).any()


@pytest.mark.long
def test_one_bot_cannot_steer_the_model():
    """It makes half of all watches, and always takes the film that people are least likely to."""
    people = watches(9000)[6000:]
    mixed = []
    for step, view in enumerate(people):
        mixed += [view, Watch(user="bot", item=f"junk-{step}", ts=view.ts)]
        if step % 10 == 0:
            mixed.append(
                Watch(user="bot", item=film(step // 10 % 12, 24 - step // 120), ts=view.ts)
            )
    calm = stream(restored(trained_values()), people)
    attacked = stream(restored(trained_values()), mixed)
    calm_status = calm.engine.core.status()
    status = attacked.engine.core.status()
    assert status.serving == "learned"
    assert status.scored_watches < calm_status.scored_watches + 0.1 * len(people)
    coming = watches(10_000)[9000:]
    assert hit_rate(attacked, coming) > 0.93 * hit_rate(calm, coming)


def test_repeats_and_late_views_are_not_scored():
    served = restored(trained_values())
    scored = served.engine.core.status().scored_watches
    stream(served, watches(6000)[5500:])
    stream(served, watches(500, seed=1, start=START - 10**6))
    assert served.engine.core.status().scored_watches == scored


def test_history_that_comes_late_trains_a_young_model_in_idle_time():
    history = watches(6000)
    served = stream(Served(Settings()), catalogue() + history[-300:] + history[:-300])
    assert served.engine.core.status().scored_watches < 300
    served.settle()
    assert served.engine.core.status().serving == "learned"
    coming = watches(6600)[6000:]
    with_formula = hit_rate(restored(stored(served.engine.save()), ranker="off"), coming)
    assert hit_rate(served, coming) > 1.1 * with_formula


@pytest.mark.parametrize("young_examples", [100, 15_000])
def test_late_history_does_not_replace_a_model_that_has_had_more_examples(
    young_examples, monkeypatch
):
    monkeypatch.setattr(learner, "YOUNG_EXAMPLES", young_examples)
    monkeypatch.setattr(replays, "MAX_REPLAYED", 1000)
    served = restored(trained_values())
    before = weights(served)
    stream(served, watches(1000, seed=1, start=START - 10**6))
    assert served.engine.core.relearning.pending
    served.settle()
    assert np.array_equal(weights(served), before)


def test_long_absences_are_scored_though_there_is_no_room_to_keep_their_lists(monkeypatch):
    monkeypatch.setattr(sampling, "MAX_KEPT_LISTS", 20)
    visits = [
        [
            Watch(user=f"u{user}", item=f"i{day}", ts=START + 1000 * day + user)
            for user in range(300)
        ]
        for day in range(2)
    ]
    served = stream(Served(Settings()), visits[0])
    assert len(served.engine.core.learner.sampler.saved_lists) == 20
    assert stream(served, visits[1]).engine.core.status().scored_watches > 250


def test_nothing_is_kept_of_an_erased_user():
    served = restored(trained_values())
    core = served.engine.core
    user = next(iter(core.learner.sampler.saved_lists))
    served.apply([EraseUser(user=core.graph.names[user])])
    assert user not in core.learner.sampler.saved_lists


def test_a_state_without_the_ranker_gains_one_and_needs_no_recomputing():
    without = stored(restored(trained_values(), ranker="off").engine.save())
    released = {name: value for name, value in without.items() if "learning" not in name}
    expected = restored(trained_values()).reader.similar(film(2, 3), 5).items
    for values in (without, released):
        served = restored(values)
        assert served.engine.core.status().serving == "formula"
        assert len(set(served.reader.similar(film(2, 3), 5).items) & set(expected)) >= 4
    stream(served, watches(11_000)[6000:])
    assert served.engine.core.status().serving == "learned"


def test_one_huge_batch_trains_the_ranker_too():
    engine = Engine(batch_size=200, clustering="off")
    engine.apply(watches(3000))
    assert engine.status().scored_watches > 100


@pytest.mark.parametrize(
    ("engine", "reason"),
    [
        (lambda: Engine(ranker="off")._core, "the setting `ranker` is off"),
        (lambda: Engine("adsorption-d")._core, "the setting `ranker` is off"),
        (
            lambda: ShardEngine(Settings(), Ownership(Shard(1, 2), lambda _: 1)).core,
            "the first shard trains the ranker, and decides what serves",
        ),
    ],
)
def test_without_a_ranker_the_status_says_why_and_still_has_hit_rates(engine, reason):
    core = engine()
    events = watches(1000)
    for start in range(0, len(events), 50):
        core.apply(events[start : start + 50])
    status = core.status()
    assert (status.serving, status.serving_reason) == ("formula", reason)
    assert status.learned_hit_rate is None
    assert status.hit_rate == status.formula_hit_rate > status.trending_hit_rate > 0


def test_a_lead_must_be_clear_and_watches_of_little_weight_cannot_undo_it():
    board = Scoreboard()
    for _ in range(5):
        board.add(ListRanks(1, MISS, MISS), 1.0)
    board.choose()
    assert not board.is_model_serving
    for _ in range(20):
        board.add(ListRanks(1, MISS, MISS), 1.0)
    for _ in range(100):
        board.add(ListRanks(MISS, 1, MISS), 0.05)
    board.choose()
    assert board.is_model_serving


def test_popularity_is_damped_only_while_the_model_lists_fewer_items_than_the_formula():
    control = coverage.CoverageControl()
    dampings = []
    for model_items in (2000, 500, 500, 500, 4000, 4000):
        control.listings[0, :model_items] = 2
        control.listings[1, :1000] = 2
        control.add(coverage.WINDOW)
        dampings.append(control.damping)
    assert 0 == dampings[0] == dampings[-1] < dampings[1] < dampings[2]
    assert max(dampings) == coverage.MAX_DAMPING


@pytest.mark.parametrize("half_life", [10, 3600, 10**7])
def test_a_list_lasts_for_as_long_as_it_has_beaten_trending(half_life):
    lifetime = ListLifetime()
    assert half_life <= lifetime.seconds(half_life) <= max(60, 4 * half_life)
    for age in 10 * [30 * 2**doublings for doublings in range(22)]:
        lifetime.add(age, is_own_hit=age < 2000, is_trending_hit=age > 2000, weight=1.0)
    assert lifetime.seconds(half_life) == 1920
