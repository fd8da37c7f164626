"""Which files make a visit, and what its detectors are called."""

import re

import numpy as np
import pytest
from astropy.io import fits

from fpfpipe.errors import InputError, NoImage
from fpfpipe.inputs.cameras.settings import VisitSettings
from fpfpipe.inputs.cameras.visits import identify
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.inputs.settings import InputSettings
from tests.pipeline.inputs.samples import edit_card, image, write

pytestmark = pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")

PIXELS = np.zeros((4, 4), "f4")
DECAM = {"INSTRUME": "DECam", "EXPNUM": 630780, "PLVER": "V4.8.2", "DATE-OBS": "2017-03-16T06:18:30"}
BUTLER = "HIERARCH LSST BUTLER"
JWST = {"VISIT_ID": "02731001001", "VISITGRP": "02", "SEQ_ID": "1", "ACT_ID": "03", "EXPOSURE": "4"}
EUCLID = {"TELESCOP": "Euclid", "OBS_ID": 2681, "DITHOBS": 0, "EXPNUM": 1}
# For each visit's name: its cards, the one that counts exposures, and the cards of each detector by its name.
CAMERAS = {
    "DECam-630780": (DECAM, "EXPNUM", {"33": {"CCDNUM": 33}, "7": {"CCDNUM": 7}}),
    "LSSTCam-2025042500123": (
        {f"{BUTLER} DATAID INSTRUMENT": "LSSTCam", f"{BUTLER} DATAID VISIT": 2025042500123},
        f"{BUTLER} DATAID VISIT",
        {"0": {f"{BUTLER} DATAID DETECTOR": 0}, "94": {f"{BUTLER} DATAID DETECTOR": 94}},
    ),
    "LSSTCam-MC_O_20250425_000123": (
        {"INSTRUME": "LSSTCam", "OBSID": "MC_O_20250425_000123", "RAFTBAY": "R22"},
        "OBSID",
        {"R22_S11": {"CCDSLOT": "S11"}, "R22_S12": {"CCDSLOT": "S12"}},
    ),
    "HSCA90402400": (
        {"INSTRUME": "Hyper Suprime-Cam", "EXP-ID": "HSCA90402400"},
        "EXP-ID",
        {"0": {"DET-ID": 0, "MJD-STR": 56598.26106}, "50": {"DET-ID": 50, "MJD-STR": 56598.26107}},
    ),
    "MegaCam-1616687": (
        {"INSTRUME": "MegaPrime", "EXPNUM": 1616687},
        "EXPNUM",
        {"ccd00": {"EXTNAME": "ccd00"}, "ccd10": {"EXTNAME": "ccd10"}},
    ),
    "ZTF-84418748": (
        {"INSTRUME": "ZTF/MOSAIC", "EXPID": 84418748},
        "EXPID",
        {"0": {"RCID": 0}, "63": {"RCID": 63}},
    ),
    "GPC1-55745.4871": (
        {"PSCAMERA": "GPC1", "MJD-OBS": 55745.4871},
        "MJD-OBS",
        {name: {"SKYCELL": name} for name in ("skycell.1333.016", "skycell.1333.017")},
    ),
    "HST-ib4606c6q": (
        {"TELESCOP": "HST", "ROOTNAME": "ib4606c6q", "DETECTOR": "UVIS"},
        "ROOTNAME",
        {"UVIS-2": {"CCDCHIP": 2, "EXTNAME": "SCI"}, "UVIS-1": {"CCDCHIP": 1, "EXTNAME": "SCI"}},
    ),
    "JWST-02731001001_02103_4-SHORT": (
        {"TELESCOP": "JWST", "CHANNEL": "SHORT"} | JWST,
        "EXPOSURE",
        {"NRCA1": {"DETECTOR": "NRCA1"}, "NRCB4": {"DETECTOR": "NRCB4"}},
    ),
    "Euclid-VIS-2681-0-1": (
        EUCLID | {"INSTRUME": "VIS"},
        "DITHOBS",
        {"1-1.E": {"EXTNAME": "1-1.E.SCI"}, "3-4.F": {"EXTNAME": "3-4.F.SCI"}},
    ),
    "Euclid-NISP-2681-0-1-H": (
        EUCLID | {"INSTRUME": "NISP", "FILTER": "H"},
        "FILTER",
        {"DET11": {"EXTNAME": "DET11.SCI"}, "DET44": {"EXTNAME": "DET44.SCI"}},
    ),
}


