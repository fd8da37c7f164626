import asyncio
import copy
import logging
import os
import signal
import subprocess
import sys
import threading

import dask.config
import distributed
import psutil
import pytest

from fpfpipe.clusters import local, nanny
from fpfpipe.errors import FpfpipeError
from fpfpipe.kernels.compile import compiling
from tests.pipeline.clusters.options import connect_with
from tests.processes import PATIENCE, is_alive, wait_until

# No `if __name__ == "__main__"` guard, as astronomers write them.
SCRIPT = """
import sys, time
from fpfpipe.clusters.connect import connect

try:
    with connect(workers=2, scheduler=None, cluster=None, client=None, in_process={in_process}) as client:
        endless = client.submit(time.sleep, 3600)
        while not any(client.processing().values()):
            time.sleep(0.01)
        print("working", flush=True)
        endless.result()
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.fixture(scope="module", autouse=True)
def _compiled():
    """A first run has more children than its workers."""
    with compiling():
        pass


both_kinds = pytest.mark.parametrize("in_process", [False, True], ids=["processes", "threads"])


def start_script(folder, in_process):
    (folder / "script.py").write_text(SCRIPT.format(in_process=in_process))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = psutil.Popen([sys.executable, folder / "script.py"], start_new_session=True, **pipes)
    assert process.stdout.readline() == "working\n"
    return process


def blas_threads():
    import numpy  # noqa: F401
    from threadpoolctl import threadpool_info

    return {library["num_threads"] for library in threadpool_info()}


def test_workers_are_single_threaded_processes_on_loopback(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    before = set(psutil.Process().net_connections())
    with connect_with(workers=2) as client:
        client.wait_for_workers(2)
        assert list(client.nthreads().values()) == [1, 1]
        assert list(client.run(blas_threads).values()) == [{1}, {1}]
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        sockets = set(psutil.Process().net_connections()) - before
        sockets.update(*(worker.net_connections() for worker in workers))
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
    assert not any(worker.is_running() for worker in workers)


def test_a_killed_worker_is_replaced(caplog):
    with connect_with(workers=1) as client:
        first = client.submit(os.getpid, pure=False).result()
        os.kill(first, signal.SIGKILL)
        wait_until(lambda: f"worker process {first} ended" in caplog.text)
        assert client.submit(os.getpid, pure=False).result(PATIENCE) != first


def test_workers_that_cannot_start_are_an_error(monkeypatch, tmp_path):
    monkeypatch.setattr(nanny, "PROGRAM", tmp_path / "missing.py")
    with pytest.raises(FpfpipeError, match="worker processes do not start"), connect_with(workers=1):
        pass


def test_certificates_in_dasks_configuration_turn_tls_on(tmp_path):
    security = distributed.Security.temporary()
    pem = tmp_path / "dask.pem"
    pem.write_text(security.tls_worker_key + security.tls_worker_cert)
    roles = {role: {"cert": str(pem), "key": str(pem)} for role in ("scheduler", "worker", "client")}
    settings = {"require-encryption": True, "tls.ca-file": str(pem)} | {
        f"tls.{k}": v for k, v in roles.items()
    }
    with (
        dask.config.set({f"distributed.comm.{key}": value for key, value in settings.items()}),
        connect_with(workers=1) as client,
        connect_with(scheduler=client.scheduler.address) as second,
    ):
        assert second.submit(abs, -1).result() == 1
        assert all(address.startswith("tls://") for address in [client.scheduler.address, *client.nthreads()])


@both_kinds
def test_the_process_is_left_as_it_was_found(in_process):
    def state():
        return copy.deepcopy(dask.config.config), dict(os.environ), logging.getLogger("distributed").level

    before, threads = state(), set(threading.enumerate())
    with connect_with(workers=1, in_process=in_process) as client:
        assert client.submit(abs, -1).result() == 1
        with pytest.raises(ValueError, match="No clients found"):
            distributed.default_client()
    assert state() == before
    wait_until(lambda: all("Dask-Offload" in each.name for each in set(threading.enumerate()) - threads))


def test_it_starts_where_an_event_loop_runs_as_in_a_notebook():
    async def cell():
        with connect_with(workers=3, in_process=True) as client:
            return client.submit(os.getpid).result(), list(client.nthreads().values())

    assert asyncio.run(cell()) == (os.getpid(), [3])


def test_starting_asks_for_no_outside_address_and_imports_nothing_heavy():
    script = """
import sys
def record(event, arguments):
    if event in ("socket.connect", "socket.bind") and isinstance(arguments[1], tuple):
        if not arguments[1][0].startswith(("127.", "::1")):
            print(event, arguments[1])
            raise OSError("not loopback")
sys.addaudithook(record)
from fpfpipe.clusters.connect import connect
with connect(workers=1, scheduler=None, cluster=None, client=None, in_process=True) as client:
    client.submit(abs, -1).result()
print(sorted(sys.modules.keys() & {"pandas", "dask.array", "bokeh", "scipy"}))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")


@both_kinds
def test_ctrl_c_stops_a_script_in_silence_while_a_task_runs(tmp_path, in_process):
    with start_script(tmp_path, in_process) as process:
        workers = process.children()
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=PATIENCE) == ("", "")
    assert process.returncode == 130
    assert len(workers) == (0 if in_process else 2)
    assert not any(map(is_alive, workers))


def test_workers_die_with_a_killed_run(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with start_script(tmp_path, in_process=False) as process:
        workers = process.children()
        process.kill()
    assert len(workers) == 2
    wait_until(lambda: not any(map(is_alive, workers)))


@pytest.mark.parametrize(("cores", "gib", "workers"), [(8, 64, 8), (64, 6, 6), (4, 0.5, 1)])
def test_the_default_number_of_workers_fits_cores_and_memory(monkeypatch, cores, gib, workers):
    monkeypatch.setattr(local, "CPU_COUNT", cores)
    monkeypatch.setattr(local, "usable_memory", lambda: int(gib * 2**30))
    assert local.default_workers() == workers
