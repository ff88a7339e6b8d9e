import json
from functools import partial

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import bsde_pipeline as bp
from pipelines import cases
from tests.api.black_scholes import INPUTS, SPOTS, call, price, sensitivity, slope

slow = pytest.mark.slow


def solved(problem, *names, tolerance=1e-4, **settings):
    return bp.solve(problem, bp.Settings(tolerance=tolerance, sensitivities=names, **settings))


def assert_holds(ds, name, x, truth, share=1e-3, doubt=0.0, **options):
    found, bar = sensitivity(ds, name, x, **options)
    assert (np.abs(found - truth) <= bar + doubt).all()
    assert np.abs(found - truth).max() <= share * np.abs(truth).max()
    assert bar.max() <= 0.1 * np.abs(truth).max()


def quantlib(kind, x, **changes):
    inputs, today, days = INPUTS | {"B": 80.0} | changes, ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate = ql.YieldTermStructureHandle(ql.FlatForward(today, inputs["r"], days))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), inputs["vol"], days))
    process = ql.BlackScholesProcess(ql.QuoteHandle(spot := ql.SimpleQuote(100)), rate, vol)
    if kind == "american":
        put = ql.PlainVanillaPayoff(ql.Option.Put, inputs["K"])
        option = ql.VanillaOption(put, ql.AmericanExercise(today, today + 365))
        option.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    else:
        payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, inputs["K"]), ql.EuropeanExercise(today + 365)
        option = ql.BarrierOption(ql.Barrier.DownOut, inputs["B"], 0, payoff, exercise)
        option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    return np.array([(spot.setValue(float(one)), option.NPV())[1] for one in x])


@pytest.mark.parametrize(
    ("stepper", "tolerance", "share"),
    [
        ("implicit", 1e-3, 1e-5),
        pytest.param("branching", 1e-2, 1e-3, marks=slow),
        pytest.param("quadrature", 1e-2, 1e-2, marks=slow),
    ],
)
def test_a_calls_sensitivities(stepper, tolerance, share):
    ds = solved(call(), *INPUTS, tolerance=tolerance, stepper=stepper)
    for name in INPUTS:
        assert_holds(ds, name, SPOTS, slope(price, name), share)


def test_an_american_puts_vega_and_rho():
    ds, x = solved(call(terminal="max(K - x, 0)", obstacle="max(K - x, 0)"), "vol", "r", tolerance=1e-3), SPOTS[10::10]
    for name in ("vol", "r"):
        assert_holds(ds, name, x, slope(partial(quantlib, "american", x), name, step=1e-4))


@pytest.mark.parametrize(
    "barrier",
    [
        {"domain": ["B", 120], "boundary": {"x0_low": {"value": 0}}},
        {"domain": [82, 120], "upper_obstacle": "where(x <= B, 0, 1e4)"},
    ],
    ids=["face", "obstacle"],
)
def test_a_barrier_options_vega_rho_and_level(barrier):
    ds, x = solved(call({"B": 80}, **barrier), "vol", "r", "B", tolerance=1e-3), SPOTS[2:]
    for name, value in (("vol", None), ("r", None), ("B", 80)):
        assert_holds(ds, name, x, slope(partial(quantlib, "barrier", x), name, value))


def test_a_digitals_strike():
    def digital(K):
        return np.exp(-0.05) * norm.cdf((np.log(SPOTS / K) + 0.05) / 0.25 - 0.125)

    assert_holds(solved(call(terminal="x > K"), "K"), "K", SPOTS, slope(digital, "K"))


@slow
def test_a_table_has_one_for_each_knot():
    """The call depends on the curve through its mean square alone."""
    knots, values, t = np.linspace(0, 1, 9), np.linspace(0.2, 0.3, 9), (np.arange(20_000) + 0.5) / 20_000
    ds = solved(call(diffusion="curve(t)*x", tables={"curve": (knots, values)}), "curve", tolerance=1e-3)

    def truth(shift):
        return price(vol=np.sqrt(np.mean(np.interp(t, knots, values + shift) ** 2)))

    buckets = np.array([(truth(1e-5 * unit) - truth(-1e-5 * unit)) / 2e-5 for unit in np.eye(9)])
    assert_holds(ds, "curve", SPOTS, buckets)
    assert_holds(ds, "curve(0.5)", SPOTS, buckets[4])


@slow
def test_a_forward_system_and_a_list():
    driver, initial = {"a": "-k[0]*a", "b": "k[0]*a - k[1]*b"}, {"a": "cos(x)", "b": 0}
    chain = {"unknowns": ["a", "b"], "driver": driver, "initial": initial, "parameters": {"k": [1, 2]}}
    ds, x = solved(bp.Problem(domain=[-1, 1], horizon=1, diffusion=1, **chain), "k"), np.linspace(-1, 1, 9)

    def b(first=1, second=2):
        return first * (np.exp(-first) - np.exp(-second)) / (second - first) * np.exp(-0.5) * np.cos(x)

    assert_holds(ds, "k", x, np.array([slope(b, "first", 1), slope(b, "second", 2)]), unknown="b")
    assert sensitivity(ds, "k", x)[0].shape == (2, 2, 9)


