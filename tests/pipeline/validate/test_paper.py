import sys

import matplotlib.image
import numpy as np
import pytest

import fpfpipe
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.errors import UsageError
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.stages.simulate.profiles import first_moments
from fpfpipe.stages.simulate.stars import add_noise, scale_to_snr
from fpfpipe.validate import cfht_set, galsim_set
from fpfpipe.validate.paper import PUBLISHED, validate
from fpfpipe.validate.trials import run_trials

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def parents():
    return cfht_set.simulated_parents(seed=1)


@pytest.fixture(scope="module")
def components(parents):
    return cfht_set.Components.of(parents)


def store_of(folder, stars, client):
    scene = Scene(PsfField.with_coma(shape=(700, 700), strength=0.3), stars, 0, 0, 0, star_snr=(200, 2000))
    write_exposure(folder / "image.fits", scene)
    fpfpipe.run(folder / "image.fits", folder / "field.fpf", client, until="centroids")
    return str(folder / "field.fpf")


def test_the_galsim_set_matches_poly_and_fpf3_is_no_worse_than_published():
    for trial in run_trials(galsim_set.draw_stars(400, galsim_set.TELESCOPE, seed=1), seed=1):
        poly, _, fpf3 = PUBLISHED["GalSim"][trial.snr]
        assert trial.failures == 0
        assert trial.error("poly") == pytest.approx(poly, rel=0.05)  # 400 stars give about 1.5%
        assert trial.error("fpf3") <= fpf3
        assert trial.error("fpf3") < trial.error("fpf1") < trial.error("poly")


def test_the_cfht_like_set_matches_poly_and_fpf3_wins_on_bright_stars(components):
    trial = run_trials(components.draw_stars(2000, seed=1), seed=1)[-1]
    # Another seed draws other optics for the 100 CCDs, which moves the rms by about 7%.
    assert trial.error("poly") == pytest.approx(PUBLISHED["CFHT-like"][200][0], rel=0.2)
    assert trial.error("fpf3") < trial.error("fpf1") < trial.error("poly")


def test_the_components_keep_each_parents_offset(parents, components):
    rebuilt = np.tensordot(components.coefficients, components.images, 1)
    lost = np.subtract(first_moments(rebuilt), first_moments(parents.stamps))
    assert lost.std() < 0.02  # of offsets that scatter by 0.29 px


def test_shared_wings_keep_noise_and_neighbours_out_of_the_truth(parents):
    clean = scale_to_snr(parents.stamps[::50], 200)
    masked = np.zeros(clean.shape, bool)
    masked[::4, 14:19, 22:27] = True
    observed = add_noise(clean, 1, None, np.random.default_rng(0)) + 50 * masked
    mended = cfht_set.share_wings(observed, masked, fwhm=3.8)
    # Noise alone moves the first moment of a whole stamp by 0.23 px, and of 2.5 FWHM by 0.06 px.
    assert np.subtract(first_moments(mended), first_moments(clean)).std() < 0.08


def test_validate_writes_the_table_and_figures_from_a_stores_stars(tmp_path, capsys, thread_client):
    validate(str(tmp_path / "new" / "paper"), store_of(tmp_path, 60, thread_client), n=30)
    folder = tmp_path / "new" / "paper"
    table = (folder / "table.md").read_text(encoding="utf-8")
    assert table in capsys.readouterr().out
    assert "(0.1559)" in table
    assert "field.fpf" in table
    for name in ("phase", "coma", "components", "residuals"):
        assert matplotlib.image.imread(folder / f"{name}.png")[..., :3].std() > 0.05


def test_a_store_with_too_few_stars_is_refused(tmp_path, thread_client):
    with pytest.raises(UsageError, match=r"field\.fpf: only \d+ PSF stars"):
        validate(None, store_of(tmp_path, 8, thread_client))


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(UsageError, match="taken: cannot make the folder"):
        validate(str(tmp_path / "taken"), None)


@pytest.mark.parametrize("absent", ["galsim", "matplotlib"])
def test_a_missing_package_names_the_extra(absent, monkeypatch):
    monkeypatch.setitem(sys.modules, absent, None)
    with pytest.raises(UsageError, match=rf"needs {absent}, from the extra fpfpipe\[validate\]"):
        validate(None, None)
