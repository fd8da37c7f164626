import pickle

import numpy as np
import pytest
from astropy.table import Table
from photutils.detection import DAOStarFinder
from photutils.psf import IterativePSFPhotometry, PSFPhotometry, SourceGrouper

from tests.stages.psf.truth import Truth, fit, observe

# Apart, at an edge, on the borders between pixels, and a pair whose light overlaps.
X, Y = np.array([100.3, 900.5, 4.2, 500.0, 505.6]), np.array([80.8, 1400.5, 700.1, 300.4, 303.2])
FLUX = np.array([1e5, 2e5, 1e5, 3e5, 1e5])
GUESSES = Table({"x": X + 0.6, "y": Y - 0.5})


def scene(truth):
    image = np.random.default_rng(0).normal(0, 1, (1532, 1032))
    for x, y, flux in zip(X, Y, FLUX, strict=True):
        image[round(y) : round(y) + 32, round(x) : round(x) + 32] += flux * truth.draw(x, y)
    return image[16:-16, 16:-16], fit(*observe(truth)).model


def assert_true(found):
    order = np.argsort(found["x_fit"])[np.argsort(np.argsort(X))]
    np.testing.assert_allclose(found["flux_fit"][order], FLUX, rtol=0.01)
    np.testing.assert_allclose([found["x_fit"][order], found["y_fit"][order]], [X, Y], atol=0.03)


def test_groups_are_fitted_with_their_own_ccds_psf():
    kept = []  # as a user's loop over CCDs would, which keeps photutils' cache alive
    for truth in (Truth(), Truth(fwhm=2.4), Truth(tail=0.15)):
        image, psf = scene(truth)
        kept.append(PSFPhotometry(psf.photutils(), 11, grouper=SourceGrouper(10), aperture_radius=4))
        found = kept[-1](image, init_params=GUESSES)
        assert found["group_size"].max() == 2
        assert_true(found)
        assert np.abs(kept[-1].make_residual_image(image)).max() < 0.02 * image.max()


def test_iterating_finds_and_fits_the_same_stars():
    image, psf = scene(Truth())
    finder, grouper = DAOStarFinder(300, 3.5, min_separation=3), SourceGrouper(10)
    fitter = IterativePSFPhotometry(
        psf.photutils(), 11, finder, grouper=grouper, mode="all", aperture_radius=4
    )
    found = fitter(image, init_params=GUESSES[:3])
    assert found["iter_detected"].max() > 1
    assert_true(found)


def test_the_model_is_what_draw_gives_and_holds_between_pixels():
    psf = fit(*observe()).model
    model = pickle.loads(pickle.dumps(psf.photutils())).copy()
    model.flux, model.x_0, model.y_0 = 2, 100.3, 200.6
    y, x = np.mgrid[201 - 16 : 201 + 16, 100 - 16 : 100 + 16]
    np.testing.assert_allclose(model(x, y), 2 * psf.draw(100.3, 200.6), atol=2e-5)
    np.testing.assert_allclose(model(x + 0.25, y - 0.4), 2 * psf.draw(100.05, 201.0), atol=2e-5)
    assert model(100, 201) == pytest.approx(model(x, y).max())
    assert model(500, 201) == 0
