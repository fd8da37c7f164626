"""Find the star in a stamp, and fit its position, width and height. Images are in units of their noise."""

import math

from fpfpipe.stages.centroid.blocks import Core, gaussian_moments, project
from fpfpipe.stages.centroid.lanes import Block, Choice, Lanes, anywhere, spread, where
from fpfpipe.stages.jit import inner
from fpfpipe.stages.numerics.gaussian import round_step

SMOOTH_NOISE = 0.375  # what is left of unit noise after `smooth`
PEAK = 4.7 * SMOOTH_NOISE  # pure noise has a peak this high in one stamp of a thousand
# The same for a second peak above the star's wing, and for `spike`, in one stamp of a few thousand.
SECOND_PEAK, SPIKE = 5.1 * SMOOTH_NOISE, 5.1 * 1.5
FIRST_WIDTH = 1.6  # pixels
LEAST_WINDOW = 1.1  # pixels; under a narrower one, a star's width would depend on its position in a pixel
SETTLED = 0.02  # a step under this share of the width ends the fit, and leaves a quarter of that undone
MOST_STEPS = 15

# A Moffat with β = 3 whose best Gaussian has the width w has r_d² = 4.17 w², and a peak of 0.62 SNR / w.
MOFFAT_RADIUS2, MOFFAT_PEAK = 4.17, 0.62

# A star's own light stays under so many times that Moffat, even in the tail of a strong coma, plus this
# share of its peak for rings and spikes.
BRIGHTEST_WING, BRIGHTEST_RING = 5.0, 0.008


@inner
def smooth(image: Block, smoothed: Block) -> None:
    """Filter with (1 2 1) / 4 along both axes. `smoothed` has a rim of one pixel, which stays zero."""
    ny, nx = image.shape
    for y in range(ny):
        above, below = max(y - 1, 0), max(min(y + 1, ny - 1), 0)
        up, down = (y > 0) / 16, (y < ny - 1) / 16
        left, middle = spread(0), up * image[above, 0] + down * image[below, 0] + image[y, 0] * (1 / 8)
        for x in range(1, nx):
            right = up * image[above, x] + down * image[below, x] + image[y, x] * (1 / 8)
            smoothed[y + 1, x] = left + right + 2 * middle
            left, middle = middle, right
        smoothed[y + 1, nx] = left + 2 * middle


@inner
def is_peak(smoothed: Block, y: int, x: int) -> Choice:
    """Whether pixel (x, y) is the highest of nine. Of equal pixels, the last counts."""
    before = max(max(smoothed[y, x], smoothed[y, x + 1]), max(smoothed[y, x + 2], smoothed[y + 1, x]))
    after = max(
        max(smoothed[y + 1, x + 2], smoothed[y + 2, x]), max(smoothed[y + 2, x + 1], smoothed[y + 2, x + 2])
    )
    return (smoothed[y + 1, x + 1] >= before) & (smoothed[y + 1, x + 1] > after)


@inner
def find_peaks(smoothed: Block) -> tuple[Core, Lanes]:
    """A start for `fit_core` at the star's peak (NaN without one), and the number of peaks above the noise.

    The star is the peak nearest the middle, unless another is far brighter: 1,000 times at 6 px.
    """
    ny, nx = smoothed.shape[0] - 2, smoothed.shape[1] - 2
    best = count = spread(0)
    peak_x = peak_y = spread(math.nan)
    for y in range(ny):
        for x in range(nx):
            if not anywhere(smoothed[y + 1, x + 1] > PEAK):
                continue
            peak = is_peak(smoothed, y, x) & (smoothed[y + 1, x + 1] > PEAK)
            if anywhere(peak):
                remoteness = 1 + ((x - (nx - 1) / 2) ** 2 + (y - (ny - 1) / 2) ** 2) / 4
                score = where(peak, smoothed[y + 1, x + 1] * (1 / remoteness**3), 0)
                peak_x, peak_y = where(score > best, x, peak_x), where(score > best, y, peak_y)
                best, count = max(score, best), where(peak, count + 1, count)
    return Core(peak_x, peak_y, spread(FIRST_WIDTH), spread(0)), count


