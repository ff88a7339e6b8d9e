"""Helpers that several test files share."""

import warnings

import numpy as np

import bsde_pipeline as bp
from pipelines import cases, implicit

TOY = cases.PROBLEMS / "toy.toml"
WAVE = cases.PROBLEMS / "wave.toml"


def problem(**changes):
    """A small problem in one dimension, with some arguments changed."""
    base = {"domain": [-1, 1], "horizon": 1, "diffusion": 0.5, "driver": "-y**3", "terminal": "cos(x)"}
    return bp.Problem(**base | changes)


def solve_case(name, *overrides, **options):
    """Overrides are keys of [solver], unless they name their table."""
    keys = [each if each.startswith(("problem.", "parameters.")) else f"solver.{each}" for each in overrides]
    return bp.solve(*cases.load(name, *keys), **options)


def case_error(name, *overrides, relative=False):
    problem_keys = [each for each in overrides if each.startswith("problem.")]
    return cases.true_error(solve_case(name, *overrides), cases.truth(name, *problem_keys), relative)


def quietly(function, *arguments, **options):
    """For runs that are meant to stop at a cap."""
    with warnings.catch_warnings(action="ignore", category=bp.AccuracyWarning):
        return function(*arguments, **options)


def order(sizes, errors):
    """The slope of log(error) against log(size)."""
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def assert_same_bits(one, other):
    assert set(one.data_vars) == set(other.data_vars)
    for name in one.variables:
        np.testing.assert_array_equal(one[name].values, other[name].values, err_msg=name)
    assert np.isfinite(one.u.values).all()


def settings_flags(*overrides):
    return [part for each in overrides for part in ("--set", f"solver.{each}")]


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


WORKED = {
    "toy": (1e-4, ()),
    "log": (2e-4, ()),
    "wave": (5e-4, ("problem.horizon=10", "problem.domain=[11, 19]")),
    "default_risk": (2e-3, ()),
    "counterparty": (2e-3, ()),
    "basket": (5e-3, ()),
    "cosine": (1e-3, ()),
    "sine": (1e-3, ("problem.dimension=5",)),
    "call": (1e-3, ()),
    "digital": (1e-4, ()),
    "vasicek": (1e-4, ()),
    "cir_bond": (1e-4, ()),
    "variance_call": (1e-5, ()),
    "strong_drift": (1e-4, ()),
    "pension": (1e2, ()),
    "tiny": (1e-8, ()),
    "early_exercise": (2e-3, ()),
    "exchange": (5e-3, ()),
    "twisted": (1e-3, ()),
}
"""Problem files with a known solution: a tolerance, and overrides."""


def assert_meets(equation, tolerance, truth, doubt=0.0, **fields):
    """Solve, and hold u(0, ·) all over the domain against a truth that is good to `doubt`."""
    ds = bp.solve(equation, bp.Settings(tolerance=tolerance, **fields))
    assert cases.true_error(ds, truth) - doubt <= ds["error"] <= tolerance
    return ds


def assert_exact(equation, tolerance, truth=None, **fields):
    """Solve, and hold each unknown at the answer's time against its `exact`, or against a function of x."""
    ds, x = bp.solve(equation, bp.Settings(tolerance=tolerance, **fields)), cases.random_points(equation.domain)
    t = equation.frame.answer_time
    for name, own in zip(equation.unknowns or [None], equation.equations, strict=True):
        error = np.abs(bp.evaluate(ds, t, *x, unknown=name) - (truth(x) if truth else own.exact(t, x))).max()
        assert error <= (ds["error"].sel(unknown=name) if name else ds["error"]) <= tolerance
    return ds


def assert_meets_differences(equation, tolerance, mesh, **fields):
    found = implicit.reference(equation, mesh, 1000)
    assert found.error < tolerance / 5
    return assert_meets(equation, tolerance, lambda x: found.u(x[0]), found.error, **fields)


def assert_meets_references(name, tolerance, *overrides):
    equation, _ = cases.load(name, *overrides)
    ds = bp.solve(equation, bp.Settings(tolerance=tolerance))
    known = [each for each in cases.references(name) if each.dimension == equation.dimension]
    assert known
    for each in known:
        assert abs(bp.evaluate(ds, 0, *each.x) - each.u) - each.within <= ds["error"] <= tolerance


def step_errors(equation, truth, counts, points):
    """Of single passes with so many steps."""
    solved = (bp.solve(equation, bp.Settings(steps=count, grid={"points": points})) for count in counts)
    return [cases.true_error(ds, truth) for ds in solved]
