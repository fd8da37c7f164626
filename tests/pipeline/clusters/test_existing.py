import json
import logging
import signal
import socket
import subprocess
import sys
import threading
from contextlib import asynccontextmanager, contextmanager

import dask.config
import distributed
import pytest

import fpfpipe
from fpfpipe.clusters import watch
from fpfpipe.clusters.background import in_background
from fpfpipe.clusters.scheduler import LOOPBACK, run_scheduler
from fpfpipe.clusters.versions import require_version
from fpfpipe.clusters.watch import WAIT, Watch, open_client
from fpfpipe.errors import FpfpipeError, UsageError
from tests.pipeline.clusters.options import connect_with
from tests.processes import PATIENCE, running

CONNECT_TIMEOUT = "distributed.comm.timeouts.connect"
OTHER_INSTALLS = pytest.mark.parametrize(
    ("source", "found"),
    [('__version__ = "0.0.1"', "fpfpipe 0.0.1"), ("raise ModuleNotFoundError('gone')", "no fpfpipe")],
    ids=["older", "missing"],
)


@asynccontextmanager
async def bare_scheduler():
    async with run_scheduler(LOOPBACK) as scheduler:
        yield scheduler.address


@pytest.fixture
def address():
    """A scheduler without workers."""
    with in_background(bare_scheduler()) as address:
        yield address


@contextmanager
def dask_with_other_install(folder, source, *arguments):
    (folder / "fpfpipe.py").write_text(source)
    loopback = [f"--host={LOOPBACK}", "--no-dashboard", f"--dashboard-address={LOOPBACK}:0"]
    with subprocess.Popen([sys.executable, "-m", "dask", *arguments, *loopback], cwd=folder) as process:
        try:
            yield
        finally:
            process.kill()


def test_a_given_client_is_used_and_left_open(thread_client):
    with connect_with(client=thread_client) as client:
        assert client is thread_client
    assert thread_client.submit(abs, -1).result() == 1


def test_a_closed_client_is_refused(address):
    with open_client(address) as client:
        pass
    with pytest.raises(UsageError, match="open, synchronous"), connect_with(client=client):
        pass


@pytest.mark.parametrize("scheme", ["tcp://", ""])
def test_a_scheduler_is_reached_by_address_and_left_running(thread_client, scheme):
    with connect_with(scheduler=thread_client.scheduler.address.replace("tcp://", scheme)) as client:
        assert client.nthreads() == thread_client.nthreads()
    assert client.status == "closed"
    assert thread_client.submit(abs, -2).result() == 2


def test_a_scheduler_file_that_comes_late_is_waited_for(thread_client, tmp_path):
    file = tmp_path / "scheduler.json"
    file.write_text('{"type": "Sched')  # as a reader may find it while it is being written
    threading.Timer(0.3, file.write_text, [json.dumps({"address": thread_client.scheduler.address})]).start()
    with connect_with(scheduler=file) as client:
        assert client.nthreads() == thread_client.nthreads()


@pytest.mark.parametrize(
    ("text", "cause"),
    [(None, "no scheduler has written"), ("[1]", "not a scheduler file"), ("SIMPLE", "not a scheduler file")],
)
def test_a_wrong_scheduler_file_is_named(tmp_path, text, cause):
    file = tmp_path / "scheduler.json"
    if text:
        file.write_text(text)
    with (
        dask.config.set({CONNECT_TIMEOUT: "100ms"}),
        pytest.raises(UsageError, match=f"scheduler.json: {cause}"),
        connect_with(scheduler=file),
    ):
        pass


@pytest.mark.parametrize("scheme", ["tcp", "tls", "http"])
def test_a_scheduler_that_does_not_answer_is_named(scheme):
    with socket.socket() as deaf, dask.config.set({CONNECT_TIMEOUT: "100ms"}):
        deaf.bind((LOOPBACK, 0))
        address = f"{scheme}://{LOOPBACK}:{deaf.getsockname()[1]}"
        with pytest.raises(FpfpipeError, match=f"cannot reach .* {address}"), connect_with(scheduler=address):
            pass


@pytest.mark.parametrize("scheme", ["tcp", "tls", "http"])
def test_a_client_that_could_not_connect_leaves_no_loop_running(scheme):
    before = set(threading.enumerate())
    with socket.socket() as deaf, dask.config.set({CONNECT_TIMEOUT: "100ms"}):
        deaf.bind((LOOPBACK, 0))
        # The error is kept, and the client with it, so that no collection can close it.
        with (
            pytest.raises(FpfpipeError) as kept,
            open_client(f"{scheme}://{LOOPBACK}:{deaf.getsockname()[1]}"),
        ):
            pass
    assert kept.match("cannot reach")
    assert not [thread for thread in set(threading.enumerate()) - before if thread.name == "IO loop"]


def test_ctrl_c_ends_the_wait_for_a_scheduler_that_says_nothing(small_field, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "1h")
    with socket.create_server((LOOPBACK, 0)) as mute:
        mute.settimeout(PATIENCE)
        address = f"{LOOPBACK}:{mute.getsockname()[1]}"
        with running(small_field.images, "-o", tmp_path, "--scheduler", address) as run, mute.accept()[0]:
            run.send_signal(signal.SIGINT)
            _, log = run.communicate(timeout=PATIENCE)
    assert run.returncode == 130
    assert "Traceback" not in log


def test_the_wait_for_workers_is_visible_and_bounded(address, monkeypatch, caplog):
    monkeypatch.setattr(watch, "FIRST_NOTICE", 0)
    caplog.set_level(logging.INFO, "fpfpipe")
    with (
        dask.config.set({WAIT: "1s"}),
        pytest.raises(FpfpipeError, match=f"no worker came within 1 s.*{address}"),
        connect_with(scheduler=address),
    ):
        pass
    assert "waiting for workers" in caplog.text


def test_a_lost_scheduler_is_an_error():
    with dask.config.set({CONNECT_TIMEOUT: "200ms"}):
        with in_background(bare_scheduler()) as address:
            client = distributed.Client(address, set_as_default=False)
            watcher = Watch(client)
        with client, pytest.raises(FpfpipeError, match="lost the scheduler"):
            watcher.threads()


@OTHER_INSTALLS
def test_a_worker_with_another_install_is_refused(address, tmp_path, source, found):
    with (
        dask_with_other_install(tmp_path, source, "worker", address, "--no-nanny"),
        pytest.raises(UsageError, match=f"the worker at .* has {found}.* this run has {fpfpipe.__version__}"),
        connect_with(scheduler=address),
    ):
        pass


@OTHER_INSTALLS
def test_a_scheduler_with_another_install_is_refused(tmp_path, source, found):
    file = tmp_path / "scheduler.json"
    with (
        dask_with_other_install(tmp_path, source, "scheduler", "--port=0", f"--scheduler-file={file}"),
        pytest.raises(UsageError, match=f"the scheduler at .* has {found}"),
        connect_with(scheduler=file),
    ):
        pass


def test_a_task_from_another_version_is_refused():
    require_version(fpfpipe.__version__)
    with pytest.raises(UsageError, match=f"has fpfpipe {fpfpipe.__version__}, but this run has 9.9"):
        require_version("9.9")
