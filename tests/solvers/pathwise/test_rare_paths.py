"""Value on paths that a plain sample never meets must be found, or else enter the bar. Ordinary tails must not."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import ncx2

import bsde_pipeline as bp
from bsde_pipeline.solvers.pathwise.rare import learning
from pipelines import cases
from pipelines import finite_differences as fd
from tests.solvers.pathwise.support import assert_meets, estimated

slow = pytest.mark.slow


def problem(**keys):
    return bp.Problem(**{"horizon": 1, "diffusion": 1, "driver": 0} | keys)


def assert_doubts(equation, x, truth, tolerance, **fields):
    ds = estimated(equation, x, tolerance, **fields)
    assert ds.attrs["status"] == "unmet"
    assert "too rare" in ds.attrs["report"]["warnings"][0]
    assert abs(ds.u - truth) <= ds["error"] < math.inf


def call(strike):
    """Black and Scholes, from 100 with a deviation of 0.2."""
    lower = math.log(100 / strike) / 0.2 - 0.1
    return 100 * ndtr(lower + 0.2) - strike * ndtr(lower)


@pytest.mark.parametrize("d", [10, 20, pytest.param(50, marks=slow)])
def test_a_density_that_relaxes(d):
    """Under dX = -X dt + √2 dW, a normal density's variance goes from 1/4 towards 1."""
    truth = (1 - 0.75 * math.exp(-2)) ** (-d / 2)
    assert_meets(cases.load("density_many", f"problem.dimension={d}")[0], 0, truth / 100, truth)


def ball(x):
    return 1e9 * (np.square(np.asarray(x, float)).sum(axis=0) < 0.1)


@pytest.mark.parametrize(
    ("terminal", "d", "x", "truth"),
    [
        ("exp(-sum(x^2)/2e-4)/(2e-4*pi)^(d/2)", 3, 0, (2 * math.pi * 1.0001) ** -1.5),
        ("cos(x[0]) + 1e9*exp(-500*sum(x^2))", 6, 0, math.exp(-0.5) + 1e9 / 1001**3),
        ("1e5*exp(-5e5*(x[0] + x[1] - 1)^2 - 5e3*(x[2] - x[3])^2)", 8, 0, 0.389391),
        ("1e10*exp(-5e3*sum((x - 0.5)^2)) + 3e10*exp(-5e3*sum((x + 0.7)^2))", 5, 0, 1.41632),
        ("1e6*(sum(x) > 3*5.5)", 9, 0, 1e6 * ndtr(-5.5)),
        ("1e9*(sum(x^2) < 0.1)", 10, 0.5, 1e9 * ncx2.cdf(0.1, 10, 2.5)),
        (ball, 10, 0.5, 1e9 * ncx2.cdf(0.1, 10, 2.5)),
        pytest.param("1e8*(max(x) > 6)", 6, 0, 6e8 * ndtr(-6), marks=slow),
    ],
)
def test_narrow_and_far_payoffs(terminal, d, x, truth):
    """The two numbers are Gaussian integrals."""
    assert_meets(problem(dimension=d, terminal=terminal), x, truth / 40, truth)


@pytest.mark.parametrize(
    ("keys", "x", "truth"),
    [
        ({"diffusion": "0.2*x", "terminal": "max(x - 300, 0)"}, 100, call(300)),
        pytest.param({"diffusion": "0.2*sqrt(2*t)*x", "terminal": "max(x - 300, 0)"}, 100, call(300), marks=slow),
        pytest.param(
            {"terminal": 0, "domain": [-8, 5], "boundary": {"x0_high": {"value": 1}}}, 0, 2 * ndtr(-5), marks=slow
        ),
        pytest.param(
            {"dimension": 4, "terminal": 0, "events": [{"times": [0.4], "value": "y + exp(-5e3*sum(x^2))"}]},
            0,
            4001**-2,
            marks=slow,
        ),
        pytest.param(
            {"dimension": 4, "terminal": "exp(-5e3*sum(x^2))", "driver": "sum(z)"},
            0,
            math.exp(-2 / 1.0001) / 10001**2,
            marks=slow,
        ),
        pytest.param(
            {"dimension": 5, "terminal": 0, "driver": "exp(-500*sum((x - 0.5)^2))"},
            0,
            quad(lambda t: (1 + 1000 * t) ** -2.5 * math.exp(-625 / (1 + 1000 * t)), 0, 1)[0],
            marks=slow,
        ),
        pytest.param(
            {"dimension": 5, "diffusion": "0.2*x", "driver": "-0.2*max(y, 0)", "terminal": "max(x[0] - 300, 0)"},
            100,
            math.exp(-0.2) * call(300),
            marks=slow,
        ),
    ],
)
def test_rare_value_wherever_it_is_paid(keys, x, truth):
    assert_meets(problem(**keys), x, truth / 25, truth)


@slow
@pytest.mark.parametrize(("horizon", "tolerance"), [(5, 1e-3), (6.5, 0.02)])
def test_a_population_that_grows_from_a_small_seed(horizon, tolerance):
    truth = fd.solve_radial(10, math.sqrt(2), lambda y: 3 * y * (1 - y), lambda q: 0.1 * np.exp(-q), horizon)(0)
    assert_meets(cases.load("small_seed", f"problem.horizon={horizon}")[0], 0, tolerance, truth)


def test_the_sensitivity_of_a_value_on_rare_paths():
    far = problem(diffusion="vol*x", terminal="1e6*(x > 300)", parameters={"vol": 0.2})
    lower = math.log(1 / 3) / 0.2 - 0.1
    ds = assert_meets(far, 100, 2e-4, 1e6 * ndtr(lower), sensitivities=["vol"], budget=6)
    vega = 1e6 * math.exp(-(lower**2) / 2) / math.sqrt(2 * math.pi) * -(lower + 0.2) / 0.2
    assert abs(ds.sensitivity - vega) <= ds.sensitivity_error < vega / 4


def test_places_that_a_guide_leaves_out_enter_the_bar(monkeypatch):
    monkeypatch.setattr(learning, "_MOST_AIMS", 1)
    spikes = problem(dimension=3, terminal="1e9*exp(-5e5*((abs(x[0]) - 2)^2 + x[1]^2 + x[2]^2))")
    assert_doubts(spikes, 0, 2 * math.exp(-2), 1e-3, budget=2)


@slow
def test_a_narrow_reward_that_a_control_should_steer_to_enters_the_bar():
    """By Cole and Hopf, u = log E exp(g)."""
    reward = problem(dimension=5, driver="sum(z^2)/2", terminal="log(1 + 1e5*exp(-50*sum(x^2)))")
    assert_doubts(reward, 0, math.log(1 + 1e5 * 101**-2.5), 0.01, budget=2)


@pytest.mark.parametrize(
    ("terminal", "truth", "tolerance"),
    [("exp(1.7*x[0])", math.exp(1.445), 0.1), ("cos(x[0]) + exp(-sum(x^2))", math.exp(-0.5) + 3**-5, 0.01)],
)
def test_a_tail_that_the_samples_reach_is_no_alarm(terminal, truth, tolerance):
    assert assert_meets(problem(dimension=10, terminal=terminal), 0, tolerance, truth).error_rare == 0
