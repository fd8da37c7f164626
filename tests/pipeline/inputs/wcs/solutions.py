"""Astrometric solutions, and what wcslib makes of them."""

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from fpfpipe.inputs.wcs.packing import pack_wcs, unpack_wcs
from fpfpipe.inputs.wcs.sky_map import read_wcs
from tests.pipeline.inputs.samples import STARS, TAN, clean, plan, write

X, Y = STARS.T
NO_CD = {key: value for key, value in TAN.items() if not key.startswith("CD")}
SIP = {"A_ORDER": 3, "B_ORDER": 2, "A_2_0": 2e-6, "A_1_2": -1e-9, "B_1_1": 3e-6, "B_0_2": -1e-6}
LINEAR_PV = {"PV1_0": 1e-3, "PV1_1": 1.01, "PV1_2": 2e-3, "PV2_0": -2e-3, "PV2_1": 0.99, "PV2_2": 1e-3}
HIGHER_PV = {f"PV{axis}_{k}": 0.01 * axis * (-1) ** k * 1.2**k for axis in (1, 2) for k in range(3, 40)}
UNIT_PV = {"PV1_1": 1.0, "PV2_1": 1.0}
SCALE = {"CDELT1": -5e-5, "CDELT2": 6e-5}
SWAPPED = {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": -32.2, "CRVAL2": 150.1}


def typed(projection):
    return TAN | {"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}"}


def sky_of(tmp_path, cards):
    return read_wcs(*plan(write(tmp_path / "a.fits", data=clean(), **cards)))


def truth(cards, frame="icrs", x=X, y=Y):
    wcs = WCS(fits.Header(cards))
    world = wcs.all_pix2world(x, y, 0)
    return SkyCoord(world[wcs.wcs.lng], world[wcs.wcs.lat], unit="deg", frame=frame).icrs


def assert_maps(sky, expected, x=X, y=Y):
    """To 0.01 mas, which is far below the smallest of the effects tested: FK5 differs from ICRS by 20."""
    assert SkyCoord(*sky.to_sky(x, y), unit="deg").separation(expected).mas.max() < 0.01
    np.testing.assert_allclose(sky.to_pixel(expected.ra.deg, expected.dec.deg), (x, y), atol=1e-4)
    stored = unpack_wcs(pack_wcs(sky))
    assert stored.shape == sky.shape
    np.testing.assert_array_equal(stored.to_sky(x, y), sky.to_sky(x, y))
