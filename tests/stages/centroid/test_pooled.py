import galsim
import numpy as np
import pytest

from fpfpipe.stages.centroid import blocks, pooled_reference
from fpfpipe.stages.centroid.apertures import apertures_for
from fpfpipe.stages.centroid.batch import Batch
from fpfpipe.stages.centroid.measure import centroid
from fpfpipe.stages.centroid.pooled import pooled
from fpfpipe.stages.data.centroids import CentroidFlag
from tests.stages.centroid.truth import centres, draw, errors, rms, round_stars, varying_coma


def expose(stars, snr, exposures, method="pooled"):
    """The misses and the errors: (exposure, axis, star)."""
    results = [
        centroid(stars.observe(snr, seed), method, positions=stars.positions) for seed in range(exposures)
    ]
    return np.array([centres(r) - stars.xy for r in results]), np.array([errors(r) for r in results])


@pytest.mark.parametrize(("n", "snr"), [(30, (50, 200)), (60, (30, 100)), (400, (30, 100)), (400, (50, 400))])
@pytest.mark.parametrize("gradient", [0, 0.002])
def test_pooled_agrees_with_its_plain_twin(n, snr, gradient):
    stars, rng = varying_coma()[:n], np.random.default_rng(0)
    # A third of the noise that is declared, so that no star is an outlier, which the twin knows nothing of.
    stamps = stars.observe(3 * rng.uniform(*snr, n)) / 3 + gradient * (np.arange(32) - 15.5)
    cores = np.column_stack([*stars.xy, np.full(n, 1.6)])
    batch = Batch.prepare(np.float32(stamps), np.ones(n), np.inf, stars.positions, np.ones(n, bool), cores)
    widths, room = batch.table[:, [blocks.WIDTH, blocks.ROOM]].T.astype(float)
    apertures = apertures_for(np.median(widths), np.median(room), (32, 32))

    wanted = pooled_reference.pooled(stamps, stars.positions, widths, apertures)
    # The offsets are 0.25 px. The kernel's two Newton steps and its weak priors leave this much.
    np.testing.assert_allclose(centres(pooled(batch)).T, wanted, atol=1e-3)


def cramer_rao(clean, snr):
    k = 2 * np.pi * np.fft.fftfreq(32)
    power = np.abs(np.fft.fft2(snr * clean)) ** 2 / 32**2
    return rms([(power * each**2).sum(axis=(1, 2)) ** -0.5 for each in (k, k[:, None])])


@pytest.mark.parametrize(("snr", "most"), [(50, 1.15), (100, 1.2), (200, 1.35)])
def test_the_error_is_near_the_cramer_rao_bound(snr, most):
    stars = varying_coma()
    assert rms(expose(stars, snr, 20)[0]) < most * cramer_rao(stars.clean, snr)


@pytest.mark.parametrize("snr", [20, 100, 1000])
def test_the_reported_error_holds_against_the_truth(snr):
    misses, reported = expose(varying_coma(), snr, 20)
    assert 0.85 < rms(misses) / rms(reported) < 1.15


@pytest.mark.parametrize("n", [5, 10, 50])
@pytest.mark.parametrize("snr", [50, 200])
def test_few_stars_do_no_worse_than_fpf3(n, snr):
    groups = [varying_coma()[start : start + n] for start in range(0, 250, n)]
    together, own = (
        rms([expose(stars, snr, 1, method)[0] for stars in groups]) for method in ("pooled", "fpf3")
    )
    assert together <= own


def test_faint_and_bright_stars_share_one_mean():
    stars, snr = varying_coma(), np.tile([50, 1000], 200)
    misses = expose(stars, snr, 10)[0]
    np.testing.assert_allclose(
        misses[..., ::2].mean(axis=(0, 2)), misses[..., 1::2].mean(axis=(0, 2)), atol=0.01
    )


@pytest.mark.parametrize("fwhm", [1.6, 3.0])
def test_the_position_within_a_pixel_leaves_no_bias(fwhm):
    stars = round_stars(200, fwhm)
    misses, quarter = expose(stars, 1000, 2)[0].mean(axis=0), (stars.xy % 1 * 4).astype(int)
    assert np.ptp([misses[quarter == each].mean() for each in range(4)]) < 0.005


def test_bright_galaxies_and_doubles_are_flagged_and_left_out_of_the_fit():
    stars, psf = varying_coma(), galsim.Moffat(3.5, fwhm=3.2)
    galaxy, double = (
        galsim.Convolve(psf, galsim.Exponential(half_light_radius=2.5)),
        psf + 0.3 * psf.shift(3, 2),
    )
    stamps = stars.observe(100)
    stamps[:20] = draw([galaxy, double] * 10).observe(1000)
    result = centroid(stamps, "pooled", positions=stars.positions)

    assert (result.flags[:20] & CentroidFlag.UNLIKE).all()
    np.testing.assert_array_equal(result.x[:20], centroid(stamps[:20], "fpf3").x)
    assert not result.flags[20:].any()
    assert rms((centres(result) - stars.xy)[:, 20:]) < 1.5 * cramer_rao(stars.clean, 100)


@pytest.mark.parametrize("step", [(3, 0), (-2, 2), (1, -4), (-3, -4)])
def test_a_star_that_a_close_companion_moves_is_flagged(step):
    """From 1.8 to 3.1 widths away. Any nearer, and the pair looks ever more like one star."""
    stars = varying_coma()
    stamps, ratios = stars.observe(200), np.geomspace(0.01, 0.5, 40)[:, None, None]
    before = centroid(stamps, "pooled", positions=stars.positions)
    stamps[:40] += 200 * ratios * np.roll(stars.clean[:40], step, axis=(2, 1))
    after = centroid(stamps, "pooled", positions=stars.positions)
    moved = (np.abs(centres(after) - centres(before)) > 3 * errors(before)).any(axis=0)
    assert moved.sum() > 10
    assert np.mean(after.flags[moved] == 0) < 0.1
    assert not after.flags[40:].any()


def test_the_errors_of_bright_undersampled_stars_hold_against_the_truth():
    misses, reported = expose(round_stars(200, 1.5), 1000, 5)
    assert 0.9 < rms(misses) / rms(reported) < 1.1


def test_noise_on_a_wide_stars_top_is_no_neighbour():
    stars = round_stars(16, 12, (80, 80))[np.arange(400) % 16]
    result = centroid(stars.observe(70), "pooled")
    assert not result.flags.any()
    assert 0.9 < rms((centres(result) - stars.xy) / errors(result)) < 1.1


def test_too_few_stars_fall_back_to_fpf3_and_stay_usable():
    stamps = round_stars()[:4].observe(100)
    result = centroid(stamps, "pooled")
    np.testing.assert_array_equal(centres(result), centres(centroid(stamps, "fpf3")))
    assert (result.flags == CentroidFlag.FALLBACK).all()
    assert result.usable.all()


def test_a_star_without_a_position_falls_back_alone():
    stars = varying_coma()
    positions = stars.positions.copy()
    positions[7] = np.nan
    flags = centroid(stars.observe(100), "pooled", positions=positions).flags
    assert np.flatnonzero(flags).tolist() == [7]
    assert flags[7] == CentroidFlag.FALLBACK


@pytest.mark.parametrize("layout", [(0, 0), (1, 0), (1, 1), (1e12, -1e-12)])
def test_stars_at_one_position_or_along_a_line_are_pooled(layout):
    stars = round_stars()
    result = centroid(stars.observe(100), "pooled", positions=np.outer(np.arange(64), layout))
    assert not result.flags.any()
    assert rms((centres(result) - stars.xy) / errors(result)) < 1.3
