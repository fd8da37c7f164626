"""Choose the PSF stars among a CCD's candidates, before any stamp is cut.

A level locus of well-sampled stars is looked for first. Only if the sources speak against one are the stars
taken to be undersampled, or to grow with their flux.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.stamps import Rejection
from fpfpipe.stages.extract.growth import Growth, find_growth
from fpfpipe.stages.extract.locus import CLEAR_SNR, Locus, faint_limit, find_locus, is_credible
from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.extract.saturation import find_saturation
from fpfpipe.stages.extract.selection import Reasons, flaws, is_sharp, judge_by_locus, judge_given
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.undersampled import (
    ALIASED_FWHM,
    LEAST_SHOULDER,
    are_stars,
    least_shoulder,
    without_pixel_phase,
)
from fpfpipe.stages.numerics.arrays import Bools, Floats
from fpfpipe.stages.numerics.robust import median

# A locus that allows for pixel phase needs this many stars for each in the plain one: fewer if they are the
# same stars, since it is tighter, and more to displace wider sources as galaxies.
SAME_STARS, OUTNUMBER = 0.6, 3.0
LEVEL_RANGE = 2.0  # of SNR below the stars that have grown, which no faint limit may take away


@dataclass(frozen=True)
class Choice:
    found: Candidates  # an undersampled star's size and shape are averaged over its position in a pixel
    reasons: Reasons
    stamped: Bools  # point-like and bright enough to get a stamp
    saturation: float
    growth: Growth | None = None

    @property
    def psf_star(self) -> Bools:
        return self.reasons == Rejection.NONE

    @property
    def fwhm(self) -> float:
        return float(median(self.found.fwhm, self.psf_star))


@dataclass(frozen=True)
class _Screened:
    """The candidates, less what rules them out whatever the locus."""

    found: Candidates
    sharp: Bools
    flawed: Reasons
    clean: Bools
    saturation: float


@dataclass(frozen=True)
class Chooser:
    """What the choice depends on, beside the candidates' own measurements."""

    sky: Floats  # under each candidate
    claimed_saturation: float
    bounds: Box
    settings: ExtractSettings
    crowded: Bools | None = None  # too much of another source's light lies under these
    listed: Bools | None = None  # the candidates that a reference catalogue vouches for

    def given(self, found: Candidates) -> Choice:
        """A user's stars, which all get a stamp."""
        screened = self._screen(found, is_sharp(found))
        reasons, stamped = judge_given(found, screened.flawed, self.settings.min_snr)
        return Choice(found, reasons, stamped, screened.saturation)

    def detected(self, found: Candidates) -> Choice:
        """The listed alone make the locus, and need none to be stars.

        It still judges them, since a catalogue also lists close pairs and the nuclei of galaxies.
        """
        screened = self._screen(found, is_sharp(found))
        locus = find_locus(found, screened.clean, self.bounds)
        if locus and not is_credible(locus, found, screened.clean, screened.sharp):
            locus = None
        screened, locus = self._undersampled(screened, locus) or (screened, locus)
        found, clean, min_snr = screened.found, screened.clean, self.settings.min_snr

        judged, highest_limit = found, CLEAR_SNR
        if growth := find_growth(found, clean):  # which is itself the evidence for stars
            judged = dataclasses.replace(
                found, fwhm=found.fwhm / growth.factor, flux=found.flux / growth.factor
            )
            locus, highest_limit = find_locus(judged, clean, self.bounds), growth.limit / LEVEL_RANGE
        faintest = (
            max(min_snr, min(faint_limit(locus, found.snr, clean), highest_limit)) if locus else min_snr
        )
        reasons, stamped = judge_by_locus(judged, locus, screened.flawed, screened.sharp, faintest)
        if growth:
            reasons[(reasons == Rejection.NONE) & (found.snr > growth.limit)] = Rejection.NONLINEAR

        if self.listed is not None:
            if not stamped.any():
                given, _ = judge_given(found, screened.flawed, min_snr)
                reasons, stamped = np.where(screened.sharp, reasons, given), self.listed & ~screened.sharp
            reasons[(reasons == Rejection.NONE) & ~self.listed] = Rejection.UNLISTED
        return Choice(found, reasons, stamped, screened.saturation, growth)

    def _screen(self, found: Candidates, sharp: Bools) -> _Screened:
        saturation = find_saturation(found[~sharp], self.sky[~sharp], self.claimed_saturation)
        flawed = flaws(found, found.peak + self.sky >= saturation, self.bounds, self.settings.stamp_size)
        if self.crowded is not None:
            flawed[self.crowded & (flawed == 0)] = Rejection.CROWDED
        clean = ~sharp & (found.snr >= self.settings.min_snr) & (flawed == 0)
        return _Screened(
            found, sharp, flawed, clean if self.listed is None else clean & self.listed, saturation
        )

    def _undersampled(self, plain: _Screened, rival: Locus | None) -> tuple[_Screened, Locus | None] | None:
        """What the sources that look like cosmic rays put in the place of the `rival`, if anything."""
        found, needed = plain.found, 0.0
        if rival is not None:
            needed = rival.clear_stars(found.snr, plain.clean)
            aliased = median(rival.fwhm, rival.members) < ALIASED_FWHM
            if not aliased and rival.is_firm(found.snr, plain.clean):
                return None
            needed *= SAME_STARS if aliased else OUTNUMBER
        sharp = is_sharp(found, LEAST_SHOULDER, 0)
        if np.count_nonzero(~sharp & (found.minor_fwhm < ALIASED_FWHM) & (found.snr >= CLEAR_SNR)) < needed:
            return None
        screened = self._screen(found, sharp)
        if not (averaged := without_pixel_phase(found, screened.clean)):
            return None
        found, seed = averaged
        locus = find_locus(found, screened.clean, self.bounds, seed)
        if locus is None:
            return None
        if not are_stars(locus, found, screened.clean, sharp):
            # The rival may be those of these hits that straddle pixels.
            members = screened.clean & locus.members
            mostly_sharp = np.count_nonzero(members & plain.sharp) > np.count_nonzero(members) / 2
            same = rival is not None and np.mean(members[plain.clean & rival.members]) > 0.5
            return (
                (dataclasses.replace(plain, sharp=plain.sharp | members), None)
                if mostly_sharp and same
                else None
            )
        if locus.clear_stars(found.snr, screened.clean) < needed:
            return None
        stars = found[screened.clean & locus.members]
        return self._screen(found, is_sharp(found, least_shoulder(stars), 0)), locus
