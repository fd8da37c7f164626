"""What `fpfpipe draw` writes."""

import logging
import os
import shutil
from pathlib import Path
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table
from threadpoolctl import threadpool_info, threadpool_limits

import fpfpipe
from fpfpipe.draw.ccds import VisitCcds
from fpfpipe.draw.shapes import MOMENTS, ShapeFlag
from fpfpipe.errors import StoreError, UsageError
from tests.buckets import download, s3_server
from tests.fields import cli, files_of
from tests.pipeline.draw.skies import local_wcs, overlaps, shape_of, true_shape

KEYS = ["id", "visit", "ccd"]


def shapes_in(folder):
    return pd.read_parquet(Path(folder) / "shapes").sort_values(KEYS, ignore_index=True)


def assert_rows(found, table):
    true = overlaps(table).sort_values(KEYS, ignore_index=True)
    assert found[[*KEYS, "exposure"]].to_numpy().tolist() == true[[*KEYS, "exposure"]].to_numpy().tolist()
    np.testing.assert_allclose(found[["x", "y"]], true[["x", "y"]], rtol=0, atol=1e-4)
    return true


def test_each_object_has_the_true_shape_on_each_ccd_that_holds_it(sky, draw, tmp_path):
    summary, found = draw(), shapes_in(tmp_path / "out")
    true = assert_rows(found, sky.table)
    assert list(found) == ["id", "visit", "exposure", "ccd", "x", "y", "color", *MOMENTS, "flags"]
    assert found.groupby("id").size().max() == 3
    is_blank = found.visit == "blank"
    assert (summary.rows, summary.flagged, summary.objects) == (len(found), is_blank.sum(), 3000)
    np.testing.assert_array_equal(found["flags"], np.where(is_blank, ShapeFlag.NO_MODEL, 0))
    assert found[list(MOMENTS)].isna().eq(is_blank, axis=0).all(axis=None)
    for row in true[~is_blank].groupby(["visit", "ccd"]).head(3).itertuples():
        ours = found.loc[row.Index, list(MOMENTS)].to_numpy(float)
        np.testing.assert_allclose(ours[:3], true_shape(row), atol=0.002)  # the fit's own error
        model = fpfpipe.open_psf(sky.store, row.exposure, row.ccd).galsim(row.x, row.y, row.g_i)
        on_sky = local_wcs(row.exposure, row.ccd, row.x, row.y).toWorld(model)
        np.testing.assert_allclose(ours[:3], shape_of(on_sky), atol=1e-4)  # GalSim's interpolation


@pytest.mark.usefixtures("_in_small_parts")
def test_in_many_parts_rows_and_stamps_are_the_same_and_in_one_order(sky, draw, tmp_path):
    draw(stamps=True, dask=True)
    assert len(list((tmp_path / "out/shapes").iterdir())) > 4
    assert len(list((tmp_path / "out/stamps.zarr/image").glob("c.*"))) > 2
    assert_rows(shapes_in(tmp_path / "out"), sky.table)
    found, stamps = pd.read_parquet(tmp_path / "out/shapes"), xr.open_zarr(tmp_path / "out/stamps.zarr").image
    assert dd.read_parquet(tmp_path / "out/shapes").id.compute(scheduler="sync").tolist() == found.id.tolist()
    assert (stamps.dims, stamps.shape) == (("row", "y", "x"), (len(found), 32, 32))
    stamps = stamps.compute(scheduler="sync").values
    np.testing.assert_array_equal(found.color, sky.table.set_index("id").g_i[found.id])
    for (name, hdu), rows in found.groupby(["exposure", "ccd"]):
        true = (
            np.nan
            if name == "blank"
            else fpfpipe.open_psf(sky.store, name, hdu).draw(rows.x, rows.y, 32, rows.color)
        )
        np.testing.assert_allclose(stamps[rows.index], true, rtol=0, atol=1e-8)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "draw.json",
        "shapes",
        "stamps.zarr",
    ]


