from dataclasses import replace

import galsim
import numpy as np
import piff
import pytest

from fpfpipe.stages.psf.moments import second_and_fourth, size_and_shape
from tests.stages.psf.truth import GAIN, SIGMA, Truth, fit, galsim_shapes, observe, rms, true_stamps

TAILED = Truth(tail=0.2)


def test_the_stars_moments_are_galsims():
    stamps, _ = observe(TAILED)
    # Each stops at its own tolerance, and cuts its weight at its own radius.
    np.testing.assert_allclose(
        size_and_shape(stamps.image, 3.5), galsim_shapes(stamps.image), rtol=1e-3, atol=3e-4
    )


def test_the_fourth_moments_are_piffs():
    stamps = true_stamps(Truth(tail=0.2, varies=3))
    expected = []
    for stamp in stamps:
        image = galsim.Image(stamp, scale=1.0)
        data = piff.StarData(image, image.FindAdaptiveMom().moments_centroid)
        m = piff.util.calculate_moments(piff.Star(data, None), fourth_order=True)
        square, e = m["M11"], (m["M20"] + 1j * m["M02"]) / m["M11"]
        e4 = (m["M31"] + 1j * m["M13"]) / square**2 - 3 * e
        expected.append((m["M22"] / square, e4.real, e4.imag))
    np.testing.assert_allclose(
        np.transpose(second_and_fourth(stamps, 3.5)[3:]), expected, rtol=2e-3, atol=5e-4
    )


def test_moments_hold_on_a_star_too_sharp_for_its_pixels():
    # Without interpolation most would fail. They still depend on the place in the pixel.
    t, _, _ = size_and_shape(true_stamps(Truth(1.3, varies=0)), 1.5)
    np.testing.assert_allclose(t, np.median(t), rtol=0.15, equal_nan=False)


def test_moments_are_nan_without_a_star():
    stamps = np.array([np.zeros((32, 32)), -true_stamps(TAILED)[0]])
    assert np.isnan(size_and_shape(stamps, 3.5)).all()


def test_the_table_has_the_model_at_each_stars_place():
    stamps, centroids = observe(TAILED)
    shapes = fit(stamps, centroids).shapes
    t, e1, e2 = galsim_shapes(map(TAILED.draw, stamps.stars.x, stamps.stars.y))
    assert rms([shapes.model_t / t - 1, shapes.model_e1 - e1, shapes.model_e2 - e2]) < 0.005
    np.testing.assert_allclose(shapes.star_t, galsim_shapes(stamps.image)[0], rtol=0.005)
    np.testing.assert_array_equal(shapes.used, ~stamps.stars.reserved)


def test_chi2_is_that_of_the_good_pixels_about_the_truth():
    stamps, centroids = observe(TAILED)
    mask = np.zeros_like(stamps.mask)
    mask[::2, :10] = 1
    true = np.array(list(map(TAILED.draw, stamps.stars.x, stamps.stars.y))) * stamps.stars.flux[:, None, None]
    chi2 = np.mean((stamps.image - true) ** 2 / (SIGMA**2 + true / GAIN), axis=(1, 2), where=mask == 0)
    shapes = fit(replace(stamps, mask=mask), centroids).shapes
    assert shapes.chi2.mean() == pytest.approx(1, abs=0.015)
    assert rms(shapes.chi2 - chi2) < 0.015  # χ² itself scatters by 0.05
