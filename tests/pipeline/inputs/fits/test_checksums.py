"""Sums that astropy wrote, over data and headers that were changed afterwards."""

import numpy as np
import pytest
from astropy.io import fits

from fpfpipe.errors import InputError
from fpfpipe.inputs.files.local import LocalFile
from fpfpipe.inputs.fits.hdus import scan_file
from fpfpipe.inputs.fits.pixels import read_ccd
from tests.pipeline.inputs.samples import clean, edit_card, image, plan, read

# Of bytes too, and of an odd size, so that the data end inside a word.
PIXELS = np.tile(clean(), (2, 2))[:399, :477]


def summed(path, *hdus, checksum=True):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path, checksum=checksum)
    return path


def flip_a_bit(path, index, from_end=1):
    hdu = scan_file(str(path))[index]
    content = bytearray(path.read_bytes())
    content[hdu.data_offset + hdu.data_size - from_end] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("dtype", "compression"), [("u1", None), ("i2", None), ("f4", None), ("i2", "RICE_1"), ("i4", "GZIP_1")]
)
def test_one_wrong_bit_fails_its_ccd_alone(tmp_path, dtype, compression):
    path = summed(tmp_path / "a.fits", *(image(PIXELS.astype(dtype), compression=compression) for _ in "ab"))
    flip_a_bit(path, 1)
    damaged, sound = plan(path)
    with pytest.raises(InputError, match=r"a\.fits, HDU 1: .*damaged"):
        read_ccd(damaged)
    np.testing.assert_array_equal(read_ccd(sound).pixels, PIXELS)
    assert damaged.notes == sound.notes == ()


@pytest.mark.parametrize("index", [2, 3])
def test_a_damaged_plane_fails_its_ccd(tmp_path, index):
    hdus = image(PIXELS, "SCI"), image(PIXELS * 0, "ERR"), image(np.zeros(PIXELS.shape, "i2"), "DQ")
    path = summed(tmp_path / "a.fits", *hdus)
    flip_a_bit(path, index)
    with pytest.raises(InputError, match=f"HDU {index}: its data are damaged"):
        read(path)


def test_a_setting_lets_damage_through(tmp_path):
    path = summed(tmp_path / "a.fits", image(PIXELS), checksum="datasum")
    flip_a_bit(path, 1)
    with pytest.raises(InputError, match="checksums = false"):
        read(path)
    np.testing.assert_allclose(read(path, checksums=False)[0].pixels, PIXELS, rtol=1e-6)


def test_an_edited_header_is_a_warning_and_its_data_are_still_verified(tmp_path):
    path = summed(tmp_path / "a.fits", image(PIXELS, OBJECT="old"))
    edit_card(path, "OBJECT", "OBJECT  = 'new'")
    (layout,) = plan(path)
    assert layout.notes == ("the header was edited after its CHECKSUM was made",)
    np.testing.assert_array_equal(read_ccd(layout).pixels, PIXELS)
    flip_a_bit(path, 1)
    with pytest.raises(InputError, match="do not match DATASUM"):
        read(path)


def test_checksum_alone_is_verified(tmp_path):
    hdu = image(PIXELS)
    hdu.add_checksum(override_datasum=True)
    path = summed(tmp_path / "a.fits", hdu, checksum=False)
    assert [key for key in scan_file(str(path))[1].header if key.endswith("SUM")] == ["CHECKSUM"]
    read(path)
    flip_a_bit(path, 1)
    with pytest.raises(InputError, match="CHECKSUM does not match"):
        read(path)


@pytest.mark.parametrize(
    "card", ["LTV1    = -512.", "DATASEC = '[1:2048,1:4096]'", "DATE    = '2999-01-01T00:00:00'"]
)
def test_sums_left_from_before_a_cut_out_are_a_warning(tmp_path, card):
    path = summed(tmp_path / "a.fits", image(PIXELS, OBJECT="old"))
    flip_a_bit(path, 1)
    edit_card(path, "OBJECT", card)
    (layout,) = plan(path)
    assert "not verified" in layout.notes[0]
    read_ccd(layout)


def test_a_cut_out_with_sums_of_its_own_is_verified(tmp_path):
    path = summed(tmp_path / "a.fits", image(PIXELS, LTV1=-512.0, DATE="2999-01-01T00:00:00"))
    flip_a_bit(path, 1)
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize("compression", [None, "RICE_1", "GZIP_1"])
def test_verifying_takes_no_further_read(tmp_path, monkeypatch, compression):
    path = summed(tmp_path / "a.fits", image(PIXELS.astype("i2"), compression=compression))
    layouts = [plan(path, checksums=checksums)[0] for checksums in (False, True)]
    reads, original = [], LocalFile.read
    monkeypatch.setattr(LocalFile, "read", lambda *args: reads[-1].append(args[1]) or original(*args))
    for layout in layouts:
        reads.append([])
        read_ccd(layout)
    assert reads[0] == reads[1]


def test_real_sums(real_data):
    for name in ("lco_sinistro_raw.fits", "panoptes_dslr.fits.fz", "bok90prime/ksb_170430_ooi_r.fits"):
        assert [layout.notes for layout in plan(real_data / name) if read_ccd(layout) and layout.notes] == []
    (cut_out,) = plan(real_data / "ctio_mosaic_tpv.fits.gz")
    assert "not verified" in cut_out.notes[0]
    read_ccd(cut_out)
    with pytest.raises(InputError, match=r"zeroed_block\.fits: its data are damaged"):
        read(real_data.parent / "failing/zeroed_block.fits")
