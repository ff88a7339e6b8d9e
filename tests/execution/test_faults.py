"""Each fault is done to real processes, and the run must still end in the bits of an undisturbed one."""

import functools
import resource
import signal
import sys

import psutil
import pytest
import xarray as xr

import bsde_pipeline as bp
from tests.processes import alive, attributes, wait_for_times, wait_until
from tests.support import WAVE, assert_same_bits, quietly, settings_flags, solve_case

LONG = ("steps=100",)


@functools.cache
def undisturbed(*overrides):
    return quietly(solve_case, "wave", *overrides)


def command(overrides, *flags):
    return "solve", WAVE, "--store", "out", *settings_flags(*overrides), *flags


def assert_finished_well(folder, overrides=LONG):
    assert_same_bits(bp.open_solution(folder / "out"), undisturbed(*overrides))


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        LONG,
        ("steps=20", "method=B", "substeps=3"),
        ("steps=12", "method=picard", "sweeps=3", "sampling.stderr=1e-3"),
        ("steps=30", "sweeps=2"),
        ("tolerance=1e-4", "steps=40"),
    ],
    ids="-".join,
)
def test_sigkill_of_the_coordinator(overrides, processes, tmp_path):
    store = tmp_path / "out"
    for moment in (store.exists, lambda: attributes(store).get("times_done", 0) >= 8):
        run = processes.bsde(*command(overrides, "--workers", 0))
        wait_until(moment, "the moment to kill")
        run.popen.kill()
        run.finish(-signal.SIGKILL)
    assert xr.open_zarr(store).u[-8:].notnull().all()
    kept = store / f"u/c/{xr.open_zarr(store).sizes['time'] - 3}/0"
    written = kept.stat().st_mtime_ns
    processes.bsde(*command(overrides, "--workers", 0)).finish()
    assert_finished_well(tmp_path, overrides)
    assert overrides != LONG or kept.stat().st_mtime_ns == written


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_the_coordinator(number, processes, tmp_path):
    run = processes.bsde(*command(LONG, "--workers", 2))
    wait_for_times(tmp_path / "out", 5)
    children = run.children()
    if number == signal.SIGINT:
        run.signal_group(number)  # as a terminal does
        output = run.finish(130)
        assert "Run the same command again" in output
        assert "Traceback" not in output
        assert attributes(tmp_path / "out")["status"] == "interrupted"
    else:
        run.popen.kill()
    assert len(children) >= 2
    wait_until(lambda: not any(map(alive, children)), "the workers to end", 20)
    quietly(solve_case, "wave", *LONG, store=tmp_path / "out")
    assert_finished_well(tmp_path)


@pytest.mark.slow
def test_local_workers_that_are_killed_come_back(processes, tmp_path):
    run = processes.bsde(*command(LONG, "--workers", 2))
    for times in (5, 30):
        wait_for_times(tmp_path / "out", times)
        workers = [child for child in run.children() if child.ppid() != run.popen.pid]
        assert workers
        for worker in workers:
            worker.kill()
    run.finish()
    assert_finished_well(tmp_path)


@pytest.mark.slow
def test_workers_come_and_go_and_then_the_scheduler_dies(processes, tmp_path):
    scheduler, address = processes.scheduler()
    run = processes.bsde(*command(LONG, "--scheduler", address))
    run.wait_for("Waiting for one to join")
    first, second = processes.worker(address), processes.worker(address)
    wait_for_times(tmp_path / "out", 5)
    first.kill()
    wait_for_times(tmp_path / "out", 15)
    notices = run.output.count("Waiting for one to join")
    second.kill()
    wait_until(lambda: run.output.count("Waiting for one to join") > notices, "another notice")
    processes.worker(address)
    wait_for_times(tmp_path / "out", 40)
    scheduler.kill()
    output = run.finish(1)
    assert "Lost the connection to the Dask scheduler" in output
    assert "Traceback" not in output
    quietly(solve_case, "wave", *LONG, store=tmp_path / "out")
    assert_finished_well(tmp_path)


@pytest.mark.slow
def test_a_full_disk(processes, tmp_path):
    """The limit on a file's size makes real writes fail part-way, as a full disk does."""
    run = processes.start(
        "sh", "-c", '"$@" 2>&1 | cat', "sh", sys.executable, "-m", "bsde_pipeline", *command(LONG, "--workers", 0)
    )
    wait_for_times(tmp_path / "out", 5)
    (coordinator,) = (child for child in run.children() if "bsde_pipeline" in child.cmdline())
    coordinator.rlimit(psutil.RLIMIT_FSIZE, (500, resource.RLIM_INFINITY))
    output = run.finish()
    assert "Could not read or write the store at out" in output
    assert "Traceback" not in output
    assert xr.open_zarr(tmp_path / "out").u[-5:].notnull().all()
    quietly(solve_case, "wave", *LONG, store=tmp_path / "out")
    assert_finished_well(tmp_path)


@pytest.mark.slow
def test_two_runs_on_one_store(processes, tmp_path):
    first = processes.bsde(*command(LONG, "--workers", 0))
    wait_for_times(tmp_path / "out", 3)
    first.popen.send_signal(signal.SIGSTOP)
    for flags in ((), ("--overwrite", "--set", "solver.seed=1")):
        assert "in use by another run" in processes.bsde(*command(LONG, "--workers", 0, *flags)).finish(2)
    first.popen.send_signal(signal.SIGCONT)
    first.finish()
    assert_finished_well(tmp_path)
