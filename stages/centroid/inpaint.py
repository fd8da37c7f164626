"""Replace bad pixels, hot pixels and neighbours with a model of the star, and estimate that model's error.

Without this, the lowest modes would measure the neighbours as much as the star.
"""

import math

from fpfpipe.stages.centroid import blocks, locate, neighbours, sky
from fpfpipe.stages.centroid.blocks import Core, Sky, Stars, Windows
from fpfpipe.stages.centroid.transfer import Block, clear, zeros
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Singles
from fpfpipe.stages.numerics.lanes import LANES, Choice, anywhere, pick, spread, where

# Each turn fills the holes and fits the core again. Two turns that look for nothing settle the model.
FIND_SPIKES, FIND_NEIGHBOURS, SETTLE, DONE = 0, 1, 2, 4

# How wrong each guess can be, as a share of itself. Coma makes one wing several times brighter than another.
BRIDGE_ERROR, FILL_ERROR, WING_ERROR = 0.06, 0.5, 0.6


@kernel(unroll=False)
def fill(stars: Stars, inpainted: Singles, perturbed: Singles) -> None:
    """Write the stamps with their bad pixels filled, and again with the fill's error added. Refit the table.

    The two arrays have a stamp for each of `stars.rows`.
    """
    _, ny, nx = stars.stamps.shape
    raw, image, error = zeros(ny, nx), zeros(ny, nx), zeros(ny, nx)
    work = Windows(zeros(nx, 4), zeros(ny, 4), zeros(4, 4))
    for first in range(0, len(stars.rows), LANES):
        blocks.load(stars, first, raw)
        plane, core = blocks.read_sky(stars, first), blocks.read_core(stars, first)
        for y in range(ny):
            blocks.remove_sky(raw, True, plane, y, image)
        clear(error)
        for _ in range(SETTLE, DONE):
            _fill_holes(raw, core, image, error)
            core = locate.fit_core(image, core, work)
        blocks.write_row(stars, first, plane, core, locate.hidden_light(raw, core), spread(0) > 0)
        _write_stamps(image, error, plane, first, inpainted, perturbed)


@kernel(unroll=False)
def search_and_fill(stars: Stars, inpainted: Singles, perturbed: Singles) -> None:
    """As `fill`, but first find the hot pixels and the neighbours, and the sky without them."""
    _, ny, nx = stars.stamps.shape
    raw, image, error = zeros(ny, nx), zeros(ny, nx), zeros(ny, nx)
    smoothed, foreign, wing = zeros(ny + 2, nx + 2), zeros(ny + 2, nx + 2), zeros(ny + 2, nx + 2)
    passes, tops = zeros(ny + 2, nx + 2), zeros(ny + 2, nx + 2)
    work, tiles = Windows(zeros(nx, 4), zeros(ny, 4), zeros(4, 4)), zeros(sky.RIM_TILES, sky.TILE_COLUMNS)
    for first in range(0, len(stars.rows), LANES):
        blocks.load(stars, first, raw)
        plane, core = blocks.read_sky(stars, first), blocks.read_core(stars, first)
        crowded = False
        clear(wing)
        for turn in range(DONE):
            plane = sky.fit_plane(raw, True, plane.sigma, tiles)
            for y in range(ny):
                blocks.remove_sky(raw, True, plane, y, image)
                for x in range(nx):
                    image[y, x] -= wing[y + 1, x + 1]
                    error[y, x] = WING_ERROR * wing[y + 1, x + 1]
            _fill_holes(raw, core, image, error)
            if turn < SETTLE:
                for y in range(ny):
                    locate.smooth(image, y, smoothed)
                width = core.width
                core, peaks = locate.find_peaks(smoothed, (0, ny))
                if turn == FIND_NEIGHBOURS and anywhere(peaks > 1):
                    crowded = neighbours.find(smoothed, core, width, passes, tops, foreign)
                    neighbours.mask(foreign, raw, image)
            core = locate.fit_core(image, core, work)
            if turn == FIND_NEIGHBOURS and anywhere(crowded):
                neighbours.trace_wings(foreign, smoothed, core, wing)
            if turn < SETTLE:  # a core that was fitted to a hot pixel is no model to fill that pixel from
                spiked = _mask_spikes(image, smoothed, core, raw)
                core = Core(core.x, core.y, core.width, where(spiked, 0, core.snr))

        for y in range(ny):
            locate.smooth(image, y, smoothed)
        crowded |= _add_shoulders(smoothed, core, error)
        lost = locate.hidden_light(raw, core)
        blocks.write_row(stars, first, sky.spare_wings(plane, core, ny, nx), core, lost, crowded)
        _write_stamps(image, error, plane, first, inpainted, perturbed)


