"""Ctrl-C, and the SIGTERM that Slurm and Kubernetes send, stop a command in the same way."""

import os
import signal
import sys
import threading
from types import FrameType

_RESEND_SECONDS = 0.01  # long enough for the finaliser that swallowed the signal to return


class Terminated(KeyboardInterrupt):
    """SIGTERM."""


def number_of(stop: KeyboardInterrupt) -> int:
    return signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT


def stop_on_signals() -> None:
    """Make both signals raise, so that workers and batch jobs are closed on the way out."""
    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _resend


def _terminate(number: int, frame: FrameType | None) -> None:
    raise Terminated


def _resend(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that is raised in `__del__`, where Dask's futures spend some time."""
    if isinstance(stop := unraisable.exc_value, KeyboardInterrupt):
        threading.Timer(_RESEND_SECONDS, os.kill, (os.getpid(), number_of(stop))).start()
    else:
        sys.__unraisablehook__(unraisable)