@pytest.mark.usefixtures("_in_small_parts")
def test_a_model_is_read_for_its_tiles_and_not_for_each_piece(sky, draw, tmp_path, monkeypatch):
    """The galaxies by the pole are in every piece, among many that are nowhere near a CCD."""
    far = pd.DataFrame({"id": 0, "ra": np.linspace(20, 340, 6000), "dec": 10.0})
    table = pd.concat([sky.table.query("dec > 0"), far]).sample(frac=1, random_state=0)
    table.to_parquet(tmp_path / "mixed.parquet", index=False)
    read, model = [], VisitCcds.model
    monkeypatch.setattr(VisitCcds, "model", lambda self, *ccd: read.append(ccd) or model(self, *ccd))
    monkeypatch.setattr("fpfpipe.draw.table.PIECE_ROWS", 200)
    draw(tmp_path / "mixed.parquet")
    assert_rows(shapes_in(tmp_path / "out"), table)
    assert set(read) == {("pole", 1), ("pole", 2)}
    assert len(read) <= 2 * 7  # CCDs and tiles; there are 35 pieces


@pytest.mark.usefixtures("_in_small_parts")
def test_a_heap_of_rows_at_one_place_is_still_cut_into_parts(draw, tmp_path):
    pd.DataFrame({"ra": [40.0] * 4000, "dec": 89.995}).to_parquet(tmp_path / "heap.parquet")
    draw(tmp_path / "heap.parquet")
    assert max(pd.read_parquet(part).id.nunique() for part in (tmp_path / "out/shapes").iterdir()) <= 1400
    assert shapes_in(tmp_path / "out").query("ccd == 1").id.tolist() == list(range(4000))


@pytest.mark.parametrize("form", ["csv", "fits", "folder"])
def test_text_ids_stay_text_in_any_form_of_table(sky, draw, tmp_path, form):
    table, path = sky.table[:300].assign(id=[f"{n:04}" for n in range(300)]), tmp_path / f"at.{form}"
    named = table.rename(columns={"id": "name", "ra": "ALPHAWIN_J2000", "dec": "DELTAWIN_J2000"})
    if form == "csv":
        named.to_csv(path, index=False)
    elif form == "fits":
        Table.from_pandas(named).write(path)
    else:
        named.assign(half=np.arange(300) % 2).to_parquet(path, partition_cols=["half"])
    draw(path)
    assert_rows(shapes_in(tmp_path / "out"), table)


def test_bad_rows_are_counted_or_flagged_and_stop_nothing(draw, tmp_path, caplog):
    table = pd.DataFrame(
        {
            "id": pd.array([1, 2, 3, 4, 5, None, 7, 8], "Int64"),
            "ra": [0, np.nan, -999, 0, 0, 0, 0, 0],
            "dec": [-20, -20, -20, 99, -20, -20, -20, -20],
            "g_i": [1, 1, 1, 1, np.nan, 1, -99, 9],
        }
    )
    table.to_parquet(tmp_path / "bad.parquet")
    assert draw(tmp_path / "bad.parquet").unplaced == 3
    assert "no position in 3 rows, first in row 2" in caplog.text
    found = pd.read_parquet(tmp_path / "out/shapes").query("visit == 'meridian'")
    assert found.id.fillna(0).tolist() == [1, 5, 0, 7, 8]
    assert found["flags"].tolist() == [0, ShapeFlag.NO_COLOR, 0, ShapeFlag.NO_COLOR, ShapeFlag.EXTREME_COLOR]
    assert found.psf_t.notna().all()


