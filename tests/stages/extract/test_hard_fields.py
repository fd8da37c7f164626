"""Images without a level locus of isolated stars, against GalSim's truth, and the real ones of each kind."""

from dataclasses import replace

import galsim
import numpy as np
import pytest

from benchmarks.hard_fields import AIRY, score
from benchmarks.hard_scenes import STAR, HardScene, moffat
from fpfpipe.stages import flow
from fpfpipe.stages.data.ccd import Ccd
from fpfpipe.stages.data.centroids import CentroidFlag
from fpfpipe.stages.data.stamps import Rejection
from fpfpipe.stages.extract.settings import ExtractSettings
from tests.stages.extract.exposures import Exposure, extract, psf_stars, reason_at

CROWD = HardScene(moffat(3.0), side=256, stars=2600, snr=(5, 3000), slope=0.75)
NEBULA = HardScene(moffat(3.5), side=512, stars=150, snr=(30, 1000), nebula=300)


def says(notes, words):
    return any(words in note for note in notes)


@pytest.mark.parametrize("psf", [moffat(0.9), galsim.Gaussian(fwhm=1.1)], ids=["Moffat", "Gaussian"])
def test_stars_of_one_pixel_are_told_from_as_many_hits(psf):
    result = score(HardScene(psf, side=500, stars=110, hits=110), seed=5)
    assert result.stars > 70
    assert result.impostors < 0.04  # a hit whose charge has spread can have just such a profile
    assert abs(result.size) < 0.02
    assert says(result.notes, "undersampled")


@pytest.mark.parametrize("seed", range(3))
def test_hits_alone_make_no_stars(seed):
    result = extract(HardScene(moffat(3.0), side=400, stars=0, hits=400).expose(seed)[0])
    assert not len(psf_stars(result))
    assert says(result.notes, "cosmic rays")


@pytest.mark.parametrize("flux_range", [30, 1.3], ids=["hot pixels that leak", "muons"])
def test_hits_that_share_a_profile_make_no_stars(flux_range):
    """The first have a range of fluxes but lie in the middle of their pixels. The second lie anywhere."""
    exposure = Exposure((400, 400))
    v, u = np.indices((5, 5)) - 2.0
    for x, y in exposure.rng.integers(20, 380, (80, 2)):
        dx, dy = exposure.rng.uniform(-0.5, 0.5, 2) * (flux_range < 2)
        image = np.exp(-((u - dx) ** 2 + (v - dy) ** 2) / (2 * 0.42**2))
        exposure.add("hit", x, y, exposure.log_uniform(100, 100 * flux_range), image)
    assert not len(psf_stars(extract(exposure.ccd())))


def test_a_plate_gives_the_psf_of_its_faint_stars():
    result = score(HardScene(moffat(3.0), stars=600, slope=0.5, full=1200), seed=5)
    assert result.stars > 25
    assert abs(result.size) < 0.05  # the noise of so few and faint stars is 0.02; the brightest have +3
    assert says(result.notes, "not linear")


def test_bright_galaxies_beyond_the_last_star_are_no_plate():
    exposure = Exposure((700, 700)).scatter(stars=60, star_snr=(20, 150))
    for x, y in exposure.rng.uniform(20, 680, (25, 2)):
        exposure.galaxy(x, y, exposure.log_uniform(150, 3000), exposure.log_uniform(2, 5))
    assert extract(exposure.ccd()).notes == ()


@pytest.mark.parametrize("psf", [moffat(3.5), galsim.Kolmogorov(fwhm=3.2)], ids=["Moffat", "Kolmogorov"])
def test_on_a_nebula_the_psf_is_good_to_a_percent_and_the_errors_are_honest(psf):
    result = score(replace(NEBULA, psf=psf), seed=5)
    assert result.stars > 90
    assert abs(result.size) < 0.01
    assert abs(result.peak) < 0.05  # of unit flux, and the far wings are an extrapolation
    assert 0.85 < result.pull < 1.15
    assert result.far < 0.01
    assert says(result.notes, "nebula")


def test_a_few_stars_on_a_small_nebula_are_flagged():
    exposure = Exposure((512, 512)).grid()
    v, u = np.indices(exposure.shape)
    exposure.light += (
        600 * np.exp(-((u - 288) ** 2 + (v - 288) ** 2) / 800) * (1 + np.sin(u / 5) * np.sin(v / 6))
    )
    stars, result = flow.find_stars(exposure.ccd(), ExtractSettings())
    found = stars.stamps.stars
    on_nebula = np.hypot(found.x - 288, found.y - 288) < 10
    assert len(psf_stars(result)) >= 59
    assert not found.psf_star[on_nebula].any()
    assert (flow.centre_stars(stars)["pooled"].flags[on_nebula] != 0).all()


@pytest.mark.parametrize("psf", [moffat(3.0), AIRY], ids=["Moffat", "Airy"])
def test_in_a_crowd_the_neighbours_are_subtracted(psf):
    result = score(replace(CROWD, psf=psf), seed=5)
    assert result.stars > 200  # the first look alone finds under 100
    assert result.impostors < 0.01
    assert abs(result.size) < 0.02  # companions within the core cannot be found, and add about 0.01
    assert says(result.notes, "crowded")


