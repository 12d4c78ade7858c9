"""Turns the totals of experiments into figures, verdicts and warnings."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import reduce
from typing import Literal

import msgspec
from msgspec.structs import replace

from ..prose import in_words
from ..records.experiments import ExperimentSums, Look, VariantSums, decode_experiments
from .inference import MIN_VIEWERS, estimate_rate, is_split_wrong, lift_interval

__all__ = ["Experiment", "VariantResult"]

TOLERATED_SHARE = 0.05
"""A warning needs more than this share of the watches to lack an impression, or of the viewers to
be in several variants. A few always do, as when a link is shared or an impression is on its way."""
TOLERATED_COUNT = 10
"""It also needs more than this many."""

Verdict = Literal["control", "better", "worse", "undecided"]


class LiftAt(msgspec.Struct, frozen=True):
    """A variant's lift and its interval, as they were once the events had reached the time `ts`."""

    ts: float
    lift: float
    low: float
    high: float | None


class VariantResult(msgspec.Struct, frozen=True):
    """The figures of one variant. A figure that cannot be computed yet is None."""

    name: str
    share: float
    """The share of users that was asked for."""
    viewers: int
    """The users who have had an impression of it."""
    impressions: int
    """The `impression` events, each of which is one showing of a list."""
    watches: int
    unmatched_watches: int
    """The watches that are left out, since their user had had no impression by then."""
    watch_rate: float | None
    """Watches for each impression. No user counts for more than 50 of either."""
    lift: float | None = None
    """How far the rate is above the control's, where 0.1 is a tenth."""
    lift_low: float | None = None
    lift_high: float | None = None
    """With 95% confidence, the true lift lies between the two bounds at every look."""
    verdict: Verdict = "undecided"
    """Whether it is `better` or `worse` than the control, or is the `control`."""
    history: list[LiftAt] = []
    """Its lift at earlier times, oldest first, if that was asked for."""


class Experiment(msgspec.Struct, frozen=True):
    """The results of a scenario that has variants, or had them."""

    scenario: str
    id: str
    """It changes with the salt, and with the variants' names, shares and rules."""
    running: bool
    """Whether the worker's settings still have it."""
    winner: str | None
    """Of the variants that beat the control, the one with the largest lift. Or the control, if it
    beats all of them."""
    summary: str
    """One sentence that says whether the experiment is decided."""
    variants: list[VariantResult]
    """The control comes first."""
    warnings: list[str] = []


def experiments_in(records: Sequence[bytes | None], with_history: bool = False) -> list[Experiment]:
    """Return the experiments in each shard's `EXPERIMENTS` record, the running ones first."""
    parts: dict[str, dict[int, ExperimentSums]] = {}
    for shard, record in enumerate(records):
        for totals in decode_experiments(record) if record else ():
            parts.setdefault(totals.id, {})[shard] = totals
    experiments = []
    for by_shard in parts.values():
        missing = [shard for shard in range(len(records)) if shard not in by_shard]
        experiment = _experiment(reduce(_added, by_shard.values()), missing)
        if with_history:
            experiment = _with_history(experiment, [each.looks for each in by_shard.values()])
        experiments.append(experiment)
    return sorted(experiments, key=lambda experiment: not experiment.running)


def _added(first: ExperimentSums, other: ExperimentSums) -> ExperimentSums:
    sums = list(map(VariantSums.plus, first.sums, other.sums))
    return replace(first, sums=sums, crossovers=first.crossovers + other.crossovers)


def _with_history(experiment: Experiment, looks_by_shard: list[list[Look]]) -> Experiment:
    """Add each variant's lift at the first shard's looks, with the others' latest by then."""
    control, *others = experiment.variants
    histories: list[list[LiftAt]] = [[] for _ in others]
    for time in [look.time for look in looks_by_shard[0]]:
        latest = [
            looks[count - 1].sums
            for looks in looks_by_shard
            if (count := bisect_right(looks, time, key=lambda look: look.time))
        ]
        of_control, *of_others = (reduce(VariantSums.plus, s) for s in zip(*latest, strict=True))
        for history, sums in zip(histories, of_others, strict=True):
            lift = _lift(of_control, sums)
            interval = lift_interval(of_control, sums, comparisons=len(others))
            if interval and lift is not None:
                history.append(LiftAt(time, lift, interval.low, interval.high))
    others = [replace(each, history=past) for each, past in zip(others, histories, strict=True)]
    return replace(experiment, variants=[control, *others])


def _lift(control: VariantSums, sums: VariantSums) -> float | None:
    if not (sums.viewers and control.y):
        return None
    return estimate_rate(sums).rate / estimate_rate(control).rate - 1


