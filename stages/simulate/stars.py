"""Stamps of single stars, with their truth."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.stages.simulate.profiles import draw_profiles, first_moments

NUDGE = 0.02  # pixels, for a derivative: small beside any PSF, and large beside float32's rounding


@dataclass(frozen=True)
class SimulatedStars:
    """n stars without sky, each within half a pixel of its stamp's pixel (size // 2, size // 2)."""

    stamps: NDArray[np.float32]  # (n, size, size), with noise
    clean: NDArray[np.float32]  # the same without noise
    x: Floats  # the first moment of `clean`, in stamp pixels
    y: Floats
    positions: Floats  # (n, 2): x and y on the CCD
    snr: Floats  # sqrt(Σ clean²) / sigma
    sigma: float  # the sky's noise in one pixel
    gain: float | None  # electrons per pixel unit; None when the stars have no photon noise
    field: PsfField

    def with_new_noise(self, seed: int) -> NDArray[np.float32]:
        """Another exposure of the same stars."""
        return add_noise(self.clean, self.sigma, self.gain, np.random.default_rng(seed))

    def cramer_rao(self) -> Floats:
        """The least error (rms per axis, in pixels) of an unbiased centroid of each star, were the PSF known.

        The flux is not known.
        """
        psfs, size = self.field.at(*self.positions.T), self.clean.shape[-1]
        dx, dy = (self.positions - np.rint(self.positions)).T

        def moved(x: float, y: float) -> Floats:
            return draw_profiles(psfs, dx + x, dy + y, size)

        star = moved(0, 0)
        flux = self.clean.sum(axis=(1, 2), keepdims=True) / star.sum(axis=(1, 2), keepdims=True)
        slope_x = (moved(NUDGE, 0) - moved(-NUDGE, 0)) / (2 * NUDGE)
        slope_y = (moved(0, NUDGE) - moved(0, -NUDGE)) / (2 * NUDGE)
        noise = np.sqrt(self.sigma**2 + self.clean / (self.gain or math.inf))
        design = (np.stack([slope_x, slope_y, star]) * flux / noise).reshape(3, len(star), -1)
        covariance = np.linalg.inv(np.einsum("anp,bnp->nab", design, design))
        return np.sqrt((covariance[:, 0, 0] + covariance[:, 1, 1]) / 2)


def simulate_stars(
    field: PsfField,
    n: int,
    snr: ArrayLike = 100.0,
    *,
    size: int = 32,
    sigma: float = 1.0,
    gain: float | None = None,
    seed: int = 0,
) -> SimulatedStars:
    """Stars at random positions on the field's CCD. `snr` is one value, or one for each star."""
    rng = np.random.default_rng(seed)
    positions = rng.uniform(0, np.array(field.shape[::-1]) - 1, (n, 2))
    snrs = np.full(n, snr, float)
    clean = scale_to_snr(field.draw(positions[:, 0], positions[:, 1], size), snrs * sigma)
    x, y = first_moments(clean)
    return SimulatedStars(
        add_noise(clean, sigma, gain, rng), clean, x, y, positions, snrs, sigma, gain, field
    )


def scale_to_snr(stamps: NDArray[np.floating], snr: ArrayLike) -> NDArray[np.float32]:
    """Scale noise-free stamps so that sqrt(Σ I²) is `snr`, their SNR under noise of one."""
    return (stamps * (snr / np.linalg.norm(stamps, axis=(1, 2)))[:, None, None]).astype(np.float32)


def add_noise(
    clean: NDArray[np.float32], sigma: float, gain: float | None, rng: np.random.Generator
) -> NDArray[np.float32]:
    """Add the sky's Gaussian noise and, given a gain, the sources' own photon noise, as Gaussian too."""
    noise = rng.standard_normal(clean.shape, np.float32)
    noise *= sigma if gain is None else np.sqrt(sigma**2 + np.maximum(clean, 0) / gain)
    return clean + noise
