"""One look at a frame: its candidates, the choice among them, and the sky round each."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Ccd
from fpfpipe.stages.data.stamps import Rejection
from fpfpipe.stages.extract.choice import Choice, Chooser
from fpfpipe.stages.extract.cutouts import (
    Cutouts,
    cut_stamps,
    stamp_size,
)
from fpfpipe.stages.extract.detect import detect
from fpfpipe.stages.extract.frame import Frame
from fpfpipe.stages.extract.local_sky import LocalSky, local_sky
from fpfpipe.stages.extract.measure import Candidates, distinct, measure, measure_given
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.vouch import number_by_reference
from fpfpipe.stages.numerics.arrays import Floats

MAX_STAMP_PIXELS = 50_000_000  # of one CCD: 48,828 stamps of 32×32


@dataclass(frozen=True)
class Request:
    """The arguments of `extract_stars`."""

    ccd: Ccd
    settings: ExtractSettings
    positions: Floats | None
    vouch_radius: float | None

    @property
    def detects(self) -> bool:
        return self.positions is None or self.vouch_radius is not None


@dataclass(frozen=True)
class Look:
    """The candidates of a CCD, judged as far as they can be without their stamps."""

    choice: Choice
    number: NDArray[np.int64]
    size: int  # of a stamp
    sky: LocalSky  # round those that get one
    notes: list[str]
    white: bool  # whether the stars' noise is that of their photons and pixels alone, and so shows the gain

    def cut(self, frame: Frame) -> Cutouts:
        choice = self.choice
        return cut_stamps(frame, choice.found[choice.stamped], self.size, self.sky.planes, choice.saturation)


def first_look(frame: Frame, request: Request) -> Look:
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
    return judge(frame, request, chooser, found, number, notes)


def judge(
    frame: Frame,
    request: Request,
    chooser: Chooser,
    found: Candidates,
    number: NDArray[np.int64],
    notes: list[str],
) -> Look:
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
    return Look(
        choice,
        number,
        size,
        local_sky(frame, stars, psf_star, stamp_size(choice.fwhm)),
        notes,
        not frame.mosaic,
    )
