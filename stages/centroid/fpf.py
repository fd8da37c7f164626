"""Fourier phase fitting, on the low modes alone. `reference.fpf` is the same in plain numpy."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.centroid import blocks
from fpfpipe.stages.centroid.batch import Batch
from fpfpipe.stages.centroid.blocks import Stars
from fpfpipe.stages.centroid.lanes import (
    LANES,
    Block,
    Lanes,
    anywhere,
    clear,
    read,
    rint,
    spread,
    where,
    write,
    zeros,
)
from fpfpipe.stages.centroid.reference import POWERS, ROUNDS, k_limit
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Doubles, Singles

GROUP = 4  # the matrix products keep this many sums in registers, and the tables are padded to suit
UNSETTLED = 0.05  # pixels; after a last step beyond both this and the error, the fit has failed


class Modes(NamedTuple):
    """Half the plane of a stamp's modes, in order of |k|, so that a star needs the first so many."""

    k2: Singles  # (m,)
    steps: NDArray[np.int32]  # (m, 2): kx and ky, in steps of the grid
    terms: Singles  # (t, m): the terms of the phase polynomial
    products: Singles  # (t (t + 1) / 2, m): of each pair of terms, by `_pair`
    waves_x: Singles  # rows cos(0), sin(0), cos(k x), sin(k x), cos(2 k x), ...; x is from the stamp's middle
    waves_y: Singles


def fpf1(batch: Batch) -> Centroids:
    return batch.centroids(*batch.measure(functools.partial(_measure, order=1)))


def fpf3(batch: Batch) -> Centroids:
    return batch.centroids(*batch.measure(functools.partial(_measure, order=3)))


def _measure(stars: Stars, order: int) -> Singles:
    """A row of x, y and their variances for each star."""
    _, ny, nx = stars.stamps.shape
    limits = np.asarray(k_limit(stars.table[:, blocks.WIDTH, None], (ny, nx)), np.float32)
    values = np.empty((len(stars.rows), 4), np.float32)
    fit_phases(stars, limits, _modes(ny, nx, order), len(POWERS[order]), values)
    return values


