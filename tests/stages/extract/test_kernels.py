"""Each kernel beside a slow twin that is written with whole arrays."""

import numpy as np
import pytest
from scipy import ndimage, optimize, stats

from fpfpipe.stages.data.ccd import Ccd, PixelFlag
from fpfpipe.stages.extract import detect, layout, local_sky, masks, sky
from fpfpipe.stages.extract.cutouts import cut_stamps
from fpfpipe.stages.extract.frame import cut_squares
from fpfpipe.stages.extract.measure import distinct, measure
from fpfpipe.stages.extract.template import build_template, cubic_taps
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA
from tests.stages.extract.exposures import Exposure, moffat

SHAPE = 300, 260


@pytest.fixture(scope="module")
def frame():
    exposure = Exposure(SHAPE, moffat().shear(e1=0.06, e2=-0.04)).scatter(stars=60, galaxies=20, hits=20)
    pixels, mask = exposure.pixels(), np.zeros(SHAPE, np.uint8)
    pixels[40:45, 100:140], mask[200:260, 70] = np.nan, PixelFlag.BAD
    return sky.model_sky(Ccd(pixels, mask))


@pytest.fixture(scope="module")
def light(frame):
    """The whole image less its sky, NaN where it is masked."""
    y, x = np.indices(SHAPE)
    return np.where(frame.mask == 0, frame.pixels - frame.sky_at(x, y), np.nan).astype(float)


@pytest.fixture(scope="module")
def found(frame):
    return distinct(measure(frame, *detect.detect(frame, 20)[:2]))


def boxes(image, x0, y0, size):
    padded = np.pad(image, size, constant_values=np.nan)
    return np.array([padded[y : y + size, x : x + size] for x, y in zip(x0 + size, y0 + size, strict=True)])


def test_the_mesh_is_the_biweight_and_the_clipped_rms():
    rng = np.random.default_rng(0)
    means = (rng.normal(50, 2, (6, 2000)) + 30 * (rng.random((6, 2000)) < 0.05)).astype(np.float32)
    differences = np.abs(rng.standard_t(6, means.shape) * 4).astype(np.float32)
    level, noise = np.empty((2, 6), np.float32)
    sky._level_and_noise(np.sort(means), means, differences.copy(), level, noise)
    for cell, values in enumerate(means):
        centre = np.median(values)
        spread = centre - np.quantile(values, 1 / 6)
        both_signs = np.outer([1, -1], differences[cell, values < centre + sky.SOURCE_LEVEL * spread])
        rms = stats.sigmaclip(both_signs, sky.NOISE_CLIP, sky.NOISE_CLIP).clipped.std()
        for _ in range(20):
            weights = (1 - ((values - centre) / (sky.BIWEIGHT_REACH * spread)) ** 2).clip(0) ** 2
            centre = np.average(values, weights=weights)
        # The kernel stops after four rounds of each.
        assert level[cell] == pytest.approx(centre, abs=0.02)
        assert noise[cell] == pytest.approx(rms / sky.CLIPPED_RMS / 2**0.5, rel=0.01)


def wide_frame(dtype, flaw):
    """Wider than two of detection's pieces, on a sloping sky, with a flaw in some pieces alone."""
    shape = 160, 2 * detect.PIECE + 100
    pixels = Exposure(shape, moffat()).scatter(stars=120).pixels().clip(1, 20_000) + 0.3 * np.arange(shape[1])
    pixels, mask = (pixels + np.arange(shape[0])[:, None]).astype(dtype), None
    if flaw == "mask":
        mask = np.zeros(shape, np.uint8)
        mask[31:90, 600], pixels[31:90, 600] = PixelFlag.BAD, 30_000
    else:
        pixels[31:90, 600:620] = flaw
    return sky.model_sky(Ccd(pixels, mask))


WIDE = [(">f4", np.nan), ("<f4", -np.inf), ("<f4", 3e38), (">f4", -0.0), ("u2", 0), ("i2", 0), ("u2", "mask")]


