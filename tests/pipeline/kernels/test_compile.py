import logging
import subprocess
import sys

import pytest

from fpfpipe.errors import FpfpipeError, UsageError
from fpfpipe.kernels import compile
from fpfpipe.stages.jit import cpus, files


@pytest.fixture
def program(tmp_path, monkeypatch, caplog):
    """The path of a program in place of the exercises, with a cache that is empty."""
    caplog.set_level(logging.INFO, "fpfpipe")
    monkeypatch.setattr(compile, "PROGRAM", tmp_path / "exercises.py")
    monkeypatch.setattr(files, "folders", lambda: iter([tmp_path / "cache"]))
    return compile.PROGRAM


def test_exercises_that_fail_stop_no_run_and_are_not_tried_again(program, caplog):
    program.write_text("raise SystemExit('broken')")
    for _ in range(2):
        with compile.compiling():
            pass
    assert caplog.text.count("compiling the kernels") == 1


def test_the_command_reports_exercises_that_fail(program, tmp_path):
    program.write_text("raise SystemExit('broken')")
    with pytest.raises(FpfpipeError, match="did not compile:\nbroken"):
        compile.compile_into(str(tmp_path / "site"))


def test_a_place_that_is_no_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UsageError, match="file: not a folder"):
        compile.compile_into(str(tmp_path / "file"))


@pytest.mark.parametrize(("missing", "portable"), [("", "x86-64-v3"), ("avx2", None), ("fma", None)])
def test_portable_kernels_are_only_for_a_cpu_that_can_run_them(monkeypatch, missing, portable):
    haswell = "fpu sse2 ssse3 fma cx16 sse4_1 sse4_2 movbe popcnt xsave avx f16c abm bmi1 avx2 bmi2"
    monkeypatch.setattr(cpus.platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(cpus, "this_cpu", lambda: {"flags": haswell.replace(missing, "")})
    for name in (cpus.NAME, cpus.FEATURES):
        monkeypatch.delenv(name, raising=False)
    assert cpus.portable_cpu() == portable


@pytest.mark.slow
def test_the_exercises_reach_every_kernel():
    """Otherwise each worker at a site would compile the one that they miss."""
    script = """
import gc, importlib, pathlib, numba.extending, fpfpipe.stages
from fpfpipe.kernels.exercises import EXERCISES, RARE_EXERCISES
stages = pathlib.Path(fpfpipe.stages.__file__).parent
for path in stages.rglob("*.py"):
    if "@kernel" in path.read_text():
        importlib.import_module(".".join(["fpfpipe.stages", *path.relative_to(stages).with_suffix("").parts]))
for exercise in EXERCISES + RARE_EXERCISES:
    exercise()
kernels = [each for each in gc.get_objects() if numba.extending.is_jitted(each)]
ours = [each for each in kernels if each.__module__.startswith("fpfpipe")]
called = [each for each in ours if not each.targetoptions.keys() & {"no_cpython_wrapper", "inline"}]
print(len(called) > 10, [f"{each.__module__}.{each.__name__}" for each in called if not each.overloads])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True []\n"
