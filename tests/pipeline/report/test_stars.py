import numpy as np
import pytest

from fpfpipe.report.stars import read_visit, without_outliers
from fpfpipe.store.records import SHAPES
from fpfpipe.store.root import Store
from fpfpipe.store.tables import read_table
from tests.pipeline.report import made_up


def test_double_stars_are_outliers_and_faint_stars_are_not():
    rng = np.random.default_rng(0)
    snr = np.exp(rng.uniform(np.log(15), np.log(9000), 4000))
    dt = rng.normal(0.03, np.hypot(3 / snr, 0.002))
    dt[:10], snr[:10] = 0.3, 300
    weight = without_outliers(made_up.stars(4000, snr=snr, dt=dt)).weight
    assert np.flatnonzero(weight == 0).tolist() == list(range(10))


def test_each_star_gets_its_own_row_of_the_shapes(small_field):
    store = Store.open(small_field.store)
    record = store.record("mosaic")
    candidates, stars = read_visit(store, store.visit("mosaic"), stacked=False)
    shapes = read_table(store.objects, record, SHAPES)
    rows = [stars.star_id.tolist().index(star) for star in shapes["star_id"]]
    np.testing.assert_array_equal(stars.de.imag[rows], shapes["star_e2"] - shapes["model_e2"])
    np.testing.assert_allclose(stars.dt[rows], (shapes["star_t"] - shapes["model_t"]) / shapes["model_t"])
    assert len(stars) == sum(ccd.n_psf_stars for ccd in record.ccds) < len(candidates)


def test_stacking_takes_out_the_seeing_and_the_depth(small_field):
    store = Store.open(small_field.store)
    _, stars = read_visit(store, store.visit("single"), stacked=True)
    assert np.median(stars.fwhm) == pytest.approx(1)
    np.testing.assert_allclose(stars.magnitude, -2.5 * np.log10(stars.snr / 100), atol=0.15)
