"""Tell a neighbour's pixels from the star's by watershed, which assumes nothing of either's shape.

`smoothed`, `foreign` and `wing` have a rim of one pixel. Sweeps over the stamp, forwards and backwards,
carry values along paths, since lanes cannot each follow a path of their own.
"""

import math

from fpfpipe.stages.centroid import blocks, locate
from fpfpipe.stages.centroid.blocks import Core
from fpfpipe.stages.centroid.transfer import Block
from fpfpipe.stages.jit import inner
from fpfpipe.stages.numerics.lanes import Choice, Lanes, spread, where

PROMINENCE = 0.75 * locate.PEAK  # a neighbour rises this far above the pass to the star, as noise does not
BROAD = 2.5  # pixels of width; on a wider star's flat top, noise makes ever more and higher bumps
FAINTEST = 0.003  # of the star's peak: fainter bumps are taken for its rings and spikes
WING_DECAY = 1.4  # e-foldings of a neighbour's light in one width, on its way in under the star


@inner
def _swept(sweep: int, index: int, size: int) -> tuple[int, int]:
    """Even sweeps run forwards and odd ones backwards: a padded index, and the step to the one before."""
    return (size - index, 1) if sweep % 2 else (index + 1, -1)


@inner
def find(smoothed: Block, peak: Core, width: Lanes, passes: Block, tops: Block, foreign: Block) -> Choice:
    """Set `foreign` to 1 on the pixels from which the steepest way up leads to a neighbour's peak.

    `passes` gets the highest pass from each pixel to the star, and `tops` the highest pixel around it.
    """
    ny, nx = smoothed.shape[0] - 2, smoothed.shape[1] - 2
    summit = spread(math.inf)
    for y in range(ny):
        for x in range(nx):
            here = (peak.x == x) & (peak.y == y)
            passes[y + 1, x + 1] = where(here, smoothed[y + 1, x + 1], 0)
            tops[y + 1, x + 1] = 0
            summit = where(here, smoothed[y + 1, x + 1], summit)
    for sweep in range(4):
        for row in range(ny):
            y, dy = _swept(sweep, row, ny)
            for column in range(nx):
                x, dx = _swept(sweep, column, nx)
                passes[y, x] = max(passes[y, x], min(smoothed[y, x], _highest_behind(passes, y, x, dy, dx)))
                tops[y, x] = max(tops[y, x], _highest_behind(smoothed, y, x, dy, dx))

    crowded, least = False, PROMINENCE * math.sqrt(max(width / BROAD, 1)) + FAINTEST * summit
    for y in range(1, ny + 1):
        for x in range(1, nx + 1):
            found = (smoothed[y, x] >= tops[y, x]) & (smoothed[y, x] > locate.PEAK)
            found &= smoothed[y, x] - passes[y, x] > least
            # Within a width it is the star's own top, and `peak` a bump of noise on its flank.
            found &= (peak.x - (x - 1)) * (peak.x - (x - 1)) + (peak.y - (y - 1)) * (
                peak.y - (y - 1)
            ) > width * width
            foreign[y, x] = where(found, 1, 0)
            crowded |= found
    for sweep in range(4):
        for row in range(ny):
            y, dy = _swept(sweep, row, ny)
            for column in range(nx):
                x, dx = _swept(sweep, column, nx)
                for j, i in (y, x + dx), (y + dy, x - 1), (y + dy, x), (y + dy, x + 1):
                    uphill = (smoothed[j, i] == tops[y, x]) & (smoothed[j, i] > smoothed[y, x])
                    foreign[y, x] = where(uphill, foreign[j, i], foreign[y, x])
    return crowded


@inner
def _highest_behind(block: Block, y: int, x: int, dy: int, dx: int) -> Lanes:
    """The highest of the four adjacent pixels that a sweep has already visited."""
    return max(max(block[y, x + dx], block[y + dy, x - 1]), max(block[y + dy, x], block[y + dy, x + 1]))


@inner
def mask(foreign: Block, raw: Block, image: Block) -> None:
    for y in range(raw.shape[0]):
        for x in range(raw.shape[1]):
            raw[y, x] = where(foreign[y + 1, x + 1] > 0, math.nan, raw[y, x])
            image[y, x] = where(foreign[y + 1, x + 1] > 0, 0, image[y, x])


@inner
def trace_wings(foreign: Block, smoothed: Block, core: Core, wing: Block) -> None:
    """Continue the neighbours' light from the rim of their pixels in under the star."""
    ny, nx = wing.shape[0] - 2, wing.shape[1] - 2
    straight = blocks.gaussian(math.sqrt(2 * WING_DECAY / core.width))
    slanted = blocks.gaussian(math.sqrt(2 * math.sqrt(2) * WING_DECAY / core.width))
    for y in range(1, ny + 1):
        for x in range(1, nx + 1):
            excess = smoothed[y, x] - locate.model(core, spread(x - 1), spread(y - 1))
            wing[y, x] = where(foreign[y, x] > 0, max(excess, 0), 0)
    for sweep in range(2):
        for row in range(ny):
            y, dy = _swept(sweep, row, ny)
            for column in range(nx):
                x, dx = _swept(sweep, column, nx)
                reach = max(
                    straight * max(wing[y, x + dx], wing[y + dy, x]),
                    slanted * max(wing[y + dy, x - 1], wing[y + dy, x + 1]),
                )
                wing[y, x] = where(foreign[y, x] > 0, wing[y, x], max(wing[y, x], reach))
