import galsim
import numpy as np
import pytest

from fpfpipe.stages.numerics.fourier import recenter


def star(shape, x, y):
    ny, nx = shape
    profile = galsim.Gaussian(sigma=1.8).shear(g1=0.1, g2=0.05)
    offset = (x - (nx - 1) / 2, y - (ny - 1) / 2)
    return profile.drawImage(nx=nx, ny=ny, scale=1, offset=offset, dtype=float).array


@pytest.mark.parametrize("shape", [(32, 32), (31, 31), (27, 34)])
def test_a_star_lands_on_the_middle_pixel(shape):
    x, y = [13.3, 17.5], [14.8, 12.1]
    centred = recenter([star(shape, *at) for at in zip(x, y, strict=True)], x, y)
    wanted = star(shape, shape[1] // 2, shape[0] // 2)
    # GalSim draws to 1e-5 of the flux.
    np.testing.assert_allclose(centred, [wanted, wanted], atol=1e-5)


def test_a_shift_by_whole_pixels_rolls_the_stamp():
    stamp = np.random.default_rng(0).normal(size=(8, 9))
    np.testing.assert_allclose(recenter(stamp, 1, 6), np.roll(stamp, (-2, 3), (0, 1)), atol=1e-12)


def test_a_failed_centroid_spoils_its_own_stamp_alone():
    centred = recenter(np.ones((3, 4, 4)), [1.5, np.nan, np.inf], 2)
    np.testing.assert_allclose(centred[0], 1)
    assert np.isnan(centred[1:]).all()


def test_bad_pixels_count_as_zero_and_the_input_is_left_alone():
    stamp = np.ma.masked_equal([[1, np.nan, 7], [2, 3, np.inf]], 7)
    assert recenter(stamp, 0.3, 0.4).sum() == pytest.approx(6)
    assert np.isnan(stamp[0, 1])


@pytest.mark.parametrize(("given", "returned"), [(">f4", np.float32), ("i2", np.float64), ("f8", np.float64)])
def test_only_float32_stays_float32(given, returned):
    assert recenter(np.ones((2, 4, 4), given), 1, 1).dtype == returned


def test_no_stamps_give_no_stamps():
    assert recenter(np.ones((0, 4, 5)), [], []).shape == (0, 4, 5)


@pytest.mark.parametrize(
    ("stamps", "x", "cause"),
    [(np.ones(4), 1, "shape"), (np.ones((3, 4, 4)), [1, 2], "each stamp"), ([["a"]], 1, "real numbers")],
)
def test_wrong_input_is_named(stamps, x, cause):
    with pytest.raises(ValueError, match=cause):
        recenter(stamps, x, 1)
