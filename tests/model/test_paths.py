"""One step's expectation is taken by Gauss–Hermite quadrature, so that orders are measured without noise."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm

from bsde_pipeline.analysis.degenerate import find_degenerate
from bsde_pipeline.analysis.probing import analyse
from bsde_pipeline.model import path_schemes
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem.settings import Settings
from tests.support import case_error, order, problem

STEPS = np.array([0.02, 0.01, 0.005])


def dynamics_of(**changes):
    with np.errstate(all="ignore"):
        return analyse(problem(**{"terminal": 0} | changes), Settings()).dynamics


def after_one_step(paths, x, dt, nodes=6):
    """End points of shape (d, n), and their weights."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=paths.method.width))).T
    ends = paths.advance(0.0, dt, np.array(x)[:, None], [points[index]])
    return ends, (weights[index] / weights.sum()).prod(axis=0)


def generator(drift, columns, power):
    """For dX = A X dt + Σ B_k X dW_k, the matrix of the linear ODE for the tensor of moments E[X ⊗ ... ⊗ X]."""

    def acting(factors):
        result = np.eye(1)
        for position in range(power):
            result = np.kron(result, factors.get(position, np.eye(len(drift))))
        return result

    pairs = itertools.product(columns, itertools.combinations(range(power), 2))
    return sum(acting({k: drift}) for k in range(power)) + sum(acting({i: b, j: b}) for b, (i, j) in pairs)


def moment_order(paths, drift, columns):
    """The global order in the second and third moments: the local one, less 1."""
    x, errors = np.array([1.0, 0.7]), []
    for dt in STEPS:
        ends, weights = after_one_step(paths, x, dt)
        second = np.einsum("in,jn,n", ends, ends, weights).ravel() - expm(generator(drift, columns, 2) * dt) @ np.kron(
            x, x
        )
        third = np.einsum("in,jn,kn,n", ends, ends, ends, weights).ravel()
        third -= expm(generator(drift, columns, 3) * dt) @ np.kron(x, np.kron(x, x))
        errors.append(np.abs(second).max() + np.abs(third).max())
    return order(STEPS, errors) - 1


DRIFT = np.array([[-0.4, 0.8], [-0.3, 0.2]])
CROSSED = [np.array([[0, 0.7], [0, 0]]), np.array([[0, 0], [0.5, 0]])]
OWN = [np.diag([0.6, 0]), np.diag([0, 0.5])]
FULL = [np.array([[0.3, 0.6], [-0.4, 0.1]]), np.array([[0.2, -0.5], [0.5, 0.4]])]


@pytest.mark.parametrize(("scheme", "expected"), [("euler", 1), ("weak2", 2)])
@pytest.mark.parametrize("rho", [0, 0.6])
@pytest.mark.parametrize(
    ("diffusion", "columns", "separable"),
    [
        ("[0.6, 0.5]*x", OWN, True),
        (["0.7*x[1]", "0.5*x[0]"], CROSSED, False),
        ([["0.3*x[0] + 0.6*x[1]", "0.2*x[0] - 0.5*x[1]"], ["0.1*x[1] - 0.4*x[0]", "0.5*x[0] + 0.4*x[1]"]], FULL, False),
    ],
)
def test_weak_order(scheme, expected, rho, diffusion, columns, separable):
    equation = problem(dimension=2, terminal=0, drift=f"{DRIFT.tolist()} @ x", diffusion=diffusion, correlation=rho)
    mixed = [columns[0] + rho * columns[1], np.sqrt(1 - rho**2) * columns[1]]
    paths = Paths(Dynamics(equation, separable=separable), scheme, 1)
    assert moment_order(paths, DRIFT, mixed) == pytest.approx(expected, abs=0.1)


def test_weak_order_of_the_scheme_for_high_dimensions(monkeypatch):
    monkeypatch.setattr(path_schemes, "_MOST_COLUMNS", 1)
    equation = problem(dimension=2, terminal=0, drift=f"{DRIFT.tolist()} @ x", diffusion=["0.7*x[1]", "0.5*x[0]"])
    paths = Paths(Dynamics(equation), "weak2", 1)
    assert paths.method.width == 4
    assert moment_order(paths, DRIFT, CROSSED) == pytest.approx(2, abs=0.1)


