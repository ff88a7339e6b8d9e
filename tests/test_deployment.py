"""The manifests are checked against the operator's own schemas, and their commands run as local processes."""

import importlib.util
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml

import bsde_pipeline as bp
from tests.processes import attributes, free_port, listening, wait_for_times, wait_until

DEPLOYMENT = Path(__file__).parents[1] / "deployment"
OPERATOR = Path(importlib.util.find_spec("dask_kubernetes").origin).parent / "operator"


def manifests(name):
    folder = DEPLOYMENT / "kubernetes" / name
    if shutil.which("kubectl"):
        text = subprocess.run(["kubectl", "kustomize", folder], capture_output=True, text=True, check=True).stdout
    else:
        text = (folder / f"{name}.yaml").read_text()
    return {each["kind"]: each for each in yaml.safe_load_all(text)}


def strict(schema):
    """Without this, a misspelt key passes."""
    if isinstance(schema, dict):
        closed = {"additionalProperties": False} if isinstance(schema.get("properties"), dict) else {}
        return closed | {key: strict(value) for key, value in schema.items()}
    return schema


def validate(manifest):
    path = OPERATOR / f"deployment/helm/dask-kubernetes-operator/crds/{manifest['kind'].lower()}.yaml"
    definition = yaml.load(path.read_text(), yaml.CSafeLoader)["spec"]
    (version,) = definition["versions"]
    assert manifest["apiVersion"] == f"{definition['group']}/{version['name']}"
    jsonschema.Draft4Validator(strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"])).validate(
        manifest["spec"]
    )


@pytest.mark.parametrize(
    ("folder", "kind"), [("cluster", "DaskCluster"), ("cluster", "DaskAutoscaler"), ("job", "DaskJob")]
)
def test_manifests_fit_their_schemas(folder, kind):
    validate(manifests(folder)[kind])


def test_the_check_catches_a_misspelt_key():
    cluster = manifests("cluster")["DaskCluster"]
    cluster["spec"]["worker"]["spec"]["containers"][0]["resorces"] = {}
    with pytest.raises(jsonschema.ValidationError, match="resorces"):
        validate(cluster)


def test_manifests_name_each_other():
    cluster, job = manifests("cluster"), manifests("job")
    name = cluster["DaskCluster"]["metadata"]["name"]
    assert cluster["DaskAutoscaler"]["spec"]["cluster"] == name
    spec = job["DaskJob"]["spec"]
    for owner, each in ((name, cluster["DaskCluster"]), (job["DaskJob"]["metadata"]["name"], spec["cluster"])):
        assert each["spec"]["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == owner
    problem, results = spec["job"]["spec"]["volumes"]
    assert results["persistentVolumeClaim"]["claimName"] == job["PersistentVolumeClaim"]["metadata"]["name"]
    if "ConfigMap" in job:
        assert problem["configMap"]["name"] == job["ConfigMap"]["metadata"]["name"]
        assert list(job["ConfigMap"]["data"]) == ["problem.toml"]
    assert spec["job"]["spec"]["restartPolicy"] == "OnFailure"


@pytest.mark.parametrize("folder", ["cluster", "job"])
def test_the_manifests_commands_run_and_a_restart_resumes(folder, processes, tmp_path):
    job, port = manifests("job")["DaskJob"]["spec"], free_port()
    cluster = (job["cluster"] if folder == "job" else manifests("cluster")["DaskCluster"])["spec"]
    # What the operator sets, and where the volumes are mounted.
    environment = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}", "DASK_WORKER_NAME": "worker-0"}
    mounts = {" /problem/": f" {DEPLOYMENT}/kubernetes/job/", " /results/": f" {tmp_path}/"}
    loopback = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"

    def start(pod, *extra):
        (container,) = pod["spec"]["containers"]
        arguments = [re.sub(r"\$\((\w+)\)", lambda found: environment[found[1]], each) for each in container["args"]]
        arguments = [re.sub("|".join(mounts), lambda found: mounts[found[0]], each) for each in arguments]
        return processes.start(*arguments, *extra, **environment)

    start(cluster["scheduler"], *loopback, "--port", port)
    wait_until(lambda: listening(port), "the scheduler")
    start(cluster["worker"], *loopback)
    first, store = start(job["job"]), tmp_path / "solution.zarr"
    wait_for_times(store, 3)
    first.kill()
    assert attributes(store)["status"] == "running"
    start(job["job"]).finish()
    assert bp.open_solution(store)["error"] <= 2e-2


def test_the_image_is_not_root_and_has_a_writable_cache():
    text = (DEPLOYMENT / "Dockerfile").read_text()
    assert re.findall(r"(?m)^USER (.*)", text) == ["1000"]
    assert "NUMBA_CACHE_DIR=/tmp/" in text
    for sources in re.findall(r"(?m)^COPY (.*) \S+$", text):
        assert all((DEPLOYMENT.parent / each).exists() for each in sources.split())


def test_gateway_values_configure_commands_that_exist():
    from dask_gateway_server.backends.base import ClusterConfig
    from traitlets.config import Config

    config = Config()
    exec(
        yaml.safe_load((DEPLOYMENT / "gateway/values.yaml").read_text())["gateway"]["extraConfig"]["bsde"],
        {"c": config},
    )
    assert set(config.ClusterConfig) <= set(ClusterConfig.class_trait_names())
    for command in (config.ClusterConfig.scheduler_cmd, config.ClusterConfig.worker_cmd):
        assert subprocess.run([sys.executable, "-m", *command, "--help"], capture_output=True).returncode == 0
