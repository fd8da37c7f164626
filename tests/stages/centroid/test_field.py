import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fpfpipe.stages.centroid import field


@numba.njit
def median(values, weights):
    return field.median(values, weights, np.empty_like(values))


@given(st.lists(st.tuples(st.integers(-4, 4) | st.floats(-1e6, 1e6, width=32), st.booleans()), max_size=40))
def test_the_median_is_numpys_of_the_values_with_weight(rows):
    values, weights = np.array([(0.5, True), *rows], np.float32).T.copy()
    assert median(values, weights) == np.median(values[weights > 0].astype(float))
