"""Take the noise out of a PSF image without blurring it.

Most of a stamp's pixels are faint, smooth wing, and most of its frequencies are beyond what the optics
pass. So the image is split into octaves, and each octave is kept only where it stands above the noise.
A core, a ring or a diffraction spike passes whole.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.numerics.robust import median
from fpfpipe.stages.psf.moffat import nearest_moffat

SIGNIFICANCE = 4.0  # σ by which an octave's local power must exceed that of noise
NEIGHBOURHOOD = 0.35  # σ of the Gaussian over which the power is averaged, in the octave's wavelengths
NOISIEST = 2.0  # times the usual variance of a wing's pixel


class _Octaves(NamedTuple):
    """Filters for images of m samples a side. Each array has the octave as its first axis."""

    hartley: Floats  # (m, m): the transform along one axis, which is its own inverse
    bands: Floats  # (m, m), even along both axes and so diagonal in that transform; they sum to 1
    smoothing: Floats  # (m, m): averages over a neighbourhood, along one axis
    share: Floats  # of the variance of white noise
    modes: Floats  # independent ones in a neighbourhood

    def split(self, images: Floats) -> Floats:
        """From (k, m, m) to (octave, k, m, m)."""
        return self._transform(self._transform(images.astype(np.float32)) * self.bands[:, None])

    def _transform(self, images: Floats) -> Floats:
        """For images this small, products of matrices are several times as fast as an FFT."""
        return self.hartley @ (images.reshape(-1, len(self.hartley)) @ self.hartley).reshape(images.shape)

    def local_mean(self, maps: Floats) -> Floats:
        return self.smoothing @ maps @ self.smoothing.swapaxes(1, 2)


@dataclass(frozen=True)
class Noise:
    """The power of the noise in each octave, at each position in the image."""

    power: Floats  # (octave, m, m)
    examples: float  # how many images it was measured on

    @classmethod
    def independent(cls, variance: Floats) -> Self:
        """Of samples that each have their own noise, of this variance: (m, m)."""
        octaves = _octaves(len(variance))
        return cls(octaves.share * octaves.local_mean(variance), np.inf)

    @classmethod
    def like(cls, examples: Floats) -> Self:
        """Of any kind, as in these images: (k, m, m)."""
        octaves = _octaves(examples.shape[-1])
        return cls(octaves.local_mean(_power(octaves.split(examples))), len(examples))


def denoise(images: Floats, noise: Noise) -> Floats:
    """Filter images, (k, m, m), that have their structure in the same positions and octaves."""
    octaves = _octaves(images.shape[-1])
    details = octaves.split(images)
    power = octaves.local_mean(_power(details))
    spread = np.sqrt(2 / octaves.modes * (1 / len(images) + 1 / noise.examples))
    limit = noise.power * (1 + SIGNIFICANCE * spread) + np.finfo(float).tiny
    # The square makes the gain reach 1 soon, so that a clear signal is not shrunk.
    gain = 1 - (limit / np.maximum(power, limit)) ** 2
    return np.einsum("oyx,okyx->kyx", gain, details)


def denoise_star(image: Floats, weight: Floats, fwhm: float) -> Floats:
    """Filter a star on the model's grid, given the inverse variance of its whole pixels.

    Only its difference from a Moffat need stand above the noise.
    """
    fine = len(image) // len(weight)
    variance = fine**2 / np.maximum(weight, 1e-12 * weight.max()).repeat(fine, axis=0).repeat(fine, axis=1)
    moffat = nearest_moffat(image, variance, fwhm, fine)
    # Where the best stars are masked, the others' noise would swamp the wings.
    bearable = np.minimum(variance, NOISIEST * median(variance.ravel()) + moffat**2)
    difference = np.sqrt(bearable / variance) * (image - moffat)
    return moffat + denoise(difference[None], Noise.independent(bearable))[0]


def _power(details: Floats) -> Floats:
    return np.einsum("okyx,okyx->oyx", details, details) / details.shape[1]


@functools.lru_cache(maxsize=8)
def _octaves(m: int) -> _Octaves:
    levels = np.arange(max(int(np.log2(m / 2)), 2))[:, None, None]
    frequency = np.hypot(np.fft.fftfreq(m)[:, None], np.fft.fftfreq(m))  # cycles per sample
    octave = np.clip(-np.log2(2 * frequency + 1e-9), 0, levels.max())  # 0 at the Nyquist frequency
    bands = np.cos(np.pi / 2 * np.minimum(np.abs(octave - levels), 1)) ** 2
    width = NEIGHBOURHOOD * 2.0 ** (levels + 1)
    smoothing = np.exp(-0.5 * (np.subtract.outer(np.arange(m), np.arange(m)) / width) ** 2)
    share, fourth = (np.mean(bands**n, axis=(1, 2), keepdims=True) for n in (2, 4))
    modes = np.maximum(np.minimum(4 * np.pi * width**2, m * m) * share**2 / fourth, 1)
    turns = 2 * np.pi * np.outer(np.arange(m), np.arange(m)) / m
    hartley = ((np.cos(turns) + np.sin(turns)) / np.sqrt(m)).astype(np.float32)
    smoothing /= smoothing.sum(axis=2, keepdims=True)
    return _Octaves(hartley, bands.astype(np.float32), smoothing, share, modes)
