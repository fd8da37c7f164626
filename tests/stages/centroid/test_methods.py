"""The paper's three methods on clean stars, and the errors of all four."""

import numpy as np
import pytest

from fpfpipe.stages.centroid import blocks, reference
from fpfpipe.stages.centroid.batch import Batch
from fpfpipe.stages.centroid.fpf import fpf1, fpf3
from fpfpipe.stages.centroid.measure import centroid
from fpfpipe.stages.centroid.poly import poly
from fpfpipe.stages.centroid.settings import METHODS
from tests.stages.centroid.truth import centres, errors, rms, round_stars, turned_coma

TWINS = {
    poly: reference.poly,
    fpf1: lambda stamp, width: reference.fpf(stamp, width, 1),
    fpf3: lambda stamp, width: reference.fpf(stamp, width, 3),
}


@pytest.mark.parametrize("method", TWINS, ids=lambda method: method.__name__)
@pytest.mark.parametrize("shape", [(32, 32), (25, 25), (21, 34), (48, 27)])
def test_kernel_agrees_with_the_reference(method, shape):
    stamps = turned_coma(20, shape).observe(200).astype(np.float32)
    batch = Batch.prepare(stamps, np.ones(20), np.inf, np.zeros((20, 2)), np.ones(20, bool))
    batch.table[:, [blocks.LEVEL, blocks.SLOPE_X, blocks.SLOPE_Y]] = 0  # the reference takes no sky off
    wanted = [
        TWINS[method](stamp, width) for stamp, width in zip(stamps, batch.table[:, blocks.WIDTH], strict=True)
    ]
    # They start from different centres, and float32 and the windows' ends leave 1e-4 px.
    np.testing.assert_allclose(centres(method(batch)).T, wanted, atol=5e-4)


def test_fpf3_is_three_times_as_accurate_as_poly_under_coma():
    stars = turned_coma()
    error = {m: rms(centres(centroid(stars.observe(100), m)) - stars.xy) for m in ("poly", "fpf1", "fpf3")}
    assert error["fpf3"] < min(0.12, error["poly"] / 3)
    assert error["fpf3"] < error["fpf1"] < error["poly"]


@pytest.mark.parametrize("method", ["fpf1", "fpf3", "pooled"])
@pytest.mark.parametrize(("fwhm", "shape"), [(1.6, (32, 32)), (3, (17, 20)), (8, (49, 48)), (12, (80, 80))])
def test_a_noise_free_round_star_is_found_at_any_size(method, fwhm, shape):
    stars = round_stars(16, fwhm, shape)
    result = centroid(stars.clean, method)
    assert not result.flags.any()
    assert rms(centres(result) - stars.xy) < 0.01  # aliasing, and the wings that the stamp cuts off


@pytest.mark.parametrize("method", ["fpf1", "fpf3"])
def test_the_bias_does_not_depend_on_brightness(method):
    star = turned_coma()[np.zeros(4000, int)]
    faint, bright = (np.nanmean(centres(centroid(star.observe(snr), method)), axis=1) for snr in (50, 1000))
    np.testing.assert_allclose(faint, bright, atol=0.01)  # the mean of the faint ones is good to 0.002


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("snr", "gain"), [(20, None), (100, None), (1000, None), (100, 5.0), (1000, 5.0)])
def test_errors_match_the_scatter(method, snr, gain):
    stars = round_stars()[np.arange(640) % 64]
    one, other = (centroid(stars.observe(snr, seed, gain or np.inf), method, gain=gain) for seed in (1, 2))
    good = (one.flags | other.flags) == 0
    assert good.mean() > 0.98
    # The median ignores poly's jumps between two brightest pixels.
    pulls = ((centres(one) - centres(other)) / np.hypot(errors(one), errors(other)))[:, good]
    assert 0.85 < np.median(np.abs(pulls)) / 0.6745 < 1.15


def test_the_noise_is_measured_from_the_stamps():
    stamps = 7 * round_stars().observe(300)
    ratio = errors(centroid(stamps)) / errors(centroid(stamps, sigma=7))
    assert ratio.mean() == pytest.approx(1, abs=0.02)  # 4% a stamp
    assert ratio.std() < 0.06
