"""Steady states, against closed forms; which of several is reached; and what is said where there is none."""

import numpy as np
import pytest
from scipy.integrate import quad, quad_vec, solve_bvp

import bsde_pipeline as bp
from pipelines import cases
from tests.support import assert_exact, assert_same_bits, solve_case

CLOSED, COLD = {"all": {"flux": 0}}, {"all": {"value": 0}}
slow = pytest.mark.slow


def steady(**keys):
    return bp.Problem(**{"domain": [0, 1], "horizon": "infinite", "driver": 0} | keys)


@pytest.mark.parametrize("name", ["perpetual_put", "escape", pytest.param("bratu_steady", marks=slow)])
def test_the_worked_problems_meet_their_tolerance(name):
    ds = solve_case(name)
    assert cases.errors(ds, name)[0] <= ds["error"] <= ds.attrs["report"]["tolerance"]
    assert ds.time.values.tolist() == [0]


GROWING = {"domain": [1, 2], "drift": "0.02*x", "diffusion": "0.2*x"}
RICCATI = {"domain": [-1, 1], "diffusion": 0.5, "exact": "P*x^2 + 2.5*P", "parameters": {"P": "(sqrt(4.01) - 0.1)/2"}}
KNOWN = {
    "layers": (
        1e-5,
        {
            "diffusivity": "where(x < 0.4, 1, 100)",
            "boundary": {"x_low": {"value": 0}, "x_high": {"value": 0.406}},
            "exact": "where(x < 0.4, x, 0.4 + (x - 0.4)/100)",
        },
    ),
    "just below resonance": (
        1e-4,
        {"diffusivity": 1, "driver": "9*y + 1", "boundary": COLD, "exact": "(cos(3*x - 1.5)/cos(1.5) - 1)/9"},
    ),
    "a mass that settles": (
        1e-5,
        {"diffusivity": 0.2, "velocity": -1, "initial": 1, "boundary": CLOSED, "exact": "5*exp(-5*x)/(1 - exp(-5))"},
    ),
    "a seed that grows": (
        1e-5,
        {"diffusivity": 0.01, "driver": "y*(1 - y)", "initial": "1e-6*x", "boundary": CLOSED, "exact": 1},
    ),
    "one of many roots": (
        1e-5,
        {"diffusivity": 1, "driver": "sin(y)", "initial": 1.6, "boundary": CLOSED, "exact": "pi"},
    ),
    "dividends that grow": (1e-3, {**GROWING, "driver": "x - 0.05*y", "exact": "x/0.03"}),
    "ruin": (1e-5, {"drift": 1, "diffusion": 1, "boundary": {"x_low": {"value": 1}}, "exact": "exp(-2*x)"}),
    "a price that may never come back": (
        1e-3,
        {**GROWING, "drift": "0.01*x", "boundary": {"x_high": {"value": 1}}, "exact": "sqrt(x/2)"},
    ),
    "a Hamiltonian by hand": (1e-4, {**RICCATI, "driver": "x^2 - grad^2/4 - 0.1*y"}),
    "a control": (
        1e-4,
        {**RICCATI, "drift": "a", "driver": "x^2 + a^2 - 0.1*y", "controls": {"a": [-10, 10]}, "optimise": "min"},
    ),
    "regimes": (
        1e-3,
        {
            **GROWING,
            "unknowns": ["a", "b"],
            "drift": {"a": "0.01*x", "b": "0.03*x"},
            "driver": {"a": "x - 0.05*a + 2*(b - a)", "b": "x - 0.05*b + 3*(a - b)"},
            "exact": {"a": "5.02*x/0.1608", "b": "5.04*x/0.1608"},
        },
    ),
    "jumps": (
        1e-4,
        {
            "diffusion": 0.5,
            "driver": "cos(x) - 0.5*y",
            "jumps": [{"rate": 3, "law": {"normal": [0, 0.4]}, "state": "x + J"}],
            "exact": "cos(x)/(0.625 + 3*(1 - exp(-0.08)))",
        },
    ),
    "correlation": (
        1e-5,
        {
            "dimension": 2,
            "diffusion": 1,
            "correlation": 0.8,
            "driver": "-0.8 - exp(x[0])/2",
            "boundary": {"all": {"value": "prod(x) + exp(x[0])"}},
            "exact": "prod(x) + exp(x[0])",
        },
    ),
    "a cube": (
        1e-4,
        {
            "dimension": 3,
            "diffusivity": 1,
            "driver": "3*pi^2*prod(sin(pi*x))",
            "boundary": COLD,
            "exact": "prod(sin(pi*x))",
        },
    ),
    "a membrane on a ball": (
        1e-3,
        {
            "dimension": 2,
            "domain": [-2, 2],
            "diffusivity": 1,
            "obstacle": "where(r < 1, sqrt(max(1 - r^2, 0)), -1)",
            "boundary": {"all": {"value": "free"}},
            "exact": "where(r < a, sqrt(max(1 - r^2, 0)), free)",
            "parameters": {"r": "sqrt(sum(x^2))", "a": 0.697965148223, "free": "-a^2*log(r/2)/sqrt(1 - a^2)"},
        },
    ),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[slow] * (number > 8)) for number, name in enumerate(KNOWN)])
