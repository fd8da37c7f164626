"""A star's precise core, and the slope of its phase at k = 0 within apertures that widen about that core.

That slope is the first moment of the light in the aperture, so it is summed in real space, where no
polynomial has to be extrapolated. A wider aperture is nearer the centroid, and noisier.
"""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numba.extending import register_jitable

from fpfpipe.stages.centroid import blocks
from fpfpipe.stages.centroid.blocks import Stars
from fpfpipe.stages.centroid.lanes import LANES, Block, Lanes, write, zeros
from fpfpipe.stages.centroid.locate import MOFFAT_RADIUS2
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Singles

CORE_WINDOW = 0.7  # of the star's width: the most precise for a Moffat
CORE_BLUR = 1.0  # pixels, added in quadrature, so that an undersampled core is not drawn to a pixel's centre
LEAST_CORE_WINDOW = 1.3  # pixels, likewise; it acts below a FWHM of 2.5 px
APERTURES = 5  # the last is as wide as the stamp allows
WIDE = 2  # the one that checks what the others predict
INNERMOST, LAST_BUT_ONE = 3.5, 7.5  # half-sides, in widths

# How a wing's lopsided light may fall off: x (1 + r² / a²)^−p, with a in widths. Diffraction has p = 2.5.
WING_SCALES, WING_POWERS = (1.0, 1.7, 2.5), (2.5, 3.0, 4.0)

# Columns of `Apertures.measure`, after x, y and their variances. Then come x and y moments for each aperture.
PHOTONS, INNER_FLUX, WHOLE_FLUX, RIM_FLUX, MOMENTS = range(4, 9)


@dataclass(frozen=True)
class Apertures:
    """Square apertures with soft edges, and what noise, sky and wings do to the moments within them."""

    width: float  # of the stars that they are made for
    edges: Singles  # (APERTURES, 2): where each starts to fade and where it ends, in pixels from the core
    gradient: Doubles  # the moments of a sky that rises by one in each pixel
    levelling: Doubles  # a matrix that takes a gradient out of the moments, as the outermost ring shows it
    ring_covariance: Doubles  # of the differences between the apertures' moments, under noise of one
    inner_sky: float  # the variance of the levelled innermost moment, likewise
    inner_photons: float  # and for each unit of the star's photon noise
    wide_sky: float  # of the levelled moment in the aperture WIDE
    wings: Doubles  # (profiles, rings): the moments of wings that add 1 to the levelled innermost one

    def measure(self, stars: Stars) -> Singles:
        values = np.empty((len(stars.rows), MOMENTS + 2 * APERTURES), np.float32)
        _measure(stars, self.edges, self.gradient, values)
        return values


@dataclass(frozen=True)
class Moments:
    """What the apertures hold of n stars, in units of a pixel's noise."""

    valid: Bools  # the others hold harmless numbers
    photons: Doubles  # the variance that a unit of starlight adds
    inner_flux: Doubles
    whole_flux: Doubles
    rim_flux: Doubles  # what was taken off the whole aperture as sky
    first: Doubles  # (APERTURES, 2, n): Σ x I and Σ y I about the core, with the sky's gradient left in
    fill_errors: Doubles  # how far the error of inpainting would move those

    @classmethod
    def unpack(cls, values: Singles, fill_errors: Singles) -> Self:
        """From what `Batch.measure` makes of `Apertures.measure`."""
        columns, moved = (np.array(table.T, float, order="C") for table in (values, fill_errors[:, MOMENTS:]))
        valid = np.isfinite(columns.sum(axis=0) + moved.sum(axis=0)) & (columns[INNER_FLUX] > 0)
        columns[:, ~valid], moved[:, ~valid] = 1, 0
        photons, inner_flux, whole_flux, rim_flux = columns[PHOTONS:MOMENTS]
        first, moved = columns[MOMENTS:].reshape(APERTURES, 2, -1), moved.reshape(APERTURES, 2, -1)
        return cls(valid, photons, inner_flux, whole_flux, rim_flux, first, moved)


def apertures_for(width: float, room: float, shape: tuple[int, ...]) -> Apertures:
    """For stars of this width, this far from their stamps' edges. Rounded, so that CCDs share the work."""
    return _apertures(1.05 ** round(math.log(width, 1.05)), max(math.floor(2 * room) / 2, 2), shape)


