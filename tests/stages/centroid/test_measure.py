import doctest

import numpy as np
import pytest

from fpfpipe.inputs.finding.listing import find_exposures
from fpfpipe.inputs.fits.layout import plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.settings import InputSettings
from fpfpipe.stages.centroid import measure
from fpfpipe.stages.centroid.measure import centroid, centroid_stars
from fpfpipe.stages.centroid.settings import METHODS
from fpfpipe.stages.data.ccd import Box, PixelFlag
from fpfpipe.stages.data.centroids import CentroidFlag
from fpfpipe.stages.data.stamps import Rejection, Sources, Stamps
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.stars import extract_stars
from fpfpipe.stages.numerics import fourier
from tests.stages.centroid.truth import centres, errors, rms, round_stars, varying_coma


@pytest.mark.parametrize("module", [measure, fourier])
def test_the_docstring_examples_run(module):
    result = doctest.testmod(module)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.ndarray.tolist,
        np.int16,
        np.asfortranarray,
        np.ma.array,
        lambda a: a.astype(">f4"),
        lambda a: a.repeat(2, 2)[..., ::2],
    ],
)
def test_any_kind_of_array_gives_the_same_result(convert):
    stamps = (10 * round_stars()[:3].observe(100)).round()
    np.testing.assert_array_equal(centres(centroid(convert(stamps))), centres(centroid(stamps)))


def test_the_input_is_left_alone():
    stamps = round_stars().observe(100).astype(np.float32)
    stamps[:, 15, 14] = np.inf
    before = stamps.copy()
    centroid(stamps, mask=np.eye(32))
    centroid(stamps)
    np.testing.assert_array_equal(stamps, before)


def test_one_stamp_counts_as_one_star():
    assert centroid(round_stars().observe(100)[0]).x.shape == (1,)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("stamps", [[], np.empty((0, 32, 32))])
def test_no_stamps_give_no_centroids(method, stamps):
    assert centroid(stamps, method, positions=[]).flags.shape == (0,)


@pytest.mark.parametrize("method", ["poly", "fpf1", "fpf3"])
def test_a_star_gets_the_same_bits_in_any_company(method):
    stamps = np.concatenate([round_stars(16, fwhm).observe(100) for fwhm in (1.6, 3.0, 7.0)])
    stamps[::3] += np.roll(stamps[::3], 9, axis=2)
    stamps[::4, :, 14], stamps[::7, 13, 17], stamps[5] = np.nan, 900, 0
    together = centroid(stamps, method, gain=2)
    alone = [centroid(stamp, method, gain=2) for stamp in stamps]
    for column in centres, errors:
        np.testing.assert_array_equal(np.hstack([column(each) for each in alone]), column(together))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"stamps": np.ones(9)}, r"stamps must have the shape"),
        ({"stamps": [np.ones((9, 9)), np.ones((8, 8))]}, "rows of one shape"),
        ({"stamps": np.ones((2, 9, 9), complex)}, "real numbers"),
        ({"method": "fpf"}, "did you mean"),
        ({"sigma": [1, 2, 3]}, "one for each of 2 stamps"),
        ({"sigma": -1}, "negative"),
        ({"mask": np.ones((2, 8, 8))}, "mask must have the shape"),
        ({"positions": np.ones((3, 2))}, r"positions must have the shape \(2, 2\)"),
        ({"gain": 0}, "gain must be one positive number"),
    ],
)
def test_wrong_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        centroid(**{"stamps": np.ones((2, 9, 9)), **arguments})


def as_extracted(stars, image, mask, rejection):
    n = len(image)
    ones, corners = np.ones(n, np.float32), stars.positions.T.astype(np.int32)
    x, y = corners + 15.5
    sources = Sources(np.arange(n), x, y, ones, ones, 3.5 * ones, ones, np.uint8(rejection), ones < 0)
    return Stamps(sources, np.float32(image), np.uint8(mask), *corners, Box(0, 2000, 0, 2000), np.nan)


