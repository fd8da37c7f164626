"""The size and shape of stamps, as adaptive moments."""

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA, fit_gaussians
from fpfpipe.stages.psf.resample import UNDERSAMPLED, refine


def size_and_shape(stamps: Floats, fwhm: float) -> tuple[Floats, Floats, Floats]:
    """T = Ixx + Iyy in px², e1 = (Ixx − Iyy) / T and e2 = 2 Ixy / T, or NaN where no Gaussian matches.

    The search starts from a round star of this `fwhm` on pixel (size // 2, size // 2).
    """
    fine = 2 if fwhm < UNDERSAMPLED else 1  # or the Gaussian may shrink onto one pixel
    middle = np.full(len(stamps), stamps.shape[-1] // 2 * fine, float)
    fits = fit_gaussians(refine(stamps, fine), middle, middle, fine * fwhm / FWHM_PER_SIGMA)
    xx, yy, xy = fits[3:] / fine**2
    return xx + yy, (xx - yy) / (xx + yy), 2 * xy / (xx + yy)
