"""From the sky to the pixels of whole CCDs, against the forward maps of astropy and GalSim."""

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, Galactic
from astropy.io import fits

from fpfpipe.inputs.fits.detector import Placement
from fpfpipe.inputs.wcs.sky_map import make_map
from fpfpipe.inputs.wcs.solution import Solution, joined, wcs_cards
from tests.pipeline.inputs.wcs.solutions import LINEAR_PV, truth, typed

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

SHAPE = (4096, 2048)
TOLERANCE = 1e-4  # pixels; a tenth of what is promised
X, Y = (axis.ravel() for axis in np.meshgrid(np.linspace(-0.5, 2047.5, 9), np.linspace(-0.5, 4095.5, 13)))
# Each bends the CCD by tens of pixels or more, as on HST's ACS or at the edge of a wide camera.
SIP = {
    "A_ORDER": 3,
    "B_ORDER": 3,
    "A_2_0": 8e-6,
    "A_1_1": -7e-6,
    "A_3_0": -5e-10,
    "B_0_2": -9e-6,
    "B_2_1": 5e-10,
}
PV = LINEAR_PV | {
    "PV1_4": 0.02,
    "PV1_7": -0.03,
    "PV1_9": -0.03,
    "PV2_5": 0.01,
    "PV2_7": -0.03,
    "PV2_9": -0.03,
}
KINDS = {
    "TAN": typed("TAN") | {"CRPIX1": 1000.0, "CRPIX2": 2000.0},
    "SIP": typed("TAN-SIP") | SIP | {"CRPIX1": 1000.0, "CRPIX2": 2000.0},
    "TPV": typed("TPV") | PV | {"CRPIX1": -9000.0, "CRPIX2": 11000.0},
    "ZPN": typed("ZPN") | {"PV2_1": 1.0, "PV2_3": 42.0, "CRPIX1": 900.0, "CRPIX2": 2500.0},
}


def sky_map(cards, shape=SHAPE):
    return make_map(Solution(joined(wcs_cards(fits.Header(cards).tostring()))), shape, Placement())


def matrix(rng, scale=7e-5):
    """Turned, sheared and perhaps mirrored."""
    angle, mirror = rng.uniform(0, 2 * np.pi), rng.choice([-1, 1])
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    values = scale * turn @ [[mirror, rng.uniform(-0.3, 0.3)], [0, rng.uniform(0.7, 1.3)]]
    return dict(zip(("CD1_1", "CD1_2", "CD2_1", "CD2_2"), values.ravel().round(14), strict=True))


def assert_inverts(sky, ra, dec, x=X, y=Y):
    np.testing.assert_allclose(sky.to_pixel(ra, dec), (x, y), rtol=0, atol=TOLERANCE)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "place", [(150.0, -32.0), (0.0, 10.0), (359.99, 0.0), (20.0, 89.98), (0, 90.0), (70, -90.0)]
)
def test_it_inverts_astropy(kind, place):
    rng = np.random.default_rng(1)
    for _ in range(3):
        cards = KINDS[kind] | matrix(rng) | {"CRVAL1": place[0], "CRVAL2": place[1]}
        sky, expected = sky_map(cards), truth(cards, x=X, y=Y)
        assert_inverts(sky, expected.ra.deg, expected.dec.deg)
        assert_inverts(sky, expected.ra.deg - 360, expected.dec.deg)


