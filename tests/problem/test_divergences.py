"""Terms in conservation form expand to the same coefficients from formulas and from Python functions."""

import numpy as np
import pytest

import bsde_pipeline as bp
from bsde_pipeline.problem.formulas.expression import Formula

X = np.random.default_rng(0).uniform(0.2, 1, (3, 7))
SQUARES, MATRIX = (X**2).sum(axis=0), np.array([[1.0, 2, 0], [0, 3, 1], [1, 0, -1]])


def expanded(**terms):
    return bp.Problem(dimension=3, horizon=1, driver=0, initial=0, **terms)


@pytest.mark.parametrize(
    ("velocity", "divergence", "is_formula"),
    [
        ("-x", -3, True),
        ("x[1]^2", 2 * X[1], True),
        ("x*sum(x^2)", 5 * SQUARES, True),
        ("x/sqrt(sum(x^2))", 2 / np.sqrt(SQUARES), True),
        (["x[0]*x[1]", "sin(x[1])", "exp(x[0])"], X[1] + np.cos(X[1]), True),
        (f"{MATRIX.tolist()} @ x", 3, True),
        ("x*prod(x)", 6 * X.prod(axis=0), False),
        (lambda t, x: x * (x**2).sum(axis=0), 5 * SQUARES, False),
    ],
)
def test_the_divergence_of_a_velocity(velocity, divergence, is_formula):
    driver = expanded(velocity=velocity).driver
    assert np.allclose(driver(0.0, X, np.full(7, 2.0)), -2 * divergence, rtol=1e-7)
    assert isinstance(driver, Formula) == is_formula


@pytest.mark.parametrize(
    ("diffusivity", "drift"),
    [
        ("1 + mean(x^2)", 2 * X / 3),
        ("1 + tanh(x)*x[0]", X[0] / np.cosh(X) ** 2 + np.tanh(X) * [[1], [0], [0]]),
        (lambda t, x: 1 + (x**2).mean(axis=0), 2 * X / 3),
        ([["2 + x[0]", "x[1]/2", 0], ["x[1]/2", 2, 0], [0, 0, "x[2]^2"]], [1.5 + 0 * X[0], 0 * X[0], 2 * X[2]]),
    ],
)
def test_the_drift_of_a_diffusivity(diffusivity, drift):
    assert np.allclose(expanded(diffusivity=diffusivity).drift(0.0, X), drift, rtol=1e-7, atol=1e-9)
