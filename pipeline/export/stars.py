"""The stars that another program is to fit a PSF to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.sky import SkyFrames
from fpfpipe.store.centroids import adopted_centroids
from fpfpipe.store.records import CENTROIDS, SHAPES, CcdRecord, Record
from fpfpipe.store.root import Store
from fpfpipe.store.stamps import read_stars
from fpfpipe.store.tables import Columns, read_table


@dataclass(frozen=True)
class PsfStars:
    """One CCD's PSF stars that have a usable centroid: those that our own fit is given."""

    ccd: CcdRecord
    table: Columns  # their rows of the centroid table
    image: NDArray[np.float32]  # (n, size, size), sky removed
    good: NDArray[np.bool_]  # (n, size, size)
    x0: NDArray[np.int32]  # image[i, 0, 0] is CCD pixel (x0[i], y0[i])
    y0: NDArray[np.int32]
    sigma: NDArray[np.float32]
    frames: SkyFrames
    color: NDArray[np.float64]  # NaN where unknown, as all are before the PSF stage
    peak: NDArray[np.float64]  # likewise; as in the table of shapes

    @property
    def filled_color(self) -> NDArray[np.float64]:
        """For programs that need one for every star: the model's own where it is unknown, or else 0."""
        term = (self.ccd.psf or {}).get("color")
        return np.nan_to_num(self.color, nan=term["median"] if term else 0.0)

    def __len__(self) -> int:
        return len(self.image)

    def locate(
        self, pixels: NDArray[np.bool_]
    ) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
        """For each of `image[pixels]`: its star, and its row and column on the CCD."""
        star, row, column = np.nonzero(pixels)
        return star, row + self.y0[star], column + self.x0[star]


def read_psf_stars(store: Store, record: Record, ccd: CcdRecord) -> PsfStars | None:
    """None where the CCD has none, or failed before it had centroids."""
    if not ccd.n_psf_stars:
        return None
    table = read_table(store.objects, record, CENTROIDS, ccd.hdu)
    if not len(table["x"]):
        return None
    stars = read_stars(store.objects, record, ccd.hdu)
    stamps, rows = stars.stamps, table["psf_star"] & adopted_centroids(table).usable
    if not rows.any():
        return None
    color, peak = _colors_and_peaks(store, record, ccd, table["star_id"][rows])
    return PsfStars(
        ccd=ccd,
        table={name: column[rows] for name, column in table.items()},
        image=stamps.image[rows],
        good=stamps.mask[rows] == 0,
        x0=stamps.x0[rows],
        y0=stamps.y0[rows],
        sigma=stamps.stars.sigma[rows],
        frames=SkyFrames(*(column[rows] for column in vars(stars.frames).values())),
        color=color,
        peak=peak,
    )


def _colors_and_peaks(
    store: Store, record: Record, ccd: CcdRecord, star_id: NDArray[np.int64]
) -> NDArray[np.float64]:
    """(2, n), from the table of shapes. That of a format 1 store has neither."""
    values = np.full((2, len(star_id)), np.nan)
    if "psf" in record.stages and "peak" in (shapes := read_table(store.objects, record, SHAPES, ccd.hdu)):
        _, ours, theirs = np.intersect1d(star_id, shapes["star_id"], return_indices=True)
        values[:, ours] = shapes["color"][theirs], shapes["peak"][theirs]
    return values
