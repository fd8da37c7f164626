"""The worked example of docs/sky.md, from exposures to the shapes of galaxies."""

import re
import shlex
from pathlib import Path

import galsim
import numpy as np
import pandas as pd

from tests.fields import cli
from tests.pipeline.draw.skies import FIELD, astropy_wcs, write_field

PAGE = (Path(__file__).parents[3] / "docs" / "sky.md").read_text()


def test_the_example_recovers_the_galaxies_true_shapes_on_the_sky(tmp_path, monkeypatch):
    """The PSF has e = 0.19, and the CCDs are turned, mirrored and sheared."""
    rng = np.random.default_rng(1)
    x, y = np.mgrid[55:320:100, 61:290:104].reshape(2, -1)  # between the stars of "meridian"
    ra, dec = np.hstack([astropy_wcs(cards).all_pix2world(x, y, 0) for cards in FIELD["meridian"]])
    e1, e2 = rng.uniform(-0.3, 0.3, (2, len(ra)))
    true = pd.DataFrame(
        {"id": 100 + np.arange(len(ra)), "ra": ra, "dec": dec, "g_i": rng.uniform(0, 2, len(ra))}
    )
    profiles = [galsim.Gaussian(sigma=0.45, flux=2e5).shear(e1=a, e2=b) for a, b in zip(e1, e2, strict=True)]
    write_field(tmp_path, ["meridian"], true.assign(profile=profiles))
    true.to_csv(tmp_path / "galaxies.csv", index=False)

    monkeypatch.chdir(tmp_path)
    for line in re.search(r"```sh\n(.*?)```", PAGE, re.S)[1].splitlines():
        result = cli(*shlex.split(line)[1:])
        assert result.returncode == 0, result.stderr
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.S)), names)
    np.testing.assert_allclose(names["shapes"].loc[true.id].T, [e1, e2], atol=0.01)  # the noise is 0.003
    assert np.isfinite(names["images"]).all()
