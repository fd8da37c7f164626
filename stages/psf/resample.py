"""Moving images by fractions of a pixel, and between a star's pixels and the model's finer grid.

A grid for stamps of `size` pixels has `size × oversampling` samples a side, and its origin is sample
`size // 2 × oversampling`. A sample is the light that a pixel centred there would catch.
"""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fpfpipe.stages.numerics.arrays import Floats

UNDERSAMPLED = 3.0  # FWHM in pixels, below which a Moffat's aliases pass 0.1% of its peak

# A sinc under a smooth window. It is right to 3e-4 up to 0.78 of the Nyquist frequency and, unlike a shift
# in Fourier space, neither wraps round nor rings to the edge of the stamp.
REACH = 12  # samples
WINDOW_SHAPE = 8.0
CACHED_SAMPLES = 2**15  # so many at once stay in the processor's cache


def render(images: Floats, dx: Floats, dy: Floats, size: int, oversampling: int = 1) -> Floats:
    """Stamps, (n, size, size), with the origins of the n images at (size // 2 + dx, size // 2 + dy)."""
    n, m = len(dx), images.shape[-1]
    across, down = _weights(np.array([dx, dy], images.dtype), size, m, oversampling)
    stamps = np.empty((n, size, size), images.dtype)
    at_once = max(CACHED_SAMPLES // (m * m), 1)
    for start in range(0, n, at_once):
        part = slice(start, start + at_once)
        np.matmul(down[part].copy() @ images[part], across[part].swapaxes(1, 2).copy(), out=stamps[part])
    return stamps


def magnify(image: Floats, oversampling: int, factor: int) -> Floats:
    """An image on the model's grid, sampled `factor` times in each pixel along both axes, in no order."""
    shifts = np.arange(factor, dtype=image.dtype) / factor
    weights = _weights(shifts, len(image) // oversampling, len(image), oversampling).reshape(-1, len(image))
    return weights @ image @ weights.T


def transform(image: Floats, oversampling: int, matrix: Floats, size: int, new_oversampling: int) -> Floats:
    """An image on the grid of stamps of `size`, whose (x, y) is `matrix` @ (x, y) of the given one."""
    axis = grid_axis(size * new_oversampling, new_oversampling)
    x, y = (matrix @ np.reshape(np.meshgrid(axis, axis), (2, -1))).astype(np.float32)
    old = grid_axis(len(image), oversampling).astype(np.float32)
    across, down = (windowed_sinc(oversampling * np.subtract.outer(each, old)) for each in (x, y))
    return np.sum((down @ image) * across, axis=1).reshape(len(axis), -1)


def refine(images: Floats, oversampling: int) -> Floats:
    """Interpolate stamps onto the finer grid."""
    if oversampling == 1:
        return images
    weights = _refinement(images.shape[-1], oversampling).astype(images.dtype)
    return weights @ images @ weights.T


def coarsen(images: Floats, oversampling: int) -> Floats:
    """Stamps of what whole pixels can resolve of images on the finer grid."""
    if oversampling == 1:
        return images
    weights = _refinement(images.shape[-1] // oversampling, oversampling).astype(images.dtype) / oversampling
    return weights.T @ images @ weights


@functools.lru_cache(maxsize=8)
def slope_weights(samples: int) -> Floats:
    """The matrix that takes a row of samples to its derivative, per sample."""
    lags, step = np.subtract.outer(np.arange(samples), np.arange(samples)), 1e-4
    return (windowed_sinc(lags + step) - windowed_sinc(lags - step)) / (2 * step)


def grid_axis(samples: int, oversampling: int = 1) -> Floats:
    """Where a grid's samples lie, in pixels from its origin."""
    return np.arange(samples) / oversampling - samples // oversampling // 2


@functools.lru_cache(maxsize=8)
def _refinement(size: int, oversampling: int) -> Floats:
    return windowed_sinc(np.subtract.outer(grid_axis(size * oversampling, oversampling), grid_axis(size)))


def _weights(shift: Floats, size: int, samples: int, oversampling: int) -> Floats:
    """(..., size, samples): each sample's share in each pixel. A row is the one before it, moved along."""
    first = (size // 2 - size + 1 - samples // oversampling // 2) * oversampling
    lags = np.arange(first, first + (size - 1) * oversampling + samples, dtype=shift.dtype)
    line = windowed_sinc(lags + oversampling * shift[..., None])
    return sliding_window_view(line, samples, axis=-1)[..., ::-oversampling, :]


def windowed_sinc(distance: Floats) -> Floats:
    inside = np.maximum(1 - (distance / REACH) ** 2, 0)
    return np.sinc(distance) * np.exp(WINDOW_SHAPE * (np.sqrt(inside) - 1)) * (inside > 0)
