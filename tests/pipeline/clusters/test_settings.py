import sys

import pytest

import fpfpipe
from fpfpipe.clusters.settings import read_cluster_file
from fpfpipe.errors import UsageError
from tests.pipeline.clusters.options import cluster_file, connect_with

JOB = '[slurm]\ncores = 2\nmemory = "4GB"\n'
MISTAKES = {
    "worker = 4\n" + JOB: "unknown key 'worker': did you mean 'workers'",
    "[slrum]": "did you mean 'slurm'",
    "workers = 4": r"exactly one of the tables \[slurm\]",
    JOB + "[pbs]": "exactly one of the tables",
    "workers = 0\n" + JOB: "workers must lie between 1",
    "workers = 2\nmin_workers = 4\n" + JOB: "min_workers .* is more than workers",
    'wait = "long"\n' + JOB: "wait must be a number",
    JOB + "workers = 4": r"workers belongs at the top, above \[slurm\]",
    JOB + 'wall_time = "1:00"': r"\[slurm\] unknown key 'wall_time': did you mean 'walltime'",
    JOB + 'disk = "1GB"': "unknown key 'disk'",
    JOB + 'job_extra_directives = "--qos=low"': "job_extra_directives must be a list",
    JOB + "processes = 3": "cores >= processes",
    JOB + 'interface = "nowhere0"': "'nowhere0' is not a valid network interface",
    "[slurm]\ncores = 2": "needs the size of one job",
    "[slurm]\ncores = 2\nmemory = 4": "memory must be a size in quotes",
    '[slurm]\ncores = 2\nmemory = "4 gigs"\ninterface = "lo"': "Could not interpret 'gigs'",
    '[htcondor]\ncores = 2\nmemory = "4GB"\ninterface = "lo"': "how much disk",
    "[kubernetes]": "needs manifest",
    '[kubernetes]\nname_space = "survey"': "did you mean 'namespace'",
}


@pytest.mark.parametrize(("text", "cause"), MISTAKES.items(), ids=MISTAKES.values())
def test_a_mistake_is_named_with_its_file(tmp_path, monkeypatch, text, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")  # so that nothing could be submitted
    path = cluster_file(tmp_path, text)
    with pytest.raises(UsageError, match=f"cluster.toml.*{cause}"), connect_with(cluster=path):
        pass


@pytest.mark.parametrize(
    "text",
    [JOB + 'wall_time = "1:00"', JOB + 'interface = "nowhere0"', JOB.replace("GB", " gigs"), "[kubernetes]"],
)
def test_a_mistake_in_the_systems_table_stops_a_run_before_it_makes_a_store(tmp_path, text):
    (tmp_path / "image.fits").touch()
    with pytest.raises(UsageError, match=r"cluster\.toml"):
        fpfpipe.run(tmp_path / "image.fits", tmp_path / "store", cluster=cluster_file(tmp_path, text))
    assert not (tmp_path / "store").exists()


def test_keys_may_be_spelled_as_in_dasks_own_files(tmp_path):
    file = read_cluster_file(
        str(cluster_file(tmp_path, 'workers = 8\nmin-workers = 2\n[pbs]\njob-name = "x"'))
    )
    assert (file.scaling.fewest, file.scaling.workers) == (2, 8)
    assert (file.system, file.options) == ("pbs", {"job_name": "x"})


@pytest.mark.parametrize(
    ("system", "ours", "theirs", "extra"),
    [
        ("slurm", "batch", "dask_jobqueue.core", "jobqueue"),
        ("kubernetes", "kubernetes", "dask_kubernetes.operator", "kubernetes"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, system, ours, theirs, extra):
    monkeypatch.delitem(sys.modules, f"fpfpipe.clusters.{ours}", raising=False)
    monkeypatch.delattr(f"fpfpipe.clusters.{ours}", raising=False)  # where an earlier test imported it
    monkeypatch.setitem(sys.modules, theirs, None)
    path = cluster_file(tmp_path, f"[{system}]")
    with pytest.raises(UsageError, match=f"needs the {extra} extra"), connect_with(cluster=path):
        pass
