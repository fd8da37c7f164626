"""Draw a known PSF, and ask for it back.

With 120 stars of SNR 50 to 1,000 and some six terms, noise alone leaves about 0.003 in dT/T and in e, and
0.005 in pixels. A constant model of the same field is off by 0.045 in each.
"""

import dataclasses
from dataclasses import replace

import galsim
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import fpfpipe
from fpfpipe.stages.data.centroids import CentroidFlag
from fpfpipe.stages.data.stamps import Rejection
from fpfpipe.stages.psf.settings import BASES, INTERPOLATORS, PsfSettings
from fpfpipe.stages.simulate.ccd import Scene, simulate_ccd
from fpfpipe.stages.simulate.field import PsfField
from tests.stages.psf.truth import (
    POSITIONS,
    SIGMA,
    Truth,
    fit,
    observe,
    pixel_error,
    rms,
    shape_errors,
    with_stars,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PLAIN, TAILED, STEADY = Truth(), Truth(tail=0.2), Truth(varies=0)


def test_a_varying_psf_comes_back():
    result = fit(*observe(PLAIN))
    errors = shape_errors(result.model, PLAIN)
    assert abs(errors[0].mean()) < 0.002
    assert rms(errors) < 0.004
    assert pixel_error(result.model, PLAIN) < 0.007
    assert (result.model.n_stars, result.model.flags, result.notes) == (120, 0, ())


@pytest.mark.parametrize("basis", BASES)
def test_a_basis_follows_a_tail_that_turns(basis):
    assert pixel_error(fit(*observe(TAILED), basis=basis).model, TAILED) < 0.015  # size and shear leave 0.03


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("interpolator", INTERPOLATORS)
def test_every_interpolator_follows_the_field(interpolator, basis):
    model = fit(*observe(TAILED), interpolator=interpolator, basis=basis).model
    assert (model.describe()["interpolator"], model.describe()["basis"]) == (interpolator, basis)
    # A weighted mean of neighbours flattens every slope.
    assert rms(shape_errors(model, TAILED)) < (0.02 if interpolator == "idw" else 0.007)


@pytest.mark.parametrize(("truth", "order"), [(STEADY, 0), (PLAIN, 2)])
def test_cross_validation_mostly_finds_the_order(truth, order):
    found = [fit(*observe(truth, n)).model.describe() for n in range(60, 65)]
    assert {described["interpolator"] for described in found} == {"polynomial"}
    assert np.median([described["order"] for described in found]) == order


def test_cross_validation_turns_to_kriging_for_a_fine_pattern():
    truth = Truth(ripple=0.02)
    model, polynomial = (fit(*observe(truth, 250), interpolator=k).model for k in ("auto", "polynomial"))
    assert model.describe()["interpolator"] == "kriging"
    assert rms(shape_errors(model, truth)) < rms(shape_errors(polynomial, truth)) / 2


@pytest.mark.parametrize(("n", "order"), [(150, 3), (25, 2), (15, 1), (8, 0)])
def test_a_set_order_is_lowered_when_stars_are_few(n, order):
    assert fit(*observe(PLAIN, n), order=3).model.describe()["order"] == order


def test_an_order_is_refused_for_another_interpolator():
    with pytest.raises(ValueError, match="order is for a polynomial"):
        PsfSettings(interpolator="kriging", order=2)


@pytest.mark.parametrize(("fwhm", "size"), [(1.3, 21), (2.0, 32), (3.5, 17), (3.5, 33), (12, 72)])
def test_any_seeing_and_stamp_size_will_do(fwhm, size):
    truth = Truth(fwhm)
    model = fit(*observe(truth, 100, size=size)).model
    # A star of FWHM 1.3 that is only shifted, as if well sampled, is off by 0.06.
    assert pixel_error(model, truth, size) < 0.012
    assert (model.oversampling, model.flags) == (2 if fwhm < 3 else 1, 0)
    recorded = galsim.Convolve(galsim.Moffat(beta=3, fwhm=fwhm), galsim.Pixel(1))
    assert model.fwhm == pytest.approx(recorded.calculateFWHM(), rel=0.03)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_the_pixels_does_not_matter(unit):
    stamps, centroids = observe(TAILED)
    scaled = replace(stamps, image=stamps.image * np.float32(unit), gain=stamps.gain / unit)
    scaled = with_stars(scaled, sigma=stamps.stars.sigma * np.float32(unit))
    drawn = [fit(each, centroids).model.draw(*POSITIONS.T) for each in (stamps, scaled)]
    np.testing.assert_allclose(*drawn, atol=1e-6)  # float32's rounding, for a peak of 0.06


def test_an_unknown_gain_costs_little():
    stamps, centroids = observe(PLAIN)
    model = fit(replace(stamps, gain=np.nan), centroids).model
    assert model.n_stars >= 118
    assert pixel_error(model, PLAIN) < 0.008


def test_strong_optics_on_a_coarse_grid_are_followed():
    # T changes by 80% over the CCD, and e by ±0.24. If the tail's changes pass for aliases, errors double.
    truth = Truth(2.0, varies=3, tail=0.25)
    t, *e = shape_errors(fit(*observe(truth, 200, (100, 2000))).model, truth)
    assert rms(t) < 0.02
    assert rms(e) < 0.01


def test_the_origin_follows_the_centroids():
    stamps, centroids = observe(TAILED)
    model = fit(stamps, centroids).model
    moved = fit(stamps, replace(centroids, x=centroids.x + 0.2, y=centroids.y - 0.1)).model
    # If the stars' centroids lie further right, a star with a given centroid lies further left.
    true = model.draw(500.1, 700.2)
    assert np.abs(moved.draw(500.3, 700.1) - true).max() < 0.003 * true.max()


def test_noisy_centroids_do_not_blur_the_model():
    stamps, centroids = observe(PLAIN)
    dx, dy = np.random.default_rng(1).normal(0, 0.4, (2, 150))
    error = np.full(150, 0.4)
    noisy = replace(centroids, x=centroids.x + dx, y=centroids.y + dy, x_err=error, y_err=error)
    # Stacked by these centroids, the stars would be 5% larger in T.
    assert abs(shape_errors(fit(stamps, noisy).model, PLAIN)[0].mean()) < 0.002


def test_stars_left_out_do_not_touch_the_model():
    stamps, centroids = observe(TAILED)
    rejection, flags = np.zeros(150, np.uint8), np.zeros(150, np.int32)
    rejection[0], flags[1] = Rejection.EXTENDED, CentroidFlag.NO_STAR
    stamps = with_stars(stamps, rejection=rejection)
    centroids = replace(centroids, x=np.where(flags, np.nan, centroids.x), flags=flags)
    left_out = (stamps.stars.reserved | (rejection > 0) | (flags > 0))[:, None, None]
    changed = replace(stamps, image=np.where(left_out, stamps.image.swapaxes(1, 2) * 3, stamps.image))
    first, second = fit(stamps, centroids), fit(changed, centroids)
    # Sums in float32 round differently with the number of stars that take a second step.
    np.testing.assert_allclose(first.model.draw(*POSITIONS.T), second.model.draw(*POSITIONS.T), atol=1e-7)
    assert list(first.shapes.row[:2]) == [1, 2]
    assert list(first.shapes.used[:4]) == [False, True, True, False]


def test_masked_pixels_have_no_weight():
    stamps, centroids = observe(PLAIN)
    mask = np.random.default_rng(2).random(stamps.image.shape) < 0.03
    mask[::2, :, 22:] = mask[1::3, 17, :] = True  # a neighbour; a bad row through the core
    models = [
        fit(
            replace(stamps, image=np.where(mask, np.float32(junk), stamps.image), mask=np.uint8(mask)),
            centroids,
        ).model
        for junk in (0, 1e7)
    ]
    np.testing.assert_array_equal(*(model.draw(*POSITIONS.T) for model in models))
    assert abs(shape_errors(models[0], PLAIN)[0].mean()) < 0.002
    assert pixel_error(models[0], PLAIN) < 0.008


@pytest.mark.parametrize("n", [60, 70])
def test_the_noise_of_a_faint_star_alone_in_a_corner_is_no_component(n):
    stamps, centroids = observe(Truth(ripple=0.03), n, (500, 3000))
    stars = stamps.stars
    lone = np.arange(n) == np.argmax(stars.x / 1000 + stars.y / 1500)
    extra = np.where(lone, SIGMA * stars.snr / 50, 0)
    image = np.random.default_rng(0).normal(stamps.image, extra[:, None, None]).astype(np.float32)
    emptied = (stars.x > 400) & (stars.y > 600) & ~lone
    noisy = with_stars(replace(stamps, image=image), sigma=np.hypot(SIGMA, extra), reserved=emptied)
    corner = fit(noisy, centroids).model.draw(990, 1490)
    assert corner.min() > -0.002 * corner.max()  # as a component, it digs holes of a tenth of the peak


def test_galaxies_doubles_and_cosmic_rays_are_clipped():
    stamps, centroids = observe(PLAIN)
    fitted = np.flatnonzero(~stamps.stars.reserved)
    galaxies, doubles, struck = fitted[np.argsort(-stamps.stars.snr[fitted])[:12]].reshape(3, 4)
    image = stamps.image.copy()
    image[galaxies] = (image[galaxies] + np.roll(image[galaxies], 1, 1) + np.roll(image[galaxies], -1, 1)) / 3
    image[doubles] += 0.1 * np.roll(image[doubles], (3, 4), (1, 2))
    image[struck, 5, 5:12] += 500 * SIGMA
    result = fit(replace(stamps, image=image), centroids)
    assert set(fitted) - set(result.shapes.row[result.shapes.used]) == {*galaxies, *doubles}
    assert pixel_error(result.model, PLAIN) < 0.008


@pytest.mark.parametrize("error", [-0.3, 0.3])
def test_a_wrong_sky_does_not_reach_the_model(error):
    stamps, centroids = observe(PLAIN)
    # Left in, it would put the model off by 0.08.
    assert (
        pixel_error(fit(replace(stamps, image=stamps.image + error * SIGMA), centroids).model, PLAIN) < 0.01
    )


@pytest.mark.parametrize("fwhm", [1.8, 3.5])
@pytest.mark.parametrize("settings", [{}, {"interpolator": "idw", "basis": "pixels", "target": "power"}])
def test_one_star_gives_a_constant_model(fwhm, settings):
    truth = Truth(fwhm, varies=0)
    model = fit(*observe(truth, 1, (200, 200)), **settings).model
    np.testing.assert_allclose(model.draw(10, 20), model.draw(900, 1400), atol=1e-12)
    assert (model.n_stars, model.describe()["order"], model.flags) == (1, 0, 0)
    assert pixel_error(model, truth) < 0.08  # half the star's own noise, 32 / 200


def test_without_stars_there_is_a_note_and_no_model():
    stamps, centroids = observe(PLAIN, 8)
    cases = {
        "there are no PSF stars": with_stars(stamps, rejection=np.ones(8, np.uint8)),
        "every PSF star is reserved": with_stars(stamps, reserved=np.ones(8, bool)),
        "no star stands above the noise": replace(stamps, image=np.zeros_like(stamps.image)),
    }
    for note, case in cases.items():
        result = fit(case, centroids)
        assert result.model is None
        assert note in result.notes[0]
        assert all(len(column) == 0 for column in dataclasses.astuple(result.shapes))


@pytest.mark.parametrize("n", [1, 8, 150])
def test_noise_gives_no_model(n):
    stamps, centroids = observe(PLAIN, n)
    noise = np.random.default_rng(n).normal(0, SIGMA, stamps.image.shape).astype(np.float32)
    assert fit(replace(stamps, image=noise), centroids).model is None


@given(
    n=st.sampled_from([1, 2, 8, 15, 25]),
    seed=st.integers(0, 99),
    fwhm=st.sampled_from([0.8, 3.5, 20]),
    sigma=st.sampled_from([0, SIGMA, 1e4]),
    masked=st.sampled_from([0, 0.5, 1]),
    interpolator=st.sampled_from(["auto", *INTERPOLATORS]),
)
@example(n=25, seed=18, fwhm=0.8, sigma=0, masked=1, interpolator="auto")
def test_spoilt_stamps_give_a_finite_model_or_none(n, seed, fwhm, sigma, masked, interpolator):
    stamps, centroids = observe(PLAIN, n)
    rng = np.random.default_rng(seed)
    image = stamps.image * rng.choice(np.float32([1, 1, 1, 0, -1]), (n, 1, 1))
    mask = rng.random(image.shape) < masked * rng.integers(0, 2, (n, 1, 1))
    stamps = with_stars(stamps, fwhm=np.full(n, fwhm, np.float32), sigma=np.full(n, sigma, np.float32))
    result = fit(replace(stamps, image=image, mask=np.uint8(mask)), centroids, interpolator=interpolator)
    assert result.notes if result.model is None else np.isfinite(result.model.draw(*POSITIONS.T)).all()


def test_turbulence_is_not_followed_into_a_corner_without_stars():
    """Here order 6 predicts the stars best, and is off by 0.10 in e1 beyond the last of them."""
    optics = {"size_gradient": 0.15, "shear": 0.02 + 0.01j, "shear_gradient": 0.06}
    field = PsfField.with_coma(3.6, 0.3, turbulence=0.02, seed=3, **optics)
    ccd, _ = simulate_ccd(Scene(field, stars=300, galaxies=600), 3)
    model = fpfpipe.measure(ccd.pixels).psf
    x, y = np.array([151.0]), np.array([20.0])
    ours, true = (
        galsim.Image(each[0]).FindAdaptiveMom().observed_shape
        for each in (model.draw(x, y), field.draw(x, y))
    )
    assert abs(ours.e1 - true.e1) < 0.06
