"""How far a PSF model is from a star, or from the truth. Sizes and shapes are measured by GalSim."""

from typing import NamedTuple

import galsim
import numpy as np
from scipy.signal import resample

from benchmarks.psf_peers import Draw

RADIUS = 2.0  # in FWHM: pixels are compared within it, where every peer's model reaches
MARGIN = 3  # pixels by which a model may have to move


class Miss(NamedTuple):
    size: float  # dT/T, model less star
    e1: float
    e2: float
    pixels: float  # sqrt(Σ (model − star)² / Σ star²), at the best flux and place
    chi2: float  # per pixel, likewise
    shift: float  # from the given place to the best, in pixels along each axis


def miss(
    draw: Draw, x: float, y: float, star: np.ndarray, fwhm: float, weight: np.ndarray | None = None
) -> Miss:
    """Compare the model with `star`, a stamp whose pixel (size // 2, size // 2) is (round(x), round(y)).

    The model is moved to where it fits best, since each program has its own idea of a star's centre.
    """
    size = len(star)
    weight = np.ones_like(star) if weight is None else weight
    rows, columns = np.indices(star.shape) - size // 2
    near = (np.hypot(columns - x + round(x), rows - y + round(y)) < RADIUS * fwhm) & (weight > 0)
    root = np.sqrt(weight[near])

    def drawn(dx: float, dy: float) -> np.ndarray:
        left, top = MARGIN + round(x) - round(x + dx), MARGIN + round(y) - round(y + dy)
        return draw(x + dx, y + dy, size + 2 * MARGIN)[top : top + size, left : left + size]

    shift, model = np.zeros(2), drawn(0, 0)
    slopes = [(drawn(*step) - model) / 0.05 for step in 0.05 * np.eye(2)]
    for _ in range(5):
        design = np.array([model, *slopes])[:, near].T
        flux, *step = np.linalg.lstsq(design * root[:, None], star[near] * root)[0]
        step = np.array(step) / flux
        if np.hypot(*step) < 3e-4:
            break
        shift = np.clip(shift + step, 1 - MARGIN, MARGIN - 1)
        model = drawn(*shift)

    model = flux * model
    residuals = (model - star)[near]
    (t, e1, e2), (star_t, star_e1, star_e2) = (
        shape_of(i, fwhm) for i in (model, np.where(weight > 0, star, model))
    )
    pixels = np.linalg.norm(residuals) / np.linalg.norm(star[near])
    chi2 = np.sum((residuals * root) ** 2) / (near.sum() - 3)
    return Miss(t / star_t - 1, e1 - star_e1, e2 - star_e2, pixels, chi2, rms(shift))


def rms(*values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def shape_of(stamp: np.ndarray, fwhm: float) -> tuple[float, float, float]:
    """T, up to a factor that depends on `fwhm` alone, e1 and e2."""
    if fwhm < 3:  # or the Gaussian may shrink onto one pixel
        stamp, fwhm = resample(resample(stamp, 2 * len(stamp)), 2 * len(stamp), axis=1), 2 * fwhm
    found = galsim.Image(np.ascontiguousarray(stamp, float)).FindAdaptiveMom(
        guess_sig=fwhm / 2.3, strict=False
    )
    if found.error_message:
        return np.nan, np.nan, np.nan
    shape = found.observed_shape
    return 2 * found.moments_sigma**2 / np.sqrt(1 - shape.e**2), shape.e1, shape.e2
