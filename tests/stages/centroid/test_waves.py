import numba
import numpy as np
import pytest

from fpfpipe.stages.centroid import waves
from fpfpipe.stages.centroid.transfer import zeros
from fpfpipe.stages.numerics.lanes import pick


@numba.njit
def transformed(table, row):
    block, folded, sums = zeros(1, len(row)), zeros(4, len(row)), zeros(1, len(table.at_pixels))
    for x in range(len(row)):
        block[0, x] = row[x]
    waves.transform(table, sums.size, block[0], folded, sums[0])
    return np.array([pick(sums[0, wave], 3) for wave in range(sums.size)])


@pytest.mark.parametrize("size", [5, 6, 8, 25, 32, 34, 47])
def test_the_folded_transform_is_the_fourier_transform_about_the_middle(size):
    row = np.random.default_rng(size).normal(size=size)
    wanted = np.fft.rfft(row) * np.exp(2j * np.pi * np.fft.rfftfreq(size) * (size - 1) / 2)
    cos, sin = transformed(waves.along(size), row).reshape(-1, 2)[: len(wanted)].T
    np.testing.assert_allclose(cos - 1j * sin, wanted, atol=1e-5)  # float32
