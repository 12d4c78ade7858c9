"""Timing, and figures from several runs."""

import functools
import time
from statistics import median

import numpy as np

from tests.support.data import watch_log


@functools.cache
def first_watches(name):
    return watch_log(name)[:600_000]


def seconds(function, *arguments, **named):
    start = time.perf_counter()
    function(*arguments, **named)
    return time.perf_counter() - start


def microseconds(call, arguments, percentile):
    return 1e6 * np.percentile([seconds(call, argument) for argument in arguments], percentile)


def figure(values):
    """The median, and the range."""

    def text(value):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    return f"{text(median(values))} ({text(min(values))} to {text(max(values))})"


def compare(what, ours, peer, theirs):
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    print(f"{what}: {figure(ours)}; {peer}: {figure(theirs)}; ratio {figure(ratios)}", flush=True)
