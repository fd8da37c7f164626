"""Find the peaks, in the one pass that is made over all the pixels.

Pixels are summed 2×2 and smoothed by [1, 2, 1] each way, which is close to a Gaussian of FWHM 3.5 px. That
keeps half of the matched-filter SNR or more for any FWHM from 1.5 to 12 px, so the threshold is half the SNR
of the faintest star wanted.
"""

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.extract.frame import Frame, add_rows, cut_light
from fpfpipe.stages.jit import disjoint, inner, kernel
from fpfpipe.stages.numerics.arrays import Doubles, Singles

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
    noise = FILTER_NOISE * frame.noise.take(frame.noise_column[x0 : x0 + 2 * nx : 2], axis=1)
    peaks = np.empty(((nx + 1) * (ny + 1) // 4 + 1, 3), np.float32)  # untouched pages take no memory
    rows = np.zeros((2 * RING + 1, nx + 2 * REACH), np.float32)
    pair, flags = np.empty((2, PIECE), np.float32), np.empty((2, PIECE), np.uint8)
    high = np.zeros(nx // 8 + 1, np.uint64)
    sky = frame.sky_rows[..., x0 : x0 + 2 * nx : 2] + frame.sky_rows[..., x0 + 1 : x0 + 2 * nx : 2]
    scratch = pair, flags, rows, high.view(np.uint8), high
    count = _find_peaks(frame, sky, noise, np.float32(min_snr / 2), scratch, peaks)
    keep = np.sort(np.argsort(-peaks[:count, 2], kind="stable")[:MAX_SOURCES])
    column, row = peaks[keep, :2].T.astype(np.float64)
    return x0 + 2 * column + 0.5, y0 + 2 * row + 0.5, count


@kernel(unroll=False)
def _find_peaks(
    frame: Frame,
    sky: Singles,
    noise: Singles,
    threshold: np.float32,
    scratch: tuple[NDArray, ...],
    peaks: Singles,
) -> int:
    """Fill `peaks` with each one's column and row among the sums and its significance, and count them.

    `sky` is the frame's, summed in pairs along x.
    """
    pair, flags, rows, high, any_high = scratch  # the last two share their memory: a byte for each sum
    x0, _, y0, y1 = frame.bounds
    # Two rings of the latest rows: smoothed along x, and smoothed both ways with a margin of zeros.
    across, smooth, summed = rows[:RING], rows[RING:-1], rows[-1]
    count, width = 0, 2 * noise.shape[1]
    for j in range((y1 - y0) // 2 + REACH + 1):
        y = y0 + 2 * j
        for start in range(0, width, PIECE):
            stop = min(start + PIECE, width)
            sums = summed[start // 2 + 1 : stop // 2 + 1]
            if y + 1 < y1 and add_rows(frame, x0 + start, y, pair[0, : stop - start]):
                _sum_less_sky(pair[0], frame, sky, start // 2, y, sums)
            else:
                cut_light(frame, Box(x0 + start, x0 + stop, y, y + 2), x0 + start, y + 2, pair, flags)
                _sum_squares(pair[0], pair[1], sums)
        out = smooth[(j - 1) % RING, REACH:-REACH]
        _smooth_row(summed, across[(j - 2) % RING], across[(j - 1) % RING], across[j % RING], out)
        row = j - 1 - REACH  # the last one with all that it needs above it
        if row < 0:
            continue
        here, limits = smooth[row % RING, REACH:], noise[frame.noise_row[y0 + 2 * row]]
        for i in range(len(limits)):
            high[i] = here[i] > threshold * limits[i]
        for word in range(len(any_high)):  # eight at a time, as nearly all are low
            if not any_high[word]:
                continue
            for i in range(8 * word, 8 * word + 8):
                if high[i] and _is_peak(smooth, row, i + REACH, PROMINENCE * limits[i]):
                    peaks[count, 0], peaks[count, 1], peaks[count, 2] = i, row, here[i] / limits[i]
                    count += 1
    return count


@disjoint
def _sum_less_sky(columns: Singles, frame: Frame, sky: Singles, start: int, y: int, sums: Singles) -> None:
    """`columns` are the sums of rows y and y + 1, from the column `start` of `sky` on."""
    first, second, weight = frame.y_axis
    lower, upper = sky[y & frame.mosaic], sky[(y + 1) & frame.mosaic]
    a, b, to_b = lower[first[y], start:], lower[second[y], start:], weight[y]
    c, d, to_d = upper[first[y + 1], start:], upper[second[y + 1], start:], weight[y + 1]
    for i in range(len(sums)):
        sums[i] = (
            columns[2 * i] + columns[2 * i + 1] - (a[i] + to_b * (b[i] - a[i]) + c[i] + to_d * (d[i] - c[i]))
        )


@disjoint
def _sum_squares(lower: Singles, upper: Singles, sums: Singles) -> None:
    for i in range(len(sums)):
        sums[i] = lower[2 * i] + lower[2 * i + 1] + upper[2 * i] + upper[2 * i + 1]


@disjoint
def _smooth_row(summed: Singles, oldest: Singles, middle: Singles, newest: Singles, out: Singles) -> None:
    """Smooth a row of sums along x into `newest`, and give out the row before it smoothed both ways."""
    for i in range(len(out)):
        newest[i] = summed[i] + summed[i + 1] + summed[i + 1] + summed[i + 2]
        out[i] = oldest[i] + middle[i] + middle[i] + newest[i]


@inner
def _is_peak(smooth: Singles, row: int, i: int, prominence: float) -> bool:
    value = smooth[row % RING, i]
    for k in range(9):
        other = smooth[(row + k // 3 - 1) % RING, i + k % 3 - 1]
        if other > value or (other == value and k < 4):  # of equal values, the first is the peak
            return False
    around = smooth[(row - REACH) % RING, i] + smooth[(row + REACH) % RING, i]
    around += smooth[row % RING, i - REACH] + smooth[row % RING, i + REACH]
    return value - around / 4 > prominence
