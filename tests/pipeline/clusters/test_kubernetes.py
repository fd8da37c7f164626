"""`--cluster` through the real dask-kubernetes, against a mock of the API server on loopback."""

import os
from pathlib import Path

import pytest

import fpfpipe
from fpfpipe.errors import FpfpipeError, UsageError
from tests.fields import assert_same_results
from tests.pipeline.clusters.options import cluster_file, connect_with
from tests.pipeline.clusters.pods import MockApi, Pods, path_with_our_commands, validate

MANIFEST = Path(__file__).parents[3] / "deploy/kubernetes/daskcluster.yaml"
TABLE = f'[kubernetes]\nmanifest = "{MANIFEST}"\n'


@pytest.fixture(autouse=True)
def api(tmp_path, monkeypatch):
    environment = dict(os.environ, PATH=path_with_our_commands(), HOME=str(tmp_path))
    with Pods(environment, {"fpfpipe-s3": {}}) as pods, (api := MockApi(pods)).serving(tmp_path) as config:
        monkeypatch.setenv("KUBECONFIG", str(config))
        yield api


@pytest.mark.slow
def test_a_field_runs_on_a_cluster_that_is_made_scaled_and_deleted(api, small_field, tmp_path):
    path = cluster_file(tmp_path, f'workers = 9\nmin_workers = 1\n{TABLE}namespace = "survey"')
    assert not fpfpipe.run(small_field.images, tmp_path / "store", cluster=path).failed
    assert_same_results(tmp_path / "store", small_field.store)

    cluster, autoscaler = api.created
    validate(cluster)
    name = cluster["metadata"]["name"]
    assert cluster["metadata"]["namespace"] == "survey"
    assert cluster["spec"]["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == name
    assert autoscaler["spec"] == {"cluster": name, "minimum": 1, "maximum": 9}
    assert "daskclusters" not in api.objects


def test_a_scheduler_that_never_comes_is_given_up_and_deleted(api, tmp_path):
    api.pulls_images = False
    path = cluster_file(tmp_path, f"wait = 3\n{TABLE}")
    with pytest.raises(FpfpipeError, match=r"within 3 s.*kubectl describe"), connect_with(cluster=path):
        pass
    assert len(api.created) == 1
    assert "daskclusters" not in api.objects


def test_a_refusal_shows_the_servers_message(api, tmp_path):
    api.refusal = "daskclusters is forbidden: exceeded quota"
    with pytest.raises(FpfpipeError, match=api.refusal), connect_with(cluster=cluster_file(tmp_path, TABLE)):
        pass


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kind: DaskJob", "holds a DaskJob"),
        ("kind: DaskCluster", "lacks 'metadata'"),
        (MANIFEST.read_text().replace("name: fpfpipe", "name: My_Run"), "only lower-case letters"),
        ("just words", "not a DaskCluster manifest"),
        ("a: 1\n---\nb: 2", "not one YAML document"),
    ],
    ids=["another kind", "incomplete", "a wrong name", "no mapping", "two documents"],
)
def test_a_wrong_manifest_is_named(api, tmp_path, text, cause):
    (tmp_path / "pods.yaml").write_text(text)
    path = cluster_file(tmp_path, '[kubernetes]\nmanifest = "pods.yaml"')
    with pytest.raises(UsageError, match=f"pods.yaml: .*{cause}"), connect_with(cluster=path):
        pass
    assert not api.created
