"""Fit the PSF: `match_ccd` takes step 1 on each CCD, and `interpolate_ccds` the rest on any group of them.

1. Match each star to the mean star, for its core's position, its size and its shear (`align`, `match`).
2. Clip the stars that the others contradict, and weigh the rest (`sample`).
3. Interpolate their size, their shear and what is left of their pixels over the CCD, and likewise the step
   from each core to its given centroid, which becomes the model's origin (`parts`).
4. Compare the model with every PSF star (`shapes`), and flag it if it fails (`checks`).
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.data.stamps import Stamps
from fpfpipe.stages.numerics.arrays import Bools, Floats
from fpfpipe.stages.numerics.polynomial import scaled_positions
from fpfpipe.stages.psf.align import align_stars
from fpfpipe.stages.psf.checks import fails_reserved, starlike_everywhere
from fpfpipe.stages.psf.interpolators.base import Sites
from fpfpipe.stages.psf.match import Match, Stars
from fpfpipe.stages.psf.model import PsfFlag, PsfModel
from fpfpipe.stages.psf.parts import fit_image, fit_origin, fit_power
from fpfpipe.stages.psf.sample import Sample, choose_sample
from fpfpipe.stages.psf.settings import PsfSettings
from fpfpipe.stages.psf.shapes import Shapes, compare

NOTES = {
    PsfFlag.FAILS_RESERVED: "the PSF model misses the size or shape of most reserved stars",
    PsfFlag.NOT_STARLIKE: "the PSF model does not look like a star everywhere on the CCD",
}


@dataclass(frozen=True)
class PsfFit:
    """The model of one CCD, or None with a note that says why."""

    model: PsfModel | None
    shapes: Shapes
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class MatchedStars:
    """The PSF stars of a CCD, each matched to their mean."""

    match: Match
    rows: NDArray[np.intp]  # of their stamps
    reserved: Bools
    fitted: Bools  # neither reserved nor flagged
    centroids: Floats  # (n, 2), from the middle of each stamp
    centroid_variance: Floats


@dataclass(frozen=True)
class MatchedCcd:
    """All that the interpolation needs of one CCD."""

    bounds: Box
    stars: MatchedStars | None
    why_none: str = ""


def fit_psf(stamps: Stamps, centroids: Centroids, settings: PsfSettings) -> PsfFit:
    """Both steps, for one CCD."""
    return interpolate_ccds([match_ccd(stamps, centroids)], settings)[0]


def match_ccd(stamps: Stamps, centroids: Centroids) -> MatchedCcd:
    """Match the PSF stars to the mean of those that are not reserved and have a usable centroid."""
    rows = np.flatnonzero(stamps.stars.psf_star)
    if not len(rows):
        return MatchedCcd(stamps.bounds, None, "there are no PSF stars")
    reserved, usable = stamps.stars.reserved[rows], centroids.usable[rows]
    fitted = usable & ~reserved
    if not fitted.any():
        return MatchedCcd(stamps.bounds, None, "every PSF star is reserved or has a flagged centroid")

    rough = [stamps.stars.x - stamps.x0, stamps.stars.y - stamps.y0]
    centres = np.where(centroids.usable, [centroids.x, centroids.y], rough).T[rows]
    offsets = centres - stamps.image.shape[-1] // 2
    fwhm = float(np.median(stamps.stars.fwhm[rows][fitted]))
    match = align_stars(_in_noise_units(stamps, rows, offsets), fitted, fwhm)
    if match is None:
        return MatchedCcd(stamps.bounds, None, "no star stands above the noise")
    variance = np.nan_to_num(centroids.x_err[rows] ** 2 + centroids.y_err[rows] ** 2) / 2
    return MatchedCcd(stamps.bounds, MatchedStars(match, rows, reserved, fitted, offsets, variance))


def interpolate_ccds(ccds: Sequence[MatchedCcd], settings: PsfSettings) -> list[PsfFit]:
    """A model for each CCD of a group."""
    return [
        _no_model(ccd.why_none) if ccd.stars is None else _interpolate(ccd.stars, ccd.bounds, settings)
        for ccd in ccds
    ]


def _interpolate(matched: MatchedStars, bounds: Box, settings: PsfSettings) -> PsfFit:
    match, (x0, x1, y0, y1) = matched.match, bounds
    stars, fwhm = match.stars, match.template.fwhm
    shape_variance = match.template.shape_variance(stars)
    everywhere = Sites(stars.u, stars.v, 1 / shape_variance, aspect=(y1 - y0) / (x1 - x0))
    sample, among = choose_sample(match, Sample(everywhere, matched.fitted & match.found), settings)
    image = fit_image(match, sample, settings.basis, among)
    comparison = compare(match, image)
    model = PsfModel(
        image=image,
        origin=fit_origin(match, sample, matched.centroids, matched.centroid_variance, settings.order),
        power=fit_power(comparison, match, sample, settings.basis, among)
        if settings.target == "power"
        else None,
        oversampling=match.template.oversampling,
        extent=bounds,
        basis=settings.basis,
        n_stars=int(sample.used.sum()),
    )

    shapes = comparison.shapes(matched.rows, sample.used, fwhm)
    flags = PsfFlag(0)
    if fails_reserved(shapes, matched.reserved, shape_variance):
        flags |= PsfFlag.FAILS_RESERVED
    if not starlike_everywhere(model, fwhm):
        flags |= PsfFlag.NOT_STARLIKE
    return PsfFit(dataclasses.replace(model, flags=flags), shapes, tuple(NOTES[flag] for flag in flags))


def _no_model(why: str) -> PsfFit:
    return PsfFit(None, Shapes.empty(), (f"no PSF model: {why}",))


def _in_noise_units(stamps: Stamps, rows: NDArray[np.intp], offsets: Floats) -> Stars:
    """The stars, freed of the pixels' unit, at their given offsets from the middle of each stamp."""
    good = np.ascontiguousarray(stamps.mask[rows] == 0)
    pixels = np.ascontiguousarray(stamps.image[rows], np.float32)
    pixels *= good
    # An image without noise still has float32's rounding.
    sigma = np.fmax(stamps.stars.sigma[rows], 1e-6 * np.ptp(pixels, axis=(1, 2)) + 1e-30)
    pixels /= sigma[:, None, None]
    photon = 1 / (stamps.gain * sigma.astype(float)) if stamps.gain > 0 else np.zeros(len(rows))
    u, v = scaled_positions(stamps.stars.x[rows], stamps.stars.y[rows], stamps.bounds)
    dx, dy = offsets.T
    return Stars(pixels, good, photon, u, v, np.ones(len(rows)), dx, dy, np.zeros((len(rows), 3)))
