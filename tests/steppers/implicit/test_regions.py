"""Curved and moving walls, against closed forms, and the order that they keep."""

import numpy as np
import pytest
from scipy import special

import bsde_pipeline as bp
from pipelines import cases
from tests.support import assert_exact, order, solve_case

slow = pytest.mark.slow
ROOT = special.jn_zeros(0, 1)[0]
DISC = {"dimension": 2, "domain": [-1, 1], "driver": 0, "inside": "sum(x^2) < 1"}
SURVIVAL = {
    "domain": [-0.5, 2],
    "horizon": 1,
    "diffusion": 1,
    "driver": 0,
    "terminal": 1,
    "inside": "x > t/2",
    "exact": "where(x > 0, normcdf(x - 0.5) - exp(x)*normcdf(-x - 0.5), 0)",
}
"""The chance that Brownian motion stays above a line, at time 0."""


def mode(x):
    return special.j0(ROOT * np.hypot(*x)) * (np.hypot(*x) < 1)


@pytest.mark.parametrize("name", ["window_barrier", pytest.param("disc", marks=slow)])
def test_the_worked_problems_meet_their_tolerance(name):
    ds = solve_case(name)
    assert cases.errors(ds, name)[0] <= ds["error"] <= ds.attrs["report"]["tolerance"]


def test_a_window_that_a_python_function_gives():
    problem, settings = cases.load("window_barrier")
    ds = bp.solve(problem.replace(inside=lambda t, x: (t < 0.5) | (x[0] > 100)), settings)
    assert cases.errors(ds, "window_barrier")[0] <= ds["error"] <= 1e-3
    assert bp.evaluate(ds, [0.4, 0.6, 0.6], [99, 99, 101], variable="inside").tolist() == [1, 0, 1]


WAVE = "exp(x[0] + x[1]/2 + 0.975*t)"
KNOWN = {
    "a wall that moves": (1e-4, SURVIVAL),
    "the same as a function": (1e-4, SURVIVAL | {"inside": lambda t, x: x[0] > t / 2}),
    "a ring": (
        1e-3,
        DISC
        | {
            "horizon": "infinite",
            "diffusivity": 1,
            "inside": "0.09 < sum(x^2) < 1",
            "outside": "sum(x^2) < 0.5",
            "exact": "clip(log(sum(x^2))/log(0.09), 0, 1)",
        },
    ),
    "a wall whose value changes, under correlation": (
        2e-3,
        DISC | {"horizon": 0.5, "diffusion": 1, "correlation": 0.7, "initial": WAVE, "outside": WAVE, "exact": WAVE},
    ),
    "a disc that grows": (
        1e-3,
        DISC
        | {
            "domain": [-1.6, 1.6],
            "horizon": 0.3,
            "diffusivity": 1,
            "driver": 8,
            "initial": "max(1 - sum(x^2), 0)",
            "inside": "sum(x^2) < 1 + 4*t",
            "exact": "max(1 + 4*t - sum(x^2), 0)",
        },
    ),
    "coefficients that end at the wall": (
        1e-3,
        DISC
        | {
            "horizon": "infinite",
            "diffusivity": "1 + w",
            "driver": "8*w",
            "exact": "max(1 - sum(x^2), 0)",
            "parameters": {"w": "sqrt(1 - sum(x^2))^2"},
        },
    ),
    "a ball": (
        1e-3,
        DISC | {"dimension": 3, "horizon": "infinite", "diffusion": 1, "driver": 3, "exact": "max(1 - sum(x^2), 0)"},
    ),
    "a jump out of it": (
        1e-4,
        {
            "domain": [-1, 1],
            "horizon": "infinite",
            "diffusivity": 1,
            "driver": 0,
            "inside": "abs(x) < 0.9",
            "outside": "abs(x) > 2",
            "jumps": [{"rate": 4, "state": "x + 5"}],
            "exact": "max(1 - cosh(2*x)/cosh(1.8), 0)",
        },
    ),
    "a region for each unknown": (
        1e-4,
        {
            "unknowns": ["a", "b"],
            "domain": [-1, 1],
            "horizon": "infinite",
            "diffusivity": 1,
            "driver": {"a": 2, "b": "12*(1 - a)"},
            "inside": {"a": "abs(x) < 1", "b": "abs(x) < 0.5"},
            "exact": {"a": "1 - x^2", "b": "max(1/16 - x^4, 0)"},
        },
    ),
    "a control": (
        1e-3,
        {
            "domain": [-1, 1],
            "horizon": "infinite",
            "diffusion": 1,
            "drift": "a",
            "driver": 1,
            "controls": {"a": [-1, 1]},
            "optimise": "min",
            "inside": "abs(x) < 0.8",
            "exact": "max(0.8 - abs(x) + (exp(-1.6) - exp(-2*abs(x)))/2, 0)",
        },
    ),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[slow] * bool(number)) for number, name in enumerate(KNOWN)])
