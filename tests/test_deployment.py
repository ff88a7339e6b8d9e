"""The manifests are checked against the operator's own schemas, and their commands run as local processes."""

import importlib.util
import os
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
from tests.processes import attributes, free_port, listening, wait_until

DEPLOYMENT = Path(__file__).parents[1] / "deployment"
OPERATOR = Path(importlib.util.find_spec("dask_kubernetes").origin).parent / "operator"


def manifests(name, parent=DEPLOYMENT / "kubernetes"):
    folder = parent / name
    if shutil.which("kubectl"):
        text = subprocess.run(["kubectl", "kustomize", folder], capture_output=True, text=True, check=True).stdout
    else:
        text = (folder / f"{name}.yaml").read_text()
    return {each["kind"]: each for each in yaml.safe_load_all(text)}


def coordinator(found):
    return found["DaskJob"]["spec"]["job"] if "DaskJob" in found else found["Job"]["spec"]["template"]


def clusters():
    return manifests("cluster")["DaskCluster"]["spec"], manifests("job")["DaskJob"]["spec"]["cluster"]["spec"]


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


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["batch", "sweep"])
def test_a_batch_job_outlives_an_eviction_and_not_bad_input(folder):
    from kubernetes.client import V1JobSpec

    batch, job = manifests(folder), manifests("job")["DaskJob"]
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
    + [(folder, [code], final) for folder in ("batch", "sweep") for code, final in ((0, 0), (3, 0), (2, 2), (1, 1))],
)
def test_a_pod_ends_with_its_run_and_tries_again_only_what_may_pass(folder, codes, final, tmp_path):
    pod = coordinator(manifests(folder))["spec"]
    assert pod["restartPolicy"] == "Never"
    *shell, script = pod["containers"][0]["args"]
    scripted = "sleep() { :; }; bsde() { echo >> tries; return $(head -n $(wc -l < tries) codes | tail -n 1); }\n"
    (tmp_path / "codes").write_text("".join(f"{code}\n" for code in codes))
    run = subprocess.run([*shell, scripted + script], cwd=tmp_path)
    assert (run.returncode, (tmp_path / "tries").read_text().count("\n")) == (final, len(codes))


def test_a_signal_between_two_attempts_ends_the_pod(processes):
    *shell, script = coordinator(manifests("job"))["spec"]["containers"][0]["args"]
    pod = processes.start(*shell, "bsde() { return 1; }; sleep() { echo paused; exec sleep 1000; }\n" + script)
    pod.wait_for("paused")
    pod.popen.terminate()
    assert pod.finish(130) == "paused\n"


def test_every_pod_meets_the_restricted_security_standard():
    pods = [coordinator(manifests(folder)) for folder in ("job", "batch", "sweep")]
    for pod in (
        part["spec"] for part in pods + [spec[role] for spec in clusters() for role in ("scheduler", "worker")]
    ):
        context, (container,) = pod["securityContext"], pod["containers"]
        assert (context["runAsNonRoot"], context["seccompProfile"]) == (True, {"type": "RuntimeDefault"})
        assert container["securityContext"] == {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
        assert all(set(volume) <= {"name", "configMap", "persistentVolumeClaim"} for volume in pod.get("volumes", ()))


def test_the_disruption_budget_covers_the_runner_that_the_operator_makes():
    found = manifests("job")
    name, budget = found["DaskJob"]["metadata"]["name"], found["PodDisruptionBudget"]["spec"]
    wanted, source = budget["selector"]["matchLabels"], (OPERATOR / "controller/controller.py").read_text()
    assert (budget["minAvailable"], wanted.pop("dask.org/cluster-name")) == (1, name)
    ((label, value),) = wanted.items()
    assert f'"{label}": "{value}"' in source.partition("def build_job_pod_spec")[2].partition("\ndef ")[0]


@pytest.mark.skipif(not shutil.which("kubectl"), reason="needs kubectl, to render the manifests")
@pytest.mark.parametrize("folder", ["batch", "job", "sweep"])
def test_an_edited_problem_gets_a_job_and_a_store_of_its_own(folder, tmp_path):
    shutil.copytree(DEPLOYMENT / "kubernetes" / folder, tmp_path / folder)
    problem = tmp_path / folder / "problem.toml"
    problem.write_text(problem.read_text().replace("horizon = 1", "horizon = 2"))
    old, new = manifests(folder), manifests(folder, tmp_path)
    assert old["ConfigMap"]["metadata"]["name"] != new["ConfigMap"]["metadata"]["name"]
    assert old["PersistentVolumeClaim"] == new["PersistentVolumeClaim"]
    for found in (old, new):
        pod, name = coordinator(found)["spec"], found["ConfigMap"]["metadata"]["name"]
        assert pod["volumes"][0]["configMap"]["name"] == pod["containers"][0]["volumeMounts"][1]["subPath"] == name
        assert folder == "job" or found["Job"]["metadata"]["name"] == name


@pytest.fixture
def start(processes, tmp_path):
    """Starts a pod's command, with what the operator sets, and with local folders for its volumes."""
    port = free_port()
    environment = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}", "DASK_WORKER_NAME": "worker-0"}
    mounts = {" /problem/": f" {DEPLOYMENT}/kubernetes/job/", " /results/": f" {tmp_path}/"}
    loopback = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"

    def pod(given, *extra, **node):
        (container,) = given["spec"]["containers"]
        arguments = [re.sub(r"\$\((\w+)\)", lambda found: environment[found[1]], each) for each in container["args"]]
        arguments = [re.sub("|".join(mounts), lambda found: mounts[found[0]], each) for each in arguments]
        own = {each["name"]: each["value"] for each in container.get("env", ())}
        return processes.start(*arguments, *extra, **own | environment | node)

    def cluster(spec, **node):
        pod(spec["scheduler"], *loopback, "--port", port)
        wait_until(lambda: listening(port), "the scheduler")
        pod(spec["worker"], *loopback, **node)
        return environment["DASK_SCHEDULER_ADDRESS"]

    return SimpleNamespace(pod=pod, cluster=cluster)


