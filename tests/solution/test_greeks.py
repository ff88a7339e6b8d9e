import csv
import json

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr

import bsde_pipeline as bp
from tests.support import problem

GREEKS, SPOTS = ("gradient", "hessian", "time_derivative"), np.linspace(80, 120, 81)
CALL = bp.Problem(
    coordinates=["S"],
    domain=[80, 120],
    horizon=1,
    drift="0.05*S",
    diffusion="0.25*S",
    driver="-0.05*y",
    terminal="max(S - 100, 0)",
)


def black_scholes(t, x, strike=100):
    width = 0.25 * np.sqrt(1 - t)
    d1 = (np.log(x / strike) + 0.05 * (1 - t)) / width + width / 2
    density, bond = np.exp(-(d1**2) / 2) / np.sqrt(2 * np.pi), strike * np.exp(-0.05 * (1 - t)) * ndtr(d1 - width)
    theta = -x * density * 0.25**2 / (2 * width) - 0.05 * bond
    return {"u": x * ndtr(d1) - bond, "gradient": ndtr(d1), "hessian": density / (x * width), "time_derivative": theta}


def greeks(ds, t, x):
    return [bp.evaluate(ds, t, x, variable=name).reshape(np.shape(x)) for name in GREEKS]


def assert_close(found, expected, tolerances):
    for name, one, other, tolerance in zip(GREEKS, found, expected, tolerances, strict=True):
        np.testing.assert_allclose(one, other, rtol=0, atol=tolerance, err_msg=name)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("greeks") / "call.zarr"
    bp.solve(CALL, bp.Settings(tolerance=1e-4), store=path)
    return path


@pytest.fixture(scope="module")
def call(store):
    return bp.open_solution(store).load()


@pytest.mark.parametrize("t", [0, 0.37])
def test_the_greeks_of_black_scholes(call, t):
    assert_close(greeks(call, t, SPOTS), map(black_scholes(t, SPOTS).get, GREEKS), (2e-5, 1e-4, 3e-3))


def test_the_estimated_errors_hold_against_black_scholes(call):
    for name, useful in zip(GREEKS, (1e-4, 1e-3, 1e-1), strict=True):
        miss = np.abs(bp.evaluate(call, 0, SPOTS, variable=name) - black_scholes(0, SPOTS)[name])
        assert miss.max() <= bp.evaluate(call, 0, 100, variable=f"{name}_error") < useful
    t = np.union1d(np.linspace(0, 0.89, 30), call.time[call.time < 0.89])
    miss = np.abs(bp.evaluate(call, t[:, None], SPOTS) - black_scholes(t[:, None], SPOTS)["u"]).max(axis=1)
    estimates = bp.evaluate(call, t, 100, variable="u_error")
    assert (miss <= estimates).all()
    assert estimates.max() < 10 * miss.max() + 1e-4


def test_there_is_no_estimate_in_the_padding_or_next_to_the_kink(call):
    assert np.isnan(bp.evaluate(call, [0, 0.5, 0.95], [70, 70, 100], variable="u_error")).all()
    assert np.isnan(bp.evaluate(call, 0.5, 100, variable="gradient_error"))


def test_at_the_horizon_they_are_the_payoffs_right_up_to_its_kink(call):
    delta, gamma, theta = greeks(call, 1, np.array([80, 100 - 1e-6, 100 + 1e-6, 120]))
    assert_close([delta, gamma, theta[[0, -1]]], [[0, 0, 1, 1], 0, [0, -5]], (1e-9, 1e-6, 2e-2))


def test_the_command_prints_them_with_their_errors(bsde, store):
    truth = black_scholes(0, 100)
    inner, padding = json.loads(bsde("eval", store, "--at", "S=100", "--at", 70, "--greeks", "--json")[1])
    for name, shape in zip(GREEKS, [(1,), (1, 1), ()], strict=True):
        assert np.shape(inner[name]) == np.shape(inner[f"{name}_error"]) == shape
        assert np.abs(inner[name] - truth[name]) <= inner[f"{name}_error"]
    assert padding.keys() == {"time", "x", "u", *GREEKS}
    (later,) = json.loads(bsde("eval", store, "--at", 100, "--time", 0.3, "--json")[1])
    assert later.keys() == {"time", "x", "u", "u_error"}
    (row,) = csv.DictReader(bsde("eval", store, "--at", 100, "--greeks", "--csv")[1].splitlines())
    assert float(row["hessian0_0"]) == inner["hessian"][0][0]
    lines = bsde("eval", store, "--at", 100, "--greeks")[1].splitlines()
    assert [line.split()[0] for line in lines[1:]] == ["∂u/∂S", "∂²u/∂S²", "∂u/∂t"]
    assert all("estimated error" in line for line in lines[1:])
    assert "Hessian" in bsde("info", store)[1]


