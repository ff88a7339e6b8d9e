"""Terms in conservation form, against closed forms, and the mass that they keep."""

import numpy as np
import pytest

import bsde_pipeline as bp
from pipelines import cases
from tests.support import assert_exact, order, solve_case

CLOSED = {"all": {"flux": 0}}
PERIODIC = {"domain": [0, "2*pi"], "boundary": {"all": "periodic"}}
slow = pytest.mark.slow


def forward(**keys):
    return bp.Problem(**{"domain": [-1, 1], "horizon": 1, "driver": 0, "initial": keys.get("exact")} | keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["double_well", "density", *(pytest.param(name, marks=slow) for name in ("hot_ring", "porous"))]
)
def test_the_worked_problems_meet_their_tolerance_and_stay_positive(name):
    ds = solve_case(name)
    assert cases.errors(ds, name)[0] <= ds["error"] <= ds.attrs["report"]["tolerance"]
    assert ds.u.isel(time=-1).where(ds.in_domain).min() >= -ds["error"]


LAYERS = "where(x < 0, 2/3*erfc(-x/sqrt(4*t + 1e-300)), 2/3 + erf(x/sqrt(16*t + 1e-300))/3)"
KNOWN = {
    "two layers": (1e-4, {"horizon": 0.2, "diffusivity": "where(x < 0, 1, 4)", "exact": LAYERS}),
    "no noise": (1e-3, {"velocity": "1 + t", "exact": "exp(sin(x - t - t^2/2))", **PERIODIC}),
    "a wall that cools": (
        1e-5,
        {"diffusivity": 2, "exact": "exp(-2*t)*cos(x)", "boundary": {"all": {"flux": "2*tan(1)*y"}}},
    ),
    "a flux shared with a diffusion": (
        1e-5,
        {
            "diffusivity": "1 + 0*x",
            "diffusion": 2,
            "exact": "x^2 + 6*t + sin(pi*x/2)*exp(-3*pi^2*t/4)",
            "boundary": {"all": {"flux": -6}},
        },
    ),
    "a derivative against a flow": (
        1e-4,
        {
            "diffusivity": 1,
            "velocity": 3,
            "exact": "exp(x - 2*t)",
            "boundary": {"x_low": {"derivative": "-y"}, "x_high": {"derivative": "y"}},
        },
    ),
    "Burgers": (1e-3, {"diffusivity": 0.05, "velocity": "y/2", "exact": "(1 - tanh((x - t/2)/0.2))/2"}),
    "Fokker and Planck in a plane": (
        1e-4,
        {
            "dimension": 2,
            "velocity": "-x",
            "diffusivity": 1,
            "exact": "exp(-sum(x^2)/2/s)/s",
            "parameters": {"s": "1 - 0.75*exp(-2*t)"},
        },
    ),
    "a matrix": (
        1e-3,
        {
            "dimension": 2,
            "horizon": 0.1,
            "diffusivity": [[1, 0.6], [0.6, 2]],
            "exact": "exp(-4.2*t)*cos(sum(x))",
            **PERIODIC,
        },
    ),
    "a stiff pair": (
        1e-4,
        {
            "unknowns": ["a", "b"],
            "domain": [0, "pi"],
            "diffusivity": {"a": "1 + 50*(b - a)^2", "b": 1},
            "driver": {"a": "100*(b - a)", "b": "100*(a - b)"},
            "exact": "1 + exp(-t)*cos(x)",
            "boundary": CLOSED,
        },
    ),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[slow] * (number > 4)) for number, name in enumerate(KNOWN)])
def test_closed_forms(name):
    tolerance, keys = KNOWN[name]
    assert_exact(forward(**keys), tolerance)


@pytest.mark.parametrize("start", [0.5, 40])
def test_the_box_of_a_density_follows_its_mass_however_far_paths_go(start):
    names = {"s": "1 - 0.75*exp(-2*t)", "m": f"{start}*exp(-t)"}
    keys = {"velocity": "-x", "diffusivity": 1, "exact": "exp(-(x - m)^2/2/s)/sqrt(s)", "parameters": names}
    ds = assert_exact(forward(domain=[-3, 3], horizon=15, **keys), 1e-3)
    assert start < ds.x0.max() < 1e3  # Paths get to 1e7.


