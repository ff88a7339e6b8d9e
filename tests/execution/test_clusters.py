import os
import re
import signal
import sys
import threading
import traceback
import urllib.request
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, get_client, get_task_stream

import bsde_pipeline as bp
from bsde_pipeline.execution import clusters, remote
from bsde_pipeline.protocols.progress import ignore
from bsde_pipeline.solvers.grid import recording
from pipelines import cases
from tests.processes import alive, free_port, listening, wait_for_times, wait_until
from tests.support import TOY, WAVE, assert_same_bits, problem, quietly, settings_flags, solve_case

RUNS = {
    "chunks": ("basket", "steps=3", "grid.points=31", "sampling.stderr=0.05"),
    "published": ("log", "steps=2", "estimator=published", "grid.points=65", "sampling.max_samples=4000"),
    "picard": ("cosine", "steps=2", "method=picard", "sweeps=2", "grid.level=2", "sampling.stderr=0.01"),
    "tolerance": ("call", "tolerance=0.02", "polynomials.degree=3"),
    "obstacle": ("american_put", "steps=2", "method=B", "grid.points=33"),
    "system": (
        "regimes",
        "tolerance=5",
        "steps=8",
        "grid.points=17",
        "sampling.stderr=0.05",
        "sampling.max_samples=64",
    ),
    "jumps": (
        "crash_basket",
        "problem.dimension=2",
        "tolerance=5",
        "steps=2",
        "grid.points=25",
        "sampling.max_samples=64",
    ),
    "nets": ("mean_call", "problem.dimension=3", "tolerance=0.05"),
    "kinks": (
        "max_call",
        "problem.dimension=2",
        "steps=9",
        "grid.points=13",
        "sampling.max_samples=512",
        "sampling.stderr=0.05",
        'problem.driver="-abs(z[0])/9"',
    ),
}
UNSAMPLED = (
    ("two_rates", "tolerance=0.02"),
    ("plate", "steps=8", "grid.points=81"),
    ("regulator", "problem.dimension=3", "tolerance=0.01", "grid.kind=sparse"),
)


def local_client(workers, **options):
    cluster = LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    return cluster, Client(cluster, **options)


@pytest.fixture(scope="module")
def client():
    cluster, connected = local_client(1, set_as_default=False)
    with cluster, connected:
        yield connected


def results(**options):
    solved = [quietly(solve_case, *run, **options) for run in (*RUNS.values(), *UNSAMPLED)]
    return [*solved, bp.estimate(cases.load("allen_cahn")[0], 0, settings=bp.Settings(tolerance=1e-4), **options)]


@pytest.mark.slow
def test_the_same_bits_with_any_number_of_workers(client, monkeypatch):
    # These grids are small. With the patches, their work travels as that of a middling one does, then of a large one.
    monkeypatch.setattr(recording, "_LEAST_SIDE_TASK", 0)
    in_process, one = results(), results(client=client)
    cluster, current = local_client(3)
    monkeypatch.setattr(recording, "_LEAST_GRAPH", 0)
    monkeypatch.setattr(remote, "_INLINE_BYTES", 0)
    with cluster, current, get_task_stream(current) as stream:
        three = results()
    for each in zip(in_process, one, three, strict=True):
        assert_same_bits(each[0], each[1])
        assert_same_bits(each[0], each[2])
    assert len({task["worker"] for task in stream.data}) == 3
    assert {task["key"][0].partition("-")[0] for task in stream.data} == {
        "sample",
        "trial",
        "estimate",
        "gradient",
        "interpolant",
    }