def test_closed_forms(name):
    assert_exact(steady(**KNOWN[name][1]), KNOWN[name][0])


@slow
def test_a_density_finds_the_deeper_of_two_wells():
    def weight(x):
        return np.exp((x**2 / 2 - x**4 / 4 + 0.05 * x) / 0.05)

    problem = steady(domain=[-2, 2], diffusivity=0.05, velocity="x - x^3 + 0.05", initial="normpdf((x + 1)/0.2)/0.2")
    assert_exact(problem, 1e-4, lambda x: weight(x[0]) / quad(weight, -4, 4)[0])


@slow
@pytest.mark.parametrize("faces", [CLOSED, None])
def test_kramers_density_is_gibbs_s(faces):
    def weight(x):
        return np.exp(x**2 - x**4 / 2)

    flow = {"velocity": ["x[1]", "x[0] - x[0]^3 - x[1]"], "diffusivity": [0, 0.5], "boundary": faces}
    problem = steady(dimension=2, domain=[-3.5, 3.5], initial="exp(-2*sum(x^2))*2/pi", **flow)
    assert_exact(problem, 2e-3, lambda x: weight(x[0]) / quad(weight, -4, 4)[0] * np.exp(-(x[1] ** 2)) / np.sqrt(np.pi))


@slow
def test_a_flow_that_turns_across_the_box_loses_no_mass():
    flow = {"velocity": ["-x[0] - 2*x[1]", "2*x[0] - x[1]"], "diffusivity": 0.5, "exact": "exp(-sum(x^2))/pi"}
    assert_exact(steady(dimension=2, domain=[-3, 3], initial="exp(-5*sum((x - [1, 0])^2))*5/pi", **flow), 1e-3)


def test_closed_faces_on_which_the_diffusivity_vanishes():
    wright = {"velocity": "0.5 - 1.5*x", "diffusivity": "x*(1 - x)/2", "exact": "12*x*(1 - x)^2"}
    assert_exact(steady(initial=1, boundary=CLOSED, **wright), 1e-3)


def test_the_bar_covers_a_best_control_that_lies_just_off_the_scan():
    browne = {"drift": "0.5 + 0.1*f", "diffusion": "sqrt(1 + 0.09*f^2)", "controls": {"f": [0, 2]}, "optimise": "min"}
    exact = "exp(-(0.5 + sqrt(0.25 + 1/9))*x)"
    assert_exact(steady(domain=[0, 5], boundary={"x_low": {"value": 1}}, exact=exact, **browne), 1e-3)


def _consol(x):
    """Vasicek's bond prices, integrated over their maturities."""

    def bond(t):
        b = -np.expm1(-0.05 * t) / 0.05
        return np.exp((0.04 - 0.012**2 / 2 / 0.05**2) * (b - t) - 0.012**2 * b**2 / 0.2 - b * x[0])

    return quad_vec(bond, 0, 4000)[0]


