"""Run the exercises when the kernels for this machine are not there yet."""

import importlib.metadata
import itertools
import logging
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fpfpipe import __version__
from fpfpipe.errors import FpfpipeError, UsageError
from fpfpipe.process.tuning import ONE_THREAD
from fpfpipe.stages.jit import files

log = logging.getLogger("fpfpipe")

PROGRAM = Path(__file__).with_name("exercises.py")


@contextmanager
def compiling() -> Iterator[None]:
    """On a first run, compile on every core beside the run, whose workers would go from kernel to kernel.

    A failure is only logged: the run compiles what it needs, and reports what is really wrong.
    """
    receipt, finish = _receipt(), None
    folder = None if any(files.copies(receipt)) else files.writable_folder()
    with ExitStack() as stack:
        # Another run may be at it already, or the caller of this one.
        if folder and stack.enter_context(files.in_turn(receipt, patience=0)):
            finish = stack.enter_context(_exercises(folder / receipt, {}))
        yield
        if finish and (trouble := finish()):
            log.debug("%s", trouble)
            files.keep(receipt, b"")  # or every run would try again


def compile_into(place: str | None) -> Path:
    """`fpfpipe compile`: put every kernel for this CPU in a folder, by default where a run would."""
    folder = files.writable_folder() if place is None else Path(place).expanduser().absolute()
    if folder is None or not files.is_writable(folder):
        raise UsageError(f"{place or 'the cache of kernels'}: not a folder that can be written")
    # With no other cache in sight, the folder gets even those kernels that this user has already.
    with tempfile.TemporaryDirectory(prefix="fpfpipe-") as empty:
        environment = {files.SITE_FOLDER: str(folder), "NUMBA_CACHE_DIR": empty, "TMPDIR": empty}
        with _exercises(folder / _receipt(), environment) as finish:
            if trouble := finish():
                raise FpfpipeError(trouble)
    return folder


@contextmanager
def _exercises(receipt: Path, environment: dict[str, str]) -> Iterator[Callable[[], str]]:
    """Start the program, and yield a function that waits for it and returns what went wrong, if anything."""
    log.info("compiling the kernels on every core, once for this install and CPU")
    with (
        tempfile.TemporaryFile("w+", errors="replace") as output,
        subprocess.Popen(
            [sys.executable, "-P", PROGRAM, receipt],
            stdin=subprocess.PIPE,  # it ends when this closes
            stdout=output,
            stderr=output,
            env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)} | environment,
            process_group=0,  # Ctrl-C is for us alone
        ) as program,
    ):

        def finish() -> str:
            status = program.wait()
            output.seek(0)
            return f"the kernels did not compile:\n{output.read()}" if status else ""

        yield finish


def _receipt() -> str:
    """The name of a file which says that the exercises were done. It is found without importing numba.

    It only spares a run the exercises: each kernel's own name decides whether that kernel is used.
    """
    install = (__version__, int(PROGRAM.stat().st_mtime))  # some images keep only whole seconds
    compiler = (sys.implementation.cache_tag, importlib.metadata.version("numba"))
    chosen = [os.environ.get(name) for name in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")]
    cpu = _cpu_features() if None in chosen else []
    return f"{files.digest(install, compiler, chosen, cpu)}.done"


def _cpu_features() -> list[str]:
    try:
        with open("/proc/cpuinfo") as lines:
            first_core = itertools.takewhile(str.strip, lines)
            return [
                line for line in first_core if line.startswith(("model", "flags", "CPU part", "Features"))
            ]
    except OSError:
        return [platform.machine()]
