"""Fit the PSF. `ccd.match_ccd` takes steps 1 to 3 on each CCD, and `fit_ccds` the rest on a whole visit.

1. Match each star to the mean star, for its core's position, its size and its shear (`align`, `match`).
2. Clip the stars that the others contradict, and weigh the rest (`sample`).
3. Interpolate what is left of their pixels over the CCD, and likewise the step from each core to its given
   centroid, which becomes the model's origin (`parts`).
4. Place the CCDs on the sky (`placement`), and let those with few stars borrow these parts (`neighbours`).
5. Fit how the stars change with colour and peak (`slopes`).
6. Interpolate their size and shear: across the gaps where that can be done (`visit`), or else on each CCD.
7. Compare the model with every PSF star (`shapes`), and flag it if it fails (`checks`).
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.data.stamps import Stamps
from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.numerics.robust import median
from fpfpipe.stages.psf.assembly import Solved, assemble
from fpfpipe.stages.psf.ccd import MatchedCcd, Profile, match_ccd
from fpfpipe.stages.psf.checks import fails_reserved, starlike_everywhere
from fpfpipe.stages.psf.model import PsfFlag, PsfModel
from fpfpipe.stages.psf.moments import log_size_and_shear
from fpfpipe.stages.psf.neighbours import borrow_profiles
from fpfpipe.stages.psf.placement import Placement, place_ccds
from fpfpipe.stages.psf.selection import FEWEST_STARS
from fpfpipe.stages.psf.settings import PsfSettings
from fpfpipe.stages.psf.shapes import Shapes
from fpfpipe.stages.psf.slopes import Covariates, Measured, polynomial_evidence, solve_slopes
from fpfpipe.stages.psf.visit import Member, Prediction, fit_visit

NOTES = {
    PsfFlag.FAILS_RESERVED: "the PSF model misses the size or shape of most reserved stars",
    PsfFlag.NOT_STARLIKE: "the PSF model does not look like a star everywhere on the CCD",
    PsfFlag.FROM_NEIGHBOURS: "the CCD has too few stars, so its PSF model comes from its neighbours",
}


@dataclass(frozen=True)
class PsfFit:
    """The model of one CCD, or None with a note that says why."""

    model: PsfModel | None
    shapes: Shapes
    notes: tuple[str, ...] = ()


def fit_psf(stamps: Stamps, centroids: Centroids, settings: PsfSettings) -> PsfFit:
    """Every step, for one CCD."""
    return fit_ccds([match_ccd(stamps, centroids, settings)], settings)[0]


def fit_ccds(ccds: Sequence[MatchedCcd], settings: PsfSettings) -> list[PsfFit]:
    """A model for each CCD of a visit."""
    if settings.scope == "ccd" and len(ccds) > 1:
        return [fit for ccd in ccds for fit in fit_ccds([ccd], settings)]
    placements = place_ccds([ccd.footprint for ccd in ccds], [ccd.bounds for ccd in ccds])
    fits: dict[int, PsfFit] = {}
    # Those without a place have no known orientation, so they pool their slopes among themselves.
    for placed in (True, False):
        rows = [row for row, placement in enumerate(placements) if (placement is not None) == placed]
        known = [placement for row in rows if (placement := placements[row])]
        fits.update(zip(rows, _fit_group([ccds[row] for row in rows], known, settings), strict=True))
    return [fits[row] for row in range(len(ccds))]


def _fit_group(ccds: list[MatchedCcd], placements: list[Placement], settings: PsfSettings) -> list[PsfFit]:
    """CCDs that all have a placement, or that have none."""
    n_stars = sum(len(ccd.profile.measured.peak) for ccd in ccds if ccd.profile)
    if across_gaps := settings.across_gaps and len(placements) > 1 and n_stars >= FEWEST_STARS:
        ccds = borrow_profiles(ccds, placements)
    profiles = {row: ccd.profile for row, ccd in enumerate(ccds) if ccd.profile}
    if not profiles:
        return [_no_model(ccd) for ccd in ccds]

    gains = _gains(ccds)
    measured = {
        row: dataclasses.replace(
            profile.measured,
            peak=profile.measured.peak * gains[row],
            placement=placements[row] if placements else None,
        )
        for row, profile in profiles.items()
    }
    covariates = Covariates.of(list(measured.values()), settings.brighter_fatter)
    evidence = polynomial_evidence(list(measured.values()), covariates)
    slopes = solve_slopes(evidence, covariates)

    predictions: dict[int, Prediction | None] = {}
    if across_gaps and len(members := _members(profiles, measured, placements)) > 1:
        predicted, slopes = fit_visit(list(members.values()), slopes, evidence)
        predictions = dict(zip(members, predicted, strict=True))

    return [
        _finish(Solved(ccd, profiles[row], gains[row], measured[row], slopes, predictions.get(row)), settings)
        if row in profiles
        else _no_model(ccd)
        for row, ccd in enumerate(ccds)
    ]


def _members(
    profiles: dict[int, Profile], measured: dict[int, Measured], placements: list[Placement]
) -> dict[int, Member]:
    """The CCDs whose stars enter the visit's fit; none if it could add nothing to any."""
    settled = {row for row, profile in profiles.items() if profile.settled}
    if len(settled) == len(profiles):
        return {}
    if len(settled) < len(profiles) / 2:  # the slopes are then better from a fit of all
        settled = set()
    members = {}
    for row, profile in profiles.items():
        template, sample = profile.template, profile.sample
        base = log_size_and_shear(profile.image.mean, template.fwhm, template.oversampling)
        if np.isfinite(base).all():
            noise = 1 / sample.everywhere.weight[sample.used]
            members[row] = Member(measured[row], placements[row], noise, base, wanted=row not in settled)
    return members


def _gains(ccds: Sequence[MatchedCcd]) -> Floats:
    """A CCD whose gain is unknown is taken to be like the others. If all are, peaks stay in pixel units."""
    gains = np.array([ccd.gain if ccd.gain > 0 else np.nan for ccd in ccds], float)
    return np.where(gains > 0, gains, np.nan_to_num(median(gains), nan=1))


def _finish(solved: Solved, settings: PsfSettings) -> PsfFit:
    model, shapes = assemble(solved, settings.basis)
    ccd, profile, flags = solved.ccd, solved.profile, model.flags
    if fails_reserved(shapes, ccd.labels.reserved, 1 / profile.sample.everywhere.weight):
        flags |= PsfFlag.FAILS_RESERVED
    if not starlike_everywhere(model, profile.template.fwhm):
        flags |= PsfFlag.NOT_STARLIKE
    notes = [NOTES[flag] for flag in flags]
    if ccd.has_colors and model.color is None:
        notes.append(f"the PSF model has no colour term: {solved.slopes.covariates.why_no_color}")
    return PsfFit(dataclasses.replace(model, flags=flags), shapes, tuple(notes))


def _no_model(ccd: MatchedCcd) -> PsfFit:
    return PsfFit(None, Shapes.empty(), (f"no PSF model: {ccd.why_none}",))
