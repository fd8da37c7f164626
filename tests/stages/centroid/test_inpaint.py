"""A wrong sky, neighbours and bad pixels: inpainted, or flagged."""

import numpy as np
import pytest

from fpfpipe.stages.centroid.measure import centroid
from fpfpipe.stages.centroid.settings import METHODS
from fpfpipe.stages.data.centroids import CentroidFlag
from tests.stages.centroid.truth import centres, errors, round_stars, varying_coma

N = 400
Y, X = np.mgrid[-16:16, -16:16]


def away(near, far):
    rng = np.random.default_rng(3)
    return (rng.uniform(near, far, N) * np.exp(2j * np.pi * rng.random(N))).round()


def disks(centres, radius):
    return np.abs(X + 1j * Y - centres[:, None, None]) <= radius


def neighbours(snr):
    wide = round_stars(1, 3.2, (64, 64)).clean[0] * snr
    return np.array([wide[16 - int(at.imag) :, 16 - int(at.real) :][:32, :32] for at in away(8, 15)])


# What is added to stars of SNR 100, and the share of them that must stay unflagged.
TROUBLES = {
    "sky": (lambda: 0.2, 1),
    "gradient": (lambda: 0.05 * X - 0.02 * Y, 1),
    "faint neighbour": (lambda: neighbours(15), 0.9),
    "equal neighbour": (lambda: neighbours(100), 0.6),
    "bright neighbour": (lambda: neighbours(1000), 0.3),
    "masked wing": (lambda: np.where(disks(away(6, 10), 2), np.nan, 0), 0.9),
    "bad column": (lambda: np.where(away(0, 8).real[:, None, None] == X, np.nan, 0), 0.85),
    "hot pixel": (lambda: 500 * disks(away(0, 8), 0), 0.95),
    "dead pixel": (lambda: -500 * disks(away(3, 12), 0), 0.95),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_star_that_is_moved_is_flagged_and_most_are_inpainted(method, trouble):
    stars, (light, unflagged) = varying_coma(), TROUBLES[trouble]
    stamps = stars.observe(100)
    before, after = (centroid(each, method, positions=stars.positions) for each in (stamps, stamps + light()))
    moved = (np.abs(centres(after) - centres(before)) > 3 * errors(after)).any(axis=0)
    assert np.mean(after.flags == 0) >= unflagged
    assert np.mean(moved & (after.flags == 0)) <= 0.01  # as noise alone moves 0.5% of stars that far


@pytest.mark.parametrize("method", ["fpf3", "pooled"])
@pytest.mark.parametrize("ratio", [0.1, 10])
def test_a_neighbour_or_a_star_with_no_peak_of_its_own_is_inpainted_or_flagged(method, ratio):
    """At 8 px the fainter of the two is only a shoulder on the other's wing."""
    stars = varying_coma()
    stamps, wide = stars.observe(400), round_stars(1, 4.0, (64, 64)).clean[0] * 400 * ratio
    beside = np.array([wide[16 - int(at.imag) :, 16 - int(at.real) :][:32, :32] for at in away(8, 8)])
    before, after = (centroid(each, method, positions=stars.positions) for each in (stamps, stamps + beside))
    moved = (np.abs(centres(after) - centres(before)) > 3 * errors(after)).any(axis=0)
    assert np.mean(moved & (after.flags == 0)) <= 0.01


def test_clean_stars_are_not_flagged():
    stars = varying_coma()
    for snr in 30, 300, 10_000:
        for method in METHODS:
            assert not centroid(stars.observe(snr), method, positions=stars.positions).flags.any()


def test_what_a_masked_pixel_holds_does_not_matter():
    stamps, mask = round_stars().observe(300), disks(away(3, 9)[:64], 1)
    wanted = centres(centroid(stamps, mask=mask))
    for junk in np.nan, np.inf, -1e30:
        np.testing.assert_array_equal(centres(centroid(np.where(mask, junk, stamps))), wanted)
    np.testing.assert_array_equal(centres(centroid(np.where(mask, 1e6, stamps), mask=mask)), wanted)
    np.testing.assert_array_equal(centres(centroid(np.ma.array(stamps, mask=mask))), wanted)


@pytest.mark.parametrize("method", METHODS)
def test_a_masked_core_is_flagged(method):
    flags = centroid(round_stars().observe(300), method, mask=np.hypot(X, Y) < 2).flags
    assert flags.all()
    assert np.mean(flags & CentroidFlag.MASKED != 0) > 0.9


def test_a_star_cut_by_the_edge_is_flagged():
    assert (centroid(round_stars().observe(300)[:, :, 13:]).flags & CentroidFlag.EDGE).all()