@pytest.mark.parametrize(("dtype", "flaw"), WIDE)
def test_detection_is_the_same_in_clean_and_in_flawed_pieces(dtype, flaw):
    frame = wide_frame(dtype, flaw)
    y, x = np.indices(frame.pixels.shape)
    light = frame.pixels - frame.sky_at(x, y).astype(float)
    light[31:90, 600 : 601 if flaw == "mask" else 620] = 0
    test_detection_finds_the_peaks_of_the_filtered_image(frame, light)


@pytest.mark.parametrize("dtype", [">f4", "<f4", "u2", "i2"])
@pytest.mark.parametrize("width", [16, 6])
def test_the_signs_down_the_columns_are_those_of_the_differences(dtype, width):
    pixels = np.random.default_rng(0).integers(-3 * (dtype != "u2"), 4, (40, 70)) * 10_000
    strips = np.linspace(0, 70 - width, layout.STRIPS).astype(int)[:, None] + np.arange(width)
    expected = np.sign(pixels[8:] - pixels[:-8]).T[strips].mean(axis=1)
    np.testing.assert_allclose(layout._mean_sign_of_columns(pixels.astype(dtype), strips), expected, 1e-6)


def test_a_ring_gives_back_its_plane_beside_a_wing_and_a_source():
    rng = np.random.default_rng(0)
    flux, planes = rng.uniform(1e4, 1e6, 200), rng.normal(0, [1, 0.3, 0.3], (200, 3))
    v, u = np.indices((16, 16)).reshape(2, -1) - 7.5
    blocks = planes @ [np.ones(256), u, v] + 1e-3 * np.outer(flux, np.hypot(u, v) ** (-11 / 3))
    blocks += rng.normal(size=blocks.shape) + 50 * (np.hypot(u - 6, v) < 1)
    blocks[:, np.hypot(u, v) <= local_sky.INNER_RADIUS] = np.nan
    found, _, _ = local_sky._fit(blocks.astype(np.float32), flux, np.ones(200, bool))
    # 190 blocks of unit noise give the level to 0.07 and a slope to 0.015; small slopes are shrunk as well.
    assert np.all(np.sqrt(np.mean((found - planes) ** 2, axis=0)) < [0.1, 0.025, 0.025])


def test_detection_finds_the_peaks_of_the_filtered_image(frame, light):
    sums = np.nan_to_num(light).reshape(len(light) // 2, 2, -1, 2).sum(axis=(1, 3))
    smooth = ndimage.correlate(sums, np.outer([1, 2, 1], [1, 2, 1]), mode="constant")
    cross = np.zeros((2 * detect.REACH + 1,) * 2)
    cross[[0, -1], detect.REACH] = cross[detect.REACH, [0, -1]] = 0.25
    y, x = 2 * np.indices(sums.shape)
    noise = detect.FILTER_NOISE * frame.noise_at(x, y)
    peak = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > 10 * noise)
    peak &= smooth - ndimage.correlate(smooth, cross, mode="constant") > detect.PROMINENCE * noise
    assert peak.sum() > 60
    np.testing.assert_array_equal(detect.detect(frame, 20)[:2], [x[peak] + 0.5, y[peak] + 0.5])


