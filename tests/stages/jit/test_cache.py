import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fpfpipe
import fpfpipe.stages
from tests.fields import assert_same_results, cli

CALLEE = """
from fpfpipe.stages.jit import inner

FACTOR = 2

@inner
def factor():
    return FACTOR
"""
PROGRAM = """
from fpfpipe.stages.callee import factor
from fpfpipe.stages.jit import kernel

@kernel()
def scale(x):
    return factor() * x

print(scale(21), "loaded" if scale.stats.cache_hits else "compiled")
"""


class Install:
    """The least of fpfpipe that compiles a kernel, where neither it nor the home folder can be written."""

    def __init__(self, root):
        self.root, self.stages = root, root / "fpfpipe/stages"
        shutil.copytree(Path(fpfpipe.stages.__file__).with_name("jit"), self.stages / "jit")
        (root / "fpfpipe/__init__.py").touch()
        (self.stages / "__init__.py").touch()
        (self.stages / "callee.py").write_text(CALLEE)
        (root / "program.py").write_text(PROGRAM)
        (blocked := self.stages / "__pycache__").touch()  # not even root can make a folder of a file
        self.environment = os.environ | {"HOME": blocked, "XDG_CACHE_HOME": blocked, "TMPDIR": root}
        self.environment |= {"NUMBA_CACHE_DIR": "", "FPFPIPE_KERNELS": ""}

    def start(self, **environment):
        command = [sys.executable, self.root / "program.py"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen(command, env=self.environment | environment, **pipes)

    def run(self, **environment):
        return self.start(**environment).communicate()[0].strip()


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_kernels_compile_once_among_processes_and_again_only_after_an_edit_to_a_callee(install):
    outputs = [process.communicate()[0] for process in [install.start(), install.start()]]
    assert sorted(outputs) == ["42 compiled\n", "42 loaded\n"]
    (install.stages / "callee.py").write_text(f"# A comment, and more code.\nOTHER = 5\n{CALLEE}")
    assert install.run() == "42 loaded"
    (install.stages / "callee.py").write_text(CALLEE.replace("2", "3"))
    assert install.run() == "63 compiled"


def test_a_callee_compiles_once_for_all_constants_and_serves_a_new_caller_from_the_cache(install):
    program = """
from numba.core.types.functions import BaseFunction
from fpfpipe.stages.jit import kernel
before = BaseFunction.get_call_type

@kernel(no_cpython_wrapper=True, forceinline=False)
def times(x, factor):
    return x * factor

@kernel(unroll=False)
def total(x):
    return times(x, 2) + times(x, LAST)

print(total(6), len(times.overloads), len(times.stats.cache_hits), BaseFunction.get_call_type is before)
"""
    for last, output in (5, "42 1 0 True"), (8, "60 1 1 True"):
        (install.root / "program.py").write_text(program.replace("LAST", str(last)))
        assert install.run() == output


def test_a_temporary_folder_that_others_can_write_is_not_used(install):
    (cache := install.root / f"fpfpipe-kernels-{os.getuid()}").mkdir()
    cache.chmod(0o777)
    assert install.run() == "42 compiled"
    assert not any(cache.iterdir())


def test_a_sites_folder_serves_two_kinds_of_cpu_from_another_path_and_a_torn_file_is_replaced(install):
    site, other_cpu = install.root / "site", {"NUMBA_CPU_NAME": "generic"}
    assert install.run(FPFPIPE_KERNELS=site) == "42 compiled"
    [native] = site.glob("scale-*")
    assert install.run(FPFPIPE_KERNELS=site, **other_cpu) == "42 compiled"
    assert Install(install.root / "moved").run(FPFPIPE_KERNELS=site) == "42 loaded"
    native.write_bytes(native.read_bytes()[:1000])
    assert install.run(FPFPIPE_KERNELS=site) == "42 compiled"
    assert native.stat().st_size > 1000


@pytest.mark.parametrize("name", [b"fpfpipe.stages.gone\nKind", b"fpfpipe.stages.callee\nGone"])
def test_a_file_that_names_what_an_upgrade_has_moved_is_replaced(install, name):
    site = install.root / "site"
    assert install.run(FPFPIPE_KERNELS=site) == "42 compiled"
    [stale] = site.glob("scale-*")
    stale.write_bytes(b"c" + name + b"\n.")  # the pickle of that name
    assert [install.run(FPFPIPE_KERNELS=site) for _ in range(2)] == ["42 compiled", "42 loaded"]


def test_a_numba_whose_insides_have_moved_gives_a_warning_and_the_right_result(install):
    moved = "import numba.core.caching as caching\n"
    moved += "caching.NullCache = type('Moved', (), {})\n"
    moved += "import numba.core.cpu as cpu; cpu.CPUTargetOptions.forceinline = None\n"
    (install.root / "program.py").write_text(moved + PROGRAM)
    output = install.run()
    assert output.endswith("42 compiled")
    assert output.count("has changed its compiler") == output.count("has changed its option forceinline") == 1


@pytest.mark.slow
def test_a_first_run_says_that_it_compiles_and_gives_the_bits_of_later_ones(small_field, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": tmp_path / "cache", "FPFPIPE_KERNELS": ""}
    for store in ("cold", "warm"):
        result = cli("run", small_field.images, "-o", tmp_path / store, "--workers", "2", env=environment)
        assert result.returncode == 0, result.stderr
        assert ("compiling the kernels" in result.stderr) == (store == "cold")
        assert_same_results(tmp_path / store, small_field.store)
