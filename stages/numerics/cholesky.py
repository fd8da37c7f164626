"""Small symmetric systems, within kernels. The elements may be numbers, or 16 lanes."""

import math
from typing import Any

from fpfpipe.stages.jit import inner


@inner
def factorise(matrix: Any) -> None:
    """Cholesky's factor in the lower half, with its diagonal inverted. NaN unless positive definite."""
    for a in range(len(matrix)):
        for b in range(a + 1):
            rest = matrix[a, b]
            for c in range(b):
                rest -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = 1 / math.sqrt(rest) if a == b else rest * matrix[b, b]


@inner
def solve(factor: Any, vectors: Any, row: int) -> None:
    """Replace a row v by matrix⁻¹ v."""
    for a in range(len(factor)):
        rest = vectors[row, a]
        for b in range(a):
            rest -= factor[a, b] * vectors[row, b]
        vectors[row, a] = rest * factor[a, a]
    for a in range(len(factor) - 1, -1, -1):
        rest = vectors[row, a]
        for b in range(a + 1, len(factor)):
            rest -= factor[b, a] * vectors[row, b]
        vectors[row, a] = rest * factor[a, a]
