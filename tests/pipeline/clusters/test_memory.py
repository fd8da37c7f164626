import os
import time

import dask.config
import numpy as np
import pytest
from distributed import KilledWorker

from fpfpipe.clusters import local, memory
from fpfpipe.errors import UsageError
from tests.pipeline.clusters.options import connect_with
from tests.processes import PATIENCE

MB = 10**6


@pytest.fixture
def hold():
    def hold(size, seconds):
        """Keep `size` bytes for some time, and return the process id. Local, so that it is sent by value."""
        image = np.ones(size, np.uint8)
        time.sleep(seconds)
        return os.getpid() * int(image[-1])

    return hold


def test_a_worker_over_its_limit_is_replaced_and_the_log_says_why(hold, caplog):
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        connect_with(workers=1, in_process=True, memory_limit="300MB") as client,
    ):
        with pytest.raises(KilledWorker):
            client.submit(hold, 400 * MB, PATIENCE).result(PATIENCE)
        assert client.submit(hold, MB, 0).result(PATIENCE) != os.getpid()
    assert "passed the memory limit of 286.10 MiB" in caplog.text


def test_by_default_one_worker_may_take_what_the_others_leave_but_no_more(hold, caplog, monkeypatch):
    monkeypatch.setattr(local, "usable_memory", lambda: 600 * MB)  # a share of 300 MB
    monkeypatch.setattr(memory, "usable_memory", lambda: (memory._held_by(None) + 900 * MB) / memory.FULL)
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), connect_with(workers=2) as client:
        client.wait_for_workers(2)
        pids = set(client.run(os.getpid).values())
        assert client.submit(hold, 400 * MB, 1.5).result(PATIENCE) in pids
        assert not caplog.text
        with pytest.raises(KilledWorker):
            client.submit(hold, 1000 * MB, PATIENCE).result(PATIENCE)
        assert len(pids & set(client.run(os.getpid).values())) == 1


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": "123456789", "slurm/memory.max": "max"}),
        ("5:cpu:/a\n4:memory:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": "123456789"}),
    ],
    ids=["v2", "v1"],
)
def test_the_limit_of_a_batch_jobs_cgroup_counts(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIPS", tmp_path / "membership")
    assert memory.usable_memory() == 123456789


@pytest.mark.parametrize(("limit", "size"), [("4GB", 4 * 10**9), ("1.5 GiB", 3 * 2**29), ("0", 0), (0, 0)])
def test_a_limit_is_a_size_or_zero(limit, size):
    assert memory.parse_limit(limit) == size


@pytest.mark.parametrize("limit", ["4", "0.5", "-1GB", "lots", "", [4], float("inf")])
def test_a_wrong_limit_is_named(limit):
    with pytest.raises(UsageError, match="memory limit must be a size"):
        memory.parse_limit(limit)


def test_a_limit_is_refused_where_it_would_do_nothing():
    with pytest.raises(UsageError, match="for local"), connect_with(cluster="a.toml", memory_limit="4GB"):
        pass
