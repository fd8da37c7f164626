"""The peak of a quadratic through the smoothed star. `reference.poly` is the same in plain numpy."""

import math

import numpy as np

from fpfpipe.stages.centroid import blocks
from fpfpipe.stages.centroid.batch import Batch
from fpfpipe.stages.centroid.blocks import Span, Stars, Windows
from fpfpipe.stages.centroid.reference import SMOOTHING
from fpfpipe.stages.centroid.transfer import Block, write, zeros
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Singles
from fpfpipe.stages.numerics.gaussian import REACH
from fpfpipe.stages.numerics.lanes import LANES, Lanes, anywhere, rint, where

MOST_STEPS = 4  # from the core to the brightest pixel


def poly(batch: Batch) -> Centroids:
    return batch.centroids(*batch.measure(_measure))


def _measure(stars: Stars) -> Singles:
    values = np.empty((len(stars.table), 4), np.float32)
    _fit_peaks(stars, values)
    return values


@kernel(unroll=False)
def _fit_peaks(stars: Stars, values: Singles) -> None:
    _, ny, nx = stars.stamps.shape
    image, work, weights = zeros(ny, nx), Windows(zeros(nx, 4), zeros(ny, 4), zeros(4, 4)), zeros(3, 3)
    patch = work.sums
    for first in range(0, len(stars.rows), LANES):
        core, photons = blocks.load_stars(stars, first, image)
        next_column, next_row = rint(core.x), rint(core.y)
        for _ in range(MOST_STEPS):
            column, row = next_column, next_row
            columns = _kernels(column, SMOOTHING * core.width, work.along_x)
            rows = _kernels(row, SMOOTHING * core.width, work.along_y)
            blocks.project(image, columns, rows, work)
            brightest = patch[1, 1]
            for j in range(3):
                for i in range(3):
                    next_column = where(patch[j, i] > brightest, column + (i - 1), next_column)
                    next_row = where(patch[j, i] > brightest, row + (j - 1), next_row)
                    brightest = max(patch[j, i], brightest)
            if not anywhere(brightest > patch[1, 1]):
                break

        # On a 3×3 grid, the least squares for a + bx + cy + dx² + exy + fy² are plain sums.
        b = c = d = e = f = 0.0
        for j in range(3):
            for i in range(3):
                x, y, z = i - 1, j - 1, patch[j, i]
                b, c, e = b + z * (x / 6), c + z * (y / 6), e + z * (x * y / 4)
                d, f = d + z * (x * x / 2 - 1 / 3), f + z * (y * y / 2 - 1 / 3)
        determinant = where((d < 0) & (4 * d * f > e * e), 4 * d * f - e * e, math.nan)  # NaN unless a peak
        dx, dy = (e * c - 2 * f * b) / determinant, (e * b - 2 * d * c) / determinant
        write(values, stars.rows, first, 0, column + dx)
        write(values, stars.rows, first, 1, row + dy)

        # Each of the nine values tilts the quadratic at its peak, and the inverse curvature moves the peak.
        for axis, by_x, by_y in (0, 2 * f, -e), (1, -e, 2 * d):
            for j in range(3):
                for i in range(3):
                    x, y = i - 1, j - 1
                    tilt_x = x / 6 + dx * (x * x - 2 / 3) + dy * (x * y / 4)
                    tilt_y = y / 6 + dy * (y * y - 2 / 3) + dx * (x * y / 4)
                    weights[j, i] = (by_x * tilt_x + by_y * tilt_y) / determinant
            write(
                values, stars.rows, first, 2 + axis, _propagate(image, columns, rows, work, weights, photons)
            )


@inner
def _kernels(middle: Lanes, width: Lanes, windows: Block) -> Span:
    """The smoothing kernel along one axis, about three pixels in a row."""
    start, stop = blocks.span(middle, REACH * width + 1.01, len(windows))
    for i in range(3):
        for pixel in range(max(start, 0), stop):
            windows[pixel, i] = blocks.gaussian((pixel - (i - 1) - middle) / width)
    return start, stop


@inner
def _propagate(
    image: Block, columns: Span, rows: Span, work: Windows, weights: Block, photons: Lanes
) -> Lanes:
    """The variance of Σ weights × sums, where `blocks.project` makes the sums."""
    (x0, x1), (y0, y1) = columns, rows
    along_x, along_y = work.along_x, work.along_y
    sky = star = 0.0
    for y in range(max(y0, 0), y1):
        first = second = third = 0.0
        for j in range(3):
            first += along_y[y, j] * weights[j, 0]
            second += along_y[y, j] * weights[j, 1]
            third += along_y[y, j] * weights[j, 2]
        for x in range(max(x0, 0), x1):
            influence = first * along_x[x, 0] + second * along_x[x, 1] + third * along_x[x, 2]
            sky += influence * influence
            star += influence * influence * image[y, x]
    return sky + photons * max(star, 0)