@inner
def fit_core(image: Block, start: Core, along_x: Block, along_y: Block, sums: Block) -> Core:
    """Adapt a round Gaussian window to the star. From a start that is right, that takes one step."""
    x, y, width, snr = start.x, start.y, start.width, where(start.x == start.x, 0, math.nan)
    pace = where(x == x, 1, 0)  # fades to 0 as the fit settles, so that no rounding error decides a step
    for _ in range(MOST_STEPS):
        moving = pace > 0
        if not anywhere(moving):
            break
        window = max(width, LEAST_WINDOW)
        gaussian_moments(where(moving, x, math.nan), window, along_x)
        gaussian_moments(where(moving, y, math.nan), window, along_y)
        project(image, along_x, along_y, sums)
        u, v = sums[0, 1] / sums[0, 0], sums[1, 0] / sums[0, 0]
        variance = ((sums[0, 2] + sums[2, 0]) / sums[0, 0] - u * u - v * v) / 2
        step_x, step_y, growth, flux_factor = round_step(u, v, variance)
        found = window * growth
        change = max(max(abs(step_x), abs(step_y)), abs(found / width - 1))
        brightness = sums[0, 0] * flux_factor / (2 * math.sqrt(math.pi) * found)
        x, y = where(moving, x + pace * step_x * window, x), where(moving, y + pace * step_y * window, y)
        width = where(moving, width + pace * (found - width), width)
        snr = where(moving, snr + pace * (brightness - snr), snr)
        pace = where(moving & (snr > 0), min(4 * (change / SETTLED - 1), pace), 0)
    return Core(x, y, width, snr)


@inner
def model(core: Core, x: Lanes, y: Lanes) -> Lanes:
    """A typical star with this core, at (x, y): a Moffat with β = 3."""
    radius2 = MOFFAT_RADIUS2 * core.width * core.width
    falloff = radius2 / (radius2 + (x - core.x) * (x - core.x) + (y - core.y) * (y - core.y))
    return MOFFAT_PEAK * core.snr / core.width * falloff * falloff * falloff


@inner
def spike(image: Block, y: int, x: int) -> Lanes:
    """How far the pixel (x + 1, y + 1) stands out from a smooth surface through the eight around it."""
    return abs(_bend(image, y, x + 1) - 0.5 * (_bend(image, y, x) + _bend(image, y, x + 2)))


@inner
def _bend(image: Block, y: int, x: int) -> Lanes:
    return image[y + 1, x] - 0.5 * (image[y, x] + image[y + 2, x])


@inner
def sharpness(core: Core) -> Lanes:
    """The largest `spike` that the star itself makes, over its smoothed light. A lone hot pixel has 4."""
    return min(0.1 + 0.6 / (core.width * core.width * core.width * core.width), 2.5)


@inner
def has_spike(image: Block, smoothed: Block, core: Core) -> Choice:
    ny, nx = image.shape
    allowed, worst = sharpness(core), spread(0)
    for y in range(ny - 2):
        left, middle = _bend(image, y, 0), _bend(image, y, 1)  # `spike`, with each column computed once
        for x in range(nx - 2):
            right = _bend(image, y, x + 2)
            worst = max(abs(middle - 0.5 * (left + right)) - allowed * abs(smoothed[y + 2, x + 2]), worst)
            left, middle = middle, right
    return worst > SPIKE


@inner
def has_second_peak(smoothed: Block, peak: Core, core: Core) -> Choice:
    """Whether a peak besides the star's stands out from its model, or has drawn the core away."""
    found = max(abs(core.x - peak.x), abs(core.y - peak.y)) > core.width
    for y in range(smoothed.shape[0] - 2):
        for x in range(smoothed.shape[1] - 2):
            if anywhere(smoothed[y + 1, x + 1] > SECOND_PEAK):
                high = smoothed[y + 1, x + 1] > SECOND_PEAK + model(core, spread(x), spread(y))
                found |= high & is_peak(smoothed, y, x) & ~((peak.x == x) & (peak.y == y))
    return found


@inner
def has_shoulder(smoothed: Block, core: Core) -> Choice:
    """Whether there is more light anywhere than the star can have, as from a neighbour with no peak."""
    worst = spread(0)
    for y in range(0, smoothed.shape[0] - 2, 2):  # a neighbour is wider than two pixels
        for x in range(0, smoothed.shape[1] - 2, 2):
            worst = max(smoothed[y + 1, x + 1] - BRIGHTEST_WING * model(core, spread(x), spread(y)), worst)
    return worst > PEAK + BRIGHTEST_RING * model(core, core.x, core.y)


@inner
def hidden_light(raw: Block, core: Core) -> tuple[Lanes, Lanes]:
    """The shares that bad pixels hide: of the star's Σ I², and of the first moment that wings can hold."""
    core_lost = wings_lost = wings = spread(0)
    for y in range(raw.shape[0]):
        for x in range(raw.shape[1]):
            star = model(core, spread(x), spread(y))
            r2 = (x - core.x) * (x - core.x) + (y - core.y) * (y - core.y)
            bad, wing = ~(raw[y, x] == raw[y, x]), star * r2 * r2
            core_lost = where(bad, core_lost + star * star, core_lost)
            wings_lost, wings = where(bad, wings_lost + wing, wings_lost), wings + wing
    return core_lost / (core.snr * core.snr), wings_lost / wings