@pytest.mark.slow
def test_the_same_bits_on_a_worker_with_other_blas_kernels(processes):
    _, address = processes.scheduler()
    processes.worker(address, OPENBLAS_CORETYPE="Nehalem")  # These have no fused multiply-add, so they round otherwise.
    with Client(address, set_as_default=False) as other:
        for here, there in zip(results(), results(client=other), strict=True):
            assert_same_bits(here, there)
        # Small trials run whole on the worker, which so fits their splines too.
        plane = "basket", "tolerance=0.3", "grid.interpolation=cubic"
        here, there = solve_case(*plane), solve_case(*plane, client=other)
        assert_same_bits(here, there)
        assert here.attrs["report"] == there.attrs["report"]


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS)
def test_another_seed_gives_other_bits(run):
    one, other = (quietly(solve_case, *RUNS[run], f"seed={seed}").u[0] for seed in (0, 1))
    assert (one != other).mean() > 0.5


def test_lambdas_and_closures_travel(client):
    namespace = {"np": np, "rate": 0.3, "__name__": "__main__"}  # as in a notebook
    equation = problem(driver=eval("lambda t, x, y: -rate*np.abs(y)", namespace), terminal=1)
    assert bp.evaluate(bp.solve(equation, bp.Settings(steps=2), client=client), 0, 0) == pytest.approx(np.exp(-0.3))


def test_a_step_that_waits_for_its_gradient_is_kept_when_the_next_one_fails(client, monkeypatch, tmp_path):
    monkeypatch.setattr(recording, "_LEAST_SIDE_TASK", 0)
    mended = tmp_path / "mended"

    def driver(t, x, y):
        if 0.25 <= t.min() < t.max() <= 0.5 and not mended.exists():
            raise KeyError("no such curve")
        return -y

    run, store = (problem(driver=driver), bp.Settings(steps=4)), tmp_path / "out.zarr"
    with pytest.raises(KeyError):
        bp.solve(*run, store=store, client=client)
    assert np.isfinite(bp.open_solution(store).z).all(["component", "x0"]).values.tolist() == [0, 0, 1, 1, 1]
    mended.touch()
    assert_same_bits(bp.solve(*run, store=store, client=client), bp.solve(*run))


def test_a_run_leaves_no_task_on_the_cluster(client):
    bp.solve(problem(), bp.Settings(steps=8), client=client)
    wait_until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)), "no tasks", 10)
    assert not any(client.has_what().values())


def test_a_function_that_cannot_travel_is_explained(client):
    lock = threading.Lock()
    with pytest.raises(bp.InputError, match="cannot be sent to workers"):
        bp.solve(problem(terminal=lambda x: x[0] * bool(lock)), bp.Settings(steps=2), client=client)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_an_exception_in_a_function_arrives_once_with_its_traceback(on_cluster, client, capfd):
    def driver(t, x, y):
        if len(t) > 5000:
            raise KeyError("no such curve")
        return -y

    with pytest.raises(KeyError, match="no such curve") as caught:
        bp.solve(problem(driver=driver), bp.Settings(steps=4), client=client if on_cluster else None)
    printed = "".join(traceback.format_exception(caught.value))
    assert printed.count("KeyError: 'no such curve'") == 1
    assert 'in driver\n    raise KeyError("no such curve")' in printed
    assert "no such curve" not in capfd.readouterr().err + str(client.get_worker_logs())