def test_a_rate_of_zero_takes_a_one_sided_difference():
    """Jumps to ruin at a small rate cost that share of the value."""
    ds = solved(call({"hazard": 0}, jumps=[{"rate": "hazard", "value": 0}]), "hazard", tolerance=1e-3)
    assert_holds(ds, "hazard", SPOTS, -price())


def test_a_shift_that_ends_exact_paths_is_refused():
    with pytest.raises(bp.InputError, match="branching cannot take the sensitivity to beta"):
        solved(call({"beta": 1}, diffusion="vol*x**beta"), "beta", stepper="branching")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("voll", "neither a parameter nor a table. Did you mean 'vol'"),
        ("spare", "no formula of the equation uses 'spare'"),
        ("local", "must be constant"),
    ],
)
def test_a_bad_name_is_refused(name, message):
    with pytest.raises(bp.InputError, match=message):
        solved(call({"spare": 1, "local": "vol*x"}), name)


def assert_estimated(problem, x, truths, share, **settings):
    ds = bp.estimate(problem, x, settings=bp.Settings(sensitivities=[*truths], **settings))
    for name, truth in truths.items():
        own = ds.sel(parameter=name)
        assert (abs(own.sensitivity - truth) <= own.sensitivity_error).all()
        assert (own.sensitivity_error <= share * np.abs(truth)).all()


@slow
def test_estimate_gives_a_calls_vega():
    assert_estimated(call(), 100, {"vol": slope(partial(price, 100), "vol")}, 5e-3, tolerance=5e-2)


@slow
def test_estimate_gives_an_american_puts_vega():
    put = call(terminal="max(K - x, 0)", obstacle="max(K - x, 0)")
    vega = slope(partial(quantlib, "american", [100]), "vol", step=1e-4)[0]
    assert_estimated(put, 100, {"vol": vega}, 5e-2, tolerance=5e-2, budget=30)


@slow
def test_estimate_gives_them_for_a_forward_system():
    chain = {"unknowns": ["a", "b"], "driver": {"a": "-k*a", "b": "k*a - 2*b"}, "initial": {"a": "cos(x)", "b": 0}}

    def both(k):
        return np.exp(-0.5) * np.array([np.exp(-k), k * (np.exp(-k) - np.exp(-2)) / (2 - k)])

    problem = bp.Problem(horizon=1, diffusion=1, parameters={"k": 1}, **chain)
    truth, settings = slope(both, "k", 1), bp.Settings(sensitivities=["k"], tolerance=3e-3, budget=15)
    runs = [bp.estimate(problem, 0, settings=settings.replace(seed=seed)).sel(parameter="k") for seed in range(3)]
    found, bars = (np.array([run[name] for run in runs]) for name in ("sensitivity", "sensitivity_error"))
    # These bars are all noise, so that of a mean is narrower, and shows a smaller bias than one run could.
    assert (np.abs(found.mean(axis=0) - truth) <= bars.mean(axis=0) / np.sqrt(len(runs))).all()
    assert (bars <= 3e-2 * np.abs(truth)).all()


def test_estimate_prints_and_stores_them_at_the_horizon(bsde):
    flags = "--at", 90, "--at", 110, "--time", 1, "--store", "out.zarr", "--set", 'solver.sensitivities=["K"]'
    rows = json.loads(bsde("estimate", cases.PROBLEMS / "call.toml", *flags, "--workers", 0, "--json")[1])
    assert [row["sensitivity"]["K"] for row in rows] == pytest.approx([0, -1])
    assert "∂u/∂K" in bsde("info", "out.zarr")[1]
    assert bsde("export", "out.zarr", "-o", "out.csv")[0] == 0


@slow
def test_the_commands_print_and_export_them(bsde):
    flags = "--store", "out.zarr", "--workers", 0, "--set", 'solver.sensitivities=["vol", "r"]'
    assert bsde("solve", cases.PROBLEMS / "call.toml", *flags)[0] == 0
    (row,) = json.loads(bsde("eval", "out.zarr", "--at", 100, "--json")[1])
    assert abs(row["sensitivity"]["vol"] - slope(partial(price, 100), "vol")) <= row["sensitivity_error"]["vol"]
    assert "∂u/∂r" in bsde("eval", "out.zarr", "--at", 100)[1]
    assert "∂u/∂r" not in bsde("eval", "out.zarr", "--at", 100, "--time", 0.5)[1]
    for name in ("out.csv", "out.nc"):
        assert bsde("export", "out.zarr", "-o", name)[0] == 0
    assert json.loads(bsde("eval", "out.nc", "--at", 100, "--json")[1]) == [row]
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert (np.isfinite(table["sensitivity_vol"]) == (table["time"] == 0)).all()
