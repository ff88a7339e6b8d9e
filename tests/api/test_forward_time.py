"""Problems with `initial`. No truth here is symmetric in time, so a reversal that is missing or doubled shows."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bsde_pipeline as bp
from tests.support import assert_same_bits, quietly

X, TIGHT = np.linspace(-1, 1, 9), bp.Settings(tolerance=1e-5)
FILE = """
[problem]
domain = [-1, 1]
horizon = 1.3
drift = "t"
diffusion = "sqrt(2*D*t)"
driver = "-t*y"
initial = "cos(x)"
exact = "exp(-(D + 1)*t^2/2)*cos(x + t^2/2)"

[parameters]
D = 0.4

[solver]
tolerance = 1e-5
"""


def truth(t, x):
    return np.exp(-0.7 * t**2) * np.cos(x + t**2 / 2)


def heat(**changes):
    base = {"domain": [-1, 1], "horizon": 1.3, "diffusion": 1, "driver": 0, "initial": "cos(x)"}
    return bp.Problem(**base | changes)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("forward")
    (path / "p.toml").write_text(FILE)
    bp.solve(*bp.load(path / "p.toml"), store=path / "out.zarr")
    return path


@pytest.fixture(scope="module")
def ds(folder):
    return bp.open_solution(folder / "out.zarr").load()


def test_the_dataset_runs_forwards_and_the_bar_is_about_the_horizon(ds, folder):
    plain = xr.open_zarr(folder / "out.zarr").where(ds.in_domain, drop=True)
    assert (plain.time[0], plain.time[-1]) == (0, 1.3)
    np.testing.assert_allclose(plain.u, truth(plain.time, plain.x0), atol=1e-4)
    assert np.abs(bp.evaluate(ds, 1.3, X) - truth(1.3, X)).max() <= bp.evaluate(ds, 1.3, 0, variable="error") <= 1e-5
    np.testing.assert_array_equal(bp.evaluate(ds, 0, X), np.cos(X))
    assert bp.evaluate(ds.sel(time=1.3), 1.3, 0.2) == bp.evaluate(ds, 1.3, 0.2)
    with pytest.raises(bp.InputError, match=r"covers u at time 1\.3"):
        bp.evaluate(ds, 0, 0, variable="error")
    with pytest.raises(bp.InputError, match=r"stored time t = 0,"):
        bp.evaluate(ds.sel(time=1.3), 0, 0.2, variable="z")


def test_z_and_the_time_derivative(ds):
    slope = -np.exp(-0.7 * 1.3**2) * np.sin(X + 1.3**2 / 2)
    np.testing.assert_allclose(bp.evaluate(ds, 1.3, X, variable="z")[0], np.sqrt(0.8 * 1.3) * slope, atol=1e-4)
    rate = (truth(0.9 + 1e-6, X) - truth(0.9 - 1e-6, X)) / 2e-6
    np.testing.assert_allclose(bp.evaluate(ds, 0.9, X, variable="time_derivative"), rate, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"drift": lambda t, x: t, "driver": lambda t, x, y: -t * y, "initial": lambda x: np.cos(x[0])},
        {"drift": 0, "driver": "t*grad - t*y", "initial": "cos(x) + t"},
        {"drift": "ramp(t)", "driver": "-rate*y", "tables": {"ramp": ([0, 2], [0, 2])}, "parameters": {"rate": "t"}},
    ],
    ids=["functions", "gradient", "tables"],
)
def test_every_way_to_write_a_coefficient_sees_forward_time(changes):
    problem = heat(diffusion="sqrt(0.8*t)", **changes)
    np.testing.assert_allclose(bp.evaluate(bp.solve(problem, TIGHT), 1.3, X), truth(1.3, X), atol=1e-5)
    point = bp.estimate(problem, 0.3, settings=bp.Settings(tolerance=5e-3))
    assert point.time == 1.3
    assert abs(point.u - truth(1.3, 0.3)) < 5e-3


def test_faces_see_forward_time():
    faces = {"x_low": {"value": "exp(-t/2)*cos(1)"}, "x_high": {"derivative": lambda t, x: -np.exp(-t / 2) * np.sin(1)}}
    solved = bp.solve(heat(boundary=faces), bp.Settings(tolerance=1e-4))
    np.testing.assert_allclose(bp.evaluate(solved, 1.3, X), np.exp(-0.65) * np.cos(X), atol=1e-4)
    assert bp.evaluate(solved, 0.2, -1) == pytest.approx(np.exp(-0.1) * np.cos(1), rel=1e-14)


def test_an_obstacle_sees_forward_time():
    """u decays, is carried by the obstacle up to t = 0.5, and then decays again."""
    problem = heat(driver="-y", initial=1, obstacle="2 - 8*abs(t - 0.5)")
    found = bp.evaluate(bp.solve(problem, bp.Settings(tolerance=1e-3)), [0.45, 1.3], 0)
    np.testing.assert_allclose(found, [1.6, 2 * np.exp(-0.8)], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dose", ["y + (t == 0.1)", lambda t, x, y: y + (t == 0.1)], ids=["formula", "function"])
def test_events_act_in_the_order_written_and_at_their_exact_dates(dose):
    problem = heat(events=[{"times": [0.1, 0.7], "value": dose}, {"times": [0.1], "state": "x + 1", "value": "3*y"}])
    solved, after = bp.solve(problem, TIGHT), 3 + 3 * np.exp(-np.array([[0.1], [1.3]]) / 2) * np.cos(X + 1)
    np.testing.assert_allclose(bp.evaluate(solved, [[0.1], [1.3]], X), after, atol=2e-5)
    np.testing.assert_allclose(bp.evaluate(solved, 0.1 - 1e-7, X), np.exp(-0.05) * np.cos(X), atol=2e-5)
    before = solved.continuation.sel(time=0.1)[solved.in_domain]
    np.testing.assert_allclose(before, np.exp(-0.05) * np.cos(before.x0), atol=2e-5)
    assert solved.attrs["breaks"]["events"] == [0.1, 0.7]
    assert abs(bp.estimate(problem, X[0], settings=bp.Settings(tolerance=2e-2)).u - after[1, 0]) < 2e-2


def test_a_date_that_rounding_moved_still_includes_its_event():
    doubling = heat(horizon=0.35, initial=1, events=[{"every": 0.1, "value": "2*y"}])
    assert bp.estimate(doubling, 0, time=0.3).u == pytest.approx(8)


def test_a_diffusivity_in_place_of_sigma_gets_a_warning():
    with pytest.warns(bp.InputWarning, match='write diffusivity = "D"'):
        heat(diffusion="D", parameters={"D": 0.1})


@pytest.mark.slow
def test_paths_run_from_the_horizon_to_time_0(ds, tmp_path):
    problem = bp.Problem(**ds.attrs["problem"])
    point = bp.estimate(problem, 0.2, settings=bp.Settings(tolerance=5e-3), store=tmp_path / "point")
    for result in (ds, point):
        paths = bp.simulate(result, 0.2, paths=4000, times=[0, 1, 1.3])
        x = paths.X[..., 0]
        assert paths.time.values.tolist() == [0, 1, 1.3]
        assert (x[-1] == 0.2).all()
        np.testing.assert_allclose(x.mean("path"), 0.2 + (1.3**2 - x.time**2) / 2, atol=4 * 0.83 / np.sqrt(4000))
        assert np.abs(paths.Y - truth(x.time, x)).mean() < (1e-4 if result is ds else 2e-2)
    with pytest.raises(bp.InputError, match="it has terminal"):
        bp.simulate(ds, 0, problem=problem.replace(terminal="x"))


@pytest.mark.slow
def test_commands_default_to_the_horizon(bsde, folder):
    store = folder / "out.zarr"
    for command in (("eval", store), ("estimate", folder / "p.toml", "--workers", 0, "--set", "solver.tolerance=5e-3")):
        (row,) = json.loads(bsde(*command, "--at", 0.5, "--json")[1])
        assert row["time"] == 1.3
        assert abs(row["u"] - truth(1.3, 0.5)) < row["error"]
        assert json.loads(bsde(*command, "--at", 0.5, "--time", 0, "--json")[1])[0]["u"] == np.cos(0.5)
    assert "satisfies the equation and the initial condition" in bsde("check", folder / "p.toml")[1]
    assert bsde("plot", store, "-o", "u.svg")[0] == 0
    assert "at t = 1.3" in Path("u.svg").read_text()
    assert bsde("export", store, "-o", "u.nc")[0] == bsde("export", store, "-o", "u.csv")[0] == 0
    for summary in (bsde("info", store)[1], bsde("info", "u.nc")[1]):
        assert "in u(1.3, x)" in summary
        assert float(re.search(r"true error +(\S+),", summary)[1]) < 1e-5
    assert {row["time"] for row in csv.DictReader(Path("u.csv").read_text().splitlines()) if row["error"]} == {"1.3"}


def test_messages_give_forward_time():
    blown = quietly(bp.solve, heat(driver="y**2", initial=4), bp.Settings(tolerance=1e-2))
    when = float(re.search(r"near t = (\S+),", blown.attrs["report"]["warnings"][0])[1])
    assert when == pytest.approx(0.25, abs=0.02)
    with pytest.raises(bp.InputError, match=r"^initial: .* at t = 0,"):
        bp.solve(heat(initial="log(x)"))
    with pytest.raises(bp.InputError, match=r"^drift: .* at t = 1\.3,"):
        bp.estimate(heat(drift="sqrt(1 - t)"), 0)
    with pytest.raises(bp.InputError, match="time: 2 is outside"):
        bp.estimate(heat(), 0, time=2)
    with pytest.raises(bp.InputError, match="given beside initial"):
        heat(terminal=1)


def test_a_store_resumes_forwards_and_is_not_that_of_the_terminal_problem(tmp_path):
    store, settings, armed = tmp_path / "out", bp.Settings(steps=8, sampling={"stderr": 1}), []

    def driver(t, x, y):
        if armed and (store / "u/c/3").exists():
            raise KeyboardInterrupt
        return -(y**3)

    problem = heat(driver=driver)
    whole = bp.solve(problem, settings)
    armed.append(True)
    with pytest.raises(KeyboardInterrupt):
        bp.solve(problem, settings, store=store)
    armed.clear()
    cut, stamp = bp.open_solution(store), (store / "u/c/2/0").stat().st_mtime_ns
    done = cut.attrs["times_done"]
    assert np.isfinite(cut.u).all("x0").values.tolist() == [True] * done + [False] * (9 - done) != [True] * 9
    assert_same_bits(bp.solve(problem, settings, store=store), whole)
    assert (store / "u/c/2/0").stat().st_mtime_ns == stamp
    with pytest.raises(bp.InputError, match=r"problem\.initial"):
        bp.solve(problem.replace(terminal="cos(x)"), settings, store=store)
