"""Find the peaks, in the one pass that is made over all the pixels.

Pixels are summed 2×2 and smoothed by [1, 2, 1] each way, which is close to a Gaussian of FWHM 3.5 px. That
keeps half of the matched-filter SNR or more for any FWHM from 1.5 to 12 px, so the threshold is half the SNR
of the faintest star wanted.
"""

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.extract.frame import Frame, cut_light, may_lack_data, sky_nodes
from fpfpipe.stages.extract.stored import ask_for, pixels_from
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Doubles, Singles, aligned_zeros
from fpfpipe.stages.numerics.lanes import (
    LANES,
    Choice,
    Lanes,
    anywhere,
    load,
    pair_sums,
    pick,
    spread,
    store,
    where,
)

FILTER_NOISE = 12.0  # the filter's response to unit white noise: 2 from the sum, √6 from each smoothing
# A peak must also stand above the pixels REACH sums away, or every ripple on a bright halo would be one.
PROMINENCE, REACH = 3.0, 3
RING = 8  # smoothed rows kept; a power of two above 2 × REACH
MAX_SOURCES = 100_000
PIECE = 512  # pixels of a row; a flag among them sends no others the slow way


def detect(frame: Frame, min_snr: float) -> tuple[Doubles, Doubles, int]:
    """The x and y of the highest MAX_SOURCES peaks, to about a pixel, and the number found."""
    x0, x1, y0, y1 = frame.bounds
    nx, ny = (x1 - x0) // 2, (y1 - y0) // 2
    width = -(-nx // LANES) * LANES
    noise = np.full((len(frame.noise), width), np.inf, np.float32)
    noise[:, :nx] = (FILTER_NOISE * frame.noise).take(frame.noise_column[x0 : x0 + 2 * nx : 2], axis=1)
    peaks = np.empty(((nx + 1) * (ny + 1) // 4 + 1, 3), np.float32)  # untouched pages take no memory
    rows = aligned_zeros(2 * RING + 1, width + 2 * LANES, dtype=np.float32)
    pair, flags = np.zeros((2, PIECE), np.float32), np.empty((2, PIECE), np.uint8)
    sky = frame.sky_rows[..., x0 : x0 + 2 * nx : 2] + frame.sky_rows[..., x0 + 1 : x0 + 2 * nx : 2]
    count = _find_peaks(frame, sky, noise, np.float32(min_snr / 2), pair, flags, rows, peaks)
    keep = np.sort(np.argsort(-peaks[:count, 2], kind="stable")[:MAX_SOURCES])
    column, row = peaks[keep, :2].T.astype(np.float64)
    return x0 + 2 * column + 0.5, y0 + 2 * row + 0.5, count


@kernel(unroll=False)
def _find_peaks(
    frame: Frame,
    sky: Singles,
    noise: Singles,
    threshold: np.float32,
    pair: Singles,
    flags: NDArray[np.uint8],
    rows: Singles,
    peaks: Singles,
) -> int:
    """Fill `peaks` with each one's column and row among the sums and its significance, and count them.

    `sky` is the frame's, summed in pairs along x. `rows` have a margin of LANES zeros at either end. They are
    two rings of the latest, smoothed both ways and smoothed along x, and then the sums.
    """
    x0, _, y0, y1 = frame.bounds
    count, nx, width = 0, sky.shape[2], rows.shape[1]
    summed = 2 * RING * width + LANES
    for j in range((y1 - y0) // 2 + REACH + 1):
        y = y0 + 2 * j
        for start in range(0, nx, PIECE // 2):
            stop = min(start + PIECE // 2, nx)
            if not (y + 1 < y1 and _sum_clean(frame, sky, y, start, stop, rows, summed)):
                box = Box(x0 + 2 * start, x0 + 2 * stop, y, y + 2)
                cut_light(frame, box, box.x0, y + 2, pair, flags)
                for i in range(0, 2 * (stop - start), 2 * LANES):
                    first = load(pair, i) + load(pair, PIECE + i)
                    second = load(pair, i + LANES) + load(pair, PIECE + i + LANES)
                    store(rows, summed + start + i // 2, pair_sums(first, second))
        store(rows, summed + nx, 0)
        _smooth_row(rows, summed, j, nx)
        row = j - 1 - REACH  # the last one with all that it needs above it
        if row < 0:
            continue
        here, limits = _ring(row, width), frame.noise_row[y0 + 2 * row] * noise.shape[1]
        for i in range(0, nx, LANES):
            value, limit = load(rows, here + i), load(noise, limits + i)
            if not anywhere(value > threshold * limit):
                continue
            is_peak = (value > threshold * limit) & _is_peak(rows, row, i, PROMINENCE * limit)
            heights = where(is_peak, value / limit, -np.inf)
            for lane in range(LANES if anywhere(is_peak) else 0):
                if pick(heights, lane) > -np.inf:
                    peaks[count, 0], peaks[count, 1], peaks[count, 2] = i + lane, row, pick(heights, lane)
                    count += 1
    return count


@inner
def _ring(row: int, width: int) -> int:
    """The flat index of a row's first pixel in the first ring."""
    return (row & (RING - 1)) * width + LANES


@inner
def _sum_clean(frame: Frame, sky: Singles, y: int, start: int, stop: int, rows: Singles, summed: int) -> bool:
    """The quick way to the sums from `start` to `stop`. False if it fails, as where a pixel has a flag."""
    stored, width, x0, found = frame.stored, frame.sky_rows.shape[2], frame.bounds.x0, np.uint8(0)
    for row in range(y, y + 2 if frame.mask.size else y):
        given = frame.mask[row, x0 + 2 * start :]
        for i in range(2 * (stop - start)):
            found = max(found, given[i])
    if found or stop - start < LANES:
        return False
    (a, b, to_b), (c, d, to_d) = sky_nodes(frame, y, sky.shape[2]), sky_nodes(frame, y + 1, sky.shape[2])
    sizes, least = spread(0), spread(1)
    for column in range(start, stop, LANES):
        i = min(column, stop - LANES)
        at = y * width + x0 + 2 * i
        for line in range(2, 4):
            ask_for(stored, at + line * width)
            ask_for(stored, at + line * width + LANES)
        p, q = pixels_from(stored, at), pixels_from(stored, at + width)
        sizes, least, first = sizes + (abs(p) + abs(q)), min(least, min(abs(p), abs(q))), p + q
        p, q = pixels_from(stored, at + LANES), pixels_from(stored, at + width + LANES)
        sizes, least = sizes + (abs(p) + abs(q)), min(least, min(abs(p), abs(q)))
        lower, upper = load(sky, a + i), load(sky, c + i)
        level = lower + to_b * (load(sky, b + i) - lower) + upper + to_d * (load(sky, d + i) - upper)
        store(rows, summed + i, pair_sums(first, p + q) - level)
    return not may_lack_data(frame, sizes, least)


@inner
def _smooth_row(rows: Singles, summed: int, j: int, nx: int) -> None:
    """Smooth the sums of row j along x, and with that the row before it both ways."""
    width = rows.shape[1]
    oldest, out, newest, across = _ring(j - 2, width), _ring(j - 1, width), _ring(j, width), RING * width
    for i in range(0, nx, LANES):
        smoothed = load(rows, summed + i - 1) + 2 * load(rows, summed + i) + load(rows, summed + i + 1)
        store(rows, across + newest + i, smoothed)
        store(rows, out + i, load(rows, across + oldest + i) + 2 * load(rows, across + out + i) + smoothed)
    store(rows, out + nx, 0)


@inner
def _is_peak(rows: Singles, row: int, i: int, prominence: Lanes) -> Choice:
    width = rows.shape[1]
    below, here, above = _ring(row - 1, width) + i, _ring(row, width) + i, _ring(row + 1, width) + i
    value = load(rows, here)
    before = max(
        max(load(rows, below - 1), load(rows, below)), max(load(rows, below + 1), load(rows, here - 1))
    )
    after = max(
        max(load(rows, above - 1), load(rows, above)), max(load(rows, above + 1), load(rows, here + 1))
    )
    around = load(rows, _ring(row - REACH, width) + i) + load(rows, _ring(row + REACH, width) + i)
    around += load(rows, here - REACH) + load(rows, here + REACH)
    # Of equal values, the first is the peak.
    return (value > before) & (value >= after) & (value - around / 4 > prominence)
