"""The first fit to each stamp: its noise, its sky, its star's core, and whether it needs inpainting."""

from fpfpipe.stages.centroid import blocks, locate, sky
from fpfpipe.stages.centroid.blocks import Sky, Span, Stars, Windows
from fpfpipe.stages.centroid.transfer import Block, zeros
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.lanes import LANES, anywhere, spread, where

QUIETEST = 1e-6  # the least noise, over the largest pixel: float32 has rounded away anything less


@kernel(unroll=False)
def search(stars: Stars) -> None:
    """Find the sky and the star in each stamp, and complete the table, whose σ is NaN where it is unknown.

    A spike, a shoulder or a second peak sets CROWDED, which here is only a suspicion.
    """
    _, ny, nx = stars.stamps.shape
    raw, spare, smoothed = zeros(ny, nx), zeros(ny, nx), zeros(ny + 2, nx + 2)
    work, tiles = Windows(zeros(nx, 4), zeros(ny, 4), zeros(4, 4)), zeros(sky.RIM_TILES, sky.TILE_COLUMNS)
    differences = zeros(1, ny * nx + 1)
    for first in range(0, len(stars.rows), LANES):
        largest, holed = blocks.load(stars, first, raw)
        sigma = blocks.read_sky(stars, first).sigma
        if anywhere(~(sigma == sigma)):
            sigma = where(sigma == sigma, sigma, sky.measure_noise(raw, anywhere(holed), differences))
        plane = sky.fit_plane(raw, anywhere(holed), max(sigma, QUIETEST * largest), tiles)
        image = spare if anywhere(holed) else raw  # in place is faster, but forgets the holes
        bright, sharp = _filter(raw, anywhere(holed), plane, image, smoothed)
        start, peaks = locate.find_peaks(smoothed, bright)
        core = locate.fit_core(image, start, work)
        crowded = locate.has_spike(image, smoothed, sharp, core) | locate.has_shoulder(smoothed, bright, core)
        if anywhere(peaks > 1):
            crowded |= (peaks > 1) & locate.has_second_peak(smoothed, start, core)

        lost = locate.hidden_light(raw, core) if anywhere(holed) else (spread(0), spread(0))
        blocks.write_row(stars, first, sky.spare_wings(plane, core, ny, nx), core, lost, crowded)


@inner
def _filter(raw: Block, holed: bool, plane: Sky, image: Block, smoothed: Block) -> tuple[Span, Span]:
    """Take off the sky and smooth. Return the rows that could hold a peak, and those that could hold a spike.

    The steps take turns on each row, while that is in the nearest cache.
    """
    ny = len(raw)
    bright = sharp = (ny, 0)
    for y in range(ny + 1):
        if y < ny:
            blocks.remove_sky(raw, holed, plane, y, image)
        if y >= 1 and anywhere(locate.smooth(image, max(y - 1, 0), smoothed) > locate.PEAK):
            bright = min(bright[0], y - 1), y
        if 2 <= y < ny and anywhere(
            locate.highest_spike(image, max(y - 2, 0), smoothed, None) > locate.SPIKE
        ):
            sharp = min(sharp[0], y - 2), y - 1
    return bright, sharp


@kernel(unroll=False)
def refine(stars: Stars) -> None:
    """Complete a table that has the noise, the sky and a start for the core."""
    _, ny, nx = stars.stamps.shape
    raw, image, work = zeros(ny, nx), zeros(ny, nx), Windows(zeros(nx, 4), zeros(ny, 4), zeros(4, 4))
    for first in range(0, len(stars.rows), LANES):
        largest, holed = blocks.load(stars, first, raw)
        plane = blocks.read_sky(stars, first)
        plane = Sky(max(plane.sigma, QUIETEST * largest), plane.level, plane.slope_x, plane.slope_y)
        for y in range(ny):
            blocks.remove_sky(raw, anywhere(holed), plane, y, image)
        core = locate.fit_core(image, blocks.read_core(stars, first), work)
        lost = locate.hidden_light(raw, core) if anywhere(holed) else (spread(0), spread(0))
        blocks.write_row(stars, first, plane, core, lost, spread(0) > 0)