@pytest.mark.slow
def test_the_jobs_commands_run_hear_a_signal_and_resume_on_a_node_of_many_cores(start, tmp_path):
    """The worker's Python is told that it has 64 cores, and the memory of its container."""
    node, store = tmp_path / "node", tmp_path / "solution.zarr"
    node.mkdir()
    (node / "sitecustomize.py").write_text(
        "import resource, dask.system\n"
        "dask.system.CPU_COUNT = 64\n"
        "resource.setrlimit(resource.RLIMIT_RSS, (2**30, 2**30))\n"
    )
    address = start.cluster(clusters()[1], PYTHONPATH=os.pathsep.join([str(node), str(DEPLOYMENT.parent)]))
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=120)
        assert client.submit(eval, "__import__('dask.system').system.CPU_COUNT").result() == 64
        assert [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()] == [2**30]
    for folder in ("batch", "job"):
        pod = start.pod(coordinator(manifests(folder)))
        wait_until(lambda: attributes(store).get("status") == "running", "the run")
        pod.popen.terminate()  # As a kubelet does: to the first process alone.
        assert "Interrupted." in pod.finish(130)
        assert attributes(store)["status"] == "interrupted"
    start.pod(coordinator(manifests("job"))).finish()
    assert bp.open_solution(store)["error"] <= 2e-2
    assert attributes(store)["stepper"] == "branching"


@pytest.mark.slow
def test_the_sweeps_command_runs_and_keeps_its_members_on_a_signal(start, tmp_path):
    start.cluster(manifests("cluster")["DaskCluster"]["spec"])
    job, store = coordinator(manifests("sweep")), tmp_path / "sweep.zarr"
    arguments = job["spec"]["containers"][0]["args"]
    arguments[-1] = arguments[-1].replace(" /problem/", f" {DEPLOYMENT}/kubernetes/sweep/")
    pod = start.pod(job)
    wait_until((store / "status/c").exists, "the first members")
    pod.popen.terminate()
    assert "Finished members are kept" in pod.finish(130)
    ds = bp.open_solution(store)
    assert (ds.status.size, set(ds.status.values.flat)) == (1000, {"complete", "pending"})


@pytest.mark.slow
def test_a_step_of_two_seconds_makes_the_autoscaler_ask_for_workers(start):
    address = start.cluster(manifests("cluster")["DaskCluster"]["spec"])
    with Client(address, set_as_default=False) as client, ThreadPoolExecutor(1) as thread:
        client.wait_for_workers(1)
        step = thread.submit(OnCluster(lambda: client, ignore).map, "sample", (0,), time.sleep, [(0.1,)] * 20, 0.1)
        wait_until(lambda: client.sync(client.scheduler.adaptive_target) >= 4, "a target of four workers", 10)
        assert len(step.result()) == 20


def test_workers_are_told_their_containers_memory():
    for spec in clusters():
        (container,) = spec["worker"]["spec"]["containers"]
        told = container["args"][container["args"].index("--memory-limit") + 1]
        assert told == container["resources"]["limits"]["memory"] + "B"


def test_the_image_is_not_root_and_has_a_writable_cache():
    text = (DEPLOYMENT / "Dockerfile").read_text()
    assert re.findall(r"(?m)^USER (.*)", text) == ["1000"]
    assert "NUMBA_CACHE_DIR=/tmp/" in text
    for sources in re.findall(r"(?m)^COPY (.*) \S+$", text):
        assert all((DEPLOYMENT.parent / each).exists() for each in sources.split())


@pytest.mark.slow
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
