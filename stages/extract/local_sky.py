"""What is left of the sky at each star, as a plane fitted to a ring of blocks round its stamp.

The ring also holds the star's own wings. Those grow with its flux and the sky does not, so they are fitted
to all the stars at once and left in the stamps.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.extract.frame import Frame, cut_squares, nearest_pixel
from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Singles
from fpfpipe.stages.numerics.robust import median, scatter, weighted_median

BLOCKS = 16  # along each side of a square twice as wide as the stamp
INNER_RADIUS = 4.5  # in blocks: just beyond the stamp's edge
MIN_BLOCKS = 20
BATCH = 16  # squares cut at a time, so that they stay in the cache
WING_POWER = -11 / 3  # of the radius, as for Kolmogorov turbulence
# In units of the blocks' scatter: a block this high holds a source, and so may those beside it. Any other
# counts by Tukey's biweight.
SOURCE_LEVEL, BIWEIGHT_REACH = 3.0, 4.0
BESIDE_WEIGHT = 0.02  # not 0, so that the most crowded ring still has a sky
DEEPEST = 30.0  # in a block's noise; a dead patch counts as no deeper when the scatter is measured
ROUNDS = 3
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
    residuals = blocks - median(blocks)[:, None]
    known, products = np.nan_to_num(blocks), (_TERMS[:, None] * _TERMS).reshape(16, -1)
    weights, spreads = np.empty_like(blocks), np.empty(len(blocks), np.float32)
    for _ in range(ROUNDS):
        _weigh(residuals, weights, spreads)
        normal = (weights @ products.T).reshape(-1, 4, 4).astype(np.float64)
        sums = (weights * known) @ _TERMS.T
        covariance = np.linalg.inv(normal[:, :3, :3] + 1e-3 * np.eye(3))
        planes, mimics = (
            np.einsum("nij,nj->ni", covariance, side) for side in (sums[:, :3], normal[:, 3, :3])
        )
        # The part of the wing that no plane can mimic measures it.
        precision = np.maximum(normal[:, 3, 3] - (mimics * normal[:, 3, :3]).sum(axis=1), 1e-12)
        wings = (sums[:, 3] - (planes * normal[:, 3, :3]).sum(axis=1)) / precision
        share = 0.0
        if psf_star.any():
            share = weighted_median(wings[psf_star] / flux[psf_star], (precision * flux**2)[psf_star])
        wings = max(share, 0) * np.maximum(flux, 0)[:, None]
        planes -= wings * mimics
        residuals = blocks - np.hstack([planes, wings]).astype(np.float32) @ _TERMS

    significance = (planes[:, 1:] ** 2 / covariance[:, [1, 2], [1, 2]]).sum(axis=1, keepdims=True)
    planes[:, 1:] *= 1 - SLOPE_SIGNIFICANCE**2 / np.maximum(significance, SLOPE_SIGNIFICANCE**2)
    return planes, spreads, residuals


@kernel()
def _weigh(residuals: Singles, weights: Singles, spreads: Singles) -> None:
    """Each block's weight, from its residual and those of the four beside it; and each ring's scatter."""
    zero, one = np.float32(0), np.float32(1)
    for k in range(len(residuals)):
        ring, weight = residuals[k], weights[k]
        # A rough or sloping sky widens the clip. Sources do not, as they raise only the upper side.
        total = count = zero
        for i in range(len(ring)):
            total -= max(ring[i], np.float32(-DEEPEST)) if ring[i] < 0 else zero
            count += np.float32(ring[i] < 0)
        spread = spreads[k] = max(np.float32(math.sqrt(math.pi / 2)) * total / (count + one), one)
        for i in range(len(ring)):
            root = one - (ring[i] / (np.float32(BIWEIGHT_REACH) * spread)) ** 2
            weight[i] = root * root if root > 0 else zero
        for i in range(len(ring)):
            if ring[i] > np.float32(SOURCE_LEVEL) * spread:
                for beside in (i - BLOCKS, i - 1, i + 1, i + BLOCKS):
                    if 0 <= beside < len(ring):
                        weight[beside] *= np.float32(BESIDE_WEIGHT)


def _block_means(frame: Frame, x0: NDArray[np.int64], y0: NDArray[np.int64], block: int) -> Singles:
    """(n, BLOCKS²) means of the good pixels; NaN where a quarter of them or more are not."""
    means = np.empty((len(x0), BLOCKS * BLOCKS), np.float32)
    work = np.empty((2, BLOCKS * block), np.float32)
    for start in range(0, len(x0), BATCH):
        batch = slice(start, start + BATCH)
        _average(*cut_squares(frame, x0[batch], y0[batch], BLOCKS * block), work, means[batch])
    return means


@kernel()
def _average(
    images: Singles,
    masks: NDArray[np.uint8],
    work: Singles,
    means: Singles,
) -> None:
    sums, counts, block = work[0], work[1], images.shape[1] // BLOCKS
    for k in range(len(images)):
        for band in range(BLOCKS):
            for i in range(len(sums)):
                sums[i] = counts[i] = 0
            for j in range(band * block, (band + 1) * block):
                line, flags = images[k, j], masks[k, j]
                for i in range(len(sums)):
                    good = np.float32(flags[i] == 0)
                    sums[i] += good * line[i]
                    counts[i] += good
            for column in range(BLOCKS):
                total = count = np.float32(0)
                for i in range(np.uint64(column * block), np.uint64((column + 1) * block)):
                    total += sums[i]
                    count += counts[i]
                means[k, band * BLOCKS + column] = total / count if count > 0.75 * block * block else np.nan
