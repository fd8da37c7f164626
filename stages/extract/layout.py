"""What the pixels tell of the detector: its dead borders, its sky steps, and a colour mosaic.

All of it is read from a few strips across the CCD.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box, Ccd
from fpfpipe.stages.extract.stored import Stored, ask_for, pixels_from
from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics.arrays import Singles
from fpfpipe.stages.numerics.lanes import LANES, total, where
from fpfpipe.stages.numerics.robust import scatter

STRIPS = 8  # four to each half of the CCD, since a step between quadrants may cross only one half
STRIP_WIDTH = LANES  # one cache line, where the strips are columns
STEP_REACH = 8  # pixels compared on each side of a step; a power of two, and the narrowest amplifier
STEP_SIGNIFICANCE = 6.0
MOSAIC_SIGNIFICANCE = 8.0


@dataclass(frozen=True)
class Layout:
    """The lit area, as a grid of blocks with a smooth sky in each."""

    x_edges: list[int]
    y_edges: list[int]
    blank: np.float32  # 0 where zeros stand for no data, otherwise NaN
    mosaic: bool  # the sky differs between the four pixels of each 2×2, as under a Bayer filter

    @property
    def bounds(self) -> Box:
        return Box(self.x_edges[0], self.x_edges[-1], self.y_edges[0], self.y_edges[-1])


def find_layout(ccd: Ccd) -> Layout | None:
    """None when too little of the CCD holds data to measure a sky."""
    x0, x1, y0, y1 = _without_dead_borders(ccd.pixels, ccd.bounds)
    if min(x1 - x0, y1 - y0) < STEP_REACH:
        return None
    rows = ccd.pixels[_strips(y0, y1), x0:x1].astype(np.float32, copy=False)
    lit, runs = ccd.pixels[y0:y1], _strips(x0, x1)
    columns = [lit[:, run[0] : run[-1] + 1].T for run in runs]
    along_x, along_y = _mean_sign(rows, STEP_REACH), _mean_sign_of_columns(lit, runs)
    blank = np.float32(np.nan if _zero_is_a_value(rows) else 0)
    declared_x = [edge for box in ccd.amplifiers for edge in (box.x0, box.x1)]
    declared_y = [edge for box in ccd.amplifiers for edge in (box.y0, box.y1)]
    return Layout(
        x_edges=_edges(x0, x1, declared_x + [x0 + step for step in _steps(rows, along_x)]),
        y_edges=_edges(y0, y1, declared_y + [y0 + step for step in _steps(columns, along_y)]),
        blank=blank,
        mosaic=_is_mosaic(rows),
    )


def _without_dead_borders(pixels: NDArray[Any], bounds: Box) -> Box:
    def dead(line: NDArray[Any]) -> bool:
        finite = line[np.isfinite(line)]
        return finite.size == 0 or finite.min() == finite.max()

    x0, x1, y0, y1 = map(int, bounds)
    while y0 < y1 and dead(pixels[y0, x0:x1]):
        y0 += 1
    while y0 < y1 and dead(pixels[y1 - 1, x0:x1]):
        y1 -= 1
    while x0 < x1 and dead(pixels[y0:y1, x0]):
        x0 += 1
    while x0 < x1 and dead(pixels[y0:y1, x1 - 1]):
        x1 -= 1
    return Box(x0, x1, y0, y1)


def _strips(start: int, stop: int) -> NDArray[np.int64]:
    """Evenly spaced runs along an axis, (STRIPS, width), each an even number from the start."""
    width = min(STRIP_WIDTH, max(2, (stop - start) // STRIPS // 2 * 2))
    firsts = ((np.arange(STRIPS) + 0.5) / STRIPS * (stop - start - width)).astype(int) // 2 * 2
    return start + firsts[:, None] + np.arange(width)


def _zero_is_a_value(strips: Singles) -> bool:
    """Quantised data about a sky of 0 have zeros scattered through them. Missing data come in runs."""
    zero = strips == 0
    if not zero.any():
        return False
    lone = np.count_nonzero(zero[:, :-1, :-1] & ~zero[:, 1:, :-1] & ~zero[:, :-1, 1:])
    sky_near_zero = np.mean(strips < 0) > 0.05
    return bool(lone > 0.01 * np.count_nonzero(~zero) or (sky_near_zero and lone > 0.1 * zero.sum()))


def _steps(strips: Iterable[NDArray[Any]], far: Singles) -> list[int]:
    """The pixels along the strips at which the sky jumps. `far` is their `_mean_sign` at STEP_REACH."""
    reach = STEP_REACH
    if far.shape[1] < 7 * reach:
        return []
    # jump[:, s] compares the `reach` pixels from s + reach on with those before them.
    jump = far / reach
    for width in 2 ** np.arange(reach.bit_length() - 1):
        jump = jump[:, :-width] + jump[:, width:]
    # A slope shows as much on both sides of a pixel as at it.
    padded = np.pad(jump, ((0, 0), (reach, reach)), mode="reflect")
    jump = jump - (padded[:, : -2 * reach] + padded[:, 2 * reach :]) / 2
    noise = max(float(scatter(jump.ravel()[::7])), 0.01)

    steps = set()
    for half in slice(STRIPS // 2), slice(STRIPS // 2, STRIPS):
        summed = jump[half].sum(axis=0)
        sign, strength = np.sign(summed), abs(summed) / (noise * (STRIPS // 2) ** 0.5)
        # A star or a galaxy crosses one or two of the strips. A step crosses them all.
        strength *= (sign * jump[half]).min(axis=0) > 1.5 * noise
        if strength.max() < STEP_SIGNIFICANCE:
            continue
        highest = sliding_window_view(np.pad(strength, 2 * reach), 4 * reach + 1).max(axis=1)
        for peak in np.flatnonzero((strength >= STEP_SIGNIFICANCE) & (strength == highest)).tolist():
            nearby = np.arange(max(peak - 3, 0), min(peak + 4, len(strength)))
            # Differences at a lag of two locate it to the pixel.
            part = slice(nearby[0] + reach - 2, nearby[-1] + reach + 2)
            near = _mean_sign(np.array([strip[:, part] for strip in strips])[half], 2)
            sharpness = sign[peak] * ((near[:, :-1] + near[:, 1:]) / 2 + jump[half][:, nearby]).mean(axis=0)
            steps.add(int(nearby[sharpness.argmax()]) + reach)
    return sorted(steps)


def _mean_sign(strips: NDArray[Any], lag: int) -> Singles:
    """Of differences along each strip, which no star can dominate. An even lag keeps to a mosaic's colour."""
    after, before = strips[..., lag:], strips[..., :-lag]
    signs = (after > before).view(np.int8) - (after < before).view(np.int8)
    return signs.sum(axis=1, dtype=np.int8) / np.float32(strips.shape[1])


