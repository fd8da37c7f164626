"""The kernel that moves stamps, beside its slow twin and a star that is drawn where it should land."""

import numpy as np
import pytest

from fpfpipe.stages.psf.resample import render
from fpfpipe.stages.psf.shift import shift, shift_sums


@pytest.mark.parametrize("size", [5, 17, 32, 48])
def test_the_kernel_agrees_with_render_for_any_shift(size):
    rng = np.random.default_rng(size)
    dx = np.r_[0, 1, -1, 0.5, -0.5, 1e-17, -1e-17, size - 0.01, 0.01 - size, rng.uniform(-4, 4, 30)]
    images = rng.normal(size=(len(dx), size, size)).astype(np.float32)
    expected = render(images.astype(float), dx, dx[::-1], size)
    np.testing.assert_allclose(shift(images, dx, dx[::-1]), expected, atol=5e-6)


def test_a_star_lands_where_it_is_sent():
    y, x = np.indices((32, 32)) - 16
    dx, dy = np.array([[0.3, -1.7], [-0.45, 2.2]])
    stars = np.exp(-((x - dx[:, None, None]) ** 2 + (y - dy[:, None, None]) ** 2) / 8)
    moved = shift(np.exp(-(x**2 + y**2) / 8)[None].repeat(2, axis=0), dx, dy)
    np.testing.assert_allclose(moved, stars, atol=3e-4)  # the windowed sinc's own error


@pytest.mark.parametrize("wild", [np.nan, 1e6])
def test_a_wild_shift_spoils_no_other_stamp(wild):
    images, dx = np.random.default_rng(0).normal(size=(3, 16, 16)), np.array([0.2, wild, -0.4])
    np.testing.assert_allclose(shift(images, dx, dx)[::2], shift(images[::2], dx[::2], dx[::2]), atol=5e-6)


@pytest.mark.parametrize(("size", "k", "oversampling"), [(17, 1, 1), (32, 5, 1), (32, 70, 1), (12, 3, 2)])
def test_sums_are_moved_as_their_images_would_be(size, k, oversampling):
    rng, samples = np.random.default_rng(k), size * oversampling
    amplitudes, images = rng.normal(size=(9, k)) / k, rng.normal(size=(k, samples, samples))
    dx, dy = rng.uniform(-2, 2, (2, 9))
    expected = render(np.tensordot(amplitudes, images, 1), dx, dy, size, oversampling)
    np.testing.assert_allclose(shift_sums(amplitudes, images, dx, dy, oversampling), expected, atol=5e-6)