def test_the_colour_is_the_stars_column_or_the_one_named_or_else_the_median(sky, draw, tmp_path, caplog):
    def sizes(table, **options):
        table.to_parquet(tmp_path / "at.parquet")
        draw(tmp_path / "at.parquet", **options)
        found = shapes_in(tmp_path / "out").query("visit != 'blank'")
        assert not found["flags"].any()
        return found.psf_t

    table = sky.table[:100]
    own, magnitudes = sizes(table), table.assign(g=20 + table.g_i, i=20.0).drop(columns="g_i")
    np.testing.assert_allclose(sizes(magnitudes, color="g - i"), own, rtol=1e-6)
    assert "median" not in caplog.text
    median = sizes(magnitudes)
    assert "has no column 'g_i', so all get the stars' median colour" in caplog.text
    assert np.abs(median / own - 1).max() > 0.04
    np.testing.assert_array_equal(sizes(table, color=""), median)


@pytest.mark.parametrize("text", ["ra,dec\n", "ra,dec\n100,50\n"], ids=["empty", "elsewhere"])
def test_without_overlaps_the_results_are_empty_but_open(draw, tmp_path, caplog, text):
    (tmp_path / "at.csv").write_text(text)
    assert draw(tmp_path / "at.csv", stamps=True).rows == 0
    assert "no object of" in caplog.text
    assert shapes_in(tmp_path / "out").psf_t.tolist() == []
    assert xr.open_zarr(tmp_path / "out/stamps.zarr").image.shape == (0, 32, 32)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (None, {}, "at.csv"),
        ("x,y\n1,2\n", {}, r"at.csv: no ra and dec found.*--ra-column"),
        ("ra,dec\n1,2\n", {"ra": "ra"}, "go together"),
        ("ra,dec\n1,2\n", {"color": "g_r"}, "at.csv: no column 'g_r'"),
        ("ra,dec\n1,2\n", {"id": "number"}, "at.csv: no column 'number'"),
        ("ra,dec\n1,2\n1,south\n", {}, r"at.csv.*3.*dec = 'south' is not an angle"),
        ("ra,dec\n2,150\n", {}, "at.csv: no row has a position"),
        ("id,ra,dec\n4.29581E+18,1,2\n", {}, 'lost digits.*--id-column ""'),
        ("ra,dec\n1,2\n", {"size": 0}, "size must be"),
    ],
)
def test_a_bad_table_is_named_with_the_cause(draw, tmp_path, text, options, message):
    if text:
        (tmp_path / "at.csv").write_text(text)
    with pytest.raises(UsageError, match=message):
        draw(tmp_path / "at.csv", dask=True, **options)
    assert not (tmp_path / "out/shapes").exists()


