import bz2
import gzip
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import fitsio
import numpy as np
import pytest
from astropy.io import fits

from fpfpipe.errors import InputError
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.stages.data.ccd import Box, Ccd
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.stars import extract_stars
from tests.pipeline.inputs.samples import (
    SHAPE,
    STARS,
    TAN,
    assert_same_stars,
    clean,
    edit_card,
    image,
    plan,
    read,
    write,
)


def assert_is_clean(path):
    (ccd,) = read(path)
    assert ccd.pixels.dtype in ("=f4", ">f4", "=i2", "=u2")
    assert ccd.pixels.flags.c_contiguous
    np.testing.assert_array_equal(ccd.pixels, clean())
    assert_same_stars(ccd)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_every_bitpix_gives_the_clean_image(tmp_path, dtype):
    assert_is_clean(write(tmp_path / "a.fits", data=clean().astype(dtype)))


@pytest.mark.parametrize("compression", ["RICE_1", "GZIP_1", "GZIP_2", "PLIO_1", "HCOMPRESS_1", "NOCOMPRESS"])
@pytest.mark.parametrize("dtype", ["u1", "i2", "i4"])
def test_every_tile_compression_gives_the_clean_image(tmp_path, compression, dtype):
    assert_is_clean(write(tmp_path / "a.fits.fz", image(clean().astype(dtype), compression=compression)))


@pytest.mark.parametrize("compression", ["RICE", "GZIP_2", "HCOMPRESS"])
@pytest.mark.parametrize("dtype", ["u2", "f4", "f8"])
def test_unsigned_and_quantised_tiles_from_cfitsio_give_the_same_stars(tmp_path, compression, dtype):
    fitsio.write(
        str(tmp_path / "a.fz"), clean().astype(dtype), compress=compression, qlevel=16, dither_seed=7
    )
    (ccd,) = read(tmp_path / "a.fz")
    np.testing.assert_allclose(
        ccd.pixels, clean(), atol=0.2
    )  # half a step of about 2 / 16, and more on stars
    assert_same_stars(ccd)


@pytest.mark.parametrize("compression", [None, "RICE_1", "GZIP_1"])
def test_bscale_bzero_and_blank_are_applied(tmp_path, compression):
    stored = ((clean() - 1000) * 4).astype("i2")
    stored[:3, :50] = -32768
    path = write(tmp_path / "a.fits", image(stored, compression=compression, XSCALE=1, XZERO=1, XLANK=1))
    for key, card in [
        ("XSCALE", "BSCALE  = 2.5D-1"),
        ("XZERO", "BZERO   = 1000"),
        ("XLANK", "BLANK   = -32768"),
    ]:
        edit_card(path, key, card)
    (ccd,) = read(path)
    np.testing.assert_array_equal(ccd.pixels, np.where(stored == -32768, np.nan, clean()))
    assert_same_stars(ccd)


def test_the_scaling_of_the_primary_header_is_not_inherited(tmp_path):
    path = write(tmp_path / "a.fits", image(clean().astype("i2"), INHERIT=True), XZERO=1)
    edit_card(path, "XZERO", "BZERO   = 32768")
    assert_is_clean(path)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda data: gzip.compress(data) + b"trailer"])
@pytest.mark.parametrize("compression", [None, "RICE_1"])
def test_a_packed_file_is_told_by_its_content(tmp_path, pack, compression):
    path = write(tmp_path / "a.fits", image(clean().astype("i2"), compression=compression))
    path.write_bytes(pack(path.read_bytes()))
    assert_is_clean(path)


@pytest.mark.parametrize(
    "name", ["a.fit", "A.FTS", "A.FITS", "no suffix", "étoile 星 [2].fits", "a::b%20.fits"]
)
def test_any_file_name_will_do(tmp_path, name):
    assert_is_clean(write(tmp_path / "a.fits", data=clean()).rename(tmp_path / name))


@pytest.mark.parametrize("compression", [None, "RICE_1", "GZIP_1"])
@pytest.mark.parametrize("shape", [(1, *SHAPE), (1, 1, *SHAPE), (*SHAPE, 1)])
def test_degenerate_axes_are_dropped(tmp_path, shape, compression):
    hdu = image(clean().astype("i2").reshape(shape), compression=compression)
    if compression and shape[-1] == 1:
        hdu = fits.CompImageHDU(hdu.data, compression_type=compression, tile_shape=(1, SHAPE[1], 1))
    assert_is_clean(write(tmp_path / "a.fits", hdu))


@pytest.mark.parametrize(
    "card",
    [
        "OBSERVER= 'José Müller' / 20 °C",
        "OBJECT  = M31 core / no quotes",
        "OBJECT  = 'never closed",
        "exptime =30.0",
        "DATE-OBS 2020-01-01",
        "AIRMASS = 1.2.3",
        "GAIN    = 'unknown'",
        "SATURATE=",
        "DATASEC = 12",
        "BLANK   = 40 / meaningless for floats",
        "ENDTIME = 'not the END'",
        "\0\0\0\tbinary\xff",
    ],
)
def test_a_card_that_breaks_the_standard_does_no_harm(tmp_path, card):
    path = write(tmp_path / "a.fits", data=clean(), SPARE=1)
    edit_card(path, "SPARE", card)
    assert_is_clean(path)


@pytest.mark.parametrize("tail", [b"", b"\0" * 5000, b"made by some camera"])
def test_missing_padding_and_trailers_do_no_harm(tmp_path, tail):
    path = write(tmp_path / "a.fits", data=clean())
    path.write_bytes(path.read_bytes()[: None if tail else 2880 + clean().nbytes] + tail)
    assert_is_clean(path)


