"""Adaptive moments (Bernstein and Jarvis 2002): a Gaussian window that moves and grows to match a source.

Once it matches, it is the least-squares Gaussian fit. The tests hold it to GalSim's `FindAdaptiveMom`.
"""

import math

import numpy as np

from fpfpipe.stages.jit import disjoint, inner, kernel
from fpfpipe.stages.numerics.arrays import Doubles, Floats, Singles

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
MOST_STEPS = 100
SETTLED = 1e-4  # of the size; the steps shrink about fourfold each time
LARGEST_STEP = 0.25  # of the size
REACH = 4.5  # σ; beyond it the weight is under 4e-5
CENTRING_STEPS = 3  # for a window that keeps its size
WORK_ROWS = 6  # of the scratch array that `window_moments` takes


def fit_gaussians(stamps: Floats, x: Floats, y: Floats, sigma: float, *, adapt: bool = True) -> Doubles:
    """Start a round window at (x, y) of each stamp, and return (6, n): Σ w I, x, y, Ixx, Iyy and Ixy.

    They are NaN where no Gaussian matches. Without `adapt` the window only moves, and none is NaN.
    """
    fits = np.zeros((len(stamps), 6))
    fits[:, 1], fits[:, 2], fits[:, 3:5] = x, y, sigma**2
    work = np.empty((WORK_ROWS, max(stamps.shape[1:])), np.float32)
    _fit_each(np.require(stamps, np.float32, ["C", "W"]), adapt, work, fits)
    return fits.T


@kernel(unroll=False)
def _fit_each(stamps: Singles, adapt: bool, work: Singles, fits: Doubles) -> None:
    _, ny, nx = stamps.shape
    for star in range(len(stamps)):
        fit, step = fits[star], math.inf
        x, y, xx, yy, xy = fit[1], fit[2], fit[3], fit[4], fit[5]
        for _ in range(MOST_STEPS if adapt else CENTRING_STEPS):
            minor = (xx + yy) / 2 - length((xx - yy) / 2, xy)
            if not (minor > 0.05 and xx + yy < nx * ny and 0 < x < nx - 1 and 0 < y < ny - 1):
                break
            fit[0], dx, dy, sxx, syy, sxy = window_moments(stamps[star], x, y, xx, yy, xy, REACH, work)
            if not fit[0] > 0:
                break
            # Under a weight that matches it, a Gaussian shows half its offset and half its moments.
            dxx, dyy, dxy = (4 * sxx - 2 * xx) * adapt, (4 * syy - 2 * yy) * adapt, (4 * sxy - 2 * xy) * adapt
            step = max(2 * length(dx, dy) / math.sqrt(minor), max(abs(dxx), abs(dyy), abs(dxy)) / minor)
            damp = min(1.0, (LARGEST_STEP if adapt else 1.0) / step)
            x, y = x + 2 * damp * dx, y + 2 * damp * dy
            xx, yy, xy = xx + damp * dxx, yy + damp * dyy, xy + damp * dxy
            if step < SETTLED:
                break
        fit[1], fit[2], fit[3], fit[4], fit[5] = x, y, xx, yy, xy
        if adapt and not step < SETTLED:
            fit[:] = math.nan


@inner
def length(x: float, y: float) -> float:
    """`math.hypot` takes ten times as long, to guard against an overflow."""
    return math.sqrt(x * x + y * y)


@inner
def round_step(u: float, v: float, variance: float) -> tuple[float, float, float, float]:
    """The round Gaussian that shows this mean and variance under a window, all in units of the window's σ.

    Returns its x, y and σ, and its flux over Σ w I. It also takes 16 lanes at once.
    """
    # A Gaussian of variance s² shows the variance s² / (s² + 1), and the share 1 / (s² + 1) of its offset.
    # The bounds keep noise from throwing the window.
    growth = 1 / (1 - min(max(variance, 0.2), 0.7))
    return min(max(u * growth, -1), 1), min(max(v * growth, -1), 1), math.sqrt(growth - 1), growth


@inner
def window_moments(
    image: Singles, x: float, y: float, xx: float, yy: float, xy: float, reach: float, work: Singles
) -> tuple[float, float, float, float, float, float]:
    """Under the window, out to `reach` σ: Σ w I, the mean offset from (x, y), and the covariance about it."""
    left, columns = _span(x, reach * math.sqrt(xx), image.shape[1])
    bottom, rows = _span(y, reach * math.sqrt(yy), image.shape[0])
    along_x, along_y, turn, sum0, sum1, sum2 = work[0], work[1], work[2], work[3], work[4], work[5]
    width = min((columns + 7) // 8 * 8, image.shape[1] - left)  # whole vectors, with no weight past `columns`
    for i in range(width):
        along_x[i] = sum0[i] = sum1[i] = sum2[i] = 0
        turn[i] = 1
    # The weight is a Gaussian in x times one in y, and from row to row the first is multiplied by `turn`.
    precision = 1 / (xx * yy - xy * xy)
    _exponentials(-0.5 * yy * precision, xy * precision * (bottom - y), left - x, along_x[:columns])
    _exponentials(-0.5 * xx * precision, 0.0, bottom - y, along_y[:rows])
    if xy != 0:
        _exponentials(0.0, xy * precision, left - x, turn[:columns])
    _sum_columns(
        image[bottom : bottom + rows], left, bottom - y, along_x[:width], along_y, turn, sum0, sum1, sum2
    )

    total = sx = sy = sxx = syy = sxy = 0.0
    for i in range(columns):
        u = left + i - x
        total, sx, sy = total + sum0[i], sx + sum0[i] * u, sy + sum1[i]
        sxx, syy, sxy = sxx + sum0[i] * u * u, syy + sum2[i], sxy + sum1[i] * u
    scale = 1 / total if total != 0 else 0.0
    dx, dy = sx * scale, sy * scale
    return total, dx, dy, sxx * scale - dx * dx, syy * scale - dy * dy, sxy * scale - dx * dy


@disjoint
def _sum_columns(
    rows: Singles,
    left: int,
    first: float,
    along_x: Singles,
    along_y: Singles,
    turn: Singles,
    sum0: Singles,
    sum1: Singles,
    sum2: Singles,
) -> None:
    """Add w I, w I v and w I v² down the columns from `left` on, where v counts from `first`."""
    one, last = np.float32(1), len(rows) - 1
    for j in range(0, len(rows), 2):  # one row is too short to be worth a loop
        k, va = min(j + 1, last), np.float32(first + j)
        wa, wb, vb = along_y[j], along_y[np.uint64(k)] * np.float32(j < last), va + one
        for i in range(len(along_x)):
            at, weight = np.uint64(left + i), along_x[i] * turn[i]
            a, b = wa * along_x[i] * rows[j, at], wb * weight * rows[np.uint64(k), at]
            along_x[i] = weight * turn[i]
            sum0[i] += a + b
            sum1[i] += a * va + b * vb
            sum2[i] += a * va * va + b * vb * vb


@inner
def _span(centre: float, reach: float, size: int) -> tuple[int, int]:
    """The first of the pixels within reach along an axis, and their number."""
    middle, half = math.floor(centre + 0.5), int(reach + 1)
    first = max(middle - half, 0)
    return first, min(middle + half + 1, size) - first


@inner
def _exponentials(a: float, b: float, first: float, out: Singles) -> None:
    """exp(a u² + b u) at u = first, first + 1, ...: the ratio of one value to the next is geometric."""
    value, ratio, step = math.exp((a * first + b) * first), math.exp(a * (2 * first + 1) + b), math.exp(2 * a)
    for i in range(len(out)):
        out[i] = value
        value *= ratio
        ratio *= step
