"""The slope of a star's phase at k = 0, within apertures that widen about its core.

That slope is the first moment of the light in the aperture, so it is summed in real space, where no
polynomial has to be extrapolated. A wider aperture is nearer the centroid, and noisier.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from fpfpipe.stages.centroid import blocks, cores
from fpfpipe.stages.centroid.blocks import Span, Stars, Windows
from fpfpipe.stages.centroid.locate import MOFFAT_RADIUS2
from fpfpipe.stages.centroid.transfer import Block, write, zeros
from fpfpipe.stages.centroid.wings import Rings, describe_rings
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Doubles, Singles
from fpfpipe.stages.numerics.lanes import LANES, Lanes, spread

APERTURES = 6  # the last is as wide as the stamp allows
WIDE = 2  # the one that checks what the others predict
INNERMOST, LAST_BUT_ONE = 3.1, 11.0  # half-sides, in widths
LEAST_RADIUS = 3.2  # pixels; in a smaller aperture the moments depend on where the star lies within a pixel

# The edge of a stamp cuts off the wings, so its first moment follows a shift of the star only in part. The
# share that is lost is about this times (width / half-side)².
CUT_OFF = 0.3

# Columns of `Apertures.measure`, after those of `cores`. Then come x and y moments for each aperture.
PHOTONS, INNER_FLUX, WHOLE_FLUX, RIM_FLUX, MOMENTS = range(cores.COLUMNS, cores.COLUMNS + 5)


class Apertures(NamedTuple):
    """Square apertures with soft edges, and what noise, sky and wings do to the moments within them."""

    width: float  # of the stars that they are made for
    edges: Singles  # (APERTURES, 2): where each starts to fade and where it ends, in pixels from the core
    gradient: Doubles  # the moments of a sky that rises by one in each pixel
    levelling: (
        Doubles  # sums the moments to the innermost one, less a gradient as the outermost ring shows it
    )
    inner_sky: float  # the variance of that, under noise of one
    inner_photons: float  # and for each unit of the star's photon noise
    wide_sky: float  # of the levelled moment in the aperture WIDE
    middle: tuple[float, float]  # of the stamp
    cut_off: float  # the share of a star's distance from there that is lost to the stamp's first moment
    rings: Rings

    def measure(self, stars: Stars) -> Singles:
        values = np.empty((len(stars.table), MOMENTS + 2 * APERTURES), np.float32)
        _measure(stars, self.edges, self.gradient, values)
        return values


def apertures_for(width: float, room: float, shape: tuple[int, ...]) -> Apertures:
    """For stars of this width, this far from their stamps' edges. Rounded, so that CCDs share the work."""
    return _apertures(1.05 ** round(math.log(width, 1.05)), max(math.floor(2 * room) / 2, 2), shape)


@functools.lru_cache(maxsize=64)
def _apertures(width: float, room: float, shape: tuple[int, int]) -> Apertures:
    radii = np.geomspace(
        min(max(INNERMOST * width, LEAST_RADIUS), 0.6 * room),
        min(LAST_BUT_ONE * max(width, 0.7), 0.8 * room),
        APERTURES - 1,
    )
    soft = min(max(0.8 * width, 1), 0.12 * room)
    edges = np.array([*((radius - soft, radius + soft) for radius in radii), (room - 0.25, room + 1.25)])

    y, x = (np.arange(n, dtype=np.float64) - (n - 1) / 2 for n in shape)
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
    core = x * np.exp(-r2 / (2 * cores.window_variance(width)))
    influence2 = (innermost - core * (innermost @ moved) / (core @ moved)) ** 2

    sums = np.cumsum(([np.eye(APERTURES)[-1], levelling[WIDE]] - levelling[0])[:, :0:-1], axis=1)[:, ::-1]
    return Apertures(
        width,
        edges.astype(np.float32),
        gradient,
        levelling[0],
        inner_sky=float(influence2.sum()),
        inner_photons=float(influence2 @ star / star.sum()),
        wide_sky=float(np.square(levelling[WIDE] @ filters).sum()),
        middle=((shape[1] - 1) / 2, (shape[0] - 1) / 2),
        cut_off=CUT_OFF * min(2 * width / min(shape), 0.3) ** 2,
        rings=describe_rings(np.diff(filters, axis=0), x, r2 / width**2, x - innermost, sums),
    )


@kernel(unroll=False)
def _measure(stars: Stars, edges: Singles, gradient: Doubles, values: Singles) -> None:
    _, ny, nx = stars.stamps.shape
    image, work = zeros(ny, nx), Windows(zeros(nx, 4), zeros(ny, 4), zeros(4, 4))
    sums = work.sums
    for first in range(0, len(stars.rows), LANES):
        core, photons = blocks.load_stars(stars, first, image)
        x, y = cores.measure(image, core, photons, work, values, stars.rows, first)
        write(values, stars.rows, first, PHOTONS, photons)

        # The plane on a stamp's rim may be the star's own wing, which only many stars together can tell.
        sky = blocks.read_sky(stars, first)
        write(values, stars.rows, first, RIM_FLUX, sky.level / sky.sigma * (edges[-1, 0] + edges[-1, 1]) ** 2)
        for pair in range(0, APERTURES, 2):
            columns = _aperture_moments(x, edges[pair : pair + 2], work.along_x)
            rows = _aperture_moments(y, edges[pair : pair + 2], work.along_y)
            blocks.project(image, columns, rows, work)
            for i, row in (pair, 0), (pair + 1, 2):
                tilt = gradient[i] / sky.sigma
                write(values, stars.rows, first, WHOLE_FLUX if i else INNER_FLUX, sums[row, row])
                write(values, stars.rows, first, MOMENTS + 2 * i, sums[row, row + 1] + tilt * sky.slope_x)
                write(values, stars.rows, first, MOMENTS + 2 * i + 1, sums[row + 1, row] + tilt * sky.slope_y)


@inner
def _aperture_moments(centre: Lanes, edges: Singles, windows: Block) -> Span:
    """Fill four windows along one axis with A and x A, for each of two apertures."""
    start, stop = blocks.span(centre, spread(max(edges[0, 1], edges[1, 1])), len(windows))
    for i in range(2):
        end, steepness = edges[i, 1], 1 / (edges[i, 1] - edges[i, 0])
        for pixel in range(max(start, 0), stop):
            weight = fade(min(max((end - abs(pixel - centre)) * steepness, 0), 1))
            windows[pixel, 2 * i], windows[pixel, 2 * i + 1] = weight, weight * (pixel - centre)
    return start, stop


@register_jitable
def fade(t: Lanes) -> Lanes:
    """From 0 to 1, with no kink at either end."""
    return t * t * (3 - 2 * t)