def test_pan_starrs_stacks_are_made_linear(tmp_path):
    def soften(flux):
        return (1.0857362 * np.arcsinh((flux - 3.0) / (2 * 25.0))).astype("f4")

    write(tmp_path / "a.wt.fits", image(soften(np.full(SHAPE, 4.0)), BSOFTEN=25.0, BOFFSET=3.0))
    (ccd,) = read(write(tmp_path / "a.fits", image(soften(clean()), BSOFTEN=25.0, BOFFSET=3.0)))
    np.testing.assert_allclose(ccd.pixels, clean(), rtol=1e-5)
    np.testing.assert_allclose(ccd.variance, 4, rtol=1e-5)
    assert_same_stars(ccd)


@pytest.mark.parametrize("section", ["[41:280,1:200]", "[280:41, 200:1]"])
def test_overscan_is_left_out(tmp_path, section):
    raw = np.random.default_rng(1).normal(10, 1, (230, 320)).astype("f4")
    raw[:200, 40:280] = clean()
    raw[80:120, 284:316] = clean()[80:120, 14:46] - 30  # crosstalk can put a ghost in the overscan
    (ccd,) = read(write(tmp_path / "a.fits", data=raw, DATASEC=section))
    assert ccd.bounds == Box(40, 280, 0, 200)
    assert_same_stars(ccd, shift=(40, 0))


@pytest.mark.parametrize(
    "section",
    ["[33:2080,1:4612]", "[33:272,1:200]", "[0:0,0:0]", "UNKNOWN", "[1:120,1:70]", "[61:240,1:200]"],
)
def test_a_stale_datasec_is_ignored_whether_it_fits_or_not(tmp_path, section):
    (ccd,) = read(write(tmp_path / "a.fits", data=clean(), DATASEC=section))
    assert ccd.amplifiers == ()
    assert_same_stars(ccd)


def test_amplifier_sections_reach_the_ccd(tmp_path):
    raw = np.pad(clean(), ((0, 0), (16, 16)))
    raw[:, 136:] += 25
    cards = {"DATASEC": "[17:256,1:200]", "DSECA": "[17:136,1:200]", "DSECB": "[256:137,1:200]"}
    (ccd,) = read(write(tmp_path / "a.fits", data=raw, **cards))
    assert ccd.amplifiers == (Box(16, 136, 0, 200), Box(136, 256, 0, 200))
    assert_same_stars(ccd, shift=(16, 0))


def test_threads_may_share_a_packed_file(tmp_path):
    path = write(tmp_path / "a.fits.gz", *(image(clean() + k) for k in range(12)))
    with ThreadPoolExecutor(4) as pool:
        for k, ccd in enumerate(pool.map(read_ccd, plan(path))):
            np.testing.assert_array_equal(ccd.pixels, clean() + k)


def test_a_file_replaced_after_planning_is_noticed(tmp_path):
    (layout,) = plan(write(tmp_path / "a.fits.gz", data=clean()))
    write(tmp_path / "a.fits.gz", data=clean()[:100])
    with pytest.raises(InputError, match=r"a\.fits\.gz: the file changed"):
        read_ccd(layout)


@pytest.mark.parametrize(
    ("dtype", "compression"), [(">f4", None), ("i2", None), ("u2", None), ("i2", "RICE_1"), ("u2", "RICE_1")]
)
def test_pixels_keep_their_stored_type_and_give_the_very_stamps_of_float32(tmp_path, dtype, compression):
    data = np.tile(clean(), (5, 5)) + {"i2": -45, "u2": 32_725}.get(dtype, 0.25)  # across the sign bit
    (ccd,) = read(write(tmp_path / "a.fits", image(data.astype(dtype), compression=compression)))
    assert ccd.pixels.dtype == dtype
    np.testing.assert_array_equal(ccd.pixels, data)
    ours, plain = (extract_stars(each, ExtractSettings()).stamps for each in (ccd, Ccd(data)))
    assert len(plain.image) == 25 * len(STARS)
    np.testing.assert_array_equal(ours.image, plain.image)


@pytest.mark.parametrize(("compression", "limit"), [(None, 1.1), ("RICE_1", 1.3)])
def test_reading_makes_no_second_copy(tmp_path, compression, limit):
    (layout,) = plan(write(tmp_path / "a.fits", image(np.tile(clean(), (8, 8)), compression=compression)))
    size = read_ccd(layout).pixels.nbytes
    tracemalloc.start()
    read_ccd(layout)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < limit * size  # the compressed bytes are held too


def test_an_ordinary_file_needs_no_astropy(tmp_path):
    path = write(tmp_path / "a.fits", image(clean(), compression="RICE_1", EQUINOX=2000.0, **TAN))
    script = (
        "import sys, fpfpipe.inputs.catalogs.catalog; from fpfpipe.inputs import settings\n"
        "from fpfpipe.inputs.finding import listing; from fpfpipe.inputs.fits import layout, pixels\n"
        "from fpfpipe.inputs.wcs import sky_map as wcs\n"
        "[ccd] = layout.plan_ccds(listing.ExposureFiles(sys.argv[1]), settings.InputSettings())\n"
        "pixels.read_ccd(ccd), wcs.read_wcs(ccd).to_sky(0, 0)\n"
        "print([name for name in ('astropy', 'fsspec', 'pandas') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True).strip() == "[]"
