import contextlib
import json
import os
import pty
import shutil
import subprocess
import sys
import termios

import pytest

from tests.fields import COMMAND, assert_same_results, centroids, cli


@pytest.mark.parametrize("workers", ["1", "3"])
def test_results_do_not_depend_on_the_number_of_workers(small_field, tmp_path, workers):
    result = cli("run", small_field.images, "-o", tmp_path / "store", "--workers", workers)
    assert result.returncode == 0, result.stderr
    assert "3 exposures (3 complete)" in result.stdout
    assert "5 CCDs" in result.stdout
    lines = [line for line in result.stderr.splitlines() if "waiting for workers" not in line]
    assert len(lines) == 3  # a line for each exposure, and nothing of Dask's
    assert_same_results(tmp_path / "store", small_field.store)


def test_a_bad_file_gives_status_1_and_its_name_stays_text(small_field, tmp_path):
    (bad := tmp_path / "red\x1b[31m.fits").write_text("not FITS")
    result = cli("run", bad, small_field.images / "single.fits", "-o", tmp_path / "store")
    status = cli("status", tmp_path / "store")
    assert result.returncode == status.returncode == 1
    assert "2 exposures (1 complete, 1 failed)" in status.stdout
    assert r"red\x1b[31m.fits" in status.stdout
    assert "\x1b" not in result.stdout + result.stderr + status.stdout


def test_the_status_counts_what_the_table_holds(small_field):
    result = cli("status", small_field.store, "--json")
    status, table = json.loads(result.stdout), centroids(small_field.store)
    assert (result.returncode, status["complete"], status["failed"], status["models"]) == (0, 3, 0, 5)
    assert (status["stars"], status["psf_stars"]) == (len(table), table.psf_star.sum())
    assert status["rejections"]["edge"] >= (table.rejection == "edge").sum() > 0
    assert status["rejections"]["cosmic_ray"] > 0
    assert (small_field.store / status["exposures"][0]["stamps"] / "zarr.json").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "-o", "store"], "no store is there"),
        (["run", "absent.fits", "-o", "store"], "absent.fits: no such file"),
        (["run", "single.fits", "-o", "store", "--workers", "0"], "workers must be 1 or more"),
        (["run", "single.fits", "-o", "store", "--memory-limit", "4"], "the memory limit must be"),
        (["run", "single.fits", "-o", "store", "--dashboard", "99999"], "the dashboard's port must be"),
        (["run", "single.fits", "-o", "store", "--config", "absent.toml"], "absent.toml"),
        (["run", "single.fits", "-o", "."], "is not an fpfpipe store"),
        (["run", "single.fits", "-o", "nonsense://store"], "nonsense"),
        (["status", "store"], "no fpfpipe store is there"),
    ],
)
def test_wrong_usage_gives_status_2_and_makes_no_store(small_field, tmp_path, arguments, message):
    shutil.copy(small_field.images / "single.fits", tmp_path)
    result = cli(*arguments, cwd=tmp_path)
    assert result.returncode == 2
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert os.listdir(tmp_path) == ["single.fits"]


def test_a_terminal_gets_a_progress_bar(small_field, tmp_path):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    command = [*COMMAND, "run", small_field.images / "mosaic.fits", "-o", tmp_path / "store"]
    with subprocess.Popen(command, stdout=terminal, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux ends a terminal's output
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    assert b"%|" in shown
    assert b"/1 exposures" in shown
    assert b"[1/1]" not in shown


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines if line.startswith("import time")}


def test_commands_import_only_what_they_need(small_field, tmp_path):
    run = ("run", small_field.images / "single.fits", "-o", tmp_path / "store")
    assert not imported_by("--help") & {"numpy", "fsspec", "dask"}
    first = imported_by(*run)
    assert "numba" in first
    assert not first & {"galsim", "matplotlib", "pandas", "xarray", "zarr", "distributed"}
    assert not imported_by(*run) & {"numba", "distributed"}  # there is nothing to do
    assert "numba" not in imported_by("run", small_field.images, "-o", tmp_path / "more")  # workers do it
