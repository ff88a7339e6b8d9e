"""Jumps by implicit steps, against characteristic functions, Merton's series and plain paths."""

import numpy as np
import pytest
from scipy import stats

import bsde_pipeline as bp
from pipelines import cases
from tests.support import assert_meets, problem

LAWS = {
    "normal": ({"normal": [0.3, 0.4]}, np.exp(0.3j - 0.08)),
    "uniform": ({"uniform": [-1, 2]}, (np.exp(2j) - np.exp(-1j)) / 3j),
    "exponential": ({"exponential": 0.5}, 1 / (1 - 0.5j)),
    "double_exponential": ({"double_exponential": [0.3, 2, 4]}, 0.3 * 2 / (2 - 1j) + 0.7 * 4 / (4 + 1j)),
    "values": ({"values": [1, -0.5], "weights": [0.25, 0.75]}, 0.25 * np.exp(1j) + 0.75 * np.exp(-0.5j)),
    "gamma": (stats.gamma(3, scale=0.2), (1 - 0.2j) ** -3),
    "poisson": (stats.poisson(0.5), np.exp(0.5 * (np.exp(1j) - 1))),
}
"""Each with E[exp(iJ)]."""


def wave(exponent):
    return lambda x: np.exp(exponent + 1j * x.sum(axis=0)).real


@pytest.mark.parametrize("name", LAWS)
def test_each_law_turns_a_wave_by_its_characteristic_function(name):
    law, mean = LAWS[name]
    jumping = problem(driver=0, jumps=[{"rate": 1.5, "law": law, "state": "x + J"}])
    assert_meets(jumping, 1e-4, wave(-1 / 8 + 1.5 * (mean - 1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"diffusion": 0},
        {"domain": [-np.pi, np.pi], "boundary": {"all": "periodic"}},
        {"terminal": None, "initial": "cos(x)"},
    ],
    ids=["no noise", "periodic", "forward"],
)
def test_two_kinds_of_jump_with_a_rate_that_changes_and_a_weight(changes):
    jumps = [
        {"rate": "2*t", "law": LAWS["normal"][0], "state": "x + J", "compensated": True},
        {"rate": 1, "law": {"uniform": [0, 1]}, "state": lambda t, x, J: x - 1, "value": lambda t, x, y, J: J * y},
    ]
    jumping = problem(driver=0, jumps=jumps, **changes)
    exponent = -(changes.get("diffusion", 0.5) ** 2) / 2 + LAWS["normal"][1] - 1 - 0.3j + np.exp(-1j) / 2 - 1
    ds, x = bp.solve(jumping, bp.Settings(tolerance=1e-4)), cases.random_points(jumping.domain)
    assert np.abs(bp.evaluate(ds, jumping.frame.answer_time, *x) - wave(exponent)(x)).max() <= ds["error"] <= 1e-4


@pytest.mark.slow
def test_many_small_jumps():
    jumping = problem(driver=0, jumps=[{"rate": 300, "law": {"normal": [0.001, 0.05]}, "state": "x + J"}])
    assert_meets(jumping, 1e-4, wave(-1 / 8 + 300 * (np.exp(0.001j - 0.05**2 / 2) - 1)))


@pytest.mark.slow
def test_a_vector_of_marks():
    jump = {"rate": 1, "law": [LAWS["normal"][0], LAWS["values"][0]], "state": "x + J"}
    jumping = problem(dimension=2, driver=0, terminal="cos(sum(x))", jumps=[jump])
    assert_meets(jumping, 1e-3, wave(-1 / 4 + LAWS["normal"][1] * LAWS["values"][1] - 1))


def merton(spot, strike, rate, mean, deviation):
    """A call over one year, with no interest and a volatility of 0.15."""
    total, growth = 0, np.exp(mean + deviation**2 / 2)
    for count in range(60):
        spread, forward = np.hypot(0.15, deviation * count**0.5), spot * growth**count * np.exp(rate * (1 - growth))
        upper = np.log(forward / strike) / spread + spread / 2
        call = forward * stats.norm.cdf(upper) - strike * stats.norm.cdf(upper - spread)
        total += stats.poisson.pmf(count, rate) * call
    return total


@pytest.mark.parametrize(("strike", "rate", "mean", "deviation"), [(100, 3, -0.1, 0.2), (400, 0.02, 1.2, 0.3)])
def test_mertons_call_also_where_only_a_rare_jump_reaches_the_strike(strike, rate, mean, deviation):
    jump = {"rate": rate, "law": {"normal": [mean, deviation]}, "state": "x*exp(J)", "compensated": True}
    call = problem(domain=[90, 110], diffusion="0.15*x", driver=0, terminal=f"max(x - {strike}, 0)", jumps=[jump])
    assert_meets(call, 1e-3, lambda x: merton(x[0], strike, rate, mean, deviation))


def test_a_default_pays_its_recovery():
    protection = problem(horizon=5, driver="-0.03*y", terminal=0, jumps={"rate": 0.02, "value": 600})
    assert_meets(protection, 1e-4, lambda x: 600 * 0.4 * (1 - np.exp(-0.25)) + 0 * x[0])


def test_a_jump_through_a_face_pays_its_value_where_it_lands():
    """u = x is a martingale only if the overshoot counts."""
    jump = {"rate": "2 + x", "law": {"exponential": 0.7}, "state": "x + J", "compensated": True}
    exits = problem(driver=0, terminal="x", boundary={"all": {"value": "x"}}, jumps=[jump])
    assert_meets(exits, 1e-5, lambda x: x[0], doubt=1e-12)


def test_a_rate_that_depends_on_the_state():
    equation, _ = cases.load("crash_basket", "problem.dimension=1")
    ds = bp.solve(equation, bp.Settings(tolerance=1e-3))
    assert cases.errors(ds, "crash_basket", "problem.dimension=1")[0] <= ds["error"] <= 1e-3


def test_a_jump_may_change_the_regime():
    jump = {"rate": {"a": 2}, "state": "x + 1", "value": "b"}
    switching = problem(unknowns=["a", "b"], driver=0, terminal={"a": 0, "b": "cos(x)"}, jumps=[jump])
    ds = bp.solve(switching, bp.Settings(tolerance=1e-5))
    truth = np.exp(-1 / 8) * np.array([(1 - np.exp(-2)) * np.cos(1.3), np.cos(0.3)])
    assert (np.abs(bp.evaluate(ds, 0, 0.3) - truth) <= ds["error"]).all()


def test_simulated_paths_jump_and_default():
    jumps = [{"rate": "1 + tanh(x)", "law": LAWS["uniform"][0], "state": "x + J"}, {"rate": 0.5, "value": "x"}]
    ds = bp.solve(problem(driver=0, jumps=jumps), bp.Settings(tolerance=1e-3))
    paths = bp.simulate(ds, 0.2, paths=20_000, times=[1])
    assert abs(paths.Y.mean() - bp.evaluate(ds, 0, 0.2)) < 4 * paths.Y.std() / 20_000**0.5
    assert abs(paths.stopped.mean() - (1 - np.exp(-0.5))) < 4 * 0.5 / 20_000**0.5


@pytest.mark.slow
def test_a_rate_need_not_be_positive_where_no_path_goes():
    """Hawkes's process has the mean 4 + (x - 4)·exp(-t/2)."""
    jumps = [{"rate": "x", "state": "x + 1.5"}]
    hawkes = problem(domain=[1, 8], horizon=1, drift="2*(1 - x)", diffusion=0, driver=0, terminal="x", jumps=jumps)
    assert_meets(hawkes, 1e-3, lambda x: 4 + (x[0] - 4) * np.exp(-0.5))
