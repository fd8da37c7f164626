"""What is left of the sky at each star, as a plane fitted to a ring of blocks round its stamp.

The ring also holds the star's own wings. Those grow with its flux and the sky does not, so they are fitted
to all the stars at once and left in the stamps.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.extract.frame import Frame, cut, nearest_pixel
from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.jit import disjoint, inner, kernel
from fpfpipe.stages.numerics import cholesky
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Singles
from fpfpipe.stages.numerics.lanes import LANES, load, pair_sums, store
from fpfpipe.stages.numerics.robust import median, scatter, weighted_median

BLOCKS = 16  # along each side of a square twice as wide as the stamp
INNER_RADIUS = 4.5  # in blocks: just beyond the stamp's edge
MIN_BLOCKS = 20
WING_POWER = -11 / 3  # of the radius, as for Kolmogorov turbulence
# In units of the blocks' scatter: a block this high holds a source, and so may those beside it. Any other
# counts by Tukey's biweight.
SOURCE_LEVEL, BIWEIGHT_REACH = 3.0, 4.0
BESIDE_WEIGHT = 0.02  # not 0, so that the most crowded ring still has a sky
DEEPEST = 30.0  # in a block's noise; a dead patch counts as no deeper when the scatter is measured
ROUNDS = 3
RIDGE = 1e-3  # of a block's weight; keeps a plane defined where its blocks lie along a line
SMOOTH, MOST_GRAIN = 1.5, 2.0  # in a block's noise; resampling doubles that at most
SLOPE_SIGNIFICANCE = 2.5  # a slope that noise could make would only add noise to the first moment

_V, _U = np.indices((BLOCKS, BLOCKS)).reshape(2, -1) - (BLOCKS - 1) / 2
_RING = np.hypot(_U, _V) > INNER_RADIUS
_PLANE = np.array([np.ones_like(_U), _U, _V], np.float32)
_WING = np.where(_RING, np.hypot(_U, _V) ** WING_POWER, 0).astype(np.float32)
_TERMS = np.vstack([_PLANE, _WING])


class LocalSky(NamedTuple):
    planes: Doubles  # (n, 3): the level at the star's nearest pixel above the frame's sky, and the two slopes
    roughness: Doubles  # the ring's scatter about its plane, over what noise gives; from 1 up


def local_sky(frame: Frame, stars: Candidates, psf_star: Bools, size: int) -> LocalSky:
    """`size` is a stamp's, and a multiple of 8."""
    column, row = nearest_pixel(stars.x), nearest_pixel(stars.y)
    block = 2 * size // BLOCKS
    noise = stars.sigma / block
    blocks = _block_means(frame, column - size, row - size, block)
    blocks[:, ~_RING] = np.nan
    blocks /= noise[:, None].astype(np.float32)
    measured = np.count_nonzero(blocks == blocks, axis=1) >= MIN_BLOCKS
    planes, roughness = np.zeros((len(stars), 3)), np.ones(len(stars))
    if measured.any():
        blocks = blocks[measured]
        planes[measured], spread, residuals = _fit(blocks, (stars.flux / noise)[measured], psf_star[measured])
        if (rough := spread > SMOOTH).any():
            # A median, which a dark border or a dead patch in part of the ring does not move.
            pits = scatter(np.where(residuals[rough] < 0, residuals[rough], np.nan))
            spread[rough] = np.fmax(pits / _grain(blocks[rough]), 1)
        roughness[measured] = spread
    planes *= noise[:, None] / [1, block, block]
    planes[:, 0] += (planes[:, 1] + planes[:, 2]) / 2  # the square's centre is half a pixel below the star's
    return LocalSky(planes, roughness)


def _grain(blocks: Singles) -> Singles:
    """The scatter from one block to the next, from 1 to MOST_GRAIN. Correlated noise raises it."""
    squares = blocks.reshape(-1, BLOCKS, BLOCKS)
    mixed = np.diff(np.diff(squares, axis=1), axis=2).reshape(len(blocks), -1)
    return np.fmin(np.fmax(scatter(mixed) / 2, 1), MOST_GRAIN)


