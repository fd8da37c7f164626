"""How the sizes and shears of two stars of a visit go together, and how that is learnt from the stars.

The covariance is a sum of six parts. Size and shear each have their own amplitude of every part, and share
the atmosphere's pattern.

- atmosphere: Gaussians whose widths halve from an outer scale down, with variance ∝ width^exponent, all
  stretched along one direction. At an exponent of 5/3 their sum is close to von Kármán's correlation.
- optics: one Gaussian, about as wide as the focal plane.
- step and warp: a constant and a cubic on each CCD, since no two lie in one plane.
- scatter and noise: what belongs to one star.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.numerics.arrays import Columns, Doubles, Floats
from fpfpipe.stages.numerics.polynomial import polynomial_terms, term_degrees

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
LEAST_SCATTER = 1e-4  # keeps the matrix regular when the stars have no noise

BLOCK = 100  # stars whose joint likelihood is taken; the blocks count as independent
MOST_BLOCKS = 24  # they fix the parameters far better than the predictions need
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

    @property
    def variances(self) -> Doubles:
        """(2, 6): of each part, for size and for shear."""
        return np.exp(2 * self.parameters[4:]).reshape(2, -1)

    def between(self, first: Points, second: Points) -> Doubles:
        """(2, n, m), for size and for shear, without what belongs to one star."""
        pairs = _Pairs.of(first, second, self.optics_width)
        self._atmosphere(pairs)
        return np.tensordot(self.variances[:, :4], pairs.parts, 1)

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

    def _atmosphere(self, pairs: "_Pairs", slopes: bool = False) -> Doubles:
        """Put its correlation in `pairs.parts`. With `slopes`, return its derivatives by the pattern."""
        length, along_axes, along_diagonal, exponent = self.parameters[:4]
        round_ = np.sqrt(1 + along_axes**2 + along_diagonal**2)
        scale = -0.5 * np.exp(-2 * length)
        metric = scale * np.array([round_, along_axes, along_diagonal])
        shares = 0.5 ** (np.exp(exponent) * OCTAVES)
        shares /= shares.sum()
        bells = np.empty((len(OCTAVES), *pairs.parts.shape[1:]))
        np.exp(np.tensordot(metric, pairs.squares, 1), out=bells[0])
        for octave in OCTAVES[1:]:  # at half the width, a Gaussian is its own fourth power
            np.square(np.square(bells[octave - 1]), out=bells[octave])
        pairs.parts[0] = np.tensordot(shares, bells, 1)
        if not slopes:
            return np.empty(0)
        by_metric = [
            -2 * metric,
            scale * np.array([along_axes / round_, 1, 0]),
            scale * np.array([along_diagonal / round_, 0, 1]),
        ]
        by_shares = np.log(0.5) * np.exp(exponent) * shares * (OCTAVES - shares @ OCTAVES)
        steepness, by_exponent = np.tensordot([shares * 4.0**OCTAVES, by_shares], bells, 1)
        return np.concatenate([np.tensordot(by_metric, pairs.squares, 1) * steepness, by_exponent[None]])


@dataclass(frozen=True)
class _Pairs:
    squares: Doubles  # (3, n, m): dx² + dy², dx² − dy² and 2 dx dy
    parts: Doubles  # (4, n, m): the correlations of atmosphere, optics, step and warp

    @classmethod
    def of(cls, first: Points, second: Points, optics_width: float) -> Self:
        squares, parts = np.empty((3, len(first), len(second))), np.empty((4, len(first), len(second)))
        dx, dy = (np.subtract.outer(first.plane[:, axis], second.plane[:, axis]) for axis in (0, 1))
        np.multiply(2 * dx, dy, out=squares[2])
        dx, dy = dx * dx, dy * dy
        np.add(dx, dy, out=squares[0])
        np.subtract(dx, dy, out=squares[1])
        np.exp(squares[0] * (-0.5 / optics_width**2), out=parts[1])
        parts[2] = first.ccd[:, None] == second.ccd
        np.multiply(parts[2], first.warp @ second.warp.T, out=parts[3])
        return cls(squares, parts)


def learn_covariance(
    points: Points, values: Floats, noise: Floats, count: Floats, width: float
) -> Covariance:
    """The likeliest covariance of `values`, (n, 3) about 0, by Newton steps on the average information."""
    blocks = _blocks(points.plane)
    blocks = [blocks[i] for i in np.unique(np.linspace(0, len(blocks) - 1, MOST_BLOCKS).round().astype(int))]
    data = [(_Pairs.of(points[b], points[b], width), values[b], noise[b], count[b]) for b in blocks]

    best = trial = PRIOR_MEAN
    lowest, step = np.inf, np.zeros_like(best)
    for _ in range(MOST_STEPS):
        pull = (trial - PRIOR_MEAN) / PRIOR_SIGMA
        cost, gradient, curvature = pull @ pull, 2 * pull / PRIOR_SIGMA, np.diag(2 / PRIOR_SIGMA**2)
        for block in data:
            cost += _add_block(Covariance(trial, width), *block, gradient, curvature)
        if cost < lowest:
            best, lowest, step = trial, cost, -np.linalg.solve(curvature, gradient)
            if -step @ gradient / 2 < SETTLED:
                break
            step = _bounded_step(curvature, gradient)
        else:
            step = step / 3
        trial = best + step
    return Covariance(best, width)


def _bounded_step(curvature: Doubles, gradient: Doubles) -> Doubles:
    """Damp the step until no parameter moves far, which leaves those that are well known their full move."""
    damping = 0.0
    while True:
        step = -np.linalg.solve(curvature + damping * np.eye(len(gradient)), gradient)
        if not np.abs(step).max() > LARGEST_STEP:
            return step
        damping = max(2 * damping, 0.5)


def _add_block(
    covariance: Covariance,
    pairs: _Pairs,
    values: Floats,
    noise: Floats,
    count: Floats,
    gradient: Doubles,
    curvature: Doubles,
) -> float:
    """Return a block's −2 log likelihood, and add its derivatives by the parameters to the last two."""
    by_pattern = covariance._atmosphere(pairs, slopes=True)
    shared = np.concatenate([by_pattern, pairs.parts])
    own, cost = covariance.own_variance(noise, count), 0.0
    for group, (columns, variances) in enumerate(zip(GROUPS, covariance.variances, strict=True)):
        matrix = np.tensordot(variances[:4], pairs.parts, 1) + np.diag(own[group])
        inverse, observed = np.linalg.inv(matrix), values[:, columns]
        weighted, k = inverse @ observed, observed.shape[1]
        cost += np.sum(observed * weighted) + 2 * k * np.log(np.linalg.cholesky(matrix).diagonal()).sum()

        # With D the matrix's derivative and w = C⁻¹ y, the gradient is tr(C⁻¹ D) − wᵀ D w.
        diagonals = np.array([1 / count, noise[:, group]])
        sizes = np.concatenate([np.full(4, variances[0]), 2 * variances])
        moved = np.concatenate([shared @ weighted, diagonals[:, :, None] * weighted]) * sizes[:, None, None]
        traces = np.concatenate([np.tensordot(shared, inverse, 2), diagonals @ inverse.diagonal()]) * sizes
        rows = np.r_[:4, 4 + 6 * group : 10 + 6 * group]
        gradient[rows] += k * traces - np.tensordot(moved, weighted, 2)
        curvature[np.ix_(rows, rows)] += np.tensordot(moved, inverse @ moved, [(1, 2), (1, 2)])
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
