import pickle

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData, Cutout2D, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.table import QTable
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS

import fpfpipe
from fpfpipe.demo.simulated import PIXEL_SCALE
from fpfpipe.store.root import Store
from tests.fields import centroids
from tests.pipeline.inputs.catalogs.surveys import write_hats
from tests.pipeline.inputs.samples import TAN
from tests.stages.psf.truth import galsim_shapes

NAMES = ["exposure", "ccd", "star_id", "visit", "detector"]  # which only a file can give
EACH_ALONE = {"psf": {"scope": "ccd"}}  # as `measure` sees a CCD of a mosaic


@pytest.fixture(scope="module")
def single(small_field):
    return fits.getdata(small_field.images / "single.fits", header=True)


def stored_stars(store, exposure, ccd):
    table = centroids(store)
    return table[(table.exposure == exposure) & (table.ccd == ccd)].reset_index(drop=True)


def assert_same_stars(ours, theirs, but=NAMES):
    assert len(ours) > 10
    ours, theirs = (table.drop(columns=but, errors="ignore") for table in (ours, theirs))
    pd.testing.assert_frame_equal(ours, theirs, rtol=0, atol=1e-10)


def assert_as_stored(field, store, exposure, ccd):
    pd.testing.assert_frame_equal(field.stars, stored_stars(store, exposure, ccd), check_exact=True)
    stamps = fpfpipe.open_stamps(store).compute(scheduler="synchronous")
    stamps = stamps.isel(star=(stamps.exposure == exposure) & (stamps.ccd == ccd))
    if stamps.image.shape == field.stamps.image.shape:  # and not padded to those of other CCDs
        assert field.stamps.identical(stamps)
    (record,) = (each for each in Store.open(store).record(exposure).ccds if each.hdu == ccd)
    assert (field.psf is None) == (record.psf is None)
    if field.psf:  # stored arrays lie in another order in memory, so sums round differently
        theirs = fpfpipe.open_psf(store, exposure, ccd)
        np.testing.assert_allclose(field.psf.draw(100.3, 90.6), theirs.draw(100.3, 90.6), 0, 1e-15)


@pytest.mark.parametrize(("name", "ccd"), [("single.fits", 0), ("packed.fits.fz", 1), ("mosaic.fits", 2)])
def test_an_hdu_gives_what_a_run_stores(small_field, name, ccd, tmp_path, thread_client):
    store = small_field.store
    if name == "mosaic.fits":
        fpfpipe.run(small_field.images / name, store := tmp_path, thread_client, config=EACH_ALONE)
    with fits.open(small_field.images / name) as hdus:
        field = fpfpipe.measure(hdus[ccd])
        assert field.psf is not None
        assert_as_stored(field, store, name.partition(".")[0], ccd)
        assert_same_stars(fpfpipe.measure(hdus[ccd].copy()).stars, field.stars)  # which has no file


def test_every_kind_of_array_gives_the_same_stars(small_field, single):
    data, header = single
    expected = stored_stars(small_field.store, "single", 0)
    cards = {"wcs": WCS(header), "gain": header["GAIN"], "saturation": header["SATURATE"]}
    frozen = np.asfortranarray(data, float)
    frozen.flags.writeable = False
    with_units = {
        "wcs": header,
        "gain": cards["gain"] * u.electron / u.adu,
        "saturation": cards["saturation"] * u.adu,
    }
    for field in (
        fpfpipe.measure(frozen, **cards),
        fpfpipe.measure(data * u.adu, **with_units),
        fpfpipe.measure(CCDData.read(small_field.images / "single.fits", unit="adu")),
        fpfpipe.measure(CCDData(data, unit="adu", meta=dict(header))),
    ):
        assert_same_stars(field.stars, expected)
    assert fpfpipe.measure(data).stars.ra.isna().all()


def test_a_cutout_and_a_wcs_that_is_not_fits_give_astropys_positions(single, tmp_path):
    cutout = Cutout2D(single[0], (220, 180), 300, wcs=WCS(single[1]))
    sliced = HighLevelWCSWrapper(SlicedLowLevelWCS(WCS(single[1]), cutout.slices_original))
    stars = fpfpipe.measure(cutout, saturation=np.inf).stars.query("psf_star")
    expected = cutout.wcs.pixel_to_world_values(stars.x.values, stars.y.values)
    stars[["ra", "dec"]].to_csv(tmp_path / "stars.csv")
    for found in (
        stars,
        fpfpipe.measure(cutout.data, wcs=sliced, positions=QTable.from_pandas(stars)).stars,
        fpfpipe.measure(cutout.data, wcs=sliced, config={"catalog": {"path": f"{tmp_path}/stars.csv"}}).stars,
    ):
        np.testing.assert_allclose([found.ra, found.dec], expected, rtol=0, atol=0.1 * PIXEL_SCALE)


