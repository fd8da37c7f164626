"""What every method starts from: stamps with their noise, sky and core known, and inpainted if need be."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.centroid import blocks
from fpfpipe.stages.centroid.blocks import Rows, Stars
from fpfpipe.stages.centroid.first_fit import first_fit
from fpfpipe.stages.centroid.inpaint import inpaint
from fpfpipe.stages.data.centroids import CentroidFlag, Centroids
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Floats, Singles, read_only

SMALLEST_STAMP = 5  # pixels: a cubic phase needs two modes along each axis
LEAST_SNR = 6.0  # pure noise reaches 5 in one stamp of a thousand
EDGE_WIDTHS = 2.5  # nearer the stamp's edge than this, over 1% of even a Gaussian star is cut off
OFF_MIDDLE = 2.5  # widths: further from the middle, and with a neighbour, it may be the wrong one of the two
HARMLESS_LOSS = 0.7  # SNR of the light in bad pixels: zeros there move a centroid by fewer errors than this
MOST_LOST = 0.4  # of Σ I² may come from the model: a bad column through the core holds a third
MOST_FILL_ERROR = 1.5  # in errors from noise; up to there inpainting adds to the error, and sets no flag
HARMLESS_FILL_ERROR = 0.02  # pixels; nor does this much, however bright the star

# Plain integers, which numpy takes faster than it does an enum.
NO_STAR, FAILED = CentroidFlag.NO_STAR.value, CentroidFlag.FAILED.value


@dataclass(frozen=True)
class Batch:
    """n stars, of which m were inpainted."""

    stamps: Singles  # as given
    inpainted: Singles  # (2 m, ny, nx): inpainted, and then the same with the model's error added
    rows: Rows  # (n,): each star's row of `stamps`, or −1 − its row of `inpainted`
    table: Singles  # (n, blocks.COLUMNS)
    gain: float
    positions: Doubles  # (n, 2) on the detector
    training: Bools  # the stars from which a method may learn the PSF
    flags: NDArray[np.int32]  # those that hold for every method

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
        (n, ny, nx), search = stamps.shape, cores is None
        stamps, rows, table = read_only(stamps), np.arange(n), np.zeros((n, blocks.COLUMNS), np.float32)
        table[:, blocks.SIGMA] = sigma
        if not search:
            table[:, [blocks.X, blocks.Y, blocks.WIDTH]] = cores
        first_fit(Stars(stamps, rows, table, gain), search)

        with np.errstate(invalid="ignore", over="ignore"):  # a stamp without a star may hold anything
            lost_light = table[:, blocks.LOST_CORE] * table[:, blocks.SNR] ** 2
        spoilt = np.flatnonzero((lost_light > HARMLESS_LOSS**2) | (table[:, blocks.CROWDED] > 0))
        damaged = Stars(stamps, spoilt, table[spoilt], gain)
        inpainted = np.empty((2 * len(spoilt), ny, nx), np.float32)
        if len(spoilt):
            inpaint(damaged, search, inpainted[: len(spoilt)], inpainted[len(spoilt) :])
            table[spoilt], rows[spoilt] = damaged.table, -1 - np.arange(len(spoilt))

        batch = cls(
            stamps, read_only(inpainted), rows, table, gain, positions, training, np.zeros(n, np.int32)
        )
        room = batch.room
        batch.flags[table[:, blocks.LOST_CORE] > MOST_LOST] = CentroidFlag.MASKED.value
        batch.flags[room < EDGE_WIDTHS * table[:, blocks.WIDTH]] |= CentroidFlag.EDGE.value
        off_middle = np.hypot(table[:, blocks.X] - (nx - 1) / 2, table[:, blocks.Y] - (ny - 1) / 2)
        mistakable = (table[:, blocks.CROWDED] > 0) & (off_middle > OFF_MIDDLE * table[:, blocks.WIDTH])
        batch.flags[mistakable] |= CentroidFlag.NEIGHBOUR.value
        batch.flags[~((table[:, blocks.SNR] >= LEAST_SNR) & (room > 0))] = NO_STAR
        return batch

    def __getitem__(self, chosen: Rows) -> Self:
        columns = "rows", "table", "positions", "training", "flags"
        return replace(self, **{name: getattr(self, name)[chosen] for name in columns})

    @property
    def room(self) -> Singles:
        """From each core to the nearest edge of its stamp."""
        x, y, (_, ny, nx) = self.table[:, blocks.X], self.table[:, blocks.Y], self.stamps.shape
        return np.minimum(np.minimum(x, nx - 1 - x), np.minimum(y, ny - 1 - y)) + 0.5

    def measure(self, measure: Callable[[Stars], Singles]) -> tuple[Singles, Singles]:
        """Get a row of numbers for each star, and how far the error of its inpainting would move them."""
        plain, filled = np.flatnonzero(self.rows >= 0), np.flatnonzero(self.rows < 0)
        found = measure(Stars(self.stamps, self.rows[plain], self.table.take(plain, axis=0), self.gain))
        fill_errors = np.zeros((len(self.rows), found.shape[1]), np.float32)
        if not len(filled):
            return found, fill_errors
        values, rows, table = fill_errors.copy(), -1 - self.rows[filled], self.table[filled]
        twice = np.append(rows, rows + len(self.inpainted) // 2), np.vstack([table, table])
        best, perturbed = measure(Stars(self.inpainted, *twice, self.gain)).reshape(2, len(rows), -1)
        values[plain], values[filled], fill_errors[filled] = found, best, perturbed - best
        return values, fill_errors

    def centroids(self, values: Floats, fill_errors: Singles) -> Centroids:
        """Finish what `measure` gave, where the first columns are x, y and their variances."""
        columns, flags = np.array(values[:, :4].T, np.float64, order="C"), self.flags.copy()
        x, y, x_variance, y_variance = columns
        fill_variance = fill_errors[:, 0].astype(float) ** 2 + fill_errors[:, 1].astype(float) ** 2
        limit = np.maximum(MOST_FILL_ERROR**2 * (x_variance + y_variance) / 2, HARMLESS_FILL_ERROR**2)
        uncertain = fill_variance > limit
        crowded = self.table[uncertain, blocks.CROWDED] > 0
        flags[uncertain] |= np.where(crowded, CentroidFlag.NEIGHBOUR.value, CentroidFlag.MASKED.value)
        columns[2:] += fill_variance

        # Every method's centroid lies within the star.
        away = np.maximum(np.abs(x - self.table[:, blocks.X]), np.abs(y - self.table[:, blocks.Y]))
        flags[~((away < 2 * self.table[:, blocks.WIDTH]) & np.isfinite(x_variance + y_variance))] |= FAILED
        flags[self.flags == NO_STAR] = NO_STAR
        columns[:, flags & (NO_STAR | FAILED) != 0] = np.nan
        return Centroids(x, y, np.sqrt(x_variance), np.sqrt(y_variance), flags)
