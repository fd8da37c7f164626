"""The paper's centroiders for one clean stamp, in plain numpy. Tests hold the compiled kernels to these.

Lu et al., "An Accurate Centroiding Algorithm for PSF Reconstruction", section 2, whose equations are cited
by number. The centroid is the first moment (eq. 3), which is minus the phase's slope at k = 0 (eq. 4).
`width` is the σ of the Gaussian that best fits the star, in pixels.
"""

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats

SMOOTHING = 0.8  # poly's kernel over the star's width: the paper's 1.2 px for its stars of FWHM 2.8 px
REACH = 1.9  # the largest |k| times the width: more adds bias under coma, and less adds noise
FEWEST_STEPS = 2.8  # a cubic needs the second mode along each axis, however wide the star
ROUNDS = 2  # of Newton's method; the second step is a few percent of the first

# The powers of (kx, ky) in the phase: eq. 7 and eq. 8. A real image has an odd phase.
POWERS = {1: ((1, 0), (0, 1)), 3: ((1, 0), (0, 1), (3, 0), (2, 1), (1, 2), (0, 3))}


def poly(stamp: Floats, width: float) -> tuple[float, float]:
    """The peak of a quadratic through the 3×3 pixels about the brightest one of the smoothed stamp."""
    along_y, along_x = (
        np.exp(-0.5 * (np.subtract.outer(np.arange(n), np.arange(n)) / (SMOOTHING * width)) ** 2)
        for n in stamp.shape
    )
    smooth = along_y @ stamp @ along_x  # eq. 10
    row, column = np.unravel_index(smooth.argmax(), smooth.shape)

    y, x = np.mgrid[-1:2, -1:2].reshape(2, 9)
    design = np.column_stack([np.ones(9), x, y, x * x, x * y, y * y])  # eqs. 11 and 12
    _, b, c, d, e, f = np.linalg.lstsq(design, smooth[row + y, column + x])[0]  # eq. 13
    dx, dy = np.linalg.solve([[2 * d, e], [e, 2 * f]], [-b, -c])  # eq. 14
    return column + dx, row + dy


def fpf(stamp: Floats, width: float, order: int) -> tuple[float, float]:
    """The slope at k = 0 of a polynomial φ(k) fitted to the phase of the stamp's transform f(k).

    Eq. 6 with the weights of eq. 9 is Σ |f|² ∠(f e^(iφ))², whose gradient is Σ |f| Im(f e^(iφ)) ∂φ for small
    angles. (Eq. 6 prints e^(−iφ), which by eqs. 4 and 7 would give minus the centroid.) A smooth taper stands
    in for that noisy |f| and for eq. 9's cut at the noise level. The equations are then linear in the pixels,
    so that the bias does not depend on how bright the star is.
    """
    ky, kx = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in stamp.shape), indexing="ij")
    kx, ky, f = kx.ravel(), ky.ravel(), np.fft.fft2(stamp).ravel()  # eq. 1
    taper = np.maximum(1 - (kx**2 + ky**2) / k_limit(width, stamp.shape) ** 2, 0) ** 2
    terms = np.array([kx**p * ky**q for p, q in POWERS[order]])

    coefficients = np.zeros(len(terms))
    coefficients[:2] = poly(stamp, width)  # phases wrap, so the fit must start near
    for _ in range(ROUNDS):
        residual = f * np.exp(1j * coefficients @ terms)
        curvature = (terms * taper * residual.real) @ terms.T
        coefficients -= np.linalg.solve(curvature, terms @ (taper * residual.imag))
    return coefficients[0], coefficients[1]


def k_limit(width: Floats | float, shape: tuple[int, ...]) -> Floats:
    """Where the taper reaches zero, in rad/px: short of the Nyquist mode, whose phase says nothing."""
    return np.minimum(np.maximum(REACH / width, FEWEST_STEPS * 2 * np.pi / min(shape)), np.pi)