def test_every_kind_of_mask_and_uncertainty_gives_what_a_run_does(single, tmp_path, thread_client):
    data = single[0].astype(np.float32)
    mask, variance = np.zeros(data.shape, bool), np.full(data.shape, 256, np.float32)
    mask[:, 100:140], variance[:200] = True, 1024
    whole = CCDData(data, unit="adu", mask=mask, uncertainty=StdDevUncertainty(np.sqrt(variance)))
    whole.write(tmp_path / "a.fits")
    fpfpipe.run(tmp_path / "a.fits", tmp_path / "store", thread_client)
    before = pickle.dumps([data, mask, variance])
    for field in (
        fpfpipe.measure(whole),
        fpfpipe.measure(CCDData(data, unit="adu", uncertainty=InverseVariance(1 / variance)), mask),
        fpfpipe.measure(CCDData(data, unit="adu", uncertainty=VarianceUncertainty(variance), mask=mask)),
        fpfpipe.measure(data * u.adu, mask * 8, variance * u.adu**2),
    ):
        assert_same_stars(field.stars, centroids(tmp_path / "store"))
    blanked = fpfpipe.measure(np.where(mask, np.nan, data)).stars
    for image in (np.ma.masked_array(data, mask), Masked(data * u.adu, mask)):
        assert_same_stars(fpfpipe.measure(image).stars, blanked)
    assert pickle.dumps([data, mask, variance]) == before


@pytest.mark.parametrize("options", [{}, {"do_not_scale_image_data": True}])
@pytest.mark.parametrize("edit", [False, True])
def test_a_scaled_hdu_is_read_in_its_units_and_left_as_it_was(single, tmp_path, options, edit):
    hdu = fits.PrimaryHDU(single[0].clip(0, 30000), single[1])
    hdu.scale("int16", bscale=0.5, bzero=16000)
    hdu.writeto(tmp_path / "a.fits")
    expected = fpfpipe.measure(fits.getdata(tmp_path / "a.fits"), wcs=single[1], gain=single[1]["GAIN"]).stars
    with fits.open(tmp_path / "a.fits", **options) as (opened,):
        if edit:
            opened.header["OBSERVER"] = "me"
        before = opened.header.tostring()
        assert_same_stars(fpfpipe.measure(opened).stars, expected)
        assert opened.header.tostring() == before
    assert_same_stars(fpfpipe.measure(hdu).stars, expected)


def test_edits_to_an_opened_hdu_count(small_field):
    with fits.open(small_field.images / "single.fits") as (hdu,):
        first = fpfpipe.measure(hdu).stars
        hdu.data *= 2
        np.testing.assert_allclose(
            fpfpipe.measure(hdu).stars.flux.median(), 2 * first.flux.median(), rtol=0.1
        )
        hdu.header["CRVAL1"] += 1
        assert fpfpipe.measure(hdu).stars.ra.mean() == pytest.approx(first.ra.mean() + 1, abs=0.01)


def test_positions_take_the_place_of_detection(small_field, single):
    stars = stored_stars(small_field.store, "single", 0).query("psf_star")[::-1]
    positions = np.vstack([stars[["x", "y"]].round(), [-50, 3]])
    field = fpfpipe.measure(single[0], positions=positions * u.pix, config={"extract": {"stamp_size": 25}})
    np.testing.assert_allclose(field.stars[["x", "y"]], stars[["x", "y"]], atol=0.1)
    assert list(field.stars.star_id) == list(range(len(stars)))
    assert field.stamps.image.shape == (len(stars), 25, 25)
    assert f"1 of the {len(positions)} positions got no stamp" in field.notes


@pytest.fixture(scope="module")
def chromatic():
    """An image whose stars' T falls by 4% for each magnitude, its header, and the stars."""
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:400, :400]
    stars = pd.DataFrame(np.mgrid[25:400:50, 25:400:50].reshape(2, -1).T + rng.uniform(-3, 3, (64, 2)))
    stars = stars.set_axis(["x", "y"], axis=1).assign(color=rng.uniform(0.5, 2.5, 64))
    image = rng.normal(100, 1, x.shape)
    for star in stars.itertuples():
        variance = 3 * np.exp(-0.04 * star.color)
        image += 500 * np.exp(-((x - star.x) ** 2 + (y - star.y) ** 2) / (2 * variance))
    header = fits.Header(TAN)
    stars["ra"], stars["dec"] = WCS(header).pixel_to_world_values(stars.x.values, stars.y.values)
    return fits.PrimaryHDU(image.astype(np.float32), header), stars


