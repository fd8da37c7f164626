"""Fit the three parts of a model: its image, its origin and its power spectrum."""

import dataclasses
import pkgutil
from collections.abc import Sequence

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.psf.bases.deviations import Basis, Deviations
from fpfpipe.stages.psf.denoise import denoise_star
from fpfpipe.stages.psf.expansion import Expansion, Layer
from fpfpipe.stages.psf.interpolators.base import Interpolator
from fpfpipe.stages.psf.match import Match
from fpfpipe.stages.psf.resample import refine
from fpfpipe.stages.psf.sample import Sample, clip_outliers
from fpfpipe.stages.psf.selection import FEWEST_STARS, candidates, interpolate
from fpfpipe.stages.psf.settings import BASES
from fpfpipe.stages.psf.shapes import Comparison
from fpfpipe.stages.psf.sky import without_own_sky


def fit_image(match: Match, sample: Sample, basis: str, among: Sequence[Interpolator]) -> Expansion:
    """The mean star, and what the basis finds in the remainders."""
    template, stars, used, sites = match.template, match.stars, sample.used, sample.sites
    remainders, good = match.remainders[used], stars.good[used]
    deviations = Deviations(without_own_sky(remainders, good), sites, stars.shape[used])
    layers = _fit_layers(deviations, basis, among)

    # Bright stars constrain the wings far better than the core, where their own photons are the noise.
    amounts, parts = stars.variance(template.light, 2 * sample.scatter, used)
    weight = (np.float32(amounts) @ parts).reshape(good.shape)
    np.divide(good, weight, out=weight)
    total = weight.sum(axis=0).astype(float)
    change = np.einsum("iyx,iyx->yx", weight, remainders).astype(float)
    for layer in layers:
        amplitudes = layer.amplitudes(sites.u, sites.v).astype(np.float32)
        change -= np.sum(np.tensordot(amplitudes.T, weight, 1) * layer.components, axis=0)
    change /= np.maximum(total, np.finfo(float).tiny)
    fine = template.oversampling
    mean = denoise_star(template.image + refine(change, fine), total, template.fwhm)

    # Size and shear are best known from the matches, and taking out the noise must not change them.
    mean = template.image + template.without_modes(mean[None] - template.image)[0]
    refined = (
        dataclasses.replace(layer, components=template.without_modes(refine(layer.components, fine)))
        for layer in layers
    )
    return Expansion(mean, tuple(refined))


def typical_star(match: Match, sample: Sample, values: Floats) -> float:
    """The mean of the used stars' known `values`, as `fit_image` weighs them at half the peak."""
    amounts, parts = match.stars.variance(match.template.light.max() / 2, 2 * sample.scatter, sample.used)
    weight = np.isfinite(values) / (amounts @ parts[:, 0])
    return float(np.average(np.nan_to_num(values), weights=weight)) if weight.any() else np.nan


def fit_origin(
    match: Match, sample: Sample, centroids: Floats, variance: Floats, order: int | None
) -> Expansion:
    """The step from a star's core to its centroid. `centroids` is (n, 2), from the middle of each stamp."""
    steps = centroids - np.column_stack([match.stars.dx, match.stars.dy])
    core_variance = (match.template.fwhm / 2) ** 2 / sample.everywhere.weight
    everywhere = dataclasses.replace(sample.everywhere, weight=1 / (variance + core_variance))
    sample = clip_outliers(Sample(everywhere, sample.used), steps, order)
    sites = sample.sites
    fit = interpolate(sites, steps[sample.used], candidates("polynomial", sites, order))
    return Expansion(np.zeros(2), fit.layers(np.eye(2)))


def fit_power(
    comparison: Comparison, match: Match, sample: Sample, basis: str, among: Sequence[Interpolator]
) -> Expansion:
    """The stars' power spectra at unit flux, less the power of their noise."""
    used, sites = sample.used, sample.sites
    spectra = np.fft.fftshift(np.abs(np.fft.fft2(comparison.images[used])) ** 2, axes=(1, 2))
    spectra -= comparison.noise_power[used, None, None]
    spectra /= comparison.models[used].sum(axis=(1, 2), keepdims=True) ** 2
    layers = _fit_layers(Deviations(spectra, sites, match.stars.shape[used]), basis, among)
    spectra -= Expansion(np.zeros(spectra.shape[1:]), layers).at(sites.u, sites.v, np.float32)
    return Expansion(np.average(spectra, axis=0, weights=sites.weight), layers)


def _fit_layers(deviations: Deviations, basis: str, among: Sequence[Interpolator]) -> tuple[Layer, ...]:
    if len(deviations.sites) < FEWEST_STARS:
        return ()
    fit: Basis = pkgutil.resolve_name(BASES[basis])
    return tuple(layer for layer in fit(deviations, among) if len(layer.coefficients) > 1)  # not constant
