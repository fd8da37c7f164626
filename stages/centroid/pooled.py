"""Pooled FPF: a star's precise core, plus the offset to its centroid that all the stars of a detector show.

The offset within the innermost aperture is precise, and gives the pattern over the detector. The wings add
to it in proportion. Last comes whatever a wide aperture shows beyond those two.
docs/method.md has the equations, and `pooled_reference` the same in plain numpy.
"""

from dataclasses import dataclass, fields

import numpy as np

from fpfpipe.stages.centroid import blocks
from fpfpipe.stages.centroid.apertures import WIDE, Apertures, Moments, apertures_for
from fpfpipe.stages.centroid.batch import Batch
from fpfpipe.stages.centroid.field import fit_field, inlier_weight, polynomials, robust_weights, smooth_fit
from fpfpipe.stages.centroid.fpf import fpf3
from fpfpipe.stages.centroid.wings import fit_wings
from fpfpipe.stages.data.centroids import CentroidFlag, Centroids
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Singles
from fpfpipe.stages.numerics.robust import median

FEWEST_TRAINING = 10  # with fewer, a plane through faint stars is no better than their own fpf3
FAINTEST_TRAINING = 10.0  # SNR; below it the flux that divides a moment is too noisy
SIZE_NOISE, SIZE_SCATTER = 1.5, 0.02  # of ln(width): times 1 / SNR, and among real stars at one position
OTHER_SIZE = 0.2  # in ln(width), beyond 3 σ of noise: no star differs this much from those near it
LESSER_TERMS = 15  # a quartic will do for the fields that only correct the pattern
OTHER_CHI2, OTHER_OFFSET = 30.0, 0.06  # a source is lopsided when its offset departs by both; in widths
RATIO_NOISE = 6.0  # times 1 / SNR: of the flux in the whole stamp over that in the innermost aperture
RIM_LIGHT = 0.015  # of the flux: so much of the level on a stamp's rim may be diffraction rather than sky
LEAST_SEEN = 0.2  # of a star's wings; what is seen of them is scaled up by no more than this implies
SYSTEMATIC = 0.012  # of the typical offset: what the assumed wings leave, however bright the stars


@dataclass(frozen=True)
class Offsets:
    """What the stars of a detector show together."""

    cores: Singles  # (n, 4 or more): x, y and their variances
    fill_errors: Singles  # how far the error of inpainting would move those
    offset: Doubles  # (2, n), from core to centroid
    variance: Doubles  # (2, n)
    unlike: Bools  # not shaped like the stars around it, so that their offset is no guide


def pooled(batch: Batch) -> Centroids:
    learned = learn_offsets(batch)
    if learned is None:
        return _fall_back(batch)
    result = batch.centroids(
        learned.cores[:, :4] + np.vstack([learned.offset, learned.variance]).T, learned.fill_errors
    )
    if len(rows := np.flatnonzero(learned.unlike | ~np.isfinite(batch.positions.sum(axis=1)))):
        own = _fall_back(batch[rows])
        own.flags[learned.unlike[rows]] |= CentroidFlag.UNLIKE
        for column in fields(result):
            getattr(result, column.name)[rows] = getattr(own, column.name)
    return result


def learn_offsets(batch: Batch) -> Offsets | None:
    """None when too few stars are fit to learn from."""
    located = (batch.flags != CentroidFlag.NO_STAR.value) & np.isfinite(batch.positions.sum(axis=1))
    width, snr = np.where(located, batch.table[:, [blocks.WIDTH, blocks.SNR]].T, np.float64(1))
    unflagged = located & (batch.flags == 0)
    training = batch.training & unflagged & (snr > FAINTEST_TRAINING)
    if np.count_nonzero(training) < FEWEST_TRAINING:
        return None

    apertures = apertures_for(median(width, training), median(batch.room, training), batch.stamps.shape[1:])
    cores, fill_errors = batch.measure(apertures.measure)
    moments = Moments.unpack(cores, fill_errors)
    unflagged &= moments.valid
    terms = polynomials(batch.positions, training)
    size, other_size = _fit_sizes(terms, np.log(width), snr, training)
    training &= unflagged & ~other_size
    if np.count_nonzero(training) < FEWEST_TRAINING:
        return None

    flux = _total_flux(moments, size, training / (snr**-2 + SIZE_SCATTER**2))
    seen = np.fmax(1 - batch.table[:, blocks.LOST_WINGS], LEAST_SEEN)
    offset, variance, lopsided = _fit_offsets(
        apertures, moments, flux, seen, terms, size, training, unflagged
    )
    return Offsets(cores, fill_errors, offset, variance, located & (other_size | lopsided))


