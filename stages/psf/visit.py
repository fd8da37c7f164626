"""One Gaussian process for the size and shear of all the stars of a visit, in the sky's orientation.

Near stars screen the far ones, so each CCD is predicted from its own and the nearest beyond its edges. The
cost is then linear in the number of CCDs. The prediction is kept as a spline, which needs no other CCD.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.numerics.arrays import Bools, Columns, Floats
from fpfpipe.stages.psf.covariance import GROUPS, Covariance, Points, invert, learn_covariance
from fpfpipe.stages.psf.interpolators.bspline import BSpline
from fpfpipe.stages.psf.placement import Placement
from fpfpipe.stages.psf.sample import CLIP
from fpfpipe.stages.psf.slopes import COLOR, LAYOUT, UNKNOWN, Evidence, Measured, Slopes, solve_slopes

# A CCD with more stars has them averaged in the cells of a grid, since the cost rises as the cube.
MOST_APART, CELLS = 150, 18**2
NEAREST_STARS = 120  # beyond a CCD's edges
NEAREST_CCDS = 24  # among which those are sought: two rings
OPTICS_WIDTH = 1.0  # in rms distances of the CCDs from their middle
SPLINE_CELLS = (8, 24)  # along a side of a square CCD, at least and at most
CELLS_PER_SPACING = 1.5  # of the spline, from one star to the next
MOST_CLIPPED = 0.1  # of a neighbourhood's stars


@dataclass(frozen=True)
class Member:
    """A CCD that the WCS places."""

    stars: Measured
    placement: Placement
    noise: Floats  # the variance of each star's shape
    base: Floats  # the log size in pixels, g1 and g2 of the image from which those are counted
    wanted: bool = True  # or else it only lends its stars


@dataclass(frozen=True)
class Prediction:
    """A CCD's size and shear along its own axes, counted from its base."""

    spline: BSpline
    coefficients: Floats  # (terms, 3)
    cell: NDArray[np.intp]  # of each star
    misses: Floats  # (cells, 3): its value, less what all the others predict
    clipped: Bools  # of each star
    atmosphere: dict[str, float]  # as `Covariance.describe` gives it


@dataclass(frozen=True)
class _Cells(Columns):
    """Stars, or the means of a few that lie close together."""

    plane: Floats
    ccd: NDArray[np.intp]
    warp: Floats
    columns: Floats  # (n, 3, 19): size, g1 and g2 on the sky, then their derivatives by the 18 slopes
    noise: Floats  # (n, 2): the variances of size and of shear
    count: Floats  # the number of equal stars that would average as well

    @property
    def points(self) -> Points:
        return Points(self.plane, self.ccd, self.warp)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


@dataclass(frozen=True)
class _Solved:
    """One CCD's share, linear in the columns, so that the slopes can be settled afterwards."""

    spline: BSpline
    nodes: Floats  # (nodes, 3, 19)
    misses: Floats  # (cells, 3, 19)
    clipped: Bools
    products: Floats  # (19, 19), weighted


def fit_visit(
    members: Sequence[Member], slopes: Slopes, evidence: Evidence
) -> tuple[list[Prediction | None], Slopes]:
    """Start from the slopes that a polynomial on each CCD gave, and from their evidence."""
    side = float(np.median([member.placement.side for member in members]))
    centres = np.array([member.placement.centre for member in members]) / side
    cell_of, parts = zip(*(_cells(member, i, side, slopes) for i, member in enumerate(members)), strict=True)
    cells = _Cells.join(parts)
    starts = np.cumsum([0, *map(len, parts)])
    mean = np.average(cells.columns, axis=0, weights=cells.count)
    cells.columns[...] -= mean

    first = np.r_[1, -slopes.pooled]
    width = OPTICS_WIDTH * np.sqrt(centres.var(axis=0).sum() + 1 / 6)  # the last is a square's own
    covariance = learn_covariance(cells.points, cells.columns @ first, cells.noise, cells.count, width)

    solved, populated = {}, np.flatnonzero(np.diff(starts))
    for index, member in enumerate(members):
        if not member.wanted:
            continue
        distances = np.linalg.norm(centres[populated] - centres[index], axis=1)
        near = populated[np.argsort(distances, kind="stable")[: NEAREST_CCDS + 1]]
        others = np.concatenate([np.arange(starts[i], starts[i + 1] if i != index else 0) for i in near])
        rows = np.r_[starts[index] : starts[index + 1], others[_nearest(member, cells.plane[others] * side)]]
        solved[index] = _solve(member, index, side, cells[rows], covariance, first)

    if len(solved) == len(members):
        products = np.sum([each.products for each in solved.values()], axis=0)
        better = Evidence((products + products.T)[1:, 1:] / 2, (products[1:, 0] + products[0, 1:]) / 2)
        slopes = solve_slopes(evidence.with_shapes_from(better), slopes.covariates)
    last, atmosphere = np.r_[1, -slopes.pooled], covariance.describe(side)
    predictions = [
        _predict(member, solved[i], cell_of[i], last, mean, atmosphere) if member.wanted else None
        for i, member in enumerate(members)
    ]
    return predictions, slopes


def cell_means(cell: NDArray[np.intp], weight: Floats, values: Floats) -> Floats:
    """The weighted means of `values`, (n, k), in each cell."""
    share = weight / np.bincount(cell, weight)[cell]
    return np.column_stack([np.bincount(cell, share * column) for column in values.T])


