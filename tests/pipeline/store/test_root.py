import json
import shutil

import pytest

import fpfpipe
from fpfpipe.errors import StoreError
from fpfpipe.store.status import read_status
from tests.fields import snapshot


def test_a_folder_that_holds_something_else_is_left_alone(small_field, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(StoreError, match=r"is not an fpfpipe store.*thesis\.tex"):
        fpfpipe.run(small_field.images, tmp_path)
    with pytest.raises(StoreError, match="is a file"):
        fpfpipe.run(small_field.images, tmp_path / "thesis.tex")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["years of work"]


def test_the_store_records_its_versions_and_whole_config(small_field):
    manifest = json.loads((small_field.store / "fpfpipe.json").read_text())
    assert (manifest["format_version"], manifest["package_version"]) == (2, fpfpipe.__version__)
    assert manifest["config"]["centroid"]["method"] == "pooled"
    assert manifest["config"]["extract"]["stamp_size"] is None


@pytest.mark.parametrize("use", [read_status, fpfpipe.open_stamps, lambda store: fpfpipe.run(None, store)])
def test_a_later_format_is_refused(small_field, tmp_path, use):
    store = shutil.copytree(small_field.store, tmp_path / "store")
    (store / "fpfpipe.json").write_text('{"format_version": 3}')
    before = snapshot(store)
    with pytest.raises(StoreError, match=r"has format version 3.*upgrade fpfpipe"):
        use(store)
    assert snapshot(store) == before


def test_a_damaged_record_shows_in_the_status_and_stops_a_reader(small_field, tmp_path):
    store = shutil.copytree(small_field.store, tmp_path / "store")
    (store / "records" / "single.json").write_text("{")
    assert [each.exposure for each in read_status(store).failed] == ["single"]
    with pytest.raises(StoreError, match=r"single\.json: is damaged"):
        fpfpipe.open_centroids(store)
