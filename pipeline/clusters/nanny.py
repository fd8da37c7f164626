"""Keep a local worker process alive.

distributed's own nanny goes through `multiprocessing`, which runs the user's script again in each worker
unless it has a `__main__` guard, and it changes this process's environment. Its SubprocessCluster outlives a
killed run. Ours starts a plain program. benchmarks/local_cluster.py sets the three side by side.
"""

import contextlib
import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

import dask.config

from fpfpipe.process.tuning import ONE_THREAD

log = logging.getLogger("fpfpipe")

PROGRAM = Path(__file__).with_name("worker.py")


class Nanny(threading.Thread):
    """Run one single-threaded worker of the scheduler at `address`, and replace it whenever it dies.

    The worker moves results to the disk as it nears `memory` bytes, unless that is 0.
    """

    def __init__(self, address: str, memory: int) -> None:
        super().__init__(name="fpfpipe nanny", daemon=True)
        config = {key: dask.config.get(key) for key in ("distributed", "temporary-directory")}
        self._orders = pickle.dumps((address, memory, sys.path, config))
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        self._process: subprocess.Popen[bytes] | None = None
        self._cause = ""
        self.deaths = 0

    @property
    def pid(self) -> int | None:
        """The worker's process id, while it lives."""
        process = self._process
        return process.pid if process and process.returncode is None else None

    def run(self) -> None:
        # The worker inherits this thread's mask. A terminal sends Ctrl-C to the whole process group,
        # and only the run itself should answer it.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        while True:
            with self._lock:
                if self._stopped.is_set():
                    return
                self._cause = ""
                # -P keeps the program's own folder off the module path.
                self._process = process = subprocess.Popen(
                    [sys.executable, "-P", PROGRAM], stdin=subprocess.PIPE, env=os.environ | ONE_THREAD
                )
            assert process.stdin is not None
            with contextlib.suppress(BrokenPipeError), process.stdin:
                process.stdin.write(self._orders)
                process.stdin.flush()
                process.wait()
            status = process.wait()
            # A batch system signals all of a job's processes at once: give the run time to hear it too.
            if self._stopped.wait(0.2):
                return
            self.deaths += 1
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            log.warning("worker process %d ended (%s); starting another", process.pid, self._cause or cause)

    def restart(self, cause: str) -> None:
        """Kill the worker, and have `cause` logged as the reason."""
        with self._lock:
            if self._process is not None:
                self._cause = cause
                self._process.kill()

    def stop(self) -> None:
        """Kill the worker, which holds nothing that needs saving. `join` waits until it is gone."""
        with self._lock:
            self._stopped.set()
            if self._process is not None:
                self._process.kill()
