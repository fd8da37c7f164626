"""Any PSF model as images that are the coefficients of a polynomial in position, and what that loses.

It rests on `draw` alone. Even a polynomial model needs it, since `draw` shifts and normalises what it fitted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.psf.model import PsfModel
from fpfpipe.stages.psf.moments import size_and_shape

MAX_DEGREE = 8  # of 45 terms. Plain powers in float32 cancel too much beyond it.

_GOOD_ENOUGH = 2e-4  # of the peak: the degree rises until the error is under this everywhere
# GalSim's Lanczos-3 kernel moves a star by up to 0.02 samples, which with these many is 0.35% of the peak.
_SAMPLES_PER_FWHM = 8.5
_MAX_OVERSAMPLING = 12
_NODES = 2 * MAX_DEGREE + 1  # along each side of the CCD
_CHECKS = 24  # along each side too: positions other than the nodes, but for the corners


@dataclass(frozen=True)
class PolynomialPsf:
    """Terms are 1, u, u², ... v, uv, ..., with (u, v) = (position − zero) / scale and 0-based positions."""

    terms: Floats  # (terms, size, size): the size is odd, and the centroid is on the middle sample
    degree: int
    oversampling: int
    zero: tuple[float, float]
    scale: tuple[float, float]
    slopes: dict[str, Floats]  # (size, size): the change for each unit of "color" or "flux", if there is any


@dataclass(frozen=True)
class Loss:
    """How far the polynomial is from the model, over the whole CCD."""

    peak: float  # the largest difference in a pixel, as a share of the peak
    size: float  # rms of δT/T
    ellipticity: float  # rms of |δe|

    def __str__(self) -> str:
        return (
            f"up to {self.peak:.2%} of the peak; rms {self.size:.4f} in δT/T and {self.ellipticity:.4f} in e"
        )


def as_polynomial(model: PsfModel) -> tuple[PolynomialPsf, Loss]:
    x0, x1, y0, y1 = model.extent
    zero, scale = ((x0 + x1 - 1) / 2, (y0 + y1 - 1) / 2), (float(x1 - x0), float(y1 - y0))
    size, fwhm = model.describe()["size"] | 1, model.fwhm
    brightest = 0.5 ** (2 / fwhm**2)  # of the peak, in the stamp of a star on the corner of a pixel
    oversampling = min(math.ceil(_SAMPLES_PER_FWHM / (fwhm * brightest)), _MAX_OVERSAMPLING)

    def grid(along: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """x, y, u and v of whole pixels, far enough inside that a subpixel step stays on the CCD."""
        x, y = (np.rint(zero[axis] + along * (scale[axis] - 3)) for axis in (0, 1))
        x, y = (each.ravel() for each in np.meshgrid(x, y))
        return x, y, (x - zero[0]) / scale[0], (y - zero[1]) / scale[1]

    # Nodes halfway between even and Chebyshev spacing keep the error in the corners near that in the middle.
    even = np.linspace(-0.5, 0.5, _NODES)
    x, y, u, v = grid((even + np.sin(np.pi * even) / 2) / 2)
    check_x, check_y, check_u, check_v = grid(np.linspace(-0.5, 0.5, _CHECKS))
    at_nodes, wanted = model.draw(x, y, size), model.draw(check_x, check_y, size)
    for degree in range(MAX_DEGREE + 1):
        solve = np.linalg.pinv(_powers(u, v, degree))
        drawn = np.tensordot(_powers(check_u, check_v, degree), np.tensordot(solve, at_nodes, 1), 1)
        error = float(np.max(np.abs(drawn - wanted).max(axis=(1, 2)) / wanted.max(axis=(1, 2))))
        if error < _GOOD_ENOUGH:
            break
    terms = _oversampled(
        lambda dx, dy: np.tensordot(solve, model.draw(x + dx, y + dy, size), 1), oversampling
    )
    (t, e1, e2), (true_t, true_e1, true_e2) = (size_and_shape(each, fwhm) for each in (drawn, wanted))
    loss = Loss(error, _rms(t / true_t - 1), _rms(np.hypot(e1 - true_e1, e2 - true_e2)))
    slopes = _slopes(model, round(zero[0]), round(zero[1]), size, oversampling)
    return PolynomialPsf(terms, degree, oversampling, zero, scale, slopes), loss


def _powers(u: Floats, v: Floats, degree: int) -> Floats:
    return np.stack([u**i * v**j for j in range(degree + 1) for i in range(degree + 1 - j)], 1)


def _slopes(model: PsfModel, x: float, y: float, size: int, oversampling: int) -> dict[str, Floats]:
    """Over the span of the stars. They are alike all over the CCD, so one position will do."""
    spans = {}
    if color := model.color:
        spans["color"] = np.array([color.lowest, color.highest])
    if growth := model.brighter_fatter:
        spans["flux"] = np.array([0, growth.highest / growth.peak_per_flux])

    def slope(name: str) -> Floats:
        span = spans[name]
        ends = _oversampled(lambda dx, dy: model.draw(x + dx, y + dy, size, **{name: span}), oversampling)
        return (ends[1] - ends[0]) / (span[1] - span[0])

    return {name: slope(name) for name in spans}


def _oversampled(draw: Callable[[float, float], Floats], n: int) -> Floats:
    """Interleave what `draw` gives, (k, size, size), for stars at n × n offsets within a pixel."""
    # The further right a star, the further left it is sampled. A full half might round to the next pixel.
    shifts = (n // 2 - np.arange(n)) / n * (1 - 1e-6)
    drawn = np.array([[draw(dx, dy) for dx in shifts] for dy in shifts]).transpose(2, 3, 0, 4, 1)
    k, size = drawn.shape[:2]
    first = 1 - n % 2  # with an even n, one sample has no partner on the other side
    return drawn.reshape(k, size * n, size * n)[:, first:, first:]


def _rms(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if len(finite) else math.nan