def test_a_ccd_pools_its_psf_stars_and_measures_the_others_too():
    stars = varying_coma()
    image, rejection = stars.observe(200), np.where(np.arange(400) < 150, Rejection.NONE, Rejection.BLENDED)
    mask = np.zeros(image.shape)
    image[:, 20:24, 22:26], mask[:, 20:24, 22:26] = 500, PixelFlag.NEIGHBOUR
    image[151:] = image[151:, ::-1, ::-1]  # were these in the fit, they would undo the offset
    mask[151:] = mask[151:, ::-1, ::-1]
    results = centroid_stars(as_extracted(stars, image, mask, rejection))

    assert list(results) == list(METHODS)
    assert all(np.isfinite(centres(result)).all() for result in results.values())
    assert rms((centres(results["pooled"]) - stars.xy)[:, :151]) < 0.03  # the offset is 0.25 px


def test_a_noise_that_extract_did_not_measure_is_taken_from_the_stamp():
    stars = round_stars()
    stamps = as_extracted(stars, 3 * stars.observe(100), np.zeros((64, 32, 32)), [Rejection.NONE] * 64)
    stamps.stars.sigma[:] = np.tile([3, np.nan], 32)
    known, unknown = errors(centroid_stars(stamps)["fpf3"]).reshape(-1, 2).mean(axis=0)
    assert unknown == pytest.approx(known, rel=0.03)  # 4% a stamp


def test_the_star_that_extract_found_is_measured_though_another_is_nearer_the_middle():
    stars = round_stars()
    image = np.roll(stars.observe(200), 9, axis=2) + np.roll(200 * stars.clean, -5, axis=2)
    stamps = as_extracted(stars, image, np.zeros(image.shape), [Rejection.NONE] * 64)
    stamps.stars.x[:] += 9
    assert rms(centres(centroid_stars(stamps)["poly"]) - stars.xy - [[9], [0]]) < 0.03
    assert np.median(centroid(image, "poly").x) == pytest.approx(10.5, abs=0.2)


@pytest.mark.parametrize(("off", "fwhm"), [(1.5, 2.0), (-1.5, 9.0)])
def test_a_rough_core_from_extract_gives_the_centroids_of_a_good_one(off, fwhm):
    stars = varying_coma()
    good, rough = (
        as_extracted(stars, stars.observe(200), np.zeros(stars.clean.shape), [Rejection.NONE] * 400)
        for _ in range(2)
    )
    rough.stars.x[:] += off
    rough.stars.fwhm[:] = fwhm
    wanted = centroid_stars(good)
    for method, found in centroid_stars(rough).items():
        assert not found.flags.any()
        assert rms((centres(found) - centres(wanted[method])) / errors(found)) < 0.1


def test_a_close_companion_of_a_psf_star_flags_every_method():
    stars = varying_coma()
    image = stars.observe(200)
    image[:20] += 30 * np.roll(stars.clean[:20], 3, axis=2)
    for result in centroid_stars(as_extracted(stars, image, 0 * image, [Rejection.NONE] * 400)).values():
        assert not result.usable[:20].any()
        assert not result.flags[20:].any()


def test_a_saturated_star_is_measured_and_flagged():
    stars = round_stars()
    image = np.minimum(stars.observe(3000), 400)
    stamps = as_extracted(stars, image, (image == 400) * PixelFlag.SATURATED, [Rejection.SATURATED] * 64)
    result = centroid_stars(stamps)["fpf3"]
    assert (result.flags == CentroidFlag.MASKED).all()
    assert rms(centres(result) - stars.xy) < 0.03


@pytest.mark.parametrize("n", [0, 1])
def test_a_ccd_with_one_star_or_none_is_no_error(n):
    stars = round_stars()[:n]
    stamps = as_extracted(stars, stars.observe(100), np.zeros((n, 32, 32)), [Rejection.NONE] * n)
    assert centroid_stars(stamps)["pooled"].usable.tolist() == [True] * n


@pytest.mark.parametrize(
    "name",
    [
        "mro_2p4m.fits",
        "panoptes_dslr.fits.fz",
        "hatp32/hatp32_062412.FITS",
        "ctio_mosaic_tpv.fits.gz",
        "cfht/megacam_1616687p.fits",
    ],
)
def test_nearly_all_real_psf_stars_stay_usable(real_data, name):
    (files,) = find_exposures([str(real_data / name)], InputSettings())
    stamps = extract_stars(read_ccd(plan_ccds(files, InputSettings())[0]), ExtractSettings()).stamps
    assert centroid_stars(stamps)["pooled"].usable[stamps.stars.psf_star].mean() > 0.95