def _cells(member: Member, index: int, side: float, slopes: Slopes) -> tuple[NDArray[np.intp], _Cells]:
    """Each star's cell, and the cells."""
    stars, placement, sites = member.stars, member.placement, member.stars.sites
    cell = np.arange(len(sites))
    if len(sites) > MOST_APART:
        across, along = _grid(np.sqrt(CELLS), sites.aspect)
        column, row = (
            np.minimum((w + 1) / 2 * n, n - 1).astype(int) for w, n in ((sites.u, across), (sites.v, along))
        )
        cell = np.unique(row * across + column, return_inverse=True)[1]
    share = sites.weight / np.bincount(cell, sites.weight)[cell]

    covariates = slopes.covariates.at(stars.color, stars.peak)
    # A star without a colour may have any, which adds to its variance.
    added = slopes.pooled.reshape(LAYOUT)[COLOR, :3] ** 2 * slopes.covariates.color_variance
    noise = member.noise[:, None] + np.outer(covariates[:, UNKNOWN], [added[0], added[1:].mean()])
    stacked = np.column_stack(
        [sites.u, sites.v, share, share[:, None] * noise, covariates, stars.values[:, :3]]
    )
    position, count, noise, covariates, shape = np.hsplit(
        cell_means(cell, sites.weight, stacked), [2, 3, 5, 8]
    )

    by_slopes = np.tensordot(covariates, stars.frame.reshape(*LAYOUT, -1)[:, :3], 1)
    columns = np.concatenate([(shape + member.base + placement.distortion)[:, :, None], by_slopes], axis=2)
    points = Points.on_ccd(placement.to_plane(*position.T) / side, index, *position.T)
    on_sky = placement.shape_turn @ columns
    return cell, _Cells(points.plane, points.ccd, points.warp, on_sky, noise, 1 / count[:, 0])


def _nearest(member: Member, plane: Floats) -> NDArray[np.intp]:
    """The rows of the points that lie nearest to a CCD's edges."""
    placement = member.placement
    beyond = np.maximum(np.abs(placement.from_plane(plane)) - 1, 0) * placement.half
    return np.argsort(np.hypot(*beyond.T), kind="stable")[:NEAREST_STARS]


def _solve(
    member: Member, index: int, side: float, cells: _Cells, covariance: Covariance, first: Floats
) -> _Solved:
    """`cells` are the CCD's neighbourhood, and `first` mixes their columns as the first slopes would."""
    matrices = covariance.between(cells.points, cells.points)
    diagonal = np.arange(len(cells))
    matrices[:, diagonal, diagonal] += covariance.own_variance(cells.noise, cells.count)
    inverses, _ = invert(matrices)
    clipped = _clip(inverses, cells.columns @ first)

    own = cells.ccd == index
    weighted = _apply(inverses, cells.columns)
    precision = np.where(clipped, np.inf, inverses[:, diagonal, diagonal])[[0, 1, 1]].T
    misses = weighted / precision[:, :, None]
    misses[clipped] = cells.columns[clipped] - _apply(matrices[:, clipped], weighted)
    products = np.tensordot(cells.columns[own], weighted[own], ((0, 1), (0, 1)))

    spacings = np.sqrt(max(float(own.sum()), NEAREST_STARS / 4))
    spline = BSpline(*_grid(np.clip(CELLS_PER_SPACING * spacings, *SPLINE_CELLS), member.stars.sites.aspect))
    u, v = spline.nodes()
    to_nodes = covariance.between(
        Points.on_ccd(member.placement.to_plane(u, v) / side, index, u, v), cells.points
    )
    return _Solved(spline, _apply(to_nodes, weighted), misses[own], clipped[own], products)


def _apply(matrices: Floats, columns: Floats) -> Floats:
    """The first of two matrices times size, and the second times g1 and g2."""
    size, shear = matrices[0] @ columns[:, 0], matrices[1] @ columns[:, 1:].reshape(len(columns), -1)
    return np.hstack([size, shear]).reshape(len(size), *columns.shape[1:])


def _clip(inverses: Floats, values: Floats) -> Bools:
    """Take the points that the others contradict out of the inverse covariances, the worst first."""
    clipped = np.zeros(len(values), bool)
    for _ in range(int(MOST_CLIPPED * len(values)) + 1):
        pulls = [
            (inverse @ values[:, columns]) ** 2 / np.where(clipped, np.inf, inverse.diagonal())[:, None]
            for inverse, columns in zip(inverses, GROUPS, strict=True)
        ]
        chi2 = np.hstack(pulls).max(axis=1)
        if chi2[worst := chi2.argmax()] < CLIP**2:
            break
        clipped[worst] = True
        for inverse in inverses:
            inverse -= np.outer(inverse[worst], inverse[worst] / inverse[worst, worst])
    return clipped


def _predict(
    member: Member,
    solved: _Solved,
    cell: NDArray[np.intp],
    mix: Floats,
    mean: Floats,
    atmosphere: dict[str, float],
) -> Prediction:
    turn = member.placement.shape_turn
    shapes = ((solved.nodes + mean) @ mix) @ turn - member.placement.distortion - member.base
    misses = solved.misses @ mix @ turn
    return Prediction(
        solved.spline, solved.spline.through(shapes), cell, misses, solved.clipped[cell], atmosphere
    )


def _grid(cells: float, aspect: float) -> tuple[int, int]:
    """Square cells across and along a CCD, as many in all as `cells` a side would be."""
    return max(round(cells / aspect**0.5), 1), max(round(cells * aspect**0.5), 1)
