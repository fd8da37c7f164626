"""The masks of neighbours and cosmic rays."""

import numpy as np
import pytest

from fpfpipe.stages.data.ccd import PixelFlag
from tests.stages.extract.exposures import SIGMA, Exposure, comatic, extract, moffat, row_at


def stamp_at(result, x, y):
    """The star's row, and a function from a position on the CCD to its pixel of the stamp."""
    stamps = result.stamps
    row = row_at(stamps.stars, x, y)
    return row, lambda x, y: (row, round(y) - stamps.y0[row], round(x) - stamps.x0[row])


@pytest.mark.parametrize("others", [False, True], ids=["lone star", "many stars"])
def test_neighbours_and_hits_are_masked_and_keep_their_values(others):
    exposure = Exposure((256, 256))
    if others:
        exposure.grid(snr=(200, 2000))
    exposure.star(128, 128, 1000).star(139, 124, 10).galaxy(134, 139, 40, radius=2).hit(122, 120, 12)
    result = extract(exposure.ccd())
    row, pixel = stamp_at(result, 128, 128)
    mask = result.stamps.mask
    assert result.stamps.stars.psf_star[row]
    assert mask[pixel(139, 124)] == mask[pixel(134, 139)] == PixelFlag.NEIGHBOUR
    assert mask[pixel(122, 120)] == PixelFlag.COSMIC_RAY
    assert result.stamps.image[pixel(122, 120)] == pytest.approx(12 * SIGMA, abs=4 * SIGMA)
    assert not mask[row, 12:21, 12:21].any()


def test_little_of_a_bright_neighbour_is_left_unmasked():
    exposure = Exposure((256, 256)).grid().star(128, 128, 200)
    before = exposure.light.copy()
    result = extract(exposure.star(141, 133, 2000).ccd())
    row, _ = stamp_at(result, 128, 128)
    neighbour = (exposure.light - before)[112:144, 112:144]
    assert neighbour[result.stamps.mask[row] == 0].max() < SIGMA


@pytest.mark.parametrize("shape", [(64, 64), (64, 192), (384, 384)], ids=["one star", "three", "many"])
def test_a_stars_own_coma_and_spikes_are_not_masked(shape):
    psfs = [comatic(0.04 * k, 0.15) for k in range(-3, 3)]
    exposure = Exposure(shape, lambda x, y: psfs[int(x / 64)]).grid(snr=(300, 5000))
    stamps = extract(exposure.ccd()).stamps
    assert stamps.stars.psf_star.sum() >= 0.9 * len(exposure.truth)
    # Noise alone starts a small mask in one stamp of thirty or so.
    assert np.mean(stamps.mask != 0) < 0.002


def test_the_tails_of_the_few_stars_in_a_corner_of_fast_optics_are_not_masked():
    def psf(x, y):
        tail = 0.4 * ((x + y) / 1280) ** 2  # its share of the light
        return moffat(2.2) * (1 - tail) + moffat(3.5).shift(2.5, 2.5) * tail

    exposure = Exposure((640, 640), psf).grid(snr=(300, 3000))
    stamps = extract(exposure.ccd()).stamps
    corner = stamps.stars.x + stamps.stars.y > 1000
    assert corner.sum() >= 10
    assert stamps.stars.psf_star[corner].all()
    assert not stamps.mask[corner, 10:23, 10:23].any()


def test_pixels_beyond_the_edge_are_marked_and_zero():
    result = extract(Exposure((256, 256)).grid().star(6, 128, 300).ccd())
    row, _ = stamp_at(result, 6, 128)
    assert (result.stamps.mask[row, :, :10] == PixelFlag.OUTSIDE).all()
    assert not result.stamps.image[row, :, :10].any()
    assert not result.stamps.mask[row, :, 10:].any()
