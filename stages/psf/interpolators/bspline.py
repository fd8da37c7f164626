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

    def evaluate(self, u: Floats, v: Floats, coefficients: Floats) -> Floats:
        """One axis at a time, which spares the products."""
        grid = coefficients[3:].reshape(self.cells_v + 3, -1)
        rows = (_splines(v, self.cells_v) @ grid).reshape(len(v), self.cells_u + 3, coefficients.shape[1])
        plane = coefficients[0] + np.column_stack([u, v]) @ coefficients[1:3]
        return plane + (_splines(u, self.cells_u)[:, None] @ rows)[:, 0]

    def nodes(self) -> tuple[Floats, Floats]:
        """The u and v of a grid on which a function's values fix the spline, with u running fastest."""
        u, v = np.meshgrid(_nodes(self.cells_u), _nodes(self.cells_v))
        return u.ravel(), v.ravel()

    def through(self, values: Floats) -> Floats:
        """The coefficients that give `values`, (n, k), at the nodes."""
        across, along = (
            np.linalg.inv(_splines(_nodes(cells), cells)) for cells in (self.cells_u, self.cells_v)
        )
        grid = along @ values.T.reshape(-1, len(along), len(across)) @ across.T
        return np.vstack([np.zeros((3, values.shape[1])), grid.reshape(len(grid), -1).T])

    def prior(self) -> Floats:
        return np.ones(2 + (self.cells_u + 3) * (self.cells_v + 3))


def _nodes(cells: int) -> Floats:
    """The edges of the cells, and the middles of the outer two."""
    return (
        np.sort(np.r_[np.arange(cells + 1), min(0.5, cells / 3), cells - min(0.5, cells / 3)]) * 2 / cells - 1
    )


def _splines(u: Floats, cells: int) -> Floats:
    """The cells + 3 cubic splines that reach into −1 <= u <= 1."""
    distance = np.abs(np.subtract.outer((u + 1) / 2 * cells, np.arange(-1, cells + 2)))
    far, near = np.maximum(2 - distance, 0), np.maximum(1 - distance, 0)
    return (far * far * far - 4 * near * near * near) / 6
