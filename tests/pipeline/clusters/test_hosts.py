"""Runs whose client, scheduler, workers and store are on different hosts."""

import re
import shutil
import sys
import threading
from collections import Counter
from contextlib import contextmanager

import pandas as pd
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from tests.buckets import download, s3_server, upload
from tests.fields import COMMAND, assert_same_results, centroids
from tests.pipeline.clusters.hosts import INTERFACE, Hosts
from tests.processes import PATIENCE, wait_until

pytestmark = pytest.mark.slow

SCHEDULER = "tcp://head:8786"
STAMPS_BYTES = 10_000  # nothing that is written before a visit's stamps is as large


class Gate:
    """S3 for the other hosts. It holds each host's writes of stamps until that host is let through."""

    def __init__(self, hosts):
        self._s3 = DomainDispatcherApplication(create_backend_app)
        self._hosts = hosts
        self._names = {address: name for name, address in hosts.addresses.items()}
        self.held, self.writes = set(), Counter()
        self.let_through = {name: threading.Event() for name in hosts.addresses}

    def __call__(self, request, respond):
        host = self._names[request["REMOTE_ADDR"]]
        if request["REQUEST_METHOD"] == "PUT" and int(request.get("CONTENT_LENGTH") or 0) > STAMPS_BYTES:
            self.held.add(host)
            self.let_through[host].wait(PATIENCE)
        answer = self._s3(request, respond)
        self.writes[host] += request["REQUEST_METHOD"] == "PUT"
        return answer

    @contextmanager
    def serving(self, host):
        with make_server(self._hosts.addresses[host], 0, self, threaded=True) as server:
            threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
            try:
                yield f"http://{host}:{server.port}"
            finally:
                for event in self.let_through.values():
                    event.set()
                server.shutdown()


def test_hosts_that_are_cut_off_and_return_late_leave_the_results_of_an_undisturbed_run(
    small_field, tmp_path, tmp_path_factory
):
    """Two hosts are lost as they write. One returns as its work is redone, and one when the run is over."""
    names = ["laptop", "head", "storage", "late", "later", "steady"]
    with (
        Hosts(names, tmp_path, hidden=tmp_path_factory.getbasetemp()) as hosts,
        hosts.inside("storage"),
        s3_server() as (s3, secrets),
        (gate := Gate(hosts)).serving("storage") as endpoint,
    ):
        secrets |= {"AWS_ENDPOINT_URL": endpoint}
        s3.create_bucket(Bucket="survey")
        upload(s3, small_field.images, "survey", "raw")
        assert hosts.start("steady", "test", "-e", small_field.images).wait() == 1

        def start_worker(host):
            options = ["--nthreads=1", "--no-nanny", "--no-dashboard", f"--interface={INTERFACE}"]
            # It does not give the scheduler up, and so carries on with its task when it returns.
            patient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": f"{PATIENCE}s"}
            return hosts.start(host, "dask", "worker", SCHEDULER, *options, **secrets, **patient)

        def start_run():
            arguments = ["s3://survey/raw", "-o", "s3://survey/store", "--scheduler", SCHEDULER]
            return hosts.start("laptop", *COMMAND, "run", *arguments, **secrets, **impatient)

        def when_writing(host):
            wait_until(lambda: host in gate.held or run.poll() is not None)
            assert run.poll() is None, hosts.log("laptop")

        def bring_back(host):
            before = gate.writes[host]
            hosts.reconnect(host)
            gate.let_through[host].set()
            wait_until(lambda: gate.writes[host] > before)

        impatient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}  # the least that Dask takes
        hosts.start("head", "dask", "scheduler", "--no-dashboard", f"--interface={INTERFACE}", **impatient)
        lost = {host: start_worker(host) for host in ("late", "later")}
        gate.let_through["laptop"].set()
        run = start_run()
        while waiting := lost.keys() - gate.held:
            wait_until(lambda: waiting & gate.held or run.poll() is not None)
            assert run.poll() is None, hosts.log("laptop")
        for host in lost:
            hosts.cut_off(host)
        start_worker("steady")
        wait_until(lambda: hosts.log("head").count("Remove worker") >= len(lost))
        when_writing("steady")
        bring_back("late")
        gate.let_through["steady"].set()
        assert run.wait(PATIENCE) == 0, hosts.log("laptop")
        bring_back("later")
        for worker in lost.values():
            worker.wait(PATIENCE)  # which ends when it learns that the scheduler has given it up

        disturbed = download(s3, "survey", "store", tmp_path / "disturbed")
        pd.testing.assert_frame_equal(centroids(disturbed), centroids(small_field.store), check_exact=True)
        writes = gate.writes["steady"]
        assert start_run().wait(PATIENCE) == 0, hosts.log("laptop")
        assert_same_results(download(s3, "survey", "store", tmp_path / "tidied"), small_field.store)
        assert gate.writes["steady"] == writes, "the second run found work to redo"
    assert "Traceback" not in hosts.log("laptop")


def test_a_field_runs_on_the_hosts_that_mpirun_hands_out(small_field, tmp_path):
    pytest.importorskip("dask_mpi")
    if not shutil.which("orterun") and not shutil.which("prterun"):
        pytest.skip("needs Open MPI")
    with Hosts(["head", "node1", "node2"], tmp_path) as hosts:
        mpirun = ["mpirun", "--allow-run-as-root", "--host", "head,node1,node2", "--bind-to", "none"]
        mpirun += ["--mca", "plm_rsh_agent", hosts.login, "--mca", "plm_rsh_no_tree_spawn", "1"]
        ranks = [sys.executable, "-m", "dask_mpi.cli", "--scheduler-file", "scheduler.json"]
        ranks += ["--interface", INTERFACE, "--worker-class", "distributed.Worker"]
        ranks += ["--nthreads", "1", "--memory-limit", "0"]
        job = hosts.start("head", *mpirun, *ranks, "--no-dashboard")
        wait_until(lambda: hosts.log("head").count("Register worker") == 2 or job.poll() is not None)
        assert job.poll() is None, hosts.log("head")
        arguments = [small_field.images, "-o", "store", "--scheduler", "scheduler.json"]
        assert hosts.start("head", *COMMAND, "run", *arguments).wait(PATIENCE) == 0, hosts.log("head")
        workers = re.findall(r"Register worker.* tcp://([\d.]+)", hosts.log("head"))
        assert sorted(workers) == [hosts.addresses["node1"], hosts.addresses["node2"]]
    assert_same_results(tmp_path / "store", small_field.store)
