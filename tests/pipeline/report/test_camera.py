import numpy as np
import pytest
from astropy.wcs import WCS

from fpfpipe.report.camera import lay_out, star_anchors
from fpfpipe.report.stars import Stars
from fpfpipe.stages.data.ccd import Box
from tests.pipeline.report import made_up

# Where each CCD's first pixel lies in the pixels of CCD 1, and where its x and y axes point.
CAMERA = {1: (0, 1, 1j), 2: (3000 + 399j, -1, -1j), 3: (-500 + 2000j, 1j, -1), 4: (900 - 700j, -1, 1j)}
BOUNDS = {str(hdu): Box(0, 200, 0, 400) for hdu in CAMERA}


def wcs_of(origin, x_axis, y_axis, pointing, parity):
    on_sky = 0.4 / 3600 * np.array([[0.8, -0.6], [0.6, 0.8]]) @ np.diag([parity, 1])
    axes = np.array([np.real([x_axis, y_axis]), np.imag([x_axis, y_axis])])
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cd = ["RA---TAN", "DEC--TAN"], pointing, on_sky @ axes
    wcs.wcs.crpix = 1 - np.linalg.solve(axes, [np.real(origin), np.imag(origin)])
    return wcs


def exposure(camera, pointing=(150, 2), parity=-1):
    places = np.random.default_rng(0).uniform(0, (200, 400), (20, 2)) @ [1, 1j]
    return Stars.join(
        [made_up.on_the_sky(places, wcs_of(*ccd, pointing, parity), ccd=hdu) for hdu, ccd in camera.items()]
    )


@pytest.mark.parametrize(
    ("pointing", "parity"), [((150, 2), -1), ((0.01, -30), 1), ((40, 85), -1), ((0, 90), 1)]
)
@pytest.mark.parametrize("visits", [[(1, 2, 3, 4)], [(1, 4), (3, 4), (2, 3)]], ids=["whole", "in parts"])
def test_turned_and_mirrored_ccds_are_placed_where_their_wcs_puts_them(pointing, parity, visits):
    parts = [{hdu: CAMERA[hdu] for hdu in hdus} for hdus in visits]
    stars = [exposure(part, (pointing[0] + 40 * k, pointing[1]), parity) for k, part in enumerate(parts)]
    placed, by_wcs = lay_out(BOUNDS, map(star_anchors, stars))
    assert by_wcs
    for hdu, (origin, x_axis, y_axis) in CAMERA.items():
        found = placed[str(hdu)].place(np.array([0, 199 + 399j]))
        np.testing.assert_allclose(found, [origin, origin + 199 * x_axis + 399 * y_axis], atol=1)
        diagonal = (x_axis + y_axis) / np.sqrt(2)  # where a star with e2 alone is long
        assert placed[str(hdu)].ellipticity(np.array(0.1j)) == pytest.approx(0.1 * diagonal**2, abs=1e-3)


@pytest.mark.parametrize(
    "stars",
    [made_up.stars(5), exposure(dict.fromkeys(CAMERA, CAMERA[1])), exposure({1: CAMERA[1], 2: CAMERA[2]})],
    ids=["no WCS", "one WCS for all", "CCDs without stars"],
)
def test_ccds_that_no_wcs_places_never_overlap(stars):
    placed, _ = lay_out(BOUNDS, [star_anchors(stars)])
    centres = np.array([placed[str(hdu)].cells().mean() for hdu in CAMERA])
    apart = (centres - centres[:, None])[np.triu_indices(len(CAMERA), 1)]
    assert np.all((np.abs(apart.real) >= 200) | (np.abs(apart.imag) >= 400))
