"""Run the exercises when the kernels for this machine are not there yet."""

import importlib.metadata
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fpfpipe import __version__
from fpfpipe.errors import FpfpipeError, UsageError
from fpfpipe.process.tuning import ONE_THREAD
from fpfpipe.stages.jit import cpus, files

log = logging.getLogger("fpfpipe")

PROGRAM = Path(__file__).with_name("exercises.py")


@contextmanager
def compiling() -> Iterator[None]:
    """On a first run, compile on every core beside the run, whose workers would go from kernel to kernel.

    A failure is only logged: the run compiles what it needs, and reports what is really wrong.
    """
    receipt, finish = _receipt(), None
    is_done = any(files.copies(receipt)) or any(files.copies(_receipt(cpus.portable_cpu())))
    folder = None if is_done else files.writable_folder()
    with ExitStack() as stack:
        # Another run may be at it already, or the caller of this one.
        if folder and stack.enter_context(files.in_turn(receipt, patience=0)):
            log.info("compiling the kernels on every core, once for this install and CPU")
            finish = stack.enter_context(_exercises(folder / receipt, {}))
        yield
        if finish and (trouble := finish()):
            log.debug("%s", trouble)
            files.keep(receipt, b"")  # or every run would try again


def compile_into(site: str | None) -> Path:
    """`fpfpipe compile`: put the kernels for this CPU where a run would, or in a site's folder.

    A site's folder also gets those for a portable CPU, since its nodes may be unlike this one.
    """
    from llvmlite.binding import get_host_cpu_name

    folder = files.writable_folder() if site is None else Path(site).expanduser().absolute()
    if folder is None or not files.is_writable(folder):
        raise UsageError(f"{site or 'the cache of kernels'}: not a folder that can be written")
    # Once a CPU is named, portable kernels do not stand in for its own.
    targets = {folder / _receipt(): {cpus.NAME: os.environ.get(cpus.NAME) or get_host_cpu_name()}}
    if site is not None and (portable := cpus.portable_cpu()):
        targets[folder / _receipt(portable)] = {cpus.NAME: portable, cpus.FEATURES: ""}
    for receipt, cpu in targets.items():
        log.info("compiling the kernels on every core, for the CPU %s", cpu[cpus.NAME])
        # With no other cache in sight, the folder gets even those kernels that this user has already.
        with tempfile.TemporaryDirectory(prefix="fpfpipe-") as empty:
            folders = {files.SITE_FOLDER: str(receipt.parent), "NUMBA_CACHE_DIR": empty, "TMPDIR": empty}
            with _exercises(receipt, folders | cpu, "--all") as finish:
                if trouble := finish():
                    raise FpfpipeError(trouble)
    return folder


@contextmanager
def _exercises(receipt: Path, environment: dict[str, str], *options: str) -> Iterator[Callable[[], str]]:
    """Start the program, and yield a function that waits for it and returns what went wrong, if anything."""
    with (
        tempfile.TemporaryFile("w+", errors="replace") as output,
        subprocess.Popen(
            [sys.executable, "-P", PROGRAM, receipt, *options],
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


def _receipt(portable: str | None = None) -> str:
    """The name of a file which says that the exercises were done. It is found without importing numba.

    It only spares a run the exercises: each kernel's own name decides whether that kernel is used.
    """
    install = (__version__, int(PROGRAM.stat().st_mtime))  # some images keep only whole seconds
    compiler = (sys.implementation.cache_tag, importlib.metadata.version("numba"))
    chosen = [os.environ.get(name) for name in (cpus.NAME, cpus.FEATURES)]
    cpu = portable or (chosen, cpus.this_cpu() if None in chosen else None)
    return f"{files.PORTABLE + '/' if portable else ''}{files.digest(install, compiler, cpu)}.done"
