"""From one CCD to its stars: the sky, the candidates, the choice of PSF stars, and their stamps."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box, Ccd
from fpfpipe.stages.data.stamps import Extraction, Rejection, Sources, Stamps
from fpfpipe.stages.extract.cutouts import (
    DEFAULT_SIZE,
    Cutouts,
    apply_variance,
    remove_pedestal,
)
from fpfpipe.stages.extract.frame import Frame
from fpfpipe.stages.extract.gain import find_gain
from fpfpipe.stages.extract.hardness import find_hardness
from fpfpipe.stages.extract.look import Look, Request, first_look
from fpfpipe.stages.extract.masks import mask_neighbours_and_rays
from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.extract.notes import NO_SKY, notes_on_stars
from fpfpipe.stages.extract.reserve import reserve
from fpfpipe.stages.extract.selection import Reasons, judge_by_mask, judge_by_sky
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.sky import model_sky
from fpfpipe.stages.extract.template import build_template
from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.numerics.robust import median


def extract_stars(
    ccd: Ccd, settings: ExtractSettings, positions: Floats | None = None, vouch_radius: float | None = None
) -> Extraction:
    """Find the stars of a CCD and cut their stamps.

    `positions`, (n, 2) x and y, takes the place of detection: each one on the CCD gets a stamp, and is
    trusted to be a star. With a `vouch_radius`, in pixels, they only say which detections may be PSF stars.
    A CCD without stars is a result, and its notes say why.
    """
    frame = model_sky(ccd)
    if frame is None:
        return _nothing(ccd.bounds, settings.stamp_size or DEFAULT_SIZE)
    request = Request(ccd, settings, positions, vouch_radius)
    look = first_look(frame, request)
    # What follows is for few CCDs, and its modules are imported only for those.
    if frame.mosaic:
        from fpfpipe.stages.extract.bayer import balanced_look

        better = balanced_look(frame, request, look)
    elif hardness := find_hardness(frame, look):
        from fpfpipe.stages.extract.second_look import second_look

        better = second_look(frame, request, look, hardness)
    else:
        better = None
    return _finish(frame, request, *(better or (look, look.cut(frame))))


def _finish(frame: Frame, request: Request, look: Look, cutouts: Cutouts) -> Extraction:
    choice, ccd, settings = look.choice, request.ccd, request.settings
    reasons, stamped, fwhm = choice.reasons, choice.stamped, choice.fwhm
    if ccd.variance is not None:
        cutouts = apply_variance(cutouts, ccd.variance)
    reasons[stamped] = judge_by_sky(reasons[stamped], look.sky.roughness)
    reasons[stamped], aperture = _mask(cutouts, reasons[stamped], fwhm)

    stars = _sources(cutouts.stars, look.number[stamped], reasons[stamped], aperture)
    others = _sources(choice.found[~stamped], look.number[~stamped], reasons[~stamped], aperture)
    chosen = stars[stars.psf_star]
    stars.reserved[stars.psf_star] = reserve(chosen.x, chosen.y, chosen.snr, settings.reserve)
    notes = (*notes_on_stars(choice, settings.min_snr), *look.notes)

    level, noise = frame.typical_sky()
    gain = find_gain(cutouts, stars.psf_star & look.white, fwhm, ccd.gain, level / noise**2)
    x0, y0 = cutouts.x0.astype(np.int32), cutouts.y0.astype(np.int32)
    stamps = Stamps(stars, cutouts.image, cutouts.mask, x0, y0, frame.bounds, gain)
    return Extraction(stamps, others, level, noise, float(median(chosen.fwhm)), choice.saturation, notes)


def _mask(cutouts: Cutouts, reasons: Reasons, fwhm: float) -> tuple[Reasons, float]:
    """The reasons with what the masks add, and the flux in a star's stamp over its Gaussian's."""
    if not (psf_star := reasons == Rejection.NONE).any():
        return reasons, 1.0
    template = build_template(cutouts, psf_star, fwhm)
    mask_neighbours_and_rays(cutouts, template, psf_star)
    remove_pedestal(cutouts, psf_star, template.profile)
    return np.where(psf_star, judge_by_mask(cutouts, fwhm), reasons), float(template.profile.sum())


def _sources(found: Candidates, number: NDArray[np.int64], reasons: Reasons, aperture: float) -> Sources:
    flux, snr, fwhm, sigma = np.array([aperture * found.flux, found.snr, found.fwhm, found.sigma], np.float32)
    return Sources(number, found.x, found.y, flux, snr, fwhm, sigma, reasons, np.zeros(len(found), bool))


def _nothing(bounds: Box, size: int) -> Extraction:
    none = Candidates(*np.empty((len(dataclasses.fields(Candidates)), 0)))
    sources = _sources(none, np.empty(0, np.int64), np.empty(0, np.uint8), 1.0)
    image, mask = np.empty((0, size, size), np.float32), np.empty((0, size, size), np.uint8)
    stamps = Stamps(sources, image, mask, np.empty(0, np.int32), np.empty(0, np.int32), bounds, math.nan)
    return Extraction(stamps, sources, math.nan, math.nan, math.nan, math.nan, (NO_SKY,))
