"""Find the star in a stamp, and fit its position, width and height. Images are in units of their noise."""

import math

from fpfpipe.stages.centroid.blocks import Core, Span, Windows, gaussian_moments, unsigned
from fpfpipe.stages.centroid.transfer import Block
from fpfpipe.stages.jit import inner
from fpfpipe.stages.numerics.gaussian import round_step
from fpfpipe.stages.numerics.lanes import Choice, Lanes, anywhere, spread, where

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
def smooth(image: Block, y: int, smoothed: Block) -> Lanes:
    """Filter a row with (1 2 1) / 4 along both axes, and return its highest value.

    `smoothed` has a rim of one pixel, which stays zero.
    """
    ny, nx = image.shape
    above, below = max(y - 1, 0), max(min(y + 1, ny - 1), 0)
    up, down = (y > 0) / 16, (y < ny - 1) / 16
    left = highest = spread(0)
    middle = up * image[above, 0] + down * image[below, 0] + image[y, 0] * (1 / 8)
    for x in range(1, nx):
        right = up * image[above, x] + down * image[below, x] + image[y, x] * (1 / 8)
        smoothed[y + 1, x] = value = left + right + 2 * middle
        left, middle, highest = middle, right, max(value, highest)
    smoothed[y + 1, nx] = value = left + 2 * middle
    return max(value, highest)


@inner
def is_peak(smoothed: Block, y: int, x: int) -> Choice:
    """Whether pixel (x, y) is the highest of nine. Of equal pixels, the last counts."""
    before = max(max(smoothed[y, x], smoothed[y, x + 1]), max(smoothed[y, x + 2], smoothed[y + 1, x]))
    after = max(
        max(smoothed[y + 1, x + 2], smoothed[y + 2, x]), max(smoothed[y + 2, x + 1], smoothed[y + 2, x + 2])
    )
    return (smoothed[y + 1, x + 1] >= before) & (smoothed[y + 1, x + 1] > after)


@inner
def find_peaks(smoothed: Block, rows: Span) -> tuple[Core, Lanes]:
    """A start for `fit_core` at the star's peak (NaN without one), and the number of peaks above the noise.

    The star is the peak nearest the middle, unless another is far brighter: 1,000 times at 6 px. Only
    these rows are searched.
    """
    ny, nx = smoothed.shape[0] - 2, smoothed.shape[1] - 2
    best = count = spread(0)
    peak_x = peak_y = spread(math.nan)
    for y in range(max(rows[0], 0), rows[1]):
        for x in range(nx):
            around = max(max(smoothed[y, x + 1], smoothed[y + 2, x + 1]), PEAK)
            if not anywhere(smoothed[y + 1, x + 1] >= around):
                continue
            peak = is_peak(smoothed, y, x) & (smoothed[y + 1, x + 1] > PEAK)
            if anywhere(peak):
                remoteness = 1 + ((x - (nx - 1) / 2) ** 2 + (y - (ny - 1) / 2) ** 2) / 4
                score = where(peak, smoothed[y + 1, x + 1] * (1 / remoteness**3), 0)
                peak_x, peak_y = where(score > best, x, peak_x), where(score > best, y, peak_y)
                best, count = max(score, best), where(peak, count + 1, count)
    return Core(peak_x, peak_y, spread(FIRST_WIDTH), spread(0)), count


@inner
def fit_core(image: Block, start: Core, work: Windows) -> Core:
    """Adapt a round Gaussian window to the star. From a start that is right, that takes one step."""
    x, y, width, snr = start.x, start.y, start.width, where(start.x == start.x, 0, math.nan)
    pace = where(x == x, 1, 0)  # fades to 0 as the fit settles, so that no rounding error decides a step
    for _ in range(MOST_STEPS):
        moving = pace > 0
        if not anywhere(moving):
            break
        window = max(width, LEAST_WINDOW)
        columns = gaussian_moments(where(moving, x, math.nan), window, work.along_x)
        rows = gaussian_moments(where(moving, y, math.nan), window, work.along_y)
        flux, u, v, spreading = _round_moments(image, columns, rows, work)
        u, v = u / flux, v / flux
        variance = (spreading / flux - u * u - v * v) / 2
        step_x, step_y, growth, flux_factor = round_step(u, v, variance)
        found = window * growth
        change = max(max(abs(step_x), abs(step_y)), abs(found / width - 1))
        brightness = flux * flux_factor / (2 * math.sqrt(math.pi) * found)
        x, y = where(moving, x + pace * step_x * window, x), where(moving, y + pace * step_y * window, y)
        width = where(moving, width + pace * (found - width), width)
        snr = where(moving, snr + pace * (brightness - snr), snr)
        pace = where(moving & (snr > 0), min(4 * (change / SETTLED - 1), pace), 0)
    return Core(x, y, width, snr)


