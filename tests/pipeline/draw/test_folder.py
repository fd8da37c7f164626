"""A draw goes on from where another stopped, and keeps nothing that is stale."""

import os
import shutil
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fpfpipe
from fpfpipe.draw.work import Work
from fpfpipe.errors import FpfpipeError, StoreError
from fpfpipe.inputs.catalogs.pieces import Piece
from fpfpipe.store.lease import Lease
from fpfpipe.store.objects import Objects
from tests.fields import files_of

pytestmark = pytest.mark.usefixtures("_in_small_parts")


def written(folder):
    """When each part and shard was."""
    paths = [*folder.glob("shapes/*"), *folder.glob("stamps.zarr/image/c.*")]
    return {path: path.stat().st_mtime_ns for path in paths}


def assert_same_files(folder, reference):
    ours, theirs = (
        {p.relative_to(each): p.read_bytes() for p in files_of(each)} for each in (folder, reference)
    )
    assert ours.keys() == theirs.keys()
    assert [path for path in ours if ours[path] != theirs[path] and path.name != "draw.json"] == []


@pytest.mark.parametrize("step", ["shapes", "stamps"])
def test_after_a_fault_readers_see_whole_parts_and_only_the_rest_is_drawn(draw, tmp_path, step):
    out, publish, done = tmp_path / "out", Work.publish, []

    def until_full(work, draft, key):
        done.extend([key] * key.startswith(step))
        if len(done) > 2:
            raise OSError("No space left on device")
        publish(work, draft, key)

    with mock.patch.object(Work, "publish", until_full), pytest.raises(FpfpipeError, match="No space left"):
        draw(stamps=True, dask=True)
    before = written(out)
    assert len(pd.read_parquet(out / "shapes")) > 0
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(out / "stamps.zarr", consolidated=False)
    with mock.patch.object(Piece, "read", side_effect=AssertionError("the table is read again")):
        assert not draw(stamps=True).was_done
    assert before.items() < written(out).items()
    draw(out=tmp_path / "undisturbed", stamps=True)
    assert_same_files(out, tmp_path / "undisturbed")


def test_what_is_up_to_date_is_left_alone_and_what_is_damaged_is_drawn_again(draw, tmp_path):
    out = tmp_path / "out"
    draw()
    shapes = written(out)
    assert not draw(stamps=True).was_done
    whole, reference = written(out), shutil.copytree(out, tmp_path / "reference")
    assert shapes.items() < whole.items()
    assert draw().was_done
    assert draw(stamps=True).was_done
    assert written(out) == whole

    cut, gone, *_, shard = sorted(whole)
    for path in (cut, shard):
        os.truncate(path, 100)
    gone.unlink()
    assert draw().stamps
    assert {path for path, time in written(out).items() if time != whole[path]} == {cut, gone, shard}
    assert_same_files(out, reference)


@pytest.mark.parametrize("change", [{"color": ""}, {"id": ""}, {"size": 11}, "table"], ids=str)
def test_a_change_of_the_table_or_an_option_leaves_nothing_stale(sky, draw, tmp_path, change):
    at, table = tmp_path / "at.parquet", sky.table[:500]
    table.to_parquet(at)
    draw(at, stamps=True)
    if change == "table":
        table.assign(dec=table.dec - 1e-3).to_parquet(at)
    options = {} if change == "table" else change
    assert not draw(at, stamps=True, **options).was_done
    draw(at, out=tmp_path / "fresh", stamps=True, **options)
    assert_same_files(tmp_path / "out", tmp_path / "fresh")


def test_only_the_visit_that_was_fitted_again_is_drawn_again(sky, draw, tmp_path, thread_client, caplog):
    out, store = tmp_path / "out", shutil.copytree(sky.store, tmp_path / "store")
    draw(store=store, stamps=True)
    before, old = written(out), pd.read_parquet(out / "shapes")
    colors = {"colors": sky.store.parent / "stars.csv", "color_column": "g_i"}
    fpfpipe.run(
        sky.images / "dither.fits",
        store,
        thread_client,
        method="poly",
        config={"psf": {"order": 0}},
        **colors,
    )
    draw(store=store)
    new = pd.read_parquet(out / "shapes")
    assert set(new.visit[~np.isclose(new.psf_t, old.psf_t, 1e-7, 0, equal_nan=True)]) == {"dither"}
    redone = [path for path, _ in written(out).items() - before.items()]
    assert {visit for path in redone for visit in pd.read_parquet(path).visit} == {"dither"}
    assert not (out / "stamps.zarr").exists()
    assert "stamps.zarr was of other rows" in caplog.text


def test_a_table_that_changes_while_it_is_read_is_refused(sky, draw, tmp_path):
    at, read = shutil.copy(sky.at, tmp_path), Piece.read

    def touching(piece, **options):
        os.utime(at, ns=(0, 0))
        return read(piece, **options)

    with (
        mock.patch.object(Piece, "read", touching),
        pytest.raises(FpfpipeError, match="changed while it was"),
    ):
        draw(at)


def test_two_draws_do_not_share_a_folder(draw, tmp_path):
    with Lease(Objects(str(tmp_path / "out"))), pytest.raises(StoreError, match="in use"):
        draw()
