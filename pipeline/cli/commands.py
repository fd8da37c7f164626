"""The command line. Each command imports what it needs only when it runs, so that --help is instant."""

import argparse
import dataclasses
import io
import json
import logging
import os
import signal
import sys
import time
from collections.abc import Sequence
from typing import Any

from fpfpipe import __version__
from fpfpipe.cli.draw import add_draw_options, draw
from fpfpipe.config import STAGES, template
from fpfpipe.errors import FpfpipeError, StoreError, UsageError
from fpfpipe.export.formats import FORMATS
from fpfpipe.inputs.files.urls import redact
from fpfpipe.process.signals import number_of, stop_on_signals
from fpfpipe.process.tuning import tune_process
from fpfpipe.stages.centroid.settings import METHODS, CentroidSettings
from fpfpipe.terminal.printable import printable

log = logging.getLogger("fpfpipe")

SOME_FAILED = 1
WRONG_USAGE = 2
_SIGNALLED = 128  # plus the signal's number, as shells have it


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return "\n".join(map(printable, redact(super().formatMessage(record)).split("\n")))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    options = vars(_parser().parse_args(arguments))
    _start_logging(options.pop("verbose", False))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name in another script must not end a command
        sys.stdout.reconfigure(errors="backslashreplace")
    stop_on_signals()
    tune_process()
    try:
        return options.pop("command")(**options) or 0
    except BrokenPipeError:  # as in `fpfpipe status | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGNALLED + signal.SIGPIPE
    except (FpfpipeError, OSError) as error:
        log.debug("the error was raised here", exc_info=error)
        log.error("fpfpipe: error: %s", error)
        return WRONG_USAGE if isinstance(error, UsageError | StoreError) else SOME_FAILED
    except KeyboardInterrupt as stop:
        log.error("fpfpipe: stopped. What is finished is kept, and the same command goes on from there")
        return _SIGNALLED + number_of(stop)


