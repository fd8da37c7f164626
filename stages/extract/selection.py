"""Give each candidate its reason for not being a PSF star. Of several reasons, the first one stands."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.stamps import Rejection
from fpfpipe.stages.extract.cutouts import DEFAULT_SIZE, Cutouts
from fpfpipe.stages.extract.frame import BAD, COSMIC_RAY, NEIGHBOUR, OUTSIDE, SATURATED
from fpfpipe.stages.extract.locus import SIZE_CUT, Locus
from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.numerics.arrays import Bools, Doubles, stamp_radii

# Only a badly undersampled star is this thin or this sharp: at FWHM 1.5 px, the shoulder is 0.29.
MIN_MINOR_FWHM, MIN_SHOULDER = 1.1, 0.12
# In FWHM: a neighbour's mask this near hides the core, and a bad pixel this near has upset the size.
BLEND_RADIUS, CORE_RADIUS = 0.75, 1.0
# A neighbour also blends with a star if it reaches this share of its peak, and this many σ, this near in px.
RIVAL_SHARE, RIVAL_SIGMA, RIVAL_RADIUS = 0.2, 5.0, 8.0
MAX_MASKED_SHARE = 0.5
EDGE_FWHM = 2.0  # a stamp that has grown with the seeing may lose its rim beyond this
# A source that something has spoilt is taken for a star, and gets a stamp, within these ratios of size.
SPOILT_SIZES = 0.6, 1.5
SATURATED_SIZE = 8.0
# Times the noise, of the sky round a star. Its centroid's error is then about a fifth too small.
ROUGHEST = 3.5

Reasons = NDArray[np.uint8]


def _first_reason(*tests: tuple[Bools, Rejection | Reasons]) -> Reasons:
    reasons = np.zeros(len(tests[0][0]), np.uint8)
    for failed, reason in reversed(tests):
        np.copyto(reasons, np.asarray(reason, np.uint8), where=failed)
    return reasons


def is_sharp(
    found: Candidates, min_shoulder: float = MIN_SHOULDER, min_fwhm: float = MIN_MINOR_FWHM
) -> Bools:
    """Cosmic rays and hot pixels that the PSF could not make."""
    # Noise alone makes one pixel stand out from those beside it, and a bad column does so too.
    shoulder = found.shoulder + 2 * found.sigma / np.maximum(found.peak, found.sigma)
    return ((shoulder < min_shoulder) & (found.core_flags == 0)) | (found.minor_fwhm < min_fwhm)


def flaws(found: Candidates, saturated: Bools, bounds: Box, size: int | None) -> Reasons:
    """What rules a candidate out whatever it is."""
    margin = np.maximum(DEFAULT_SIZE // 2, EDGE_FWHM * found.fwhm)
    margin = np.floor(margin if size is None else np.minimum(margin, size // 2))
    to_edge = np.min([found.x - bounds.x0, bounds.x1 - found.x, found.y - bounds.y0, bounds.y1 - found.y], 0)
    return _first_reason(
        (saturated | found.core_has(SATURATED), Rejection.SATURATED),
        (to_edge < margin - 0.5, Rejection.EDGE),
        (found.core_flags != 0, Rejection.MASKED),
    )


def judge_given(found: Candidates, flawed: Reasons, min_snr: float) -> tuple[Reasons, Bools]:
    """The reasons against a user's stars, which all get a stamp."""
    reasons = _first_reason((flawed != 0, flawed), (found.snr < min_snr, Rejection.FAINT))
    return reasons, np.ones(len(found), bool)


def judge_by_locus(
    found: Candidates, locus: Locus | None, flawed: Reasons, sharp: Bools, min_snr: float
) -> tuple[Reasons, Bools]:
    """The reasons, and which candidates are point-like enough to get a stamp."""
    faint = found.snr < min_snr
    if locus is None:
        reasons = _first_reason(
            (sharp, Rejection.COSMIC_RAY),
            (flawed != 0, flawed),
            (faint, Rejection.FAINT),
            (~faint, Rejection.NO_LOCUS),
        )
        return reasons, np.zeros(len(found), bool)

    ratio = found.fwhm / locus.fwhm
    largest = np.where(flawed == Rejection.SATURATED, SATURATED_SIZE, SPOILT_SIZES[1])
    spoilt = (flawed != 0) & (ratio > SPOILT_SIZES[0]) & (ratio < largest)
    reasons = _first_reason(
        (sharp, Rejection.COSMIC_RAY),
        (spoilt, flawed),
        (locus.size_pull <= -SIZE_CUT, Rejection.COSMIC_RAY),
        (locus.size_pull >= SIZE_CUT, Rejection.EXTENDED),
        (flawed != 0, flawed),
        (found.snr < min_snr, Rejection.FAINT),
        (~locus.members, Rejection.BLENDED),  # a star's size but not its shape
    )
    point_like = (reasons != Rejection.COSMIC_RAY) & (reasons != Rejection.EXTENDED)
    return reasons, point_like & (found.snr >= min_snr / 2)


def judge_by_sky(reasons: Reasons, roughness: Doubles) -> Reasons:
    """A rough sky spoils the centroid too, so it also takes the place of being faint."""
    spoilt = (roughness > ROUGHEST) & ((reasons == Rejection.NONE) | (reasons == Rejection.FAINT))
    return _first_reason((spoilt, Rejection.ROUGH_SKY), (~spoilt, reasons))


def judge_by_mask(cutouts: Cutouts, fwhm: float) -> Reasons:
    """What the masks have against each star."""
    mask = cutouts.mask.reshape(len(cutouts.mask), cutouts.size**2)
    radius = stamp_radii(cutouts.size).ravel()

    def within(reach: float, pixels: NDArray[Any] = mask) -> NDArray[Any]:
        return pixels.compress(radius <= reach, axis=1)

    def covered(flags: int) -> Bools:
        counts = (mask & flags != 0).view(np.uint8).sum(axis=1, dtype=np.uint32)
        return counts > MAX_MASKED_SHARE * mask.shape[1]

    stars, lit = cutouts.stars, within(RIVAL_RADIUS) & ~np.uint8(SATURATED) == NEIGHBOUR
    rows, brightest = np.flatnonzero(lit.any(axis=1)), np.zeros(len(mask))
    brightest[rows] = (within(RIVAL_RADIUS, cutouts.image.reshape(mask.shape)[rows]) * lit[rows]).max(axis=1)
    rival = brightest > np.maximum(RIVAL_SHARE * stars.peak, RIVAL_SIGMA * stars.sigma)
    return _first_reason(
        ((within(CORE_RADIUS * fwhm) & (BAD | COSMIC_RAY)).any(axis=1), Rejection.MASKED),
        (
            (within(BLEND_RADIUS * fwhm) & NEIGHBOUR).any(axis=1) | rival | covered(NEIGHBOUR),
            Rejection.BLENDED,
        ),
        (covered(0xFF & ~OUTSIDE), Rejection.MASKED),
    )
