"""Put a CCD's model together from its own profile and from what the visit's fit gave it."""

from dataclasses import dataclass

import numpy as np

from fpfpipe.stages.numerics.arrays import Bools, Floats
from fpfpipe.stages.psf.ccd import MatchedCcd, Profile, peaks
from fpfpipe.stages.psf.expansion import Expansion, Layer
from fpfpipe.stages.psf.model import NO_FLAGS, PsfFlag, PsfModel
from fpfpipe.stages.psf.moments import size_and_shape
from fpfpipe.stages.psf.resample import coarsen
from fpfpipe.stages.psf.sample import FEWEST_TO_CLIP
from fpfpipe.stages.psf.shapes import Shapes, compare
from fpfpipe.stages.psf.slopes import COLOR, FLATNESS, PEAK, SHIFT, Measured, Slopes
from fpfpipe.stages.psf.terms import ColorTerm, FluxTerm
from fpfpipe.stages.psf.visit import Prediction, cell_means

# In −2 log probability. A CCD's own interpolator was picked by these very misses, so they flatter it.
OWN_MARGIN = 25.0


@dataclass(frozen=True)
class Solved:
    ccd: MatchedCcd
    profile: Profile
    gain: float
    measured: Measured  # with its peaks in electrons
    slopes: Slopes
    prediction: Prediction | None


def assemble(solved: Solved, basis: str) -> tuple[PsfModel, Shapes]:
    """The model of a faint source of the median colour, with its terms, and the stars beside it."""
    ccd, profile, covariates = solved.ccd, solved.profile, solved.slopes.covariates
    template, slopes = profile.template, solved.slopes.on(solved.measured)
    layers, from_visit, kept = _shape_layers(solved)
    used = profile.sample.without(~kept, profile.sample.scatter).used

    # The mean image is as flat as the stars that made it. Size and shear are in the layers.
    color, peak = np.array(profile.typical)[:, None]
    flatness = covariates.at(color, peak * solved.gain)[0] @ slopes[:, FLATNESS]
    image = Expansion(profile.image.mean - flatness * template.flattening, (*layers, *profile.image.layers))
    model = PsfModel(
        image=image,
        origin=profile.origin,
        power=profile.power,
        oversampling=template.oversampling,
        extent=ccd.bounds,
        basis=basis,
        n_stars=int(used.sum()),
        flags=NO_FLAGS if profile.choices else PsfFlag.FROM_NEIGHBOURS,
        color=_color_term(solved, image, slopes),
        brighter_fatter=_flux_term(solved, image, slopes),
        atmosphere=solved.prediction.atmosphere if solved.prediction and from_visit else None,
    )
    if not len(ccd.stars):
        return model, Shapes.empty()

    stars, labels = ccd.stars, ccd.labels
    color = np.where(covariates.known(labels.color), labels.color, np.nan)
    peak = peaks(labels, stars, template) * solved.gain
    amplitudes, components = image.factors(stars.u, stars.v)
    for term, value in ((model.color, color), (model.brighter_fatter, peak)):
        if term is not None:
            amplitudes = np.column_stack([amplitudes, term.amounts(value)])
            components = np.concatenate([components, term.image[None]])
    return model, compare(stars, amplitudes, components).shapes(labels.row, used, template.fwhm, color, peak)


def _shape_layers(solved: Solved) -> tuple[list[Layer], bool, Bools]:
    """Size and shear from the visit, but for any that the CCD's own interpolator predicts clearly better.

    Also says whether the visit gave any, and which of the sample's stars it did not clip.
    """
    prediction, sites = solved.prediction, solved.measured.sites
    modes = solved.profile.template.modes[3:].astype(float)
    shapes = solved.slopes.shapes_without(solved.measured)
    layers, shared = [], np.full(3, prediction is not None)
    for choice in solved.profile.choices:
        own = choice.interpolator.solve(sites, shapes[:, choice.columns])
        wins = np.ones(len(choice.columns), bool)
        if prediction is not None:
            wins = _predicts_better(own.misses, prediction, choice.columns, sites.weight)
        if wins.any():
            layers.append(Layer(choice.interpolator, own.coefficients[:, wins], modes[choice.columns[wins]]))
            shared[choice.columns[wins]] = False
    if prediction is None or not shared.any():
        return layers, False, np.ones(len(sites), bool)
    layer = Layer(prediction.spline, prediction.coefficients[:, shared], modes[shared])
    return [layer, *layers], True, ~prediction.clipped


def _predicts_better(misses: Floats, rival: Prediction, columns: np.ndarray, weight: Floats) -> Bools:
    """For each column of a CCD's own `misses`. The stars that the visit clipped count too."""
    total = np.bincount(rival.cell, weight)
    own, theirs = (
        total @ each**2 for each in (cell_means(rival.cell, weight, misses), rival.misses[:, columns])
    )
    clear = own * np.exp(OWN_MARGIN / len(total)) < theirs
    return clear & (len(weight) >= FEWEST_TO_CLIP)


def _color_term(solved: Solved, image: Expansion, slopes: Floats) -> ColorTerm | None:
    if (colors := solved.slopes.covariates.colors) is None:
        return None
    x, y = slopes[COLOR, SHIFT]
    return ColorTerm(*_change(solved, image, slopes[COLOR], 1), x, y, *colors)


def _flux_term(solved: Solved, image: Expansion, slopes: Floats) -> FluxTerm | None:
    if not slopes[PEAK].any():
        return None
    highest, light = solved.slopes.covariates.highest_peak, solved.profile.template.light
    return FluxTerm(
        *_change(solved, image, slopes[PEAK], highest), solved.gain * light.max() / light.sum(), highest
    )


def _change(
    solved: Solved, image: Expansion, slopes: Floats, unit: float
) -> tuple[Floats, float, float, float]:
    """The image for the slopes of a covariate that counts in `unit`s, and its δT/T, δe1 and δe2."""
    template = solved.profile.template
    change = np.tensordot(slopes[:3], template.modes[3:], 1) + slopes[FLATNESS] * template.flattening
    middle = image.at(np.zeros(1), np.zeros(1))[0]
    stamps = coarsen(np.array([middle, middle + change]), template.oversampling)
    t, e1, e2 = size_and_shape(stamps, template.fwhm)
    by_t, by_e1, by_e2 = np.nan_to_num([t[1] / t[0] - 1, e1[1] - e1[0], e2[1] - e2[0]]) / unit
    return change / unit, by_t, by_e1, by_e2
