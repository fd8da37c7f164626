"""The files under deploy/. No container engine is needed: their commands run as local processes."""

import copy
import os
import re
import shutil
import subprocess
import tomllib
import urllib.request
from pathlib import Path
from string import Template

import jsonschema
import numpy as np
import pytest
import yaml

import fpfpipe
import fpfpipe.stages
from fpfpipe.clusters.settings import read_cluster_file
from fpfpipe.errors import FpfpipeError
from fpfpipe.stages.jit import cpus, files
from tests.buckets import download, s3_server, upload
from tests.fields import assert_same_results, centroids
from tests.pipeline.clusters.options import cluster_file, connect_with
from tests.pipeline.clusters.pods import LOOPBACK, Pods, path_with_our_commands, validate
from tests.processes import PATIENCE

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
SECTIONS = dict(re.findall(r"^%(\w+)\n((?:(?!%).*\n)*)", (DEPLOY / "fpfpipe.def").read_text(), re.M))
JOB, AUTOSCALER = yaml.safe_load_all((DEPLOY / "kubernetes/daskjob.yaml").read_text())
CLUSTER = yaml.safe_load((DEPLOY / "kubernetes/daskcluster.yaml").read_text())
PREFIX = "/opt/fpfpipe"
[USER] = re.findall(r"^USER (\d+)", DOCKERFILE, re.M)

RUNNER = JOB["spec"]["job"]["spec"]
SCHEDULER, WORKER = (JOB["spec"]["cluster"]["spec"][part]["spec"] for part in ("scheduler", "worker"))


@pytest.fixture(scope="module")
def unprivileged():
    """The words that make a command run as the image's user, who has no name and cannot override modes."""
    if os.geteuid() != 0:
        return []
    prefix = ["unshare", "--user", f"--map-user={USER}", f"--map-group={USER}"]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], check=False).returncode:
        pytest.skip("root cannot enter a user namespace here")
    return prefix


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The Dockerfile's environment, around a read-only install with the kernels that it compiles."""
    site, tmp = tmp_path_factory.mktemp("site"), tmp_path_factory.mktemp("tmp")
    for package in (fpfpipe, fpfpipe.stages):
        target = site.joinpath(*package.__name__.split("."))
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(package.__file__).parent, target, ignore=ignore, dirs_exist_ok=True)
    environment = {"PATH": path_with_our_commands(), "PYTHONPATH": str(site), "TMPDIR": str(tmp)}
    for name, value in re.findall(r"^ENV (\w+)=(.*)", DOCKERFILE, re.M):
        value = re.sub("^/tmp", str(tmp), value).replace(PREFIX, str(site))
        environment[name] = Template(value).substitute(environment)
    # Those for this CPU that the other tests have made need not be compiled again.
    (kernels := Path(environment[files.SITE_FOLDER])).mkdir()
    for folder in files.folders():
        for kernel in folder.glob("*.kernel"):
            shutil.copy(kernel, kernels)
    [command] = re.findall(r"^RUN (\S+ compile .*)", DOCKERFILE, re.M)
    assert command in SECTIONS["post"]
    words = command.replace(f"{PREFIX}/bin/", "").replace(PREFIX, str(site)).split()
    subprocess.run(words, env=environment | {"PYTHONDONTWRITEBYTECODE": "1"}, check=True)
    subprocess.run(["chmod", "-R", "a-w", site], check=True)
    yield environment
    subprocess.run(["chmod", "-R", "u+w", site], check=True)


@pytest.mark.parametrize("manifest", [JOB, AUTOSCALER, CLUSTER], ids=lambda manifest: manifest["kind"])
def test_a_manifest_fits_the_operators_schema(manifest):
    validate(manifest)


def test_the_schema_notices_a_misspelt_field():
    manifest = copy.deepcopy(JOB)
    manifest["spec"]["job"]["spec"]["containers"][0]["resource"] = {}
    with pytest.raises(jsonschema.ValidationError, match="'resource' was unexpected"):
        validate(manifest)


def test_both_manifests_describe_the_same_pods():
    assert (CLUSTER["spec"]["scheduler"], CLUSTER["spec"]["worker"]["spec"]) == (
        JOB["spec"]["cluster"]["spec"]["scheduler"],
        WORKER,
    )
    assert AUTOSCALER["spec"]["cluster"] == JOB["metadata"]["name"]


@pytest.mark.parametrize("pod", [RUNNER, SCHEDULER, WORKER], ids=["runner", "scheduler", "worker"])
def test_a_pod_is_limited_unprivileged_and_of_this_version(pod):
    [container] = pod["containers"]
    assert pod["securityContext"]["runAsUser"] == int(USER) != 0
    assert container["securityContext"]["readOnlyRootFilesystem"]
    assert container["resources"]["limits"].keys() == {"cpu", "memory"}
    assert container["image"] == f"fpfpipe:{fpfpipe.__version__}"


