from dataclasses import replace

import numpy as np
import pytest

from fpfpipe.stages.psf.checks import fails_reserved
from fpfpipe.stages.psf.model import PsfFlag, PsfModel
from fpfpipe.stages.psf.shapes import Shapes
from tests.stages.psf.truth import Truth, fit, observe


def test_a_model_that_misses_its_reserved_stars_is_flagged():
    (stamps, centroids), (wider, _) = observe(Truth()), observe(Truth(3.8))
    image = np.where(stamps.stars.reserved[:, None, None], wider.image, stamps.image)
    result = fit(replace(stamps, image=image), centroids)
    assert result.model.describe()["flags"] == ["FAILS_RESERVED"]
    assert PsfModel.unpack(*result.model.pack()).flags == PsfFlag.FAILS_RESERVED
    assert "reserved stars" in result.notes[0]


def test_faint_reserved_stars_do_not_fail_a_sound_model():
    assert not fit(*observe(Truth(), snr=(15, 25))).model.flags


def test_a_model_that_runs_wild_away_from_its_stars_is_flagged():
    stamps, centroids = observe(Truth())
    # The same stars, and the same change of the PSF among them, in one corner of a far larger CCD.
    result = fit(replace(stamps, bounds=stamps.bounds._replace(x1=12000, y1=12000)), centroids)
    assert result.model.flags == PsfFlag.NOT_STARLIKE
    assert "does not look like a star" in result.notes[0]


@pytest.mark.parametrize(
    ("n", "missed", "fails"), [(3, 3, True), (20, 11, False), (20, 16, True), (400, 230, True)]
)
def test_a_majority_that_chance_could_give_fails_no_model(n, missed, fails):
    size, zero = np.where(np.arange(n) < missed, 5.0, 4.0), np.zeros(n)
    round_stars = dict.fromkeys(("star_e1", "star_e2", "model_e1", "model_e2"), zero)
    shapes = replace(Shapes.empty(), star_t=size, model_t=zero + 4, **round_stars)
    assert fails_reserved(shapes, np.ones(n, bool), zero + 1e-6) == fails
