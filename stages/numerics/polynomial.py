"""Polynomials of position on a detector: products of Legendre polynomials Pi(u) Pj(v)."""

import functools

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.numerics.arrays import Doubles, Floats


def scaled_positions(x: Floats, y: Floats, extent: tuple[int, int, int, int]) -> tuple[Floats, Floats]:
    """(u, v), which run from −1 to 1 between the outer edges of the pixels x0 <= x < x1, y0 <= y < y1."""
    x0, x1, y0, y1 = extent
    u, v = 2 * (x + 0.5 - x0) / (x1 - x0) - 1, 2 * (y + 0.5 - y0) / (y1 - y0) - 1
    return np.clip(u, -1, 1), np.clip(v, -1, 1)


def count_terms(order: int) -> int:
    return (order + 1) * (order + 2) // 2


@functools.cache
def term_degrees(order: int) -> NDArray[np.intp]:
    """(2, terms): i and j of each term, sorted by i + j and then by j. Stored models rest on this order."""
    return np.array([(total - j, j) for total in range(order + 1) for j in range(total + 1)]).T


def polynomial_terms(u: Floats, v: Floats, order: int) -> Doubles:
    """(terms, n), by Bonnet's recursion, which is several times faster than numpy's `legvander`."""
    legendre = np.ones((order + 2, 2, len(u)))
    legendre[1] = u, v
    for n in range(1, order):
        legendre[n + 1] = (2 * n + 1) / (n + 1) * legendre[1] * legendre[n] - n / (n + 1) * legendre[n - 1]
    i, j = term_degrees(order)
    return legendre[i, 0] * legendre[j, 1]
