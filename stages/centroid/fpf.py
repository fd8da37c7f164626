"""Fourier phase fitting, on the low modes alone. `reference.fpf` is the same in plain numpy."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.centroid import blocks, waves
from fpfpipe.stages.centroid.batch import Batch
from fpfpipe.stages.centroid.blocks import GROUP, Core, Stars
from fpfpipe.stages.centroid.reference import POWERS, ROUNDS, k_limit
from fpfpipe.stages.centroid.transfer import Block, clear, read, write, zeros
from fpfpipe.stages.centroid.waves import Waves
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics import cholesky
from fpfpipe.stages.numerics.arrays import Doubles, Singles
from fpfpipe.stages.numerics.lanes import LANES, Lanes, anywhere, rint, spread, where

UNSETTLED = 0.05  # pixels; after a last step beyond both this and the error, the fit has failed
FELT = 8.0  # over the taper's limit, in pixels: starlight further out adds under 1% to the error


class Modes(NamedTuple):
    """Half the plane of a stamp's modes, in order of |k|, so that a star needs the first so many."""

    k2: Singles  # (m,)
    rows: NDArray[np.uint32]  # (m, 2): of each mode's cosines among the waves along x and y
    signs: Singles  # (m,), of ky
    terms: Singles  # (m, t): the terms of the phase polynomial. A lower order takes the first few
    products: Singles  # the different monomials that two terms make, likewise
    pairs: NDArray[np.uint32]  # (t, t): the row of `products` for each two terms
    along_x: Waves
    along_y: Waves


def fpf1(batch: Batch) -> Centroids:
    return fit_orders(batch, (1,))[0]


def fpf3(batch: Batch) -> Centroids:
    return fit_orders(batch, (3,))[0]


def fit_orders(batch: Batch, orders: tuple[int, ...]) -> list[Centroids]:
    """The centroids from phase polynomials of several orders, which share the stamps' transforms."""
    values, fill_errors = batch.measure(functools.partial(_measure, orders=orders))
    columns = (slice(4 * i, 4 * i + 4) for i in range(len(orders)))
    return [batch.centroids(values[:, each], fill_errors[:, each]) for each in columns]


def _measure(stars: Stars, orders: tuple[int, ...]) -> Singles:
    """A row for each stamp, with x, y and their variances for each order."""
    _, ny, nx = stars.stamps.shape
    limits = np.asarray(k_limit(stars.table[:, blocks.WIDTH, None], (ny, nx)), np.float32)
    # A block costs what its sharpest star does, so stars of one width go together.
    alike = np.argsort((32 * np.fmax(limits, 0)).astype(np.uint8).take(stars.rows), kind="stable")
    values = np.empty((len(limits), 4 * len(orders)), np.float32)
    sizes = np.array([len(POWERS[order]) for order in orders])
    fit_phases(stars._replace(rows=stars.rows.take(alike)), limits, _modes(ny, nx), sizes, values)
    return values


