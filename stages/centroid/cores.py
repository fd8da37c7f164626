"""A star's precise core and its shape, under a Gaussian window, and the mark of a companion in that."""

import math

from numba.extending import register_jitable

from fpfpipe.stages.centroid import blocks
from fpfpipe.stages.centroid.blocks import Core, Rows, Windows
from fpfpipe.stages.centroid.transfer import Block, write
from fpfpipe.stages.jit import inner
from fpfpipe.stages.numerics.arrays import Singles
from fpfpipe.stages.numerics.lanes import Lanes, anywhere

WINDOW, BLUR = 0.85, 0.55  # times the star's width, and pixels in quadrature: the most precise for a Moffat
LEAST_WINDOW = 1.3  # pixels; under a narrower one, an undersampled core is drawn to a pixel's centre

# The columns that `measure` writes, after x, y and their variances. The shapes are pairs of one noise: the
# ln(width) twice over, the ellipticity, the coma and the trefoil.
SHAPE_NOISE, SHAPES, COLUMNS = 4, 5, 13

THIRD_ORDER = 0.6  # of a companion's mark, over its second order, when it lies 1.5 widths away
DIRECTIONS = 24  # in which one is looked for
COMPANION = 4.5  # σ, in the best direction: noise reaches it in one star of 15,000


@inner
def measure(
    image: Block, core: Core, photons: Lanes, work: Windows, values: Singles, rows: Rows, first: int
) -> tuple[Lanes, Lanes]:
    """Fill in the stars' columns of `values`, and return the core."""
    sums = work.sums
    x, y, window = core.x, core.y, math.sqrt(window_variance(core.width))
    for _ in range(2):  # Newton's steps to the peak of the star as the window smooths it
        blocks.weigh(image, x, y, window, work)
        xx, xy, yy = sums[0, 0] - sums[0, 2], -sums[1, 1], sums[0, 0] - sums[2, 0]
        scale = window / (xx * yy - xy * xy)
        x += scale * (yy * sums[0, 1] - xy * sums[1, 0])
        y += scale * (xx * sums[1, 0] - xy * sums[0, 1])

    # Gauss-Hermite moments. The coma is rid of the part that a mere shift of the star would give.
    flux, spread = sums[0, 0], (sums[0, 2] + sums[2, 0]) / (2 * sums[0, 0])
    size = flux * window * window * spread / (1 - spread)
    shapes = (
        size,
        size,
        sums[0, 2] - sums[2, 0],
        2 * sums[1, 1],
        sums[0, 3] + sums[2, 1] - 4 * spread * sums[0, 1],
        sums[3, 0] + sums[1, 2] - 4 * spread * sums[1, 0],
        (sums[0, 3] - 3 * sums[2, 1]) * 3**-0.5,
        (3 * sums[1, 2] - sums[3, 0]) * 3**-0.5,
    )
    for column in range(len(shapes)):
        write(values, rows, first, SHAPES + column, shapes[column] / flux)

    # The covariance of Σ W u I and Σ W v I. Starlight adds to it under the square of the window.
    uu = vv = math.pi / 2 * window * window
    uv = 0 * uu
    if anywhere(photons > 0):
        blocks.weigh(image, x, y, window * 2**-0.5, work)
        uu, vv = uu + photons / 2 * max(sums[0, 2], 0), vv + photons / 2 * max(sums[2, 0], 0)
        uv = min(max(photons / 2 * sums[1, 1], -math.sqrt(uu * vv)), math.sqrt(uu * vv))
    for axis, centre, by_x, by_y in (0, x, yy, -xy), (1, y, -xy, xx):
        variance = by_x * by_x * uu + 2 * by_x * by_y * uv + by_y * by_y * vv
        write(values, rows, first, axis, centre)
        write(values, rows, first, 2 + axis, scale * scale * variance)
    write(values, rows, first, SHAPE_NOISE, (uu + vv) / (flux * flux))
    return x, y


@register_jitable
def window_variance(width: Lanes) -> Lanes:
    return max(WINDOW**2 * width * width + BLUR**2, LEAST_WINDOW**2)


@inner
def has_companion(pulls: Singles, star: int) -> bool:
    """From how far a star's shapes lie from those of the stars around it, in σ: the last 8 rows of `pulls`.

    Along the line to a faint companion, the second and third Hermite moments both grow.
    """
    shapes, power, best = pulls[-8:], 0.0, 0.0
    for row in range(1, 8):
        power += shapes[row, star] ** 2
    for direction in range(DIRECTIONS if power > COMPANION**2 else 0):
        mark, angle = 0.5**0.5 * shapes[0, star], 2 * math.pi * direction / DIRECTIONS
        for row, turns, weight in (2, 2, 0.5**0.5), (4, 1, THIRD_ORDER * 0.75**0.5), (6, 3, THIRD_ORDER / 2):
            mark += weight * (
                shapes[row, star] * math.cos(turns * angle) + shapes[row + 1, star] * math.sin(turns * angle)
            )
        best = max(best, mark)
    return best > COMPANION * math.hypot(1, THIRD_ORDER)
