"""Which HDUs are CCDs, what their headers say, and what their masks and weights do."""

import pickle

import fitsio
import numpy as np
import pytest
from astropy.io import fits

from fpfpipe.errors import InputError
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.stages.data.ccd import PixelFlag
from tests.pipeline.inputs.samples import (
    SHAPE,
    STARS,
    assert_same_stars,
    clean,
    image,
    plan,
    psf_stars,
    read,
    write,
)

VARIANCE = np.full(SHAPE, 4, "f4")
LSST_BITS = {"MP_BAD": 1, "MP_SAT": 0, "MP_CR": 7, "MP_DETECTED": 2, "HIERARCH MP_NO_DATA": 8}


def marks(bad, saturated, cosmic_ray, harmless, dtype="i4"):
    """A mask with the first three values on stars 0, 1 and 2, and the harmless one on all others."""
    mask = np.zeros(SHAPE, dtype)
    for row, (x, y) in enumerate(np.rint(STARS).astype(int)):
        mask[y - 1 : y + 2, x - 1 : x + 2] = (bad, saturated, cosmic_ray, harmless)[min(row, 3)]
    return mask


def assert_planes_used(ccd, flags=(PixelFlag.BAD, PixelFlag.SATURATED, PixelFlag.COSMIC_RAY), seed=0):
    np.testing.assert_array_equal(ccd.mask, marks(*flags, 0))
    assert_same_stars(ccd, seed, without=[row for row, flag in enumerate(flags) if flag])
    if ccd.variance is not None:
        np.testing.assert_allclose(ccd.variance, VARIANCE)


def test_each_extension_is_a_ccd_and_tables_are_passed_over(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("x", "PE()", array=[np.ones(900), np.ones(5)])])
    layouts = plan(write(tmp_path / "a.fits", image(clean(0), "ccd00"), table, image(clean(1), "ccd01")))
    assert [(each.hdu, each.name, each.shape) for each in layouts] == [
        (1, "ccd00", SHAPE),
        (3, "ccd01", SHAPE),
    ]
    for seed, layout in enumerate(layouts):
        assert_same_stars(read_ccd(pickle.loads(pickle.dumps(layout))), seed)


@pytest.mark.parametrize(
    ("primary", "own", "gain", "saturation"),
    [
        ({"GAIN": 2.0, "SATURATE": 5e4}, {}, 2, 5e4),
        ({"GAIN": 0.0, "SATURATE": 5e4}, {"GAIN": "6.4"}, 6.4, 5e4),
        ({"GAIN": 2.0}, {"INHERIT": False, "SATURATE": -1}, np.nan, np.nan),
        ({}, {"GAINA": 4.0, "SATURATE": 5e4, "SATURATA": 4e4, "SATURATB": 3e4}, 4, 3e4),
        ({}, {"GAIN": 120, "EGAIN": 0.25}, 0.25, np.nan),  # a CMOS camera's GAIN is a dial's setting
        ({"CCDGAIN": 1.5}, {"BUNIT": "ELECTRONS"}, 1, np.nan),
        ({"EXPTIME": 30.0}, {"BUNIT": "ELECTRONS/S"}, 30, np.nan),
        ({"GAIN": 2.0}, {"BUNIT": "MJy/sr"}, np.nan, np.nan),
    ],
)
def test_gain_and_saturation_come_from_the_ccd_or_the_primary(tmp_path, primary, own, gain, saturation):
    (ccd,) = read(write(tmp_path / "a.fits", image(clean(), **own), **primary))
    np.testing.assert_equal((ccd.gain, ccd.saturation), (gain, saturation))


def test_des(tmp_path):
    mask = image(marks(1, 2 | 32, 16, 32 | 2048 | 32768, "u2"), "MSK", "RICE_1")
    (ccd,) = read(write(tmp_path / "a.fits.fz", image(clean(), "SCI"), mask, image(1 / VARIANCE, "WGT")))
    assert_planes_used(ccd)


@pytest.mark.filterwarnings("ignore:Keyword name")
def test_lsst_masks_name_their_own_bits(tmp_path):
    planes = [
        (clean(), "IMAGE", {}),
        (marks(256 | 4, 1 | 4, 128, 4), "MASK", LSST_BITS),
        (VARIANCE, "VARIANCE", {}),
    ]
    hdus = [image(data, "COMPRESSED_IMAGE", EXTTYPE=kind, **cards) for data, kind, cards in planes]
    (ccd,) = read(write(tmp_path / "calexp.fits", *hdus))
    assert_planes_used(ccd)


