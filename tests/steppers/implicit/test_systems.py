"""Systems by implicit steps, against closed forms, matrix exponentials and ODE solvers."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import bsde_pipeline as bp
from pipelines import cases
from tests.support import assert_same_bits, quietly


def pair(**changes):
    base = {"unknowns": ["a", "b"], "domain": [-1, 1], "horizon": 1, "diffusion": 0.5, "terminal": "cos(x)"}
    return bp.Problem(**base | changes)


def assert_meets(equation, tolerance, truth):
    """`truth` gives a row for each unknown."""
    ds = bp.solve(equation, bp.Settings(tolerance=tolerance))
    x = cases.random_points(equation.domain, 200)
    errors = np.abs(bp.evaluate(ds, equation.frame.answer_time, *x) - truth(x)).max(axis=1)
    assert ds.attrs["stepper"] == "implicit"
    assert (errors <= ds["error"] + 1e-13).all()
    assert (ds["error"] <= (list(tolerance.values()) if isinstance(tolerance, dict) else tolerance)).all()
    return ds


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("regimes", "close_out", "merton_put", "kou_put"),
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("epidemic", "competition", "bates_call", "gray_scott")
        ),
    ],
)
def test_the_worked_problems_meet_their_tolerance(name):
    equation, settings = cases.load(name)
    ds = bp.solve(equation, settings)
    assert (cases.errors(ds, name) <= ds["error"].values).all()
    assert ds["error"].max() <= settings.tolerance


@pytest.mark.parametrize(
    ("rate", "dimension", "faces"),
    [(2, 1, None), (1e6, 1, None), (300, 1, "periodic"), pytest.param(1e4, 2, "periodic", marks=pytest.mark.slow)],
)
def test_switching_of_any_speed_between_noise_and_none(rate, dimension, faces):
    switching = pair(
        dimension=dimension,
        domain=[-np.pi, np.pi],
        diffusion={"a": 1, "b": 0},
        driver={"a": "q*(b - a)", "b": "3*q*(a - b)"},
        terminal={"a": "cos(sum(x))", "b": "-2*cos(sum(x))"},
        parameters={"q": rate},
        boundary=faces and {"all": faces},
    )
    amplitudes = expm(np.array([[-rate - dimension / 2, rate], [3 * rate, -3 * rate]])) @ [1, -2]
    assert_meets(switching, 10.0 ** (dimension - 5), lambda x: np.outer(amplitudes, np.cos(x.sum(axis=0))))


@pytest.mark.slow
def test_a_chain_of_many_regimes():
    count = 8
    names, volatilities = [f"r{k}" for k in range(count)], np.linspace(0.1, 1, count)
    generator = 40 * (np.roll(np.eye(count), 1, axis=1) - np.eye(count))
    chain = pair(
        unknowns=names,
        diffusion=dict(zip(names, volatilities, strict=True)),
        driver={name: f"40*({names[(k + 1) % count]} - y)" for k, name in enumerate(names)},
    )
    amplitudes = expm(generator - np.diag(volatilities**2 / 2)).sum(axis=1)
    assert_meets(chain, 1e-4, lambda x: np.outer(amplitudes, np.cos(x[0])))


def test_stiff_chemistry_whose_unknowns_differ_by_orders():
    """Robertson's reactions, well mixed between closed walls."""
    reactions = pair(
        unknowns=["A", "B", "C"],
        horizon=40,
        terminal=None,
        initial={"A": 1, "B": 0, "C": 0},
        driver={"A": "-0.04*A + 1e4*B*C", "B": "0.04*A - 1e4*B*C - 3e7*B^2", "C": "3e7*B^2"},
        boundary={"all": {"derivative": 0}},
    )

    def rates(t, y):
        return [-0.04 * y[0] + 1e4 * y[1] * y[2], 0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]

    final = solve_ivp(rates, (0, 40), [1, 0, 0], "Radau", rtol=1e-11, atol=1e-15).y[:, -1:]
    assert_meets(reactions, {"A": 1e-4, "B": 1e-8, "C": 1e-4}, lambda x: final)


def test_by_default_each_unknown_gets_three_digits_of_its_own():
    scaled = pair(driver={"a": "-1e9*b", "b": "1e-9*a"}, terminal={"a": "cos(x)", "b": 0})
    ds = bp.solve(scaled)
    truth = np.exp(-1 / 8) * np.array([np.cos(1), 1e-9 * np.sin(1)])
    assert (np.abs(bp.evaluate(ds, 0, 0) - truth) <= ds["error"]).all()
    assert (ds["error"] <= 1.01e-3 * truth).all()