@inner
def _write_stamps(
    image: Block, error: Block, plane: Sky, first: int, inpainted: Singles, perturbed: Singles
) -> None:
    """In the stamps' own units, with their sky. This uses up the image and its error."""
    ny, nx = image.shape
    for y in range(ny):
        for x in range(nx):
            level = plane.level + plane.slope_x * (x - (nx - 1) / 2) + plane.slope_y * (y - (ny - 1) / 2)
            error[y, x] = level + plane.sigma * (image[y, x] + error[y, x])
            image[y, x] = level + plane.sigma * image[y, x]
        # Stamp by stamp, since the same pixel of 16 stamps competes for one place in the cache.
        for lane in range(min(LANES, len(inpainted) - first)):
            one, other = inpainted[first + lane, y], perturbed[first + lane, y]
            for x in range(nx):
                one[x], other[x] = pick(image[y, x], lane), pick(error[y, x], lane)


@inner
def _fill_holes(raw: Block, core: Core, image: Block, error: Block) -> None:
    ny, nx = raw.shape
    for y in range(ny):
        for x in range(nx):
            hole = ~(raw[y, x] == raw[y, x])
            if not anywhere(hole):
                continue
            star = max(locate.model(core, spread(x), spread(y)), 0)
            # Across a thin hole, what the model misses on both sides is carried over.
            missed = sides = spread(0)
            for dy, dx in (0, 1), (1, 0):
                if dy <= y < ny - dy and dx <= x < nx - dx:
                    ends = raw[y - dy, x - dx] + raw[y + dy, x + dx]
                    light = image[y - dy, x - dx] + image[y + dy, x + dx]
                    light -= max(locate.model(core, spread(x - dx), spread(y - dy)), 0)
                    light -= max(locate.model(core, spread(x + dx), spread(y + dy)), 0)
                    missed += where(ends == ends, light, 0)
                    sides += where(ends == ends, 2, 0)
            image[y, x] = where(hole, star + missed / max(sides, 1), image[y, x])
            error[y, x] = where(hole, star * where(sides > 0, BRIDGE_ERROR, FILL_ERROR), error[y, x])


@inner
def _add_shoulders(smoothed: Block, core: Core, error: Block) -> Choice:
    """A neighbour with no peak of its own cannot be parted from the star, so its light counts as error."""
    found = locate.has_shoulder(smoothed, (0, len(error)), core)
    if anywhere(found):
        for y in range(error.shape[0]):
            for x in range(error.shape[1]):
                light, star = smoothed[y + 1, x + 1], locate.model(core, spread(x), spread(y))
                error[y, x] += where(found & (light > 2 * star + locate.PEAK / 2), light - star, 0)
    return found


@inner
def _mask_spikes(image: Block, smoothed: Block, core: Core, raw: Block) -> Choice:
    """Make hot and dead pixels NaN. Return whether any of them rivalled the star."""
    ny, nx = image.shape
    allowed, spiked = locate.sharpness(core), False
    for y in range(ny - 2):
        for x in range(nx - 2):
            height = locate.spike(image, y, x)
            found = height - allowed * abs(smoothed[y + 2, x + 2]) > locate.SPIKE
            if anywhere(found):
                for j in range(max(y - 1, 0), min(y + 2, ny - 2)):  # the pixels around a spike stand out too
                    for i in range(max(x - 1, 0), min(x + 2, nx - 2)):
                        found &= height >= locate.spike(image, j, i)
                raw[y + 1, x + 1] = where(found, math.nan, raw[y + 1, x + 1])
                spiked |= found & (height > core.snr / 2)
    return spiked