def identity(path, **settings):
    return identify(ExposureFiles(str(path)), InputSettings(), VisitSettings(**settings))


def of_one_ccd(tmp_path, cards, name="a.fits", **settings):
    return identity(write(tmp_path / name, data=PIXELS, **cards), **settings)


@pytest.mark.parametrize("visit", CAMERAS)
def test_a_visit_is_the_same_as_one_file_and_as_a_file_for_each_ccd(tmp_path, visit):
    cards, counter, ccds = CAMERAS[visit]
    whole = identity(
        write(tmp_path / "whole.fits", *(image(PIXELS, **own) for own in ccds.values()), **cards)
    )
    assert (whole.visit, whole.detectors, whole.note) == (visit, dict(enumerate(ccds, 1)), "")
    for name, own in ccds.items():
        alone = of_one_ccd(tmp_path, cards | own)
        packed = identity(write(tmp_path / "a.fits.fz", image(PIXELS, compression="RICE_1", **cards | own)))
        for each in (alone, packed):
            assert (each.visit, each.guard, *each.detectors.values()) == (visit, whole.guard, name)
        assert of_one_ccd(tmp_path, cards | own | {counter: 5}).visit not in (None, visit)


@pytest.mark.parametrize(
    "change",
    [{"PLVER": "V5.0"}, {"PROCTYPE": "Resampled"}, {"ATTNUM": 2}, {"DATE-OBS": "2018-01-01T00:00:00"}],
)
def test_another_processing_or_a_reused_number_has_another_guard(tmp_path, change):
    first, second = (of_one_ccd(tmp_path, DECAM | cards) for cards in ({"CCDNUM": 1}, {"CCDNUM": 2} | change))
    assert first.visit == second.visit
    assert first.guard != second.guard


def test_a_number_is_the_same_however_it_is_written(tmp_path):
    spellings = [{"EXPNUM": 7, "CCDNUM": 3}, {"EXPNUM": "7", "CCDNUM": 3.0}]
    assert of_one_ccd(tmp_path, DECAM | spellings[0]) == of_one_ccd(tmp_path, DECAM | spellings[1])


@pytest.mark.parametrize(
    "cards",
    [
        {"INSTRUME": "other", "EXPNUM": 1, "CCDNUM": 1},
        {"INSTRUME": "DECam", "CCDNUM": 1},
        DECAM | {"CCDNUM": 1, "EXPNUM": -1},
        DECAM | {"CCDNUM": 1, "EXPNUM": "UNKNOWN"},
        DECAM | {"CCDNUM": 1, "PROCTYPE": "Stacked"},
        {"PSCAMERA": "GPC1", "MJD-OBS": 57515.0, "SKYCELL": "skycell.580.249", "STK_ID": "5413501"},
        {"TELESCOP": "JWST", "DETECTOR": "NRCA1", "S_RESAMP": "COMPLETE"} | JWST,
        {"EXP-ID": "HSCA00000000", "DET-ID": 1},
    ],
)
def test_an_unknown_camera_a_placeholder_or_a_stack_names_no_visit(tmp_path, cards):
    assert of_one_ccd(tmp_path, cards).visit is None


@pytest.mark.parametrize(
    ("second", "why"),
    [
        ({"CCDNUM": 2, "EXPNUM": 9}, "not all of one exposure"),
        ({"CCDNUM": 2, "PLVER": "V5"}, "not all of one exposure and one processing"),
        ({"CCDNUM": 1}, "the same detector"),
        ({}, "does not name the detector in CCDNUM"),
    ],
)
def test_a_file_in_doubt_is_its_own_visit_and_says_why(tmp_path, second, why):
    found = identity(write(tmp_path / "a.fits", image(PIXELS, CCDNUM=1), image(PIXELS, **second), **DECAM))
    assert found.visit is None
    assert why in found.note
    assert found.detectors == {1: "1", 2: "2"}


def test_a_ccd_with_a_damaged_header_stays_in_its_visit(tmp_path):
    path = write(tmp_path / "a.fits", *(image(PIXELS, CCDNUM=n) for n in (5, 6, 7)), **DECAM)
    edit_card(path, "XTENSION", "?" * 80, occurrence=1)
    found = identity(path)
    assert (found.visit, found.detectors) == ("DECam-630780", {1: "5", 2: "a-hdu2", 3: "7"})