@functools.lru_cache(maxsize=8)
def _modes(ny: int, nx: int, order: int) -> Modes:
    j, i = np.mgrid[-((ny - 1) // 2) : (ny + 1) // 2, : (nx + 1) // 2].reshape(2, -1)
    k2 = (2 * np.pi * i / nx) ** 2 + (2 * np.pi * j / ny) ** 2
    keep = np.argsort(k2, kind="stable")
    keep = keep[(i[keep] > 0) | (j[keep] > 0)]
    kx, ky = 2 * np.pi * i[keep] / nx, 2 * np.pi * j[keep] / ny
    terms = [kx**p * ky**q for p, q in POWERS[order]]
    products = [terms[a] * terms[b] for a in range(len(terms)) for b in range(a + 1)]
    steps = np.column_stack([i[keep], j[keep]]).astype(np.int32)
    return Modes(
        k2[keep].astype(np.float32), steps, _padded(terms), _padded(products), _waves(nx), _waves(ny)
    )


def _waves(size: int) -> Singles:
    angles = np.outer(2 * np.pi * np.arange((size + 1) // 2) / size, np.arange(size) - (size - 1) / 2)
    return _padded([wave(angle) for angle in angles for wave in (np.cos, np.sin)])


def _padded(rows: list[Doubles]) -> Singles:
    return np.pad(np.array(rows, np.float32), ((0, -len(rows) % GROUP), (0, 0)))


@kernel()
def fit_phases(stars: Stars, limits: Singles, modes: Modes, n_terms: int, values: Singles) -> None:
    _, ny, nx = stars.stamps.shape
    size, waves_x, waves_y = len(modes.k2), len(modes.waves_x), len(modes.waves_y)
    image, half, waves = zeros(ny, nx), zeros(waves_x, ny), zeros(waves_y, waves_x)
    folded = zeros(2, max(nx, ny))
    taper, spectrum, turns = zeros(1, size), zeros(2, size), zeros(2, size)
    real, imaginary = zeros(1, size), zeros(1, size)
    curvature, step = zeros(len(modes.products), 1), zeros(len(modes.terms), 1)
    fit, solution = zeros(n_terms, 1), zeros(n_terms, 1)
    for first in range(0, len(stars.rows), LANES):
        core, photons = blocks.load_stars(stars, first, image)
        m, columns, rows = _count_modes(modes, read(limits, first, 0), taper)
        _transform(modes.waves_x, columns, image, ny, folded, half)
        _transform(modes.waves_y, rows, half, columns, folded, waves)
        _gather(modes, m, waves, taper, spectrum)

        clear(fit)
        fit[0, 0], fit[1, 0] = core.x - (nx - 1) / 2, core.y - (ny - 1) / 2
        for _ in range(ROUNDS):
            _evaluate(modes.terms, fit, m, real)
            _turn(spectrum, m, real, imaginary, turns)
            _sum_modes(modes.products, real, m, curvature)
            _sum_modes(modes.terms, imaginary, m, step)
            _factorise(curvature, n_terms)
            _solve(curvature, n_terms, step)
            for term in range(n_terms):
                fit[term, 0] -= step[term, 0]

        for axis in range(2):
            # The centroid moves by Σ real × Im(f e^(iφ)), and each Im has a noise variance of nx ny / 2.
            clear(solution)
            solution[axis, 0] = 1
            _solve(curvature, n_terms, solution)
            _evaluate(modes.terms, solution, m, real)
            variance = spread(0)
            for mode in range(m):
                real[0, mode] *= taper[0, mode]
                variance += real[0, mode] * real[0, mode] * (nx * ny / 2)
            if stars.gain < math.inf:
                variance += photons * _starlight(image, modes, m, columns, rows, real, turns, half, waves)
            settled = step[axis, 0] * step[axis, 0] < max(variance, UNSETTLED**2)
            middle = ((ny if axis else nx) - 1) / 2
            write(values, first, axis, where(settled, fit[axis, 0] + middle, math.nan))
            write(values, first, 2 + axis, variance)


@inner
def _transform(waves: Singles, count: int, block: Block, rows: int, folded: Block, product: Block) -> None:
    """waves[:count] @ block[:rows].T. Cosines see a row's even part and sines its odd part: half the work."""
    size = block.shape[1]
    for y in range(rows):
        for x in range((size + 1) // 2):
            left, right = block[y, x], block[y, max(size - 1 - x, 0)]
            folded[0, x], folded[1, x] = left if 2 * x + 1 == size else left + right, left - right
        for group in range((count + GROUP - 1) // GROUP):
            row = GROUP * group
            first = second = third = fourth = spread(0)
            for x in range((size + 1) // 2):
                first += waves[row, x] * folded[0, x]
                second += waves[row + 1, x] * folded[1, x]
                third += waves[row + 2, x] * folded[0, x]
                fourth += waves[row + 3, x] * folded[1, x]
            product[row, y], product[row + 1, y] = first, second
            product[row + 2, y], product[row + 3, y] = third, fourth


@inner
def _gather(modes: Modes, m: int, waves: Block, taper: Block, spectrum: Block) -> None:
    """The real and imaginary parts of the tapered modes, from the products of cosines and sines."""
    for mode in range(m):
        i, j, sign = _wave_rows(modes, mode)
        spectrum[0, mode] = taper[0, mode] * (waves[j, i] - sign * waves[j + 1, i + 1])
        spectrum[1, mode] = -taper[0, mode] * (waves[j, i + 1] + sign * waves[j + 1, i])


@inner
def _evaluate(terms: Singles, coefficients: Block, m: int, values: Block) -> None:
    """The polynomial at each mode. Its terms come in pairs."""
    for pair in range(len(coefficients) // 2):
        one, other = coefficients[2 * pair, 0], coefficients[2 * pair + 1, 0]
        for mode in range(m):
            value = one * terms[2 * pair, mode] + other * terms[2 * pair + 1, mode]
            values[0, mode] = values[0, mode] + value if pair else value


@inner
def _turn(spectrum: Block, m: int, real: Block, imaginary: Block, turns: Block) -> None:
    """f e^(iφ), where `real` holds φ at first. `turns` keeps e^(iφ)."""
    for mode in range(m):
        cos, sin = _cos_sin(real[0, mode])
        turns[0, mode], turns[1, mode] = cos, sin
        real[0, mode] = spectrum[0, mode] * cos - spectrum[1, mode] * sin
        imaginary[0, mode] = spectrum[0, mode] * sin + spectrum[1, mode] * cos


@inner
def _count_modes(modes: Modes, limit: Lanes, taper: Block) -> tuple[int, int, int]:
    """Fill in the taper. Return how many modes any lane needs, and how many waves along x and y."""
    m = columns = rows = 0
    scale = 1 / (limit * limit)
    while m < len(modes.k2) and anywhere(modes.k2[m] * scale < 1):
        root = max(1 - modes.k2[m] * scale, 0)
        taper[0, m] = root * root
        i, j, _ = _wave_rows(modes, m)
        m, columns, rows = m + 1, max(columns, i + 2), max(rows, j + 2)
    return m, columns, rows


@inner
def _wave_rows(modes: Modes, mode: int) -> tuple[int, int, float]:
    """The rows of a mode's cosines among the waves along x and y, and the sign of its ky."""
    return (
        2 * abs(modes.steps[mode, 0]),
        2 * abs(modes.steps[mode, 1]),
        math.copysign(1, modes.steps[mode, 1]),
    )


@inner
def _sum_modes(matrix: Singles, values: Block, m: int, sums: Block) -> None:
    """matrix[:, :m] @ values[:m]"""
    for group in range(len(matrix) // GROUP):
        row = GROUP * group
        first = second = third = fourth = spread(0)
        for mode in range(m):
            first += matrix[row, mode] * values[0, mode]
            second += matrix[row + 1, mode] * values[0, mode]
            third += matrix[row + 2, mode] * values[0, mode]
            fourth += matrix[row + 3, mode] * values[0, mode]
        sums[row, 0], sums[row + 1, 0], sums[row + 2, 0], sums[row + 3, 0] = first, second, third, fourth


@inner
def _cos_sin(angle: Lanes) -> tuple[Lanes, Lanes]:
    """To 1e-6, from the Taylor series of half the angle."""
    half = angle / 2 - math.pi * rint(angle * (1 / (2 * math.pi)))
    t = half * half
    cos = 1 + t * (-1 / 2 + t * (1 / 24 + t * (-1 / 720 + t * (1 / 40320 - t * (1 / 3628800)))))
    sin = half * (1 + t * (-1 / 6 + t * (1 / 120 + t * (-1 / 5040 + t * (1 / 362880 - t * (1 / 39916800))))))
    return cos * cos - sin * sin, 2 * sin * cos


@inner
def _pair(a: int, b: int) -> int:
    """Where element (a, b ≤ a) of a symmetric matrix is kept."""
    return a * (a + 1) // 2 + b


@inner
def _factorise(matrix: Block, size: int) -> None:
    """Cholesky's factor in place, with its diagonal inverted. NaN unless the matrix is positive definite."""
    for a in range(size):
        for b in range(a + 1):
            rest = matrix[_pair(a, b), 0]
            for c in range(b):
                rest -= matrix[_pair(a, c), 0] * matrix[_pair(b, c), 0]
            matrix[_pair(a, b), 0] = 1 / math.sqrt(rest) if a == b else rest * matrix[_pair(b, b), 0]


@inner
def _solve(factor: Block, size: int, vector: Block) -> None:
    for a in range(size):
        for b in range(a):
            vector[a, 0] -= factor[_pair(a, b), 0] * vector[b, 0]
        vector[a, 0] *= factor[_pair(a, a), 0]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            vector[a, 0] -= factor[_pair(b, a), 0] * vector[b, 0]
        vector[a, 0] *= factor[_pair(a, a), 0]


@inner
def _starlight(
    image: Block,
    modes: Modes,
    m: int,
    columns: int,
    rows: int,
    response: Block,
    turns: Block,
    half: Block,
    waves: Block,
) -> Lanes:
    """Σ g² I, where g is how far each pixel moves the centroid: the responses, transformed back."""
    clear(waves)
    for mode in range(m):
        i, j, sign = _wave_rows(modes, mode)
        cos, sin = response[0, mode] * turns[0, mode], response[0, mode] * turns[1, mode]
        waves[j, i] += sin
        waves[j + 1, i + 1] -= sign * sin
        waves[j, i + 1] -= cos
        waves[j + 1, i] -= sign * cos
    total = spread(0)
    for y in range(image.shape[0]):
        for i in range(columns):
            wave = spread(0)
            for j in range(rows):
                wave += modes.waves_y[j, y] * waves[j, i]
            half[i, y] = wave
        for x in range(image.shape[1]):
            influence = spread(0)
            for i in range(columns):
                influence += modes.waves_x[i, x] * half[i, y]
            total += influence * influence * image[y, x]
    return max(total, 0)