@inner
def _round_moments(image: Block, columns: Span, rows: Span, work: Windows) -> tuple[Lanes, ...]:
    """Σ W I times 1, u, v and u² + v²: those of `blocks.project`'s sums that a round fit needs."""
    along_x, along_y = work.along_x, work.along_y
    flux = u = v = spreading = spread(0)
    for y in unsigned(rows[0], rows[1]):
        row = row_u = row_uu = spread(0)
        for x in unsigned(columns[0], columns[1]):
            row += along_x[x, 0] * image[y, x]
            row_u += along_x[x, 1] * image[y, x]
            row_uu += along_x[x, 2] * image[y, x]
        flux, u, v = flux + along_y[y, 0] * row, u + along_y[y, 0] * row_u, v + along_y[y, 1] * row
        spreading = spreading + along_y[y, 0] * row_uu + along_y[y, 2] * row
    return flux, u, v, spreading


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
def highest_spike(image: Block, y: int, smoothed: Block, allowed: Lanes | None) -> Lanes:
    """The highest `spike` of a row, less what is allowed for the smoothed light there."""
    left, middle, highest = _bend(image, y, 0), _bend(image, y, 1), spread(0)
    for x in range(image.shape[1] - 2):  # with each column computed once
        right = _bend(image, y, x + 2)
        height = abs(middle - 0.5 * (left + right))
        if allowed is not None:
            height -= allowed * abs(smoothed[y + 2, x + 2])
        left, middle, highest = middle, right, max(height, highest)
    return highest


@inner
def has_spike(image: Block, smoothed: Block, rows: Span, core: Core) -> Choice:
    """Whether a `spike` in these rows is more than the star's own."""
    allowed, worst = sharpness(core), spread(0)
    for y in range(max(rows[0], 0), rows[1]):
        worst = max(highest_spike(image, y, smoothed, allowed), worst)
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
def has_shoulder(smoothed: Block, rows: Span, core: Core) -> Choice:
    """Whether there is more light in these rows than the star can have, as from a neighbour with no peak."""
    worst = spread(0)
    for j in range(max(rows[0] + 1, 0) // 2, (rows[1] + 1) // 2):  # a neighbour is wider than two pixels
        for i in range((smoothed.shape[1] - 1) // 2):
            x, y = 2 * i, 2 * j
            worst = max(smoothed[y + 1, x + 1] - BRIGHTEST_WING * model(core, spread(x), spread(y)), worst)
    return worst > PEAK + BRIGHTEST_RING * model(core, core.x, core.y)


@inner
def hidden_light(raw: Block, core: Core) -> tuple[Lanes, Lanes]:
    """The shares that bad pixels hide: of the star's Σ I², and of the first moment that wings can hold.

    The second is above zero if there is any bad pixel at all.
    """
    core_lost = wings_lost = wings = spread(0)
    holed, radius2 = False, MOFFAT_RADIUS2 * core.width * core.width
    for y in range(raw.shape[0]):
        dx, dy2 = -core.x, (y - core.y) * (y - core.y)
        for x in range(raw.shape[1]):
            r2 = dx * dx + dy2
            falloff = radius2 / (radius2 + r2)
            star = falloff * falloff * falloff
            wings, dx = wings + star * r2 * r2, dx + 1
            bad = ~(raw[y, x] == raw[y, x])
            if anywhere(bad):
                star, holed = where(bad, star, 0), holed | bad
                core_lost, wings_lost = core_lost + star * star, wings_lost + star * r2 * r2
    peak = MOFFAT_PEAK / core.width  # for each unit of SNR
    return core_lost * peak * peak, where(holed, max(wings_lost / wings, 1e-30), 0)
