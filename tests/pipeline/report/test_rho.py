import galsim
import numpy as np
import pytest
from astropy.wcs import WCS

from fpfpipe.report.rho import Rho, on_sky
from fpfpipe.report.stars import Stars, local_wcs
from tests.pipeline.report import made_up


@pytest.mark.parametrize("slopes", [(-0.2, 0, 0, 0.2), (0.1, 0.2, -0.19, 0.12), (-0.05, 0.3, 0.25, 0.08)])
def test_shapes_on_the_sky_are_galsims(slopes):
    east_x, east_y, north_x, north_y = slopes
    in_pixels = galsim.Gaussian(sigma=10).shear(e1=0.2, e2=-0.1)
    sky = galsim.JacobianWCS(-east_x, -east_y, north_x, north_y).toWorld(in_pixels)  # its u points west
    true = sky.drawImage(scale=0.25, method="no_pixel").FindAdaptiveMom().observed_shape
    frames = dict(zip(("east_x", "east_y", "north_x", "north_y"), np.array(slopes), strict=True))
    assert on_sky(np.array(0.2 - 0.1j), *local_wcs(frames)) == pytest.approx(true.e1 + 1j * true.e2, abs=1e-4)


def places(seed, n=300):
    return np.random.default_rng(seed).uniform(0, 2000, (n, 2)) @ [1, 1j]


def test_constant_errors_give_their_products_even_across_ccds_that_are_turned():
    e, de, dt, ccds = 0.05 + 0.02j, 0.004 - 0.003j, 0.01, []
    for hdu, (cd, sign) in enumerate([([[-1, 0], [0, 1]], 1), ([[0, 1], [1, 0]], -1)]):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cd = ["RA---TAN", "DEC--TAN"], (30, 60), np.array(cd) * 5e-5
        ccds.append(made_up.on_the_sky(places(hdu), wcs, ccd=hdu, e=sign * e, model_e=sign * (e - de), dt=dt))
    rho = Rho(stars := Stars.join(ccds))
    rho.add(stars)
    expected = {1: (de, de), 2: (e, de), 3: (e * dt, e * dt), 4: (de, e * dt), 5: (e, e * dt)}
    for number, (first, second) in expected.items():
        np.testing.assert_allclose(
            rho.statistic(number)[0][:-1], (first * second.conjugate()).real, rtol=0.01
        )
    assert rho.unit == "arcmin"
    assert rho.edges[-1] == pytest.approx(np.hypot(4000, 2000) * 5e-5 * 60, rel=0.03)


def test_the_error_counts_what_differs_between_visits():
    rng, rho = np.random.default_rng(0), Rho(made_up.stars(300, position=places(0)))
    errors = rng.normal(0, 0.002, 12)  # each visit's model is off by a constant of its own
    for error in errors:
        rho.add(made_up.stars(300, position=places(0), e=0.05 + 0j, model_e=0.05 - error + 0j))
    value, noise = rho.statistic(2)
    assert value[6] == pytest.approx(0.05 * errors.mean(), rel=1e-3)
    assert noise[6] == pytest.approx(0.05 * errors.std(ddof=1) / np.sqrt(12), rel=1e-3)


def test_noise_stays_within_the_shot_noise_and_pairs_within_their_ccd():
    rng, rho = np.random.default_rng(0), Rho(made_up.stars(300, position=places(0)))
    for seed in range(6):
        noise = rng.normal(0, 0.01, (300, 2)) @ [1, 1j]
        # A second CCD repeats the first a little to one side: pairs across the two would correlate fully.
        rho.add(
            Stars.join([made_up.stars(300, position=places(seed) + 50 * k, e=noise, ccd=k) for k in (0, 1)])
        )
    value, noise = rho.statistic(1)
    assert 0.5 < np.sqrt(np.mean((value / noise) ** 2)) < 2.2  # √2, since each pair is counted twice
    assert (rho.unit, rho.n_stars, rho.n_visits) == ("pixels", 3600, 6)
