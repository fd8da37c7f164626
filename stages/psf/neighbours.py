"""Give a CCD with few stars, or none, the profile of those round it, turned to its own axes."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from fpfpipe.stages.psf.align import align_to
from fpfpipe.stages.psf.ccd import MatchedCcd, Profile, first_sample, measure
from fpfpipe.stages.psf.expansion import Expansion
from fpfpipe.stages.psf.match import Template
from fpfpipe.stages.psf.placement import Placement
from fpfpipe.stages.psf.resample import UNDERSAMPLED, transform
from fpfpipe.stages.psf.sample import FEWEST_TO_CLIP

REACH = 3.0  # sides of a CCD between centres: past the second ring, the optics are another matter
MOST_LENDERS = 8
MIDDLE = np.zeros(1), np.zeros(1)


def borrow_profiles(ccds: Sequence[MatchedCcd], placements: Sequence[Placement]) -> list[MatchedCcd]:
    """A CCD borrows if its stars are too few to tell a bad one, and its neighbours have enough."""
    counts = np.array([0 if ccd.profile is None else ccd.profile.sample.used.sum() for ccd in ccds])
    centres = np.array([placement.centre for placement in placements])
    profiles = list(ccds)
    for index in np.flatnonzero(counts < FEWEST_TO_CLIP).tolist():
        distance = np.linalg.norm(centres - centres[index], axis=1) / placements[index].side
        near = (distance < REACH) & (counts > 0)
        if (sound := near & (counts >= FEWEST_TO_CLIP)).any():
            near = sound
        rows = np.flatnonzero(near)
        rows = rows[np.argsort(distance[rows], kind="stable")[:MOST_LENDERS]]
        if counts[rows[rows != index]].sum() >= FEWEST_TO_CLIP:
            lenders = [(profile, placements[row]) for row in rows.tolist() if (profile := ccds[row].profile)]
            weight = np.sqrt(counts[rows]) / np.maximum(distance[rows], 1) ** 2
            profiles[index] = _borrow(ccds[index], placements[index], lenders, weight / weight.sum())
    return profiles


def _borrow(
    ccd: MatchedCcd, placement: Placement, lenders: Sequence[tuple[Profile, Placement]], share: np.ndarray
) -> MatchedCcd:
    """The lenders come nearest first. The CCD's own stars are matched to their mean, for size and shear."""
    size = ccd.stars.pixels.shape[-1] if len(ccd.stars) else len(lenders[0][0].template.light)
    # From this CCD's pixels to each lender's.
    maps = np.array([np.linalg.solve(theirs.jacobian, placement.jacobian) for _, theirs in lenders])
    fwhm = float(
        share @ ([profile.template.fwhm for profile, _ in lenders] / np.sqrt(abs(np.linalg.det(maps))))
    )
    fine = 2 if fwhm < UNDERSAMPLED else 1

    image, origin = np.zeros((size * fine,) * 2), np.zeros(2)
    for (profile, _), matrix, part in zip(lenders, maps, share, strict=True):
        turned = transform(profile.image.at(*MIDDLE)[0], profile.template.oversampling, matrix, size, fine)
        image += part * fine**2 * turned / turned.sum()
        origin += part * np.linalg.solve(matrix, profile.origin.at(*MIDDLE)[0])
    color, peak = np.transpose([profile.typical for profile, _ in lenders])
    known = np.isfinite(color)
    typical = np.average(color[known], weights=share[known]) if known.any() else np.nan, share @ peak

    match = align_to(ccd.stars, Template(image, fwhm, fine))
    sample = first_sample(ccd, match)
    expansions = Expansion(image, ()), Expansion(origin, ()), None
    profile = Profile(match.template, *expansions, typical, sample, measure(ccd, match, sample), choices=())
    return dataclasses.replace(ccd, stars=match.stars, profile=profile)
