"""The Moffat nearest to a PSF image. It is no model, only what the image falls back on where it is noise."""

import math

import numpy as np

from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics.arrays import Doubles, Floats
from fpfpipe.stages.psf.resample import grid_axis

MOST_STEPS = 10
TINY = 1e-100  # on the diagonal, for an image so flat that some parameter changes nothing
SETTLED = 0.002  # change in χ², as a share of it
LIKENESS = 0.03  # a real PSF follows a Moffat to about this share of its light, so the wings count too
# Of the centre and the quadratic form, in half widths, and of 1 / β: from nearly a Gaussian to the broadest
# wings of finite flux.
LIMITS = np.transpose([(-2, 2), (-2, 2), (0.2, 5), (-5, 5), (0.2, 5), (0.02, 0.8)])


def nearest_moffat(image: Floats, variance: Floats, fwhm: float, oversampling: int) -> Floats:
    """Fit peak × (1 + q / β)^−β, where q is a quadratic form about a free centre, by Levenberg-Marquardt."""
    axis = grid_axis(len(image), oversampling) / (0.57 * fwhm)  # so that q starts as x² + y² for β = 3
    light = np.array(image, float, order="C")
    root = (np.asarray(variance, float) + (LIKENESS * light) ** 2) ** -0.5
    rows, on_diagonal = np.empty((8, light.size)), np.eye(7)

    trial = best = np.array([light.max(), 0, 0, 1, 0, 1, 1 / 3])
    best_profile, lowest, damping = light, np.inf, 1e-2
    for _ in range(MOST_STEPS):
        _moffat(trial, axis, light, root, profile := np.empty_like(light), rows)
        products = rows @ rows.T
        if abs((chi2 := float(products[7, 7])) - lowest) < SETTLED * chi2:
            break
        if chi2 < lowest:
            best, best_profile, lowest, damping = trial, profile, chi2, damping / 10
            normal, gradient = products[:7, :7], products[7, :7]
        else:
            damping = max(100 * damping, 0.1)
        trial = best + np.linalg.solve(normal + on_diagonal * (damping * normal + TINY), gradient)
        trial[1:] = trial[1:].clip(*LIMITS)
    return best_profile


@kernel(unroll=False)
def _moffat(
    parameters: Doubles, axis: Floats, light: Doubles, root: Doubles, profile: Doubles, rows: Doubles
) -> None:
    """Fill the profile, and the rows with its derivative by each parameter and its miss, times `root`."""
    peak, x0, y0, a = parameters[0], parameters[1], parameters[2], parameters[3]
    b, c, t = parameters[4], parameters[5], parameters[6]  # t is 1 / β
    for j in range(len(axis)):
        for i in range(len(axis)):
            x, y, p, weight = axis[i] - x0, axis[j] - y0, j * len(axis) + i, root[j, i]
            first, second = a * x + b * y, c * y  # as a sum of squares, q is never negative
            q = first * first + second * second
            log = math.log(1 + t * q)
            shape = math.exp(-log / t)
            profile[j, i] = peak * shape
            by_q = -weight * peak * shape / (1 + t * q)
            first, second = 2 * by_q * first, 2 * by_q * second
            rows[0, p], rows[1, p], rows[2, p] = weight * shape, -a * first, -b * first - c * second
            rows[3, p], rows[4, p], rows[5, p] = x * first, y * first, y * second
            rows[6, p] = (weight * peak * shape * log / t + by_q * q) / t
            rows[7, p] = weight * (light[j, i] - peak * shape)
