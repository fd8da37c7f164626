"""The stored form. That it gives back every kind of map to the bit is part of `assert_maps`."""

import gzip
import io

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from fpfpipe.inputs.wcs.packing import pack_wcs, unpack_wcs
from fpfpipe.inputs.wcs.sky_map import read_wcs
from tests.pipeline.inputs.samples import TAN, plan
from tests.pipeline.inputs.wcs.solutions import X, Y, assert_maps, sky_of, truth


def test_the_documented_form_is_read():
    cards = {"IMAGEW": 240, "IMAGEH": 200, "FPFX0": 459.0, "FPFDX": -1.0, "FPFY0": 2.0, "FPFDY": 1.0}
    header = fits.PrimaryHDU(header=fits.Header(cards | TAN)).header
    sky = unpack_wcs(gzip.compress(header.tostring().encode()))
    assert sky.shape == (200, 240)
    assert_maps(sky, truth(TAN, x=459 - X, y=Y + 2))


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_astropy_opens_it_with_its_lookup_tables(real_data):
    sky = read_wcs(plan(real_data / "hst_wfc3_flc.fits")[1])
    with fits.open(io.BytesIO(gzip.decompress(pack_wcs(sky)))) as hdus:
        wcs = WCS(hdus[0].header, hdus)
    assert wcs.cpdis1 is not None
    np.testing.assert_allclose(wcs.all_pix2world([3.0], [7.0], 0), sky.to_sky([3], [7]), rtol=0, atol=1e-12)


def test_damaged_bytes_are_refused(tmp_path):
    packed = pack_wcs(sky_of(tmp_path, TAN))
    for damaged in (b"", packed[:-9], packed[:50] + b"x" + packed[51:], gzip.compress(b"text")):
        with pytest.raises(ValueError, match="not a packed WCS"):
            unpack_wcs(damaged)
