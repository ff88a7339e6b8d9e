"""Terms in conservation form along paths."""

import numpy as np
import pytest

import bsde_pipeline as bp
from tests.solvers.pathwise.support import assert_meets, estimated

MATRIX = [["1 + x[1]^2", "x[0]*x[1]/2"], ["x[0]*x[1]/2", "1 + x[0]^2"]]


def spreading(**terms):
    return bp.Problem(**{"domain": [-1, 1], "horizon": 0.1, "driver": 0} | terms)


@pytest.mark.parametrize("velocity", ["-x", pytest.param(lambda t, x: -x, marks=pytest.mark.slow)])
def test_a_stationary_density_stays(velocity):
    problem = spreading(dimension=20, diffusivity=1, velocity=velocity, initial="exp(-sum(x^2)/2)")
    assert_meets(problem, 0.3, 1e-2, np.exp(-0.9))


def test_a_diffusivity_of_x_in_twenty_dimensions():
    growth = np.exp(0.22)  # |x|² grows at the rate 2d + (2 + 4/d)·|x|².
    problem = spreading(dimension=20, diffusivity="1 + mean(x^2)", initial="sum(x^2)")
    assert_meets(problem, 0.3, 0.05, 1.8 * growth + 40 * (growth - 1) / 2.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["estimate", "branching", "quadrature"])
def test_a_matrix_beside_a_velocity(method):
    problem = spreading(dimension=2, diffusivity=MATRIX, velocity=[1, 0], initial="x[0]")
    truth = 2 - 1.7 * np.exp(0.05)
    if method == "estimate":
        assert_meets(problem, 0.3, 5e-3, truth)
    else:
        ds = bp.solve(problem, bp.Settings(tolerance=2e-2, stepper=method))
        assert abs(bp.evaluate(ds, 0.1, 0.3, 0.3) - truth) <= ds["error"] <= 2e-2


@pytest.mark.parametrize(
    ("diffusivity", "x", "message"),
    [
        ("1 + y^2", 0, "y in the diffusivity.*implicit"),
        ("1 + (x[0] > 1000)", 1000.2, "discontinuous diffusivity.*implicit"),
        ("x[0]", -1, "negative diffusivity"),
        ([[1, 2], [2, 1]], 0, "eigenvalue -1"),
    ],
)
def test_what_has_no_paths_is_refused(diffusivity, x, message):
    with pytest.raises(bp.InputError, match=message):
        estimated(spreading(dimension=2, domain=None, diffusivity=diffusivity, initial="x[0]"), x, 0.1)
