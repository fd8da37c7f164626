import numpy as np
import pytest

from fpfpipe.stages import flow
from fpfpipe.stages.data.stamps import Rejection
from fpfpipe.stages.extract.settings import ExtractSettings
from tests.stages.extract.exposures import Exposure, psf_stars, reason_at


class Pixels:
    """A quarter of an arcsecond wide."""

    def to_sky(self, x, y):
        return np.asarray(x) / 14400, np.asarray(y) / 14400


def vouched(exposure, reference, radius=1.0, wcs=None):
    ids = [f"row {row}" for row in range(len(reference))]
    reference = np.reshape(reference, (-1, 2))
    return flow.find_stars(exposure.ccd(), ExtractSettings(), wcs, reference, ids, vouch_radius=radius)


def test_compact_galaxies_stay_out_though_they_outnumber_the_stars():
    exposure = Exposure((700, 700)).scatter(stars=40, galaxies=200, galaxy_radius=(0.2, 0.6))
    truth = exposure.truth[exposure.truth.kind == "star"]
    assert exposure.score(flow.find_stars(exposure.ccd(), ExtractSettings())[1])[1] > 0.4
    stars, result = vouched(exposure, np.column_stack([truth.x, truth.y]) + 0.3)
    completeness, impostors = exposure.score(result)
    assert completeness >= 0.9
    assert impostors == 0
    found = stars.stamps.stars
    for x, y, name, reason in zip(found.x, found.y, stars.catalog_id, found.rejection, strict=True):
        if name:
            row = truth[int(name.split()[1])]
            assert np.hypot(row.x - x, row.y - y) < 1.5
        assert reason != (Rejection.UNLISTED if name else Rejection.NONE)
    assert len(set(found.number)) == len(found)
    assert Rejection.UNLISTED in found.rejection


def test_a_listed_galaxy_and_a_listed_place_without_a_source_are_no_stars():
    exposure = Exposure((256, 256)).grid().galaxy(128, 128, 300, radius=3)
    _, result = vouched(
        exposure, [*zip(exposure.truth.x, exposure.truth.y, strict=True), (64, 64), (np.nan, 0)]
    )
    assert len(psf_stars(result)) == 16
    assert reason_at(result, 128, 128) == Rejection.EXTENDED


def test_listed_stars_need_no_locus():
    exposure = Exposure((256, 256)).star(60, 60, 35).star(180, 100, 40).star(100, 200, 40)
    assert not len(psf_stars(flow.find_stars(exposure.ccd(), ExtractSettings())[1]))
    _, result = vouched(exposure, [(60, 60), (180, 100)])
    assert (len(psf_stars(result)), reason_at(result, 100, 200)) == (2, Rejection.UNLISTED)


@pytest.mark.parametrize(("radius", "wcs", "n"), [(1.0, Pixels(), 16), (0.5, Pixels(), 0), (1.0, None, 0)])
def test_the_radius_is_in_arcsec(radius, wcs, n):
    exposure = Exposure((256, 256)).grid()
    _, result = vouched(exposure, np.column_stack([exposure.truth.x + 3, exposure.truth.y]), radius, wcs)
    assert len(psf_stars(result)) == n
    assert ("none of the catalogue's 16 stars here is detected" in result.notes) == (not n)


def test_an_empty_catalogue_or_an_empty_sky_gives_no_stars():
    for exposure, reference in ((Exposure((128, 128)).grid(), []), (Exposure((128, 128)), [(50, 50)])):
        assert any(note.startswith("no stars") for note in vouched(exposure, reference)[1].notes)
