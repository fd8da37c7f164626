"""Centroids of an array of stamps, and of the stars of a CCD."""

import functools
import math
import pkgutil
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpfpipe.stages.centroid.batch import SMALLEST_STAMP, Batch
from fpfpipe.stages.centroid.fpf import fit_orders
from fpfpipe.stages.centroid.settings import METHODS
from fpfpipe.stages.data.ccd import PixelFlag
from fpfpipe.stages.data.centroids import CentroidFlag, Centroids
from fpfpipe.stages.data.stamps import Rejection, Stamps
from fpfpipe.stages.numerics.arrays import Doubles, Singles, real_array
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA
from fpfpipe.stages.settings import suggest


def centroid(
    stamps: ArrayLike,
    method: str = "fpf3",
    sigma: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    gain: float | None = None,
) -> Centroids:
    """Measure the centroid of the star near the middle of each stamp.

    Bad pixels, hot pixels and neighbours are replaced by a model of the star, and a plane of leftover sky is
    taken off. A stamp that cannot be measured gets NaN and a flag.

    Parameters
    ----------
    stamps : array, (n, ny, nx)
        With the background subtracted. A single (ny, nx) stamp counts as n = 1.
    method : {"fpf3", "fpf1", "poly", "pooled"}
        "pooled" is the most accurate, and needs stars that share a detector and an exposure.
    sigma : one value or n, optional
        The sky's noise in a pixel. Where it is None or NaN, it is measured in each stamp.
    mask : array, (n, ny, nx) or (ny, nx), optional
        True or non-zero where a pixel is bad. So are NaN, infinite and masked-array pixels.
    positions : array, (n, 2), optional
        Each star's x and y on the detector, for "pooled". Without them the PSF is taken to be constant.
    gain : float, optional
        Electrons per pixel unit. With it, the errors count the star's own photon noise.

    Returns
    -------
    Centroids
        Arrays of n: `x`, `y`, `x_err` and `y_err` in stamp pixels, with the first pixel's centre at (0, 0),
        and `flags`, which holds `CentroidFlag` bits and is 0 for a trustworthy centroid.

    Examples
    --------
    >>> y, x = np.mgrid[:32, :32]
    >>> result = centroid([np.exp(-((x - 15.3) ** 2 + (y - 16.1) ** 2) / 4)], sigma=0.01)
    >>> print(result.x.round(3), result.y.round(3), result.flags)
    [15.3] [16.1] [0]
    """
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method cannot be {method!r}: {suggest(str(method), METHODS)}")
    measure = function_of(method)
    pixels = _pixels(stamps, mask)
    n = len(pixels)
    noise, on_detector, electrons = _sigma(sigma, n), _positions(positions, n), _gain(gain)
    if not n or min(pixels.shape[1:]) < SMALLEST_STAMP:
        return _unmeasured(n)
    return measure(Batch.prepare(pixels, noise, electrons, on_detector, np.ones(n, bool)))


def centroid_stars(stamps: Stamps) -> dict[str, Centroids]:
    """Every method, for one CCD. All the stars are measured, and pooled learns from the PSF stars."""
    if not len(stamps.stars) or min(stamps.image.shape[1:]) < SMALLEST_STAMP:
        return {method: _unmeasured(len(stamps.stars)) for method in METHODS}
    batch = prepare_stars(stamps)
    together = dict(zip(("fpf1", "fpf3"), fit_orders(batch, (1, 3)), strict=True))  # from one transform
    results = {method: together.get(method) or function_of(method)(batch) for method in METHODS}
    # Only pooled can see a close companion, but it moves the other centroids at least as far.
    blended = stamps.stars.psf_star & (
        results["pooled"].flags & (CentroidFlag.NEIGHBOUR | CentroidFlag.UNLIKE) != 0
    )
    for method in METHODS.keys() - {"pooled"}:
        results[method].flags[blended] |= CentroidFlag.NEIGHBOUR
    return results


