"""Obstacles, events and boundaries."""

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr

import bsde_pipeline as bp
from pipelines import cases, quantlib
from pipelines import finite_differences as fd
from tests.support import assert_meets, assert_meets_differences, assert_meets_references, order, problem, step_errors


def market(seed):
    """Rates of either sign, and maturities from two days to three years."""
    rng = np.random.default_rng(seed)
    days = round(np.exp(rng.uniform(np.log(2), np.log(1100))))
    return quantlib.Market(rng.uniform(-0.03, 0.08), rng.uniform(-0.03, 0.06), rng.uniform(0.1, 0.6), days), rng


def equation(m, **keys):
    return bp.Problem(
        horizon=m.days / 365,
        drift=f"{m.rate - m.dividend}*x",
        diffusion=f"{m.volatility}*x",
        driver=f"{-m.rate}*y",
        **keys,
    )


def assert_agrees(ds, price):
    spots = np.linspace(*ds.attrs["problem"]["domain"][0], 23)[1:-1]
    assert np.abs(bp.evaluate(ds, 0, spots) - [price(spot) for spot in spots]).max() <= ds["error"] + 1e-7


@pytest.mark.parametrize("seed", range(8))
def test_american_options_against_quantlib(seed):
    (m, _), sign = market(seed), (-1) ** seed
    payoff, spread = f"max({sign}*(x - 100), 0)", m.volatility * np.sqrt(m.days / 365)
    ds = bp.solve(
        equation(m, domain=100 * np.exp([-spread, spread]), terminal=payoff, obstacle=payoff),
        bp.Settings(tolerance=2e-3),
    )
    assert_agrees(ds, lambda spot: quantlib.american(m, spot, 100, sign))


@pytest.mark.parametrize("seed", range(8))
def test_barrier_options_against_quantlib(seed):
    (m, rng), sign, up = market(100 + seed), (-1) ** seed, seed % 4 > 1
    spread = m.volatility * np.sqrt(m.days / 365)
    ends, rebate = 100 * np.exp(spread * rng.uniform(0.3, 1.5, 2) * [-1, 1]), rng.uniform(0, 3)
    rebate *= m.rate > 0  # QuantLib's formula for it can fail otherwise.
    boundary = {"x0_high" if up else "x0_low": {"value": rebate}}
    ds = bp.solve(
        equation(m, domain=ends, terminal=f"max({sign}*(x - 100), 0)", boundary=boundary), bp.Settings(tolerance=1e-3)
    )
    kind = ql.Barrier.UpOut if up else ql.Barrier.DownOut
    assert_agrees(ds, lambda spot: quantlib.barrier(m, spot, 100, sign, kind, ends[int(up)], rebate))
    assert ds.x0[-int(up)] == ends[int(up)]  # A closed face has no padding.


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("american_put", 1e-4),
        ("down_and_out", 1e-4),
        ("double_barrier", 1e-4),
        ("dividend", 1e-4),
        ("heston_put", 1e-2),
    ],
)
def test_cases(name, tolerance):
    assert_meets_references(name, tolerance)


@pytest.mark.slow
def test_a_bermudan_call_on_two_assets():
    assert_meets_references("max_call", 2e-2, "problem.dimension=2")


FACES = {
    "dirichlet": {"all": {"value": "v"}},
    "neumann": {"x0_low": {"derivative": "-slope"}, "x0_high": {"derivative": "slope"}},
    "robin": {"x0_low": {"derivative": "3*(v - y) - slope"}, "x0_high": {"derivative": "2*(v - y) + slope"}},
    "periodic": {"x0": "periodic"},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FACES)
def test_each_kind_of_face_has_order_two(kind):
    names = {
        "v": "exp(t)*sin(x[0] + 1)",
        "slope": "exp(t)*cos(x[0] + 1)",
        "sigma": "1 + 0.3*sin(x[0])",
        "mu": "cos(x[0])/2",
    }
    driver = "(sigma**2/2 - 1)*v - mu*slope + sin(y) - sin(v)"
    keys = {"drift": "mu", "diffusion": "sigma", "driver": driver, "terminal": "v", "exact": "v", "parameters": names}
    wave, counts = problem(**keys, domain=[0, 2 * np.pi], boundary=FACES[kind]), np.array([32, 64, 128])
    errors = [step_errors(wave, lambda x: wave.exact(0.0, x), [count], 4 * count + 1)[0] for count in counts.tolist()]
    assert order(1 / counts, errors) == pytest.approx(2, abs=0.15)


def test_a_corner_under_correlation_where_the_faces_do_not_match_g():
    """With the correlation -1/2 the quadrant is a wedge of 60 degrees, whose chance of survival has six images."""
    wedge = problem(
        domain=[[0, 1], [0, 1]],
        diffusion=1,
        correlation=-0.5,
        driver=0,
        terminal=1,
        horizon=0.5,
        boundary={"x0_low": {"value": 0}, "x1_low": {"value": 0}},
    )
    nodes, weights = np.polynomial.legendre.leggauss(80)

    def quadrant(a, b):
        first = 4 * (nodes[:, None] + 1)
        density = np.exp(-((first - a) ** 2)) / np.sqrt(np.pi)
        return 4 * weights @ (density * ndtr((b - (first - a) / 2) / np.sqrt(0.375)))

    def truth(x):
        a, b = x
        even = quadrant(a, b) + quadrant(b, -a - b) + quadrant(-a - b, a)
        return even - quadrant(-a, a + b) - quadrant(a + b, -b) - quadrant(-b, -a)

    assert_meets(wedge, 3e-3, truth)


@pytest.mark.slow
def test_exercise_funding_dividends_and_a_barrier_in_one_problem():
    option = bp.Problem(
        domain=[80, 140],
        horizon=1,
        drift="0.03*x",
        diffusion="0.3*x",
        driver="-0.03*y - 0.04*max(y - x*grad[0], 0)",
        terminal="max(100 - x, 0)",
        obstacle="max(100 - x, 0)",
        upper_obstacle="max(100 - x, 0) + 12",
        events=[{"times": [0.3, 0.8], "state": "max(x - 2, 0)"}],
        boundary={"x0_high": {"value": 1}},
    )
    assert_meets_differences(option, 5e-3, fd.geometric(10, 140))


def test_two_events_at_one_time_apply_in_the_order_written():
    events = [{"times": [0.5], "state": "x + 1", "value": "y + x"}, {"times": [0.5], "state": "2*x", "value": "3*y"}]
    assert_meets(problem(driver=0, terminal="x", events=events), 1e-6, lambda x: 6 * (x[0] + 1) + x[0], doubt=1e-9)


@pytest.mark.slow
def test_daily_monitoring_agrees_with_the_shifted_barrier():
    """Broadie, Glasserman and Kou's shift is good to about 1e-3 here. With no shift the price is 0.3 lower."""
    m, dates = quantlib.Market(0.05, 0.0, 0.3, 183), np.arange(1, 184) / 365
    events = [{"times": dates.tolist(), "value": "y*(x > 90)"}]
    ds = bp.solve(equation(m, domain=[98, 110], terminal="max(x - 100, 0)", events=events), bp.Settings(tolerance=1e-3))
    shifted = quantlib.barrier(m, 100, 100, 1, ql.Barrier.DownOut, 90 * np.exp(-0.5826 * 0.3 / np.sqrt(365)), 0)
    assert bp.evaluate(ds, 0, 100) == pytest.approx(shifted, abs=2e-3)


def test_the_plate_has_every_kind_of_face():
    assert_meets(cases.load("plate")[0], 1e-3, cases.truth("plate"))
