"""Move many stamps, each by its own fraction of a pixel: `resample.render`, at the pace of the processor.

The filter is nearly as wide as a stamp, so each axis is a product with a matrix. Its rows are all one line of
taps, each a step further along.
"""

import functools
import math

import numpy as np

from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Doubles, Floats, Singles
from fpfpipe.stages.numerics.filters import correlate
from fpfpipe.stages.numerics.lanes import LANES, load, load_one, spread, store
from fpfpipe.stages.psf.resample import REACH, render, windowed_sinc

FRACTIONS = 1024  # of a pixel, between which the taps are interpolated: good to float32's precision
TAPS = 2 * LANES  # the last are 0
MOST_SUMMED = 64  # images; more would not stay in the cache
ROWS = 4  # of a product, that are summed at once

Matrix = tuple[Singles, int, int]  # an array, the flat index at which it starts, and its step to the next row


def shift(images: Floats, dx: Floats, dy: Floats, oversampling: int = 1) -> Singles:
    """Stamps with the origins of the n images at (dx, dy) from their middle pixels."""
    return shift_sums(np.empty((len(images), 0)), images, dx, dy, oversampling)


def shift_sums(amplitudes: Floats, images: Floats, dx: Floats, dy: Floats, oversampling: int) -> Singles:
    """The same for n sums of k images, each made as it is needed. With k = 0 the n images are not summed."""
    images, amplitudes = (np.require(each, np.float32, ["C", "W"]) for each in (images, amplitudes))
    shifts, size, k = np.array([dx, dy], float), images.shape[-1] // oversampling, amplitudes.shape[1]
    if oversampling > 1 or size < LANES or k > MOST_SUMMED or not np.isfinite(shifts).all():
        return render(np.tensordot(amplitudes, images, 1) if k else images, dx, dy, size, oversampling)
    stamps, line = np.empty((len(dx), size, size), np.float32), np.zeros(TAPS + 2 * LANES, np.float32)
    _shift_each(
        amplitudes, images.ravel(), shifts, _table(), line, np.empty((2, size**2), np.float32), stamps
    )
    return stamps


@functools.cache
def _table() -> Singles:
    """The taps for each fraction from 0 to 1, and one more."""
    fractions = np.arange(FRACTIONS + 2)[:, None] / FRACTIONS
    taps = windowed_sinc(np.arange(1 - REACH, REACH + 1) - fractions)
    return np.pad(taps, ((0, 0), (0, TAPS - 2 * REACH))).astype(np.float32)


@kernel(unroll=False)
def _shift_each(
    amplitudes: Singles,
    images: Singles,
    shifts: Doubles,
    table: Singles,
    line: Singles,
    work: Singles,
    stamps: Singles,
) -> None:
    """Where the size is no multiple of a tile's, the last tile overlaps the one before."""
    size, summed, between = stamps.shape[1], work[0], work[1]
    for star in range(len(stamps)):
        start = star * size * size
        image = summed if amplitudes.size else images[start:]
        if amplitudes.size:
            correlate(images, size * size, amplitudes[star], summed)
        first = _fill_line(table, -shifts[1, star], size, line)
        for row in range(0, size, ROWS):
            j = min(row, size - ROWS)
            lowest, end = max(j + first, 0), min(j + first + ROWS - 1 + 2 * REACH, size)
            for column in range(0, size, LANES):
                i = min(column, size - LANES)
                left, right = (line, LANES - first - j, -1), (image, i, size)
                _tile(left, right, lowest, end, (between, j * size + i, size))
        first = _fill_line(table, shifts[0, star], size, line)
        for column in range(0, size, LANES):
            i = min(column, size - LANES)
            lowest, end = max(i - first + 1 - 2 * REACH, 0), min(i - first + LANES, size)
            for row in range(0, size, ROWS):
                j = min(row, size - ROWS)
                left_x, right_x = (between, j * size, size), (line, LANES - first + i, -1)
                _tile(left_x, right_x, lowest, end, (stamps, start + j * size + i, size))


@inner
def _fill_line(table: Singles, centre: float, size: int, line: Singles) -> int:
    """Put the taps about `centre` between the line's margins of LANES zeros. Return where the first lies."""
    centre = min(max(centre, -size - REACH), size + REACH)  # so far off, nothing is left of a stamp
    whole = math.floor(centre)
    fraction = (centre - whole) * FRACTIONS
    row = int(fraction)
    for tap in range(0, TAPS, LANES):
        below, above = load(table, row * TAPS + tap), load(table, (row + 1) * TAPS + tap)
        store(line, LANES + tap, below + (fraction - row) * (above - below))
    return whole + 1 - REACH


@inner
def _tile(left: Matrix, right: Matrix, lowest: int, end: int, out: Matrix) -> None:
    """ROWS × LANES of a product, from those columns of `left` and rows of `right`."""
    (a, a_start, a_step), (b, b_start, b_step), (product, start, step) = left, right, out
    s0 = s1 = s2 = s3 = spread(0)
    for k in range(lowest, end):
        values, at = load(b, b_start + k * b_step), a_start + k
        s0 += load_one(a, at) * values
        s1 += load_one(a, at + a_step) * values
        s2 += load_one(a, at + 2 * a_step) * values
        s3 += load_one(a, at + 3 * a_step) * values
    store(product, start, s0)
    store(product, start + step, s1)
    store(product, start + 2 * step, s2)
    store(product, start + 3 * step, s3)