def _fall_back(batch: Batch) -> Centroids:
    own = fpf3(batch)
    own.flags[own.flags != CentroidFlag.NO_STAR] |= CentroidFlag.FALLBACK
    return own


def _fit_sizes(terms: Doubles, sizes: Doubles, snr: Doubles, training: Bools) -> tuple[Doubles, Bools]:
    """The smooth ln(width) about its median, and which sources are too far from it to be stars."""
    sizes, size = sizes - median(sizes, training), np.zeros(len(sizes))
    noise2 = (SIZE_NOISE / snr) ** 2 + SIZE_SCATTER**2
    for _ in range(2):
        weights = robust_weights(2 * (sizes - size) ** 2, noise2, training)
        size = smooth_fit(terms[:LESSER_TERMS], sizes[None], weights)[0][0]
    return size, np.abs(sizes - size) > OTHER_SIZE + 3 * SIZE_NOISE / snr


def _total_flux(moments: Moments, size: Doubles, weights: Doubles) -> Doubles:
    """Each star's flux in its whole stamp: its own in the innermost aperture, times a pooled ratio."""
    ratios = np.array([moments.whole_flux, moments.rim_flux]) / moments.inner_flux
    typical, rim = median(ratios, weights > 0)
    limit = 4 * median(np.abs(ratios[0] - typical), weights > 0)
    departure = np.clip(ratios[0] - typical, -limit, limit)
    slope = weights @ (size * departure) / (weights @ size**2 + RATIO_NOISE**2)  # with a prior of 1 on it
    return moments.inner_flux * np.clip(typical + min(max(rim, 0), RIM_LIGHT) + slope * size, 1, 3)


def _fit_offsets(
    apertures: Apertures,
    moments: Moments,
    flux: Doubles,
    seen: Doubles,
    terms: Doubles,
    size: Doubles,
    training: Bools,
    unflagged: Bools,
) -> tuple[Doubles, Doubles, Bools]:
    """Each star's offset from core to centroid (2, n), its variance, and whether its own light belies it."""
    offsets, fill_errors = moments.first / flux, moments.fill_errors / flux
    # What fills the bad pixels is symmetric, so the rings show only the share of their offset that is seen.
    offsets[1:] = offsets[0] + (offsets[1:] - offsets[0]) / seen
    own, wide = (apertures.levelling[[0, WIDE]] @ offsets.reshape(len(offsets), -1)).reshape(2, 2, -1)
    fill_variance = np.square(fill_errors).sum(axis=1)

    noise2 = (
        apertures.inner_sky / flux**2 + apertures.inner_photons * moments.photons / flux + fill_variance[0]
    )
    field = fit_field(terms, own, noise2, training)
    # Where real stars scatter about the field, each one's own light gets some weight.
    own_weight = unflagged * inlier_weight(field.chi2) * field.scatter2 / (field.scatter2 + noise2)
    pattern, peculiar = field.values, own_weight * (own - field.values)

    sky2, ring_fill2 = 1 / (seen * flux**2), np.square(np.diff(fill_errors, axis=0)).sum(axis=1)
    ring_noise2 = np.outer(apertures.ring_covariance.diagonal(), sky2) + ring_fill2
    wings = fit_wings(apertures, np.diff(offsets, axis=0), ring_noise2, pattern, size, field.weights)

    rest, rest_noise2 = (
        wide - wings.wide_gain * pattern - peculiar,
        apertures.wide_sky * sky2 + fill_variance[WIDE],
    )
    weights = robust_weights(np.square(rest).sum(axis=0), rest_noise2, field.weights > 0)
    extra, extra_variance = smooth_fit(terms[:LESSER_TERMS], rest, np.minimum(weights, field.weights))

    offset = wings.gain * pattern + peculiar + extra
    variance = wings.gain_variance * pattern**2 + extra_variance
    variance += (wings.gain - own_weight) ** 2 * field.variance + (1 - own_weight) * field.scatter2
    variance += SYSTEMATIC**2 * np.square(offset[:, training]).mean()
    departure = wings.gain * np.hypot(*(own - pattern))
    lopsided = (field.chi2 > OTHER_CHI2) & (departure > OTHER_OFFSET * apertures.width)
    return offset, variance, unflagged & lopsided
