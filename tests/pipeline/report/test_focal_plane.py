import numpy as np
import pytest

from fpfpipe.report import maps
from fpfpipe.report.focal_plane import MAX_CELLS, FocalPlane
from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.focal_plane import Placement
from tests.pipeline.report import made_up

CCDS = {"1": Placement(Box(0, 200, 0, 400))}


def positions(n):
    return np.random.default_rng(1).uniform(-0.5, (199.5, 399.5), (n, 2)) @ [1, 1j]


@pytest.mark.parametrize("n", [60, 200_000])
def test_a_map_shows_a_pattern_at_its_place_and_only_the_reserved_stars_residuals(n):
    at, reserved = positions(n), np.arange(n) % 2 == 0
    stars = made_up.stars(
        n, position=at, reserved=reserved, dt=np.where(reserved, at.real + 2 * at.imag, 1e6)
    )
    plane = FocalPlane(CCDS, n)
    for half in np.split(np.arange(n), 2):
        plane.add(stars[half], only_reserved=True)
    dt, known = plane.means["dt"].mean.real, plane.means["dt"].count > 0
    assert known.sum() >= min(n / 2, 0.9 * MAX_CELLS)
    assert len(dt) <= MAX_CELLS
    np.testing.assert_allclose(dt[known], (plane.positions.real + 2 * plane.positions.imag)[known], atol=3)


def test_many_stars_get_a_finer_map_that_resolves_a_narrow_stripe():
    at, plane = positions(100_000), FocalPlane(CCDS, 100_000)
    assert plane.finer(5000) is None
    fine = plane.finer(len(at))
    for each in (plane, fine):
        each.add(made_up.stars(len(at), position=at, dt=1.0 * (np.abs(at.real - 101) < 3)))
    assert np.nanmax(fine.means["dt"].mean.real) == 1
    assert np.median(np.sort(plane.means["dt"].mean.real)[-40:]) < 0.7
    assert maps.fine_residual_maps(fine) is not None