@pytest.mark.slow
def test_the_daskjobs_containers_run_a_field_from_s3_to_s3(image, unprivileged, small_field, tmp_path):
    with s3_server() as (s3, secret), Pods(image, {"fpfpipe-s3": secret}, unprivileged) as pods:
        s3.create_bucket(Bucket="survey")
        upload(s3, small_field.images, "survey", "exposures")
        runner, _, _ = map(pods.start, [RUNNER, SCHEDULER, WORKER])
        assert runner.wait(2 * PATIENCE) == 0
        probe = SCHEDULER["containers"][0]["readinessProbe"]["httpGet"]["path"]
        with urllib.request.urlopen(f"http://{LOOPBACK}:{pods.ports[8787]}{probe}") as answer:
            assert answer.status == 200
        download(s3, "survey", "field.fpf", tmp_path)
    assert_same_results(tmp_path, small_field.store)
    assert not any(Path(image["PYTHONPATH"]).rglob("__pycache__"))
    assert not any(Path(image["HOME"]).rglob("*.kernel")), "a pod compiled"


@pytest.mark.skipif(not cpus.portable_cpu(), reason="this CPU cannot run the portable kernels")
@pytest.mark.slow
def test_a_node_unlike_the_one_that_built_the_image_compiles_nothing(
    image, unprivileged, small_field, tmp_path
):
    # To such a node, the kernels for the builder's own CPU might as well not be there.
    (foreign := tmp_path / "kernels").mkdir()
    (foreign / files.PORTABLE).symlink_to(Path(image[files.SITE_FOLDER], files.PORTABLE))
    foreign.chmod(0o555)
    node = image | {files.SITE_FOLDER: foreign, "HOME": tmp_path, "TMPDIR": tmp_path}
    command = [*unprivileged, "fpfpipe", "run", small_field.images, "-o", tmp_path / "store"]
    done = subprocess.run(command, env=node, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "compiling" not in done.stderr
    assert [path.name for path in tmp_path.rglob("*.kernel") if files.PORTABLE not in path.parts] == []
    ours, theirs = (centroids(store)[["x", "y"]] for store in (tmp_path / "store", small_field.store))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)  # pixels: sums in float32, in another order


@pytest.mark.slow
def test_the_images_own_commands_run(image, unprivileged):
    [command] = re.findall(r"^CMD (.*)", DOCKERFILE, re.M)
    apptainer = SECTIONS["test"].replace(f"{PREFIX}/bin/", "") + SECTIONS["runscript"]
    for words in (
        yaml.safe_load(command),
        ["sh", "-ec", SECTIONS["environment"] + apptainer, "sh", "--help"],
    ):
        assert "usage: fpfpipe" in subprocess.check_output([*unprivileged, *words], env=image, text=True)


@pytest.mark.parametrize(
    ("sources", "recipe"),
    [
        (" ".join(re.findall(r"^COPY ([^-].*) \S+$", DOCKERFILE, re.M)).split(), DOCKERFILE),
        (SECTIONS["files"].split()[::2], SECTIONS["post"]),
    ],
    ids=["docker", "apptainer"],
)
def test_an_image_copies_all_that_the_build_needs_and_asks_for_extras_that_exist(sources, recipe):
    config = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project, folders = config["project"], config["tool"]["setuptools"]["package-dir"].values()
    assert set(sources) == {"pyproject.toml", project["readme"], *project["license-files"], *folders}
    [extras] = re.findall(r"pip install .*\[(.*)\]", recipe)
    assert set(extras.split(",")) <= project["optional-dependencies"].keys()


@pytest.mark.parametrize("name", ["slurm", "pbs", "htcondor"])
def test_a_batch_example_gets_as_far_as_submitting(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    # With the commented options too, and on loopback.
    text = re.sub(r"^# (\w+ = )", r"\1", (DEPLOY / f"clusters/{name}.toml").read_text(), flags=re.M)
    path = cluster_file(tmp_path, re.sub("^interface.*", "", text, flags=re.M) + 'interface = "lo"')
    with pytest.raises(FpfpipeError, match="cannot run"), connect_with(cluster=path):
        pass


def test_the_kubernetes_example_names_the_manifest():
    file = read_cluster_file(str(DEPLOY / "clusters/kubernetes.toml"))
    assert yaml.safe_load((DEPLOY / "clusters" / file.options["manifest"]).read_text()) == CLUSTER
