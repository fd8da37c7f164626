"""Lanes as 16 pixels of a row. The centroid stage's tests have them as 16 stars."""

import numpy as np
import pytest
from numba import TypingError

from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics.lanes import (
    LANES,
    counting,
    exp,
    highest,
    load,
    load_one,
    pair_sums,
    store,
    total,
)


@kernel()
def across(values, start, out):
    first, second = load(values, start), load(values, start + LANES)
    store(out, 0, pair_sums(first, second))
    store(out, LANES, counting() * load_one(values, start))
    return total(first), highest(first)


@kernel()
def exponentials(values, out):
    for start in range(0, len(values), LANES):
        store(out, start, exp(load(values, start)))


@pytest.mark.parametrize("start", [0, 1, 7, 18])
def test_a_run_may_start_at_any_flat_index(start):
    values, out = np.random.default_rng(start).normal(size=(5, 10)).astype("f4"), np.empty((2, LANES), "f4")
    run = values.ravel()[start : start + 2 * LANES]
    assert across(values, start, out) == pytest.approx((run[:LANES].sum(), run[:LANES].max()), abs=1e-5)
    np.testing.assert_array_equal(out, [run[::2] + run[1::2], np.arange(LANES, dtype="f4") * run[0]])


def test_exp_is_good_to_the_rounding_of_its_argument():
    x = np.linspace(-100, 100, 4000 * LANES, dtype=np.float32)
    exponentials(x, found := np.empty_like(x))
    bounded = x.clip(-80, 80).astype(float)
    assert np.all(abs(found / np.exp(bounded) - 1) < 3e-7 + 1.2e-7 * abs(bounded))


@pytest.mark.parametrize("values", [np.zeros(64), np.zeros(64, np.float32)[::2]])
def test_an_array_of_another_type_or_with_gaps_is_refused(values):
    with pytest.raises(TypingError):
        across(values, 0, np.empty(2 * LANES, np.float32))
