"""Regions and infinite horizons, against closed forms."""

import json

import numpy as np
import pytest
from scipy.special import iv, ndtr

import bsde_pipeline as bp
from pipelines import cases
from tests.solvers.pathwise.support import assert_meets, estimated

BALL = cases.load("ball")[0]


def steady(**changes):
    """By default, the mean time to leave a ball: (1 - |x|²)/d."""
    base = {"dimension": 3, "horizon": "infinite", "diffusion": 1, "driver": 1, "inside": "sum(x^2) < 1"}
    return bp.Problem(**base | changes)


def test_a_wall_that_moves_is_known_by_a_function_alone():
    problem = steady(dimension=1, horizon=1, driver=0, terminal=1, inside=lambda t, x: np.asarray(x)[0] > t / 2)
    assert_meets(problem, 1, 1e-2, ndtr(0.5) - np.e * ndtr(-1.5))


def test_a_wall_that_holds_for_a_while():
    assert_meets(cases.load("window_barrier")[0], 105, 0.1, 11.605521)


def test_a_point_outside_gets_the_value_there():
    ds = estimated(BALL, 0.5, 1e-3)
    assert (ds.u, ds["error"]) == (0, 0)
    problem = steady(dimension=1, horizon=1, terminal=0, inside="t < 0.5 or x > 0", outside="7 + x")
    assert bp.estimate(problem, -1, time=0.5).u == 6


def test_a_discount_alone_ends_the_horizon():
    problem = steady(dimension=1, inside=None, drift="0.02*x", diffusion="0.1*x", driver="x - 0.07*y")
    assert assert_meets(problem, 1, 0.2, 20)["error_horizon"] > 0


@pytest.mark.slow
def test_a_nonlinear_problem_next_to_a_curved_wall():
    x = np.r_[0.7, 0.69, np.zeros(8)]
    assert_meets(BALL, x, 2e-3, 1 + x[0] * x[1] - x @ x / 2)


@pytest.mark.slow
def test_a_driver_with_z():
    """By Cole and Hopf, exp(-u) solves Δw = 8w."""
    problem = steady(dimension=5, driver="4 - sum(z^2)/2")
    assert_meets(problem, [0.5, 0, 0, 0, 0], 5e-3, -np.log(iv(1.5, 2**0.5) / 0.5**1.5 / iv(1.5, 8**0.5)))


@pytest.mark.slow
def test_a_perpetual_put():
    problem = cases.load("perpetual_put")[0]
    assert_meets(problem, 100, 0.2, problem.exact(0.0, np.array([[100.0]])).item())


@pytest.mark.slow
def test_ruin_by_a_jump_under_a_discount():
    """Cramér and Lundberg's model with exponential claims."""
    root = np.roots([1.5, -0.25, -0.25]).max()
    claims = [{"rate": 1, "law": {"exponential": 1}, "state": "x - J"}]
    problem = steady(dimension=1, drift=1.5, diffusion=0, driver="-0.25*y", inside="x >= 0", outside=1, jumps=claims)
    assert_meets(problem, 2, 3e-2, (1 - root) * np.exp(-2 * root))


@pytest.mark.slow
def test_a_system_of_the_exit_time_and_its_square():
    problem = steady(unknowns=["first", "second"], driver={"first": 1, "second": "2*first"})
    assert_meets(problem, 0, 1e-2, [1 / 3, 7 / 45])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "x", "cause"),
    [
        ({"dimension": 1, "inside": "x > 0"}, 1, "too slowly"),
        ({"driver": "1 + 6*y"}, 0, "grow faster than paths leave"),
        ({"dimension": 2, "driver": "2*exp(y)"}, 0, "No steady state"),
        ({"dimension": 1, "inside": None, "drift": "0.06*x", "diffusion": "0.3*x", "driver": "x - 0.05*y"}, 1, "infin"),
    ],
)
def test_a_value_that_is_not_finite_is_not_given(changes, x, cause):
    ds = estimated(steady(**changes), x, 1e-2, budget=10)
    assert np.isnan(ds.u)
    assert cause in ds.attrs["report"]["warnings"][0]


@pytest.mark.slow
def test_a_small_patch_of_the_wall_that_pays_is_not_missed():
    ds = estimated(steady(driver=0, outside="x[0] > 0.9999998"), 0, 1e-8, budget=1)
    assert abs(ds.u - 1e-7) <= ds["error"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inside": None}, "paths leave or are discounted"),
        ({"inside": "1e-6 < sum(x^2) and sum(x^2) < 1"}, "wall so thin"),
        ({"unknowns": ["a", "b"], "inside": {"a": "sum(x^2) < 1", "b": "sum(x^2) < 2"}}, "differs.*bsde solve"),
    ],
)
def test_what_paths_cannot_settle_is_refused(changes, message):
    with pytest.raises(bp.InputError, match=message):
        estimated(steady(**changes), 0.2, 1e-2)


@pytest.mark.slow
def test_a_steady_estimate_is_stored_and_simulated(bsde, tmp_path):
    (tmp_path / "p.toml").write_text(
        '[problem]\ndimension = 2\nhorizon = "infinite"\ndiffusion = 1\ndriver = 1\ninside = "sum(x^2) < 1"\n'
        'outside = "x[0]"\n[solver]\ntolerance = 1e-2'
    )
    command = "estimate", "p.toml", "--at", "0.3,0.4", "--store", "p.zarr", "--workers", 0, "--json"
    status, out, _ = bsde(*command)
    assert status == 0
    assert json.loads(out)[0]["u"] == pytest.approx(0.675, abs=1e-2)
    assert bsde(*command)[1] == out
    assert "stands in for an infinite one" in bsde("info", "p.zarr")[1]
    paths = bp.simulate(bp.open_solution("p.zarr"), paths=4000, times=np.linspace(0, 6, 61))
    assert np.trapezoid(1 - paths.stopped.mean("path"), paths.time) == pytest.approx(0.375, abs=0.02)
    assert np.allclose((paths.X[-1] ** 2).sum("component"), 1, atol=1e-3)
    assert np.allclose(paths.Y[-1], paths.X[-1, :, 0])


@pytest.mark.slow
def test_the_sensitivity_to_a_wall():
    problem = steady(dimension=1, inside="x^2 < radius^2", parameters={"radius": 1})
    ds = estimated(problem, 0.5, 5e-2, sensitivities=["radius"], budget=10)
    assert abs(ds.sensitivity.item() - 2) <= ds.sensitivity_error.item() < 0.5