@pytest.mark.parametrize("name", ["shapes/mine.parquet", "stamps.zarr/zarr.json", "draw.json", "shapes", ""])
def test_it_spoils_nothing_that_is_not_its_own(draw, tmp_path, name):
    (path := tmp_path / "out" / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text("mine")
    with pytest.raises(UsageError, match=f"out/?{name.partition('/z')[0]}: is (not from|a file)"):
        draw(stamps=True)
    assert path.read_text() == "mine"


def test_a_store_of_format_1_names_the_command_that_adds_the_wcs(sky, draw, tmp_path):
    with pytest.raises(StoreError, match=r"format 1.*`fpfpipe run INPUT -o .*v1`"):
        draw(store=Path(__file__).parents[2] / "stores" / "v1")
    with pytest.raises(UsageError, match="is a store"):
        draw(out=sky.store)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("damage", ["missing", "garbled"])
def test_a_damaged_visit_is_left_out_until_it_is_mended(sky, draw, tmp_path, caplog, damage):
    store = shutil.copytree(sky.store, tmp_path / "store")
    (values,) = store.glob("exposures/meridian/*/psf.zarr/values/c.0")
    sound = values.read_bytes()
    values.unlink() if damage == "missing" else values.write_bytes(sound[::-1])
    with caplog.at_level(logging.ERROR):
        assert [problem.visit for problem in draw(store=store, stamps=True).failed] == ["meridian"]
    assert "psf.zarr/values" in caplog.text
    assert set(shapes_in(tmp_path / "out").visit) == {"blank", "dither", "pole"}
    values.write_bytes(sound)
    assert not draw(store=store).failed
    assert_rows(shapes_in(tmp_path / "out"), sky.table)


def test_a_visit_of_several_files_is_drawn_as_one(sky, draw, tmp_path, thread_client):
    with fits.open(sky.images / "meridian.fits") as hdus:
        for number, hdu in enumerate(hdus[1:], 1):
            hdu.header.update(INSTRUME="DECam", EXPNUM=77, CCDNUM=number)
            fits.writeto(tmp_path / f"chip{number}.fits", hdu.data, hdu.header)
    (name,) = {
        each.visit for each in fpfpipe.run(tmp_path / "chip*.fits", tmp_path / "s", thread_client).exposures
    }
    draw(store=tmp_path / "s", stamps=True)
    found, true = pd.read_parquet(tmp_path / "out/shapes"), overlaps(sky.table).query("visit == 'meridian'")
    assert found.id.tolist() == true.id.tolist()
    assert (found.exposure.tolist(), set(found.visit)) == ([f"chip{n}" for n in true.ccd], {name})
    stamps = fpfpipe.open_visit(tmp_path / "s", name).draw(true.ra, true.dec)
    written = xr.open_zarr(tmp_path / "out/stamps.zarr").image.compute(scheduler="sync")
    np.testing.assert_allclose(written, stamps, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("_in_small_parts")
def test_the_store_the_table_and_the_folder_may_be_in_s3(sky, draw, tmp_path):
    s3fs = pytest.importorskip("s3fs")
    with s3_server() as (s3, environment), mock.patch.dict(os.environ, environment):
        s3fs.S3FileSystem.clear_instance_cache()
        s3.create_bucket(Bucket="survey")
        for path in [sky.at, *files_of(sky.store)]:
            s3.upload_file(str(path), "survey", f"in/{path.relative_to(sky.store.parent)}")
        urls = "s3://survey/in/galaxies.parquet", "s3://survey/in/store", "s3://survey/out"
        assert [draw(*urls, stamps=True).was_done for _ in range(2)] == [False, True]
        download(s3, "survey", "out", tmp_path / "s3")
    s3fs.S3FileSystem.clear_instance_cache()
    draw(stamps=True)
    assert sorted(os.listdir(tmp_path / "s3")) == ["draw.json", "shapes", "stamps.zarr"]
    ours, theirs = (tmp_path / name for name in ("s3", "out"))
    pd.testing.assert_frame_equal(pd.read_parquet(ours / "shapes"), pd.read_parquet(theirs / "shapes"))
    with dask.config.set(scheduler="sync"):
        assert xr.open_zarr(ours / "stamps.zarr").equals(xr.open_zarr(theirs / "stamps.zarr"))


def test_one_worker_in_the_client_takes_one_thread_and_gives_the_others_back(draw, monkeypatch):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    seen, find = set(), VisitCcds.overlaps
    monkeypatch.setattr(VisitCcds, "overlaps", lambda *given: seen.update(threads()) or find(*given))
    with threadpool_limits(2):
        before = threads()
        draw()
        assert (seen, threads()) == ({1}, before)


@pytest.mark.slow
def test_the_command_on_worker_processes_writes_the_same(sky, draw, tmp_path):
    result = cli(
        "draw", sky.store, "--at", sky.at, "-o", tmp_path / "cli", "--stamps", "--size", "9", "--workers", "2"
    )
    assert result.returncode == 0, result.stderr
    assert f"{draw().rows:,} rows" in result.stdout
    assert "[1/1] parts of the shapes drawn" in result.stderr
    pd.testing.assert_frame_equal(shapes_in(tmp_path / "cli"), shapes_in(tmp_path / "out"), check_exact=True)
    assert xr.open_zarr(tmp_path / "cli/stamps.zarr").image.shape[1:] == (9, 9)