def test_weak2_keeps_its_order_when_coefficients_depend_on_time():
    paths, errors = Paths(dynamics_of(drift="cos(3*t + 1)*x", diffusion="(0.5 + t)*x"), "weak2", 1), []
    for dt in STEPS:
        ends, weights = after_one_step(paths, [1.0], dt)
        exact = np.exp(2 * (np.sin(3 * dt + 1) - np.sin(1)) / 3 + ((0.5 + dt) ** 3 - 0.125) / 3)
        errors.append(abs(ends[0] ** 2 @ weights - exact))
    assert order(STEPS, errors) - 1 == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "expected"), [("euler", 1), ("weak2", 2)])
def test_order_in_a_whole_solve(scheme, expected):
    steps = np.array([1 / 4, 1 / 8, 1 / 16])
    fixed = "problem.dimension=1", "steps=4", "grid.points=41", f"paths.scheme={scheme}", "sampling.stderr=2e-5"
    errors = [case_error("cosine", *fixed, f"paths.step={step}", "polynomials.pieces=12") for step in steps]
    assert order(steps, errors) == pytest.approx(expected, abs=0.3)


def test_known_laws_are_stepped_exactly():
    dynamics = dynamics_of(
        domain=[[1, 2]] * 3, drift=["0.1*x[0]", 0.3, "2*(1 - x[2])"], diffusion=["0.4*x[0]", 0.5, 0.6]
    )
    ends, weights = after_one_step(Paths(dynamics, "exact", 1), [1.5, 1, 2], 1.0, nodes=9)
    mean = np.array([1.5 * np.exp(0.1), 1.3, 1 + np.exp(-2)])
    variance = [mean[0] ** 2 * np.expm1(0.16), 0.25, 0.09 * -np.expm1(-4)]
    np.testing.assert_allclose([ends @ weights, ends**2 @ weights - mean**2], [mean, variance], rtol=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"diffusion": "0.2*x*(1 + (t > 0.9))"},
        {"diffusion": "0.2*min(x, 3)"},
        {"diffusion": "0.2*x", "drift": "1 - x"},
        {"dimension": 2, "drift": "-[1, 2]*x", "correlation": 0.5},
    ],
)
def test_near_misses_are_not_taken_for_known_laws(changes):
    assert dynamics_of(domain=[1, 2], **changes).affine is None


def test_square_root_paths_stay_positive_and_keep_their_moments():
    dynamics = dynamics_of(domain=[0.01, 0.1], drift="0.5*(0.04 - x)", diffusion="0.5*sqrt(x)")
    paths, rng = Paths(dynamics, "weak2", 4), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        (ends,) = paths.advance(0.0, 1.0, np.full((1, 1), 0.02), paths.normals(rng, (400_000,)))
    decay = np.exp(-0.5)
    mean, variance = 0.04 - 0.02 * decay, 0.5 * (0.02 * decay * (1 - decay) + 0.02 * (1 - decay) ** 2)
    assert ends.min() == 0
    for sample, exact in ((ends, mean), ((ends - mean) ** 2, variance)):
        assert abs(sample.mean() - exact) < 4 * sample.std() / np.sqrt(len(sample))


@pytest.mark.parametrize(
    ("drift", "diffusion", "boundaries", "roots"),
    [
        (0, 1, [-np.inf, np.inf], [False, False]),
        ("0.1*x", "0.2*x", [0, np.inf], [False, False]),
        ("1 - x", "sqrt(max(x, 0))", [0, np.inf], [True, False]),
        ("-1", "0.2*x", [-np.inf, np.inf], [False, False]),
        ("1 - x", "sqrt((x - 0.1)*(2.3 - x))", [0.1, 2.3], [True, True]),
        ("1 - x", "(x - 0.5)*(1.7 - x)", [0.5, 1.7], [False, False]),
    ],
)
def test_degenerate_boundaries(drift, diffusion, boundaries, roots):
    with np.errstate(all="ignore"):
        found = find_degenerate(Dynamics(problem(drift=drift, diffusion=diffusion)), np.array([[0.5, 1.5]]))
    np.testing.assert_allclose(found.position[0], boundaries, atol=1e-12)
    assert found.root[0].tolist() == roots
