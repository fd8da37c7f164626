import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real images, `$FPFPIPE_TEST_DATA/real`."""
    root = os.environ.get("FPFPIPE_TEST_DATA")
    if not root or not (Path(root) / "real").is_dir():
        pytest.skip("FPFPIPE_TEST_DATA does not name a folder with real/ in it")
    return Path(root) / "real"


@pytest.fixture(scope="session")
def thread_client():
    """A real scheduler with a worker in this process, which tests can patch."""
    from fpfpipe.clusters.connect import connect

    with connect(workers=2, scheduler=None, cluster=None, client=None, in_process=True) as client:
        yield client


@pytest.fixture(scope="session")
def small_field(tmp_path_factory, thread_client):
    """Three exposures, their truth, and the store of an undisturbed run. Tests must change none of it."""
    import fpfpipe
    from fpfpipe.demo.simulated import write_exposure
    from tests.fields import scene

    root = tmp_path_factory.mktemp("field")
    (images := root / "images").mkdir()
    truth = {
        "mosaic": write_exposure(images / "mosaic.fits", [scene(3.0), scene(4.0), scene()], seed=1),
        "packed": write_exposure(images / "packed.fits.fz", scene(), seed=2, rice=True),
        "single": write_exposure(images / "single.fits", scene(), seed=3),
    }
    assert not fpfpipe.run(images, root / "store", thread_client).failed
    return SimpleNamespace(images=images, store=root / "store", truth=truth)


@pytest.fixture
def field_copy(small_field, tmp_path, thread_client):
    """A copy of `small_field` to change, and `run(**options)` to bring its store up to date."""
    import fpfpipe

    images, store = shutil.copytree(small_field.images, tmp_path / "images"), tmp_path / "store"

    def run(inputs=images, **options):
        return fpfpipe.run(inputs, store, thread_client, **options)

    run()
    return SimpleNamespace(images=images, store=store, run=run)
