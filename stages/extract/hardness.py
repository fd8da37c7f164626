"""Whether a CCD needs a second look, from what the first has measured anyway."""

import math
from typing import NamedTuple

import numpy as np

from fpfpipe.stages.data.stamps import Rejection
from fpfpipe.stages.extract.choice import Choice
from fpfpipe.stages.extract.cutouts import stamp_size
from fpfpipe.stages.extract.frame import Frame
from fpfpipe.stages.extract.local_sky import local_sky
from fpfpipe.stages.extract.locus import SEVERAL, seed_locus
from fpfpipe.stages.extract.look import Look
from fpfpipe.stages.extract.measure import MAX_SIGMA
from fpfpipe.stages.extract.selection import is_sharp
from fpfpipe.stages.extract.undersampled import ALIASED_FWHM, LEAST_SHOULDER
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA
from fpfpipe.stages.numerics.robust import median

# The second figure holds where the first look found under SEVERAL stars.
# Candidates within one FWHM of a place. Detection merges them, so the densest fields reach only 0.2.
CROWDED = 0.125, 0.05
ROUGH = 1.9, 1.35  # the sky round a fifth of the stars scatters by this many times its noise
NEBULOUS = 2.0  # the median of that ratio, which a crowd alone keeps under
ROUGH_SHARE = 0.2
DETECTION_FWHM = 3.0  # pixels; sharper stars are not detected any closer together
SHARPEST = 1.2  # pixels; too high a sky makes a crowd's stars look sharper still
ALIKE = 0.08  # the median distance of bright stars from their median ellipticity is under this
SAMPLE = 200  # of the brightest candidates


class Hardness(NamedTuple):
    fwhm: float  # a first guess
    crowded: bool
    nebulous: bool  # the sky is rough, and not just with stars


def find_hardness(frame: Frame, look: Look) -> Hardness | None:
    """None for an ordinary CCD."""
    choice = look.choice
    roughness = look.sky.roughness[choice.psf_star[choice.stamped]]
    found, fwhm, few = choice.found, choice.fwhm, len(roughness) < SEVERAL
    if few:
        small = found.fwhm < FWHM_PER_SIGMA * MAX_SIGMA / 2
        found = found[small & ~is_sharp(found, LEAST_SHOULDER, 0)]
        rows = np.argsort(-found.snr, kind="stable")[:SAMPLE]
        if len(rows) < SEVERAL:
            return None
        # The seed favours wide sources over what may be hits, and in an undersampled crowd those are blends.
        thin = found.minor_fwhm[rows] < ALIASED_FWHM
        fwhm = median(found.fwhm[rows], thin) if thin.mean() > 0.5 else math.exp(seed_locus(found[rows])[0])
        fwhm = max(float(fwhm), SHARPEST)
        roughness = local_sky(frame, found[rows], np.zeros(len(rows), bool), stamp_size(fwhm)).roughness
    x0, x1, y0, y1 = frame.bounds
    crowding = len(found) * math.pi * max(fwhm, DETECTION_FWHM) ** 2 / ((x1 - x0) * (y1 - y0))
    n_rough = np.count_nonzero(roughness > ROUGH[few])
    crowded, rough = crowding > CROWDED[False], n_rough > max(ROUGH_SHARE * len(roughness), 2)
    if not (crowding > CROWDED[few] or rough):
        return None
    return Hardness(fwhm, crowded, bool(median(roughness) > NEBULOUS if crowded else rough))


def could_be_galaxies(first: Choice, second: Choice) -> bool:
    """Whether the stars of a crowd, where the first look saw none, differ in shape as galaxies do.

    Galaxies that are fitted as a crowd come out alike in size, since each is cut into parts of one size.
    """
    if np.count_nonzero(first.psf_star) >= SEVERAL or second.fwhm < ALIASED_FWHM:
        return False
    found, stars = second.found, np.count_nonzero(second.psf_star)
    bright = found[found.brightest(second.reasons != Rejection.CROWDED)[: max(stars // 4, SEVERAL)]]
    return bool(median(np.hypot(bright.e1 - median(bright.e1), bright.e2 - median(bright.e2))) > ALIKE)
