"""Move many stamps, each by its own fraction of a pixel: `resample.render`, at the pace of the processor."""

import functools
import math

import numpy as np

from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics.arrays import Doubles, Floats, Singles, aligned_zeros
from fpfpipe.stages.numerics.filters import copy_rows, correlate
from fpfpipe.stages.psf.resample import REACH, render, windowed_sinc

FRACTIONS = 1024  # of a pixel, between which the taps are interpolated: good to float32's precision


def shift(images: Floats, dx: Floats, dy: Floats, oversampling: int = 1) -> Singles:
    """Stamps with the origins of the n images at (dx, dy) from their middle pixels."""
    images, size = np.require(images, np.float32, ["C", "W"]), images.shape[-1] // oversampling
    shifts = np.array([dx, dy], float)
    farthest = np.abs(shifts).max(initial=0)
    if oversampling > 1 or not farthest < size:
        return render(images, dx, dy, size, oversampling)
    margin, stamps = REACH + math.ceil(farthest), np.empty_like(images)
    work = aligned_zeros(3, 16 * math.ceil((size + 2 * margin) ** 2 / 16), dtype=np.float32)
    _shift_each(images, shifts, margin, work, _table(), np.empty(2 * REACH, np.float32), stamps)
    return stamps


@functools.cache
def _table() -> Singles:
    """The taps for each fraction from 0 to 1, and one more."""
    fractions = np.arange(FRACTIONS + 2)[:, None] / FRACTIONS
    return windowed_sinc(np.arange(1 - REACH, REACH + 1) - fractions).astype(np.float32)


@kernel(unroll=False)
def _shift_each(
    images: Singles,
    shifts: Doubles,
    margin: int,
    work: Singles,
    table: Singles,
    taps: Singles,
    stamps: Singles,
) -> None:
    """Along y and then along x, each time from a copy that has a margin of zeros along that axis."""
    size = images.shape[1]
    for star in range(len(images)):
        source = images[star].reshape(-1)
        for axis in range(1, -1, -1):
            padded, moved = work[axis], work[2]
            step, width = (size, size) if axis else (1, size + margin)
            if axis:
                for p in range(size * size):
                    padded[np.uint64(margin * size + p)] = source[p]
            else:
                copy_rows(source, size, padded[margin:], width, size)
            whole = math.floor(-shifts[axis, star])
            row = (-shifts[axis, star] - whole) * FRACTIONS
            below, above, rest = table[int(row)], table[int(row) + 1], np.float32(row - int(row))
            for tap in range(len(taps)):
                taps[tap] = below[tap] + rest * (above[tap] - below[tap])
            first = (margin + whole + 1 - REACH) * step
            correlate(padded[first:], step, taps, moved[: (size - 1) * width + size])
            source = moved
        copy_rows(source, size + margin, stamps[star].reshape(-1), size, size)
