"""Which sources become PSF stars."""

import numpy as np
import pytest

from fpfpipe.stages.data.ccd import Ccd, PixelFlag
from fpfpipe.stages.data.stamps import Rejection
from tests.stages.extract.exposures import Exposure, extract, moffat, psf_stars, reason_at

LARGE = 900, 900


def widening(x, y):
    return moffat().dilate(1 + 0.1 * ((x + y) / 900 - 1)).shear(g1=0.1 * (x / 900 - 0.5), g2=0.03)


FIELDS = {
    "ordinary": lambda: Exposure(LARGE).scatter(stars=120, galaxies=250, hits=40),
    "crowded": lambda: Exposure((600, 600)).scatter(stars=700, galaxies=50, hits=20),
    "mostly galaxies": lambda: Exposure(LARGE).scatter(stars=20, galaxies=700),
    "more hits than stars": lambda: Exposure(LARGE).scatter(stars=50, galaxies=50, hits=500),
    "size changes by a fifth": lambda: Exposure(LARGE, widening).scatter(stars=120, galaxies=200),
    "trailed": lambda: Exposure(LARGE, moffat().shear(g1=0.15, g2=0.15)).scatter(stars=80, galaxies=150),
}


@pytest.mark.parametrize("field", FIELDS)
def test_nine_in_ten_clear_stars_are_chosen_and_little_else(field):
    exposure = FIELDS[field]()
    completeness, impostors = exposure.score(extract(exposure.ccd()))
    assert completeness >= 0.9
    assert impostors < 0.02


@pytest.mark.parametrize(("fwhm", "size"), [(1.5, 32), (4.5, 32), (8, 56), (12, 88)])
def test_the_stamp_follows_the_seeing(fwhm, size):
    scale = max(fwhm / 3, 1)
    exposure = Exposure((int(250 * scale) + 250,) * 2, moffat(fwhm), stamp=int(24 * scale) * 2)
    exposure.scatter(stars=30, galaxies=20, hits=30, galaxy_radius=(0.5 * fwhm, fwhm))
    result = extract(exposure.ccd())
    completeness, impostors = exposure.score(result, isolation=max(16, 4 * fwhm))
    assert completeness >= 0.9
    assert impostors == 0
    assert result.stamps.image.shape[1:] == (size, size)
    # The pixel adds a variance of 1/12, and a Gaussian fitted to this Moffat is a tenth wider.
    assert result.fwhm == pytest.approx(1.1 * np.hypot(fwhm, 2.355 / 12**0.5), rel=0.05)


@pytest.mark.parametrize("size", [8, 25, 64])
def test_a_stamp_size_that_is_set_is_kept(size):
    exposure = Exposure((256, 256)).grid()
    result = extract(exposure.ccd(), stamp_size=size)
    assert result.stamps.image.shape == (16, size, size)
    assert len(psf_stars(result)) == 16


def test_the_choice_is_not_biased_in_size_and_keeps_the_widest_stars():
    exposure = Exposure(LARGE, widening).grid(spacing=50, snr=(30, 1000))
    stars = psf_stars(extract(exposure.ccd()))
    truth = exposure.truth

    def area(sources):
        return np.mean((1 + 0.1 * ((sources.x + sources.y) / 900 - 1)) ** 2)

    assert area(stars) == pytest.approx(area(truth), rel=0.002)
    assert np.count_nonzero(stars.x + stars.y > 1500) >= 0.9 * np.count_nonzero(truth.x + truth.y > 1500)


def test_each_rejected_candidate_keeps_its_reason():
    exposure = Exposure((384, 384)).grid()
    exposure.star(64, 64, 30_000).star(8, 128, 300).star(128, 128, 15).star(192, 128, 300)
    exposure.galaxy(256, 128, 300, radius=3).hit(128, 192, 300).hit(192, 192, 300, length=6)
    exposure.star(256, 256, 100).star(263, 256, 400)
    mask = np.zeros(exposure.shape, np.uint8)
    mask[127, 193] = PixelFlag.BAD
    result = extract(Ccd(exposure.pixels(full=60_000), mask))
    expected = {
        (64, 64): Rejection.SATURATED,
        (8, 128): Rejection.EDGE,
        (128, 128): Rejection.FAINT,
        (192, 128): Rejection.MASKED,
        (256, 128): Rejection.EXTENDED,
        (128, 192): Rejection.COSMIC_RAY,
        (192, 192): Rejection.COSMIC_RAY,
        (263, 256): Rejection.BLENDED,
    }
    assert {position: reason_at(result, *position) for position in expected} == expected
    assert set(result.others.rejection) <= {Rejection.EXTENDED, Rejection.COSMIC_RAY}
    numbers = np.concatenate([result.stamps.stars.number, result.others.number])
    assert len(set(numbers)) == len(numbers)


@pytest.mark.parametrize("seed", range(4))
def test_one_clear_star_among_galaxies_and_hits_is_enough(seed):
    exposure = Exposure((400, 400), seed=seed).scatter(galaxies=25, hits=20, galaxy_radius=(1.5, 4))
    exposure.light[170:230, 170:230] = 0
    stars = psf_stars(extract(exposure.star(200.3, 199.6, 150).ccd()))
    np.testing.assert_allclose([stars.x, stars.y], [[200.3], [199.6]], atol=0.1)


@pytest.mark.parametrize(
    "sources", [{}, {"hits": 400}, {"galaxies": 400, "hits": 30}], ids=["empty", "hits", "galaxies"]
)
def test_a_ccd_without_stars_says_so(sources):
    result = extract(Exposure(LARGE).scatter(**sources).ccd())
    assert not result.stamps.stars.psf_star.any()
    assert np.isnan(result.fwhm)
    assert result.notes[0].startswith("no stars: ")


def test_flux_and_snr_are_those_of_the_noise_free_star():
    exposure = Exposure().grid()
    stars = psf_stars(extract(Ccd(exposure.pixels(slope=0))))
    truth, _ = exposure.nearest(stars)
    # A Gaussian filter loses 2% of a Moffat's SNR, and the stamp 0.2% of its flux.
    assert np.median(stars.snr / truth.snr) == pytest.approx(0.98, abs=0.02)
    assert np.median(stars.flux / truth.flux) == pytest.approx(1, abs=0.02)
