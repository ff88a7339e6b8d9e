"""The manifests are checked against the operator's own schemas, and their commands run as local processes."""

import importlib.util
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import pytest
import yaml
from distributed import Client

import bsde_pipeline as bp
from bsde_pipeline.execution.remote import OnCluster
from bsde_pipeline.protocols.progress import ignore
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


def test_the_batch_job_outlives_an_eviction_and_not_bad_input():
    from kubernetes.client import V1JobSpec

    batch, job = manifests("batch"), manifests("job")["DaskJob"]
    spec = batch["Job"]["spec"]
    assert set(spec) <= set(V1JobSpec.attribute_map.values())
    pod = job["spec"]["job"]["spec"] = spec["template"]["spec"]
    validate(job)
    eviction, bad_input = spec["podFailurePolicy"]["rules"]
    assert (eviction["action"], eviction["onPodConditions"][0]["type"]) == ("Ignore", "DisruptionTarget")
    assert (bad_input["action"], bad_input["onExitCodes"]["values"]) == ("FailJob", [2])
    (container,) = pod["containers"]
    assert bad_input["onExitCodes"]["containerName"] == container["name"]
    cluster = manifests("cluster")["DaskCluster"]["metadata"]["name"]
    assert container["env"][0]["value"] == f"tcp://{cluster}-scheduler:8786"
    assert pod["volumes"][1]["persistentVolumeClaim"]["claimName"] == batch["PersistentVolumeClaim"]["metadata"]["name"]


@pytest.mark.parametrize(
    ("folder", "codes", "final"),
    [("job", [0], 0), ("job", [3], 0), ("job", [2], 2), ("job", [1, 137, 0], 0), ("job", [1] * 5, 1)]
    + [("batch", [code], final) for code, final in ((0, 0), (3, 0), (2, 2), (1, 1))],
)
def test_a_pod_ends_with_its_run_and_tries_again_only_what_may_pass(folder, codes, final):
    found = manifests(folder)
    pod = (found["DaskJob"]["spec"]["job"] if folder == "job" else found["Job"]["spec"]["template"])["spec"]
    assert pod["restartPolicy"] == "Never"
    *shell, script = pod["containers"][0]["args"]
    scripted = "sleep() { :; }; bsde() { echo tried; read code; return $code; }\n"
    given = "".join(f"{code}\n" for code in codes)
    run = subprocess.run([*shell, scripted + script], input=given, capture_output=True, text=True)
    assert (run.returncode, run.stdout.count("tried")) == (final, len(codes))


@pytest.fixture
def start(processes, tmp_path):
    """Starts a pod's command, with what the operator sets, and with local folders for its volumes."""
    port = free_port()
    environment = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}", "DASK_WORKER_NAME": "worker-0"}
    mounts = {" /problem/": f" {DEPLOYMENT}/kubernetes/job/", " /results/": f" {tmp_path}/"}
    loopback = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"

    def pod(given, *extra):
        (container,) = given["spec"]["containers"]
        arguments = [re.sub(r"\$\((\w+)\)", lambda found: environment[found[1]], each) for each in container["args"]]
        arguments = [re.sub("|".join(mounts), lambda found: mounts[found[0]], each) for each in arguments]
        own = {each["name"]: each["value"] for each in container.get("env", ())}
        return processes.start(*arguments, *extra, **own | environment)

    def cluster(spec):
        pod(spec["scheduler"], *loopback, "--port", port)
        wait_until(lambda: listening(port), "the scheduler")
        pod(spec["worker"], *loopback)
        return environment["DASK_SCHEDULER_ADDRESS"]

    return SimpleNamespace(pod=pod, cluster=cluster)


@pytest.mark.slow
def test_the_jobs_commands_run_and_a_new_pod_resumes(start, tmp_path):
    job = manifests("job")["DaskJob"]["spec"]
    start.cluster(job["cluster"]["spec"])
    first, store = start.pod(manifests("batch")["Job"]["spec"]["template"]), tmp_path / "solution.zarr"
    wait_for_times(store, 1)
    first.kill()
    assert attributes(store)["status"] == "running"
    start.pod(job["job"]).finish()
    assert bp.open_solution(store)["error"] <= 2e-2
    assert attributes(store)["stepper"] == "branching"


@pytest.mark.slow
def test_a_step_of_two_seconds_makes_the_autoscaler_ask_for_workers(start):
    address = start.cluster(manifests("cluster")["DaskCluster"]["spec"])
    with Client(address, set_as_default=False) as client, ThreadPoolExecutor(1) as thread:
        client.wait_for_workers(1)
        step = thread.submit(OnCluster(lambda: client, ignore).map, "sample", (0,), time.sleep, [(0.1,)] * 20, 0.1)
        wait_until(lambda: client.sync(client.scheduler.adaptive_target) >= 4, "a target of four workers", 10)
        assert len(step.result()) == 20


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