def test_growth_far_away_does_not_swamp_a_finite_value():
    assert_exact(steady(domain=[-0.02, 0.1], drift="0.05*(0.04 - x)", diffusion=0.012, driver="1 - x*y"), 1e-2, _consol)


RADIATOR = {"x_low": {"flux": 0}, "x_high": {"flux": "4.536e-8*(y^4 - 81)"}}
MARKET = {"domain": [0.5, 5], "drift": "(0.02 + 0.05*p - c)*x", "diffusion": "0.2*p*x", "optimise": "max"}
MARKET |= {"controls": {"p": [0, 1], "c": [0.01, 0.1]}}
CLASSICS = {
    "a radiating face, whose other root is negative": (
        1e-3,
        {"domain": [0, 0.1], "initial": 300, "diffusivity": 20, "driver": 1e6, "boundary": RADIATOR},
        "(1e5/4.536e-8 + 81)^0.25 + 25000*(0.01 - x^2)",
    ),
    "the mass on a ring": (
        1e-6,
        {"domain": [0, "2*pi"], "initial": 1, "diffusivity": 0.1, "boundary": {"all": "periodic"}}
        | {"velocity": "(1 - 0.09*sin(x))/(1 + 0.9*cos(x))"},
        "1 + 0.9*cos(x)",
    ),
    "the mass of a sediment": (
        5e-3,
        {"domain": [0, 0.01], "initial": 1, "velocity": -2e-7, "diffusivity": 4e-12, "boundary": CLOSED},
        "500*exp(-5e4*x)",
    ),
    "a front whose place the mass sets": (
        1e-6,
        {"initial": 0.3, "velocity": "y - 1", "diffusivity": 0.02, "boundary": CLOSED},
        "1/(1 + exp(50*x)/(exp(15) - 1))",
    ),
    "the mass under jumps": (
        1e-3,
        {"domain": [-5, 5], "initial": "normpdf(x)", "velocity": "-x", "diffusivity": 0.5}
        | {"jumps": [{"rate": 2, "law": {"double_exponential": [0.5, 2, 2]}, "state": "x - J"}]},
        "exp(1)/2*(exp(-2*x)*erfc(1 - x) + exp(2*x)*erfc(1 + x))",
    ),
    "the product of an enzyme": (
        1e-4,
        {"unknowns": ["s", "c", "p"], "diffusivity": 1, "boundary": CLOSED, "initial": {"s": "2*x", "c": 0, "p": 0}}
        | {"driver": {"s": "c - 10*s*(0.1 - c)", "c": "10*s*(0.1 - c) - 3*c", "p": "2*c"}},
        {"s": 0, "c": 0, "p": 1},
    ),
    "Hartmann's flow, which gradients couple": (
        5e-5,
        {"unknowns": ["v", "b"], "domain": [-1, 1], "diffusivity": 1, "boundary": COLD}
        | {"driver": {"v": "1 + 20*grad_b", "b": "20*grad_v"}},
        {"v": "(1 - cosh(20*x)/cosh(20))/20", "b": "(sinh(20*x)/sinh(20) - x)/20"},
    ),
    "a pole in the hole of an annulus": (
        1e-2,
        {"dimension": 2, "domain": [-1, 1], "diffusivity": 1, "driver": "-1/r^3", "inside": "r < 1 and r > 0.4"}
        | {"outside": "1/max(r, 0.4)", "parameters": {"r": "sqrt(sum(x^2))"}},
        "1/max(r, 0.4)",
    ),
    "a stock loan, which grows where it is 0": (
        1e-3,
        {"domain": [50, 200], "drift": "-0.05*x", "diffusion": "0.15*x", "driver": "0.02*y"}
        | {"obstacle": "max(x - 100, 0)", "parameters": {"p": "(0.06125 + sqrt(0.06125^2 - 0.0009))/0.0225"}},
        "where(x < 100*p/(p - 1), 100/(p - 1)*(x*(p - 1)/(100*p))^p, x - 100)",
    ),
    "Kifer's put, which is called at one point": (
        1e-2,
        {"domain": [100, 150], "drift": "0.05*x", "diffusion": "0.3*x", "driver": "-0.05*y"}
        | {"obstacle": "max(100 - x, 0)", "upper_obstacle": "max(100 - x, 0) + 5"},
        "5*(x/100)^(-10/9)",
    ),
    "reinsurance, whose control can end the noise": (
        1e-3,
        {"domain": [0, 10], "drift": "0.3*b - 0.1", "diffusion": "b", "controls": {"b": [0, 1]}, "optimise": "min"}
        | {"boundary": {"x_low": {"value": 1}}},
        "exp(-0.45*x)",
    ),
    "Merton's logarithm": (1e-2, MARKET | {"driver": "log(c*x) - 0.04*y"}, "(log(0.04*x) + 0.25)/0.04"),
    "Merton's power": (1.0, MARKET | {"driver": "-1/(c*x) - 0.04*y"}, "-1/(0.0378125^2*x)"),
    "ruin by claims, whose rule a trial of the box keeps": (
        1e-3,
        {"domain": [0, 20], "drift": 1.2, "diffusion": 0, "driver": "-0.03*y", "inside": "x >= 0", "outside": 1}
        | {"jumps": [{"rate": 1, "law": {"exponential": 1}, "state": "x - J"}]}
        | {"parameters": {"R": "(0.17 + sqrt(0.17^2 + 0.144))/2.4"}},
        "(1 - R)*exp(-R*x)",
    ),
}


