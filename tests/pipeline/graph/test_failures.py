"""Faults inside a run. Each ends with the results of an undisturbed one."""

import errno
import os
import shutil

import pandas as pd
import pytest
from astropy.io import fits

import fpfpipe
from fpfpipe.errors import FpfpipeError
from fpfpipe.graph import drafts, tasks
from fpfpipe.store.objects import Objects
from fpfpipe.store.status import read_status
from tests.fields import assert_same_results, centroids, leftovers


def fail_when(monkeypatch, owner, name, condition, error):
    original = getattr(owner, name)

    def faulty(*arguments):
        if condition(*arguments):
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, faulty)


def test_bad_files_fail_alone_with_their_names(field_copy, small_field):
    whole = (field_copy.images / "single.fits").read_bytes()
    bad = {"cut": whole[: len(whole) // 2], "empty": b"", "text": b"hello\n" * 1000}
    for name, data in bad.items():
        (field_copy.images / f"{name}.fits").write_bytes(data)
    field_copy.run([field_copy.images, field_copy.images / "absent.fits"])
    failed = read_status(field_copy.store).failed
    assert {each.exposure for each in failed} == {*bad, "absent"}
    assert all(f"{each.exposure}.fits" in each.failures[0] for each in failed)
    assert_same_results(field_copy.store, small_field.store)


@pytest.mark.parametrize(
    ("step", "stage", "ccds"),
    [
        ("read_ccd", "stamps", {1, 3}),
        ("centroid_columns", "centroids", {1, 3}),
        ("psf_part", "psf", {1, 2, 3}),
    ],
)
def test_one_bad_ccd_does_not_cost_the_others(
    small_field, tmp_path, thread_client, monkeypatch, step, stage, ccds
):
    def is_second(*arguments):
        return any(getattr(each, "hdu", each if isinstance(each, int) else None) == 2 for each in arguments)

    with monkeypatch.context() as patch:
        fail_when(
            patch, drafts if step == "psf_part" else tasks, step, is_second, ZeroDivisionError("by design")
        )
        (failed,) = fpfpipe.run(small_field.images, tmp_path / "store", thread_client).failed
    assert failed.failures == (f"CCD 2, in {stage}: ZeroDivisionError: by design",)
    assert set(centroids(tmp_path / "store").query("exposure == 'mosaic'").ccd) == ccds
    assert fpfpipe.open_psf(tmp_path / "store", "mosaic", 3).draw(9, 9).max() > 0
    with pytest.raises(FpfpipeError, match="by design"):
        fpfpipe.open_psf(tmp_path / "store", "mosaic", 2)

    assert not fpfpipe.run(small_field.images, tmp_path / "store", thread_client).failed
    assert_same_results(tmp_path / "store", small_field.store)


def test_a_broken_wcs_costs_only_ra_and_dec(small_field, tmp_path, thread_client):
    path = shutil.copy(small_field.images / "single.fits", tmp_path)
    fits.setval(path, "CTYPE1", value="RA---XYZ")
    (status,) = fpfpipe.run(path, tmp_path / "store", thread_client).exposures
    assert not status.failures
    assert any("ra and dec are NaN" in note for note in status.notes)
    table, clean = centroids(tmp_path / "store"), centroids(small_field.store).query("exposure == 'single'")
    assert table.ra.isna().all()
    sky = ["ra", "dec"]
    pd.testing.assert_frame_equal(table.drop(columns=sky), clean.drop(columns=sky).reset_index(drop=True))


@pytest.mark.parametrize("name", [".part", "image/c.0.0.0", "shapes.parquet"])
def test_a_store_that_fails_a_worker_fails_that_exposure(
    small_field, tmp_path, thread_client, monkeypatch, name
):
    error = OSError(errno.EIO, os.strerror(errno.EIO))
    with monkeypatch.context() as patch:
        fail_when(patch, Objects, "create", lambda _, key: "/mosaic/" in key and key.endswith(name), error)
        (failed,) = fpfpipe.run(small_field.images, tmp_path / "store", thread_client).failed
    assert (failed.exposure, failed.stages) == ("mosaic", ())
    assert error.strerror in failed.failures[0]
    assert set(pd.read_parquet(tmp_path / "store" / "centroids").exposure) == {"packed", "single"}

    fpfpipe.run(small_field.images, tmp_path / "store", thread_client)
    assert_same_results(tmp_path / "store", small_field.store)


@pytest.mark.parametrize("step", ["copy", "move"])
def test_a_commit_that_is_cut_short_leaves_the_old_result(field_copy, small_field, monkeypatch, step):
    before = centroids(field_copy.store)
    with monkeypatch.context() as patch:
        fail_when(patch, Objects, step, lambda _, key, __: "single" in key, OSError("the store is down"))
        with pytest.raises(FpfpipeError, match=r"cannot record 'single'.*the store is down"):
            field_copy.run(field_copy.images / "single.fits", method="poly")
    pd.testing.assert_frame_equal(centroids(field_copy.store), before)

    # A run that has no work, and does not even name the exposure, puts centroids/ right and drops the draft.
    assert leftovers(field_copy.store)
    field_copy.run(field_copy.images / "mosaic.fits")
    assert_same_results(field_copy.store, small_field.store)
