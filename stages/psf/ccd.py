"""All that one CCD can say of its PSF alone. A run does this for each CCD in a task of its own."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.data.stamps import Stamps
from fpfpipe.stages.numerics.arrays import Bools, Columns, Floats
from fpfpipe.stages.numerics.polynomial import scaled_positions
from fpfpipe.stages.numerics.robust import median
from fpfpipe.stages.numerics.stacks import rescaled
from fpfpipe.stages.psf.align import align_stars
from fpfpipe.stages.psf.expansion import Expansion
from fpfpipe.stages.psf.interpolators.base import Sites
from fpfpipe.stages.psf.match import Match, Stars, Template
from fpfpipe.stages.psf.parts import fit_image, fit_origin, fit_power, typical_star
from fpfpipe.stages.psf.sample import Sample, choose_sample, clip_outliers
from fpfpipe.stages.psf.selection import Choice, interpolate
from fpfpipe.stages.psf.settings import PsfSettings
from fpfpipe.stages.psf.shapes import compare
from fpfpipe.stages.psf.slopes import Covariates, Measured, polynomial_evidence, solve_slopes

# A CCD needs no other if so many stars scatter so little about a polynomial, and fix their mean so well.
MANY_STARS, SMOOTH, PRECISE = 100, 0.0012, 0.0004


@dataclass(frozen=True)
class Labels(Columns):
    """What is known of each PSF star beside its pixels."""

    row: NDArray[np.intp]  # of its stamp
    reserved: Bools
    fitted: Bools  # neither reserved nor flagged
    sigma: Floats  # the sky's noise, in pixel units
    color: Floats  # NaN where unknown
    listed: Floats  # (n, 2): where the table of colours puts it, from the middle of its stamp; or NaN


@dataclass(frozen=True)
class Profile:
    """A CCD's PSF but for its size and shear, and the stars from which those are to be interpolated."""

    template: Template
    image: Expansion
    origin: Expansion
    power: Expansion | None
    typical: tuple[float, float]  # the colour and the peak, in pixel units, of the stars that made the image
    sample: Sample
    measured: Measured  # of the sample's stars, with their peaks in pixel units
    choices: tuple[Choice, ...]  # the CCD's own interpolators of size and shear; none if it is borrowed

    @property
    def settled(self) -> bool:
        """Whether its own stars fix its size and shear so well that those of other CCDs can add nothing."""
        sites, smooth = self.sample.sites, self.sample.scatter < SMOOTH
        return smooth and len(sites) >= MANY_STARS and bool(sites.weight.sum() > PRECISE**-2)


@dataclass(frozen=True)
class MatchedCcd:
    """All that the fit of a visit needs of one CCD."""

    bounds: Box
    gain: float
    footprint: Floats | None  # as `placement.footprint` gives it
    has_colors: bool  # whether any were asked for
    labels: Labels
    stars: Stars  # matched to the profile's template, if there is one
    profile: Profile | None = None
    why_none: str = ""

    @property
    def aspect(self) -> float:
        return (self.bounds.y1 - self.bounds.y0) / (self.bounds.x1 - self.bounds.x0)


def match_ccd(
    stamps: Stamps,
    centroids: Centroids,
    settings: PsfSettings,
    colors: Floats | None = None,
    listed: Floats | None = None,
    footprint: Floats | None = None,
) -> MatchedCcd:
    """Match the PSF stars to the mean of those that are not reserved and have a usable centroid.

    `colors` has one entry for each stamp. `listed`, (n, 2), is where their table puts the stars in the
    stamps.
    """
    rows, middle = np.flatnonzero(stamps.stars.psf_star), stamps.image.shape[-1] // 2
    rough = [stamps.stars.x - stamps.x0, stamps.stars.y - stamps.y0]
    offsets = np.where(centroids.usable, [centroids.x, centroids.y], rough).T[rows] - middle
    stars, sigma = _in_noise_units(stamps, rows, offsets)
    reserved = stamps.stars.reserved[rows]
    color = np.full(len(rows), np.nan) if colors is None else np.asarray(colors, float)[rows]
    labels = Labels(
        row=rows,
        reserved=reserved,
        fitted=centroids.usable[rows] & ~reserved,
        sigma=sigma,
        color=np.where(np.isfinite(color), color, np.nan),
        listed=np.full((len(rows), 2), np.nan) if listed is None else listed[rows] - middle,
    )
    ccd = MatchedCcd(stamps.bounds, stamps.gain, footprint, colors is not None, labels, stars)
    if not len(rows):
        return dataclasses.replace(ccd, why_none="there are no PSF stars")
    if not labels.fitted.any():
        return dataclasses.replace(ccd, why_none="every PSF star is reserved or has a flagged centroid")
    match = align_stars(stars, labels.fitted, float(median(stamps.stars.fwhm[rows], labels.fitted)))
    if match is None:
        return dataclasses.replace(ccd, why_none="no star stands above the noise")
    variance = np.nan_to_num(centroids.x_err[rows] ** 2 + centroids.y_err[rows] ** 2) / 2
    profile = _fit_profile(ccd, match, offsets, variance, settings)
    return dataclasses.replace(ccd, stars=match.stars, profile=profile)


