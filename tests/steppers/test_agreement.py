"""Trees and finite differences share no step, so each is a check of the other's error bar."""

import numpy as np
import pytest

import bsde_pipeline as bp
from pipelines import cases
from tests.support import problem

PAIR = {"unknowns": ["a", "b"], "terminal": {"a": "cos(x)", "b": "sin(x)"}}
JUMP = {"rate": "1 + tanh(x)", "law": {"normal": [0.2, 0.3]}, "state": "x + J"}
PROBLEMS = {
    "z": {"driver": "y*z[0]"},
    "a system with z": PAIR | {"driver": {"a": "b - z[0]^2/2", "b": "-a*y"}, "diffusion": {"a": 0.5, "b": 0.8}},
    "an obstacle on one unknown": PAIR | {"driver": {"a": "b - a", "b": "-0.5*y"}, "obstacle": {"a": "0.9*cos(x)"}},
    "an event that reads both": PAIR
    | {"driver": "a - 1.1*y", "events": [{"times": [0.5], "value": {"a": "max(a, b)"}, "state": "x + 0.2"}]},
    "a jump with a nonlinear value": {"jumps": [JUMP | {"value": "0.5*y^2 + J"}]},
    "a default with a constant recovery": {"driver": "-0.05*y", "jumps": [{"rate": "0.3*exp(-x)", "value": 0.4}]},
    "jumps in forward time": {
        "terminal": None,
        "initial": "exp(-x^2)",
        "driver": "y*(1 - y)",
        "jumps": [JUMP | {"rate": "2*t", "compensated": True}],
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_branching_and_implicit_agree_within_their_bars(name):
    equation = problem(**PROBLEMS[name])
    trees = bp.solve(equation, bp.Settings(stepper="branching", tolerance=3e-2))
    differences = bp.solve(equation, bp.Settings(stepper="implicit", tolerance=1e-3))
    t, x = equation.frame.answer_time, cases.random_points(equation.domain, 200)
    gaps = np.abs(bp.evaluate(trees, t, *x) - bp.evaluate(differences, t, *x)).max(axis=-1)
    assert (gaps <= trees["error"].values + differences["error"].values).all()
