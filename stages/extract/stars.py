"""From one CCD to its stars: the sky, the candidates, the choice of PSF stars, and their stamps."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box, Ccd
from fpfpipe.stages.data.stamps import Extraction, Rejection, Sources, Stamps
from fpfpipe.stages.extract.choice import Choice, Chooser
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
from fpfpipe.stages.extract.hardness import Hardness, could_be_galaxies, find_hardness
from fpfpipe.stages.extract.layout import find_layout
from fpfpipe.stages.extract.local_sky import LocalSky, local_sky
from fpfpipe.stages.extract.masks import mask_neighbours_and_rays
from fpfpipe.stages.extract.measure import Candidates, distinct, measure, measure_given
from fpfpipe.stages.extract.notes import NO_SKY, ROUGH_SKY, note_crowd, notes_on_stars
from fpfpipe.stages.extract.reserve import reserve
from fpfpipe.stages.extract.selection import Reasons, judge_by_mask, judge_by_sky
from fpfpipe.stages.extract.settings import LOWEST_SNR, ExtractSettings
from fpfpipe.stages.extract.sky import model_sky
from fpfpipe.stages.extract.template import build_template
from fpfpipe.stages.extract.vouch import number_by_reference
from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.numerics.robust import median

MAX_STAMP_PIXELS = 50_000_000  # of one CCD: 48,828 stamps of 32×32


@dataclass(frozen=True)
class _Request:
    ccd: Ccd
    settings: ExtractSettings
    positions: Floats | None
    vouch_radius: float | None

    @property
    def detects(self) -> bool:
        return self.positions is None or self.vouch_radius is not None


@dataclass(frozen=True)
class _Look:
    """The candidates of a CCD, judged as far as they can be without their stamps."""

    choice: Choice
    number: NDArray[np.int64]
    size: int  # of a stamp
    sky: LocalSky  # round those that get one
    notes: list[str]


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
    request = _Request(ccd, settings, positions, vouch_radius)
    look = _first_look(frame, request)
    choice = look.choice
    hardness = find_hardness(frame, choice, look.sky.roughness[choice.psf_star[choice.stamped]])
    second = _second_look(frame, request, look, hardness) if hardness else None
    return _finish(frame, request, *(second or (look, _cut(frame, look))))


def _cut(frame: Frame, look: _Look) -> Cutouts:
    choice = look.choice
    return cut_stamps(frame, choice.found[choice.stamped], look.size, look.sky.planes, choice.saturation)


def _first_look(frame: Frame, request: _Request) -> _Look:
    notes = []
    if request.positions is None or request.detects:
        x, y, n_peaks = detect(frame, request.settings.min_snr)
        found = distinct(measure(frame, x, y))
        number = np.arange(len(found))
        if n_peaks > len(x):
            notes.append(f"only the {len(x):,} highest of {n_peaks:,} peaks were measured")
    else:
        number, found = measure_given(frame, request.ccd.bounds, request.positions)
    chooser = Chooser(frame.sky_at(found.x, found.y), request.ccd.saturation, frame.bounds, request.settings)
    return _judge(frame, request, chooser, found, number, notes)


def _second_look(
    frame: Frame, request: _Request, first: _Look, hardness: Hardness
) -> tuple[_Look, Cutouts] | None:
    """With a fine sky subtracted, and in a crowd the neighbours too. None if that leaves no PSF star."""
    from fpfpipe.stages.extract.second_look import (
        SecondLook,
    )  # with its imports and kernels, only when needed

    layout, saturation = find_layout(request.ccd), first.choice.saturation
    assert layout is not None  # or there would be no frame
    second = SecondLook(frame, layout, hardness, saturation)
    if not second.parts.crowded:
        # Its saturated pixels are in its mask.
        ccd = dataclasses.replace(request.ccd, saturation=math.nan)
        # Its noise counts what is left of the nebula, and a plate's grain, which `min_snr` does not.
        min_snr = max(request.settings.min_snr / second.confusion, LOWEST_SNR)
        settings = dataclasses.replace(request.settings, min_snr=min_snr)
        look = _first_look(second.frame, dataclasses.replace(request, ccd=ccd, settings=settings))
        look.sky.planes[:] = 0  # a ring knows less of the sky under its star than the fine model does
        choice, cutouts = look.choice, _cut(second.frame, look)
        look = dataclasses.replace(look, choice=dataclasses.replace(choice, saturation=saturation))
        look.notes.append(ROUGH_SKY)
        return (look, cutouts) if choice.psf_star.any() else None

    if request.positions is None or request.detects:
        rows = second.detected(request.settings.min_snr)
        number, x, y = np.arange(len(rows)), *np.zeros((2, len(rows)))
    else:
        number = first.number
        x, y = np.asarray(request.positions, float).reshape(-1, 2)[number].T
        rows = second.nearest(x, y)
    found = second.measure(rows, x, y)
    chooser = Chooser(second.sky(found), saturation, frame.bounds, request.settings, second.crowded(rows))
    look = _judge(second.frame, request, chooser, found, number, [note_crowd(len(second.parts.sources))])
    choice = look.choice
    if not choice.psf_star.any() or (request.detects and could_be_galaxies(first.choice, choice)):
        return None
    return look, second.cut(rows[choice.stamped], choice.found[choice.stamped], look.size)


def _judge(
    frame: Frame,
    request: _Request,
    chooser: Chooser,
    found: Candidates,
    number: NDArray[np.int64],
    notes: list[str],
) -> _Look:
    if request.positions is not None and request.vouch_radius is not None:
        number = number_by_reference(found, np.asarray(request.positions, float), request.vouch_radius)
        chooser = dataclasses.replace(chooser, listed=(listed := number < len(request.positions)))
        if not listed.any():
            notes.append(f"none of the catalogue's {len(request.positions):,} stars here is detected")
    choice = chooser.detected(found) if request.detects else chooser.given(found)

    size = request.settings.stamp_size or stamp_size(choice.fwhm)
    room = MAX_STAMP_PIXELS // size**2
    if len(surplus := choice.found.brightest(choice.stamped)[room:]):
        choice.stamped[surplus], choice.reasons[surplus] = False, Rejection.FAINT
        notes.append(f"only the {room:,} brightest of {room + len(surplus):,} stars got a stamp")
    # The sky is measured as far out as the seeing needs, even round a stamp that the user has made small.
    stars, psf_star = choice.found[choice.stamped], choice.psf_star[choice.stamped]
    return _Look(choice, number, size, local_sky(frame, stars, psf_star, stamp_size(choice.fwhm)), notes)


def _finish(frame: Frame, request: _Request, look: _Look, cutouts: Cutouts) -> Extraction:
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
    # A colour mosaic prints its pattern on the stars, which would pass for their noise.
    gain = find_gain(cutouts, stars.psf_star & (not frame.mosaic), fwhm, ccd.gain, level / noise**2)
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
