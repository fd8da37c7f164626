import shutil
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS

import fpfpipe
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.errors import StoreError
from tests.fields import assert_same_results, centroids, files_of, scene


def test_the_table_has_the_promised_columns(small_field):
    table = centroids(small_field.store)
    promised = {"exposure", "ccd", "star_id", "ra", "dec", "flux", "snr", "fwhm", "psf_star", "reserved"}
    for suffix in ("", "_poly", "_fpf1", "_fpf3", "_pooled"):
        promised |= {name + suffix for name in ("x", "y", "x_err", "y_err", "flags")}
    assert promised <= set(table.columns)
    assert not table.duplicated(["exposure", "star_id"]).any()
    expected = {(name, hdu) for name, ccds in small_field.truth.items() for hdu in ccds}
    assert set(zip(table.exposure, table.ccd, strict=True)) == expected


def test_centroids_are_where_the_stars_were_drawn(small_field):
    table = centroids(small_field.store).query("psf_star and flags == 0")
    assert len(table) > 60
    for (name, hdu), stars in table.groupby(["exposure", "ccd"]):
        _, distance = small_field.truth[name][hdu].nearest(stars.x.to_numpy(), stars.y.to_numpy())
        assert np.median(distance) < 0.05  # noise gives about 0.02 px; a slip of convention, 0.5 or 1


def test_ra_and_dec_are_the_wcs_at_the_centroid(small_field):
    stars = centroids(small_field.store).query("exposure == 'mosaic' and ccd == 2").dropna(subset="x")
    ra, dec = WCS(fits.getheader(small_field.images / "mosaic.fits", 2)).all_pix2world(stars.x, stars.y, 0)
    np.testing.assert_allclose([stars.ra, stars.dec], [ra, dec], rtol=0, atol=1e-4 / 3600)


def test_stamps_are_lazy_and_are_the_pixels_less_the_sky(small_field):
    stamps = fpfpipe.open_stamps(small_field.store)
    assert isinstance(stamps.image.data, da.Array)
    assert stamps.image.dims == ("star", "y", "x")
    stamps, table = stamps.compute(), centroids(small_field.store)
    for name in ("exposure", "ccd", "star_id"):
        assert list(stamps[name].values) == list(table[name])
    star = stamps.isel(star=table.query("exposure == 'mosaic' and ccd == 3 and psf_star").index[0])
    x0, y0 = int(star.x0), int(star.y0)
    sky = fits.getdata(small_field.images / "mosaic.fits", 3)[y0 : y0 + 32, x0 : x0 + 32] - star.image.values
    assert np.ptp(sky[star["mask"].values == 0]) < 15  # the sky's slope alone; the noise is 22


def test_plain_pandas_and_xarray_open_the_store_without_a_warning(small_field):
    (group,) = (small_field.store / "exposures" / "mosaic").glob("*/stamps.zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table, stamps = pd.read_parquet(small_field.store / "centroids"), xr.open_zarr(group).compute()
    assert list(stamps.star_id.values) == list(table.query("exposure == 'mosaic'").star_id)
    assert stamps["mask"].dtype == np.uint8
    np.testing.assert_array_equal(
        stamps.image, fpfpipe.open_stamps(small_field.store).image[: stamps.sizes["star"]]
    )


def test_the_model_of_each_ccd_is_its_own(small_field):
    for hdu, fwhm in ((1, 3.0), (2, 4.0)):
        truth = scene(fwhm).field.draw(200.3, 150.8)
        drawn = fpfpipe.open_psf(small_field.store, "mosaic", hdu).draw(200.3, 150.8)
        assert np.abs(drawn - truth).max() < 0.03 * truth.max()  # the other CCD's is off by over 40%


def test_an_unknown_exposure_or_ccd_is_named(small_field):
    with pytest.raises(StoreError, match="no exposure 'mosiac': did you mean 'mosaic'"):
        fpfpipe.open_psf(small_field.store, "mosiac", 1)
    with pytest.raises(StoreError, match=r"CCD 7 .* its CCDs are 1, 2, 3"):
        fpfpipe.open_psf(small_field.store, "mosaic", 7)


def test_an_exposure_is_at_most_twenty_files(small_field):
    assert len([path for path in files_of(small_field.store) if "mosaic" in str(path)]) <= 20


def test_a_missing_shard_is_an_error_before_and_after_opening(small_field, tmp_path):
    store = shutil.copytree(small_field.store, tmp_path / "store")
    opened = fpfpipe.open_stamps(store)
    next(store.glob("exposures/single/*/stamps.zarr/image/c*")).unlink()
    with pytest.raises(StoreError, match=r"image/c\.0\.0\.0: is missing"):
        fpfpipe.open_stamps(store)
    with pytest.raises(StoreError, match="is missing"):
        opened.image.compute()


def test_a_flipped_bit_is_an_error(small_field, tmp_path):
    store = shutil.copytree(small_field.store, tmp_path / "store")
    shard = next(store.glob("exposures/single/*/stamps.zarr/image/c*"))
    data = bytearray(shard.read_bytes())
    data[len(data) // 2] ^= 1
    shard.write_bytes(data)
    with pytest.raises(StoreError, match="is damaged"):
        fpfpipe.open_stamps(store).image.compute()


def test_ccds_with_stamps_of_different_sizes_share_an_exposure(tmp_path, thread_client):
    write_exposure(tmp_path / "seeing.fits", [scene(3.0), scene(10.0, stars=12, size=700)])
    fpfpipe.run(tmp_path / "seeing.fits", tmp_path / "direct", thread_client)
    stamps, table = fpfpipe.open_stamps(tmp_path / "direct").compute(), centroids(tmp_path / "direct")
    size = stamps.sizes["x"]
    assert size > 32
    sharp = table.query("ccd == 1 and psf_star").index
    assert (stamps["mask"].values[sharp, 0, 0] != 0).all()
    assert np.abs(table.x[sharp] - stamps.x0.values[sharp] - size // 2).max() < 1.5

    fpfpipe.run(tmp_path / "seeing.fits", tmp_path / "staged", thread_client, until="stamps")
    fpfpipe.run(None, tmp_path / "staged", thread_client)
    assert_same_results(tmp_path / "staged", tmp_path / "direct")


def test_a_ccd_without_stars_is_a_stated_result(tmp_path, thread_client):
    noise = np.random.default_rng(0).normal(100, 5, (300, 300)).astype(np.float32)
    fits.writeto(tmp_path / "blank.fits", noise)
    fpfpipe.run(tmp_path / "blank.fits", tmp_path / "store", thread_client, until="stamps")
    status = fpfpipe.run(None, tmp_path / "store", thread_client)
    assert not status.failed
    assert status.exposures[0].notes
    assert len(centroids(tmp_path / "store")) == len(pd.read_parquet(tmp_path / "store" / "centroids")) == 0
    assert fpfpipe.open_stamps(tmp_path / "store").image.compute().shape[0] == 0
    with pytest.raises(StoreError, match=r"has no PSF model: .*star"):
        fpfpipe.open_psf(tmp_path / "store", "blank", 0)
