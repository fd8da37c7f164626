"""Reprocessing: a run does what is stale, and nothing else."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

import fpfpipe
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.errors import StoreError, UsageError
from fpfpipe.store.status import read_status
from tests.fields import assert_same_results, centroids, leftovers, scene, snapshot

ALL = ("stamps", "centroids", "psf")


def planned(status):
    return {each.exposure: each.planned for each in status.exposures if each.planned}


def test_the_same_command_again_touches_nothing(field_copy):
    before = snapshot(field_copy.store)
    assert planned(field_copy.run()) == {}
    assert snapshot(field_copy.store) == before


def test_only_an_added_exposure_is_done(field_copy):
    before = snapshot(field_copy.store)
    write_exposure(field_copy.images / "added.fits", scene(), seed=9)
    assert planned(field_copy.run()) == {"added": ALL}
    assert before.items() < snapshot(field_copy.store).items()


def test_another_method_is_redone_from_the_stamps_without_the_fits_files(field_copy, tmp_path, thread_client):
    fpfpipe.run(field_copy.images, tmp_path / "direct", thread_client, method="fpf1")
    shutil.rmtree(field_copy.images)
    stamps = {key: value for key, value in snapshot(field_copy.store).items() if "stamps.zarr" in key}

    assert set(planned(field_copy.run(None, method="fpf1")).values()) == {("centroids", "psf")}
    assert stamps.items() < snapshot(field_copy.store).items()
    assert_same_results(field_copy.store, tmp_path / "direct")
    table = centroids(field_copy.store)
    np.testing.assert_array_equal(table.x, table.x_fpf1)
    assert planned(field_copy.run(None)) == {}  # the store remembers the method


def test_a_psf_setting_redoes_the_psf_alone(field_copy):
    status = field_copy.run(None, config={"psf": {"interpolator": "polynomial", "order": 0}})
    assert set(planned(status).values()) == {("psf",)}
    psf = fpfpipe.open_psf(field_copy.store, "single", 0)
    np.testing.assert_allclose(psf.draw(20, 20), psf.draw(380, 380), atol=1e-7)
    assert leftovers(field_copy.store) == set()


def test_an_extract_setting_goes_back_to_the_recorded_files(field_copy):
    assert set(planned(field_copy.run(None, config={"extract": {"stamp_size": 25}})).values()) == {ALL}
    assert fpfpipe.open_stamps(field_copy.store).image.shape[1:] == (25, 25)


def test_stage_by_stage_gives_the_bits_of_one_run(small_field, tmp_path, thread_client):
    store = tmp_path / "store"
    fpfpipe.run(small_field.images, store, thread_client, until="stamps")
    with pytest.raises(StoreError, match="no exposure has centroids"):
        fpfpipe.open_centroids(store)
    fpfpipe.run(small_field.images, store, thread_client, until="centroids")
    with pytest.raises(StoreError, match="has no psf: run again with --until psf"):
        fpfpipe.open_psf(store, "single", 0)
    assert set(planned(fpfpipe.run(small_field.images, store, thread_client)).values()) == {("psf",)}
    assert_same_results(store, small_field.store)


def test_later_stages_do_not_outlive_the_stamps_that_they_came_from(field_copy):
    field_copy.run(config={"extract": {"stamp_size": 24}}, until="stamps")
    assert {each.stages for each in read_status(field_copy.store).exposures} == {("stamps",)}
    assert list((field_copy.store / "centroids").iterdir()) == []


def test_a_changed_file_is_redone_even_with_its_old_length_and_time(field_copy):
    path = field_copy.images / "single.fits"
    before = path.stat()
    write_exposure(path, scene(), seed=99)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    status = field_copy.run()
    assert planned(status) == {"single": ALL}
    assert "input changed" in status.exposures[-1].reason


def test_a_failed_exposure_is_retried(field_copy):
    (field_copy.images / "late.fits").write_bytes(b"")
    assert [each.exposure for each in field_copy.run().failed] == ["late"]
    assert planned(field_copy.run()) == {"late": ALL}
    write_exposure(field_copy.images / "late.fits", scene())
    assert not field_copy.run().failed
    assert not read_status(field_copy.store).failed


def test_the_old_result_stays_when_its_replacement_fails(field_copy, small_field):
    (field_copy.images / "single.fits").write_bytes(b"not FITS")
    (failed,) = field_copy.run().failed
    assert "single.fits" in failed.failures[0]
    assert "the earlier result is kept" in failed.failures[0]
    assert_same_results(field_copy.store, small_field.store)


@pytest.mark.parametrize(
    ("pattern", "stages"),
    [
        ("exposures/single/*/stamps.zarr/image/c*", ALL),
        ("exposures/single/*/shapes.parquet", ("psf",)),
        ("records/single.json", ALL),
        ("centroids/single.parquet", None),
    ],
)
def test_what_is_lost_from_the_store_is_made_again(field_copy, small_field, pattern, stages):
    (path,) = field_copy.store.glob(pattern)
    path.unlink()
    path.touch()
    assert planned(field_copy.run()).get("single") == stages
    assert_same_results(field_copy.store, small_field.store)


def test_a_dry_run_says_what_and_why_and_writes_nothing(field_copy):
    write_exposure(field_copy.images / "added.fits", scene())
    before, manifest = snapshot(field_copy.store), (field_copy.store / "fpfpipe.json").read_text()
    plan = field_copy.run(method="poly", dry_run=True).plan()
    assert "added: stamps, centroids, psf (new)" in plan
    assert "single: centroids, psf (centroid.method changed from 'pooled' to 'poly')" in plan
    assert snapshot(field_copy.store) == before
    assert (field_copy.store / "fpfpipe.json").read_text() == manifest


def test_a_catalogue_replaces_detection_and_an_edit_to_it_is_noticed(field_copy, small_field):
    truth = small_field.truth["single"][0]
    stars = truth[(truth.kind == 0) & truth.isolated(20, (400, 400))]
    ids = [str(2**62 + i) for i in range(len(stars))]  # more digits than a float holds
    table = pd.DataFrame({"source_id": ids, "X_IMAGE": stars.x + 1, "Y_IMAGE": stars.y + 1})
    catalog, image = field_copy.images / "stars.csv", field_copy.images / "single.fits"
    for rows in (table, table[2:]):
        rows.to_csv(catalog, index=False)
        assert planned(field_copy.run(image, catalog=catalog)) == {"single": ALL}
        found = centroids(field_copy.store).query("exposure == 'single'").sort_values("catalog_id")
        assert list(found.catalog_id) == list(rows.source_id)
        assert np.nanmedian(np.abs(found.x.to_numpy() + 1 - rows.X_IMAGE.to_numpy())) < 0.05
    catalog.unlink()
    assert set(planned(field_copy.run(None, method="poly")).values()) == {("centroids", "psf")}


def test_a_wrong_catalogue_stops_the_run_before_it_starts(small_field, tmp_path):
    with pytest.raises(UsageError, match=r"absent\.csv"):
        fpfpipe.run(small_field.images, tmp_path / "store", catalog=tmp_path / "absent.csv")
    assert not (tmp_path / "store").exists()