@pytest.mark.parametrize("kind", ["TAN", "SIP", "TPV"])
@pytest.mark.parametrize("place", [(0.01, 10.0), (20.0, -89.98)])
def test_it_inverts_galsim(kind, place):
    galsim = pytest.importorskip("galsim")
    cards = KINDS[kind] | matrix(np.random.default_rng(2)) | {"CRVAL1": place[0], "CRVAL2": place[1]}
    assert_inverts(sky_map(cards), *galsim.GSFitsWCS(header=cards).toWorld(X + 1, Y + 1, units="deg"))


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"EQUINOX": 2000.0}, FK5()),
        ({"EQUINOX": 1950.0}, FK4()),
        ({"CTYPE1": "GLON-TPV", "CTYPE2": "GLAT-TPV", "CRVAL2": 89.9}, Galactic()),
    ],
)
def test_in_other_frames(cards, frame):
    expected = truth(KINDS["TPV"] | cards, frame, X, Y)
    assert_inverts(sky_map(KINDS["TPV"] | cards), expected.ra.deg, expected.dec.deg)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("more", "frame"),
    [
        ({"CRVAL1": 0.0}, "icrs"),
        ({"CRVAL2": -89.99}, "icrs"),
        ({"EQUINOX": 1950.0}, FK4()),
        ({"EQUINOX": 1980.0, "RADESYS": "FK5", "CRVAL2": 89.9}, FK5(equinox="J1980")),
    ],
)
def test_the_jacobian_is_astropys_offsets_to_the_west_and_north(kind, more, frame):
    cards = KINDS[kind] | matrix(np.random.default_rng(5)) | more
    steps = np.array([[0, 0.5, 0, -0.5, 0], [0, 0, 0.5, 0, -0.5]])[..., None]
    places = truth(cards, frame, X[::29] + steps[0], Y[::29] + steps[1])
    expected = []
    for star in places.T:
        east, north = star[0].spherical_offsets_to(star[1:])
        expected.append([east.arcsec[2:] - east.arcsec[:2], north.arcsec[:2] - north.arcsec[2:]])
    found = sky_map(cards).jacobian(X[::29], Y[::29], places[0].ra.deg, places[0].dec.deg)
    np.testing.assert_allclose(np.moveaxis(found, 2, 0), expected, rtol=0, atol=1e-6)  # of 0.25″


@pytest.mark.parametrize(
    ("projection", "scale"),
    [("TAN", 0.04), ("TAN-SIP", 0.01), ("ZEA", 0.05), ("SIN", 0.024), ("CAR", 0.043), ("AIT", 0.03)],
)
def test_fields_of_much_of_the_sky(projection, scale):
    cards = typed(projection) | {"CRPIX1": 1024.0, "CRPIX2": 2048.0, "CD1_2": 0.0, "CD2_1": 0.0}
    cards |= {"CD1_1": -scale, "CD2_2": scale} | (SIP if "SIP" in projection else {})
    expected = truth(cards, x=X, y=Y)
    assert_inverts(sky_map(cards), expected.ra.deg, expected.dec.deg)


@pytest.mark.parametrize("kind", KINDS)
def test_no_far_position_is_put_on_the_ccd(kind):
    """The polynomials come back to the CCD's place some degrees away, and TAN does at the antipode."""
    rng = np.random.default_rng(3)
    sky = sky_map(KINDS[kind] | matrix(rng))
    ra0, dec0 = sky.to_sky(1024, 2048)
    spread = 10 ** rng.uniform(-1.5, 1.3, 30_000)
    ra, dec = ra0 + spread * rng.normal(size=spread.size), dec0 + spread * rng.normal(size=spread.size)
    ra, dec = np.append(ra, [ra0 + 180, ra0 + 180, np.inf]), np.append(dec, [-dec0, -180 - dec0, dec0])
    x, y = sky.to_pixel(ra, dec)
    found = np.isfinite(x)
    assert 1000 < found.sum() < 20_000
    assert not found[-3:].any()
    np.testing.assert_allclose(sky.to_sky(x[found], y[found]), (ra[found], dec[found]), rtol=0, atol=1e-8)


def test_a_result_does_not_depend_on_the_positions_that_come_with_it():
    sky = sky_map(KINDS["SIP"])
    ra, dec = sky.to_sky(*np.random.default_rng(4).uniform(-500, 4500, (2, 200, 100)))
    together = np.array(sky.to_pixel(ra, dec))
    assert together.shape == (2, 200, 100)
    np.testing.assert_array_equal(sky.to_pixel(ra[::7, 3], dec[::7, 3]), together[:, ::7, 3])
    np.testing.assert_array_equal(sky.to_pixel(ra[5, 5], dec[5, 5]), together[:, 5, 5])
