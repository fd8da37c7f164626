import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from fpfpipe.demo.simulated import write_exposure
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField

SCENE = Scene(PsfField((80, 120)), stars=1, galaxies=0, cosmic_rays=0, hot_pixels=0, star_snr=(500, 500))


def test_one_scene_is_a_single_image_about_the_pointing(tmp_path):
    truths = write_exposure(tmp_path / "a.fits", SCENE, pointing=(10, -30))
    assert list(truths) == [0]
    wcs = WCS(fits.getheader(tmp_path / "a.fits"))
    np.testing.assert_allclose(wcs.pixel_to_world_values(59.5, 39.5), (10, -30))


def test_each_extension_has_its_own_truth_and_its_own_piece_of_sky(tmp_path):
    truths = write_exposure(tmp_path / "a.fits", [SCENE, SCENE])
    assert truths[1].x != truths[2].x
    with fits.open(tmp_path / "a.fits") as hdus:
        for hdu, truth in truths.items():
            peak = np.unravel_index(hdus[hdu].data.argmax(), SCENE.field.shape)
            np.testing.assert_allclose(peak, (truth.y[0], truth.x[0]), atol=1)
        first, second = (WCS(hdu.header) for hdu in hdus[1:])
        assert first.world_to_pixel(second.pixel_to_world(0, 0))[0] > 120


def test_rice_holds_the_same_pixels_as_whole_numbers(tmp_path):
    write_exposure(tmp_path / "a.fits", [SCENE])
    write_exposure(tmp_path / "a.fits.fz", [SCENE], rice=True)
    assert fits.getval(tmp_path / "a.fits.fz", "ZCMPTYPE", 1, disable_image_compression=True) == "RICE_1"
    np.testing.assert_array_equal(
        fits.getdata(tmp_path / "a.fits.fz"), fits.getdata(tmp_path / "a.fits").round()
    )
