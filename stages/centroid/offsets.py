"""The offset from each star's core to its centroid, as all the stars of a detector show it.

The offset within the innermost aperture is precise, and gives the pattern over the detector. The wings add
to it in proportion. Last comes whatever a wide aperture shows beyond those two.
"""

import math
from typing import NamedTuple

from fpfpipe.stages.centroid import apertures, blocks, cores
from fpfpipe.stages.centroid.apertures import APERTURES, WIDE, Apertures
from fpfpipe.stages.centroid.batch import NEIGHBOUR, UNLIKE, Flags
from fpfpipe.stages.centroid.field import (
    EVIDENCE,
    MEDIAN_CHI2,
    Fields,
    blank,
    dot,
    fit_fields,
    inlier_weight,
    median,
    smooth,
    step,
)
from fpfpipe.stages.centroid.wings import GROWTH, fit_wings
from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Singles

FEWEST_TRAINING = 10  # with fewer, a plane through faint stars is no better than their own fpf3
OTHER_SIZE = 0.2  # in ln(width), beyond 4.5 σ of noise: no star differs this much from those near it
OTHER_CHI2, OTHER_OFFSET = 30.0, 0.06  # a source is lopsided when its offset departs by both; in widths
BLENDED_OFFSET = 0.25  # short of this, a star with a companion is better placed by its core than by fpf3
RIM_LIGHT = 0.015  # of the flux: so much of the level on a stamp's rim may be diffraction rather than sky
LEAST_SEEN = 0.2  # of a star's wings; what is seen of them is scaled up by no more than this implies
LEAST_SHAPE_NOISE = 0.001  # no polynomial follows a real PSF's shape more closely
TAILS = 0.5  # real stars' scatter has longer tails than noise, so it counts this much more against a flag
HIDDEN = 0.3  # of its noise: what the first degree to be dropped from the pattern typically held
MORE_EVIDENCE = 2.5  # in σ, for the corrections to the pattern, which are mostly absent
UNDERSAMPLED = 1.3  # pixels of width; a narrower star's first moment depends on where it lies within a pixel
# What the assumed wings leave, however bright the stars: shares of the offset, and of its far wings' part.
SYSTEMATIC, FAR_ERROR = 0.011, 0.35
ALIASED, SHARP = 0.035, 0.78  # likewise from aliasing, at this width (a FWHM of 1.5 px); it falls steeply


class Sample(NamedTuple):
    """What the apertures hold of n stars. Offsets are moments over the flux in the innermost aperture."""

    values: Singles  # (10, n): the levelled innermost offset, and the shapes
    noise2: Singles  # (5, n)
    rings: Singles  # (2 (APERTURES − 1), n): what each adds to the offset, with the sky's gradient left in
    ring_noise2: Singles  # (n,): the factor on their covariance
    fluxes: Singles  # (2, n): in the whole stamp, and taken off it as sky