def test_hst_planes_pair_by_extver_in_any_order(tmp_path):
    hdus = [image(clean(version - 1), "SCI", EXTVER=version) for version in (1, 2)]
    hdus += [
        image(np.zeros(SHAPE, "i2"), "DQ", EXTVER=2),
        image(marks(4, 256, 4096, 64, "i2"), "DQ", EXTVER=1),
    ]
    hdus += [image(np.full(SHAPE, 1.0 + version), "ERR", EXTVER=version) for version in (2, 1)]
    hdus += [image(np.ones((32, 64)), name) for name in ("WCSDVARR", "D2IMARR")]
    first, second = read(write(tmp_path / "a_flt.fits", *hdus, TELESCOP="HST"))
    assert_planes_used(first)
    assert not second.mask.any()
    assert np.all(second.variance == 9)


def test_jwst(tmp_path):
    hdus = [image(clean(), "SCI"), image(np.sqrt(VARIANCE), "ERR"), image(marks(1, 2, 4, 2**31, "u4"), "DQ")]
    hdus += [
        image(VARIANCE + 1, name) for name in ("AREA", "VAR_POISSON", "VAR_RNOISE", "VAR_FLAT", "REFOUT")
    ]
    (ccd,) = read(write(tmp_path / "a_cal.fits", *hdus, TELESCOP="JWST"))
    assert_planes_used(ccd, (PixelFlag.BAD, PixelFlag.SATURATED, 0))


def test_the_small_maps_after_an_sdss_frame_are_not_ccds(tmp_path):
    maps = image(np.ones(240)), image(np.ones((24, 32)))
    (ccd,) = read(write(tmp_path / "frame.fits.bz2", *maps, data=(clean() - 40) * 1e-3))
    assert_same_stars(ccd)


def test_a_lone_image_is_a_ccd_though_its_name_sounds_like_a_by_product(tmp_path):
    assert_same_stars(*read(write(tmp_path / "a.fits", image(clean(), "SKY FIELD 3"))))


def test_the_focus_chips_of_decam_are_not_ccds(tmp_path):
    hdus = [image(clean(), name) for name in ("S29", "FS1", "N4", "FN2")]
    layouts = plan(write(tmp_path / "a.fits", *hdus, INSTRUME="DECam", NEXTEND=70))
    assert [layout.name for layout in layouts] == ["S29", "N4"]


def test_a_plane_goes_with_the_ccd_that_it_names_or_follows(tmp_path):
    named = [image(clean(), "CCD1.SCI"), image(clean(), "CCD2.SCI"), image(VARIANCE, "CCD2.VAR")]
    following = [image(clean(), "A"), image(clean(), "B"), image(VARIANCE, "VARIANCE")]
    for hdus in (named, following):
        first, second = plan(write(tmp_path / "a.fits", *hdus))
        assert (first.weight, second.weight.hdu, second.weight.kind) == (None, 3, "variance")


@pytest.mark.parametrize(("version", "values"), [("V4.8.2", (1, 3, 5, 7)), ("V3.1", (1, 2, 16, 0))])
def test_decam_side_files_pair_by_name_and_follow_their_version(tmp_path, version, values):
    cards = {"INSTRUME": "DECam", "PLVER": version}
    write(tmp_path / "c4d_ooi_z.fits.fz", image(clean(0), "S29"), image(clean(1), "N2"), **cards)
    write(tmp_path / "c4d_oow_z.fits.fz", image(VARIANCE, "N2"), image(1 / VARIANCE, "S29"), **cards)
    masks = image(np.zeros(SHAPE, "i4"), "N2", "PLIO_1"), image(marks(*values), "S29", "PLIO_1")
    write(tmp_path / "c4d_ood_z.fits.fz", *masks, **cards)
    first, second = read(tmp_path / "*")
    assert_planes_used(first)
    assert not second.mask.any()


def test_ztf(tmp_path):
    write(tmp_path / "ztf_q1_mskimg.fits", data=marks(4096 | 2, 256 | 2, 2, 2 | 2048, "i2"))
    (ccd,) = read(write(tmp_path / "ztf_q1_sciimg.fits", data=clean()))
    assert_planes_used(ccd, (PixelFlag.BAD, PixelFlag.SATURATED, 0))


def test_pan_starrs_weights_are_variances(tmp_path):
    write(tmp_path / "skycell.unconv.wt.fits", image(VARIANCE))
    write(tmp_path / "skycell.unconv.mask.fits", image(marks(8, 32, 256, 4096, "u2"), compression="GZIP_1"))
    (ccd,) = read(write(tmp_path / "skycell.unconv.fits", image(clean())))
    assert ccd.variance is not None
    assert_planes_used(ccd)