@slow
@pytest.mark.parametrize("name", CLASSICS)
def test_classic_problems(name):
    tolerance, keys, exact = CLASSICS[name]
    assert_exact(steady(**keys, exact=exact), tolerance)


EPIDEMIC = {"unknowns": ["S", "I"], "driver": {"S": "-1.3*S*I", "I": "1.3*S*I - I"}, "initial": {"S": 0.95, "I": 0.05}}
BURSTS = {"domain": [0, 30], "velocity": "-x", "diffusivity": 0, "initial": "x^4*exp(-2*x)"}
BURSTS |= {"jumps": [{"rate": 5, "law": {"exponential": 1}, "state": "x - J"}], "boundary": {"x_low": {"value": 0}}}


@slow
@pytest.mark.parametrize(
    ("keys", "why"), [(EPIDEMIC | {"diffusivity": 0.1, "boundary": CLOSED}, "whole family"), (BURSTS, "fades to 0")]
)
def test_a_limit_that_long_steps_would_get_wrong_is_not_given(keys, why):
    with pytest.warns(bp.AccuracyWarning, match=why):
        assert bp.solve(steady(**keys), bp.Settings(tolerance=1e-3)).attrs["status"] == "blow-up"


@slow
def test_a_disturbance_grows_into_turings_pattern_and_not_back_to_the_flat_state():
    problem = steady(
        unknowns=["a", "b"],
        diffusivity={"a": 0.01, "b": 0.4},
        driver={"a": "0.1 - a + a^2*b", "b": "0.9 - a^2*b"},
        initial={"a": "1 + 0.001*cos(2*pi*x)", "b": 1},
        boundary=CLOSED,
    )
    ds, x = bp.solve(problem, bp.Settings(tolerance=1e-3)), np.linspace(0, 1, 201)
    u = bp.evaluate(ds, 0, x)

    def slopes(x, v):
        return [v[2], v[3], (v[0] - 0.1 - v[0] ** 2 * v[1]) / 0.01, (v[0] ** 2 * v[1] - 0.9) / 0.4]

    rough = np.vstack([u, np.gradient(u, x, axis=1)]).round(1)
    found = solve_bvp(slopes, lambda low, high: [*low[2:], *high[2:]], x, rough, tol=1e-8, max_nodes=10**5)
    assert np.ptp(u[0]) > 2
    assert (np.abs(found.sol(x)[:2] - u).max(axis=1) <= ds["error"]).all()


CYCLE = {"unknowns": ["a", "b"], "driver": {"a": "1 - 4*a + a^2*b", "b": "3*a - a^2*b"}, "initial": {"a": 1.2, "b": 3}}