def test_drivers_read_the_gradients_of_other_unknowns():
    """A damped wave: a and b carry each other along."""
    wave = pair(diffusion={"a": 0.5, "b": 0.5}, driver={"a": "grad_b", "b": "2*z_a"}, terminal={"a": "cos(x)", "b": 0})
    assert_meets(wave, 1e-4, lambda x: np.exp(-1 / 8) * np.array([np.cos(x[0]) * np.cos(1), -np.sin(x[0]) * np.sin(1)]))


def test_an_event_reads_all_unknowns_on_its_far_side():
    swap = {"times": [0.5], "state": "x + 1", "value": {"a": "b", "b": "a + y"}}
    swapped = pair(driver=0, terminal={"a": "cos(x)", "b": "x"}, events=[swap, {"times": [0.5], "value": {"a": "2*y"}}])
    ds = assert_meets(swapped, 1e-5, lambda x: np.array([x[0] + 1, 2 * np.exp(-1 / 8) * np.cos(x[0] + 1) + x[0] + 1]))
    assert bp.evaluate(ds, 0.5, 0.2, unknown="a") == pytest.approx(1.2, abs=1e-5)


def test_a_note_that_knocks_in_and_one_that_knocks_out_make_the_plain_one():
    note = pair(
        unknowns=["plain", "waiting", "out"],
        domain=[90, 110],
        diffusion="0.25*x",
        driver="-0.02*y",
        terminal={"plain": "put", "waiting": 0, "out": "put"},
        events=[{"every": 0.25, "value": {"waiting": "where(x < 85, plain, y)", "out": "y*(x >= 85)"}}],
        parameters={"put": "max(100 - x, 0)"},
    )
    ds = bp.solve(note, bp.Settings(tolerance=2e-3))
    plain, waiting, out = bp.evaluate(ds, 0, 100)
    assert abs(plain - 9.750666) <= ds["error"][0] + 1e-6
    assert abs(plain - waiting - out) <= ds["error"].sum()
    assert 0 < out < waiting


def test_a_face_mixes_kinds_and_passes_one_unknown_into_another():
    exact = {"a": "exp(-t/8)*sin(x)", "b": "exp(-t/8)*cos(x)"}
    faces = {
        "x_low": {"value": {"a": 0}, "derivative": {"b": 0}},
        "x_high": {"derivative": {"a": "b", "b": "-a"}},
    }
    mixed = pair(domain=[0, 1], driver=0, terminal=None, initial=exact, boundary=faces)
    assert_meets(mixed, 1e-5, lambda x: np.exp(-1 / 8) * np.array([np.sin(x[0]), np.cos(x[0])]))


@pytest.mark.slow
def test_an_obstacle_holds_one_unknown_under_a_stiff_coupling():
    """With equal dynamics and fast switching, both are the American put."""
    put, _ = cases.load("american_put")
    given = {"domain": put.domain, "horizon": put.horizon, "drift": put.drift, "diffusion": put.diffusion}
    switching = pair(
        **{name: (lambda t, x, f=value: f(t, x)) if callable(value) else value for name, value in given.items()},
        driver={"a": "-0.06*y + 1e7*(b - a)", "b": "-0.06*y + 1e7*(a - b)"},
        terminal="max(40 - x, 0)",
        obstacle={"a": "max(40 - x, 0)"},
    )
    ds = bp.solve(switching, bp.Settings(tolerance=1e-3))
    for known in cases.references("american_put"):
        assert (np.abs(bp.evaluate(ds, 0, *known.x) - known.u) <= ds["error"] + 1e-5).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "driver",
    [
        lambda t, x, y: np.array([-y[0] * y[1], y[0] - y[1]]),
        {"a": lambda t, x, y, b: -y * b, "b": lambda t, x, a, b: a - b},
    ],
    ids=["one for all", "one for each"],
)
def test_python_functions_give_what_formulas_do(driver):
    written = pair(driver={"a": "-a*b", "b": "a - b"}, terminal={"a": "cos(x)", "b": 1})
    coded = pair(driver=driver, terminal=lambda x: [np.cos(x[0]), 1])
    one, other = (bp.solve(equation, bp.Settings(tolerance=1e-4)) for equation in (written, coded))
    assert (np.abs(bp.evaluate(one, 0, 0.3) - bp.evaluate(other, 0, 0.3)) <= one["error"] + other["error"]).all()
    assert_same_bits(other, bp.solve(coded, bp.Settings(**other.attrs["settings"])))


def test_a_system_that_blows_up_says_so():
    ds = quietly(bp.solve, pair(driver={"a": "b^2", "b": "a^2"}, terminal=2), bp.Settings(tolerance=1e-2))
    assert ds.attrs["status"] == "blow-up"


@pytest.mark.slow
def test_a_missed_tolerance_names_its_unknown():
    settings = bp.Settings(tolerance={"a": 1, "b": 1e-13}, budget=0.5)
    with pytest.warns(bp.AccuracyWarning, match="1e-13 for b was not met"):
        bp.solve(pair(driver={"a": "-b", "b": "a"}), settings)
