"""What every kernel does with a block of 16 stamps: load it and weigh it with windows."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.centroid.transfer import Block, clear, read, transpose, write
from fpfpipe.stages.data.ccd import HUGE
from fpfpipe.stages.jit import inner
from fpfpipe.stages.numerics.arrays import Singles
from fpfpipe.stages.numerics.gaussian import REACH
from fpfpipe.stages.numerics.lanes import LANES, Choice, Lanes, anywhere, spread, where

Rows = NDArray[np.intp]
Span = tuple[int, int]  # the start and the end of a range of pixels along one axis

GROUP = 4  # `dots` keeps this many sums in registers, and tables are padded to suit
LINE = 16  # pixels in a cache line


class Sky(NamedTuple):
    """The noise, and the plane that is left of the sky, in the stamp's own units."""

    sigma: Lanes
    level: Lanes  # in the middle of the stamp
    slope_x: Lanes
    slope_y: Lanes


class Core(NamedTuple):
    """The round Gaussian that best fits a star."""

    x: Lanes
    y: Lanes
    width: Lanes  # its σ
    snr: Lanes


class Windows(NamedTuple):
    """Room for four windows along each axis, and for an image's sums under their products."""

    along_x: Block  # (nx, 4)
    along_y: Block  # (ny, 4)
    sums: Block  # (4, 4)


# A star's row in the table that the kernels share: its Sky, its Core, the shares of its Σ I² and of its wings
# that bad pixels hide, whether it has a neighbour, and how far its core is from the stamp's edge.
SIGMA, LEVEL, SLOPE_X, SLOPE_Y, X, Y, WIDTH, SNR, LOST_CORE, LOST_WINGS, CROWDED, ROOM, COLUMNS = range(13)


class Stars(NamedTuple):
    """What a kernel reads: n stars among some stamps. Its results have a row for each stamp too."""

    stamps: Singles  # (any number, ny, nx), C-ordered and read-only, so that each kernel compiles once
    rows: Rows  # (n,), in the order in which they fill the blocks
    table: Singles  # (one for each stamp, COLUMNS)
    gain: float  # infinite when unknown


@inner
def unsigned(start: int, stop: int) -> range:
    """A range whose items index an array with no test for a negative index, which a tight loop would feel."""
    return range(np.uintp(start), np.uintp(stop))


@inner
def read_sky(stars: Stars, first: int) -> Sky:
    table, rows = stars.table, stars.rows
    sigma, level = read(table, rows, first, SIGMA), read(table, rows, first, LEVEL)
    return Sky(sigma, level, read(table, rows, first, SLOPE_X), read(table, rows, first, SLOPE_Y))


@inner
def read_core(stars: Stars, first: int) -> Core:
    table, rows = stars.table, stars.rows
    x, y = read(table, rows, first, X), read(table, rows, first, Y)
    return Core(x, y, read(table, rows, first, WIDTH), read(table, rows, first, SNR))


@inner
def write_row(
    stars: Stars, first: int, sky: Sky, core: Core, lost: tuple[Lanes, Lanes], crowded: Choice
) -> None:
    (sigma, level, slope_x, slope_y), (x, y, width, snr) = sky, core
    row = sigma, level, slope_x, slope_y, x, y, width, snr, lost[0], lost[1], where(crowded, 1, 0)
    for column in range(len(row)):
        write(stars.table, stars.rows, first, column, row[column])


@inner
def load(stars: Stars, first: int, raw: Block) -> tuple[Lanes, Choice]:
    """Load 16 stamps, with NaN for bad pixels. Return the largest of the others, and whether any was bad."""
    largest, holed, done = spread(0), spread(0) > 0, 0
    for y in range(raw.shape[0]):
        done = _load_row(stars, first, y, done, raw)
        top = spread(0)
        for x in range(raw.shape[1]):
            top = max(min(abs(raw[y, x]), HUGE), top)  # HUGE for a NaN too
        if anywhere(top >= HUGE):
            holed |= top >= HUGE
            top = spread(0)
            for x in range(raw.shape[1]):
                raw[y, x] = where(abs(raw[y, x]) < HUGE, raw[y, x], math.nan)
                top = max(abs(raw[y, x]), top)
        largest = max(top, largest)
    return largest, holed


@inner
def load_stars(stars: Stars, first: int, image: Block) -> tuple[Core, Lanes]:
    """Load stamps without their sky. Also return the variance that a unit of starlight adds to a pixel."""
    sky, done = read_sky(stars, first), 0
    holed = anywhere(read(stars.table, stars.rows, first, LOST_WINGS) > 0)  # as any bad pixel makes it
    for y in range(image.shape[0]):
        done = _load_row(stars, first, y, done, image)
        remove_sky(image, holed, sky, y, image)
    return read_core(stars, first), 1 / (sky.sigma * stars.gain)


