import galsim
import numpy as np
import pytest

from fpfpipe.stages.numerics.gaussian import fit_gaussians


@pytest.mark.parametrize(("ny", "nx"), [(32, 32), (25, 41)])
@pytest.mark.parametrize("shear", [0, 0.1 - 0.25j])
def test_the_fit_is_galsims(ny, nx, shear):
    star = galsim.Moffat(3, fwhm=4).shear(g1=shear.real, g2=shear.imag)
    image = star.drawImage(nx=nx, ny=ny, scale=1, offset=(0.8, -1.3))
    wanted = image.FindAdaptiveMom()
    _, x, y, xx, yy, xy = fit_gaussians(image.array[None], np.array([nx / 2]), np.array([ny / 2]), 1.5)[:, 0]

    shape, centre = wanted.observed_shape, wanted.moments_centroid
    found = x + 1, y + 1, (xx * yy - xy**2) ** 0.25, (xx - yy) / (xx + yy), 2 * xy / (xx + yy)
    # The fit stops at steps of 1e-4 of the size.
    np.testing.assert_allclose(
        found, [centre.x, centre.y, wanted.moments_sigma, shape.e1, shape.e2], atol=3e-4
    )


@pytest.mark.parametrize("level", [0, -1, np.nan])
def test_a_stamp_without_light_has_no_fit(level):
    middle = np.array([16.0])
    assert np.isnan(fit_gaussians(np.full((1, 32, 32), level), middle, middle, 2.0)).all()


@pytest.mark.parametrize(
    ("size", "xx", "yy", "xy"), [(11, 1.4, 1.2, 0.3), (17, 3, 2, -1), (48, 14, 14, 12), (128, 150, 100, -40)]
)
def test_a_gaussian_is_found_in_a_narrow_stamp_and_however_long_or_wide(size, xx, yy, xy):
    x0, y0 = size / 2 - 0.3, size / 2 - 0.8
    y, x = np.indices((size, size)) - np.array([y0, x0])[:, None, None]
    image = np.exp(-0.5 * (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy))
    middle = np.full(1, size // 2, float)
    found = fit_gaussians(image[None], middle, middle, np.sqrt(yy) / 1.3)[1:, 0]
    np.testing.assert_allclose(found, [x0, y0, xx, yy, xy], rtol=3e-4, atol=3e-4)
