"""Stamps and moments of many sources at once, from models that GalSim drew."""

import galsim
import numpy as np
import pytest

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.psf.drawing import render_sums
from fpfpipe.stages.psf.expansion import Expansion, Layer
from fpfpipe.stages.psf.interpolators.polynomial import Polynomial
from fpfpipe.stages.psf.model import PsfModel
from fpfpipe.stages.psf.moments import second_and_fourth
from fpfpipe.stages.psf.resample import grid_axis, render

# Turned, mirrored and sheared, in arcseconds a pixel.
JACOBIAN = np.array([[0.11, 0.24], [0.21, -0.05]])


def lopsided(fwhm, g1=0.0):
    """Its core, its wings and its tail each have another shape, so no fourth moment is zero."""
    core = galsim.Gaussian(fwhm=fwhm).shear(g1=g1 + 0.08, g2=-0.03)
    wings = galsim.Gaussian(fwhm=1.8 * fwhm).shear(g1=g1, g2=0.12)
    mixed = 0.6 * core + 0.3 * wings + 0.1 * core.shift(0.5 * fwhm, 0.2 * fwhm)
    return mixed.shift(-mixed.centroid)


def model_between(left, right, oversampling=1, size=48):
    """At x = -0.5 it is `left`, and at 99.5 `right`."""
    samples = size * oversampling
    a, b = (
        each.drawImage(
            nx=samples,
            ny=samples,
            scale=1 / oversampling,
            method="no_pixel",
            use_true_center=False,
            dtype=float,
        ).array
        for each in (left, right)
    )
    slope = Layer(Polynomial(1), np.array([[0.0], [1], [0]]), (b - a)[None] / 2)
    image, origin = Expansion((a + b) / 2, (slope,)), Expansion(np.zeros(2), ())
    return PsfModel(image, origin, None, oversampling, Box(0, 100, 0, 100), "components", 1)


def true_shapes(profile, jacobian):
    """GalSim's adaptive moments of the profile on the sky, and Piff's fourth moments by plain sums."""
    on_sky = galsim.JacobianWCS(*jacobian.ravel()).toWorld(profile)
    scale = on_sky.calculateMomentRadius() / 8
    image = on_sky.drawImage(nx=201, ny=201, scale=scale, method="no_pixel", dtype=float)
    fit = image.FindAdaptiveMom(guess_sig=7)
    e = fit.observed_e1 + 1j * fit.observed_e2
    t = 2 * (fit.moments_sigma * scale) ** 2 / np.sqrt(1 - abs(e) ** 2)
    y, x = np.indices((201, 201)) + 1
    z = scale * (x - fit.moments_centroid.x + 1j * (y - fit.moments_centroid.y))
    light = image.array * np.exp(-(abs(z) ** 2 - (e.conjugate() * z * z).real) / (t * (1 - abs(e) ** 2)))
    r2, r4, spin = (
        np.average(each, weights=light) for each in (abs(z) ** 2, abs(z) ** 4, abs(z) ** 2 * z * z)
    )
    e4 = spin / r2**2 - 3 * e
    return np.array([t, e.real, e.imag, r4 / r2, e4.real, e4.imag])


def assert_same_shapes(found, true):
    # The search stops at steps of a few 1e-4, and the weight at 5.5σ.
    np.testing.assert_allclose(found[[0, 3]], true[[0, 3]], rtol=2e-4)
    np.testing.assert_allclose(found[[1, 2]], true[[1, 2]], atol=2e-5)
    np.testing.assert_allclose(found[[4, 5]], true[[4, 5]], atol=2e-4)


@pytest.mark.parametrize(("samples", "oversampling"), [(32, 1), (25, 1), (50, 2), (64, 2)])
@pytest.mark.parametrize("size", [1, 7, 32, 90])
def test_the_kernel_draws_what_its_twin_does(samples, oversampling, size):
    rng = np.random.default_rng(size)
    components, amplitudes = (
        rng.uniform(size=(size % 6 + 1, samples, samples)),
        rng.uniform(size=(6, size % 6 + 1)),
    )
    dx, dy = np.array([[0, 0.5, -0.5, 1, -2.3, 1e-17], [0.3, 0, 0.25, -1, 4.8, -1e-17]])
    stamps = np.empty((6, size, size))
    render_sums(amplitudes, components, dx, dy, oversampling, stamps, np.arange(6))
    twin = render(np.tensordot(amplitudes, components, 1), dx, dy, size, oversampling)
    np.testing.assert_allclose(stamps, twin / twin.sum(axis=(1, 2), keepdims=True), rtol=0, atol=1e-14)


@pytest.mark.parametrize(("fwhm", "oversampling"), [(1.6, 2), (3.2, 1), (5.0, 1)])
@pytest.mark.parametrize("jacobian", [np.eye(2), JACOBIAN], ids=["pixels", "sky"])
def test_shapes_are_galsims_though_the_psf_changes_much_over_the_ccd(fwhm, oversampling, jacobian):
    left, right = lopsided(fwhm, -0.15), lopsided(1.4 * fwhm, 0.2)
    model, shares = model_between(left, right, oversampling, 64), np.array([0, 0.49, 0.8, 1])
    x, jacobians = 100 * shares - 0.5, np.repeat(jacobian[..., None], 4, axis=2)
    found = model.linear.shapes(x, x, np.full(4, np.nan), jacobians)
    true = [true_shapes((1 - share) * left + share * right, jacobian) for share in shares]
    assert np.abs(np.array(true)[:, 4:]).max() > 0.02
    assert_same_shapes(found, np.transpose(true))


def test_a_stamps_fourth_moments_are_those_of_plain_sums():
    stamp = lopsided(4.0).drawImage(nx=48, ny=48, scale=1, method="no_pixel", offset=(0.3, 0.9)).array
    assert_same_shapes(np.ravel(second_and_fourth(stamp[None], 4.0)), true_shapes(lopsided(4.0), np.eye(2)))


def test_shapes_are_nan_where_the_model_is_no_star():
    model, x = model_between(lopsided(3.0), -1.5 * lopsided(3.0)), np.array([0.0, 99.0])
    found = model.linear.shapes(x, x, x, np.repeat(np.eye(2)[..., None], 2, axis=2))
    assert np.isfinite(found[:, 0]).all()
    assert np.isnan(found[:, 1]).all()


def test_a_model_with_more_components_than_terms_draws_their_sum():
    axis = grid_axis(16)
    star, rng = np.exp(-(axis**2 + axis[:, None] ** 2) / 4), np.random.default_rng(0)
    layer = Layer(
        Polynomial(1), rng.normal(0, 0.01, (3, 256)) * star.ravel(), np.eye(256).reshape(-1, 16, 16)
    )
    image = Expansion(star, (layer,))
    (expected,) = image.at(np.array([0.21]), np.array([-0.59]))
    centroid = np.array([expected.sum(axis=0) @ axis, expected.sum(axis=1) @ axis]) / expected.sum()
    model = PsfModel(image, Expansion(centroid, ()), None, 1, Box(0, 100, 0, 100), "pixels", 1)
    images, _ = model.linear.images(*np.array([[60.0], [20.0], [np.nan], [0.0]]))
    np.testing.assert_allclose(images[0], expected, atol=1e-14)
