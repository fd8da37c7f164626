"""What every kernel does with a block of 16 stamps: load it and weigh it with windows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.centroid.lanes import (
    LANES,
    Block,
    Choice,
    Lanes,
    anywhere,
    clear,
    read,
    spread,
    transpose,
    where,
    write,
)
from fpfpipe.stages.data.ccd import HUGE
from fpfpipe.stages.jit import inner
from fpfpipe.stages.numerics.arrays import Singles
from fpfpipe.stages.numerics.gaussian import REACH

Rows = NDArray[np.intp]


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


# A star's row in the table that the kernels share: its Sky, its Core, the shares of its Σ I² and of its wings
# that bad pixels hide, whether it has a neighbour, and how far its core is from the stamp's edge.
SIGMA, LEVEL, SLOPE_X, SLOPE_Y, X, Y, WIDTH, SNR, LOST_CORE, LOST_WINGS, CROWDED, ROOM, COLUMNS = range(13)


class Stars(NamedTuple):
    """What a kernel reads: n stars among some stamps."""

    stamps: Singles  # (any number, ny, nx), C-ordered and read-only, so that each kernel compiles once
    rows: Rows  # (n,)
    table: Singles  # (n, COLUMNS)
    gain: float  # infinite when unknown


@inner
def read_sky(table: Singles, first: int) -> Sky:
    sigma, level = read(table, first, SIGMA), read(table, first, LEVEL)
    return Sky(sigma, level, read(table, first, SLOPE_X), read(table, first, SLOPE_Y))


@inner
def read_core(table: Singles, first: int) -> Core:
    x, y = read(table, first, X), read(table, first, Y)
    return Core(x, y, read(table, first, WIDTH), read(table, first, SNR))


@inner
def write_row(
    table: Singles, first: int, sky: Sky, core: Core, lost: tuple[Lanes, Lanes], crowded: Choice
) -> None:
    for field in range(4):
        write(table, first, SIGMA + field, sky[field])
        write(table, first, X + field, core[field])
    write(table, first, LOST_CORE, lost[0])
    write(table, first, LOST_WINGS, lost[1])
    write(table, first, CROWDED, where(crowded, 1, 0))


@inner
def load(stars: Stars, first: int, raw: Block) -> None:
    """Fill the block with 16 stamps, which have at least 16 pixels each."""
    # Runs that start on a cache line load twice as fast, and numpy's arrays seldom do.
    for start in range(-(np.intp(stars.stamps.ctypes.data) // 4 % LANES), raw.size, LANES):
        transpose(stars.stamps, stars.rows, first, min(max(start, 0), raw.size - LANES), raw)


@inner
def remove_sky(raw: Block, sky: Sky, image: Block) -> None:
    """The stamp less its plane, in units of its noise; 0 where it is bad."""
    ny, nx = raw.shape
    scale = 1 / sky.sigma
    for y in range(ny):
        level, tilt = sky.level + sky.slope_y * (y - (ny - 1) / 2), sky.slope_x * ((nx - 1) / 2)
        for x in range((nx + 1) // 2):  # from both ends, so that the sum in `tilt` holds up half as many
            mirrored = max(nx - 1 - x, 0)
            left, right = raw[y, x], raw[y, mirrored]
            image[y, x] = where(abs(left) < HUGE, (left - (level - tilt)) * scale, 0)
            image[y, mirrored] = where(abs(right) < HUGE, (right - (level + tilt)) * scale, 0)
            tilt -= sky.slope_x


@inner
def load_stars(stars: Stars, first: int, image: Block) -> tuple[Core, Lanes]:
    """Load stamps without their sky. Also return the variance that a unit of starlight adds to a pixel."""
    sky = read_sky(stars.table, first)
    load(stars, first, image)
    remove_sky(image, sky, image)
    return read_core(stars.table, first), 1 / (sky.sigma * stars.gain)


@inner
def gaussian(u: Lanes) -> Lanes:
    """exp(−u² / 2), to 1e-6."""
    t = min(u * u, REACH**2) * (1 / 32)
    value = 1 + t * (-1 + t * (1 / 2 + t * (-1 / 6 + t * (1 / 24 - t * (1 / 120)))))
    for _ in range(4):
        value *= value
    return where(abs(u) < REACH, value, 0)


@inner
def gaussian_moments(centre: Lanes, width: Lanes, windows: Block) -> None:
    """Fill four windows along one axis with W, u W, u² W and u³ W, where u = (pixel − centre) / width."""
    scale = 1 / width
    for pixel in range(windows.shape[1]):
        u = (pixel - centre) * scale
        weight = gaussian(u)
        for power in range(4):
            windows[power, pixel] = weight
            weight *= u


@inner
def support(windows: Block) -> tuple[int, int]:
    """The range of pixels outside which the first and the third window are zero in every lane."""
    start, stop = 0, windows.shape[1]
    while start < stop and not anywhere(abs(windows[0, start]) + abs(windows[2, start]) > 0):
        start += 1
    while start < stop and not anywhere(abs(windows[0, stop - 1]) + abs(windows[2, stop - 1]) > 0):
        stop -= 1
    return start, stop


@inner
def project(image: Block, along_x: Block, along_y: Block, sums: Block) -> None:
    """sums[j, i] = Σ along_y[j, y] along_x[i, x] image[y, x], for four windows along each axis."""
    (x0, x1), (y0, y1) = support(along_x), support(along_y)
    clear(sums)
    for y in range(max(y0, 0), y1):
        row = dots(along_x, 0, image, y, y, x0, x1)
        for j in range(4):
            for i in range(4):
                sums[j, i] += along_y[j, y] * row[i]


@inner
def dots(
    matrix: Block | Singles, first: int, block: Block, even: int, odd: int, start: int, stop: int
) -> tuple[Lanes, ...]:
    """Four rows of a matrix times two rows of a block in turn, over some columns, summed in registers."""
    a = b = c = d = spread(0)
    for x in range(max(start, 0), stop):
        a, b = a + matrix[first, x] * block[even, x], b + matrix[first + 1, x] * block[odd, x]
        c, d = c + matrix[first + 2, x] * block[even, x], d + matrix[first + 3, x] * block[odd, x]
    return a, b, c, d
