"""A PSF from stamps that were cut elsewhere."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpfpipe.api import arguments
from fpfpipe.stages.centroid.measure import centroid
from fpfpipe.stages.data.ccd import Box, PixelFlag
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.data.stamps import Rejection, Sources, Stamps
from fpfpipe.stages.numerics.arrays import Doubles, Singles, stamp_radii
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA
from fpfpipe.stages.numerics.robust import MEDIAN_ERROR, median, scatter, weighted_median
from fpfpipe.stages.psf import fit
from fpfpipe.stages.psf.model import PsfModel
from fpfpipe.stages.psf.settings import PsfSettings

_SMALLEST = 8  # pixels, as for the setting stamp_size
_COVERED = 0.25  # the model reaches as far to each side as this share of the stamps do
_RIM = 0.7  # of the way to the stamp's edge: beyond it, a star is taken to add nothing to the noise
_WING_SCATTER = 0.2  # by which the wings may differ from star to star
_MOST_STEPS = 50  # in telling the wings from the sky


def fit_psf(
    stamps: ArrayLike, origins: ArrayLike, sigma: ArrayLike | None = None, mask: ArrayLike | None = None
) -> PsfModel:
    """Fit the PSF of one detector to your own stamps of its stars.

    The stars are centred by the "pooled" method. Those whose centroid is flagged, or that the others
    contradict, are left out, and none is reserved.

    Parameters
    ----------
    stamps : array, (n, ny, nx)
        With the sky subtracted, and of any size from 8 pixels. A star need not be in the middle. A level
        that is clearly left on one stamp's rim, beyond the wings of the brightest stars, is taken off.
    origins : array, (n, 2)
        The x and y on the detector of each stamp's pixel [0, 0], in whole pixels.
    sigma : one value or n, optional
        The sky's noise in a pixel. Where it is None or NaN, it is measured on the stamp's rim.
    mask : array, (n, ny, nx) or (ny, nx), optional
        True or non-zero where a pixel is bad. So are NaN, infinite and masked-array pixels.

    Returns
    -------
    PsfModel
        As `open_psf` gives. It varies over the box that holds the stamps.

    Raises
    ------
    ValueError
        If an argument is wrong, or no stamp holds a usable star.

    Examples
    --------
    >>> y, x = np.mgrid[:25, :25]
    >>> star = 1000 * np.exp(-((x - 12.3) ** 2 + (y - 11.8) ** 2) / (2 * 1.7**2))
    >>> stamps = np.random.default_rng(0).normal(star, 1, (4, 25, 25))
    >>> psf = fpfpipe.fit_psf(stamps, origins=[(0, 0), (900, 0), (0, 900), (900, 900)])
    >>> round(psf.fwhm, 1)
    4.0
    """
    pixels = arguments.numbers("stamps", stamps)
    if pixels.ndim != 3 or not len(pixels) or min(pixels.shape[1:]) < _SMALLEST:
        raise ValueError(f"stamps must have the shape (n, ny, nx), from (1, 8, 8) up, not {pixels.shape}")
    corners = arguments.points("origins", origins)
    arguments.shaped("origins", corners, (len(pixels), 2), "an x and y for each stamp")
    if not np.all((corners == np.rint(corners)) & (np.abs(corners) < 2**30)):
        raise ValueError(
            "origins must be whole pixels: the place of each stamp's pixel [0, 0], not its star's"
        )
    noise = arguments.numbers("sigma", math.nan if sigma is None else sigma, getattr(stamps, "unit", None))

    found = centroid(pixels, "pooled", noise, mask, corners + np.array(pixels.shape[:0:-1]) / 2)
    rows = np.flatnonzero(found.usable)
    if not len(rows):
        raise ValueError("stamps hold no usable star: `centroid` flags them all. Is their sky subtracted?")
    with np.errstate(over="ignore"):
        pixels = np.where(False if mask is None else np.ma.filled(mask, 1), np.nan, pixels).astype(np.float32)
    found = Centroids(*(getattr(found, field.name)[rows] for field in dataclasses.fields(found)))
    centred = _centred(pixels[rows], corners[rows], found, np.broadcast_to(noise, len(pixels))[rows])
    moved = found.moved(corners[rows, 0] - centred.x0, corners[rows, 1] - centred.y0)
    result = fit.fit_psf(centred, moved, PsfSettings())
    if result.model is None:
        raise ValueError(f"stamps give {'; '.join(result.notes)}")
    return result.model


def _centred(pixels: NDArray[Any], corners: NDArray[Any], found: Centroids, noise: NDArray[Any]) -> Stamps:
    """Square stamps with each star in the middle pixel, as the extract stage cuts them."""
    n, ny, nx = pixels.shape
    column, row = np.rint([found.x, found.y]).astype(int)
    before, after = (
        int(np.quantile(room, 1 - _COVERED, axis=1).min())
        for room in ([column, row], [nx - 1 - column, ny - 1 - row])
    )
    size = max(min(2 * before + 1, 2 * after + 2, ny, nx), _SMALLEST)
    steps = np.arange(size) - size // 2
    xs, ys = column[:, None, None] + steps, row[:, None, None] + steps[:, None]
    image = pixels[np.arange(n)[:, None, None], ys.clip(0, ny - 1), xs.clip(0, nx - 1)]
    mask = ~np.isfinite(image) * np.uint8(PixelFlag.BAD)
    mask[(xs < 0) | (xs >= nx) | (ys < 0) | (ys >= ny)] = PixelFlag.OUTSIDE
    image[mask != 0] = 0

    rim = stamp_radii(size) > _RIM * size / 2
    rims = np.where(mask != 0, np.nan, image)[:, rim]
    sigma = np.where(np.isnan(noise), _rim_noise(rims), noise)
    image -= (mask == 0) * _sky_left(image, rims, sigma)[:, None, None]
    good = np.ma.masked_array(image, mask != 0)
    power = np.sqrt(np.square(image, dtype=float).sum(axis=(1, 2)))
    stars = Sources(
        number=np.arange(n),
        x=found.x + corners[:, 0],
        y=found.y + corners[:, 1],
        flux=image.sum(axis=(1, 2)),
        snr=(power / np.fmax(sigma, 1e-6 * power)).astype(np.float32),
        fwhm=np.full(n, _fwhm(good), np.float32),
        sigma=sigma.astype(np.float32),
        rejection=np.full(n, Rejection.NONE, np.uint8),
        reserved=np.zeros(n, bool),
    )
    x0, y0 = (corners.T + np.array([column, row]) - size // 2).astype(np.int32)
    (left, bottom), (right, top) = corners.min(axis=0).astype(int), corners.max(axis=0).astype(int)
    bounds = Box(int(left), int(right) + nx, int(bottom), int(top) + ny)
    return Stamps(stars=stars, image=image, mask=mask, x0=x0, y0=y0, bounds=bounds, gain=math.nan)


def _rim_noise(rims: Singles) -> Doubles:
    """A stamp whose rim is all masked gets the others' noise."""
    noise = np.ma.masked_invalid(scatter(rims - median(rims)[:, None]))
    return np.ma.filled(noise, np.ma.median(noise) if noise.count() else 0)


