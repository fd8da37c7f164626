import numpy as np
import pytest
from numpy.polynomial.legendre import legvander

from fpfpipe.stages.numerics.polynomial import count_terms, polynomial_terms, scaled_positions, term_degrees


@pytest.mark.parametrize("order", range(7))
def test_the_terms_are_products_of_numpys_legendre_polynomials(order):
    u, v = np.random.default_rng(0).uniform(-1, 1, (2, 20))
    i, j = term_degrees(order)
    assert len({*zip(i, j, strict=True)}) == count_terms(order)
    wanted = legvander(u, order)[:, i] * legvander(v, order)[:, j]
    np.testing.assert_allclose(polynomial_terms(u, v, order), wanted.T, atol=1e-14)


def test_the_terms_keep_the_order_that_stored_models_have():
    assert term_degrees(2).T.tolist() == [[0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [0, 2]]


def test_positions_run_from_edge_to_edge_and_stop_there():
    u, v = scaled_positions(np.array([9.5, 19.5, 99]), np.array([3.5, -0.5, 1.5]), (10, 30, 0, 4))
    np.testing.assert_allclose([u, v], [[-1, 0, 1], [1, -1, 0]])
