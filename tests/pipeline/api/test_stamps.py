import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

import fpfpipe
from tests.stages.psf.truth import SIGMA, Truth, galsim_shapes, observe, shape_errors


@pytest.mark.parametrize(("ny", "nx", "jitter"), [(32, 32, 0), (25, 25, 0), (27, 38, 0), (32, 31, 4)])
def test_stamps_of_any_shape_give_the_true_psf(ny, nx, jitter):
    wide, _ = observe(n=80, size=48)
    starts = np.random.default_rng(0).integers(-jitter, jitter + 1, (80, 2)) + 24 - np.array([nx, ny]) // 2
    stamps = np.array(
        [stamp[y : y + ny, x : x + nx] for stamp, (x, y) in zip(wide.image, starts, strict=True)]
    )
    stamps.flags.writeable = False
    psf = fpfpipe.fit_psf(stamps, np.column_stack([wide.x0, wide.y0]) + starts)
    # T varies by 12% rms over this CCD, and 80 stars fix it to about 0.5%.
    assert np.sqrt(np.mean(shape_errors(psf, Truth()) ** 2, axis=1)).max() < 0.01
    drawn = fpfpipe.centroid(psf.draw(500.3, 700.6), sigma=1e-5)
    np.testing.assert_allclose([drawn.x[0], drawn.y[0]], [16.3, 15.6], atol=0.01)


def test_masked_pixels_and_empty_stamps_do_no_harm():
    clean, _ = observe(n=80, size=48)
    stamps, mask = clean.image.copy(), np.zeros(clean.image.shape, bool)
    stamps[::2, :, 30], mask[::2, :, 30], stamps[1], stamps[3] = 1e6, True, np.nan, 0
    origins = np.column_stack([clean.x0, clean.y0])
    psf = fpfpipe.fit_psf(stamps * u.adu, origins, SIGMA * u.adu, mask)
    assert np.abs(shape_errors(psf, Truth())).mean() < 0.005
    same = fpfpipe.fit_psf(np.ma.masked_array(stamps, mask), origins, SIGMA)
    np.testing.assert_array_equal(same.draw(5, 5), psf.draw(5, 5))


@pytest.mark.parametrize("level", [-0.7, 50])
def test_sky_that_is_left_under_the_stars_does_no_harm(level):
    clean, _ = observe(n=80, size=25)
    left = np.random.default_rng(0).normal(level * SIGMA, 1.2 * SIGMA, (80, 1, 1))  # Rubin's stamps have -0.7
    psf = fpfpipe.fit_psf(clean.image + left, np.column_stack([clean.x0, clean.y0]))
    assert np.sqrt(np.mean(shape_errors(psf, Truth()) ** 2, axis=1)).max() < 0.01


def test_rubins_stamps_give_a_model_that_predicts_those_left_out(real_data):
    (row,) = fits.getdata(real_data / "rubin_stamps.fits")
    stamps, origins, mask = row["IMAGE"], np.column_stack([row["XMIN"], row["YMIN"]]), row["WEIGHT"] == 0
    rim, models = np.hypot(*(np.indices((25, 25)) - 12)) > 10, np.empty(stamps.shape)
    for held in np.arange(len(stamps)) % 3 == np.arange(3)[:, None]:
        psf = fpfpipe.fit_psf(stamps[~held], origins[~held], mask=mask[~held])
        models[held] = psf.draw(row["X"][held], row["Y"][held], 25)

    def misses(stars):
        """dT/T, de1 and de2, each image less its rim: these stamps keep up to 4σ of sky."""
        flat = (each - np.median(each[:, rim], axis=1)[:, None, None] for each in (models, stars))
        (t, *e), (star_t, *star_e) = map(galsim_shapes, flat)
        return np.array([t / star_t - 1, *np.subtract(e, star_e)])

    scaled = models * (stamps.max(axis=(1, 2)) / models.max(axis=(1, 2)))[:, None, None]
    noise = misses(np.random.default_rng(0).normal(scaled, 35))  # what the sky's noise alone gives
    assert np.abs(np.median(misses(stamps), axis=1)).max() < 0.01
    assert np.median(np.abs(misses(stamps))) < 2 * np.median(np.abs(noise))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("stamps", value) for value in (np.ones((9, 9)), np.ones((2, 4, 9)), "a", np.zeros((2, 9, 9)))),
        *(("origins", value) for value in ([(0, 0)], [(0, 0), (0.5, 1)], [(0, 0), (np.nan, 1)], [0, 1])),
        ("origins", np.zeros((2, 2)) * u.deg),
        *(("sigma", value) for value in ([1, 2, 3], -1, 2 * u.s)),
        ("mask", np.ones((2, 9, 8))),
    ],
)
def test_a_wrong_argument_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        fpfpipe.fit_psf(**{"stamps": np.ones((2, 9, 9)) * u.adu, "origins": np.zeros((2, 2)), name: value})
