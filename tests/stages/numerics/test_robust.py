import numpy as np
import pytest

from fpfpipe.stages.numerics.robust import median, quantile, scatter, weighted_median


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("highest", [0.7, np.inf])
def test_the_median_is_numpys_with_or_without_nans(axis, highest):
    values = np.random.default_rng(0).normal(size=(9, 12))
    values[values > highest] = np.nan
    given = values.copy()
    np.testing.assert_allclose(median(values, axis=axis), np.nanmedian(values, axis))
    np.testing.assert_array_equal(values, given)


def test_the_median_takes_the_chosen_entries_and_is_nan_without_any():
    values = np.array([[1.0, 50, 3, 2], [np.nan, 0, np.nan, np.nan]])
    np.testing.assert_array_equal(median(values, np.array([True, False, True, True])), [2, np.nan])
    assert np.isnan(median(values, np.zeros(4, bool))).all()
    assert np.isnan(median(np.empty(0)))


def test_the_scatter_is_that_of_the_gaussian_under_the_outliers():
    residuals = np.random.default_rng(0).normal(0, 3, 20_000)
    residuals[::100] = 1e6
    assert scatter(residuals) == pytest.approx(3, rel=0.03)  # 0.8% of noise, and 1% from the outliers


def test_a_weight_counts_as_so_many_copies():
    values, weights = np.random.default_rng(0).normal(size=9), np.arange(1, 10)
    assert weighted_median(values, weights) == np.median(np.repeat(values, weights))


@pytest.mark.parametrize("n", [1, 2, 7, 100])
def test_a_quantile_is_numpys(n):
    values = np.random.default_rng(n).normal(size=n)
    for share in 0, 0.05, 0.75, 1:
        assert quantile(values, share) == pytest.approx(np.quantile(values, share))
