"""What every method starts from: stamps with their noise, sky and core known, and inpainted if need be."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.centroid import blocks, first_fit, inpaint
from fpfpipe.stages.centroid.blocks import Rows, Stars
from fpfpipe.stages.data.centroids import CentroidFlag, Centroids
from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Floats, Singles, read_only

SMALLEST_STAMP = 5  # pixels: a cubic phase needs two modes along each axis
LEAST_SNR = 6.0  # pure noise reaches 5 in one stamp of a thousand
EDGE_WIDTHS = 2.5  # nearer the stamp's edge than this, over 1% of even a Gaussian star is cut off
OFF_MIDDLE = 2.5  # widths: further from the middle, and with a neighbour, it may be the wrong one of the two
HARMLESS_LOSS = 0.7  # SNR of the light in bad pixels: zeros there move a centroid by fewer errors than this
MOST_LOST = 0.4  # of Σ I² may come from the model: a bad column through the core holds a third
MOST_FILL_ERROR = 1.5  # in errors from noise; up to there inpainting adds to the error, and sets no flag
HARMLESS_FILL_ERROR = 0.02  # pixels; nor does this much, however bright the star

Flags = NDArray[np.int32]

# Plain integers, for the kernels.
NO_STAR, FALLBACK, FAILED = CentroidFlag.NO_STAR.value, CentroidFlag.FALLBACK.value, CentroidFlag.FAILED.value
EDGE, MASKED = CentroidFlag.EDGE.value, CentroidFlag.MASKED.value
NEIGHBOUR, UNLIKE = CentroidFlag.NEIGHBOUR.value, CentroidFlag.UNLIKE.value


@dataclass(frozen=True)
class Batch:
    """n stars, of which m were inpainted."""

    stamps: Singles  # (n, ny, nx), as given
    spoilt: Rows  # (m,)
    inpainted: Singles  # (2 m, ny, nx): those inpainted, and then the same with the model's error added
    table: Singles  # (n, blocks.COLUMNS)
    gain: float
    positions: Doubles  # (n, 2) on the detector
    training: Bools  # the stars from which a method may learn the PSF
    flags: Flags  # those that hold for every method

    @classmethod
    def prepare(
        cls,
        stamps: Singles,
        sigma: Floats,
        gain: float,
        positions: Doubles,
        training: Bools,
        cores: Doubles | None = None,
    ) -> Self:
        """Bad pixels are NaN, as is a `sigma` to be measured.

        `cores`, (n, 3), is each star's x, y and width where the extract stage has been at work: the sky is
        then off, and the neighbours and hot pixels are masked. Otherwise all are searched for in the stamps.
        """
        n, ny, nx = stamps.shape
        stamps, rows, table = read_only(stamps), np.arange(n), np.zeros((n, blocks.COLUMNS), np.float32)
        table[:, blocks.SIGMA] = sigma
        if cores is None:
            first_fit.search(Stars(stamps, rows, table, gain))
        else:
            if len(unknown := np.flatnonzero(np.isnan(table[:, blocks.SIGMA]))):
                first_fit.search(searched := Stars(stamps, unknown, table.copy(), gain))
                table[:, blocks.SIGMA] = searched.table[:, blocks.SIGMA]
            table[:, [blocks.X, blocks.Y, blocks.WIDTH]] = cores
            first_fit.refine(Stars(stamps, rows, table, gain))

        flags = np.empty(n, np.int32)
        spoilt = rows[: _set_flags(table, rows, ny, nx, flags)].copy()
        inpainted = np.empty((2 * len(spoilt), ny, nx), np.float32)
        if len(spoilt):
            fill = inpaint.search_and_fill if cores is None else inpaint.fill
            fill(Stars(stamps, spoilt, table, gain), inpainted[: len(spoilt)], inpainted[len(spoilt) :])
            _set_flags(table, spoilt.copy(), ny, nx, flags)
        return cls(stamps, spoilt, read_only(inpainted), table, gain, positions, training, flags)

    def __getitem__(self, chosen: Rows) -> Self:
        """Some of the stars, from indices that rise."""
        kept = np.isin(self.spoilt, chosen, kind="table")
        return replace(
            self,
            stamps=read_only(self.stamps[chosen]),
            spoilt=np.searchsorted(chosen, self.spoilt[kept]),
            inpainted=read_only(self.inpainted[np.concatenate([kept, kept])]),
            **{name: getattr(self, name)[chosen] for name in ("table", "positions", "training", "flags")},
        )

    def measure(self, measure: Callable[[Stars], Singles]) -> tuple[Singles, Singles]:
        """Get a row of numbers for each star, and how far the error of its inpainting would move them."""
        whole = np.ones(len(self.table), bool)
        whole[self.spoilt] = False
        values = measure(Stars(self.stamps, np.flatnonzero(whole), self.table, self.gain))
        fill_errors = np.zeros(values.shape, np.float32)
        if m := len(self.spoilt):
            table = self.table.take(np.concatenate([self.spoilt, self.spoilt]), axis=0)
            found = measure(Stars(self.inpainted, np.arange(2 * m), table, self.gain))
            values[self.spoilt], fill_errors[self.spoilt] = found[:m], found[m:] - found[:m]
        return values, fill_errors

    def centroids(self, values: Singles, fill_errors: Singles) -> Centroids:
        """Finish what `measure` gave, where the first columns are x, y and their variances."""
        columns, flags = np.empty((4, len(values))), self.flags.copy()
        _finish(self.table, np.ascontiguousarray(values), np.ascontiguousarray(fill_errors), columns, flags)
        return Centroids(columns[0], columns[1], columns[2], columns[3], flags)


@kernel(unroll=False)
def _set_flags(table: Singles, rows: Rows, ny: int, nx: int, flags: Flags) -> int:
    """Set ROOM and the flags that hold for every method. Put the rows to inpaint first, and count them."""
    count = 0
    for star in rows:
        row = table[star]
        x, y, width, snr = row[blocks.X], row[blocks.Y], row[blocks.WIDTH], row[blocks.SNR]
        row[blocks.ROOM] = room = min(min(x, nx - 1 - x), min(y, ny - 1 - y)) + 0.5
        flags[star] = MASKED * (row[blocks.LOST_CORE] > MOST_LOST) + EDGE * (room < EDGE_WIDTHS * width)
        if row[blocks.CROWDED] and math.hypot(x - (nx - 1) / 2, y - (ny - 1) / 2) > OFF_MIDDLE * width:
            flags[star] |= NEIGHBOUR
        if not (snr >= LEAST_SNR and room > 0):
            flags[star] = NO_STAR
        if row[blocks.CROWDED] or row[blocks.LOST_CORE] * snr * snr > HARMLESS_LOSS**2:
            rows[count] = star
            count += 1
    return count


@kernel(unroll=False)
def _finish(table: Singles, values: Singles, fill_errors: Singles, columns: Doubles, flags: Flags) -> None:
    for star in range(len(table)):
        row, x, y, variance = table[star], values[star, 0], values[star, 1], values[star, 2] + values[star, 3]
        fill_variance = float(fill_errors[star, 0]) ** 2 + float(fill_errors[star, 1]) ** 2
        if flags[star] != NO_STAR:
            if fill_variance > max(MOST_FILL_ERROR**2 * variance / 2, HARMLESS_FILL_ERROR**2):
                flags[star] |= NEIGHBOUR if row[blocks.CROWDED] else MASKED
            reach = 2 * row[blocks.WIDTH]  # every method's centroid lies within the star
            if not (abs(x - row[blocks.X]) < reach and abs(y - row[blocks.Y]) < reach):
                flags[star] |= FAILED
            flags[star] |= FAILED * (not math.isfinite(variance + fill_variance))
        for axis in range(2):
            found = values[star, axis], math.sqrt(values[star, 2 + axis] + fill_variance)
            columns[axis, star] = math.nan if flags[star] & (NO_STAR | FAILED) else found[0]
            columns[2 + axis, star] = math.nan if flags[star] & (NO_STAR | FAILED) else found[1]