def first_sample(ccd: MatchedCcd, match: Match) -> Sample:
    """The stars that may be fitted and were found."""
    stars = match.stars
    everywhere = Sites(stars.u, stars.v, 1 / match.template.shape_variance(stars), ccd.aspect)
    return Sample(everywhere, ccd.labels.fitted & match.found)


def measure(ccd: MatchedCcd, match: Match, sample: Sample) -> Measured:
    """The values that may depend on colour and peak."""
    stars, used = match.stars, sample.used
    shift = np.column_stack([stars.dx, stars.dy]) - ccd.labels.listed
    shift_weight = np.zeros(len(used))
    if (listed := used & np.isfinite(shift).all(axis=1)).any():
        core_weight = sample.everywhere.weight / (match.template.fwhm / 2) ** 2
        everywhere = dataclasses.replace(sample.everywhere, weight=core_weight)
        agreed = clip_outliers(Sample(everywhere, listed), shift, order=None)
        shift_weight[agreed.used] = agreed.sites.weight
    values = np.column_stack([stars.shape, match.template.flatness(match.remainders), np.nan_to_num(shift)])
    peak = peaks(ccd.labels, stars, match.template)
    return Measured(sample.sites, values[used], shift_weight[used], ccd.labels.color[used], peak[used])


def peaks(labels: Labels, stars: Stars, template: Template) -> Floats:
    """In pixel units, from each star's flux: its own brightest pixel would be lower the wider the star."""
    return stars.flux * labels.sigma * float(template.light.max())


def _fit_profile(
    ccd: MatchedCcd, match: Match, centroids: Floats, variance: Floats, settings: PsfSettings
) -> Profile:
    sample, shape = _screen(ccd, match, settings)
    sample, among = choose_sample(match, sample, shape, settings)
    interpolation = interpolate(sample.sites, shape[sample.used], among)
    image = fit_image(match, sample, settings.basis, interpolation.rivals(among))
    power = None
    if settings.target == "power":
        whole = image.with_layers(interpolation.layers(match.template.modes[3:]))
        comparison = compare(match.stars, *whole.factors(match.stars.u, match.stars.v))
        power = fit_power(comparison, match, sample, settings.basis, among)
    origin = fit_origin(match, sample, centroids, variance, settings.order)
    measured = measure(ccd, match, sample)
    typical = typical_star(match, sample, measured.color), typical_star(match, sample, measured.peak)
    return Profile(match.template, image, origin, power, typical, sample, measured, interpolation.choices)


def _screen(ccd: MatchedCcd, match: Match, settings: PsfSettings) -> tuple[Sample, Floats]:
    """Clip the stars by their size and shear, and return those less what colour and peak clearly explain.

    Otherwise the brightest stars, or the few blue ones, might be clipped for being so.
    """
    start, shape = first_sample(ccd, match), match.stars.shape
    sample = clip_outliers(start, shape, settings.order)
    measured = measure(ccd, match, sample)
    covariates = Covariates.of([measured], settings.brighter_fatter)
    slopes = solve_slopes(polynomial_evidence([measured], covariates), covariates).on(measured)[:, :3]
    if not slopes.any():
        return sample, shape
    shape = shape - covariates.at(ccd.labels.color, peaks(ccd.labels, match.stars, match.template)) @ slopes
    return clip_outliers(dataclasses.replace(start, scatter=sample.scatter), shape, settings.order), shape


def _in_noise_units(stamps: Stamps, rows: NDArray[np.intp], offsets: Floats) -> tuple[Stars, Floats]:
    """The stars in units of their noise, at these offsets from the middle of each stamp; and that noise."""
    good = np.ascontiguousarray(stamps.mask[rows] == 0)
    pixels = rescaled(stamps.image, good, rows=rows)
    # An image without noise still has float32's rounding.
    sigma = np.fmax(stamps.stars.sigma[rows], 1e-6 * np.ptp(pixels, axis=(1, 2)) + 1e-30).astype(float)
    pixels /= sigma.astype(np.float32)[:, None, None]
    photon = 1 / (stamps.gain * sigma) if stamps.gain > 0 else np.zeros(len(rows))
    u, v = scaled_positions(stamps.stars.x[rows], stamps.stars.y[rows], stamps.bounds)
    (dx, dy), n = offsets.T, len(rows)
    return Stars(pixels, good, photon, u, v, np.ones(n), dx, dy, np.zeros((n, 3)), np.zeros(n)), sigma
