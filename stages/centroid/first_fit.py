"""The first fit to each stamp: its noise, its sky, its star's core, and whether it needs inpainting."""

import math

from fpfpipe.stages.centroid import blocks, locate, sky
from fpfpipe.stages.centroid.blocks import Sky, Stars
from fpfpipe.stages.centroid.lanes import LANES, Block, Choice, Lanes, anywhere, spread, where, zeros
from fpfpipe.stages.data.ccd import HUGE
from fpfpipe.stages.jit import inner, kernel

QUIETEST = 1e-6  # the least noise, over the largest pixel: float32 has rounded away anything less


@kernel(unroll=False)
def first_fit(stars: Stars, search: bool) -> None:
    """Complete the table, whose σ is NaN where it is to be measured.

    With `search` the sky and the star are found in the stamp, and a spike, a shoulder or a second peak sets
    CROWDED, which here is only a suspicion. Otherwise the table has the sky, and a start for the core.
    """
    _, ny, nx = stars.stamps.shape
    raw, spare, smoothed = zeros(ny, nx), zeros(ny, nx), zeros(ny + 2, nx + 2)
    along_x, along_y, sums, tiles = zeros(4, nx), zeros(4, ny), zeros(4, 4), zeros(sky.RIM_TILES, 4)
    differences = zeros(1, ny * nx + 1)
    for first in range(0, len(stars.rows), LANES):
        blocks.load(stars, first, raw)
        largest, holed = mark_bad(raw)
        plane, core = blocks.read_sky(stars.table, first), blocks.read_core(stars.table, first)
        sigma, crowded = plane.sigma, False
        if anywhere(~(sigma == sigma)):
            sigma = where(sigma == sigma, sigma, sky.measure_noise(raw, differences))
        plane = Sky(max(sigma, QUIETEST * largest), plane.level, plane.slope_x, plane.slope_y)
        if search:
            plane = sky.fit_plane(raw, plane.sigma, tiles)
        image = spare if anywhere(holed) else raw  # in place is faster, but forgets the holes
        blocks.remove_sky(raw, plane, image)
        start, peaks = core, spread(1)
        if search:
            locate.smooth(image, smoothed)
            start, peaks = locate.find_peaks(smoothed)
        core = locate.fit_core(image, start, along_x, along_y, sums)
        if search:
            crowded = locate.has_spike(image, smoothed, core) | locate.has_shoulder(smoothed, core)
        if anywhere(peaks > 1):
            crowded |= (peaks > 1) & locate.has_second_peak(smoothed, start, core)

        lost = locate.hidden_light(raw, core) if anywhere(holed) else (spread(0), spread(0))
        blocks.write_row(stars.table, first, sky.spare_wings(plane, core, ny, nx), core, lost, crowded)


@inner
def mark_bad(raw: Block) -> tuple[Lanes, Choice]:
    """Make every bad pixel NaN. Return the largest of the others, and whether there was any."""
    largest = spread(0)
    for y in range(raw.shape[0]):
        for x in range(raw.shape[1]):
            largest = max(min(abs(raw[y, x]), HUGE), largest)  # HUGE for a NaN too
    holed = largest >= HUGE
    if anywhere(holed):
        largest = spread(0)
        for y in range(raw.shape[0]):
            for x in range(raw.shape[1]):
                raw[y, x] = where(abs(raw[y, x]) < HUGE, raw[y, x], math.nan)
                largest = max(abs(raw[y, x]), largest)
    return largest, holed
