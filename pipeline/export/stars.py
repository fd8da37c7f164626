"""The stars that another program is to fit a PSF to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.sky import SkyFrames
from fpfpipe.store.centroids import adopted_centroids
from fpfpipe.store.records import CENTROIDS, CcdRecord, Record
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
    return PsfStars(
        ccd=ccd,
        table={name: column[rows] for name, column in table.items()},
        image=stamps.image[rows],
        good=stamps.mask[rows] == 0,
        x0=stamps.x0[rows],
        y0=stamps.y0[rows],
        sigma=stamps.stars.sigma[rows],
        frames=SkyFrames(*(column[rows] for column in vars(stars.frames).values())),
    )