@pytest.mark.slow
def test_a_local_cluster_listens_on_loopback_only_and_has_a_dashboard(processes, tmp_path):
    (deep := tmp_path / ("deep" * 25)).mkdir()  # No socket's path may be this long.
    run = processes.bsde(
        "solve", WAVE, "--store", "out", "--workers", 2, *settings_flags("steps=5000"), TMPDIR=str(deep)
    )
    wait_for_times(tmp_path / "out", 3)
    family = [psutil.Process(run.popen.pid), *run.children()]
    hosts = [link.laddr.ip for one in family for link in one.net_connections() if link.status == "LISTEN"]
    assert len(hosts) > 4
    assert set(hosts) == {"127.0.0.1"}
    address = re.search(r"Dashboard: (http://127\.0\.0\.1:\d+/status)", run.output)[1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as page:
        assert page.status == 200
        assert b"Bokeh.embed" in page.read()


UNFIT = {
    "lacking": ("bsde_pipeline/__init__.py", "raise ImportError('not here')", "cannot import bsde_pipeline"),
    "older": ("bsde_pipeline/__init__.py", "__version__ = '0.0.7'", "has version 0.0.7"),
    "python": ("sitecustomize.py", "import platform; platform.python_version = lambda: '3.99.1'", "runs Python 3.99.1"),
}


@pytest.mark.slow
def test_unfit_workers_are_named_before_work_starts_and_when_they_join_later(processes, tmp_path, bsde):
    _, address = processes.scheduler()
    for name, (file, text, _) in UNFIT.items():
        (tmp_path / name / file).parent.mkdir(parents=True)
        (tmp_path / name / file).write_text(text)
        processes.worker(address, name=name, PYTHONPATH=os.pathsep.join([str(tmp_path / name), *sys.path]))
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(len(UNFIT))
        code, _, err = bsde("solve", TOY, "--store", "out", "--scheduler", address)
        assert code == 2
        assert not (tmp_path / "out/u").exists()
        for name, (_, _, reason) in UNFIT.items():
            assert re.search(rf"{name} at tcp://127.0.0.1:\d+ {reason}", err)
            with dask.annotate(workers=[name]), pytest.raises(bp.InputError, match=reason):
                remote.OnCluster(lambda: client, ignore).map("sample", (), int, [()])


@pytest.mark.slow
@pytest.mark.parametrize("passed", [False, True])
def test_a_task_that_has_used_a_client_can_solve(passed, client):
    run = problem(), bp.Settings(steps=2, sampling={"stderr": 1})

    def task():
        own = get_client()
        return bp.solve(*run, client=own if passed else None)

    assert_same_bits(client.submit(task).result(60), bp.solve(*run))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_waits_while_a_cluster_starts_or_stops(number):
    events = []
    usual = signal.signal(number, lambda *_: events.append("signal"))
    try:
        with clusters._uninterrupted():
            signal.raise_signal(number)
            events.append("stopped")
    finally:
        signal.signal(number, usual)
    assert events == ["stopped", "signal"]


@pytest.mark.slow
def test_a_gateway_cluster_is_used_and_shut_down_on_every_exit(processes, tmp_path):
    from dask_gateway import Gateway

    port, config = free_port(), Path(__file__).parents[2] / "deployment/gateway/local_config.py"
    server = processes.start(
        sys.executable, "-m", "dask_gateway_server", "--config", config, BSDE_GATEWAY_PORT=str(port)
    )
    server.wait_for("Dask-Gateway server started")
    wait_until(lambda: listening(port), "the proxy")
    idle, address = set(server.children()), f"http://127.0.0.1:{port}"

    def solve(*flags):
        return processes.bsde(
            "solve", WAVE, "--store", "out", "--overwrite", "--gateway", address, "--workers", 1, *flags
        )

    def assert_shut_down():
        assert Gateway(address).list_clusters() == []
        wait_until(lambda: not any(map(alive, set(server.children()) - idle)), "the cluster's processes to end")

    run = solve(*settings_flags("steps=5000"))
    wait_for_times(tmp_path / "out", 3)
    family = [psutil.Process(server.popen.pid), *server.children()]
    assert {link.laddr.ip for one in family for link in one.net_connections() if link.status == "LISTEN"} == {
        "127.0.0.1"
    }
    run.popen.terminate()
    run.finish(130)
    assert_shut_down()

    output = solve(*settings_flags("steps=8")).finish()
    assert "Dashboard: " in output
    assert "Traceback" not in output + run.output
    assert_same_bits(bp.open_solution(tmp_path / "out"), solve_case("wave", "steps=8"))
    assert_shut_down()

    solve(*settings_flags("steps=8"), "--set", "problem.driver=9*y**2", "--set", "problem.terminal=1").finish(1)
    assert_shut_down()

    run = solve()
    wait_until(lambda: set(server.children()) - idle, "a scheduler to start")
    run.signal_group(signal.SIGINT)
    run.finish(130)
    assert_shut_down()