def _experiment(totals: ExperimentSums, missing_shards: list[int]) -> Experiment:
    has_wrong_split = is_split_wrong([sums.viewers for sums in totals.sums], totals.shares)
    variants = [_variant(totals, index, has_wrong_split) for index in range(len(totals.variants))]
    winner, summary = _outcome(variants, has_wrong_split)
    warnings = [_split_warning(variants)] if has_wrong_split else []
    warnings += _other_warnings(totals, missing_shards)
    return Experiment(
        totals.scenario, totals.id, totals.is_running, winner, summary, variants, warnings
    )


def _variant(totals: ExperimentSums, index: int, has_wrong_split: bool) -> VariantResult:
    control = totals.sums[0]
    sums = totals.sums[index]
    rate = estimate_rate(sums).rate if sums.viewers else None
    counts = (sums.viewers, sums.impressions, sums.watches, sums.unmatched_watches)
    result = VariantResult(totals.variants[index], totals.shares[index], *counts, rate)
    if index == 0:
        return replace(result, verdict="control")
    result = replace(result, lift=_lift(control, sums))
    interval = lift_interval(control, sums, comparisons=len(totals.sums) - 1)
    if interval is None:
        return result
    result = replace(result, lift_low=interval.low, lift_high=interval.high)
    if has_wrong_split:
        return result
    if interval.low > 0:
        return replace(result, verdict="better")
    if interval.high is not None and interval.high < 0:
        return replace(result, verdict="worse")
    return result


def _outcome(variants: list[VariantResult], has_wrong_split: bool) -> tuple[str | None, str]:
    """Return the winner if there is one, and the sentence that says so."""
    control, *others = variants
    better = [variant for variant in others if variant.verdict == "better"]
    worse = [variant for variant in others if variant.verdict == "worse"]
    if len(better) == 1:
        return better[0].name, f"Decided: {better[0].name} beats {control.name}."
    if better:
        best = max(better, key=lambda variant: variant.watch_rate or 0)
        return best.name, (
            f"Decided: {_names(better)} beat {control.name}, and {best.name} has the largest lift, "
            "though they are not tested against each other."
        )
    if len(worse) == len(others):
        return control.name, f"Decided: {control.name} beats {_names(worse)}."
    if has_wrong_split:
        cause = "the split is wrong, so the variants cannot be compared"
    elif worse:
        open_ones = [variant for variant in others if variant.verdict == "undecided"]
        cause = f"{control.name} beats {_names(worse)}, but not yet {_names(open_ones)}"
    elif not any(variant.viewers for variant in variants):
        cause = "no impression has come with the `list_id` of one of its lists"
    elif min(variant.viewers for variant in variants) < MIN_VIEWERS:
        cause = f"each variant needs at least {MIN_VIEWERS} viewers"
    elif not any(variant.watches for variant in variants):
        cause = "no watch has come with the `list_id` of one of its lists"
    else:
        cause = "the differences so far could be chance"
    return None, f"Not decided: {cause}."


def _names(variants: list[VariantResult]) -> str:
    return in_words([variant.name for variant in variants])


def _split_warning(variants: list[VariantResult]) -> str:
    viewers = sum(variant.viewers for variant in variants)
    shares = ", ".join(
        f"{variant.name} has {variant.viewers / viewers:.1%} for {variant.share:.1%}"
        for variant in variants
    )
    return (
        f"the split of viewers is not the one that was asked for ({shares}): "
        "check that the app shows every variant's lists, and sends their impressions"
    )


def _other_warnings(totals: ExperimentSums, missing_shards: list[int]) -> list[str]:
    warnings = []
    whole = reduce(VariantSums.plus, totals.sums)
    watches = whole.watches + whole.unmatched_watches
    if _is_notable(whole.unmatched_watches, watches):
        warnings.append(
            f"{whole.unmatched_watches:,} of {watches:,} watches came without an impression, and "
            "are left out: send an `impression` with the same `user` and `list_id` for each list "
            "(after a rebuild, these are also the watches whose impressions had expired)"
        )
    if _is_notable(totals.crossovers, whole.viewers):
        warnings.append(
            f"{totals.crossovers:,} users were shown more than one variant, which blurs the lift: "
            "ask for each user's list under the id that their impressions have"
        )
    if missing_shards:
        shards = ", ".join(map(str, missing_shards))
        warnings.append(
            f"the figures lack the users of shard {shards}: check that every shard has "
            "published, and has the same scenarios"
        )
    return warnings


def _is_notable(count: int, total: int) -> bool:
    return count > max(TOLERATED_COUNT, TOLERATED_SHARE * total)
