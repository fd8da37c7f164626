"""Real images that have no level locus of isolated stars."""

import numpy as np
import pytest
from astropy.io import fits

import fpfpipe


def measured(path, part=np.s_[:, :]):
    field = fpfpipe.measure(fits.getdata(path)[part])
    assert not field.psf.flags
    return field.stars[field.stars.rejection == ""], " ".join(field.notes)


def test_the_sdss_frame_gives_its_undersampled_stars(real_data):
    stars, notes = measured(real_data.parent / "failing/sdss_resampled_g.fits.bz2")
    assert len(stars) >= 100
    assert stars.fwhm.median() == pytest.approx(1.2, abs=0.12)
    assert np.std(np.log(stars.fwhm[stars.snr > 100])) < 0.05
    assert "undersampled" in notes


def test_the_plate_gives_its_faint_stars(real_data):
    stars, notes = measured(real_data.parent / "failing/dss_plate_horsehead.fits")
    assert len(stars) >= 20
    assert stars.fwhm.max() < 4.5  # the bright stars are 6 px wide and more
    assert abs(np.polyfit(np.log(stars.snr), np.log(stars.fwhm), 1)[0]) < 0.3
    assert "not linear" in notes


def test_the_2mass_mosaic_gives_its_crowded_undersampled_stars(real_data):
    stars, notes = measured(real_data / "2mass_galactic_centre_k.fits", np.s_[:300, :300])
    assert len(stars) >= 100
    assert stars.fwhm.median() < 1.4  # 3″ of seeing in pixels of 5″
    assert "undersampled" in notes
    assert "crowded" in notes


def test_the_raw_colour_image_gets_a_model_that_its_reserved_stars_pass(real_data):
    stars, notes = measured(real_data / "panoptes_dslr.fits.fz")
    assert len(stars) >= 300
    assert "colour mosaic" in notes
