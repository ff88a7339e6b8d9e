"""Sampled trees for systems and jumps, against closed forms and ordinary differential equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import bsde_pipeline as bp
from pipelines import cases
from tests.support import assert_same_bits, order, problem, quietly

ONE_STEP = bp.Settings(
    stepper="branching", steps=1, grid={"points": 5, "box": [-1, 1]}, sampling={"stderr": 1e-9, "max_samples": 2**13}
)
SHIFT = {"rate": 1.5, "law": {"normal": [0.2, 0.4]}, "state": "x + J"}
SHIFT_FACTOR = np.exp(0.2j - 0.08)
"""E[e^{iJ}]."""


def pair(**changes):
    return problem(**{"unknowns": ["a", "b"], "terminal": {"a": "cos(x)", "b": "sin(x)"}} | changes)


def waves(matrix):
    """The solution of a linear pair that starts as cos(x) and sin(x), given the matrix of its equation for e^{ix}."""
    return lambda x: np.outer(expm(np.array(matrix)) @ [1, -1j], np.exp(1j * x[0])).real


def assert_unbiased(equation, truth, largest_stderr):
    """One step calls g itself, so with a quadratic driver the noise is the only error."""
    start = quietly(bp.solve, equation, ONE_STEP).sel(time=0)
    assert (np.abs(start.u.values - truth(start.x0.values[None])) < 4.5 * start.stderr.values + 1e-9).all()
    assert start.stderr.max() < largest_stderr


def errors(ds, truth):
    x = cases.random_points(np.array(ds.attrs["problem"]["domain"]), 200)
    return np.abs(bp.evaluate(ds, 0, *x) - truth(x)).max(axis=-1)


def assert_meets(equation, tolerance, truth, **fields):
    ds = bp.solve(equation, bp.Settings(stepper="branching", tolerance=tolerance, **fields))
    assert (errors(ds, truth) <= ds["error"].values).all()
    assert (ds.stderr[0] > 0).any()
    return ds


SWITCHING = pair(driver={"a": "b - a", "b": "2*(a - b)"}, diffusion={"a": 1, "b": 0}, drift={"a": 0, "b": 0.5})
SWITCHING_TRUTH = waves([[-1.5, 1], [2, -2 + 0.5j]])


class TestOneLongStep:
    @pytest.mark.slow
    def test_each_type_moves_by_its_own_dynamics(self):
        assert_unbiased(SWITCHING, SWITCHING_TRUTH, 5e-3)

    @pytest.mark.slow
    def test_products_of_two_types(self):
        keys = {"driver": {"a": "a - 2*a*b", "b": "a*b - b + a^2"}, "terminal": {"a": "0.6 + 0.2*x", "b": 0.1}}

        def truth(x):
            def flow(_, y):
                a, b = y.reshape(2, -1)
                return np.ravel([a - 2 * a * b, a * b - b + a**2])

            start = np.ravel([0.6 + 0.2 * x[0], 0.1 + 0 * x[0]])
            return solve_ivp(flow, (0, 0.5), start, rtol=1e-10, atol=1e-12).y[:, -1].reshape(2, -1)

        assert_unbiased(pair(diffusion=0, horizon=0.5, **keys), truth, 1e-2)

    def test_any_number_of_jumps(self):
        exponent = -0.125 + 1.5 * (SHIFT_FACTOR - 1)
        assert_unbiased(problem(driver=0, jumps=[SHIFT]), lambda x: np.exp(1j * x[0] + exponent).real, 5e-3)

    @pytest.mark.slow
    def test_a_jump_into_another_type_beside_a_default(self):
        jumps = [SHIFT | {"value": {"a": "b", "b": "0.5*a"}}, {"rate": {"a": 0.7}, "value": 0}]
        truth = waves([[-2.325, 1.5 * SHIFT_FACTOR], [0.75 * SHIFT_FACTOR, -1.625]])
        assert_unbiased(pair(driver=0, jumps=jumps), truth, 5e-3)

    def test_a_rate_that_depends_on_the_state(self):
        """Falls by half at the rate x, with no noise: 1/x then grows by one in each unit of time, on average."""
        keys = {"domain": [1, 2], "diffusion": 0, "driver": 0, "terminal": "1/x", "horizon": 0.5}
        equation = problem(**keys, jumps=[{"rate": "x", "state": "x/2"}])
        start = quietly(bp.solve, equation, ONE_STEP.replace(grid={"box": None})).sel(time=0, x0=slice(1, 2))
        assert (np.abs(start.u - 1 / start.x0 - 0.5) < 4.5 * start.stderr + 1e-6).all()
        assert 0 < start.stderr.max() < 5e-3


@pytest.mark.slow
def test_the_step_has_order_two():
    """The driver is no polynomial, and the drift that its gradient adds changes along a path."""
    exact = {"a": "sin(x + t)", "b": "cos(x)*exp(t - 1)"}
    driver = {
        "a": "A/8 - cos(x + t) + exp(a*b) - exp(A*B) + 2*(grad[0]^2 - cos(x + t)^2)",
        "b": "-7/8*B + sin(a) - sin(A)",
    }
    equation = pair(driver=driver, terminal=exact, parameters={"A": exact["a"], "B": exact["b"]}, diffusion=0.5)
    counts, fields = np.array([16, 32]), {"grid": {"points": 81}, "sampling": {"stderr": 2e-6, "max_samples": 256}}
    solved = [quietly(bp.solve, equation, bp.Settings(stepper="branching", steps=n, **fields)) for n in counts]
    found = [errors(ds, lambda x: np.array([np.sin(x[0]), np.cos(x[0]) / np.e]))[0] for ds in solved]
    assert order(1 / counts, found) == pytest.approx(2, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        {"method": "B", "substeps": 2},
        {"method": "picard", "substeps": 1},
        {"grid": {"kind": "sparse", "interpolation": "chebyshev"}},
        {"grid": {"refine": "local"}},
    ],
    ids=str,
)
def test_every_method_and_grid(fields):
    assert_meets(SWITCHING, 2e-2, SWITCHING_TRUTH, **fields)


@pytest.mark.slow
def test_unknowns_of_very_different_sizes_each_meet_their_tolerance():
    keys = {"driver": {"a": "1e12*b", "b": "-1e-12*a"}, "terminal": {"a": "1e6*cos(x)", "b": "1e-6*sin(x)"}}
    truth = waves([[-0.125, 1], [-1, -0.125]])
    ds = assert_meets(pair(**keys), {"a": 1e4, "b": 1e-8}, lambda x: truth(x) * [[1e6], [1e-6]])
    assert (ds["error"].values <= [1e4, 1e-8]).all()


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [0, 0.5])
def test_unknowns_that_drive_each_other_through_their_gradients(diffusion):
    """Waves then come in from beyond all paths."""
    equation, decay = pair(driver={"a": "grad_b[0]", "b": "grad_a[0]"}, diffusion=diffusion), -(diffusion**2) / 2
    assert_meets(equation, 5e-2, waves([[decay, 1j], [1j, decay]]))


def test_a_step_too_long_for_the_coupling_is_an_error():
    stiff = pair(driver={"a": "400*(b - a)", "b": "100*(a - b)"})
    with pytest.raises(bp.RunError, match=r"Raise solver\.steps to 200 or more"):
        bp.solve(stiff, bp.Settings(stepper="branching", steps=10))
    with pytest.raises(bp.InputError, match=r"solver\.budget"):
        bp.solve(stiff, bp.Settings(stepper="branching", budget=1))


@pytest.mark.parametrize("method", ["A", pytest.param("B", marks=pytest.mark.slow)])
def test_a_run_resumes_to_the_same_bits(method, tmp_path):
    left = [np.inf]

    def driver(t, x, y):
        left[0] -= 1
        if left[0] < 0:
            raise KeyboardInterrupt
        return np.array([y[0] * y[1], -y[0]])

    equation = pair(driver=driver, jumps=[SHIFT], horizon=0.3)
    settings = bp.Settings(stepper="branching", steps=2, method=method, grid={"points": 9}, sampling={"stderr": 0.1})
    left[0] = 1e6
    whole = bp.solve(equation, settings)
    calls = 1e6 - left[0]
    left[0] = calls - 5
    with pytest.raises(KeyboardInterrupt):
        bp.solve(equation, settings, store=tmp_path / "run")
    left[0] = calls - 5  # Too few for a run from the start
    assert_same_bits(bp.solve(equation, settings, store=tmp_path / "run"), whole)


@pytest.mark.parametrize(("equation", "feature"), [(SWITCHING, "a system"), (problem(jumps=[SHIFT]), "jumps")])
@pytest.mark.parametrize(
    ("fields", "start"),
    [
        ({"estimator": "published"}, 'solver.estimator: "published"'),
        ({"polynomials": {"coefficients": [[0, 1]]}}, "solver.polynomials.coefficients: pieces"),
        ({"polynomials": {"pieces": 4}}, "solver.polynomials.pieces: pieces"),
        ({"stepper": "quadrature"}, "quadrature"),
    ],
    ids=str,
)
def test_what_is_only_for_a_single_equation_refuses_by_name(equation, feature, fields, start):
    with pytest.raises(bp.InputError, match=f"{start} cannot take {feature}"):
        bp.solve(equation, bp.Settings(**fields))
