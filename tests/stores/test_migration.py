"""A store of format 1 is never changed by being read, runs on, and survives a kill while it is migrated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fpfpipe
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.store.objects import Objects
from fpfpipe.store.root import Store
from fpfpipe.store.wcs import has_wcs_table
from tests.fields import assert_same_results, centroids, cli, leftovers, snapshot, write_visit
from tests.stores.make import read_everything, scene

RELEASED = Path(__file__).with_name("v1")


@pytest.fixture
def store(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "store")


def formats(store):
    return {visit.format_version for visit in Store(store).visits()}


def assert_reads_as_released(store):
    now, then = read_everything(store), read_everything(RELEASED)
    for name in then:
        np.testing.assert_array_equal(now[name], then[name], name)


def test_reading_changes_nothing(store, tmp_path):
    before = snapshot(store), (store / "fpfpipe.json").read_bytes()
    read_everything(store)
    fpfpipe.run(None, store, dry_run=True)
    assert "mosaic" in cli("status", store, "--json").stdout
    cli("export", store, "--format", "fits", "-o", tmp_path / "tables")
    assert any((tmp_path / "tables").iterdir())
    assert (snapshot(store), (store / "fpfpipe.json").read_bytes()) == before


def test_a_new_visit_joins_and_the_old_results_stand(store, tmp_path, thread_client):
    old = centroids(store)
    assert not fpfpipe.run(write_visit(tmp_path / "new.fits", 7, n_ccds=2), store, thread_client).failed
    assert json.loads((store / "fpfpipe.json").read_text())["format_version"] == 2
    table = centroids(store)
    pd.testing.assert_frame_equal(table[table.exposure != "new"].reset_index(drop=True), old)
    pd.testing.assert_frame_equal(pd.read_parquet(store / "centroids"), table)
    assert set(table.visit) == {*old.exposure, "DECam-7"}
    assert formats(store) == {2}
    assert leftovers(store) == set()


def test_a_corrected_stage_is_announced_and_redone_from_the_stored_stamps(store, thread_client, caplog):
    status = fpfpipe.run(None, store, thread_client)
    assert "this release has corrected the centroids stage" in caplog.text
    assert {each.planned for each in status.exposures if each.stages} == {("centroids", "psf")}
    assert not any(each.planned for each in fpfpipe.run(None, store, thread_client).exposures if each.stages)


def test_naming_the_file_adds_its_wcs(store, tmp_path, thread_client):
    write_exposure(path := tmp_path / "idw.fits", scene(3.2, 22))
    record = store / "records" / "idw.json"
    record.write_text(record.read_text().replace("/data", str(tmp_path)))
    assert not has_wcs_table(Store(store).record("idw"))
    (status,) = fpfpipe.run(path, store, thread_client).exposures
    assert (status.exposure, status.reason) == ("idw", "this release has corrected the stamps stage")
    assert has_wcs_table(Store(store).record("idw"))


class Killed(BaseException):
    pass


@pytest.mark.parametrize(("step", "nth"), [("write", 3), ("copy", 2), ("move", 2), ("delete", 3)])
def test_a_migration_that_is_killed_loses_nothing(store, tmp_path, monkeypatch, step, nth):
    def migrate(target):
        fpfpipe.run(None, target, until="stamps", workers=1)

    def die_once(*arguments):
        if next(calls) == nth:
            raise Killed
        return real(*arguments)

    for each in (store / "records").glob("broken*"):  # which would be tried again, on a cluster
        each.unlink()
    undisturbed = shutil.copytree(store, tmp_path / "undisturbed")
    migrate(undisturbed)
    real, calls = getattr(Objects, step), iter(range(1, 1000))
    monkeypatch.setattr(Objects, step, die_once)
    with pytest.raises(Killed):
        migrate(store)
    assert formats(store) != {2}
    assert_reads_as_released(store)
    assert len(pd.read_parquet(store / "centroids")) == len(centroids(store))
    migrate(store)
    assert formats(store) == {2}
    assert_reads_as_released(store)
    assert_same_results(store, undisturbed)
