"""Which stepper runs, what the user is told of it, and that a run's settings repeat it."""

import pytest

import bsde_pipeline as bp
from pipelines import cases
from tests.support import assert_same_bits, problem, quietly

WALLED = {"boundary": {"all": {"derivative": 0}}}
SMOOTH = {"dimension": 5, "diffusion": 0.1, "terminal": "cos(mean(x))"}


@pytest.mark.parametrize(
    ("changes", "fields", "stepper", "reason"),
    [
        ({}, {}, "implicit", "fastest"),
        ({}, {"steps": 2}, "branching", "solver.steps is one of the paper's settings"),
        ({}, {"seed": 3, "budget": 5, "grid": {"points": 65}}, "implicit", "fastest"),
        ({}, {"steps": 2, "stepper": "implicit"}, "implicit", "solver.stepper names it"),
        ({}, {"stepper": "branching", "tolerance": 1e-2}, "branching", "solver.stepper names it"),
        (SMOOTH, {"stepper": "quadrature", "tolerance": 1e-1}, "quadrature", "solver.stepper names it"),
        (WALLED, {"steps": 2}, "implicit", "branching cannot take boundary conditions"),
        ({"drift": 8}, {"tolerance": 1e-1}, "quadrature", "follows the drift"),
        (SMOOTH, {"tolerance": 1e-1}, "quadrature", "fastest"),
    ],
    ids=str,
)
def test_the_dataset_names_the_stepper_and_the_reason(changes, fields, stepper, reason):
    attributes = quietly(bp.solve, problem(**changes), bp.Settings(**fields)).attrs
    assert attributes["stepper"] == stepper
    assert reason in attributes["stepper_reason"]


@pytest.mark.parametrize("stepper", ["implicit", "branching"])
def test_check_and_the_summary_name_it(stepper, bsde):
    arguments = cases.PROBLEMS / "toy.toml", "--set", f"solver.stepper={stepper}", "--set", "solver.steps=4"
    for command in (("check", *arguments), ("solve", *arguments, "--store", "out", "--workers", 0), ("info", "out")):
        assert f"{stepper}, because solver.stepper names it" in bsde(*command)[1]


@pytest.mark.parametrize(
    ("changes", "fields", "message"),
    [
        (WALLED, {"stepper": "branching"}, 'branching cannot take boundary conditions. Use "implicit"'),
        (
            {},
            {"stepper": "implicit", "grid": {"kind": "sparse"}},
            'implicit cannot take a sparse grid. Use "branching"',
        ),
        ({}, {"stepper": "implicit", "estimator": "published"}, "implicit cannot take the published estimator"),
        (WALLED, {"grid": {"kind": "sparse"}}, "no stepper takes this problem"),
        ({}, {"stepper": "implict"}, "Did you mean 'implicit'"),
    ],
    ids=str,
)
def test_a_refusal_names_a_stepper_that_would_do(changes, fields, message):
    with pytest.raises(bp.InputError, match=message):
        bp.solve(problem(**changes), bp.Settings(**fields))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "fields"),
    [
        ({}, {}),
        ({"obstacle": "0.7*cos(x)"}, {"tolerance": 1e-4}),
        ({"dimension": 2, "terminal": "max(sum(x), 0)"}, {"tolerance": 1e-2}),
        (WALLED, {"steps": 3}),
        ({}, {"steps": 3}),
        ({}, {"steps": 2, "method": "B", "grid": {"kind": "sparse"}}),
        ({}, {"tolerance": 1e-2, "stepper": "branching"}),
        (SMOOTH, {"tolerance": 1e-1, "stepper": "quadrature"}),
    ],
    ids=str,
)
def test_the_recorded_settings_repeat_the_run(changes, fields):
    first = quietly(bp.solve, problem(**changes), bp.Settings(**fields))
    again = quietly(bp.solve, problem(**changes), bp.Settings(**first.attrs["settings"]))
    assert again.attrs["stepper"] == first.attrs["stepper"]
    assert_same_bits(first, again)


def test_a_true_error_far_outside_the_bar_is_a_warning(bsde):
    arguments = "solve", cases.PROBLEMS / "call.toml", "--workers", 0, "--store"
    assert bsde(*arguments, "right")[0] == 0
    code, _, err = bsde(*arguments, "wrong", "--set", "problem.exact=max(x - 100, 0)")
    assert code == 3
    assert "off the given exact solution" in err
