"""One model for the CCDs of a visit."""

import dataclasses

import numpy as np
import pytest

from fpfpipe.stages.psf.model import PsfFlag
from tests.stages.psf.mosaic import WIND, Mosaic, fit, fitted, observe
from tests.stages.psf.truth import rms

SKY = Mosaic()


def test_the_visit_predicts_better_than_each_ccd_alone():
    together, alone = SKY.errors(fitted(SKY)), SKY.errors(fit(observe(SKY), scope="ccd"))
    assert {each.model.describe()["scope"] for each in fitted(SKY)} == {"visit"}
    assert rms(together[0]) < 0.7 * rms(alone[0])
    assert rms(together[1:]) < 0.7 * rms(alone[1:])
    assert rms(together) < 0.003  # of a pattern of 0.02


def test_the_direction_of_the_wind_is_learnt():
    atmosphere = fitted(SKY)[0].model.atmosphere
    assert atmosphere["angle"] == pytest.approx(np.degrees(WIND), abs=10)
    assert atmosphere["axis_ratio"] == pytest.approx(3, rel=0.35)


@pytest.mark.parametrize(("ccd", "stars"), [(1, 0), (4, 0), (4, 2)], ids=["none", "mirrored", "two"])
def test_a_ccd_with_too_few_stars_gets_a_model_from_its_neighbours(ccd, stars):
    fits = fit([each.first(stars) if i == ccd else each for i, each in enumerate(observe(SKY))])
    assert [each.model.flags for each in fits] == [PsfFlag.FROM_NEIGHBOURS * (i == ccd) for i in range(6)]
    assert "neighbours" in fits[ccd].notes[0]
    assert len(fits[ccd].shapes.row) == stars
    assert rms(SKY.errors(fits, ccds=[ccd])) < 0.012  # turned wrongly, e1 would miss by 0.12


def test_with_each_ccd_alone_one_without_stars_gets_no_model():
    first, second = fit([observe(SKY)[0], observe(SKY)[1].first(0)], scope="ccd")
    assert first.model.describe()["scope"] == "ccd"
    assert second.model is None


@pytest.mark.parametrize("wcs", [None, SKY.wcs(0)], ids=["no WCS", "one WCS for all"])
def test_ccds_that_are_not_placed_are_no_worse_than_alone(wcs):
    ccds = [each.with_wcs(wcs) for each in observe(SKY)]
    fits = fit(ccds)
    assert {each.model.describe()["scope"] for each in fits} == {"ccd"}
    assert rms(SKY.errors(fits)) < 1.02 * rms(SKY.errors(fit(ccds, scope="ccd")))


def test_a_ccd_with_a_psf_of_its_own_keeps_it_and_spoils_no_other():
    other = dataclasses.replace(SKY, turbulence=-0.02)
    fits = fit([*observe(SKY)[:5], observe(other)[5]])
    alone = fit([observe(other)[5]]) * 6
    assert rms(other.errors(fits, ccds=[5])) < 1.2 * rms(other.errors(alone, ccds=[5]))
    assert rms(SKY.errors(fits, ccds=range(5))) < rms(
        SKY.errors(fit(observe(SKY), scope="ccd"), ccds=range(5))
    )


def test_ccds_with_many_stars_and_a_smooth_psf_keep_their_own_fit_and_still_lend():
    calm = Mosaic(turbulence=0.0, stars=130)
    fits = fit([each.first(0) if i == 1 else each for i, each in enumerate(observe(calm, 3))])
    assert [each.model.describe()["scope"] for each in fits] == ["ccd", "visit", "ccd"]
    assert rms(calm.errors(fits, ccds=range(3))) < 0.001


def test_the_order_of_the_ccds_does_not_matter():
    backwards = fit(observe(SKY)[::-1])[::-1]
    np.testing.assert_allclose(SKY.errors(backwards), SKY.errors(fitted(SKY)), atol=1e-4)
