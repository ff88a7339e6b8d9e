import csv
import json
import os
import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bsde_pipeline as bp
from pipelines import cases
from tests.api.black_scholes import call, price, slope
from tests.processes import wait_until
from tests.support import quietly, snapshot

CALL = cases.PROBLEMS / "call.toml"
LOOSE = bp.Settings(tolerance=1e-2)
X = np.array([90.0, 110.0])


def test_each_member_is_within_its_bar_with_greeks_and_sensitivities(tmp_path):
    over, settings = {"K": [95, 105], "vol": np.array([0.2, 0.3])}, LOOSE.replace(sensitivities=["r"])
    ds = bp.sweep(call(), X, over=over, greeks=True, settings=settings, store=tmp_path / "out")
    assert ds.u.dims == ("K", "vol", "point")
    assert (ds.status == "complete").all()
    truth = partial(price, K=ds.K.values[:, None, None], vol=ds.vol.values[:, None])
    assert (abs(ds.u - truth(X)) <= ds.error).all()
    np.testing.assert_allclose(ds.gradient[:, :, 0], slope(truth, "x", X), atol=1e-4)
    rho = ds.sel(parameter="r")
    assert (abs(rho.sensitivity - slope(partial(truth, X), "r")) <= rho.sensitivity_error).all()
    assert ds.equals(bp.open_solution(tmp_path / "out"))
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out").u, ds.u)


def test_a_convergence_study_shows_order_two():
    settings = bp.Settings(steps=100, stepper="implicit")
    ds = bp.sweep(call(), 100, over={"grid.points": [41, 81]}, settings=settings)
    coarse, fine = abs(ds.u.values[:, 0] - price(100))
    assert 3 < coarse / fine < 5
    assert ds.error.isnull().all()


def test_a_system_at_another_time():
    driver = {"a": "-k*a", "b": "k*a"}
    chain = {"unknowns": ["a", "b"], "driver": driver, "initial": {"a": 1, "b": 0}, "parameters": {"k": 1}}
    ds = bp.sweep(bp.Problem(domain=[-1, 1], horizon=2, diffusion=1, **chain), 0, over={"k": [1, 2]}, time=0.5)
    np.testing.assert_allclose(ds.u.sel(unknown="b")[:, 0], 1 - np.exp([-0.5, -1]), atol=1e-3)


@pytest.mark.slow
def test_estimate_serves_where_no_grid_does():
    problem = bp.Problem(dimension=30, horizon=1, diffusion="s", driver=0, terminal="sum(x**2)", parameters={"s": 1})
    ds = bp.sweep(problem, 0, over={"s": [0.1], "dimension": [25, 40]}, settings=LOOSE)
    assert (ds.solved_by == "estimate").all()
    assert (abs(ds.u[0, :, 0] - [0.25, 0.4]) <= ds.error[0, :, 0]).all()


def test_a_member_that_fails_or_misses_is_marked_and_the_command_exits_3(bsde):
    flags = "--over", "vol=0.25,log(0 - 1)", "--over", "tolerance=1e-1,1e-9", "--set", "solver.grid.points=41"
    status, out, err = bsde("sweep", CALL, "--at", 100, *flags, "--workers", 0, "--json", "--store", "out.zarr")
    rows = json.loads(out)
    assert (status, [row["status"] for row in rows]) == (3, ["complete", "unmet", "failed", "failed"])
    assert abs(rows[0]["u"] - price(100)) <= rows[0]["error"]
    assert "was not met" in rows[1]["reason"]
    assert rows[2]["u"] is None
    assert "vol = log(0 - 1), tolerance = 0.1 failed" in err
    assert "1 complete, 2 failed, 1 unmet" in bsde("info", "out.zarr")[1]