def _mean_sign_of_columns(pixels: NDArray[Any], strips: NDArray[np.int64]) -> Singles:
    """Their `_mean_sign` at STEP_REACH, without the copy that would take ten times as long."""
    if strips.shape[1] < LANES:
        return _mean_sign(pixels.T[strips], STEP_REACH)
    signs = np.empty((STRIPS, len(pixels) - STEP_REACH), np.float32)
    _compare_rows(Stored.of(pixels), pixels.shape[1], strips[:, 0].copy(), signs)
    return signs


@kernel(unroll=False)
def _compare_rows(stored: Stored, width: int, columns: NDArray[np.int64], signs: Singles) -> None:
    for row in range(signs.shape[1]):
        for strip in range(len(columns)):
            at = row * width + columns[strip]
            ask_for(stored, at + 2 * STEP_REACH * width)
            ask_for(stored, at + 2 * STEP_REACH * width + LANES - 1)
            before, after = pixels_from(stored, at), pixels_from(stored, at + STEP_REACH * width)
            signs[strip, row] = total(where(after > before, 1, 0) - where(after < before, 1, 0)) / LANES


def _edges(start: int, stop: int, cuts: list[int]) -> list[int]:
    """Both ends, and the cuts that leave no block too narrow. The earlier of two close cuts wins."""
    edges = [start, stop]
    for cut in cuts:
        if start < cut < stop and all(abs(cut - edge) >= STEP_REACH for edge in edges):
            edges.append(int(cut))
    return sorted(edges)


def _is_mosaic(strips: Singles) -> bool:
    width = strips.shape[-1] // 2 * 2
    corner, *others = (strips[:, j::2, i:width:2].copy() for j in (0, 1) for i in (0, 1))
    for other in others:
        above, below = np.count_nonzero(other > corner), np.count_nonzero(other < corner)
        # The second term, a tenth of the noise or so, keeps a mere slope from counting.
        if abs(above - below) > max(MOSAIC_SIGNIFICANCE * np.sqrt(above + below), 0.1 * corner.size):
            return True
    return False