def _start_logging(verbose: bool) -> None:
    handler = logging.StreamHandler()
    form = "%(message)s" if sys.stderr.isatty() else "%(asctime)s %(message)s"
    handler.setFormatter(_Formatter(form, "%Y-%m-%d %H:%M:%S"))
    log.handlers[:] = [handler]
    log.propagate = False
    log.setLevel(logging.DEBUG if verbose else logging.INFO)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fpfpipe",
        description="Star centroids by Fourier Phase Fitting, and PSF models from them.",
        epilog="Exit status: 0 all done, 1 some exposures failed (the rest are stored), 2 wrong usage.",
    )
    parser.add_argument("--version", action="version", version=f"fpfpipe {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(function: Any) -> argparse.ArgumentParser:
        name, text = function.__name__.lstrip("_"), function.__doc__
        # An abbreviation that works today would break when an option is added.
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        command.set_defaults(command=function)
        return command

    add(_demo).add_argument(
        "store", metavar="STORE", nargs="?", help="where to keep the results (default: demo.fpf)"
    )
    _add_run_options(add(_run))

    status = add(_status)
    status.add_argument("store", metavar="STORE")
    status.add_argument("--json", dest="as_json", action="store_true", help="every exposure, for programs")

    _add_compute_options(add_draw_options(add(draw)))

    export = add(_export)
    export.add_argument("store", metavar="STORE")
    export.add_argument("--format", required=True, choices=FORMATS)
    export.add_argument("-o", "--output", metavar="FOLDER", required=True)

    report = add(_report)
    report.add_argument("store", metavar="STORE")
    report.add_argument("-o", "--output", metavar="FILE.html", required=True)

    validate = add(_validate)
    validate.add_argument("-o", "--output", metavar="FOLDER", help="where to write the table and the figures")
    validate.add_argument("--stars", metavar="STORE", help="build the CFHT-like set from this store's stars")

    add(_compile).add_argument(
        "folder", metavar="FOLDER", nargs="?", help="for FPFPIPE_KERNELS to name (default: the usual cache)"
    )
    add(_config)
    return parser


def _add_run_options(run: argparse.ArgumentParser) -> None:
    method = next(field for field in dataclasses.fields(CentroidSettings) if field.name == "method")
    inputs = "FITS files, folders, globs, URLs or @list.txt; with none, redo what the options change"
    run.add_argument("inputs", metavar="INPUT", nargs="*", help=inputs)
    run.add_argument("-o", "--output", dest="store", metavar="STORE", required=True, help="a folder or a URL")
    run.add_argument("--config", metavar="FILE.toml", help="settings; `fpfpipe config` prints them all")
    run.add_argument("--catalog", metavar="FILE", help="your own stars, in place of detection")
    run.add_argument(
        "--method", choices=METHODS, help=f"{method.metadata['help']} (default: {method.default})"
    )
    run.add_argument("--colors", metavar="FILE", help="a table of ra, dec and colour, for a chromatic PSF")
    run.add_argument(
        "--color-column", metavar="NAME", help='its column of colour, or two of magnitudes as "g - i"'
    )
    run.add_argument("--until", choices=STAGES, default="psf", help="the last stage to run (default: psf)")
    run.add_argument(
        "--dry-run", action="store_true", help="say what would be done and why, and write nothing"
    )
    run.add_argument("-v", "--verbose", action="store_true", help="also log tracebacks, and Dask's messages")
    _add_compute_options(run)


def _add_compute_options(command: argparse.ArgumentParser) -> None:
    where = command.add_mutually_exclusive_group()
    where.add_argument("--workers", metavar="N", type=int, help="local workers (default: one for each core)")
    where.add_argument(
        "--scheduler", metavar="ADDRESS", help="a running Dask scheduler, or its scheduler file"
    )
    where.add_argument(
        "--cluster", metavar="FILE.toml", help="start a cluster on a batch system or Kubernetes"
    )
    command.add_argument(
        "--dashboard",
        metavar="PORT",
        nargs="?",
        type=int,
        const=True,
        help="serve Dask's dashboard at this port of 127.0.0.1 (default: 8787)",
    )
    command.add_argument(
        "--memory-limit",
        metavar="SIZE",
        help="for each local worker, such as 4GB, or 0 for none (default: they share the machine's memory)",
    )


def _demo(store: str | None) -> int:
    """Simulate a small field, run every stage, and say how near the truth it came."""
    from fpfpipe.kernels.compile import compiling

    with compiling():  # first, so that it runs beside the imports and the simulation
        from fpfpipe.demo.run import demo

        return demo(store)


def _run(**options: Any) -> int:
    """Take FITS exposures to stamps, centroids and PSF models. Finished visits are skipped."""
    from fpfpipe.graph.runner import run
    from fpfpipe.store.status import plan_lines

    start = time.monotonic()
    status = run(**options)
    if options["dry_run"]:
        for line in plan_lines(status):
            print(line)
        return 0
    print(f"{status}\nFinished in {time.monotonic() - start:.1f} s")
    return SOME_FAILED if status.failed else 0


def _status(store: str, as_json: bool) -> int:
    """Say what a store holds, what was rejected, and what failed."""
    from fpfpipe.store.status import read_status

    status = read_status(store)
    print(json.dumps(status.as_json(), indent=2) if as_json else status)
    return SOME_FAILED if status.failed else 0


def _export(store: str, format: str, output: str) -> int:
    """Write each exposure for Piff or PSFEx, as a PSFEx model, or as a FITS table."""
    from fpfpipe.export.write import export

    return export(store, format, output)


def _report(store: str, output: str) -> None:
    """Write one self-contained HTML page by which to judge a field."""
    from fpfpipe.report.page import report

    report(store, output)


def _validate(output: str | None, stars: str | None) -> None:
    """Rerun the simulations of Lu et al., and print the results beside their table."""
    from fpfpipe.validate.paper import validate

    validate(output, stars)


def _compile(folder: str | None) -> None:
    """Compile the kernels for this machine's CPU, so that no run or worker has to."""
    from fpfpipe.kernels.compile import compile_into

    print(f"The kernels are in {printable(str(compile_into(folder)))}")


def _config() -> None:
    """Print a config file that explains every setting."""
    print(template())
