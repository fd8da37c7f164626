"""`open_visit`, from a store whose FITS files are gone."""

import pickle
from pathlib import Path

import astropy.units as u
import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import fpfpipe
from fpfpipe.errors import StoreError
from tests.pipeline.draw.skies import CCDS, FIELD, astropy_wcs, local_wcs, overlaps, shape_of, true_shape
from tests.pipeline.inputs.samples import TAN, clean, write

V1 = Path(__file__).parents[2] / "stores" / "v1"


@pytest.mark.parametrize("name", FIELD)
def test_it_locates_as_astropy_does_and_takes_the_deeper_of_two_ccds(sky, name):
    true = overlaps(sky.table).query("visit == @name")
    depth = np.minimum(180 - abs(true.x - 179.5), 165 - abs(true.y - 164.5))
    assert true.id.duplicated().any() == (name == "pole")
    true = true.iloc[np.argsort(-depth)].drop_duplicates("id").reindex(sky.table.index)
    found = fpfpipe.open_visit(sky.store, name).locate(sky.table.ra, sky.table.dec)
    assert list(found) == ["exposure", "ccd", "x", "y"]
    assert 200 < found.x.count() < 2000
    np.testing.assert_allclose(found[["ccd", "x", "y"]], true[["ccd", "x", "y"]], rtol=0, atol=1e-4)
    assert found.exposure.fillna("").tolist() == true.exposure.fillna("").tolist()


@pytest.mark.parametrize(("name", "hdu", "cards"), CCDS[:4])
def test_a_ccd_ends_at_the_outer_edges_of_its_pixels_by_galsims_wcs(sky, name, hdu, cards):
    x, y = np.array([-0.5, 359.5, -0.5, 359.5]), np.array([-0.5, -0.5, 329.5, 329.5])
    visit, wcs = fpfpipe.open_visit(sky.store, name), galsim.GSFitsWCS(header=cards)
    dx, dy = 1e-3 * np.sign(100 - x), 1e-3 * np.sign(100 - y)
    inside = visit.locate(*wcs.toWorld(x + dx + 1, y + dy + 1, units="deg"))
    np.testing.assert_allclose(inside[["x", "y"]].T, [x + dx, y + dy], rtol=0, atol=1e-5)
    for outside in [(x - dx, y + dy), (x + dx, y - dy)]:
        assert not (visit.locate(*wcs.toWorld(outside[0] + 1, outside[1] + 1, units="deg")).ccd == hdu).any()


def test_where_the_distortion_folds_back_is_on_no_ccd(sky):
    """astropy maps pixels far from the CCD back to its place; the CCD is where its own pixels are."""
    ra, dec = np.random.default_rng(0).normal((0, -20), 0.3, (200_000, 2)).T
    found = fpfpipe.open_visit(sky.store, "meridian").locate(np.r_[ra, ra + 180], np.r_[dec, -dec]).dropna()
    assert len(found) > 200
    for hdu, rows in found.groupby("ccd"):
        back = astropy_wcs(FIELD["meridian"][int(hdu) - 1]).all_pix2world(rows.x, rows.y, 0)
        np.testing.assert_allclose(back, [ra[rows.index] % 360, dec[rows.index]], rtol=0, atol=1e-8)


def test_stamps_are_the_models_at_that_place_and_nan_elsewhere(sky):
    visit, table = fpfpipe.open_visit(sky.store, "meridian"), sky.table[:800]
    found, stamps = visit.locate(table.ra, table.dec), visit.draw(table.ra, table.dec, table.g_i, size=21)
    assert np.isnan(stamps[found.x.isna()]).all()
    for hdu in (1, 2):
        on, psf = found.ccd == hdu, fpfpipe.open_psf(sky.store, "meridian", hdu)
        np.testing.assert_array_equal(stamps[on], psf.draw(found.x[on], found.y[on], 21, table.g_i[on]))


@pytest.mark.parametrize("name", ["dither", "meridian", "pole"])
def test_galsim_gives_the_true_psf_on_the_sky(sky, name):
    visit = fpfpipe.open_visit(sky.store, name)
    rows = overlaps(sky.table).query("visit == @name").drop_duplicates("id", keep=False)
    for row in rows.groupby("ccd").head(2).itertuples():
        profile = visit.galsim(row.ra, row.dec, row.g_i)
        assert profile.flux == pytest.approx(1)
        # The fit's own error. Colour moves T by up to 6%, and a wrong turn or mirror e by 0.1 or more.
        np.testing.assert_allclose(shape_of(profile), true_shape(row), atol=0.002)
        image = galsim.ImageD(32, 32, xmin=round(row.x) - 16, ymin=round(row.y) - 16)
        wcs = local_wcs(name, row.ccd, row.x, row.y)
        profile.drawImage(image, wcs=wcs, center=(row.x, row.y), method="no_pixel")
        stamp = visit.draw(row.ra, row.dec, row.g_i)
        assert np.abs(image.array - stamp).max() < 0.002 * stamp.max()  # the two interpolate differently


