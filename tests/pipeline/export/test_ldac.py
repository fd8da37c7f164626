import galsim
import galsim.des
import numpy as np
import pytest
from astropy.io import fits

from fpfpipe.export.ldac import MASKED
from fpfpipe.export.write import export
from fpfpipe.stages.simulate.field import PsfField
from tests.pipeline.export.programs import run

QUIET = ("-CHECKPLOT_TYPE", "NONE", "-CHECKIMAGE_TYPE", "NONE", "-WRITE_XML", "N", "-NTHREADS", "1")
ALL_STARS = ("-SAMPLE_VARIABILITY", "2", "-SAMPLE_FWHMRANGE", "1,50", "-SAMPLE_MINSN", "1")


@pytest.fixture(scope="module")
def catalogue(mosaic, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ldac")
    assert export(mosaic.store, "ldac", str(folder)) == 0
    return folder / "nuit%20d'été%20(2)%20$HOME%2050%25%20星.cat"


def run_psfex(catalogue, *options):
    run("psfex", catalogue, *QUIET, "-PSFVAR_DEGREES", "1", *options, cwd=catalogue.parent)
    return fits.open(catalogue.with_suffix(".psf"))


def test_psfex_makes_the_true_psf_of_each_ccd_from_it(mosaic, catalogue):
    with run_psfex(catalogue) as hdus:
        assert len(hdus) == 4
        assert hdus[2].header["ACCEPTED"] == 0
        for ccd, field in mosaic.fields.items():
            profile = galsim.des.DES_PSFEx(hdus[ccd]).getPSF(galsim.PositionD(191, 211))
            found = profile.drawImage(nx=33, ny=33, scale=1, method="no_pixel").FindAdaptiveMom()
            true = galsim.Image(field.draw(190, 210, 33)).FindAdaptiveMom()
            # About 20 stars at SNR 400 give 0.2%; the two CCDs differ by 20%.
            assert found.moments_sigma == pytest.approx(true.moments_sigma, rel=0.015)
            assert found.observed_shape.e1 == pytest.approx(true.observed_shape.e1, abs=0.015)


def test_psfex_can_be_given_exactly_the_stars_of_our_own_fit(mosaic, catalogue):
    stars = mosaic.table.set_index("star_id").loc[fits.getdata(catalogue, 2)["STAR_ID"].astype(int)]
    assert stars.psf_star.all()
    with run_psfex(catalogue, *ALL_STARS, "-SAMPLE_FLAGMASK", "0x01fe") as hdus:
        assert hdus[1].header["LOADED"] == np.count_nonzero(~stars.reserved) < len(stars)
        # It sets the sampling.
        assert hdus[1].header["PSF_FWHM"] == pytest.approx(stars.fwhm.median(), rel=0.25)


def test_a_vignette_is_the_image_about_the_pixel_of_its_centroid(mosaic, catalogue):
    image = np.pad(fits.getdata(mosaic.image, 3).astype(float), 32)
    for star in fits.getdata(catalogue, 6):
        vignette = star["VIGNET"]
        x0, y0 = (int(star[axis] + 0.49999) - 1 + 32 - len(vignette) // 2 for axis in ("X_IMAGE", "Y_IMAGE"))
        sky = (image[y0:, x0:][: len(vignette), : len(vignette)] - vignette)[vignette != np.float32(MASKED)]
        assert sky.std() < 10  # its slope alone; one pixel off would leave the noise, of 30
        assert len(sky) > vignette.size / 2


def test_the_half_light_radius_and_elongation_are_those_of_the_stars(single):
    one = single(PsfField((260, 260), fwhm=4.0, beta=4.0, shear=0.05))
    export(one.store, "ldac", str(one.output))
    stars = fits.getdata(one.output / "one.cat", 2)
    true = galsim.Convolve(galsim.Moffat(4.0, fwhm=4.0), galsim.Box(1, 1)).calculateHLR(scale=0.1)
    # The aperture misses 1% of the flux.
    assert np.median(stars["FLUX_RADIUS"]) == pytest.approx(true, rel=0.03)
    assert np.median(stars["ELONGATION"]) == pytest.approx(1.05 / 0.95, abs=0.015)
