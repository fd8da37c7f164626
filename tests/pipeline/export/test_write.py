import errno
import shutil
import subprocess
import sys
from urllib.parse import unquote

import pytest
from astropy.io import fits

import fpfpipe
from fpfpipe.errors import UsageError
from fpfpipe.export import ldac
from fpfpipe.export.formats import FORMATS
from fpfpipe.export.write import export
from fpfpipe.store.records import CENTROIDS, Failure, VisitRecord
from fpfpipe.store.root import Store, record_key


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("format", FORMATS)
def test_exporting_again_replaces_the_files_with_the_same_bytes(mosaic, tmp_path, format):
    assert export(mosaic.store, format, str(tmp_path)) == 0
    first = contents(tmp_path)
    assert first
    assert all(unquote(name).startswith(mosaic.name) for name in first)
    assert export(mosaic.store, format, str(tmp_path)) == 0
    assert contents(tmp_path).keys() == first.keys()
    for name, data in contents(tmp_path).items():
        assert name.endswith(".fz") or data == first[name]  # gzip notes the time in each tile


def test_export_imports_neither_galsim_nor_matplotlib(mosaic, tmp_path):
    script = f"""
import sys
sys.modules["galsim"] = sys.modules["matplotlib"] = None
from fpfpipe.cli import main
for format in {list(FORMATS)}:
    assert main(["export", sys.argv[1], "--format", format, "-o", sys.argv[2]]) == 0
"""
    subprocess.run([sys.executable, "-c", script, mosaic.store, tmp_path], check=True)


def test_the_image_is_never_written_over(single, caplog):
    one = single()
    before = one.image.read_bytes()
    assert export(one.store, "fits", str(one.image.parent)) == 1
    assert f"{one.image} exists and is not from fpfpipe export" in caplog.text
    assert one.image.read_bytes() == before


def test_a_damaged_exposure_fails_alone(small_field, tmp_path, caplog):
    store = shutil.copytree(small_field.store, tmp_path / "store")
    (store / Store.open(store).record("packed").key(CENTROIDS)).unlink()
    (store / record_key("mosaic")).write_text("{")
    assert export(str(store), "ldac", str(tmp_path / "out")) == 1
    assert "packed: not written" in caplog.text
    assert "mosaic: not written" in caplog.text
    assert list(contents(tmp_path / "out")) == ["single.cat"]


def test_a_missing_stage_is_named(single, caplog):
    one = single(until="centroids")
    assert export(one.store, "psfex", str(one.output)) == 1
    assert "--until psf" in caplog.text
    assert export(one.store, "ldac", str(one.output)) == 0


def test_a_write_that_fails_leaves_the_old_file_and_no_draft(mosaic, tmp_path, monkeypatch, caplog):
    export(mosaic.store, "ldac", str(tmp_path))
    before = contents(tmp_path)

    def fill_the_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(ldac, "write_extension", fill_the_disk)
    assert export(mosaic.store, "ldac", str(tmp_path)) == 1
    assert "No space left" in caplog.text
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("format", "suffix"), [("ldac", ".cat"), ("psfex", ".psf")])
def test_a_ccd_that_failed_keeps_its_place(mosaic, tmp_path, format, suffix):
    store = Store.open(shutil.copytree(mosaic.store, tmp_path / "store"))
    record = store.record(mosaic.name)
    del record.ccds[1]  # the one without stars, so that no rows move
    record.failures.append(Failure("stamps", "its tiles are damaged", 2))
    store.objects.write(record_key(mosaic.name), VisitRecord.of(record).encode())
    assert export(str(store), format, str(tmp_path)) == 0
    with fits.open(next(tmp_path.glob(f"*{suffix}"))) as hdus:
        assert list(dict.fromkeys(hdu.header["CCD"] for hdu in hdus[1:])) == [1, 2, 3]


def test_an_output_that_cannot_be_a_folder_of_ours_is_refused(mosaic):
    for output, why in {
        "s3://bucket/out": "not a URL",
        f"{mosaic.store}/centroids": "the store's own files",
        str(mosaic.image): "cannot be made a folder",
    }.items():
        with pytest.raises(UsageError, match=why):
            export(mosaic.store, "fits", output)
    assert len(fpfpipe.open_centroids(mosaic.store)) == len(mosaic.table)