@pytest.mark.slow
def test_plot_export_and_info_take_the_store_and_eval_says_why_not(bsde):
    flags = "--at", 90, "--at", 110, "--over", "K=linspace(95, 105, 2)", "--greeks", "--store", "out.zarr"
    status, out, _ = bsde("sweep", CALL, *flags, "--workers", 0)
    assert (status, out.count("K=105: u(")) == (0, 2)
    assert "already" in bsde("sweep", CALL, *flags, "--workers", 0)[2]
    for command, name in (("plot", "out.png"), ("export", "out.csv"), ("export", "out.nc")):
        assert bsde(command, "out.zarr", "-o", name)[0] == 0
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [(row["K"], row["x0"], row["status"]) for row in rows][1] == ("95.0", "110.0", "complete")
    assert float(rows[1]["u"]) == pytest.approx(price(110, K=95), abs=1e-3)
    assert bp.open_solution("out.nc").equals(bp.open_solution("out.zarr"))
    assert "2 complete" in bsde("info", "out.nc")[1]
    assert "This is a sweep" in bsde("eval", "out.zarr", "--at", 100)[2]
    assert bsde("solve", CALL, "--store", "out.zarr", "--workers", 0, "--overwrite")[0] == 0
    assert not Path("out.zarr/K").exists()


def test_a_store_resumes_and_repairs_but_takes_no_other_sweep(tmp_path, monkeypatch):
    from bsde_pipeline.api.sweeps.members import Members

    solved, solve = [], Members.__call__

    def interrupted(members, number):
        solved.append(number)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(members, number)

    monkeypatch.setattr(Members, "__call__", interrupted)
    run = partial(bp.sweep, call(), 100, over={"K": [90, 100, 110]}, settings=LOOSE, store=tmp_path / "out")
    with pytest.raises(KeyboardInterrupt):
        run()
    assert bp.open_solution(tmp_path / "out").status.values.tolist() == ["complete", "complete", "pending"]
    ds, before = run(), snapshot(tmp_path)
    assert solved == [0, 1, 2, 2]
    with pytest.raises(bp.InputError, match=r"sweep\.over\.K"):
        run(over={"K": [90, 100]})
    assert snapshot(tmp_path) == before
    shutil.rmtree(tmp_path / "out/u/c")
    with pytest.raises(bp.InputError, match="'bsde sweep' again"):
        bp.open_solution(tmp_path / "out")
    assert run().equals(ds)


@pytest.mark.parametrize(
    ("over", "x", "message"),
    [
        ({"vool": [1]}, 100, "neither a parameter nor a setting. Did you mean 'vol'"),
        ({"K": []}, 100, "a list of finite numbers"),
        ({"K": [1, np.nan]}, 100, "a list of finite numbers"),
        ({"K": [90, 90]}, 100, "stands twice"),
        ({"K": [90], "parameters.K": [95]}, 100, "stands twice"),
        ({"spare": [1, 2]}, 100, "no formula of the equation uses"),
        ({"stepper": ["implicid"]}, 100, "solver.stepper"),
        ({"K": [90]}, 150, "outside the domain"),
        ({}, 100, "one name or more"),
    ],
)
def test_bad_input_is_refused_before_any_work(over, x, message, tmp_path):
    with pytest.raises(bp.InputError, match=message):
        bp.sweep(call({"spare": 1}), x, over=over, store=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_killed_sweep_on_workers_resumes_to_the_bits_of_one_process(processes, tmp_path):
    store, strikes = tmp_path / "out.zarr", np.arange(80.0, 120.0, 0.4)
    flags = "--at", 100, "--over", f"K={','.join(map(str, strikes))}", "--store", store, "--workers", 2
    first = processes.start(sys.executable, "-m", "bsde_pipeline", "sweep", CALL, *flags)
    wait_until((store / "status/c/0").exists, "the first members")
    first.popen.kill()
    first.popen.wait()
    assert "Resuming" in processes.start(sys.executable, "-m", "bsde_pipeline", "sweep", CALL, *flags).finish()
    alone = bp.sweep(bp.load(CALL)[0], 100, over={"K": strikes[::8]})
    assert bp.open_solution(store).sel(K=alone.K).equals(alone)


@pytest.mark.slow
def test_a_member_that_kills_its_worker_does_not_stop_the_others():
    import dask
    from distributed import Client, LocalCluster

    def terminal(x):
        if x.max() > 1000:
            os._exit(1)
        return x[0]

    problem = bp.Problem(domain=[0, "top"], horizon=1, diffusion=1, driver=0, terminal=terminal, parameters={"top": 1})
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        ds = quietly(bp.sweep, problem, 0.5, over={"top": [1, 5000, 2]}, client=client)
    assert ds.status.values.tolist() == ["complete", "failed", "complete"]