@inner
def _load_row(stars: Stars, first: int, y: int, done: int, raw: Block) -> int:
    """Load runs of pixels to the end of row y, leaving the rows before alone. Return the next `done`.

    A block is larger than the nearest cache, so its callers work on each row while that is still there.
    """
    # Runs that start on a cache line load twice as fast, and numpy's arrays seldom do.
    lead = np.intp(stars.stamps.ctypes.data) // 4 % LINE
    while done - lead < raw.size and min(done - lead, raw.size - LANES) < (y + 1) * raw.shape[1]:
        transpose(stars.stamps, stars.rows, first, min(max(done - lead, 0), raw.size - LANES), raw)
        done += LANES
    return done


@inner
def remove_sky(raw: Block, holed: bool, sky: Sky, y: int, image: Block) -> None:
    """A row of the stamp less its plane, in units of its noise; 0 where it is bad, if any may be."""
    ny, nx = raw.shape
    scale = 1 / sky.sigma
    slope = sky.slope_x * scale
    level, tilt = (sky.level + sky.slope_y * (y - (ny - 1) / 2)) * scale, slope * ((nx - 1) / 2)
    for x in unsigned(0, (nx + 1) // 2):  # from both ends, so that the sum in `tilt` holds up half as many
        mirrored = np.uintp(nx - 1) - x
        left, right = raw[y, x], raw[y, mirrored]
        one, other = left * scale - (level - tilt), right * scale - (level + tilt)
        if holed:
            one, other = where(abs(left) < HUGE, one, 0), where(abs(right) < HUGE, other, 0)
        image[y, x], image[y, mirrored], tilt = one, other, tilt - slope


@inner
def gaussian(u: Lanes) -> Lanes:
    """exp(−u² / 2), to 1e-6. With `lanes.exp`, which takes any argument, a fit is 6% slower."""
    t = min(u * u, REACH**2) * (1 / 32)
    value = 1 + t * (-1 + t * (1 / 2 + t * (-1 / 6 + t * (1 / 24 - t * (1 / 120)))))
    for _ in range(4):
        value *= value
    return where(abs(u) < REACH, value, 0)


@inner
def span(centre: Lanes, reach: Lanes, size: int) -> Span:
    """The pixels that are nearer than `reach` to the centre in some lane."""
    start, stop = 0, size
    while start < stop and not anywhere(abs(start - centre) < reach):
        start += 1
    while start < stop and not anywhere(abs(stop - 1 - centre) < reach):
        stop -= 1
    return start, stop


@inner
def gaussian_moments(centre: Lanes, width: Lanes, windows: Block) -> Span:
    """Fill four windows along one axis with W, u W, u² W and u³ W, where u = (pixel − centre) / width."""
    # With a margin, so that no rounding leaves out a pixel that would count in another company.
    scale, (start, stop) = 1 / width, span(centre, 1.001 * REACH * width, len(windows))
    for pixel in range(max(start, 0), stop):
        u = (pixel - centre) * scale
        weight = gaussian(u)
        for power in range(4):
            windows[pixel, power] = weight
            weight *= u
    return start, stop


@inner
def project(image: Block, columns: Span, rows: Span, work: Windows) -> None:
    """sums[j, i] = Σ along_y[y, j] along_x[x, i] image[y, x]"""
    along_x, along_y, sums = work
    clear(sums)
    for y in range(max(rows[0], 0), rows[1]):
        row = dots(along_x, 0, image[y], columns[0], columns[1])
        for j in range(4):
            for i in range(4):
                sums[j, i] += along_y[y, j] * row[i]


@inner
def weigh(image: Block, x: Lanes, y: Lanes, width: Lanes, work: Windows) -> None:
    """sums[j, i] = Σ W uⁱ vʲ I, under a round Gaussian window."""
    columns, rows = gaussian_moments(x, width, work.along_x), gaussian_moments(y, width, work.along_y)
    project(image, columns, rows, work)


@inner
def dots(matrix: Block | Singles, first: int, values: Block, start: int, stop: int) -> tuple[Lanes, ...]:
    """values[start:stop] @ matrix[start:stop, first : first + 4], summed in registers."""
    a = b = c = d = spread(0)
    i = np.uintp(first)
    j, k, m = i + np.uintp(1), i + np.uintp(2), i + np.uintp(3)
    for x in unsigned(start, stop):
        value = values[x]
        a, b = a + matrix[x, i] * value, b + matrix[x, j] * value
        c, d = c + matrix[x, k] * value, d + matrix[x, m] * value
    return a, b, c, d