@kernel(unroll=False)
def fit_offsets(
    windows: Apertures,
    table: Singles,
    measured: Singles,
    fill_errors: Singles,
    positions: Doubles,
    training: Bools,
    flags: Flags,
    offsets: Singles,
) -> bool:
    """Fill in `offsets` (n, 4) with x, y and their variances, and add to the flags. False with too few stars.

    `measured` and `fill_errors` are what `Batch.measure` makes of `Apertures.measure`.
    """
    n, stars = len(table), _unpack(windows, table, measured, fill_errors, training, flags)
    trained = 0
    for each in training:
        trained += each
    if trained < FEWEST_TRAINING:
        return False
    fields = fit_fields(positions, stars.values, stars.noise2, training)
    work, rest = blank(4, n), blank(2, n)
    noise2, own_weight, weights, spare = work[0], work[1], work[2], work[3]
    own, scatter2 = stars.values, fields.scatter2[0]
    for star in range(n):
        noise2[star] = stars.noise2[0, star] + scatter2
        # Photon noise and scatter among the stars are taken to raise the rings' noise in proportion.
        stars.ring_noise2[star] = max(stars.ring_noise2[star], noise2[star] / windows.inner_sky)
        weights[star] = fields.weights[star] * windows.inner_sky
    pattern = smooth(fields, own, noise2, EVIDENCE, HIDDEN)
    size = _fit_sizes(stars, fields, flags)
    gains, excess = fit_wings(windows.rings, stars.rings, stars.ring_noise2, pattern, size, weights)

    _rescale_shapes(fields, stars.noise2)
    for star in range(n):
        chi2 = fields.pulls[0, star] ** 2 + fields.pulls[1, star] ** 2
        departure = math.sqrt((own[0, star] - pattern[0, star]) ** 2 + (own[1, star] - pattern[1, star]) ** 2)
        blended = cores.has_companion(fields.pulls, star)
        most = (BLENDED_OFFSET if blended else OTHER_OFFSET) * windows.width
        if not flags[star] and chi2 > OTHER_CHI2 and gains[0, star] * departure > most:
            flags[star] = UNLIKE
        # Where real stars scatter about the pattern, each one's own light gets some weight.
        own_weight[star] = (flags[star] == 0) * inlier_weight(chi2) * scatter2 / noise2[star]
        flags[star] |= NEIGHBOUR * blended

        # A star whose rings weigh less than its inner offset does has only a share in the corrections.
        share = min(weights[star] / (windows.inner_sky * fields.weights[star] + 1e-30), 1)
        noise2[star] = share * share * windows.wide_sky * excess[WIDE - 1] * stars.ring_noise2[star]
        spare[star] = share
        for axis in range(2):
            peculiar = own_weight[star] * (own[axis, star] - pattern[axis, star])
            wide = own[axis, star] - gains[2, star] * pattern[axis, star] - peculiar
            for ring in range(APERTURES - 1):
                wide += windows.rings.sums[2, ring] * stars.rings[2 * ring + axis, star]
            rest[axis, star] = share * wide
            offsets[star, axis] = gains[0, star] * pattern[axis, star] + peculiar
            offsets[star, 2 + axis] = gains[1, star] * pattern[axis, star] ** 2
    if windows.width < UNDERSAMPLED:
        _fit_aliasing(measured, pattern, size, fields.weights, spare, noise2, rest, offsets)
    extra = smooth(fields, rest, noise2, MORE_EVIDENCE, 0.0)

    # The flux in the whole stamp is too noisy to divide by, so it is the innermost flux times a pooled ratio.
    whole = median(stars.fluxes[0], fields.weights, spare)
    rim = median(stars.fluxes[1], fields.weights, spare)
    wings = min(max(whole - 1 + min(max(rim, 0), RIM_LIGHT), 0), 2)
    power, count, aliased = 0.0, 0.0, ALIASED * min(SHARP / windows.width, 1.1) ** 8
    for star in range(n):
        far = FAR_ERROR * windows.rings.far_share * (gains[0, star] - 1)
        unknown = (SYSTEMATIC**2 + aliased**2) * gains[0, star] ** 2 + far * far
        power += (fields.weights[star] > 0) * unknown * (pattern[0, star] ** 2 + pattern[1, star] ** 2)
        count += 2 * (fields.weights[star] > 0)
    for star in range(n):
        ratio = 1 + wings * math.exp(GROWTH * size[star])
        variance = (gains[0, star] - own_weight[star]) ** 2 * pattern[2, star] + extra[2, star]
        variance += (1 - own_weight[star]) * scatter2 + power / count
        for axis in range(2):
            cut = windows.cut_off * (measured[star, axis] + offsets[star, axis] - windows.middle[axis])
            offsets[star, axis] = (offsets[star, axis] + extra[axis, star]) / ratio
            offsets[star, 2 + axis] = (offsets[star, 2 + axis] + variance) / (ratio * ratio) + cut * cut
    return count >= FEWEST_TRAINING