@functools.lru_cache(maxsize=8)
def _modes(ny: int, nx: int) -> Modes:
    j, i = np.mgrid[-((ny - 1) // 2) : (ny + 1) // 2, : (nx + 1) // 2].reshape(2, -1)
    steps = np.array([i, j])[:, (i > 0) | (j > 0)]
    k = 2 * np.pi * steps / [[nx], [ny]]
    by_size = np.argsort(np.square(k).sum(axis=0), kind="stable")
    (kx, ky), steps, powers = k[:, by_size], np.abs(steps[:, by_size]).T, POWERS[max(POWERS)]
    pairs = [[(p + r, q + s) for r, s in powers] for p, q in powers]
    products = sorted({each for row in pairs for each in row}, key=lambda each: (sum(each), each[1]))
    return Modes(
        (kx**2 + ky**2).astype(np.float32),
        np.ascontiguousarray(2 * steps, np.uint32),
        np.copysign(1, ky, dtype=np.float32),
        _padded([kx**p * ky**q for p, q in powers]),
        _padded([kx**p * ky**q for p, q in products]),
        np.array([[products.index(each) for each in row] for row in pairs], np.uint32),
        waves.along(nx),
        waves.along(ny),
    )


def _padded(columns: list[Doubles]) -> Singles:
    return np.pad(np.stack(columns, axis=1, dtype=np.float32), ((0, 0), (0, -len(columns) % GROUP)))


@kernel(unroll=False)
def fit_phases(stars: Stars, limits: Singles, modes: Modes, sizes: NDArray[np.intp], values: Singles) -> None:
    """Fit polynomials of so many terms as `sizes` says."""
    _, ny, nx = stars.stamps.shape
    size, waves_x, waves_y = len(modes.k2), len(modes.along_x.at_pixels), len(modes.along_y.at_pixels)
    # With an even number of columns, the items of one would compete for a few places in the cache.
    image, half, sums = zeros(ny, nx), zeros(ny + GROUP, waves_x | 1), zeros(waves_x, waves_y)
    folded = zeros(4, max(nx, ny))
    taper, spectrum, turns = zeros(1, size), zeros(2, size), zeros(2, size)
    real, imaginary = zeros(1, size), zeros(1, size)
    curvature, step = zeros(1, modes.products.shape[1]), zeros(1, modes.terms.shape[1])
    most = len(modes.pairs)
    fit, solution, factors = zeros(1, most), zeros(1, most), zeros(most, most)
    for first in range(0, len(stars.rows), LANES):
        core, photons = blocks.load_stars(stars, first, image)
        limit = read(limits, stars.rows, first, 0)
        m, columns, rows = _count_modes(modes, limit, taper)
        for y in range(ny):
            waves.transform(modes.along_x, columns, image[y], folded, half[y])
        for column in range(columns):
            waves.transform(modes.along_y, rows, half[:ny, column], folded, sums[column])
        _gather(modes, m, sums, taper, spectrum)

        for order in range(len(sizes)):
            terms = sizes[order]
            factor = factors[:terms]
            clear(fit)
            fit[0, 0], fit[0, 1] = core.x - (nx - 1) / 2, core.y - (ny - 1) / 2
            for turn in range(ROUNDS):
                _evaluate(modes.terms, fit, terms if turn else 2, m, real)
                _turn(spectrum, m, real, imaginary, turns)
                _sum_modes(modes.products, int(modes.pairs[terms - 1, terms - 1]) + 1, real, m, curvature)
                _sum_modes(modes.terms, terms, imaginary, m, step)
                for a in range(terms):
                    for b in range(a + 1):
                        factor[a, b] = curvature[0, modes.pairs[a, b]]
                cholesky.factorise(factor)
                cholesky.solve(factor, step, 0)
                for term in range(terms):
                    fit[0, term] -= step[0, term]

            for axis in range(2):
                # The centroid moves by Σ real × Im(f e^(iφ)), and each Im has a noise variance of nx ny / 2.
                clear(solution)
                solution[0, axis] = 1
                cholesky.solve(factor, solution, 0)
                _evaluate(modes.terms, solution, terms, m, real)
                variance = spread(0)
                for mode in range(m):
                    real[0, mode] *= taper[0, mode]
                    variance += real[0, mode] * real[0, mode] * (nx * ny / 2)
                if stars.gain < math.inf:
                    _scatter(modes, m, columns, rows, real, turns, sums)
                    light = _starlight(image, core, FELT / limit, modes, columns, rows, sums, half)
                    variance += photons * light
                settled = step[0, axis] * step[0, axis] < max(variance, UNSETTLED**2)
                centre = where(settled, fit[0, axis] + ((ny if axis else nx) - 1) / 2, math.nan)
                write(values, stars.rows, first, 4 * order + axis, centre)
                write(values, stars.rows, first, 4 * order + 2 + axis, variance)


@inner
def _gather(modes: Modes, m: int, sums: Block, taper: Block, spectrum: Block) -> None:
    """The real and imaginary parts of the tapered modes, from the products of cosines and sines."""
    for mode in range(m):
        i, j, sign = modes.rows[mode, 0], modes.rows[mode, 1], modes.signs[mode]
        spectrum[0, mode] = taper[0, mode] * (sums[i, j] - sign * sums[i + 1, j + 1])
        spectrum[1, mode] = -taper[0, mode] * (sums[i + 1, j] + sign * sums[i, j + 1])


@inner
def _evaluate(terms: Singles, coefficients: Block, count: int, m: int, values: Block) -> None:
    """The polynomial at each mode, of the two terms of a plane or the six of a cubic."""
    a, b = coefficients[0, 0], coefficients[0, 1]
    if count == 2:
        for mode in range(m):
            values[0, mode] = a * terms[mode, 0] + b * terms[mode, 1]
        return
    c, d, e, f = coefficients[0, 2], coefficients[0, 3], coefficients[0, 4], coefficients[0, 5]
    for mode in range(m):
        plane = a * terms[mode, 0] + b * terms[mode, 1]
        values[0, mode] = (
            plane + c * terms[mode, 2] + d * terms[mode, 3] + e * terms[mode, 4] + f * terms[mode, 5]
        )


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
        m, columns, rows = m + 1, max(columns, int(modes.rows[m, 0])), max(rows, int(modes.rows[m, 1]))
    return m, columns + 2, rows + 2


@inner
def _sum_modes(matrix: Singles, count: int, values: Block, m: int, sums: Block) -> None:
    """values[:m] @ matrix[:m, :count]"""
    for group in range((count + GROUP - 1) // GROUP):
        found = blocks.dots(matrix, GROUP * group, values[0], 0, m)
        for i in range(GROUP):
            sums[0, GROUP * group + i] = found[i]


@inner
def _cos_sin(angle: Lanes) -> tuple[Lanes, Lanes]:
    """To 2e-6, from polynomials fitted over one turn."""
    turns = angle * (1 / (2 * math.pi))
    turns -= rint(turns)
    t = turns * turns
    cos = 0.99999921 + t * (-19.73898 + t * (64.928654 + t * (-85.271578 + t * (58.790267 - t * 21.070705))))
    sin = 6.2831828 + t * (-41.341419 + t * (81.596136 + t * (-76.57966 + t * (41.203621 - t * 12.268664))))
    return cos, sin * turns


@inner
def _scatter(
    modes: Modes, m: int, columns: int, rows: int, response: Block, turns: Block, amplitudes: Block
) -> None:
    """The reverse of `_gather`: how far each product of waves, at [along x, along y], moves the centroid."""
    for i in range(columns):
        for j in range(rows):
            amplitudes[i, j] = 0
    for mode in range(m):
        i, j, sign = modes.rows[mode, 0], modes.rows[mode, 1], modes.signs[mode]
        cos, sin = response[0, mode] * turns[0, mode], response[0, mode] * turns[1, mode]
        amplitudes[i, j] += sin
        amplitudes[i + 1, j + 1] -= sign * sin
        amplitudes[i + 1, j] -= cos
        amplitudes[i, j + 1] -= sign * cos


@inner
def _starlight(
    image: Block,
    core: Core,
    reach: Lanes,
    modes: Modes,
    columns: int,
    rows: int,
    amplitudes: Block,
    half: Block,
) -> Lanes:
    """Σ g² I within reach. g is how far a pixel moves the centroid: the amplitudes, transformed back."""
    (x0, x1), (y0, y1) = blocks.span(core.x, reach, image.shape[1]), blocks.span(core.y, reach, len(image))
    for i in range(columns):
        for y in range(max(y0, 0), y1, GROUP):
            found = blocks.dots(modes.along_y.at_pixels, y, amplitudes[i], 0, rows)
            for k in range(GROUP):
                half[y + k, i] = found[k]
    total = spread(0)
    for y in range(max(y0, 0), y1):
        row = spread(0)
        for x in range(max(x0, 0), x1, GROUP):
            g = blocks.dots(modes.along_x.at_pixels, x, half[y], 0, columns)
            for k in range(GROUP):
                if x + k < x1:
                    row += where(abs(x + k - core.x) < reach, g[k] * g[k] * image[y, x + k], 0)
        total += where(abs(y - core.y) < reach, row, 0)
    return max(total, 0)