def _sky_left(image: Singles, rims: Singles, sigma: Doubles) -> Singles:
    """What each stamp's rim holds beyond its star's wings, where that is more than noise; else 0.

    A survey takes a smooth sky off the whole CCD, which can leave a pixel's noise or more under one star. The
    wings go with the flux, so the brightest stars tell how high they are.
    """
    level, count = np.nan_to_num(median(rims)), np.isfinite(rims).sum(axis=1)
    flux = np.maximum(image.sum(axis=(1, 2)) - level * image[0].size, 1e-30, dtype=float)
    noise, common = MEDIAN_ERROR * sigma / np.sqrt(np.maximum(count, 1)), 0.0
    for step in range(_MOST_STEPS):
        wings = flux * max(weighted_median((level - common) / flux, flux**2 * (count > 0)), 0)
        last, common = common, median(level - wings)
        # Stars of one flux cannot tell wings from sky, and further steps would only follow their noise.
        if step >= 2 and abs(common - last) <= median(noise) / 2:
            break
    error = np.hypot(noise, _WING_SCATTER * wings)
    return np.where((count > 0) & (np.abs(level - wings) > 3 * error), level - wings, 0).astype(np.float32)


def _fwhm(stamps: np.ma.MaskedArray) -> float:
    """Of the Gaussian that has the median star's peak and Σ I². The fit needs it only as a start."""
    middle = stamps.shape[-1] // 2
    peaks = stamps[:, middle - 1 : middle + 2, middle - 1 : middle + 2].max(axis=(1, 2))
    typical = np.ma.median(stamps / peaks[:, None, None], axis=0)
    return FWHM_PER_SIGMA * math.sqrt(np.square(typical).sum() / math.pi)
