import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from fpfpipe.draw.cells import Circles, Positions, enclosing, merged


@pytest.mark.parametrize("radius", [1e-4, 0.01, 0.3, 7, 100, 180])
def test_a_circle_finds_just_the_places_that_astropy_puts_in_it(radius):
    rng = np.random.default_rng(0)
    # On the axes and the diagonals, where the cubes meet, and anywhere.
    ra, dec = np.transpose([(0, 0), (90, 0), (360, 45), (45, 35.26), (10, 90), (0, -90), (201.3, -57.7)])
    centres = SkyCoord(ra, dec, unit="deg")
    turn, step = rng.uniform(0, (2 * np.pi, np.radians(min(3 * radius, 180))), (500, 7, 2)).T
    places = centres[:, None].directional_offset_by(turn, step).ravel()
    positions = Positions.of(places.ra.deg - 360 * rng.integers(2, size=len(places)), places.dec.deg)
    found = dict(positions.inside(Circles(np.column_stack([ra, dec, np.full(7, radius)]))))
    for number, centre in enumerate(centres):
        distance = centre.separation(places).deg
        assert set(np.flatnonzero(distance < radius)) <= set(found[number])
        assert distance[found[number]].max() < radius + 1e-7


def test_what_is_no_place_is_in_no_circle():
    ra, dec = np.array([np.nan, np.inf, 0, 0, 5.0]), np.array([0, 0, 91, np.nan, 5.0])
    ((_, rows),) = Positions.of(ra, dec).inside(Circles(np.array([[0, 0, 180.0]])))
    assert rows.tolist() == [4]


def test_ranges_are_merged_where_they_touch_or_nest():
    ranges = np.transpose([(50, 60), (0, 20), (5, 8), (20, 30), (61, 62)])
    assert merged(ranges).T.tolist() == [[0, 30], [50, 60], [61, 62]]
    assert merged(ranges, 14).T.tolist() == [[0, 32], [48, 64]]


def test_the_enclosing_circle_holds_across_ra_0():
    np.testing.assert_allclose(enclosing(np.array([[359, 0, 0.5], [1, 0, 0.2]])), [0, 0, 1.5], atol=1e-12)
