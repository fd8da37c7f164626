"""Replace bad pixels, hot pixels and neighbours with a model of the star, and estimate that model's error.

Without this, the lowest modes would measure the neighbours as much as the star.
"""

import math

from fpfpipe.stages.centroid import blocks, locate, neighbours, sky
from fpfpipe.stages.centroid.blocks import Core, Stars
from fpfpipe.stages.centroid.first_fit import mark_bad
from fpfpipe.stages.centroid.lanes import LANES, Block, Choice, anywhere, clear, spread, where, write, zeros
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Singles

# Each turn fills the holes and fits the core again. Two turns that look for nothing settle the model.
FIND_SPIKES, FIND_NEIGHBOURS, SETTLE, DONE = 0, 1, 2, 4

# How wrong each guess can be, as a share of itself. Coma makes one wing several times brighter than another.
BRIDGE_ERROR, FILL_ERROR, WING_ERROR = 0.06, 0.5, 0.6


@kernel(unroll=False)
def inpaint(stars: Stars, search: bool, inpainted: Singles, perturbed: Singles) -> None:
    """Write the stamps inpainted, and again with the model's error added. Refit the stars' table."""
    _, ny, nx = stars.stamps.shape
    raw, image, error = zeros(ny, nx), zeros(ny, nx), zeros(ny, nx)
    smoothed, foreign, wing = zeros(ny + 2, nx + 2), zeros(ny + 2, nx + 2), zeros(ny + 2, nx + 2)
    passes, tops = zeros(ny + 2, nx + 2), zeros(ny + 2, nx + 2)
    along_x, along_y, sums, tiles = zeros(4, nx), zeros(4, ny), zeros(4, 4), zeros(sky.RIM_TILES, 4)
    for first in range(0, len(stars.rows), LANES):
        blocks.load(stars, first, raw)
        mark_bad(raw)
        plane, core = blocks.read_sky(stars.table, first), blocks.read_core(stars.table, first)
        sigma, crowded = plane.sigma, False
        clear(wing)
        for turn in range(FIND_SPIKES if search else SETTLE, DONE):
            if search:
                plane = sky.fit_plane(raw, sigma, tiles)
            blocks.remove_sky(raw, plane, image)
            _fill(raw, core, wing, image, error)
            if turn < SETTLE:
                locate.smooth(image, smoothed)
                width = core.width
                core, peaks = locate.find_peaks(smoothed)
                if turn == FIND_NEIGHBOURS and anywhere(peaks > 1):
                    crowded = neighbours.find(smoothed, core, width, passes, tops, foreign)
                    neighbours.mask(foreign, raw, image)
            core = locate.fit_core(image, core, along_x, along_y, sums)
            if turn == FIND_NEIGHBOURS and anywhere(crowded):
                neighbours.trace_wings(foreign, smoothed, core, wing)
            if turn < SETTLE:  # a core that was fitted to a hot pixel is no model to fill that pixel from
                spiked = _mask_spikes(image, smoothed, core, raw)
                core = Core(core.x, core.y, core.width, where(spiked, 0, core.snr))

        if search:
            locate.smooth(image, smoothed)
            crowded |= _add_shoulders(smoothed, core, error)
        lost = locate.hidden_light(raw, core)
        blocks.write_row(stars.table, first, sky.spare_wings(plane, core, ny, nx), core, lost, crowded)
        for j in range(ny):
            for i in range(nx):
                level = plane.level + plane.slope_x * (i - (nx - 1) / 2) + plane.slope_y * (j - (ny - 1) / 2)
                write(inpainted, first, j * nx + i, level + sigma * image[j, i])
                write(perturbed, first, j * nx + i, level + sigma * (image[j, i] + error[j, i]))


@inner
def _fill(raw: Block, core: Core, wing: Block, image: Block, error: Block) -> None:
    """Take the neighbours' wings off the image and fill its holes."""
    ny, nx = raw.shape
    for y in range(ny):
        for x in range(nx):
            image[y, x] -= wing[y + 1, x + 1]
            error[y, x] = WING_ERROR * wing[y + 1, x + 1]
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
    found = locate.has_shoulder(smoothed, core)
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
