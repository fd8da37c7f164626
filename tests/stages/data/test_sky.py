from types import SimpleNamespace

import numpy as np
import pytest
from astropy.coordinates import angular_separation
from astropy.wcs import WCS

from fpfpipe.stages.data.sky import SkyFrames


@pytest.mark.parametrize("pointing", [(150, 2), (0, -30), (12, 90)])
def test_a_frame_follows_the_wcs_within_a_stamp(pointing):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], pointing, [1, 1]
    wcs.wcs.cd = np.array([[-0.2, 0.1], [0.1, 0.2]]) / 3600
    random = np.random.default_rng(0)
    (x, y), (dx, dy) = random.uniform(-1, 1, (2, 50)) ** 5 * 5000, random.uniform(-3, 3, (2, 50))
    theirs = SimpleNamespace(to_sky=lambda x, y: wcs.all_pix2world(x, y, 0))
    ours = SkyFrames.about(x, y, theirs).to_sky(dx, dy)
    apart = angular_separation(*np.radians(ours), *np.radians(wcs.all_pix2world(x + dx, y + dy, 0)))
    assert np.degrees(apart.max()) * 3600 < 1e-5
