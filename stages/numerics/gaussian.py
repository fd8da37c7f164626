"""Adaptive moments (Bernstein and Jarvis 2002): a Gaussian window that moves and grows to match a source.

Once it matches, it is the least-squares Gaussian fit. The tests hold it to GalSim's `FindAdaptiveMom`.
"""

import math

import numpy as np

from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Doubles, Floats, Singles
from fpfpipe.stages.numerics.lanes import LANES, counting, exp, load, spread, total, where

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
MOST_STEPS = 100
SETTLED = 1e-4  # of the size; the steps shrink about fourfold each time
LARGEST_STEP = 0.25  # of the size
REACH = 4.5  # σ; beyond it the weight is under 4e-5
CENTRING_STEPS = 3  # for a window that keeps its size


def fit_gaussians(stamps: Floats, x: Floats, y: Floats, sigma: float, *, adapt: bool = True) -> Doubles:
    """Start a round window at (x, y) of each stamp, and return (6, n): Σ w I, x, y, Ixx, Iyy and Ixy.

    They are NaN where no Gaussian matches. Without `adapt` the window only moves, and none is NaN.
    """
    fits = np.zeros((len(stamps), 6))
    fits[:, 1], fits[:, 2], fits[:, 3:5] = x, y, sigma**2
    if (width := stamps.shape[-1]) < LANES:
        stamps = np.pad(stamps, ((0, 0), (0, 0), (0, LANES - width)))
    _fit_each(np.require(stamps, np.float32, ["C", "W"]), width, adapt, fits)
    return fits.T


@kernel(unroll=False)
def _fit_each(stamps: Singles, nx: int, adapt: bool, fits: Doubles) -> None:
    ny = stamps.shape[1]
    for star in range(len(stamps)):
        fit, step = fits[star], math.inf
        x, y, xx, yy, xy = fit[1], fit[2], fit[3], fit[4], fit[5]
        for _ in range(MOST_STEPS if adapt else CENTRING_STEPS):
            minor = (xx + yy) / 2 - length((xx - yy) / 2, xy)
            if not (minor > 0.05 and xx + yy < nx * ny and 0 < x < nx - 1 and 0 < y < ny - 1):
                break
            fit[0], dx, dy, sxx, syy, sxy = window_moments(stamps[star], x, y, xx, yy, xy, REACH)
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
    image: Singles, x: float, y: float, xx: float, yy: float, xy: float, reach: float
) -> tuple[float, float, float, float, float, float]:
    """Under the window, out to `reach` σ: Σ w I, the mean offset from (x, y), and the covariance about it.

    The image must be at least LANES wide.
    """
    height, width = image.shape
    left, right = _span(x, reach * math.sqrt(xx), width)
    bottom, top = _span(y, reach * math.sqrt(yy), height)
    middle, precision = math.floor(y + 0.5), 1 / (xx * yy - xy * xy)
    a, b, c, v0 = -0.5 * yy * precision, xy * precision, -0.5 * xx * precision, middle - y
    # The weight is exp(a u² + b u v + c v²). Its ratio from one row to the next is geometric.
    step = spread(math.exp(2 * c))
    s = su = sv = suu = svv = suv = spread(0)
    for column in range(left, right, LANES):
        start = min(column, width - LANES)
        u = counting() + (start - x)
        exponent, up = (a * u + b * v0) * u + c * v0 * v0, exp(b * u + c * (2 * v0 + 1))
        inside = (counting() >= column - start) & (counting() < right - start) & (exponent > -80)
        centre = where(inside, exp(exponent), 0)
        sum0 = sum1 = sum2 = spread(0)
        weight, ratio, v = centre, up, np.float32(v0)
        for at in range(middle * width + start, top * width, width):
            light = weight * load(image, at)
            sum0, sum1, sum2 = sum0 + light, sum1 + light * v, sum2 + light * (v * v)
            weight, ratio, v = weight * ratio, ratio * step, v + np.float32(1)
        weight, ratio, v = centre, step / up, np.float32(v0)
        for row in range(middle - 1, bottom - 1, -1):
            weight, ratio, v = weight * ratio, ratio * step, v - np.float32(1)
            light = weight * load(image, row * width + start)
            sum0, sum1, sum2 = sum0 + light, sum1 + light * v, sum2 + light * (v * v)
        sum0, sum1, sum2 = where(inside, sum0, 0), where(inside, sum1, 0), where(inside, sum2, 0)
        s, su, sv = s + sum0, su + sum0 * u, sv + sum1
        suu, svv, suv = suu + sum0 * u * u, svv + sum2, suv + sum1 * u

    flux = np.float64(total(s))
    scale = 1 / flux if flux != 0 else 0.0
    dx, dy, mixed = total(su) * scale, total(sv) * scale, total(suv) * scale
    return flux, dx, dy, total(suu) * scale - dx * dx, total(svv) * scale - dy * dy, mixed - dx * dy


@inner
def _span(centre: float, reach: float, size: int) -> tuple[int, int]:
    """The start and the end of the pixels within reach along an axis."""
    middle, half = math.floor(centre + 0.5), int(reach + 1)
    return max(middle - half, 0), min(middle + half + 1, size)
