"""Filters along one axis of a stamp: as matrices for numpy, and as loops for kernels.

A stamp's rows are too short to vectorise well. For the loops they lie end to end, so that a step along x is 1
and a step along y is the width.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.jit import disjoint
from fpfpipe.stages.numerics.arrays import Singles

TAPS = 6  # that are added in one loop


def banded(taps: Singles, size: int) -> Singles:
    """(..., size, size): the matrices that correlate a column with these taps, (..., 2 reach + 1)."""
    length = taps.shape[-1]
    tap = np.arange(size) - np.arange(size)[:, None] + length // 2
    padded = np.concatenate([taps, np.zeros_like(taps[..., :1])], axis=-1)
    return padded.take(np.where((tap >= 0) & (tap < length), tap, length), axis=-1)


@disjoint
def correlate(source: Singles, step: int, taps: Singles, out: Singles) -> None:
    """out[p] = Σ taps[k] source[p + k × step]."""
    last, zero = len(taps) - 1, np.float32(0)
    for k in range(0, len(taps), TAPS):
        k1, k2, k3, k4, k5 = (
            min(k + 1, last),
            min(k + 2, last),
            min(k + 3, last),
            min(k + 4, last),
            min(k + 5, last),
        )
        w0, w1, w2 = taps[k], taps[k1] if k < last else zero, taps[k2] if k1 < last else zero
        w3, w4 = taps[k3] if k2 < last else zero, taps[k4] if k3 < last else zero
        w5 = taps[k5] if k4 < last else zero
        s0, s1, s2 = source[k * step :], source[k1 * step :], source[k2 * step :]
        s3, s4, s5 = source[k3 * step :], source[k4 * step :], source[k5 * step :]
        for p in range(len(out)):
            total = w0 * s0[p] + w1 * s1[p] + w2 * s2[p] + w3 * s3[p] + w4 * s4[p] + w5 * s5[p]
            out[p] = total + out[p] if k else total


@disjoint
def copy_rows(source: NDArray[Any], width: int, target: NDArray[Any], new_width: int, size: int) -> None:
    """Copy a square of `size` pixels a side from the start of one flat image to the start of another."""
    for j in range(size):
        for i in range(size):
            target[np.uint64(j * new_width + i)] = source[np.uint64(j * width + i)]
