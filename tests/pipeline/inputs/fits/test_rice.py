"""The kernel against astropy's decoder, on files written by astropy and by cfitsio."""

import contextlib

import fitsio
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from fpfpipe.errors import InputError
from tests.pipeline.inputs.samples import clean, image, read, write


def assert_agrees_with_astropy(path):
    np.testing.assert_array_equal(read(path)[0].pixels, fits.getdata(path, 1).astype("f4"))


@given(
    dtype=st.sampled_from(["u1", "i2", "u2", "i4"]),
    bits=st.integers(0, 32),
    tile=st.tuples(st.integers(1, 40), st.integers(1, 75)),
    seed=st.integers(0, 1000),
)
def test_integers_of_any_noise_and_tiling_are_exact(tmp_path_factory, dtype, bits, tile, seed):
    rng = np.random.default_rng(seed)
    data = rng.integers(0, 2**bits, (40, 75))
    spikes = rng.random(data.shape) < 0.01  # these give long runs of zeros
    data[spikes] = rng.integers(0, 2 ** min(bits + 12, 32), spikes.sum())
    data[10:14] = 7
    hdu = fits.CompImageHDU(data.astype(dtype), tile_shape=tile)
    path = write(tmp_path_factory.getbasetemp() / "rice.fits", hdu)
    np.testing.assert_array_equal(read(path)[0].pixels, data.astype(dtype).astype("f4"))


@pytest.mark.parametrize("method", ["NO_DITHER", "SUBTRACTIVE_DITHER_1", "SUBTRACTIVE_DITHER_2"])
@pytest.mark.parametrize("tile", [(1, 240), (64, 50), (200, 240)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_quantised_floats_have_the_same_bits(tmp_path, method, tile, dtype):
    data = (clean() + np.random.default_rng(0).normal(size=clean().shape)).astype(dtype)
    data[5, 5:9], data[20, 3] = np.nan, 0
    data[64:128] = 3.25  # tiles without noise, which are stored losslessly
    path = tmp_path / "a.fz"
    fitsio.write(str(path), data, compress="RICE", qmethod=method, tile_dims=tile, dither_seed=9990)
    assert_agrees_with_astropy(path)
    np.testing.assert_array_equal(np.isnan(read(path)[0].pixels), np.isnan(data))


@pytest.mark.parametrize("name", ["panoptes_dslr.fits.fz", "bok90prime/ksb_170430_ooi_r.fits"])
def test_real_files_have_the_same_bits(real_data, name):
    assert_agrees_with_astropy(real_data / name)


@given(place=st.floats(0, 1), junk=st.binary(min_size=1, max_size=40), repeats=st.integers(1, 50))
def test_damage_anywhere_gives_an_error_or_an_image(tmp_path_factory, place, junk, repeats):
    path = write(tmp_path_factory.getbasetemp() / "junk.fits", image(clean()[:50], compression="RICE_1"))
    content = bytearray(path.read_bytes())
    start = 2880 + int(place * (len(content) - 2880))
    content[start : start + len(junk) * repeats] = junk * repeats
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        assert read(path)[0].pixels.shape == (50, 240)


def test_a_zeroed_stretch_is_reported_with_its_row(tmp_path):
    path = write(tmp_path / "a.fits", image(clean().astype("i2"), compression="RICE_1"))
    content = bytearray(path.read_bytes())
    content[15_000:15_512] = bytes(512)
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"a\.fits, HDU 1: the compressed data are damaged at row \d+"):
        read(path)
