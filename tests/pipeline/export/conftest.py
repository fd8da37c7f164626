from types import SimpleNamespace

import pytest
from astropy.io import fits

import fpfpipe
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField
from tests.fields import centroids

NAME = "nuit d'été (2) $HOME 50% 星"


@pytest.fixture(scope="session")
def mosaic(tmp_path_factory, thread_client):
    """A raw exposure with an awkward name: two unlike CCDs under coma, and between them one without stars."""
    root = tmp_path_factory.mktemp("mosaic")
    optics = {"shape": (420, 380), "coma_gradient": 0.03}  # gentle enough for 30 stars to follow
    fields = {1: PsfField.with_coma(3.5, **optics), 3: PsfField.with_coma(4.2, **optics)}
    first, last = (Scene(field, 36, 6, 4, 4, star_snr=(150, 900), sky_slope=0.3) for field in fields.values())
    image = root / f"{NAME}.fits.fz"
    write_exposure(image, [first, Scene(fields[1], 0, 0, 0, 0), last], seed=5, rice=True)
    assert not fpfpipe.run(image, root / "store", thread_client).failed
    store = str(root / "store")
    return SimpleNamespace(name=NAME, image=image, store=store, fields=fields, table=centroids(store))


@pytest.fixture
def single(tmp_path, thread_client):
    """Make a store of one CCD. `edit(hdus)` may change the file first."""

    def make(field=None, stars=14, edit=None, **options):
        field = field or PsfField((260, 260), fwhm=3.2)
        image, store = tmp_path / "one.fits", tmp_path / "store"
        write_exposure(image, Scene(field, stars, 0, 0, 0, star_snr=(200, 900)), seed=3)
        if edit:
            with fits.open(image, "update") as hdus:
                edit(hdus)
        assert not fpfpipe.run(image, store, thread_client, **options).failed
        return SimpleNamespace(image=image, store=str(store), field=field, output=tmp_path / "out")

    return make
