"""The terms in colour and in peak."""

import galsim
import numpy as np
import pytest

from fpfpipe.stages.psf.model import PsfModel
from tests.stages.psf.mosaic import FULL_PEAK, PIXEL, SIZE, Mosaic, fit, fitted, observe
from tests.stages.psf.truth import GAIN, galsim_shapes, rms

PLAIN = Mosaic()
RICH = Mosaic(turbulence=0.002, refraction=0.004, growth=0.015)
# Without the terms, blue and red sources would miss by 0.02 in T, and brighter-fatter would add 0.01.
# These few stars fix the mean to 0.0006.
MEAN = 0.002


@pytest.mark.parametrize("color", [0.6, 2.0])
def test_a_faint_source_gets_the_psf_of_its_colour_on_ccds_turned_every_way(color):
    on_ccds = RICH.errors(fitted(RICH), color).reshape(3, 6, -1).mean(axis=2)
    assert abs(on_ccds[0].mean()) < MEAN
    assert np.abs(on_ccds[1:]).max() < MEAN


def test_refraction_moves_a_source_the_same_way_on_the_sky_on_every_ccd():
    for ccd, each in enumerate(fitted(RICH)):
        blue, red = (galsim_centroid(each.model.draw(500, 500, SIZE, color=color)) for color in (1.0, 2.0))
        west, north = RICH.affine(ccd).local().toWorld(*(red - blue))
        assert (west, north) == pytest.approx((10 * RICH.refraction, 0), abs=0.01 * PIXEL)


def galsim_centroid(stamp):
    centre = galsim.Image(stamp).FindAdaptiveMom().moments_centroid
    return np.array([centre.x, centre.y])


def test_no_colour_is_the_stars_median():
    model = fitted(RICH)[0].model
    colors = np.concatenate([ccd.colors[~ccd.stars.stamps.stars.reserved] for ccd in observe(RICH)])
    assert model.color.median == pytest.approx(np.median(colors), abs=0.1)
    for unknown in (None, np.nan):
        np.testing.assert_allclose(
            model.draw(5, 6, color=unknown), model.draw(5, 6, color=model.color.median)
        )


@pytest.mark.parametrize("unknown", [np.nan, 99.0])
def test_stars_without_a_colour_still_count(unknown):
    # All of one CCD, and every tenth star of the others.
    hidden = [np.arange(RICH.stars) % (10 if ccd else 1) == 0 for ccd in range(6)]
    fits = fit(
        [c.with_colors(np.where(h, unknown, c.colors)) for c, h in zip(observe(RICH), hidden, strict=True)]
    )
    assert fits[0].model.n_stars >= 38
    assert fits[0].model.color.t == pytest.approx(fitted(RICH)[0].model.color.t, rel=0.1)
    assert abs(RICH.errors(fits, 0.6, range(1, 6))[0].mean()) < MEAN


@pytest.mark.parametrize(("spread", "why"), [(0.02, "span too little"), (np.nan, "0 of the fitted stars")])
def test_colours_that_say_too_little_give_a_note_and_no_term(spread, why):
    (only,) = fit([observe(PLAIN)[0].with_colors(1 + spread * np.sin(np.arange(PLAIN.stars)))])
    assert only.model.color is None
    assert why in only.notes[0]
    np.testing.assert_array_equal(only.model.draw(5, 6, color=3.0), only.model.draw(5, 6))


@pytest.mark.parametrize("ccd", [0, 2])
def test_a_bright_source_is_drawn_as_large_as_it_is(ccd):
    true = RICH.draw(ccd, 500, 500, peak=FULL_PEAK)
    drawn = fitted(RICH)[ccd].model.draw(500, 500, SIZE, color=1.5, flux=FULL_PEAK / GAIN / true.max())
    t, e1, _ = galsim_shapes([drawn, true])
    assert (t[0] / t[1] - 1, e1[0] - e1[1]) == pytest.approx((0, 0), abs=0.003)  # they grow by 0.03 and 0.01


def test_the_table_compares_each_star_with_the_model_of_its_colour_and_peak():
    shapes = fitted(RICH)[0].shapes
    bright = shapes.peak > 0.2 * FULL_PEAK
    np.testing.assert_array_equal(shapes.color, observe(RICH)[0].colors)
    assert rms((shapes.model_t / shapes.star_t - 1)[bright]) < 0.005


def test_the_term_in_peak_vanishes_where_the_images_are_corrected():
    without = fit(observe(PLAIN), brighter_fatter=False)
    assert all(each.model.brighter_fatter is None for each in fitted(PLAIN))
    np.testing.assert_allclose(PLAIN.errors(fitted(PLAIN)), PLAIN.errors(without), atol=2e-4)


def test_stars_of_one_peak_give_no_term_in_it():
    # Their fluxes follow their sizes, which would pass for brighter-fatter and be carried on to zero flux.
    alike = Mosaic(turbulence=0.0, color_slope=-0.02, peaks=(FULL_PEAK, FULL_PEAK), stars=30)
    fits = fit([ccd.with_colors(None) for ccd in observe(alike)])
    assert fits[0].model.brighter_fatter is None
    assert abs(alike.errors(fits)[0].mean()) < 0.02


def test_a_packed_model_keeps_its_terms():
    model = fitted(RICH)[2].model
    again = PsfModel.unpack(*model.pack())
    assert again.describe() == model.describe()
    source = {"x": 70.3, "y": 800.6, "color": 0.4, "flux": 3e5}
    np.testing.assert_array_equal(again.draw(**source), model.draw(**source))