def test_a_users_stars_in_a_damaged_crowd_keep_their_rows_and_those_that_overlap_are_flagged():
    ccd, truth = CROWD.expose(6)
    pixels = np.minimum(ccd.pixels, 9000)
    pixels[100:110], pixels[:, 60] = np.nan, np.inf
    truth = truth[(truth.kind == STAR) & (truth.snr > 40)]
    positions = np.column_stack([truth.x, truth.y]) + 0.4
    stars, result = flow.find_stars(Ccd(pixels, saturation=9000), ExtractSettings(), positions=positions)
    found = stars.stamps.stars
    assert says(result.notes, "crowded")
    assert np.isfinite(stars.stamps.image).all()
    assert len(found) >= len(truth) - 3  # but for those moved off the CCD
    misses = np.hypot(found.x - truth.x[found.number], found.y - truth.y[found.number])
    assert np.median(misses[found.psf_star]) < 0.1
    assert {Rejection.NONE, Rejection.SATURATED, Rejection.MASKED, Rejection.CROWDED} <= set(found.rejection)
    flags = flow.centre_stars(stars)["pooled"].flags[found.rejection == Rejection.CROWDED]
    assert (flags & (CentroidFlag.NEIGHBOUR | CentroidFlag.NO_STAR) != 0).all()


def test_an_ordinary_field_gets_no_second_look():
    exposure = Exposure((600, 600)).scatter(stars=150, galaxies=200, hits=60)
    result = extract(exposure.ccd())
    assert result.notes == ()
    assert reason_at(result, *exposure.truth[["x", "y"]][-1]) == Rejection.COSMIC_RAY


STARLESS = {
    "there are no sources above SNR 10; try min_snr = 10": lambda each: each,
    "too faint: the brightest has SNR 1": lambda each: each.grid(snr=(13, 16)),
    "too faint to tell stars from galaxies": lambda each: each.star(60, 60, 30).star(180, 100, 35),
    "too near the edge": lambda each: each.star(5, 60, 300).star(250, 100, 350),
    "as galaxies and blends": lambda each: each.scatter(galaxies=60),
}


@pytest.mark.parametrize("cause", STARLESS)
def test_the_note_names_the_cause_of_there_being_no_stars(cause):
    (note,) = extract(STARLESS[cause](Exposure((256, 256))).ccd()).notes
    assert note.startswith("no stars: ")
    assert cause in note


def test_the_advice_for_faint_stars_works():
    assert len(psf_stars(extract(Exposure((256, 256)).grid(snr=(13, 16)).ccd(), min_snr=10))) >= 12


def test_saturated_stars_are_named_as_the_cause():
    exposure = Exposure((256, 256)).grid(snr=(5000, 9000))
    (note,) = extract(Ccd(exposure.pixels(full=9000), saturation=9000)).notes
    assert "are saturated; try a shorter exposure" in note


def test_under_a_bayer_filter_each_stars_colour_is_taken_out_and_green_stays_as_observed():
    scene = HardScene(moffat(2.5), side=400, stars=120, colors=0.25)
    ccd, truth = scene.expose(5)
    result = extract(ccd)
    stamps, misses = result.stamps, []
    assert says(result.notes, "colour mosaic")
    for row in np.flatnonzero(stamps.stars.psf_star & (stamps.stars.snr > 300)):
        star = truth[np.hypot(truth.x - stamps.stars.x[row], truth.y - stamps.stars.y[row]).argmin()]
        x0, y0, good = stamps.x0[row], stamps.y0[row], stamps.mask[row] == 0
        true = scene.psf.drawImage(
            nx=32, ny=32, scale=1, offset=(star.x - x0 - 15.5, star.y - y0 - 15.5)
        ).array
        image, true = stamps.image[row][good], true[good]
        misses.append(np.linalg.norm(image - true * (image @ true) / (true @ true)) / np.linalg.norm(image))
        green = (np.indices((32, 32)).sum(axis=0) + x0 + y0) % 2 == 1
        sky = (ccd.pixels[y0 : y0 + 32, x0 : x0 + 32] - stamps.image[row])[green]
        assert np.ptp(sky) < 30  # a plane; the stars' peaks are over 2,000
    assert np.median(misses) < 0.06  # noise gives 0.045, and the raw pattern 0.25


@pytest.mark.parametrize("unit", [2.0**-60, 2.0**50])
def test_the_second_look_does_not_depend_on_the_unit(unit):
    pixels = replace(CROWD, side=128, stars=650).expose(5)[0].pixels
    plain, scaled = (psf_stars(extract(pixels * np.float32(each))) for each in (1, unit))
    assert len(plain) > 30
    np.testing.assert_allclose([scaled.x, scaled.flux / unit], [plain.x, plain.flux], rtol=1e-3)


def test_a_dark_border_is_no_rough_sky():
    exposure = Exposure((256, 256)).grid(spacing=51)
    pixels = exposure.pixels()
    pixels[:5] -= 300
    stars = extract(pixels).stamps.stars
    assert len(stars) == 25
    assert Rejection.ROUGH_SKY not in stars.rejection


def test_a_crowd_too_large_for_the_second_look_keeps_the_first_and_says_so(monkeypatch):
    monkeypatch.setattr("fpfpipe.stages.extract.second_look.MOST_PIXELS", 100**2)
    result = extract(CROWD.expose(5)[0])
    assert len(psf_stars(result)) > 10
    assert says(result.notes, "cut it into smaller images")
