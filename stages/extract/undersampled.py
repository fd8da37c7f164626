"""Tell stars of about one pixel from cosmic rays.

Such a star looks smaller in the middle of a pixel than on a corner, and is drawn out across an edge that it
straddles: its variance along x is W (1 − a cos 2πx), and likewise along y. With that taken out, stars agree
in size and shape whatever their flux. Hits do not; hot pixels do, but all lie in the middle of a pixel.
"""

import dataclasses

import numpy as np

from fpfpipe.stages.extract.locus import CLEAR_SNR, LOOSE, Locus, is_credible
from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.numerics.arrays import Bools, Doubles

ALIASED_FWHM = 1.9  # pixels; a wider star's size changes by under 2% with its position in a pixel
LEAST_SHOULDER = 0.04  # a Gaussian of FWHM 0.75 px, before the pixel widens it, has 0.06
SHOULDER_SHARE = 0.6  # of the shoulder that nine stars in ten exceed: a source with less is a hit
FEWEST_STARS = 6
VOTERS = 150  # the brightest
AMPLITUDES = np.arange(0, 0.61, 0.05)  # the values of a that are tried
ALIKE = np.array([0.03, 0.06, 0.06])  # in log FWHM, e1 and e2
# Of cos 2πx + cos 2πy. A window is drawn to the middle of a pixel, so stars have up to 0.7; hot pixels, 2.
MOST_CENTRED = 1.4
# A loose locus needs this share of the sources, and this many: a stack's stars vary, but tracks vary more.
LOOSE_SHARE, LOOSE_STARS = 0.7, 20
LEAST_RANGE = 2.0  # from the tenth to the ninetieth percentile of SNR; muons all leave much the same charge


def without_pixel_phase(found: Candidates, clean: Bools) -> tuple[Candidates, Doubles] | None:
    """The sizes and shapes that each source has on average over a pixel, and those that most share.

    None if too few of the `clean` are small enough for it to matter.
    """
    small = clean & (found.fwhm < 1.1 * ALIASED_FWHM) & (found.minor_fwhm < ALIASED_FWHM)
    if np.count_nonzero(small & (found.snr >= CLEAR_SNR / 2)) < FEWEST_STARS:
        return None
    voters = found[found.brightest(small)[:VOTERS]]
    width = np.hypot(ALIKE, np.outer(voters.size_error, [1, 2, 2])).T.astype(np.float32)
    best = -1.0, 0.0, np.zeros(3)
    for amplitude in AMPLITUDES:
        values = _averaged(voters, amplitude).astype(np.float32)
        alike = np.exp(-0.5 * np.sum(((values[:, None] - values[:, :, None]) / width[:, None]) ** 2, axis=0))
        alike *= ALIKE[0] / width[0]  # or the faintest would agree with anything
        if (votes := alike.sum(axis=1)).max() > best[0]:
            best = votes.max(), amplitude, np.average(values, axis=1, weights=alike[votes.argmax()])
    _, amplitude, seed = best
    # The change in variance is the same for a galaxy, and so a smaller share of it.
    share = amplitude * np.minimum(1.5 * np.exp(seed[0]) / found.fwhm, 1) ** 4
    size, e1, e2 = _averaged(found, share)
    return dataclasses.replace(found, fwhm=np.exp(size), e1=e1, e2=e2), seed


def _averaged(found: Candidates, amplitude: float | Doubles) -> Doubles:
    """(3, n): log FWHM, e1 and e2."""
    along_x, along_y = (amplitude * np.cos(2 * np.pi * each) / 2 for each in (found.x, found.y))
    shown = 1 - along_x - along_y
    return np.array(
        [np.log(found.fwhm / np.sqrt(shown)), found.e1 * shown + along_x - along_y, found.e2 * shown]
    )


def are_stars(locus: Locus, found: Candidates, clean: Bools, sharp: Bools) -> bool:
    """Whether the members of a locus this sharp came through the optics."""
    members = found[clean & locus.members]
    if len(members) < FEWEST_STARS:
        return False
    most = len(members) >= max(LOOSE_SHARE * np.count_nonzero(clean), LOOSE_STARS)
    if not (most or (locus.scatter[0] < LOOSE and is_credible(locus, found, clean, sharp))):
        return False
    faint, bright = np.percentile(members.snr, [10, 90])
    centred = np.mean(np.cos(2 * np.pi * members.x) + np.cos(2 * np.pi * members.y))
    return bool(bright > LEAST_RANGE * faint and centred < MOST_CENTRED)


def least_shoulder(stars: Candidates) -> float:
    """Below this, a source is sharper than these stars are at any position in a pixel."""
    clear = stars.brightest(np.ones(len(stars), bool))[: max(len(stars) // 2, FEWEST_STARS)]
    return max(SHOULDER_SHARE * float(np.percentile(stars.shoulder[clear], 10)), LEAST_SHOULDER)