@slow
def test_a_shock_opens_into_a_fan_and_the_bar_covers_its_corners():
    assert_exact(forward(domain=[-1, 2], velocity="y/2", initial="x > 0", exact="clip(x/t, 0, 1)"), 1e-2)


@pytest.mark.parametrize(
    "keys",
    [
        {"diffusivity": "0.01*(2 + x)", "velocity": "sin(3*x) + t"},
        {"diffusivity": "y^2", "velocity": "1 - y"},
        {"diffusivity": lambda t, x: np.where(x[0] < 0.3, 1, 0.01), "velocity": lambda t, x: -x},
        {"dimension": 2, "diffusivity": "0.1 + y", "velocity": ["x[1]", "-x[0]"]},
        {
            "dimension": 2,
            "diffusivity": 0.1,
            "velocity": "cos(pi*x)",
            "boundary": {"x0": "periodic", "x1": {"flux": 0}},
        },
    ],
)
def test_a_pass_keeps_the_mass_to_rounding(keys):
    problem = forward(**{"initial": "exp(-3*sum(x^2))*prod(1 + cos(pi*x))/4", "boundary": CLOSED} | keys)
    ds = bp.solve(problem, bp.Settings(stepper="implicit", steps=12, grid={"points": 25}))
    mass = ds.u.integrate([f"x{axis}" for axis in range(problem.dimension)])
    assert np.ptp(mass.values) < 1e-13 * mass[0]
    assert np.ptp(ds.u.values, axis=0).max() > 0.1


def test_the_order_is_two():
    errors, counts = [], np.array([16, 32, 64])
    # With D = u and v = x, u = 2 + sin(x) is steady under this source.
    source = "(2 + sin(x))*sin(x) - cos(x)^2 + 2 + sin(x) + x*cos(x)"
    problem = forward(
        diffusivity="y", velocity="x", driver=source, initial="2 + sin(x)", boundary={"all": {"value": "2 + sin(x)"}}
    )
    for count in counts:
        ds = bp.solve(problem, bp.Settings(stepper="implicit", steps=int(count), grid={"points": int(count) + 1}))
        errors.append(np.abs(ds.u[-1] - 2 - np.sin(ds.x0)).max())
    assert order(1 / counts, errors) == pytest.approx(2, abs=0.15)


def test_python_functions_give_what_formulas_do_and_their_dataset_reads():
    keys = {"initial": "1 + cos(pi*x)", "horizon": 0.1}
    formulas = forward(diffusivity="1 + y", velocity="x", boundary={"all": {"flux": "y/2"}}, **keys)
    functions = forward(
        diffusivity=lambda t, x, y: 1 + y,
        velocity=lambda t, x: x,
        boundary={"all": {"flux": lambda t, x, y: y / 2}},
        **keys,
    )
    settings = bp.Settings(stepper="implicit", steps=8, grid={"points": 41, "stretch": False})
    one, other = (bp.evaluate(bp.solve(problem, settings), 0.1, 0.3) for problem in (formulas, functions))
    assert one == pytest.approx(other, abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusivity": -1}, "diffusivity: it is -1 .* negative"),
        ({"diffusivity": "x"}, "diffusivity: it is -1 "),
        ({"diffusivity": "y - 0.9"}, "diffusivity: it is -0.3"),
        ({"diffusivity": "y", "driver": -3}, "A negative diffusivity"),
        ({"dimension": 2, "diffusivity": [[1, 2], [2, 1]]}, "has the eigenvalue -1"),
        ({"dimension": 2, "diffusivity": [[1, 0.2], [0, 1]]}, "must be symmetric"),
        ({"dimension": 2, "diffusivity": 1, "correlation": 0.5}, "correlation: it goes with a diffusion"),
        ({"velocity": "grad"}, "velocity: only the driver may depend on grad"),
    ],
)
def test_bad_terms(keys, message):
    with pytest.raises(bp.InputError, match=message):
        bp.solve(forward(initial="prod(cos(x))", **keys))


@pytest.mark.parametrize(
    ("term", "reason"), [("1 + y^2", "y in the diffusivity"), ("1 + (x > 0)", "a discontinuous diffusivity")]
)
def test_trees_refuse_what_cannot_be_expanded(term, reason):
    with pytest.raises(bp.InputError, match=f'cannot take {reason}. Use "implicit"'):
        bp.solve(forward(initial="cos(x)", diffusivity=term), bp.Settings(stepper="branching"))