@pytest.mark.parametrize(
    ("keys", "how"),
    [
        ({"driver": "3.6*exp(y)"}, "blows up"),
        ({"driver": "12*y + 1"}, "grows without bound"),
        pytest.param({"dimension": 2, "driver": "6.82*exp(y)"}, "blows up", marks=slow),
        pytest.param({**CYCLE, "boundary": CLOSED}, "keeps moving", marks=slow),
    ],
)
def test_where_there_is_none_it_says_so(keys, how):
    with pytest.warns(bp.AccuracyWarning, match=f"no steady state .* {how}"):
        ds = bp.solve(steady(**{"diffusivity": 1, "boundary": COLD} | keys))
    assert ds.attrs["status"] == "blow-up"
    assert ds.u.isnull().all()


@slow
def test_a_payment_that_outgrows_its_discount_has_no_value():
    with pytest.warns(bp.AccuracyWarning, match="no (finite )?steady state"):
        bp.solve(steady(**GROWING, driver="x - 0.01*y"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"driver": "t - y"}, "driver: it depends on t, so there is no steady state"),
        ({"driver": lambda t, x, y: np.exp(-t) - y}, "driver: it depends on t"),
        ({"driver": "T - y"}, "'T' is the horizon, which is infinite"),
        ({"events": [{"times": [1], "value": "y + 1"}]}, "events: they happen at dates"),
        ({"driver": "cos(pi*x)", "boundary": CLOSED}, "leaves a constant free in u"),
        ({"driver": 1, "initial": 1, "boundary": {"all": "periodic"}}, "leaves a constant free"),
        ({"drift": "-x", "driver": "x"}, "leaves a constant free"),
        ({"velocity": 1, "boundary": CLOSED}, "leaves a constant free"),
        ({"unknowns": ["a", "b"], "driver": {"a": "x + b - a", "b": "a - b"}}, "constant free in a and b"),
    ],
)
def test_bad_problems(keys, message):
    with pytest.raises(bp.InputError, match=message):
        bp.solve(steady(diffusivity=1, **keys))


def test_trees_refuse_it():
    with pytest.raises(bp.InputError, match=r'cannot take an infinite horizon\. Use "implicit"'):
        solve_case("perpetual_put", "stepper=branching")


@pytest.mark.slow
def test_a_store_holds_one_time_and_reads_at_any(tmp_path):
    problem, settings = cases.load("perpetual_put")
    ds = bp.solve(problem, settings, store=tmp_path / "put.zarr")
    assert_same_bits(ds, bp.solve(problem, settings))
    assert problem.horizon == np.inf
    assert ds.attrs["problem"]["horizon"] == "infinite"
    assert np.ptp(bp.evaluate(ds, [0, 7, np.inf], 100)) == 0
    assert bp.evaluate(ds, 0, [50, 100], variable="exercise").tolist() == [1, 0]
    assert bp.evaluate(ds, 0, 100, variable="time_derivative") == pytest.approx(0, abs=1e-8)
    with pytest.raises(bp.InputError, match="stored at time 0"):
        bp.evaluate(ds, -1, 100)


def test_sensitivities_and_a_repeat():
    keys = {"diffusivity": 1, "driver": "1 - k^2*y", "boundary": COLD, "parameters": {"k": 2.0}}

    def middle(k):
        return (1 - 1 / np.cosh(k / 2)) / k**2

    ds = bp.solve(steady(**keys), bp.Settings(tolerance=1e-6, sensitivities=["k"]))
    slope, bar = (
        bp.evaluate(ds, 0, 0.5, variable=name, parameter="k") for name in ("sensitivity", "sensitivity_error")
    )
    assert abs(slope - (middle(2 + 1e-5) - middle(2 - 1e-5)) / 2e-5) <= bar < 1e-4
    again = bp.solve(steady(**keys | {"parameters": {"k": 2.5}}), like=ds)
    assert bp.evaluate(again, 0, 0.5) == pytest.approx(middle(2.5), abs=1e-6)
