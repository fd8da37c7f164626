"""Filters along one axis of a stamp: as matrices for numpy, and as loops for kernels.

A stamp's rows are too short to vectorise well. For the loops they lie end to end, so that a step along x is 1
and a step along y is the width.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.jit import disjoint, inner
from fpfpipe.stages.numerics.arrays import Singles
from fpfpipe.stages.numerics.lanes import LANES, load, load_one, spread, store

RUN = 4 * LANES  # of pixels, that are summed at once


def banded(taps: Singles, size: int) -> Singles:
    """(..., size, size): the matrices that correlate a column with these taps, (..., 2 reach + 1)."""
    length = taps.shape[-1]
    tap = np.arange(size) - np.arange(size)[:, None] + length // 2
    padded = np.concatenate([taps, np.zeros_like(taps[..., :1])], axis=-1)
    return padded.take(np.where((tap >= 0) & (tap < length), tap, length), axis=-1)


@inner
def correlate(source: Singles, step: int, taps: Singles, out: Singles) -> None:
    """out[p] = Σ taps[k] source[p + k × step], for at least RUN pixels."""
    for start in range(0, len(out), RUN):
        p = min(start, len(out) - RUN)
        s0 = s1 = s2 = s3 = spread(0)
        for k in range(len(taps)):
            tap, at = load_one(taps, k), p + k * step
            s0, s1 = s0 + tap * load(source, at), s1 + tap * load(source, at + LANES)
            s2, s3 = s2 + tap * load(source, at + 2 * LANES), s3 + tap * load(source, at + 3 * LANES)
        store(out, p, s0)
        store(out, p + LANES, s1)
        store(out, p + 2 * LANES, s2)
        store(out, p + 3 * LANES, s3)


@disjoint
def copy_rows(source: NDArray[Any], width: int, target: NDArray[Any], new_width: int, size: int) -> None:
    """Copy a square of `size` pixels a side from the start of one flat image to the start of another."""
    for j in range(size):
        for i in range(size):
            target[np.uint64(j * new_width + i)] = source[np.uint64(j * width + i)]
