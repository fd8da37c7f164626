"""Running means over cells of a camera's CCDs."""

import math
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from fpfpipe.report.running import BinnedMean
from fpfpipe.report.stars import Pairs, Stars
from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.focal_plane import Anchors, Placement, place_ccds
from fpfpipe.store.records import Record

MAX_CELLS = 900  # more whiskers than this run together in one panel
_CELLS_PER_ROOT_STAR = 3  # so more stars make a map both finer and less noisy
_MAX_SINGLE_STARS = 500  # up to here a map shows each star, since cells would be few and coarse


def lay_out(record: Record, stars: Stars) -> tuple[dict[int, Placement], bool]:
    """Place the CCDs by one exposure's WCS, and say whether it served."""
    on_sky = stars[np.isfinite(stars.ra)]
    anchors = Anchors(on_sky.ccd, on_sky.place, on_sky.ra, on_sky.dec, on_sky.conformal, on_sky.mirrored)
    return place_ccds({ccd.hdu: Box(*ccd.bounds) for ccd in record.ccds}, anchors)


class FocalPlane:
    """The means of the stars' quantities in cells, or with few stars in one bin for each star."""

    def __init__(self, record: Record, stars: Stars, n_stars: int, n_exposures: int) -> None:
        """Lay out the camera from one of its exposures. `n_stars` will be added in all."""
        self.ccds, self.by_wcs = lay_out(record, stars)
        self.exposure, self.n_stars, self.n_exposures = record.exposure, n_stars, n_exposures
        self.cells: Pairs | None = None  # (n, 4) corners
        self._grids: dict[int, tuple[int, int, int]] = {}  # each CCD's first cell, nx and ny
        self._added = 0
        if n_stars > _MAX_SINGLE_STARS:
            self._make_cells(min(MAX_CELLS, _CELLS_PER_ROOT_STAR * math.sqrt(n_stars)) / len(self.ccds))
        n_bins = n_stars if self.cells is None else len(self.cells)
        self.means: dict[str, BinnedMean] = defaultdict(lambda: BinnedMean(n_bins))

    def _make_cells(self, per_ccd: float) -> None:
        cells: list[Pairs] = []
        for hdu, placement in self.ccds.items():
            nx = max(1, round(math.sqrt(per_ccd * placement.size.real / placement.size.imag)))
            ny = max(1, int(per_ccd / nx))
            self._grids[hdu] = (sum(map(len, cells)), nx, ny)
            cells.append(placement.cells(nx, ny))
        self.cells = np.concatenate(cells)

    @property
    def places(self) -> Pairs:
        return self.means["place"].mean if self.cells is None else self.cells.mean(1)

    def add(self, stars: Stars, judges: NDArray[np.bool_]) -> None:
        """Add an exposure. Only the stars that `judges` marks count towards the residuals."""
        for hdu, placement in self.ccds.items():
            rows = stars.ccd == hdu
            own = stars[rows]
            bins = self._bins(hdu, own.place)
            for name, (values, weights) in {
                "place": (placement.place(own.place), own.weight),
                "fwhm": (own.fwhm, own.weight),
                "e": (placement.ellipticity(own.e), own.weight),
                "model_e": (placement.ellipticity(own.model_e), own.weight),
                "offset": (placement.vector(own.offset), own.weight),
                "own_offset": (placement.vector(own.own_offset), own.weight),
                "dt": (own.dt, own.weight * judges[rows]),
                "de": (placement.ellipticity(own.de), own.weight * judges[rows]),
                "chi2": (own.chi2, own.weight * judges[rows]),
            }.items():
                self.means[name].add(bins, values, weights)

    def _bins(self, hdu: int, place: Pairs) -> NDArray[np.intp]:
        if self.cells is None:
            self._added += len(place)
            # A run that is still going may have added stars since they were counted.
            return np.arange(self._added - len(place), self._added) % self.n_stars
        (first, nx, ny), placement = self._grids[hdu], self.ccds[hdu]
        column = ((place.real + 0.5 - placement.bounds.x0) * nx / placement.size.real).astype(int)
        row = ((place.imag + 0.5 - placement.bounds.y0) * ny / placement.size.imag).astype(int)
        return first + row.clip(0, ny - 1) * nx + column.clip(0, nx - 1)
