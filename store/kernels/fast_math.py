"""Mathematical functions for kernels, in forms that the compiler can vectorise."""

import math

import numpy as np

from .jit import inlined

__all__: list[str] = []


@inlined
def fast_log(value: float) -> float:
    """Return the logarithm of a positive float32 to its precision."""
    bits = np.float32(value).view(np.int32)
    exponent = np.int32(bits - 0x3F3504F3) >> 23  # This leaves a mantissa between 0.71 and 1.42.
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio = (mantissa - np.float32(1)) / (mantissa + np.float32(1))
    square = ratio * ratio
    series = np.float32(2 / 3) + square * (np.float32(2 / 5) + square * np.float32(2 / 7))
    of_mantissa = ratio * (np.float32(2) + square * series)
    return np.float32(exponent) * np.float32(math.log(2)) + of_mantissa  # type: ignore[return-value]