@pytest.mark.parametrize("nothing", [0, -1, np.nan])
def test_pixels_without_weight_are_masked(tmp_path, nothing):
    holes = marks(1, 0, 0, 0) > 0
    write(tmp_path / "a.weight.fits", data=np.where(holes, nothing, 1 / VARIANCE))
    (ccd,) = read(write(tmp_path / "a.fits", data=clean()))
    np.testing.assert_array_equal(ccd.variance, np.where(holes, np.nan, VARIANCE))
    np.testing.assert_array_equal(ccd.mask, holes * PixelFlag.BAD)
    assert_same_stars(ccd, without=[0])


def test_zero_weights_survive_dithered_compression(tmp_path):
    holes = marks(1, 1, 1, 1) > 0
    weight = np.where(holes, 0, np.random.default_rng(0).normal(0.25, 0.01, SHAPE)).astype("f4")
    fitsio.write(str(tmp_path / "a.weight.fits.fz"), weight, compress="RICE", qmethod="SUBTRACTIVE_DITHER_1")
    (ccd,) = read(write(tmp_path / "a.fits", data=clean()))
    np.testing.assert_array_equal(ccd.mask > 0, holes)


def test_an_error_plane_of_zeros_is_no_plane(tmp_path):
    (ccd,) = read(write(tmp_path / "a.fits", image(clean(), "SCI"), image(0 * VARIANCE, "ERR")))
    assert (ccd.variance, ccd.mask) == (None, None)


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_any_value_in_an_unknown_mask_is_bad(tmp_path, dtype):
    (ccd,) = read(write(tmp_path / "a.fits", image(marks(1, 2, 200, 0, dtype), "BPM"), data=clean()))
    assert_planes_used(ccd, (PixelFlag.BAD,) * 3)


def test_a_mask_of_good_pixels_is_refused_until_the_config_says_so(tmp_path):
    path = write(tmp_path / "a.fits", image(1 - marks(1, 1, 1, 0), "MASK"), data=clean())
    with pytest.raises(InputError, match=r'marks nearly every pixel.*mask_kind = "good"'):
        read(path)
    assert_planes_used(read(path, mask_kind="good")[0], (PixelFlag.BAD,) * 3)


def test_a_weight_of_another_size_is_left_out_with_a_note(tmp_path):
    write(tmp_path / "a.weight.fits", data=VARIANCE[:100])
    (layout,) = plan(write(tmp_path / "a.fits", data=clean()))
    assert layout.weight is None
    assert "a.weight.fits" in layout.notes[0]


@pytest.mark.parametrize("length", [0, 10_000])
def test_a_damaged_side_file_fails_the_ccd_unless_planes_are_off(tmp_path, length):
    side = write(tmp_path / "a.weight.fits", data=VARIANCE)
    side.write_bytes(side.read_bytes()[:length])
    path = write(tmp_path / "a.fits", data=clean())
    with pytest.raises(InputError, match=r"a\.weight\.fits: the file is .*weight of a\.fits.*planes = false"):
        plan(path)
    assert_same_stars(*read(path, planes=False))


def test_a_renamed_weight_is_told_by_its_prodtype(tmp_path):
    with pytest.raises(InputError, match="a mask or weight"):
        plan(write(tmp_path / "tu1234.fits", image(VARIANCE), PRODTYPE="wtmap"))


def test_the_config_describes_a_new_camera(tmp_path):
    cards = {"CONVF": 3.0, "FULLWELL": 9e4, "LIT": "[1:240,1:200]"}
    hdus = [image(clean(), "GUIDER"), image(clean(), "DET1", **cards), image(marks(9, 20, 30, 40), "STATE")]
    write(tmp_path / "night-cal-7.fits", *hdus)
    write(tmp_path / "night-unc-7.fits", data=np.sqrt(VARIANCE))
    (ccd,) = read(
        tmp_path,
        ccd_hdus=["det*"],
        mask_hdus=[3],
        mask_kind="codes",
        mask_bad=[9],
        mask_saturated=[20],
        mask_cosmic_ray=[30],
        image_tag="-cal-",
        weight_tag="-unc-",
        weight_kind="sigma",
        gain_keys=["convf"],
        saturation_keys=["FULLWELL"],
        section_keys=["LIT"],
    )
    assert (ccd.gain, ccd.saturation, ccd.variance[0, 0]) == (3, 9e4, 4)
    assert_planes_used(ccd)


