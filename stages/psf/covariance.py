"""How the sizes and shears of two stars of a visit go together, and how that is learnt from the stars.

The covariance is a sum of six parts. Size and shear each have their own amplitude of every part, and share
the atmosphere's pattern.

- atmosphere: Gaussians whose widths halve from an outer scale down, with variance ∝ width^exponent, all
  stretched along one direction. At an exponent of 5/3 their sum is close to von Kármán's correlation.
- optics: one Gaussian, about as wide as the focal plane.
- step and warp: a constant and a cubic on each CCD, since no two lie in one plane.
- scatter and noise: what belongs to one star.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.numerics.arrays import Columns, Doubles, Floats
from fpfpipe.stages.numerics.polynomial import polynomial_terms, term_degrees
from fpfpipe.stages.psf.placement import SHEARS

OCTAVES = np.arange(5)
WARP_ORDER = 3
WARP_DECAY = 0.5  # each degree is expected to add this much of what the one before it did
GROUPS = (slice(0, 1), slice(1, 3))  # the columns of size, and of shear

# The parameters, as the mean and σ of a Gaussian prior that only tames what the stars leave open. The pattern
# is the log outer scale in sides of a CCD, two components of its stretch, and the log exponent.
PATTERN = np.array([(np.log(0.6), 1.2), (0, 1.0), (0, 1.0), (np.log(5 / 3), 0.5)])
# Log amplitudes: atmosphere, optics, step, warp, scatter, and the factor on the noise.
AMPLITUDES = np.column_stack([np.log([0.006, 0.006, 0.002, 0.001, 0.001, 1]), [2, 2, 2, 2, 1.5, 0.3]])
PRIOR_MEAN, PRIOR_SIGMA = np.vstack([PATTERN, AMPLITUDES, AMPLITUDES]).T
GROUP_PARAMETERS = np.r_[:10], np.r_[:4, 10:16]  # those that size depends on, and shear
LEAST_SCATTER = 1e-4  # keeps the matrix regular when the stars have no noise
PAIRS_AT_ONCE = 2**14  # their parts stay in the processor's cache

BLOCK = 100  # stars whose joint likelihood is taken; the blocks count as independent
MOST_BLOCKS = 12  # they fix the parameters far better than the predictions need
SLANT = 0.6  # radians between the cuts and the sky's axes, so that the blocks straddle the gaps
MOST_STEPS = 20
LARGEST_STEP = 1.0  # in any parameter
SETTLED = 0.5  # in −2 log likelihood


@dataclass(frozen=True)
class Points(Columns):
    """Positions on a visit's CCDs."""

    plane: Floats  # (n, 2), in sides of a CCD
    ccd: NDArray[np.intp]
    warp: Floats  # (n, terms): those of its CCD's cubic, each times its expected size

    @classmethod
    def on_ccd(cls, plane: Floats, ccd: int, u: Floats, v: Floats) -> Self:
        sizes = WARP_DECAY ** (term_degrees(WARP_ORDER).sum(axis=0)[1:] - 1)
        return cls(plane, np.full(len(u), ccd), polynomial_terms(u, v, WARP_ORDER)[1:].T * sizes)