def test_the_window_settles_on_the_least_squares_gaussian(light, found):
    stars = found[(found.snr > 100) & (abs(found.fwhm - 3.65) < 0.3)]
    v, u = np.indices((15, 15))
    x0, y0 = stars.x.round().astype(int) - 7, stars.y.round().astype(int) - 7
    assert len(stars) > 20
    for k, stamp in enumerate(np.nan_to_num(boxes(light, x0, y0, 15))):

        def residuals(fit, stamp=stamp):
            flux, x, y, sigma = fit
            gaussian = np.exp(-((u - x) ** 2 + (v - y) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)
            return (flux * gaussian - stamp).ravel()

        flux, x, y, sigma = optimize.leastsq(residuals, [stamp.sum(), 7, 7, 1.5])[0]
        # The window stops within a third of the noise, which is 1% here.
        assert (stars.x[k], stars.y[k]) == pytest.approx((x0[k] + x, y0[k] + y), abs=0.01)
        assert (stars.flux[k], stars.fwhm[k]) == pytest.approx((flux, FWHM_PER_SIGMA * sigma), rel=0.005)
        offset = u - x + 1j * (v - y)
        windowed = stamp * np.exp(-(abs(offset) ** 2) / (2 * sigma**2))
        shape = 2 * np.sum(windowed * offset**2) / np.sum(windowed * abs(offset) ** 2)
        assert stars.e1[k] + 1j * stars.e2[k] == pytest.approx(shape, abs=0.003)


def test_stamps_are_the_pixels_less_the_sky_and_a_plane(frame, light, found):
    planes = np.tile([3.0, 0.2, -0.1], (len(found), 1))
    cutouts = cut_stamps(frame, found, 32, planes, saturation=np.nan)
    v, u = np.indices((32, 32)) - 16
    expected = boxes(light, cutouts.x0, cutouts.y0, 32) - (3 + 0.2 * u - 0.1 * v)
    np.testing.assert_array_equal(cutouts.mask != 0, np.isnan(expected))
    np.testing.assert_allclose(np.where(cutouts.mask, np.nan, cutouts.image), expected, atol=0.01)


@pytest.mark.parametrize("size", [8, 15, 16, 17, 40])
def test_a_square_is_cut_whole_wherever_it_lies(frame, light, size):
    y0, x0 = (np.mgrid[: SHAPE[0] + size : 7, : SHAPE[1] + size : 3] - size).reshape(2, -1)
    images, flags = cut_squares(frame, x0, y0, size)
    np.testing.assert_allclose(np.where(flags, np.nan, images), boxes(light, x0, y0, size), atol=0.01)


@pytest.mark.parametrize("block", [4, 5])
def test_block_means_are_those_of_the_good_pixels(frame, light, block):
    x0, y0 = np.array([-10, 80, 40]), np.array([-21, 11, 250])
    blocks = np.ma.masked_invalid(boxes(light, x0, y0, 16 * block)).reshape(3, 16, block, 16, block)
    expected = np.where(blocks.count(axis=(2, 4)) > 0.75 * block**2, blocks.mean(axis=(2, 4)), np.nan)
    np.testing.assert_allclose(
        local_sky._block_means(frame, x0, y0, block), expected.reshape(3, -1), atol=0.01
    )


def test_neighbours_are_the_regions_of_excess_that_hold_a_seed(frame, found):
    stars = found[abs(found.fwhm - 3.65) < 0.3]
    cutouts = cut_stamps(frame, stars, 32, np.zeros((len(stars), 3)), saturation=np.nan)
    everyone = np.ones(len(stars), bool)
    template = build_template(cutouts, everyone, 3.65)
    masks.mask_neighbours_and_rays(cutouts, template, everyone)

    def filtered(image, x_taps, y_taps):
        return ndimage.correlate(image.astype(float), np.outer(y_taps, x_taps), mode="constant")

    for k, (image, mask) in enumerate(zip(cutouts.image, cutouts.mask, strict=True)):
        shift = cubic_taps(cutouts.offsets[k])
        model, allowance = (stars.flux[k] * filtered(each, *shift) for each in template[:2])
        allowance *= template.widening[k]
        excess = np.where(mask & ~np.uint8(PixelFlag.NEIGHBOUR), 0, image - model)
        excess = filtered(excess, template.smoothing, template.smoothing)
        noise = stars.sigma[k] * template.noise
        seeds = excess > masks.NEIGHBOUR_SEED * noise + abs(allowance)
        lit = excess > masks.NEIGHBOUR_EDGE * noise + abs(allowance) / 2
        np.testing.assert_array_equal(
            mask & PixelFlag.NEIGHBOUR != 0, ndimage.binary_propagation(seeds, mask=lit)
        )
    assert np.mean(cutouts.mask == PixelFlag.NEIGHBOUR) > 0.02