def _fit(blocks: Singles, flux: Doubles, psf_star: Bools) -> tuple[NDArray, Singles, Singles]:
    """Planes through the blocks, the scatter about them and the residuals, in units of a block's noise."""
    n = len(blocks)
    fits, spreads = np.zeros((n, 4), np.float32), np.empty(n, np.float32)  # the plane, and the wing
    fits[:, 0] = median(blocks)
    solved, wings, precision = np.empty((n, 4, 3)), np.empty(n), np.empty(n)
    work, normal = np.empty((2, BLOCKS * BLOCKS), np.float32), np.empty((3, 3))
    for _ in range(ROUNDS):
        _fit_each(blocks, _TERMS, fits, work, normal, spreads, solved, wings, precision)
        share = 0.0
        if psf_star.any():
            share = weighted_median(wings[psf_star] / flux[psf_star], (precision * flux**2)[psf_star])
        wing = max(share, 0) * np.maximum(flux, 0)
        planes = solved[:, 0] - wing[:, None] * solved[:, 1]
        fits[:, :3], fits[:, 3] = planes, wing

    significance = (planes[:, 1:] ** 2 / solved[:, [2, 3], [1, 2]]).sum(axis=1, keepdims=True)
    planes[:, 1:] *= 1 - SLOPE_SIGNIFICANCE**2 / np.maximum(significance, SLOPE_SIGNIFICANCE**2)
    return planes, spreads, blocks - fits @ _TERMS


@kernel(unroll=False)
def _fit_each(
    blocks: Singles,
    terms: Singles,
    fits: Singles,
    work: Singles,
    normal: Doubles,
    spreads: Singles,
    solved: Doubles,
    wings: Doubles,
    precision: Doubles,
) -> None:
    """Weigh each ring by its residuals from `fits`, and fit it anew.

    `solved` gets the plane of the blocks, the plane that mimics a unit wing, and the covariances of the two
    slopes with the plane. The part of the wing that no plane can mimic measures it.
    """
    residuals, weights, us, vs, wing = work[0], work[1], terms[1], terms[2], terms[3]
    for k in range(len(blocks)):
        ring, level, x_slope, y_slope, height = blocks[k], fits[k, 0], fits[k, 1], fits[k, 2], fits[k, 3]
        for i in range(len(ring)):
            residuals[i] = ring[i] - (level + x_slope * us[i] + y_slope * vs[i] + height * wing[i])
        spreads[k] = _weigh(residuals, weights)
        s = su = sv = suu = suv = svv = z = zu = zv = g = gu = gv = gg = gz = np.float32(0)
        for i in range(len(ring)):
            w, u, v = weights[i], us[i], vs[i]
            wz, wg = w * (ring[i] if w > 0 else np.float32(0)), w * wing[i]
            s, su, sv = s + w, su + w * u, sv + w * v
            suu, suv, svv = suu + w * u * u, suv + w * u * v, svv + w * v * v
            z, zu, zv, gz = z + wz, zu + wz * u, zv + wz * v, gz + wz * wing[i]
            g, gu, gv, gg = g + wg, gu + wg * u, gv + wg * v, gg + wg * wing[i]
        normal[0, 0], normal[1, 1], normal[2, 2] = s + RIDGE, suu + RIDGE, svv + RIDGE
        normal[1, 0], normal[2, 0], normal[2, 1] = su, sv, suv
        out = solved[k]
        out[0, 0], out[0, 1], out[0, 2], out[1, 0], out[1, 1], out[1, 2] = z, zu, zv, g, gu, gv
        out[2, 0], out[2, 1], out[2, 2], out[3, 0], out[3, 1], out[3, 2] = 0, 1, 0, 0, 0, 1
        cholesky.factorise(normal)
        for row in range(4):
            cholesky.solve(normal, out, row)
        precision[k] = max(gg - (out[1, 0] * g + out[1, 1] * gu + out[1, 2] * gv), 1e-12)
        wings[k] = (gz - (out[0, 0] * g + out[0, 1] * gu + out[0, 2] * gv)) / precision[k]