def prepare_stars(stamps: Stamps) -> Batch:
    """Take over what the extract stage has found: each star's sky, noise, core and neighbours."""
    stars = stamps.stars
    # A saturated star's clipped pixels are a better guess at its light than any model.
    saturated = stars.rejection == Rejection.SATURATED
    hidden = np.where(saturated, ~np.uint8(PixelFlag.SATURATED), ~np.uint8(0))[:, None, None]
    pixels = _pixels(stamps.image, stamps.mask & hidden)
    positions = np.column_stack([stars.x, stars.y])
    cores = np.column_stack([stars.x - stamps.x0, stars.y - stamps.y0, stars.fwhm / FWHM_PER_SIGMA])
    batch = Batch.prepare(pixels, stars.sigma, _gain(stamps.gain), positions, stars.psf_star, cores)
    batch.flags[saturated & (batch.flags != CentroidFlag.NO_STAR)] |= CentroidFlag.MASKED
    confused = (stars.rejection == Rejection.ROUGH_SKY) | (stars.rejection == Rejection.CROWDED)
    batch.flags[confused & (batch.flags != CentroidFlag.NO_STAR)] |= CentroidFlag.NEIGHBOUR
    return batch


@functools.cache
def function_of(method: str) -> Callable[[Batch], Centroids]:
    function: Callable[[Batch], Centroids] = pkgutil.resolve_name(METHODS[method])
    return function


def _unmeasured(n: int) -> Centroids:
    x, y, x_err, y_err = np.full((4, n), np.nan)
    return Centroids(x, y, x_err, y_err, np.full(n, CentroidFlag.NO_STAR, np.int32))


def _pixels(stamps: ArrayLike, mask: ArrayLike | None) -> Singles:
    """C-ordered float32 stamps with NaN for bad pixels, copied only if need be."""
    pixels = real_array("stamps", stamps, np.float32)
    if pixels.shape == (0,):
        return np.empty((0, 0, 0), np.float32)
    if pixels.ndim not in (2, 3):
        raise ValueError(f"stamps must have the shape (n, ny, nx), not {pixels.shape}")
    if mask is not None:
        bad: NDArray[Any] = np.ma.filled(np.ma.asarray(mask), 1)
        if bad.dtype.kind not in "biuf":
            raise ValueError(f"mask must hold true and false, or numbers, not {bad.dtype}")
        if bad.shape not in (pixels.shape, pixels.shape[-2:], (1, *pixels.shape[-2:])):
            raise ValueError(f"mask must have the shape of the stamps, {pixels.shape}, not {bad.shape}")
        pixels = np.array(pixels, order="C", ndmin=3)
        np.copyto(pixels, np.nan, where=bad != 0)  # several times as fast as np.where, with few bad pixels
    return np.require(pixels[None] if pixels.ndim == 2 else pixels, requirements=("C", "ALIGNED"))


def _sigma(sigma: ArrayLike | None, n: int) -> Doubles:
    if sigma is None:
        return np.array(math.nan)
    values = real_array("sigma", sigma, float)
    if values.shape not in ((), (1,), (n,)):
        raise ValueError(
            f"sigma must be one value or one for each of {n} stamps, not the shape {values.shape}"
        )
    if (values < 0).any():
        raise ValueError(f"sigma cannot be negative, as {np.nanmin(values)} is")
    return values


def _positions(positions: ArrayLike | None, n: int) -> Doubles:
    if positions is None:
        return np.zeros((n, 2))
    values = real_array("positions", positions, float)
    if values.shape != (n, 2) and (n or values.size):
        raise ValueError(
            f"positions must have the shape ({n}, 2), an x and y for each stamp, not {values.shape}"
        )
    return values


def _gain(gain: float | None) -> float:
    """An unknown gain is an infinite one: no photon noise."""
    if gain is None:
        return math.inf
    value = real_array("gain", gain, float)
    if value.shape or value <= 0:
        raise ValueError(f"gain must be one positive number, in electrons per pixel unit, not {gain!r}")
    return math.inf if np.isnan(value) else float(value)
