"""Lists and matrices that mix constants, t, x and y, from the parser through both solvers."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import bsde_pipeline as bp

LINEAR = {
    0.1: (0.1, 0, 0, 0),
    "0": (0, 0, 0, 0),
    "t": (0, 1, 0, 0),
    "-x[0]/4": (0, 0, -0.25, 0),
    "t/2 + x[1]/5": (0, 0.5, 0, 0.2),
}
"""Drift entries, with their coefficients of 1, t, x[0] and x[1]."""
NOISES = st.sampled_from([0.2, 0, "0.1 + t/5", "0.2 + 0.05*sin(x[1])"])
DRIVERS = ["-y", "-sum([y, 0, t]*[1, 2, 0])", "-[1, 0] @ ([[y, t], [0, x[0]]] @ [1, 0])", "-mean([[y, 1], [y, t]])[0]"]
SHAPES = [(), (2,), (1, 2), (2, 1), (2, 2), (3, 2, 2)]


def pairs(entries):
    return st.lists(entries, min_size=2, max_size=2)


def mean_at_horizon(drift, start):
    rows = np.array([LINEAR[entry] for entry in drift])
    return solve_ivp(lambda t, x: rows @ [1, t, *x], (0, 0.5), start, rtol=1e-10, atol=1e-12).y[:, -1]


@pytest.mark.slow
@settings(max_examples=4)
@example(["t", 0.1], 0.3, "-y")
@example([0.1, "t"], [["0.1 + t/5", 0], [0.2, 0.2]], DRIVERS[2])
@given(pairs(st.sampled_from(list(LINEAR))), pairs(NOISES) | pairs(pairs(NOISES)), st.sampled_from(DRIVERS))
def test_mixed_lists_solve_and_estimate_to_the_known_mean(drift, diffusion, driver):
    """With a linear drift and payoff, the noise does not move the answer."""
    problem = bp.Problem(
        domain=[[-1, 1], [-1, 1]], horizon=0.5, drift=drift, diffusion=diffusion, driver=driver, terminal="sum(x)"
    )
    truth, asked = np.exp(-0.5) * mean_at_horizon(drift, [0.3, -0.2]).sum(), bp.Settings(tolerance=1e-2)
    small = bp.Settings(steps=4, grid={"points": 11}, sampling={"stderr": 2e-3})
    assert bp.evaluate(bp.solve(problem, small), 0, 0.3, -0.2) == pytest.approx(truth, abs=1e-2)
    assert float(bp.estimate(problem, 0.3, -0.2, settings=asked).u) == pytest.approx(truth, abs=1e-2)


@given(pairs(pairs(st.sampled_from(["1", "t", "y", "x[1]", "t*y"]))), *[st.sampled_from(SHAPES)] * 3)
def test_a_batch_of_any_shape_gives_what_its_points_give(matrix, t_shape, x_shape, y_shape):
    text, rng = str(matrix).replace("'", ""), np.random.default_rng(0)
    t, x, y = rng.random(t_shape), rng.random((2, *x_shape)), rng.random(y_shape)
    names = {"1": 1, "t": t, "y": y, "x[1]": x[1], "t*y": t * y}
    (a, b), (c, d) = ([names[entry] for entry in row] for row in matrix)
    expected = a * x[0] + b * x[1] + t * (c * x[0] + d * x[1])
    for driver in (f"sum([1, t]*({text} @ x))", lambda t, x, y: t * x[0] - y * x[1]):
        found = bp.Problem(dimension=2, horizon=1, diffusion=1, driver=driver, terminal=0).driver(t, x, y)
        np.testing.assert_allclose(*np.broadcast_arrays(found, expected))
        expected = t * x[0] - y * x[1]
