import warnings

import numpy as np
import pytest

from fpfpipe.stages.numerics.stacks import median_stamp, rescaled, sum_where


@pytest.mark.parametrize("n", [1, 2, 3, 7, 8, 25, 33, 64, 100])
@pytest.mark.parametrize("size", [3, 4, 9, 32])
def test_the_median_stamp_is_numpys(n, size):
    rng = np.random.default_rng([n, size])
    stamps = rng.normal(size=(n, size, size)).round(1).astype(np.float32)  # with ties
    stamps[rng.random(stamps.shape) < np.linspace(0, 1, size)] = np.nan
    with warnings.catch_warnings(action="ignore"):  # the last column has no value
        expected = np.nanmedian(stamps, axis=0)
    np.testing.assert_array_equal(median_stamp(stamps), expected)


@pytest.mark.parametrize("rows", [[4, 0, 4], []])
@pytest.mark.parametrize("dtype", ["f4", ">f8"])
def test_chosen_stamps_are_scaled_levelled_and_masked(rows, dtype):
    rng, rows = np.random.default_rng(0), np.array(rows, np.intp)
    stamps, good = rng.normal(size=(5, 9, 18)).astype(dtype)[..., ::2], rng.random((len(rows), 9, 9)) < 0.7
    scale, weights = rng.uniform(1, 2, len(rows)), rng.random((9, 9))
    expected = np.where(good, stamps[rows] * scale[:, None, None] - 0.5, 0)
    np.testing.assert_allclose(rescaled(stamps, good, scale, 0.5, rows), expected, atol=1e-6)
    np.testing.assert_allclose(sum_where(good, weights), np.sum(good * weights, axis=(1, 2)), rtol=1e-6)
