"""The command, stores, clusters, and paths through a surrogate."""

import json

import numpy as np
import pytest
from distributed import Client

import bsde_pipeline as bp
from bsde_pipeline.execution.runners import InProcess
from pipelines import cases
from tests.processes import wait_until
from tests.solvers.pathwise.support import BASKET, BASKET_VALUE
from tests.support import assert_same_bits, settings_flags

COMMAND = "estimate", cases.PROBLEMS / "long_basket.toml", "--at", 100, "--workers", 0
SETTINGS = bp.Settings(tolerance=0.02)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return bp.estimate(BASKET, 100, settings=SETTINGS, store=tmp_path_factory.mktemp("estimate") / "basket.zarr")


def test_the_summary_shows_the_split_and_the_bounds(bsde):
    code, out, _ = bsde(*COMMAND, *settings_flags("tolerance=0.05"))
    assert code == 0
    assert all(each in out for each in ("tangent run", "sampling", "remainder", "time", "upper", "standard errors"))


@pytest.mark.slow
def test_out_of_budget_exits_3_with_a_bar_that_holds_and_sends_nobody_to_a_grid(bsde):
    code, out, err = bsde(*COMMAND, "--json", *settings_flags("tolerance=1e-4", "budget=1"))
    (row,) = json.loads(out)
    assert code == 3
    assert abs(row["u"] - BASKET_VALUE) <= row["error"] < 0.05
    assert len(row["z"]) == len(row["z_stderr"]) == 10
    assert "solver.budget" in err
    assert "bsde solve" not in err


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits(processes, tmp_path, monkeypatch):
    store, settings, graphs = tmp_path / "killed.zarr", bp.Settings(tolerance=0.01), []
    process = processes.bsde(*COMMAND, "--store", store, *settings_flags("tolerance=0.01"))
    wait_until(lambda: len(list(store.glob("_bsde/*/*"))) >= 4, "a few rounds")
    process.kill()
    run = InProcess.map
    monkeypatch.setattr(InProcess, "map", lambda self, *each: graphs.append(each[1]) or run(self, *each))
    resumed = bp.estimate(BASKET, 100, settings=settings, store=store)
    assert graphs[0][-1] > 3
    assert_same_bits(resumed, bp.estimate(BASKET, 100, settings=settings, store=tmp_path / "whole.zarr"))


@pytest.mark.slow
def test_the_same_bits_on_a_cluster(stored, tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=3, **local) as client:
        assert_same_bits(stored, bp.estimate(BASKET, 100, settings=SETTINGS, store=tmp_path / "a.zarr", client=client))


def test_exposures_along_paths_pay_for_the_driver(stored):
    """The mean of Y plus the integral of the driver stays at u."""
    paths = bp.simulate(stored, 100, paths=20_000)
    y, times = paths.Y.values, paths.time.values
    assert paths.X.shape == paths.Z.shape == (len(times), 20_000, 10)
    np.testing.assert_allclose(y[-1], BASKET.terminal(5, paths.X.values[-1].T), atol=1e-9)
    driver = -0.02 * y - 0.1 * np.maximum(y, 0)
    for end in (len(times) // 2, len(times)):
        total = y[end - 1] + np.trapezoid(driver[:end], times[:end], axis=0)
        assert abs(total.mean() - BASKET_VALUE) < 4 * total.std() / np.sqrt(len(total))


def test_paths_start_only_where_the_estimate_was_made(stored):
    with pytest.raises(bp.InputError, match="estimate at the new point"):
        bp.simulate(stored, 90)
