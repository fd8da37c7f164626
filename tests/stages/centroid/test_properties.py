import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fpfpipe.stages.centroid.measure import centroid
from fpfpipe.stages.centroid.settings import METHODS
from fpfpipe.stages.data.centroids import CentroidFlag
from tests.stages.centroid.truth import centres, errors, turned_coma

pytestmark = pytest.mark.parametrize("method", METHODS)
shapes = st.sampled_from([(32, 32), (25, 25), (21, 34)])
seeds = st.integers(0, 1000)
ROUNDING = 1e-3  # pixels: float32 sums in another order


def stamps_of(shape, seed):
    return turned_coma(20, shape)[np.zeros(20, int)].observe(200, seed)


@given(shapes, seeds, st.sampled_from([0, 1]))
def test_a_flipped_star_has_the_flipped_centroid(method, shape, seed, axis):
    stamps = stamps_of(shape, seed)
    straight, flipped = centroid(stamps, method), centroid(np.flip(stamps, 2 - axis), method)
    wanted = centres(straight)
    wanted[axis] = shape[1 - axis] - 1 - wanted[axis]
    np.testing.assert_allclose(centres(flipped), wanted, atol=ROUNDING)
    np.testing.assert_allclose(errors(flipped), errors(straight), rtol=0.01)


@given(seeds)
def test_a_transposed_star_has_x_and_y_swapped(method, seed):
    stamps = stamps_of((32, 32) if method == "pooled" or seed % 2 else (21, 34), seed)
    straight, transposed = centroid(stamps, method), centroid(stamps.mT, method)
    np.testing.assert_allclose(centres(transposed)[::-1], centres(straight), atol=ROUNDING)
    np.testing.assert_allclose(errors(transposed)[::-1], errors(straight), rtol=0.01)


@given(st.integers(-4, 4), st.integers(-4, 4))
def test_a_shifted_star_has_the_shifted_centroid(method, dx, dy):
    wide = 1000 * turned_coma(20, (48, 48)).clean[[0] * 12]
    middle, shifted = (
        centroid(wide[:, 8 - j : 40 - j, 8 - i : 40 - i], method, 1) for i, j in [(0, 0), (dx, dy)]
    )
    # The stamp cuts the wings at another radius.
    np.testing.assert_allclose(centres(shifted), centres(middle) + np.c_[[dx, dy]], atol=0.02)


@given(shapes, seeds, st.floats(-15, 15))
def test_the_pixel_unit_does_not_matter(method, shape, seed, exponent):
    stamps, unit = stamps_of(shape, seed), 10**exponent
    plain, scaled = centroid(stamps, method, gain=3), centroid(stamps * unit, method, gain=3 / unit)
    np.testing.assert_allclose(centres(scaled), centres(plain), atol=ROUNDING)
    np.testing.assert_allclose(errors(scaled), errors(plain), rtol=0.01)


@given(st.integers(0, 33), st.integers(0, 33), st.floats(), st.none() | st.floats(0, 1e6))
def test_a_constant_stamp_has_no_star(method, ny, nx, level, sigma):
    result = centroid(np.full((6, ny, nx), level), method, sigma)
    assert (result.flags == CentroidFlag.NO_STAR).all()
    assert np.isnan([*centres(result), *errors(result)]).all()


@given(shapes, seeds, st.sampled_from([0, -1, 1e-60]))
def test_noise_and_negative_or_vanishing_stars_are_flagged(method, shape, seed, factor):
    noise = np.random.default_rng(seed).normal(size=(20, *shape))
    assert centroid(factor * stamps_of(shape, seed) if factor else noise, method).flags.all()


@given(arrays(np.float32, st.tuples(st.integers(0, 7), st.integers(1, 12), st.integers(1, 12))))
def test_any_pixels_give_a_number_with_an_error_or_else_a_flag(method, stamps):
    with warnings.catch_warnings(action="error"):
        result = centroid(stamps, method)
    good = result.flags == 0
    assert (errors(result)[:, good] > 0).all()
    assert (np.abs(centres(result)[:, good]) < 12).all()


@given(seeds)
def test_bad_stamps_leave_the_others_measured(method, seed):
    stamps = stamps_of((32, 32), seed)
    stamps[0], stamps[1], stamps[2], stamps[3] = np.nan, 0, -stamps[2], 1e300
    with warnings.catch_warnings(action="error"):
        result = centroid(stamps, method)
    assert result.flags[:4].all()
    assert not result.flags[4:].any()
