"""Bad files fail with their name and cause, and cost no more than they must."""

import bz2
import gzip
import os

import numpy as np
import pytest
from astropy.io import fits

from fpfpipe.errors import InputError
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.inputs.fits import hdus
from fpfpipe.inputs.fits.layout import plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.settings import InputSettings
from tests.pipeline.inputs.samples import clean, edit_card, image, plan, write

CCD_BYTES = 2880 + hdus.padded(clean().nbytes)


@pytest.fixture
def mosaic(tmp_path):
    return write(tmp_path / "bad.fits", *(image(clean() + k, f"CCD{k}") for k in (1, 2, 3)), NEXTEND=3)


def outcomes(path):
    """By HDU, "ok" if its pixels are right, or else the message."""
    found = {}
    for layout in plan(path):
        try:
            np.testing.assert_array_equal(read_ccd(layout).pixels, clean() + layout.hdu)
            found[layout.hdu] = "ok"
        except InputError as error:
            found[layout.hdu] = str(error).removeprefix(f"{path}, HDU {layout.hdu}: ")
    return found


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda good: b"", "the file is empty"),
        (lambda good: b"a shopping list\n" * 500, "not a FITS file"),
        (lambda good: b"<html>Please log in</html>", "not a FITS file: it is HTML"),
        (
            lambda good: b"version https://git-lfs.github.com/spec/v1",
            "not a FITS file: it is a Git LFS pointer",
        ),
        (lambda good: good[:200], "the file is truncated"),
        (lambda good: good[:2880], "the file is truncated"),
        (lambda good: good[:100_000], "the file is truncated"),
        (lambda good: gzip.compress(good)[:9000], "the file is truncated"),
        (lambda good: bz2.compress(good)[:9000], "the file is truncated"),
        (lambda good: gzip.compress(good)[:-8] + bytes(8), "the compressed data are damaged"),
        (lambda good: bz2.compress(good)[:500] + bytes(50_000), "the compressed data are damaged"),
        (lambda good: good.replace(b"  -32 /", b"  -31 /", 1), "its header is damaged: BITPIX is -31"),
        (lambda good: good.replace(b"  240", b" -240", 1), "its header is damaged: NAXIS1 is -240"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, spoil, cause):
    path = write(tmp_path / "bad.fits", data=clean())
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match=rf"bad\.fits: {cause}"):
        plan(path)


@pytest.mark.parametrize(
    ("hdu", "cause"),
    [
        (fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1.0])]), "no image in it, only tables"),
        (image(np.ones(50)), "no image in it"),
        (image(np.ones((3, 20, 30))), "a cube of 30 x 20 x 3 pixels"),
        (image(clean(), "MASK"), "no science image, only MASK"),
    ],
)
def test_a_file_without_a_ccd_says_what_it_holds(tmp_path, hdu, cause):
    with pytest.raises(InputError, match=rf"bad\.fits.*: {cause}"):
        plan(write(tmp_path / "bad.fits", hdu))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no such file"),
        (os.mkfifo, "not a regular file"),
        (lambda p: p.symlink_to(p), "too many"),
    ],
)
def test_a_file_that_cannot_be_opened_is_named(tmp_path, make, cause):
    make(tmp_path / "bad.fits")
    with pytest.raises(InputError, match=rf"bad\.fits: {cause}"):
        plan_ccds(ExposureFiles(str(tmp_path / "bad.fits")), InputSettings())


@pytest.mark.parametrize("into_last", [4, 500, 2880, 50_000])
def test_a_mosaic_cut_short_keeps_its_whole_ccds(mosaic, into_last):
    mosaic.write_bytes(mosaic.read_bytes()[: 2880 + 2 * CCD_BYTES + into_last])
    found = outcomes(mosaic)
    assert found[1] == found[2] == "ok"
    assert "truncated" in found[3]


def test_a_packed_mosaic_cut_short_keeps_its_whole_ccds(mosaic):
    mosaic.write_bytes(gzip.compress(mosaic.read_bytes())[:-5000])
    assert list(outcomes(mosaic).values())[:2] == ["ok", "ok"]
    assert "truncated" in outcomes(mosaic)[3]


def test_a_cut_between_ccds_shows_in_nextend(mosaic):
    mosaic.write_bytes(mosaic.read_bytes()[:-CCD_BYTES])
    assert "NEXTEND says 3" in plan(mosaic)[0].notes[0]


@pytest.mark.parametrize(
    ("key", "occurrence", "card", "cause"),
    [
        ("BITPIX", 2, "BITPIX  = 13", "BITPIX is 13"),
        ("NAXIS2", 1, "NAXIS2  = 'tall'", "NAXIS2 is tall"),
        ("NAXIS2", 1, "NAXIS2  = 300", "less data than its header says"),
        ("NAXIS2", 1, "NAXIS2  = 3000", "less data than its header says"),
        ("NAXIS2", 1, "NAXIS2  = 2000000000", "above the limit"),
        ("XTENSION", 1, "\xff" * 80, "header is damaged"),
        ("END", 2, "", "no END card"),
    ],
)
def test_a_damaged_header_costs_only_its_own_ccd(mosaic, key, occurrence, card, cause):
    edit_card(mosaic, key, card, occurrence)
    found = outcomes(mosaic)
    assert list(found) == [1, 2, 3]
    assert found[1] == found[3] == "ok"
    assert cause in found[2]


def test_a_last_ccd_that_was_never_written_is_reported(mosaic):
    """A download that sets the file's size first leaves zeros where it stopped."""
    mosaic.write_bytes(mosaic.read_bytes()[:-CCD_BYTES] + bytes(CCD_BYTES))
    assert outcomes(mosaic) == {1: "ok", 2: "ok", 3: "its header is damaged"}


@pytest.mark.parametrize("compression", [None, "RICE_1"])
def test_a_claim_of_too_many_pixels_is_refused_from_the_header(tmp_path, compression):
    path = write(tmp_path / "bad.fits", image(clean(), compression=compression))
    for key in ("ZNAXIS1", "ZNAXIS2") if compression else ("NAXIS1", "NAXIS2"):
        edit_card(path, key, f"{key:8}= 100000")
    with pytest.raises(InputError, match="claims 100,000 x 100,000 pixels, above the limit of 400,000,000"):
        plan(path)


def test_too_many_hdus_are_refused(tmp_path):
    path = write(tmp_path / "bad.fits", image(np.ones((4, 4))))
    path.write_bytes(path.read_bytes() + path.read_bytes()[2880:] * hdus.MAX_HDUS)
    with pytest.raises(InputError, match="more HDUs than the limit of 5,000"):
        plan(path)


def test_an_endless_header_is_refused(tmp_path):
    path = tmp_path / "bad.fits"
    path.write_bytes(b"SIMPLE  = T".ljust(80 * 2 * hdus.MAX_CARDS))
    with pytest.raises(InputError, match="limit of 100,000 cards"):
        plan(path)
