"""A stamp's noise, and the plane that its background subtraction left, from its outskirts.

Bad pixels are NaN here. Nothing squares a pixel value, so any units will do.
"""

import math

import numpy as np

from fpfpipe.stages.centroid.blocks import Core, Sky, unsigned
from fpfpipe.stages.centroid.locate import model
from fpfpipe.stages.centroid.transfer import Block
from fpfpipe.stages.jit import inner
from fpfpipe.stages.numerics.lanes import Lanes, anywhere, spread, where

NOISE_CLIP = 4.0  # times the mean absolute difference, which is 3.2 σ
CLIPPED_MEAN = 2 * 0.7938  # of |a − b − c + d| after that clip, for pixels of unit noise
TILES = 8  # along each side of the stamp; the plane is fitted to the outermost ones
RIM_TILES = 4 * (TILES - 1)
TILE_COLUMNS = 6  # four from `_average_tiles`, then the weight and the weighted residual
PLANE_ROUNDS = 4
TILE_CLIP = 5.0  # in σ of a tile's mean: where its weight has dropped to a quarter


@inner
def measure_noise(raw: Block, holed: bool, differences: Block) -> Lanes:
    """The noise, from mixed differences of pixels outside the middle of the stamp.

    The differences span two pixels. They cancel a gradient, a star's wing and a Bayer pattern, and feel
    little of the correlation that resampling leaves between adjacent pixels.
    """
    n, mean, least = (0, spread(0), spread(0)) if holed else _differences(raw, False, differences)
    if anywhere(~(least > 0)):
        n, mean, _ = _differences(raw, True, differences)
    falling = mean > 0
    while anywhere(falling):
        total = count = spread(0)
        for pair in range((n + 1) // 2):
            one, other = differences[0, 2 * pair], differences[0, 2 * pair + 1]
            kept, also = one < NOISE_CLIP * mean, other < NOISE_CLIP * mean
            total += where(kept, one, 0) + where(also, other, 0)
            count += where(kept, 1, 0) + where(also, 1, 0)
        last, mean = mean, where(falling, total / count, mean)
        falling &= mean < 0.95 * last
    return mean / CLIPPED_MEAN


@inner
def _differences(raw: Block, sifted: bool, differences: Block) -> tuple[int, Lanes, Lanes]:
    """List the absolute differences, and an infinity after them. Return their number, mean and least.

    `sifted` takes twice as long, and makes those infinite that come from bad pixels or a padding of zeros.
    """
    ny, nx = raw.shape
    n, one_on, two_on = np.uintp(0), np.uintp(1), np.uintp(2)
    total, dropped, least = spread(0), spread(0), spread(math.inf)
    for y in range(ny - 2):
        beside_star = ny // 4 <= y < ny - 2 - ny // 4
        gap = (nx // 4, max(nx - 2 - nx // 4, nx // 4)) if beside_star else (0, 0)
        for start, stop in (0, gap[0]), (gap[1], nx - 2):
            for x in unsigned(start, stop):
                one, other = raw[y, x] + raw[y + 2, x + two_on], raw[y, x + two_on] + raw[y + 2, x]
                difference = abs(one - other)
                good = difference + abs(one) > 0 if sifted else spread(1) > 0
                differences[0, n] = where(good, difference, math.inf)
                total += where(good, difference, 0)
                if sifted:
                    dropped += where(good, 0, 1)
                least, n = min(difference, least), n + one_on
    differences[0, n] = math.inf
    return int(np.intp(n)), total / (n - dropped), least


@inner
def _average_tiles(raw: Block, holed: bool, sigma: Lanes, tiles: Block) -> None:
    """Give each outermost tile a row: its x and y from the middle, its mean in σ, its good pixels."""
    ny, nx = raw.shape
    tile = 0
    for j in range(TILES):
        for i in range(0, TILES, 1 if j in (0, TILES - 1) else TILES - 1):
            # Tiles may overlap by a pixel, so that a mirrored stamp has the same ones.
            x0, x1 = i * nx // TILES, nx - (TILES - 1 - i) * nx // TILES
            y0, y1 = j * ny // TILES, ny - (TILES - 1 - j) * ny // TILES
            total, count = spread(0), spread(0 if holed else (x1 - x0) * (y1 - y0))
            for y in unsigned(y0, y1):
                row = spread(0)
                for x in unsigned(x0, x1):
                    if holed:
                        row += where(raw[y, x] == raw[y, x], raw[y, x], 0)
                        count += where(raw[y, x] == raw[y, x], 1, 0)
                    else:
                        row += raw[y, x]
                total += row
            tiles[tile, 0], tiles[tile, 1] = (x0 + x1 - nx) / 2, (y0 + y1 - ny) / 2
            tiles[tile, 2], tiles[tile, 3] = total / (max(count, 1) * sigma), count
            tile += 1


@inner
def fit_plane(raw: Block, holed: bool, sigma: Lanes, tiles: Block) -> Sky:
    """Fit a plane to the rim of the stamp, with ever less weight on the tiles that a neighbour lights."""
    _average_tiles(raw, holed, sigma, tiles)
    level = slope_x = slope_y = spread(0)
    tolerance = spread(0)  # 1 / (the typical residual)², which starts infinitely wide
    for _ in range(PLANE_ROUNDS):
        # Three loops, since all of it at once would not fit in the registers.
        for tile in range(len(tiles)):
            z = tiles[tile, 2] - (level + slope_x * tiles[tile, 0] + slope_y * tiles[tile, 1])
            inlier = 1 / (1 + z * z * min(tolerance, tiles[tile, 3] * (1 / (TILE_CLIP * TILE_CLIP))))
            tiles[tile, 4] = weight = tiles[tile, 3] * inlier * inlier
            tiles[tile, 5] = weight * z
        sz = sxz = syz = spreading = spread(0)
        for tile in range(len(tiles)):
            x, y, z = tiles[tile, 0], tiles[tile, 1], tiles[tile, 5]
            sz, sxz, syz, spreading = sz + z, sxz + z * x, syz + z * y, spreading + abs(z)
        # A faint pull towards zero keeps the fit defined when most of the rim is masked.
        n, sxx, syy = spread(1e-9), spread(1e-6), spread(1e-6)
        sx = sy = sxy = spread(0)
        for tile in range(len(tiles)):
            x, y, weight = tiles[tile, 0], tiles[tile, 1], tiles[tile, 4]
            n, sx, sy = n + weight, sx + weight * x, sy + weight * y
            sxx, sxy, syy = sxx + weight * x * x, sxy + weight * x * y, syy + weight * y * y
        x, y = sx / n, sy / n
        sxx, sxy, syy, sxz, syz = sxx - x * sx, sxy - x * sy, syy - y * sy, sxz - x * sz, syz - y * sz
        determinant = sxx * syy - sxy * sxy + 1e-4 * (sxx + syy) * (sxx + syy)
        step_x, step_y = (syy * sxz - sxy * syz) / determinant, (sxx * syz - sxy * sxz) / determinant
        level += sz / n - step_x * x - step_y * y
        slope_x, slope_y = slope_x + step_x, slope_y + step_y
        tolerance = (n / spreading) * (n / spreading)
    return Sky(sigma, level * sigma, slope_x * sigma, slope_y * sigma)


@inner
def spare_wings(sky: Sky, core: Core, ny: int, nx: int) -> Sky:
    """Take out of the plane as much as the star's own wings could have made, as they do in a tight stamp."""
    middle_x, middle_y = (nx - 1) / 2, (ny - 1) / 2
    wing_x = model(core, where(core.x < middle_x, 0, nx - 1), core.y) * sky.sigma
    wing_y = model(core, core.x, where(core.y < middle_y, 0, ny - 1)) * sky.sigma
    return Sky(
        sky.sigma,
        sky.level - min(max(sky.level, 0), (wing_x + wing_y) / 2),
        sky.slope_x - min(max(sky.slope_x, -wing_x / middle_x), wing_x / middle_x),
        sky.slope_y - min(max(sky.slope_y, -wing_y / middle_y), wing_y / middle_y),
    )