@disjoint
def _weigh(ring: Singles, weights: Singles) -> np.float32:
    """Each block's weight, from its residual and those of the four beside it. Return the ring's scatter."""
    zero, one = np.float32(0), np.float32(1)
    # A rough or sloping sky widens the clip. Sources do not, as they raise only the upper side.
    total = count = zero
    for i in range(len(ring)):
        total -= max(ring[i], np.float32(-DEEPEST)) if ring[i] < 0 else zero
        count += np.float32(ring[i] < 0)
    spread = max(np.float32(math.sqrt(math.pi / 2)) * total / (count + one), one)
    scale, high, sources = (
        one / (np.float32(BIWEIGHT_REACH) * spread),
        np.float32(SOURCE_LEVEL) * spread,
        False,
    )
    for i in range(len(ring)):
        root = one - (ring[i] * scale) * (ring[i] * scale)
        weights[i] = root * root if root > 0 else zero
        sources |= ring[i] > high
    for i in range(len(ring) if sources else 0):
        if ring[i] > high:
            for beside in (i - BLOCKS, i - 1, i + 1, i + BLOCKS):
                if 0 <= beside < len(ring):
                    weights[beside] *= np.float32(BESIDE_WEIGHT)
    return spread


def _block_means(frame: Frame, x0: NDArray[np.int64], y0: NDArray[np.int64], block: int) -> Singles:
    """(n, BLOCKS²) means of the good pixels; NaN where a quarter of them or more are not."""
    means, size = np.empty((len(x0), BLOCKS * BLOCKS), np.float32), BLOCKS * block
    squares, mask = np.empty((2, size, size), np.float32), np.empty((size, size), np.uint8)
    _average(frame, x0, y0, squares, mask, np.zeros((2, BLOCKS * size), np.float32), means)
    return means


@kernel(unroll=False)
def _average(
    frame: Frame,
    x0: NDArray[np.int64],
    y0: NDArray[np.int64],
    squares: Singles,
    mask: NDArray[np.uint8],
    work: Singles,
    means: Singles,
) -> None:
    image, lost, sums, n_lost = squares[0], squares[1], work[0], work[1, : BLOCKS * BLOCKS]
    size, block = len(image), len(image) // BLOCKS
    for k in range(len(x0)):
        box, following = Box(x0[k], x0[k] + size, y0[k], y0[k] + size), min(k + 1, len(x0) - 1)
        flagged = cut(frame, box, x0[following], y0[following], image, mask)
        for j in range(size if flagged else 0):
            for i in range(size):
                lost[j, i] = mask[j, i] != 0
                image[j, i] *= 1 - lost[j, i]
        out = means[k]
        _sum_blocks(image, sums, out)
        if flagged:
            _sum_blocks(lost, sums, n_lost)
        for cell in range(len(out)):
            count = np.float32(block * block) - (n_lost[cell] if flagged else np.float32(0))
            out[cell] = out[cell] / count if count > 0.75 * block * block else np.float32(np.nan)


@inner
def _sum_blocks(image: Singles, work: Singles, out: Singles) -> None:
    """Down the columns, where that vectorises, and then along the rows."""
    size, block = len(image), len(image) // BLOCKS
    for band in range(BLOCKS):
        for i in range(0, size, LANES):
            sums = load(image, band * block * size + i)
            for j in range(band * block + 1, (band + 1) * block):
                sums += load(image, j * size + i)
            store(work, band * size + i, sums)
    if block == 4:  # as for most stamps
        for cell in range(0, len(out), LANES):
            low = pair_sums(load(work, 4 * cell), load(work, 4 * cell + LANES))
            high = pair_sums(load(work, 4 * cell + 2 * LANES), load(work, 4 * cell + 3 * LANES))
            store(out, cell, pair_sums(low, high))
        return
    for cell in range(len(out)):
        total = np.float32(0)
        for i in range(block):
            total += work[np.uintp(cell * block + i)]
        out[cell] = total