def test_every_kind_of_colors_gives_the_true_slope(chromatic, tmp_path):
    hdu, stars = chromatic
    some = stars.assign(color=stars.color.where(stars.index % 8 > 0).astype("Float64"))
    some.to_csv(tmp_path / "colors.csv")
    angles = QTable(
        {"ra": np.radians(stars.ra.values) * u.rad, "dec": stars.dec, "g": stars.color, "i": 0 * stars.x}
    )
    for arguments in (
        {"colors": some},
        {"colors": tmp_path / "colors.csv"},
        {"colors": stars.to_records()},
        {"colors": angles, "config": {"colors": {"column": "g - i"}}},
        {
            "colors": np.r_[9, some.color.to_numpy(float)],
            "positions": np.vstack([(-9, 0), stars[["x", "y"]]]),
        },
    ):
        psf = fpfpipe.measure(hdu, **arguments).psf
        (blue, red), _, _ = galsim_shapes(psf.draw(200, 200, color=[0.5, 2.5]))
        np.testing.assert_allclose([blue, red], 6 * np.exp(-0.04 * np.array([0.5, 2.5])), rtol=0.005)
    with pytest.raises(ValueError, match=r"^colors .* no usable WCS"):
        fpfpipe.measure(hdu.data, colors=stars)


def test_with_colours_and_a_vouching_catalogue_it_gives_what_a_run_stores(chromatic, tmp_path, thread_client):
    hdu, stars = chromatic
    hdu.writeto(tmp_path / "a.fits")
    write_hats(tmp_path / "gaia", {"id": np.arange(60), **{k: v.values[:60] for k, v in stars.items()}}, 40)
    path = str(tmp_path / "gaia")
    config = {"catalog": {"path": path, "role": "vouch"}, "colors": {"path": path}}
    fpfpipe.run(tmp_path / "a.fits", tmp_path / "store", thread_client, config=config)
    with fits.open(tmp_path / "a.fits") as hdus:
        field = fpfpipe.measure(hdus[0], config=config)
    assert_as_stored(field, tmp_path / "store", "a", 0)
    assert field.psf.describe()["color"] is not None
    assert sorted(map(int, field.stars.query("psf_star").catalog_id)) == list(range(60))
    assert list(field.stars.query("not psf_star").rejection) == ["unlisted"] * 4


def test_an_image_without_stars_has_a_note_and_no_psf():
    field = fpfpipe.measure(np.random.default_rng(0).normal(size=(100, 100)))
    assert (field.psf, len(field.stars), field.stamps.sizes["star"]) == (None, 0, 0)
    assert "no stars" in repr(field)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("image", value) for value in (np.ones(9), np.ones((3, 9, 9)), np.ones((9, 9), complex), None)),
        *(("image", value) for value in ("a.fits", fits.HDUList(), fits.PrimaryHDU(), fits.BinTableHDU())),
        ("mask", np.ones((9, 8))),
        ("mask", "edges"),
        ("variance", np.ones((8, 9))),
        ("variance", np.ones((9, 9)) * u.adu),
        ("variance", np.zeros((9, 9))),
        ("wcs", "TAN"),
        ("wcs", WCS(naxis=2)),
        ("wcs", fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})),
        ("positions", [1, 2, 3]),
        ("positions", [[1, 2]] * u.deg),
        *(("colors", value) for value in ([1, 2], [1] * u.s, {"ra": [1], "dec": [2]}, "no.csv")),
        ("gain", -1),
        ("gain", 2 * u.s),
        ("saturation", [1, 2]),
        ("saturation", 5 * u.m),
        ("config", 3),
        ("config", {"psf": {"oder": 2}}),
    ],
)
def test_a_wrong_argument_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        fpfpipe.measure(**{"image": np.ones((9, 9)) * u.adu, name: value})


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_a_distorted_wcs_object_gives_astropys_own_positions(real_data):
    for name, index in (("ctio_mosaic_tpv.fits.gz", 0), ("panoptes_dslr.fits.fz", 1)):
        data, header = fits.getdata(real_data / name, index, header=True)
        stars = fpfpipe.measure(data, wcs=WCS(header)).stars.dropna(subset="x")
        expected = WCS(header).pixel_to_world(stars.x.values, stars.y.values)
        misses = expected.separation(SkyCoord(stars.ra.values, stars.dec.values, unit="deg"))
        assert misses.max() < 0.001 * WCS(header).proj_plane_pixel_scales()[0]


@pytest.mark.slow
def test_measure_agrees_with_a_run_on_every_real_image(real_data, tmp_path, thread_client):
    paths = {path.name.partition(".")[0]: path for path in real_data.rglob("*.*")}
    folders = [real_data, *filter(lambda path: path.is_dir(), real_data.iterdir())]
    fpfpipe.run(folders, tmp_path, thread_client, config=EACH_ALONE)
    records = list(Store.open(tmp_path).records("psf"))
    assert len(records) >= 14
    for record in records:
        with fits.open(paths[record.exposure]) as hdus:
            for ccd in record.ccds:
                assert_as_stored(fpfpipe.measure(hdus[ccd.hdu]), tmp_path, record.exposure, ccd.hdu)