def test_closed_forms(name):
    assert_exact(bp.Problem(**KNOWN[name][1]), KNOWN[name][0])


@pytest.mark.slow
def test_a_dataset_places_a_wall_that_was_a_python_function(tmp_path):
    keys = {"horizon": 0.1, "diffusivity": 1, "initial": mode, "inside": lambda t, x: (x**2).sum(axis=0) < 1}
    problem = bp.Problem(**DISC | keys)
    ds = bp.solve(problem, bp.Settings(tolerance=2e-3), store=tmp_path / "drum.zarr")
    x = np.outer(np.exp(1j * np.linspace(0, 6, 200)), [0.98, 0.999, 1.001, 1.02]).ravel()
    x = np.clip([x.real, x.imag], -1, 1)
    assert np.abs(bp.evaluate(ds, 0.1, *x) - mode(x) * np.exp(-(ROOT**2) / 10)).max() <= ds["error"]
    assert not ds.u.where(ds.inside == 0, 0).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "truth", "meshes"),
    [
        (
            DISC | {"horizon": 0.1, "diffusivity": 1, "initial": mode},
            lambda x: mode(x) * np.exp(-(ROOT**2) / 10),
            ([48, 96, 192], [-1.2, 1.2]),
        ),
        (SURVIVAL, None, ([400, 800, 1600], [-1, 7])),
    ],
    ids=["curved", "moving"],
)
def test_the_order_is_two_right_up_to_the_wall(keys, truth, meshes):
    problem, errors, (counts, box) = bp.Problem(**keys), [], meshes
    t, x = problem.frame.answer_time, cases.random_points(problem.domain)
    for count in counts:
        ds = bp.solve(problem, bp.Settings(steps=count // 4, grid={"points": count + 1, "box": box}))
        errors.append(np.abs(bp.evaluate(ds, t, *x) - (truth(x) if truth else problem.exact(t, x))).max())
    assert order(1 / np.array(counts), errors) == pytest.approx(2, abs=0.25)


def test_an_american_option_ends_at_a_wall_as_at_a_face():
    put = {"horizon": 1, "drift": "0.05*x", "diffusion": "0.2*x", "driver": "-0.05*y", "terminal": "max(100 - x, 0)"}
    put |= {"obstacle": put["terminal"], "domain": [90, 120]}
    walled = bp.solve(bp.Problem(**put | {"domain": [80, 120]}, inside="x > 90"), bp.Settings(tolerance=1e-3))
    faced = bp.solve(bp.Problem(**put, boundary={"x_low": {"value": 0}}), bp.Settings(tolerance=1e-3))
    x = np.linspace(90.01, 120, 50)
    assert np.abs(bp.evaluate(walled, 0, x) - bp.evaluate(faced, 0, x)).max() <= walled["error"] + faced["error"]
    assert bp.evaluate(walled, 0, 89.99) == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inside": "sum(x^2) > 3"}, "inside: the region is empty on the domain"),
        ({"inside": "1 - sum(x^2)"}, "inside: it must be a condition"),
        ({"inside": "y > 0"}, "inside: only the driver"),
        ({"inside": None, "outside": 1}, "outside: it is the value beyond a region"),
        ({"coordinates": ["inside", "b"], "inside": "b > 0"}, "results use the name 'inside'"),
    ],
)
def test_bad_regions(changes, message):
    with pytest.raises(bp.InputError, match=message):
        bp.solve(bp.Problem(**DISC | {"horizon": 1, "diffusivity": 1, "initial": 1} | changes))


@slow
@pytest.mark.parametrize(
    ("name", "at"), [("disc", "0.2,0.3"), ("window_barrier", "105"), ("perpetual_put", "100"), ("porous", "0")]
)
def test_the_commands(bsde, tmp_path, name, at):
    file, store = cases.PROBLEMS / f"{name}.toml", tmp_path / "result.zarr"
    assert "NOT" not in bsde("check", file)[1]
    for command in (
        ("solve", file, "--store", store, "--set", "solver.tolerance=1e-2"),
        ("info", store),
        ("eval", store, "--at", at, "--greeks"),
        ("export", store, "-o", tmp_path / "result.nc"),
        ("export", store, "-o", tmp_path / "result.csv"),
        ("plot", tmp_path / "result.nc", "-o", tmp_path / "result.png"),
    ):
        assert bsde(*command)[0] == 0


def test_a_plot_masks_what_is_outside():
    from bsde_pipeline.cli.plots import figure_of

    figure = figure_of(solve_case("disc", "tolerance=1e-2"), "disc", None)
    assert figure.axes[0].collections[0].get_array().mask.mean() == pytest.approx(1 - np.pi / 4, abs=0.02)
