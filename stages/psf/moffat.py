"""The Moffat nearest to a PSF image. It is no model, only what the image falls back on where it is noise."""

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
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
    x, y = np.tile(axis, len(axis)), axis.repeat(len(axis))
    light, weight = image.ravel(), 1 / (variance + (LIKENESS * image) ** 2).ravel()

    trial = best = np.array([image.max(), 0, 0, 1, 0, 1, 1 / 3])
    best_profile, lowest, damping = light, np.inf, 1e-2
    for _ in range(MOST_STEPS):
        profile, slopes = _moffat(trial, x, y)
        chi2 = float(weight @ (light - profile) ** 2)
        if abs(chi2 - lowest) < SETTLED * chi2:
            break
        if chi2 < lowest:
            best, best_profile, lowest, damping = trial, profile, chi2, damping / 10
            normal, gradient = slopes * weight @ slopes.T, slopes @ (weight * (light - profile))
        else:
            damping = max(100 * damping, 0.1)
        trial = best + np.linalg.solve(normal + np.diag(damping * normal.diagonal() + TINY), gradient)
        trial[1:] = trial[1:].clip(*LIMITS)
    return best_profile.reshape(image.shape)


def _moffat(parameters: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The profile, and its derivative by each parameter."""
    peak, x0, y0, a, b, c, t = parameters.tolist()  # t is 1 / β
    x, y = x - x0, y - y0
    first, second = a * x + b * y, c * y  # as a sum of squares, q is never negative
    q = first**2 + second**2
    base = 1 + t * q
    log = np.log(base)
    shape = np.exp(log * (-1 / t))
    by_q = -peak * shape / base
    first, second = 2 * by_q * first, 2 * by_q * second
    by_t = (peak * shape * log / t + by_q * q) / t
    return peak * shape, np.array(
        [shape, -a * first, -b * first - c * second, x * first, y * first, y * second, by_t]
    )
