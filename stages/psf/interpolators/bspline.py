"""Cubic B-splines on an even grid of cells."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.psf.interpolators.base import Regression, Sites

CELLS = (1, 2, 3, 5, 7, 10)  # along a side of a square CCD


@dataclass(frozen=True)
class BSpline(Regression):
    """1, u, v, then the products of the splines along u and along v, with u running fastest."""

    cells_u: int
    cells_v: int

    @classmethod
    def candidates(cls, sites: Sites) -> list[Self]:
        stretch = sites.aspect**0.5
        grids = [(max(round(cells / stretch), 1), max(round(cells * stretch), 1)) for cells in CELLS]
        return [cls(*grid) for grid in grids if grid[0] * grid[1] <= len(sites)]

    def terms(self, u: Floats, v: Floats) -> Floats:
        products = _splines(v, self.cells_v)[:, :, None] * _splines(u, self.cells_u)[:, None, :]
        return np.column_stack([np.ones_like(u), u, v, products.reshape(len(u), -1)])

    def prior(self) -> Floats:
        return np.ones(2 + (self.cells_u + 3) * (self.cells_v + 3))


def _splines(u: Floats, cells: int) -> Floats:
    """The cells + 3 cubic splines that reach into −1 <= u <= 1."""
    distance = np.abs(np.subtract.outer((u + 1) / 2 * cells, np.arange(-1, cells + 2)))
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