@functools.lru_cache(maxsize=64)
def _apertures(width: float, room: float, shape: tuple[int, int]) -> Apertures:
    radii = np.geomspace(
        min(INNERMOST * width, 0.6 * room), min(LAST_BUT_ONE * width, 0.8 * room), APERTURES - 1
    )
    soft = min(0.8 * width, 0.12 * room)
    edges = np.array([*((radius - soft, radius + soft) for radius in radii), (room - 0.25, room + 1.25)])

    y, x = (np.arange(n) - (n - 1) / 2 for n in shape)
    start, end = edges.T[:, :, None]
    along_y, along_x = (fade(np.clip((end - abs(u)) / (end - start), 0, 1)) for u in (y, x))
    windows = (along_y[:, :, None] * along_x[:, None]).reshape(APERTURES, -1)
    x, r2 = np.tile(x, len(y)), (x**2 + y[:, None] ** 2).ravel()
    filters = windows * x
    gradient = filters @ x
    levelling = np.eye(APERTURES)
    levelling[:, -2:] += np.outer(gradient / (gradient[-1] - gradient[-2]), [1, -1])
    innermost = levelling[0] @ filters

    # The innermost moment is taken about the core, so it shares some of the core's noise.
    star = (1 + r2 / (MOFFAT_RADIUS2 * width**2)) ** -3
    moved = x * star / (MOFFAT_RADIUS2 * width**2 + r2)
    core = x * np.exp(-r2 / (2 * core_variance(width)))
    influence2 = (innermost - core * (innermost @ moved) / (core @ moved)) ** 2

    wings = np.array([x * (1 + r2 / (a * width) ** 2) ** -p for a in WING_SCALES for p in WING_POWERS])
    rings = np.diff(filters, axis=0)
    return Apertures(
        width,
        edges.astype(np.float32),
        gradient,
        levelling,
        ring_covariance=rings @ rings.T,
        inner_sky=influence2.sum(),
        inner_photons=influence2 @ star / star.sum(),
        wide_sky=np.square(levelling[WIDE] @ filters).sum(),
        wings=wings @ rings.T / (wings @ (x - innermost))[:, None],
    )


@kernel()
def _measure(stars: Stars, edges: Singles, gradient: Doubles, values: Singles) -> None:
    _, ny, nx = stars.stamps.shape
    image, along_x, along_y = zeros(ny, nx), zeros(3, nx), zeros(3, ny)
    sums, weights = zeros(3, 3), zeros(3, 3)
    for first in range(0, len(stars.rows), LANES):
        core, photons = blocks.load_stars(stars, first, image)
        x, y, width = core.x, core.y, math.sqrt(core_variance(core.width))
        for _ in range(2):  # Newton's steps to the peak of the star as the window smooths it
            blocks.gaussian_moments(x, width, along_x)
            blocks.gaussian_moments(y, width, along_y)
            blocks.project(image, along_x, along_y, sums)
            xx, xy, yy = sums[0, 0] - sums[0, 2], -sums[1, 1], sums[0, 0] - sums[2, 0]
            scale = width / (xx * yy - xy * xy)
            x += scale * (yy * sums[0, 1] - xy * sums[1, 0])
            y += scale * (xx * sums[1, 0] - xy * sums[0, 1])
        for axis, centre, by_x, by_y in (0, x, yy, -xy), (1, y, -xy, xx):
            weights[0, 1], weights[1, 0] = scale * by_x, scale * by_y
            write(values, first, axis, centre)
            write(values, first, 2 + axis, blocks.propagate(image, along_x, along_y, weights, photons))
        write(values, first, PHOTONS, photons)

        # The plane on a stamp's rim may be the star's own wing, which only many stars together can tell.
        sky = blocks.read_sky(stars.table, first)
        write(values, first, RIM_FLUX, sky.level / sky.sigma * (edges[-1, 0] + edges[-1, 1]) ** 2)
        for i in range(APERTURES):
            _aperture_moments(x, edges[i, 0], edges[i, 1], along_x)
            _aperture_moments(y, edges[i, 0], edges[i, 1], along_y)
            blocks.project(image, along_x, along_y, sums)
            write(values, first, WHOLE_FLUX if i else INNER_FLUX, sums[0, 0])
            write(values, first, MOMENTS + 2 * i, sums[0, 1] + gradient[i] * sky.slope_x / sky.sigma)
            write(values, first, MOMENTS + 2 * i + 1, sums[1, 0] + gradient[i] * sky.slope_y / sky.sigma)


@inner
def _aperture_moments(centre: Lanes, start: float, end: float, windows: Block) -> None:
    for pixel in range(windows.shape[1]):
        weight = fade(min(max((end - abs(pixel - centre)) * (1 / (end - start)), 0), 1))
        windows[0, pixel], windows[1, pixel] = weight, weight * (pixel - centre)


@register_jitable
def core_variance(width: Lanes) -> Lanes:
    """Of the Gaussian window that finds the core."""
    return max(CORE_WINDOW**2 * width * width + CORE_BLUR**2, LEAST_CORE_WINDOW**2)


@register_jitable
def fade(t: Lanes) -> Lanes:
    """From 0 to 1, with no kink at either end."""
    return t * t * (3 - 2 * t)
