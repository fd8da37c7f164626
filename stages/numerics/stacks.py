"""Steps on a stack of stamps that numpy would take in several passes, each from beyond the cache."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpfpipe.stages.jit import disjoint, kernel
from fpfpipe.stages.numerics.arrays import Bools, Floats, Singles, aligned_zeros, read_only
from fpfpipe.stages.numerics.lanes import LANES, load, spread, store, where
from fpfpipe.stages.numerics.robust import median


def flat(stamps: NDArray[Any], dtype: type = np.float32) -> NDArray[Any]:
    """(n, pixels), as the one type that a kernel is compiled for. It is no copy if it need not be."""
    return read_only(np.asarray(stamps, dtype)).reshape(len(stamps), stamps[:1].size)


def rescaled(
    stamps: Floats,
    good: Bools,
    scale: ArrayLike = 1.0,
    level: ArrayLike = 0.0,
    rows: NDArray[np.intp] | None = None,
) -> Singles:
    """(scale × stamps[rows] − level) × good. All but `stamps` go by those rows."""
    rows = np.arange(len(stamps)) if rows is None else rows
    factors, out = np.empty((2, len(rows)), np.float32), np.empty(good.shape, np.float32)
    factors[0], factors[1] = scale, level
    if len(rows):
        _rescale(flat(stamps), read_only(rows), flat(good, bool), factors, out.reshape(len(rows), -1))
    return out


@kernel(unroll=False)
def _rescale(stamps: Singles, rows: NDArray[np.intp], good: Bools, factors: Singles, out: Singles) -> None:
    for k in range(len(rows)):
        _rescale_one(stamps[rows[k]], good[k], factors[0, k], factors[1, k], out[k])


@disjoint
def _rescale_one(stamp: Singles, good: Bools, scale: np.float32, level: np.float32, out: Singles) -> None:
    for p in range(len(out)):
        out[p] = (stamp[p] * scale - level) * np.float32(good[p])


def sum_where(good: Bools, weights: Floats) -> Singles:
    """For each stamp, the sum of one image's pixels where it is `good`."""
    sums = np.empty(len(good), np.float32)
    _sum_where(flat(good, bool), flat(weights[None]), sums)
    return sums


@kernel()
def _sum_where(good: Bools, weights: Singles, sums: Singles) -> None:
    for k in range(len(good)):
        total = np.float32(0)
        for p in range(good.shape[1]):
            total += np.float32(good[k, p]) * weights[0, p]
        sums[k] = total


def median_stamp(stamps: Floats) -> Singles:
    """`np.nanmedian` over some tens of stamps."""
    n, pixels = len(stamps), flat(stamps)
    if pixels.shape[1] < LANES:
        return np.asarray(median(stamps, axis=0), np.float32)
    medians = np.empty(pixels.shape[1], np.float32)
    _medians(pixels, _network(n), aligned_zeros(n, LANES, dtype=np.float32), medians)
    return medians.reshape(stamps.shape[1:])


@functools.lru_cache(maxsize=8)
def _network(n: int) -> NDArray[np.intp]:
    """Batcher's merge exchange (Knuth's algorithm 5.2.2M): ordering these pairs sorts any n values."""
    pairs: list[tuple[int, int]] = []
    powers = [1 << bit for bit in reversed(range((n - 1).bit_length()))]
    for p in powers:
        for distance, bit in [(p, 0), *((q - p, p) for q in powers if q > p)]:
            pairs += [(i, i + distance) for i in range(n - distance) if i & p == bit]
    return np.array(pairs, np.intp).reshape(-1, 2)


@kernel(unroll=False)
def _medians(stamps: Singles, pairs: NDArray[np.intp], values: Singles, medians: Singles) -> None:
    n, size = stamps.shape
    for start in range(0, size, LANES):
        p, count = min(start, size - LANES), spread(0)
        for k in range(n):
            value = load(stamps, k * size + p)
            count += where(value == value, 1, 0)
            store(values, k * LANES, where(value == value, value, np.inf))
        for pair in range(len(pairs)):
            first, second = pairs[pair, 0] * LANES, pairs[pair, 1] * LANES
            one, other = load(values, first), load(values, second)
            store(values, first, min(one, other))
            store(values, second, max(one, other))
        low = high = spread(np.nan)
        for k in range(n // 2 + 1):
            value = load(values, k * LANES)
            low, high = where(count > 2 * k, value, low), where(count >= 2 * k, value, high)
        store(medians, p, (low + high) / 2)