@pytest.mark.parametrize(
    ("grid", "tolerances"),
    [
        ({"points": 41}, (1e-4, 3e-3, 1e-3)),
        ({"interpolation": "quadratic", "points": 61}, (2e-3, 3e-2, 3e-3)),
        ({"interpolation": "chebyshev", "points": 25}, (4e-4, 1e-3, 1e-3)),
        ({"kind": "sparse", "interpolation": "quadratic", "level": 7}, (3e-3, 5e-2, 3e-3)),
        ({"kind": "sparse", "interpolation": "chebyshev", "level": 5}, (4e-4, 2e-3, 1e-3)),
    ],
    ids=["cubic", "quadratic", "chebyshev", "sparse quadratic", "sparse chebyshev"],
)
def test_every_kind_of_grid_in_two_dimensions(grid, tolerances):
    wave = problem(dimension=2, horizon=0.25, driver=0, terminal="sin(x[0] + x[1]/2)")
    ds = bp.solve(wave, bp.Settings(steps=3, grid=grid, sampling={"stderr": 1e-4}))
    x, slopes, rate = np.array(np.meshgrid(*[np.linspace(-1, 1, 7)] * 2)), np.array([1, 0.5]), 0.125 * 1.25
    cos, sin = (np.exp(-rate / 4) * each(x[0] + x[1] / 2) for each in (np.cos, np.sin))
    expected = np.multiply.outer(slopes, cos), -np.multiply.outer(np.outer(slopes, slopes), sin), rate * sin
    assert_close([bp.evaluate(ds, 0, *x, variable=name) for name in GREEKS], expected, tolerances)


def test_on_a_barrier_they_are_those_from_within():
    def knocked_out(t, x):
        return black_scholes(t, x)["u"] - (90 / x) ** 0.6 * black_scholes(t, 90**2 / x)["u"]

    ds = bp.solve(CALL.replace(domain=[90, 120], boundary={"S_low": {"value": 0}}), bp.Settings(tolerance=1e-4))
    x = np.array([90, 90 + 1e-6, 90.05, 95])
    low, middle, high = (knocked_out(0, x + shift) for shift in (-0.01, 0, 0.01))
    theta = (knocked_out(1e-5, x) - knocked_out(-1e-5, x)) / 2e-5
    assert_close(greeks(ds, 0, x), [(high - low) / 0.02, (low - 2 * middle + high) / 1e-4, theta], (2e-4, 5e-4, 3e-3))


def test_on_a_face_whose_value_moves():
    faces = {"all": {"value": "exp((t - 1)/2)*sin(2*x + 1)"}}
    ds = bp.solve(problem(driver=0, terminal="sin(2*x + 1)", boundary=faces), bp.Settings(tolerance=1e-4))
    x = np.array([-1.0, 1.0])
    sin, cos = (np.exp((0.37 - 1) / 2) * each(2 * x + 1) for each in (np.sin, np.cos))
    assert_close(greeks(ds, 0.37, x), [2 * cos, -4 * sin, sin / 2], (2e-3, 1e-1, 1e-6))


def test_they_keep_to_their_own_side_of_an_event():
    ds = bp.solve(CALL.replace(events=[{"times": [0.5], "value": "3*y"}]), bp.Settings(tolerance=1e-4))
    for t, factor in ((0.5 - 1e-6, 3), (0.5, 3), (0.5 + 1e-6, 1)):
        found = [each / factor for each in greeks(ds, t, SPOTS)]
        assert_close(found, map(black_scholes(t, SPOTS).get, GREEKS), (1e-4, 2e-4, 1e-2))


@pytest.mark.parametrize(
    "payoff", ["max(40 - S, 0)", lambda t, x: np.maximum(40 - x[0], 0)], ids=["formula", "function"]
)
def test_on_both_sides_of_an_exercise_boundary(payoff):
    """It lies at 32.9, where gamma jumps from 0 to 0.11."""
    put = CALL.replace(
        domain=[28, 44], drift="0.06*S", diffusion="0.2*S", driver="-0.06*y", terminal="max(40 - S, 0)", obstacle=payoff
    )
    ds = bp.solve(put, bp.Settings(tolerance=1e-3))
    assert_close(greeks(ds, 0, np.linspace(28, 32.8, 49)), [-1, 0, 0], (1e-4, 1e-3, 1e-3))
    x = np.linspace(33.2, 36, 15)
    low, middle, high = (np.array([american_put(spot + shift) for spot in x]) for shift in (-0.05, 0, 0.05))
    delta, gamma = (high - low) / 0.1, (low - 2 * middle + high) / 0.05**2
    theta = 0.06 * middle - 0.06 * x * delta - 0.02 * x**2 * gamma
    assert_close(greeks(ds, 0, x), [delta, gamma, theta], (2e-3, 1e-2, 0.15))


def american_put(spot):
    today = ql.Settings.instance().evaluationDate
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, each, ql.Actual365Fixed())) for each in (0.06, 0.0)
    )
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, ql.Actual365Fixed()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), dividend, rate, volatility)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(today, today + 365))
    option.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.accurateScheme()))
    return option.NPV()