def test_at_the_pole_itself_ra_says_which_way_is_north(sky):
    visit = fpfpipe.open_visit(sky.store, "pole")
    at, near = (shape_of(visit.galsim(70.0, dec)) for dec in (90, 90 - 1e-5))
    np.testing.assert_allclose(at, near, atol=1e-4)
    np.testing.assert_allclose(shape_of(visit.galsim(160.0, 90)), at * [1, -1, -1], atol=1e-4)


def test_arguments_broadcast_and_may_have_units_or_gaps(sky):
    visit = pickle.loads(pickle.dumps(fpfpipe.open_visit(sky.store, "meridian")))
    stamps = visit.draw([[0.0], [360.0], [-720.0]], -20.001, color=[np.nan, 0.2])
    assert stamps.shape == (3, 2, 32, 32)
    np.testing.assert_allclose(
        stamps[:, 0], [visit.draw(0 * u.hourangle, (-20.001 * u.deg).to("rad"))] * 3, atol=1e-9
    )
    assert stamps[0, 1].max() < 0.98 * stamps[0, 0].max()
    ra = np.ma.masked_array([0, 0, np.nan, np.inf, 180], [0, 1, 0, 0, 0])
    assert visit.locate(ra, [-20, -20, -20, -20, -160]).x.notna().tolist() == [True] + [False] * 4
    assert (len(visit.locate([], [])), visit.draw([], []).shape) == (0, (0, 32, 32))


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("locate", ([1, 2], [1, 2, 3]), r"ra \(2,\), dec \(3,\)"),
        ("locate", ("10:00:00", 2), "ra must hold real numbers"),
        ("locate", (1, 2 * u.m), "dec is in m"),
        ("draw", (10, 10, None, 0), "size"),
        ("galsim", (10, 10), "ra = 10.0, dec = 10.0 is on no CCD of visit 'meridian'"),
        ("galsim", ([0, 0], -20), "one position"),
    ],
)
def test_bad_arguments_are_named(sky, method, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(fpfpipe.open_visit(sky.store, "meridian"), method)(*arguments)


def test_a_ccd_without_a_model_is_located_but_not_drawn(sky):
    visit = fpfpipe.open_visit(sky.store, "blank")
    assert visit.locate(0, -19.98).ccd.tolist() == [1]
    assert np.isnan(visit.draw(0, -19.98)).all()
    with pytest.raises(StoreError, match="CCD 1 of 'blank' has no PSF model"):
        visit.galsim(0, -19.98)


def test_a_visit_that_cannot_be_opened_says_what_to_do(sky, tmp_path, thread_client):
    with pytest.raises(StoreError, match=r"has no visit 'meridien'.*meridian"):
        fpfpipe.open_visit(sky.store, "meridien")
    with pytest.raises(StoreError, match=r"format 1, which holds no WCS. `fpfpipe run INPUT -o .*v1`"):
        fpfpipe.open_visit(V1, "mosaic")
    paths = [write(tmp_path / "lost.fits", data=clean()), write(tmp_path / "early.fits", data=clean(), **TAN)]
    fpfpipe.run(paths, tmp_path / "store", thread_client, until="stamps")
    with pytest.raises(StoreError, match="none of its CCDs has a WCS"):
        fpfpipe.open_visit(tmp_path / "store", "lost")
    early = fpfpipe.open_visit(tmp_path / "store", "early")
    assert early.locate(*astropy_wcs(TAN).all_pix2world(3, 4, 0)).x[0] == pytest.approx(3)
    with pytest.raises(StoreError, match="has no PSF models: `fpfpipe run -o"):
        early.draw(0, 0)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(
    "path", ["ctio_mosaic_tpv.fits.gz", "panoptes_dslr.fits.fz", "2mass_galactic_centre_k.fits"]
)
def test_real_headers(real_data, path, tmp_path, thread_client):
    status = fpfpipe.run(real_data / path, tmp_path / "store", thread_client, until="stamps")
    with fits.open(real_data / path) as hdus:
        x, y = np.random.default_rng(0).uniform(0, 511, (2, 50))
        places = WCS(hdus[-1].header).pixel_to_world(x, y).icrs
    found = fpfpipe.open_visit(tmp_path / "store", status.exposures[0].visit).locate(places.ra, places.dec)
    np.testing.assert_allclose(found[["x", "y"]].T, [x, y], rtol=0, atol=1e-3)