@step
def _unpack(
    windows: Apertures,
    table: Singles,
    measured: Singles,
    fill_errors: Singles,
    training: Bools,
    flags: Flags,
) -> Sample:
    """A source that the apertures cannot measure is UNLIKE, and gets harmless numbers."""
    n = len(table)
    stars = Sample(blank(10, n), blank(5, n), blank(2 * APERTURES - 2, n), blank(1, n)[0], blank(2, n))
    for star in range(n):
        row, moved = measured[star], fill_errors[star]
        flux, check = row[apertures.INNER_FLUX], 0.0
        for column in range(len(row)):
            check += abs(row[column]) + abs(moved[column])
        if not (check < 1e15 and flux > 1 and row[cores.SHAPES] > 0):
            training[star], stars.ring_noise2[star] = False, 1
            flags[star] |= UNLIKE
            for field in range(5):
                stars.noise2[field, star] = 1
            continue

        scale = 1 / flux
        stars.fluxes[0, star] = row[apertures.WHOLE_FLUX] * scale
        stars.fluxes[1, star] = row[apertures.RIM_FLUX] * scale
        for shape in range(2, 8):
            stars.values[2 + shape, star] = row[cores.SHAPES + shape]
        stars.values[2, star] = stars.values[3, star] = math.log(row[cores.SHAPES] / windows.width**2) / 2
        shape_noise2 = row[cores.SHAPE_NOISE] + LEAST_SHAPE_NOISE**2
        sky, photons = windows.inner_sky * scale, windows.inner_photons * row[apertures.PHOTONS]
        stars.noise2[0, star] = (sky + photons + _squared(moved, apertures.MOMENTS) * scale) * scale
        stars.noise2[1, star] = shape_noise2 + (moved[cores.SHAPES] / row[cores.SHAPES] / 2) ** 2
        for field in range(2, 5):
            stars.noise2[field, star] = shape_noise2 + _squared(moved, cores.SHAPES + 2 * field - 2)

        # What fills the bad pixels is symmetric, so the rings show only the share that is seen.
        seen, fill2 = max(1 - table[star, blocks.LOST_WINGS], LEAST_SEEN), 0.0
        for i in range(2 * APERTURES):
            at = apertures.MOMENTS + i
            stars.values[i % 2, star] += windows.levelling[i // 2] * row[at] * scale
            if i >= 2:
                stars.rings[i - 2, star] = (row[at] - row[at - 2]) * (scale / seen)
                if moved[at]:
                    fill2 = max(
                        fill2,
                        (moved[at] - moved[at - 2]) ** 2 / windows.rings.noise[0, i // 2 - 1, i // 2 - 1],
                    )
        stars.ring_noise2[star] = (1 / seen + fill2) * scale * scale
    return stars


@step
def _squared(row: Singles, column: int) -> float:
    return float(row[column] ** 2 + row[column + 1] ** 2)


@step
def _fit_sizes(stars: Sample, fields: Fields, flags: Flags) -> Singles:
    """The smooth ln(width), counted from its median. Sources far from it are UNLIKE."""
    n = len(flags)
    work = blank(3, n)
    typical = median(stars.values[2], fields.weights, work[0])
    for star in range(n):
        work[0, star], work[1, star] = stars.values[2, star] - typical, stars.values[2, star] - typical
        work[2, star] = stars.noise2[1, star] + fields.scatter2[1]
    size = smooth(fields, work, work[2], EVIDENCE, 0.0)[0]
    for star in range(n):
        if abs(work[0, star] - size[star]) > OTHER_SIZE + 4.5 * math.sqrt(stars.noise2[1, star]):
            flags[star] |= UNLIKE
    return size


@step
def _rescale_shapes(fields: Fields, noise2: Singles) -> None:
    """Correlated noise and an unknown gain make faint stars scatter more than their pixels say, as well."""
    pulls, work = fields.pulls, blank(2, len(fields.weights))
    for row in range(2, len(pulls), 2):
        for star in range(work.shape[1]):
            work[0, star] = pulls[row, star] ** 2 + pulls[row + 1, star] ** 2
        usual = MEDIAN_CHI2 if row > 2 else 2 * 0.6745**2  # the size is one number twice
        excess, scatter2 = max(median(work[0], fields.weights, work[1]) / usual, 1), fields.scatter2[row // 2]
        for star in range(work.shape[1]):
            scale = 1 / math.sqrt(excess * (1 + TAILS * scatter2 / (scatter2 + noise2[row // 2, star])))
            pulls[row, star], pulls[row + 1, star] = scale * pulls[row, star], scale * pulls[row + 1, star]


@step
def _fit_aliasing(
    measured: Singles,
    pattern: Singles,
    size: Singles,
    weights: Singles,
    shares: Singles,
    noise2: Singles,
    rest: Singles,
    offsets: Singles,
) -> None:
    """Move from `rest` to `offsets` what repeats from pixel to pixel. `rest` is already times the shares."""
    n = len(size)
    terms = blank(6, n)
    for axis in range(2):
        for star in range(n):
            turn = 2 * math.pi * measured[star, axis] if math.isfinite(measured[star, axis]) else 0.0
            terms[axis, star], terms[4 + axis, star] = math.sin(turn), math.cos(turn) * pattern[axis, star]
            terms[2 + axis, star] = terms[axis, star] * size[star]
    for first in range(0, 6, 2):
        score = dot(terms[first], rest[0], weights) + dot(terms[first + 1], rest[1], weights)
        norm = noise = 1e-30
        for star in range(n):
            weighted = weights[star] * (terms[first, star] ** 2 + terms[first + 1, star] ** 2)
            norm, noise = norm + weighted * shares[star], noise + weighted * weights[star] * noise2[star]
        kept = 1 - 1 / max(score * score / (noise * (1 + MORE_EVIDENCE * math.sqrt(2))), 1)
        for axis in range(2):
            for star in range(n):
                term = terms[first + axis, star] / norm
                rest[axis, star] -= shares[star] * kept * score * term
                offsets[star, axis] += kept * score * term
                offsets[star, 2 + axis] += kept * noise * term * term
