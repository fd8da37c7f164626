import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import fpfpipe
from fpfpipe.report.field import EDGES, Field
from fpfpipe.report.page import report
from fpfpipe.store.root import Store
from tests.fields import unpack_visit, write_visit
from tests.pipeline.inputs.samples import TAN
from tests.pipeline.report.test_page import SECTIONS, sections

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def summed(inputs, store, client, **options):
    fpfpipe.run(inputs, store, client, **options)
    return Field(Store.open(store), Store.open(store).visit_names(), with_rho=True)


def test_a_visit_is_the_same_in_one_file_and_in_a_file_for_each_ccd(tmp_path, thread_client):
    whole = write_visit(tmp_path / "a.fits", 7, n_ccds=3)
    one = summed(whole, tmp_path / "one", thread_client)
    many = summed(unpack_visit(whole, tmp_path / "ccds"), tmp_path / "many", thread_client)
    assert [(each.visit, each.files) for each in one.summaries + many.summaries] == [
        ("DECam-7", "a"),
        ("DECam-7", "3 files"),
    ]
    (ours,), (theirs,) = one.stacks.values(), many.stacks.values()
    assert ours.by_wcs
    assert ours.plane.means["dt"].count.sum() > 50
    for name, means in ours.plane.means.items():
        np.testing.assert_allclose(means.mean, theirs.plane.means[name].mean, atol=1e-9)
    np.testing.assert_allclose(one.rho.statistic(1), many.rho.statistic(1), rtol=1e-6)


def test_visits_that_lack_detectors_or_stars_are_stacked_on_one_focal_plane(tmp_path, thread_client):
    first, second = (unpack_visit(write_visit(tmp_path / f"{n}.fits", n), tmp_path / "ccds") for n in (1, 2))
    with fits.open(second[3], "update") as (hdu,):
        hdu.data = np.random.default_rng(0).normal(1000, 20, hdu.shape).astype(np.float32)
    first[0].write_bytes(first[0].read_bytes()[:9000])
    field = summed(first[:3] + second[2:], tmp_path / "store", thread_client)
    (stack,) = field.stacks.values()
    assert stack.n_visits == 2
    origins = {name: placement.origin for name, placement in stack.plane.ccds.items()}
    assert origins == pytest.approx({"2": 0, "3": 464, "4": 928}, abs=0.1)  # 400 pixels and a gap
    assert stack.plane.means["fwhm"].count.sum() + field.n_outliers == sum(
        s.psf_stars for s in field.summaries
    )
    assert [each.state for each in field.summaries] == ["failed", "outlying"]
    assert field.summaries[0].failures[0].startswith("D00000001_c01: ")


def test_the_terms_and_the_residuals_without_them_are_the_true_ones(tmp_path, thread_client):
    """T falls by 4% for each magnitude, and grows by 5% at a peak of 100,000 electrons."""
    rng, (y, x) = np.random.default_rng(0), np.mgrid[-15:16, -15:16]
    centres = np.mgrid[25:500:50, 25:500:50].reshape(2, -1).T
    color, peak = rng.uniform(0.5, 2.5, 100), rng.uniform(5e3, 1e5, 100)
    image = np.full((500, 500), 100.0)
    for (cx, cy), t, height in zip(centres, 6 * np.exp(-0.04 * color) * (1 + 5e-7 * peak), peak, strict=True):
        image[cy - 15 : cy + 16, cx - 15 : cx + 16] += height * np.exp(-(x**2 + y**2) / t)
    header = fits.Header(TAN | {"GAIN": 2.0, "SATURATE": 1e6})
    fits.writeto(tmp_path / "a.fits", rng.poisson(image).astype(np.float32) / 2, header)
    ra, dec = WCS(header).pixel_to_world_values(*centres.T)
    pd.DataFrame({"ra": ra, "dec": dec, "color": color}).to_csv(tmp_path / "colors.csv")
    field = summed(tmp_path / "a.fits", tmp_path / "store", thread_client, colors=tmp_path / "colors.csv")

    for axis, unit, true in (("color", 1, -0.04), ("peak", 1e5, 0.05)):
        assert field.summaries[0].terms[f"{axis}_t"] == pytest.approx(true, abs=0.005)
        middles = (EDGES[axis][1:] + EDGES[axis][:-1]) / 2 / unit
        for kind, expected in (("fitted", 0), ("without", true)):
            bins = field.binned[axis]["dt", kind]
            full = bins.count > 2
            assert np.polyfit(middles[full], bins.mean.real[full], 1)[0] == pytest.approx(expected, abs=0.005)
    report(str(tmp_path / "store"), str(tmp_path / "page.html"))
    assert sections(tmp_path / "page.html", [*SECTIONS, "color"]) == {*SECTIONS, "color"}
    assert f"{field.summaries[0].terms['peak_t']:+.4f}" in (tmp_path / "page.html").read_text()
