"""Given positions, the reserved stars, the limits, and real images."""

import numpy as np
import pytest

from fpfpipe.inputs.finding.listing import find_exposures
from fpfpipe.inputs.fits.layout import plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.settings import InputSettings
from fpfpipe.stages.data.ccd import PixelFlag
from fpfpipe.stages.data.stamps import Rejection
from fpfpipe.stages.extract import detect
from fpfpipe.stages.extract.reserve import reserve
from tests.stages.extract.exposures import Exposure, extract, moffat, psf_stars


@pytest.mark.parametrize("fwhm", [1.5, 3.2, 9])
def test_given_positions_two_pixels_off_find_their_stars(fwhm):
    exposure = Exposure(psf=moffat(fwhm)).grid(spacing=85, snr=(40, 2000))
    truth = exposure.truth[::-1]
    angle = np.arange(len(truth))
    given = np.column_stack([truth.x + 2 * np.cos(angle), truth.y + 2 * np.sin(angle)])
    found = extract(exposure.ccd(), given).stamps.stars
    assert found.number.tolist() == list(range(len(truth)))
    assert found.psf_star.all()
    assert np.hypot(found.x - truth.x, found.y - truth.y).max() < 0.06 * max(fwhm, 3)  # 4 σ at SNR 40


def test_given_positions_on_empty_sky_have_an_snr_near_zero():
    given = np.random.default_rng(0).uniform(20, 490, (200, 2))
    result = extract(Exposure().ccd(), given)
    found = result.stamps.stars
    np.testing.assert_array_equal(np.column_stack([found.x, found.y]), given)
    assert set(found.rejection) == {Rejection.FAINT}
    assert abs(found.snr.mean()) < 0.25  # of 200 unit Gaussians
    assert found.snr.std() == pytest.approx(1, abs=0.2)


def test_given_positions_are_trusted_to_be_stars_but_not_to_be_usable():
    exposure = Exposure((256, 256)).grid().galaxy(64, 64, 300, radius=0.8)
    exposure.star(128, 64, 30_000).star(5, 128, 300).star(128, 128, 300).star(138, 134, 100)
    exposure.star(192, 192, 300).star(196, 192, 200)
    given = [(64, 64), (-3, 10), (128, 64), (np.nan, 5), (5, 128), (128, 128), (192, 192), (10, 255.6)]
    given += list(zip(exposure.truth.x[:16], exposure.truth.y[:16], strict=True))
    result = extract(exposure.pixels(full=60_000), given)
    found = result.stamps.stars[:5]
    assert dict(zip(found.number, found.rejection, strict=True)) == {
        0: Rejection.NONE,
        2: Rejection.SATURATED,
        4: Rejection.EDGE,
        5: Rejection.NONE,
        6: Rejection.BLENDED,
    }
    assert result.stamps.mask[3, 22, 26] == PixelFlag.NEIGHBOUR
    assert len(result.others) == 0


def test_an_empty_catalogue_gives_no_stars():
    result = extract(Exposure((128, 128)).grid().ccd(), np.empty((0, 2)))
    assert result.stamps.image.shape == (0, 32, 32)


def test_a_fifth_of_the_stars_is_reserved_over_all_places_and_brightnesses():
    x, y, snr = np.random.default_rng(0).random((3, 1000))
    reserved = reserve(x, y, snr, 0.2)
    assert reserved.sum() == 200
    # A random fifth would stray by 0.025 rms in each quarter.
    for quarter in (2 * (x > 0.5) + (y > 0.5), (4 * snr).astype(int)):
        np.testing.assert_allclose(np.bincount(quarter, reserved) / np.bincount(quarter), 0.2, atol=0.035)
    order = np.random.default_rng(1).permutation(1000)
    np.testing.assert_array_equal(reserve(x[order], y[order], snr[order], 0.2), reserved[order])


@pytest.mark.parametrize(("side", "share", "count"), [(192, 0.2, 0), (320, 0.2, 5), (320, 0.0, 0)])
def test_stars_are_reserved_only_when_there_are_enough(side, share, count):
    found = extract(Exposure((side, side)).grid().star(4, 64, 300).ccd(), reserve=share).stamps.stars
    assert found.reserved.sum() == found.reserved[found.psf_star].sum() == count


def test_beyond_the_limits_the_brightest_sources_are_kept_and_a_note_says_so(monkeypatch):
    monkeypatch.setattr(detect, "MAX_SOURCES", 12)
    monkeypatch.setattr("fpfpipe.stages.extract.look.MAX_STAMP_PIXELS", 10 * 32 * 32)
    exposure = Exposure((256, 256)).grid()
    result = extract(exposure.ccd())
    kept, _ = exposure.nearest(result.stamps.stars)
    assert sorted(kept.snr) == sorted(exposure.truth.snr)[-10:]
    assert ["12 highest of 16" in result.notes[0], "10 brightest of 12" in result.notes[1]] == [True, True]


def extract_file(path):
    (files,) = find_exposures([str(path)], InputSettings())
    return [extract(read_ccd(layout)) for layout in plan_ccds(files, InputSettings())]


# The counts above SNR 50 and the sizes were found independently, with sep and Gaussian fits.
@pytest.mark.parametrize(
    ("name", "counts", "fwhm"),
    [
        ("lco_sinistro_raw.fits", [38, 31, 43, 33], 3.2),
        ("mro_2p4m.fits", [41], 5.1),
        ("panoptes_dslr.fits.fz", [69], 2.3),
        ("hatp32/hatp32_062412.FITS", [60], 2.1),
        ("hatp32/hatp32_063012.FITS", [74], 2.7),
    ],
)
def test_real_star_fields_give_at_least_their_known_stars(real_data, name, counts, fwhm):
    for result, count in zip(extract_file(real_data / name), counts, strict=True):
        assert np.count_nonzero(psf_stars(result).snr > 50) >= count
        assert result.fwhm == pytest.approx(fwhm, rel=0.06)


@pytest.mark.parametrize(
    ("name", "positions"),
    [
        ("cfht/megacam_1616687p.fits", [(192, 95)]),
        ("cfht/cfhtls_w3_i.fits", [(300, 86), (101, 296)]),
        ("ctio_mosaic_tpv.fits.gz", [(157, 55), (311, 158), (316, 209), (385, 309)]),
        ("decam/c4d_170316_ooi_z.fits", [(78, 20), (179, 27), (127, 28)]),
        ("bok90prime/ksb_170430_ooi_r.fits", [(52, 45), (80, 80)]),
    ],
)
def test_real_cutouts_give_exactly_their_clear_stars(real_data, name, positions):
    (result,) = extract_file(real_data / name)
    clear = psf_stars(result)[psf_stars(result).snr > 50]
    np.testing.assert_allclose(np.column_stack([clear.x, clear.y]), positions, atol=1)


def test_real_images_without_usable_stars_say_so(real_data):
    for result in extract_file(real_data / "hst_wfc3_flc.fits"):
        assert len(psf_stars(result)) == 0
        assert result.notes[0].startswith("no stars: ")
