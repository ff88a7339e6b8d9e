"""Helpers that several test files share."""

import warnings

import numpy as np

import bsde_pipeline as bp
from pipelines import cases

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
