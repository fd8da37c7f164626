import re
import shlex
import subprocess
import sys

import pytest

import fpfpipe
from fpfpipe.demo.run import demo
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.errors import StoreError, UsageError
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField

# None in sys.modules makes an import fail, as it does without the extras.
WITHOUT_EXTRAS = """
import sys
sys.modules.update(bokeh=None, galsim=None, treecorr=None)
from fpfpipe.cli import main
sys.exit(main())
"""


def fpfpipe_command(folder, *arguments):
    command = [sys.executable, "-c", WITHOUT_EXTRAS, *arguments]
    result = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return folder, fpfpipe_command(folder, "demo")


def test_the_demo_comes_near_the_truth_without_the_extras(first_run):
    _, output = first_run
    genuine, chosen = map(int, re.search(r"(\d+) of the (\d+) PSF stars", output).groups())
    errors = {method: float(error) for method, error in re.findall(r"\| (\w+) +\| (0\.\d+)", output)}
    assert genuine >= 0.98 * chosen > 200
    assert errors["pooled"] < 0.05
    assert errors["pooled"] < errors["fpf3"] < errors["poly"]
    assert float(re.search(r"over the peak +\| ([\d.]+)", output)[1]) < 0.02


def test_a_second_run_redoes_nothing_and_says_the_same(first_run):
    folder, first = first_run
    second = fpfpipe_command(folder, "demo")
    assert "already complete" in second
    assert second.partition("\n\n")[2] == first.partition("\n\n")[2]


def test_the_suggested_report_and_export_work_without_the_extras(first_run):
    folder, output = first_run
    for command in re.findall(r"fpfpipe ((?:report|export) .*)", output):
        fpfpipe_command(folder, *shlex.split(command, comments=True))
    assert "<html" in (folder / "demo.html").read_text()
    assert list(folder.glob("piff/*.yaml"))


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "notes.txt").touch()
    with pytest.raises(StoreError, match="not an fpfpipe store"):
        demo(str(tmp_path / "mine"))
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["mine", "notes.txt"]


def test_a_store_of_other_exposures_is_refused(tmp_path, thread_client):
    write_exposure(tmp_path / "night.fits", Scene(PsfField((100, 100)), 1, 0, 0, 0))
    fpfpipe.run(tmp_path / "night.fits", tmp_path / "field.fpf", thread_client, until="stamps")
    with pytest.raises(UsageError, match="holds other exposures"):
        demo(str(tmp_path / "field.fpf"))
