import math

import numba
import numpy as np
import pytest

from fpfpipe.stages.centroid import blocks
from fpfpipe.stages.centroid.transfer import read, write, zeros
from fpfpipe.stages.numerics.lanes import LANES, anywhere, rint, where


@numba.njit
def arithmetic(table, rows):
    for first in range(0, len(rows), LANES):
        a, b = read(table, rows, first, 0), read(table, rows, first, 1)
        write(
            table,
            rows,
            first,
            2,
            where((a > b) | ~(a == a), -1, math.sqrt(abs(a * b - 2)) / (1 + max(a, 0.5)) + rint(b)),
        )
        write(table, rows, first, 3, blocks.gaussian(4 * b))
        write(table, rows, first, 4, where(anywhere(a > 100), 1, 0))


@numba.njit
def copy(stars, copies):
    block = zeros(*stars.stamps.shape[1:])
    for first in range(0, len(stars.rows), LANES):
        blocks.load(stars, first, block)
        for pixel in range(block.size):
            write(copies, stars.rows, first, pixel, block[pixel // block.shape[1], pixel % block.shape[1]])


def test_lanes_compute_what_numpy_does_and_keep_to_their_rows():
    room = np.random.default_rng(0).normal(size=(40, 5)).astype(np.float32)
    room[3, 0], room[20, 0] = np.nan, 200
    beyond = room[37:].copy()
    arithmetic(room, np.arange(37))

    a, b, mixed, gaussian, large = room[:37].T
    wanted = np.where(
        (a > b) | np.isnan(a), -1, np.sqrt(abs(a * b - 2)) / (1 + np.maximum(a, 0.5)) + b.round()
    )
    np.testing.assert_allclose(mixed, wanted, atol=1e-6)  # float32
    np.testing.assert_allclose(gaussian, np.exp(-8 * b**2), atol=5e-5)  # where the window is cut off
    np.testing.assert_array_equal(large, np.arange(37) // LANES == 1)
    np.testing.assert_array_equal(room[37:], beyond)


@pytest.mark.parametrize("shape", [(5, 5), (7, 9), (32, 32)])
def test_chosen_stamps_reach_their_lanes_unchanged(shape):
    stamps = np.random.default_rng(0).normal(size=(30, *shape)).astype(np.float32)
    rows = np.arange(29, 10, -1)
    copies = np.empty_like(stamps)
    copy(blocks.Stars(stamps, rows, np.empty((0, 0), np.float32), 1.0), copies.reshape(30, -1))
    np.testing.assert_array_equal(copies[rows], stamps[rows])
