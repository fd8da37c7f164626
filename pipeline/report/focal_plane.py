"""Running means over cells of a camera's detectors."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.report.running import BinnedMean
from fpfpipe.report.stars import Stars
from fpfpipe.stages.data.focal_plane import Pairs, Placement

MAX_CELLS = 900  # more whiskers than this run together in one panel
MAX_FINE_CELLS = 20_000  # of a map in colours alone: two or three of the page's pixels a side
_CELLS_PER_ROOT_STAR = 3  # so more stars make a map both finer and less noisy
_STARS_PER_FINE_CELL = 12
_MAX_SINGLE_STARS = 500  # up to here a map shows each star, since cells would be few and coarse


class FocalPlane:
    """The means of the stars' quantities in cells, or with few stars in one bin for each star."""

    def __init__(self, ccds: Mapping[str, Placement], n_stars: int, n_cells: float | None = None) -> None:
        """`n_stars` will be added in all."""
        self.ccds, self.n_stars = ccds, n_stars
        self.cells: Pairs | None = None  # (n, 4) corners
        self._grids: dict[str, tuple[int, int, int]] = {}  # each detector's first cell, nx and ny
        self._added = 0
        if n_stars > _MAX_SINGLE_STARS:
            n_cells = n_cells or min(MAX_CELLS, _CELLS_PER_ROOT_STAR * math.sqrt(n_stars))
            self._make_cells(n_cells / len(ccds))
        n_bins = n_stars if self.cells is None else len(self.cells)
        self.means: dict[str, BinnedMean] = defaultdict(lambda: BinnedMean(n_bins))

    def finer(self, n_stars: int) -> "FocalPlane | None":
        """For residuals stacked over many visits, if `n_stars` fill at least twice as many cells."""
        n_cells = min(n_stars / _STARS_PER_FINE_CELL, MAX_FINE_CELLS)
        return FocalPlane(self.ccds, n_stars, n_cells) if n_cells >= 2 * MAX_CELLS else None

    def _make_cells(self, per_ccd: float) -> None:
        cells: list[Pairs] = []
        for detector, placement in self.ccds.items():
            nx = max(1, round(math.sqrt(per_ccd * placement.size.real / placement.size.imag)))
            ny = max(1, int(per_ccd / nx))
            self._grids[detector] = (sum(map(len, cells)), nx, ny)
            cells.append(placement.cells(nx, ny))
        self.cells = np.concatenate(cells)

    @property
    def positions(self) -> Pairs:
        return self.means["position"].mean if self.cells is None else self.cells.mean(1)

    def add(self, stars: Stars, only_reserved: bool = False) -> None:
        """Add a visit. With `only_reserved`, the fitted stars do not count towards the residuals."""
        parts = [self._turned(name, own) for name, own in stars.by_detector() if name in self.ccds]
        if not parts:
            return
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        bins, weight, reserved = (columns.pop(name) for name in ("bin", "weight", "reserved"))
        for name, values in columns.items():
            counts = reserved if only_reserved and name in ("dt", "de", "chi2") else True
            self.means[name].add(bins, values, weight * counts)

    def _turned(self, detector: str, stars: Stars) -> dict[str, NDArray[Any]]:
        """A detector's stars along the axes of the focal plane."""
        placement = self.ccds[detector]
        return {
            "bin": self._bins(detector, stars.position),
            "position": placement.place(stars.position),
            **{name: getattr(stars, name) for name in ("weight", "reserved", "fwhm", "dt", "chi2")},
            **{name: placement.ellipticity(getattr(stars, name)) for name in ("e", "model_e", "de")},
            **{name: placement.vector(getattr(stars, name)) for name in ("offset", "own_offset")},
        }

    def _bins(self, detector: str, position: Pairs) -> NDArray[np.intp]:
        if self.cells is None:
            self._added += len(position)
            # A run that is still going may have added stars since they were counted.
            return np.arange(self._added - len(position), self._added) % self.n_stars
        (first, nx, ny), placement = self._grids[detector], self.ccds[detector]
        column = ((position.real + 0.5 - placement.bounds.x0) * nx / placement.size.real).astype(int)
        row = ((position.imag + 0.5 - placement.bounds.y0) * ny / placement.size.imag).astype(int)
        return first + row.clip(0, ny - 1) * nx + column.clip(0, nx - 1)