@dataclass(frozen=True)
class Covariance:
    parameters: Doubles  # the pattern's, then the amplitudes of size, then those of shear
    optics_width: float  # in sides of a CCD

    @functools.cached_property
    def variances(self) -> Doubles:
        """(2, 6): of each part, for size and for shear."""
        return np.exp(2 * self.parameters[4:]).reshape(2, -1)

    def between(self, first: Points, second: Points) -> Doubles:
        """(2, n, m), for size and for shear, without what belongs to one star."""
        amounts = np.hstack([np.outer(self.variances[:, 0], self._shares), self.variances[:, 1:4]])
        matrices, rows = np.empty((2, len(first) * len(second))), max(PAIRS_AT_ONCE // len(second), 1)
        for start in range(0, len(first), rows):
            part = matrices[:, start * len(second) : (start + rows) * len(second)]
            np.matmul(amounts, self._correlations(first[start : start + rows], second), out=part)
        return matrices.reshape(2, len(first), len(second))

    def own_variance(self, noise: Floats, count: Floats) -> Doubles:
        """(2, n), of the means of `count` stars whose `noise`, (n, 2), is known."""
        scatter, factor = self.variances[:, 4:].T[:, :, None]
        return scatter / count + factor * noise.T + LEAST_SCATTER**2

    def describe(self, side: float) -> dict[str, float]:
        """For a CCD whose `side` is so many arcseconds. T and e change twice as much as size and shear."""
        length, along_axes, along_diagonal, exponent = self.parameters[:4]
        stretch = np.hypot(along_axes, along_diagonal)
        (t, _, t_step), (e, _, e_step) = 2 * np.sqrt(self.variances[:, :3])
        described = {
            "outer_scale": side * np.exp(length),
            "axis_ratio": stretch + np.hypot(1, stretch),
            "angle": np.degrees(np.arctan2(-along_diagonal, -along_axes)) / 2 % 180,
            "exponent": np.exp(exponent),
            "rms_t": t,
            "rms_e": e,
            "step_t": t_step,
            "step_e": e_step,
        }
        return {name: float(f"{value:.4g}") for name, value in described.items()}

    @functools.cached_property
    def _shares(self) -> Doubles:
        """Of the atmosphere's variance, in each octave."""
        shares = 0.5 ** (np.exp(self.parameters[3]) * OCTAVES)
        return shares / shares.sum()

    @functools.cached_property
    def _metrics(self) -> Doubles:
        """(4, 2, 2): M of the widest Gaussian, exp(dᵀ M d), and its derivatives by the first 3 parameters."""
        length, along_axes, along_diagonal = self.parameters[:3]
        round_ = np.sqrt(1 + along_axes**2 + along_diagonal**2)
        metric = round_ * np.eye(2) + along_axes * SHEARS[0] + along_diagonal * SHEARS[1]
        by_stretch = SHEARS + np.multiply.outer(self.parameters[1:3] / round_, np.eye(2))
        return -0.5 * np.exp(-2 * length) * np.array([metric, -2 * metric, *by_stretch])

    def _correlations(self, first: Points, second: Points) -> Doubles:
        """(8, n × m): of each of the atmosphere's octaves, and of the optics, the step and the warp."""
        parts = np.empty((len(OCTAVES) + 3, len(first), len(second)))
        *bells, optics, step, warp = parts
        np.exp(_quadratic(self._metrics[0], first.plane, second.plane), out=bells[0])
        for wider, bell in itertools.pairwise(bells):  # at half the width, a Gaussian is its own fourth power
            np.square(np.square(wider, out=bell), out=bell)
        np.exp(_quadratic(np.eye(2) * (-0.5 / self.optics_width**2), first.plane, second.plane), out=optics)
        np.equal(first.ccd[:, None], second.ccd, out=step, casting="unsafe")
        np.multiply(step, first.warp @ second.warp.T, out=warp)
        return parts.reshape(len(parts), -1)

    def _derivatives(self, points: Points) -> Doubles:
        """(8, n, n): of the atmosphere's correlation by the pattern, then the four parts' correlations."""
        shares, n = self._shares, len(points)
        by_exponent = np.log(0.5) * np.exp(self.parameters[3]) * shares * (OCTAVES - shares @ OCTAVES)
        mixes = np.zeros((8, len(OCTAVES) + 3))
        mixes[:3, :-3], mixes[3, :-3], mixes[4, :-3] = shares * 4.0**OCTAVES, by_exponent, shares
        mixes[5:, -3:] = np.eye(3)
        parts = (mixes @ self._correlations(points, points)).reshape(8, n, n)
        for part, metric in zip(parts, self._metrics[1:], strict=False):
            part *= _quadratic(metric, points.plane, points.plane)
        return parts


def _quadratic(metric: Doubles, first: Floats, second: Floats) -> Doubles:
    """(n, m): dᵀ M d for the step d between each pair, multiplied out, so that it is one matrix product."""
    left, right = np.ones((len(first), 4)), np.ones((4, len(second)))
    left[:, :2], right[:2] = first @ metric, -2 * second.T
    left[:, 2], right[3] = (left[:, :2] * first).sum(axis=1), (second @ metric * second).sum(axis=1)
    return left @ right


def invert(matrices: Doubles) -> tuple[Doubles, Doubles]:
    """The inverses and log determinants of covariances, (k, n, n), in half the time of numpy's `inv`."""
    roots = np.linalg.cholesky(matrices)
    log_determinants = 2 * np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
    _invert_lower(roots)
    return roots.mT @ roots, log_determinants


def _invert_lower(lower: Floats) -> None:
    """In place, by halves, so that most of the work is in matrix products."""
    if (half := lower.shape[-1] // 2) < 16:
        lower[...] = np.linalg.inv(lower)
        return
    first, second = lower[:, :half, :half], lower[:, half:, half:]
    _invert_lower(first)
    _invert_lower(second)
    lower[:, half:, :half] = -(second @ (lower[:, half:, :half] @ first))


def learn_covariance(
    points: Points, values: Floats, noise: Floats, count: Floats, width: float
) -> Covariance:
    """The likeliest covariance of `values`, (n, 3) about 0, by Newton steps on the average information."""
    blocks = _blocks(points.plane)
    blocks = [blocks[i] for i in np.unique(np.linspace(0, len(blocks) - 1, MOST_BLOCKS).round().astype(int))]
    data = [(points[b], values[b], noise[b], count[b]) for b in blocks]

    best = trial = PRIOR_MEAN
    lowest, step = np.inf, np.zeros_like(best)
    for _ in range(MOST_STEPS):
        pull = (trial - PRIOR_MEAN) / PRIOR_SIGMA
        cost, gradient, curvature = pull @ pull, 2 * pull / PRIOR_SIGMA, np.diag(2 / PRIOR_SIGMA**2)
        covariance = Covariance(trial, width)
        for block in data:
            cost += _add_block(covariance, *block, gradient, curvature)
        if cost < lowest:
            best, lowest, step = trial, cost, -np.linalg.solve(curvature, gradient)
            if -step @ gradient / 2 < SETTLED:
                break
            step = _bounded_step(curvature, gradient)
        else:
            step = step / 3
        trial = best + step
    return Covariance(best, width)


def _bounded_step(curvature: Doubles, gradient: Doubles) -> Floats:
    """Damp the step until no parameter moves far, which leaves those that are well known their full move."""
    damping = 0.0
    while True:
        step = -np.linalg.solve(curvature + damping * np.eye(len(gradient)), gradient)
        if not np.abs(step).max() > LARGEST_STEP:
            return step
        damping = max(2 * damping, 0.5)


def _add_block(
    covariance: Covariance,
    points: Points,
    values: Floats,
    noise: Floats,
    count: Floats,
    gradient: Doubles,
    curvature: Doubles,
) -> float:
    """Return a block's −2 log likelihood, and add its derivatives by the parameters to the last two."""
    shared, n = covariance._derivatives(points), len(points)
    flat = shared.reshape(len(shared), -1)
    matrices = covariance.variances[:, :4] @ flat[4:]
    matrices[:, :: n + 1] += covariance.own_variance(noise, count)
    (inverses, log_determinants), cost = invert(matrices.reshape(2, n, n)), 0.0
    for group, (columns, variances) in enumerate(zip(GROUPS, covariance.variances, strict=True)):
        inverse, observed = inverses[group], values[:, columns]
        weighted, k = inverse @ observed, observed.shape[1]
        cost += np.sum(observed * weighted) + k * log_determinants[group]

        # With D the matrix's derivative and w = C⁻¹ y, the gradient is tr(C⁻¹ D) − wᵀ D w.
        diagonals = np.array([1 / count, noise[:, group]])
        sizes = np.concatenate([np.full(4, variances[0]), 2 * variances])
        moved = np.concatenate([shared @ weighted, diagonals[:, :, None] * weighted]) * sizes[:, None, None]
        traces = np.concatenate([flat @ inverse.ravel(), diagonals @ inverse.diagonal()]) * sizes
        rows, changes = GROUP_PARAMETERS[group], moved.reshape(len(moved), -1)
        gradient[rows] += k * traces - changes @ weighted.ravel()
        curvature[rows[:, None], rows] += changes @ (inverse @ moved).reshape(len(moved), -1).T
    return cost


def _blocks(plane: Floats) -> list[NDArray[np.intp]]:
    """Cut the points into compact blocks of about one size."""
    slanted = plane @ np.array([[np.cos(SLANT), -np.sin(SLANT)], [np.sin(SLANT), np.cos(SLANT)]])

    def cut(rows: NDArray[np.intp], pieces: int) -> list[NDArray[np.intp]]:
        if pieces == 1:
            return [rows]
        rows = rows[np.argsort(slanted[rows, np.ptp(slanted[rows], axis=0).argmax()], kind="stable")]
        first = len(rows) * (pieces // 2) // pieces
        return cut(rows[:first], pieces // 2) + cut(rows[first:], pieces - pieces // 2)

    return cut(np.arange(len(plane)), -(-len(plane) // BLOCK))