def test_masks_and_weights_are_no_detectors(tmp_path):
    hdus = (image(PIXELS, name, CCDNUM=4) for name in ("SCI", "MSK", "WGT"))
    assert identity(write(tmp_path / "a.fits", *hdus, **DECAM)).detectors == {1: "4"}


def test_the_users_cards_name_visit_and_detector(tmp_path):
    keys = {"visit_keys": ("night", "HIERARCH ESO SEQ"), "detector_keys": ("CHIP",), "match_keys": ("pipe",)}
    cards = {"NIGHT": 20240101, "HIERARCH ESO SEQ": 12, "CHIP": "B", "PIPE": "1.2"}
    found = of_one_ccd(tmp_path, cards, **keys)
    assert (found.visit, found.guard, found.detectors) == ("20240101-12", "PIPE = 1.2", {0: "B"})
    lacking = of_one_ccd(tmp_path, {"NIGHT": 20240101, "CHIP": "B"}, **keys)
    assert lacking.visit is None
    assert "NIGHT and ESO SEQ" in lacking.note


def test_a_pattern_in_the_name_does_too(tmp_path):
    pattern = r"(?P<visit>n\d+)_c(?P<detector>\d+)"
    found = of_one_ccd(tmp_path, {}, "run_n17_c03.fits", pattern=pattern)
    assert (found.visit, found.detectors) == ("n17", {0: "03"})
    assert "pattern finds no visit" in of_one_ccd(tmp_path, {"VISIT": 1}, pattern=pattern).note
    mixed = of_one_ccd(tmp_path, {"EXTNAME": "left"}, "n17.fits", pattern=r"(?P<visit>n\d+)")
    assert (mixed.visit, mixed.detectors) == ("n17", {0: "left"})


def test_grouping_can_be_turned_off(tmp_path):
    found = of_one_ccd(tmp_path, DECAM | {"CCDNUM": 33}, group=False)
    assert (found.visit, found.detectors, found.note) == (None, {0: "33"}, "")


def test_names_are_safe_as_file_names_and_stay_apart(tmp_path):
    values = ["a/b", "a b", "a_b", "../..", "_a", "<b>", "x" * 60]
    keys = ("ID", "ID")
    names = {of_one_ccd(tmp_path, {"ID": value, "CCDNUM": 1}, visit_keys=keys).visit for value in values}
    assert len(names) == len(values)
    assert all(re.fullmatch(r"[A-Za-z0-9][\w.+-]{0,99}", name) for name in names)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pattern": "("}, "not a regular expression"),
        ({"pattern": r"(\d+)"}, "needs a group"),
        ({"pattern": r"(?P<visit>\d+)(?P<ccd>.)"}, "no other"),
        ({"pattern": r"(?P<visit>\d+)", "visit_keys": ("A",)}, "keep one"),
        ({"visit_keys": ()}, "at least one keyword"),
    ],
)
def test_wrong_settings_are_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        VisitSettings(**settings)


def test_a_catalogue_is_told_from_a_damaged_image(tmp_path):
    table = fits.BinTableHDU(np.zeros(1000, [("x", "f4")]))
    with pytest.raises(NoImage, match=r"a\.fits: no image"):
        identity(write(tmp_path / "a.fits", table))
    path = write(tmp_path / "a.fits", table, image(PIXELS))
    for size in (7000, 2880):
        path.write_bytes(path.read_bytes()[:size])
        with pytest.raises(InputError) as raised:
            identity(path)
        assert not isinstance(raised.value, NoImage)


@pytest.mark.parametrize(
    ("name", "visit", "detectors"),
    [
        ("decam/c4d_170316_ooi_z.fits", "DECam-630780", {1: "33"}),
        ("cfht/megacam_1616687p.fits", "MegaCam-1616687", {0: "ccd10"}),
        ("hst_wfc3_flc.fits", "HST-ib4606c6q", {1: "UVIS-2", 4: "UVIS-1"}),
        ("cfht/cfhtls_w3_i.fits", None, {0: "0"}),
        ("lco_sinistro_raw.fits", None, {1: "1", 2: "2", 3: "3", 4: "4"}),
    ],
)
def test_real_files(real_data, name, visit, detectors):
    found = identity(real_data / name)
    assert (found.visit, found.detectors, found.note) == (visit, detectors, "")
