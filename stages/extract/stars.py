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
    cut_stamps,
    remove_pedestal,
    stamp_size,
)
from fpfpipe.stages.extract.detect import detect
from fpfpipe.stages.extract.frame import Frame
from fpfpipe.stages.extract.gain import find_gain
from fpfpipe.stages.extract.local_sky import local_sky
from fpfpipe.stages.extract.masks import mask_neighbours_and_rays
from fpfpipe.stages.extract.measure import Candidates, distinct, measure, measure_given
from fpfpipe.stages.extract.reserve import reserve
from fpfpipe.stages.extract.saturation import find_saturation
from fpfpipe.stages.extract.selection import (
    Reasons,
    flaws,
    is_sharp,
    judge_by_locus,
    judge_by_mask,
    judge_given,
)
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.sky import model_sky
from fpfpipe.stages.extract.template import build_template
from fpfpipe.stages.extract.vouch import judge_vouched, number_by_reference
from fpfpipe.stages.numerics.arrays import Floats, Singles
from fpfpipe.stages.numerics.robust import median

MAX_STAMP_PIXELS = 50_000_000  # of one CCD: 48,828 stamps of 32×32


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
    notes = []

    if positions is None or vouch_radius is not None:
        x, y, n_peaks = detect(frame, settings.min_snr)
        found = distinct(measure(frame, x, y))
        number = np.arange(len(found))
        if n_peaks > len(x):
            notes.append(f"only the {len(x):,} highest of {n_peaks:,} peaks were measured")
    else:
        number, found = measure_given(frame, ccd.bounds, positions)

    sky, sharp = frame.sky_at(found.x, found.y), is_sharp(found)
    saturation = find_saturation(found[~sharp], sky[~sharp], ccd.saturation)
    flawed = flaws(found, found.peak + sky >= saturation, frame.bounds, settings.stamp_size)
    if positions is None:
        reasons, stamped = judge_by_locus(found, flawed, sharp, frame.bounds, settings.min_snr)
    elif vouch_radius is not None:
        number = number_by_reference(found, np.asarray(positions, float), vouch_radius)
        listed = number < len(positions)
        reasons, stamped = judge_vouched(found, listed, flawed, sharp, frame.bounds, settings.min_snr)
        notes += (
            [] if listed.any() else [f"none of the catalogue's {len(positions):,} stars here is detected"]
        )
    else:
        reasons, stamped = judge_given(found, flawed, settings.min_snr)

    fwhm = float(median(found.fwhm[reasons == Rejection.NONE]))
    size = settings.stamp_size or stamp_size(fwhm)
    room = MAX_STAMP_PIXELS // size**2
    if len(surplus := found.brightest(stamped)[room:]):
        stamped[surplus], reasons[surplus] = False, Rejection.FAINT
        notes.append(f"only the {room:,} brightest of {room + len(surplus):,} stars got a stamp")

    cutouts, reasons[stamped], aperture = _cut_and_mask(
        frame, ccd.variance, found[stamped], reasons[stamped], fwhm, size, saturation
    )
    stars = _sources(cutouts.stars, number[stamped], reasons[stamped], aperture)
    others = _sources(found[~stamped], number[~stamped], reasons[~stamped], aperture)
    chosen = stars[stars.psf_star]
    stars.reserved[stars.psf_star] = reserve(chosen.x, chosen.y, chosen.snr, settings.reserve)
    if not len(chosen):
        notes.append(_why_no_stars(reasons))

    level, noise = frame.typical_sky()
    # A colour mosaic prints its pattern on the stars, which would pass for their noise.
    gain = find_gain(cutouts, stars.psf_star & (not frame.mosaic), fwhm, ccd.gain, level / noise**2)
    x0, y0 = cutouts.x0.astype(np.int32), cutouts.y0.astype(np.int32)
    stamps = Stamps(stars, cutouts.image, cutouts.mask, x0, y0, frame.bounds, gain)
    return Extraction(stamps, others, level, noise, float(median(chosen.fwhm)), saturation, tuple(notes))


def _cut_and_mask(
    frame: Frame,
    variance: Singles | None,
    stars: Candidates,
    reasons: Reasons,
    fwhm: float,
    size: int,
    saturation: float,
) -> tuple[Cutouts, Reasons, float]:
    """The stamps, the reasons with what the masks add, and the flux in a star's stamp over its Gaussian's."""
    psf_star = reasons == Rejection.NONE
    # The sky is measured as far out as the seeing needs, even round a stamp that the user has made small.
    planes = local_sky(frame, stars, psf_star, stamp_size(fwhm))
    cutouts = cut_stamps(frame, stars, size, planes, saturation)
    if variance is not None:
        cutouts = apply_variance(cutouts, variance)
    if not psf_star.any():
        return cutouts, reasons, 1.0
    template = build_template(cutouts, psf_star, fwhm)
    mask_neighbours_and_rays(cutouts, template, psf_star)
    remove_pedestal(cutouts, psf_star, template.profile)
    return cutouts, np.where(psf_star, judge_by_mask(cutouts, fwhm), reasons), float(template.profile.sum())


def _sources(found: Candidates, number: NDArray[np.int64], reasons: Reasons, aperture: float) -> Sources:
    flux, snr, fwhm, sigma = np.array([aperture * found.flux, found.snr, found.fwhm, found.sigma], np.float32)
    return Sources(number, found.x, found.y, flux, snr, fwhm, sigma, reasons, np.zeros(len(found), bool))


def _why_no_stars(reasons: Reasons) -> str:
    if not len(reasons):
        return "no stars: there are no sources"
    if Rejection.NO_LOCUS in reasons:
        return "no stars: the sources form no stellar locus, as when all are galaxies, blends or too sharp"
    counts = ", ".join(
        f"{count} {Rejection(reason).name.lower().replace('_', ' ')}"
        for reason, count in enumerate(np.bincount(reasons))
        if count
    )
    return f"no stars: every source was rejected ({counts})"


def _nothing(bounds: Box, size: int) -> Extraction:
    none = Candidates(*np.empty((len(dataclasses.fields(Candidates)), 0)))
    sources = _sources(none, np.empty(0, np.int64), np.empty(0, np.uint8), 1.0)
    image, mask = np.empty((0, size, size), np.float32), np.empty((0, size, size), np.uint8)
    stamps = Stamps(sources, image, mask, np.empty(0, np.int32), np.empty(0, np.int32), bounds, math.nan)
    note = "no stars: the pixels are missing, constant, or too few to measure a sky"
    return Extraction(stamps, sources, math.nan, math.nan, math.nan, math.nan, (note,))