@pytest.mark.parametrize(
    ("name", "hdus", "planes", "bounds"),
    [
        ("hst_wfc3_flc.fits", [1, 4], ("bits", "sigma"), (0, 10, 0, 10)),
        ("lco_sinistro_raw.fits", [1, 2, 3, 4], (None, None), (0, 512, 0, 512)),
        ("cfht/megacam_1616687p.fits", [0], (None, None), (0, 251, 0, 251)),
        ("ctio_mosaic_tpv.fits.gz", [0], (None, None), (0, 512, 0, 512)),
        ("2mass_galactic_centre_k.fits", [0], (None, None), (0, 721, 0, 720)),
        ("decam/c4d_170316_oo?_z.fits", [1], ("codes", "inverse_variance"), (0, 245, 0, 251)),
        ("bok90prime/ksb_170430_ooi_r.fits", [1], ("codes", "inverse_variance"), (0, 118, 0, 119)),
    ],
)
def test_real_files(real_data, name, hdus, planes, bounds):
    layouts = plan(real_data / name)
    assert [layout.hdu for layout in layouts] == hdus
    for layout in layouts:
        assert tuple(plane and plane.kind for plane in (layout.mask, layout.weight)) == planes
        ccd = read_ccd(layout)
        assert ccd.bounds == bounds
        np.testing.assert_allclose(ccd.pixels, fits.getdata(layout.path, layout.hdu), rtol=1e-6)


@pytest.mark.parametrize("bit", [8, 32])
@pytest.mark.parametrize("camera", [{"INSTRUME": "ACS"}, {"INSTRUME": "WFC3", "DETECTOR": "IR"}])
def test_hst_masked_and_unstable_pixels_are_bad(tmp_path, bit, camera):
    hdus = image(clean(), "SCI"), image(marks(bit, 256, 4096, 64, "i2"), "DQ")
    (ccd,) = read(write(tmp_path / "a_flt.fits", *hdus, TELESCOP="HST", **camera))
    np.testing.assert_array_equal(
        ccd.mask, marks(PixelFlag.BAD, PixelFlag.SATURATED, PixelFlag.COSMIC_RAY, 0)
    )


NISP_BITS = {"HOT": 1, "PERSIST": 2, "SATUR": 3, "COSMIC": 4, "NLINEAR": 13}  # not the usual numbers


@pytest.mark.parametrize(
    ("instrument", "names", "flags", "bits", "cards"),
    [
        ("VIS", ("1-1.E", "1-1.F"), "FLG", (2, 8, 16, 2**6 + 2**18 + 2**23 + 2**24), {}),
        ("NISP", ("DET11", "DET12"), "DQ", (2**13, 2**10, 2**16, 2**1 + 2**11 + 2**15), {}),
        ("NISP", ("DET11", "DET12"), "DQ", (4, 8, 16, 2 + 2**13), NISP_BITS),
    ],
)
def test_euclid(tmp_path, instrument, names, flags, bits, cards):
    cards = {f"HIERARCH MSK_FLAG_{name}": bit for name, bit in cards.items()}
    hdus = []
    for seed, name in enumerate(names):
        hdus += [image(clean(seed), f"{name}.SCI"), image(np.sqrt(VARIANCE), f"{name}.RMS")]
        hdus += [image(marks(*bits) * (1 - seed), f"{name}.{flags}", **cards)]
    first, second = read(write(tmp_path / "a.fits", *hdus, TELESCOP="Euclid", INSTRUME=instrument))
    assert_planes_used(first)
    assert not second.mask.any()


@pytest.mark.parametrize(
    "names",
    [
        [
            f"EUC_VIS_{kind}-002681-00-1-0000000__{k}Z"
            for k, kind in enumerate(("SWL-DET", "SWL-BKG", "SWL-WGT", "GRD-PSF"))
        ],
        [f"EUC_NIR_W-CAL-{kind}_Y-2681-1_{k}Z" for k, kind in enumerate(("IMAGE", "IMAGE-BKG", "PSF-I"))],
    ],
)
def test_euclids_other_products_are_no_exposures(tmp_path, names):
    paths = [write(tmp_path / f"{name}.fits", data=clean()) for name in names]
    assert [layout.path for layout in plan(tmp_path)] == [str(paths[0])]


def test_a_shared_euclid_sample(real_data):
    (ccd,) = read(real_data.parent / "failing/euclid_like.fits")
    assert np.count_nonzero(ccd.mask) == 4
    assert len(psf_stars(ccd)) == 12


@pytest.mark.parametrize(
    ("cards", "mjd"),
    [
        ({"MJD-OBS": 57828.25, "DATE-OBS": "2000-01-01"}, 57828.25),
        ({"MJD-OBS": 57828.25, "MJD-AVG": 57828.26}, 57828.26),
        ({"MJD-OBS": 2457828.75, "DATE-OBS": "2000-01-01T12:00:00.000"}, 51544.5),
        ({"DATE-OBS": "2000-01-01", "TIME-OBS": "06:00:00"}, 51544.25),
        ({"DATE-OBS": "1999-12-31T23:00:00-0700"}, 51544.25),
        ({"DATE-OBS": "31/12/99"}, 51543),
        ({"DATE-OBS": "unknown"}, None),
    ],
)
def test_the_date(tmp_path, cards, mjd):
    (layout,) = plan(write(tmp_path / "a.fits", image(clean()), **cards))
    assert layout.mjd == mjd
