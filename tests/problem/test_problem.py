import math

import numpy as np
import pytest
from scipy import special

import bsde_pipeline as bp
from bsde_pipeline.problem.correlation import Correlation
from tests.support import problem


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain": [1, 1]}, "domain: .* empty"),
        ({"domain": [0, 5, 1, 5]}, "domain: .* with a point"),
        ({"domain": [[0, 1], [0, 1]], "dimension": 3}, "domain: .* dimension 3"),
        ({"horizon": 0}, "horizon: .* positive"),
        ({"horizon": "2*t"}, "horizon: .* constant"),
        ({"horizon": float("nan")}, "horizon: .* NaN"),
        ({"dimension": 1.5}, "dimension: .* whole"),
        ({"terminal": None}, "terminal: .* missing"),
        ({"terminal": "y"}, "terminal: only the driver"),
        ({"drift": [1, 2]}, "drift: .* wrong shape"),
        ({"diffusion": [[1, 2], [3]]}, "diffusion: .* equal length"),
        ({"difusion": 1}, "Did you mean 'diffusion'"),
        ({"parameters": {"T": 2}}, "parameters.T: .* reserved"),
        ({"parameters": {"unused": "1 +"}}, "parameters.unused"),
        ({"dimension": 3, "terminal": 0, "correlation": -0.9}, "correlation: .* below -0.5"),
        ({"dimension": 2, "terminal": 0, "correlation": [[1, 0.2], [0.3, 1]]}, "correlation: .* symmetric"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(bp.InputError, match=message):
        problem(**changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"terminal": lambda x: math.cos(x[0])},
        {"terminal": lambda x: np.sum(x**2)},
        {"terminal": lambda x: x[0] - x[0].mean()},
        {"terminal": lambda x: x},
        {"terminal": lambda x: x.sum(axis=1)},
        {"terminal": lambda x: x[2]},
        {"terminal": lambda t, x: x[0]},
        {"terminal": lambda x: None},
        {"driver": lambda t, x, y: y if y > 0 else 0},
        {"drift": lambda t, x: x.T},
        {"diffusion": lambda t, x: np.ones((x.shape[1], 2, 2))},
    ],
)
def test_a_function_of_the_wrong_form_is_shown_the_right_one(changes):
    (field,) = changes
    with pytest.raises(bp.InputError, match=rf"^{field}: .*\(d, n\).*For example: lambda"):
        problem(**{"dimension": 2, "terminal": 0} | changes)


@pytest.mark.slow
def test_functions_give_what_formulas_give():
    shared = {"dimension": 2, "domain": [0, 1], "horizon": 0.5, "correlation": 0.3}
    formulas = bp.Problem(
        **shared,
        drift=["t", "-x[1]"],
        diffusion=[["0.3 + 0.1*sin(x[1])", 0], [0.1, 0.2]],
        driver="erf(y) - t*x[0]",
        terminal="cos(sum(x))",
    )

    def terminal(x):
        x[0] += x[1]  # Writing to an argument must do no harm.
        return np.cos(x[0])

    functions = bp.Problem(
        **shared,
        drift=lambda t, x: [t, -x[1]],
        diffusion=lambda t, x: [[0.3 + 0.1 * np.sin(x[1]), 0], [0.1, 0.2]],
        driver=lambda t, x, y: special.erf(y) - t * x[0],
        terminal=terminal,
    )
    settings = bp.Settings(steps=4, grid={"points": 9}, sampling={"stderr": 1})
    np.testing.assert_allclose(bp.solve(functions, settings).u, bp.solve(formulas, settings).u, atol=1e-10)


@pytest.mark.slow
def test_the_solver_never_calls_exact():
    def exact(t, x):
        raise AssertionError("exact was read")

    assert bp.solve(problem(exact=exact), bp.Settings(tolerance=1e-2)).attrs["status"] == "complete"


@pytest.mark.parametrize("value", [0.4, -0.3, 1.0, [[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]]])
def test_correlation_factor(value):
    factor = Correlation(np.array(value), 3).factor(3)
    expected = np.where(np.eye(3), 1, value)
    np.testing.assert_allclose(factor @ factor.T, expected, atol=1e-12)
    assert not np.triu(factor, 1).any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terminal": "log(x)"}, "terminal: .*x = "),
        ({"terminal": "1/x"}, r"terminal: .*infinite.*x = \[0\]"),
        ({"terminal": "sqrt(x + 1.2)"}, "terminal: .*Paths from the domain go there"),
        ({"drift": "sqrt(t - 0.25)"}, "drift: .*NaN.* t = 0,"),
        ({"diffusion": "1 + sqrt(x + 1.2)"}, "diffusion: .*NaN"),
        ({"driver": "log(y - 5)"}, "driver: .*NaN.*y = "),
        ({"domain": None}, "domain: .*bsde estimate"),
        ({"dimension": 50, "terminal": "mean(x)"}, "dimension: .*bsde estimate"),
    ],
)
def test_what_cannot_be_solved_is_refused_before_any_work(changes, message, tmp_path):
    with pytest.raises(bp.InputError, match=message):
        bp.solve(problem(**changes), store=tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"step": 3}, "Did you mean 'steps'"),
        ({"grid": {"pionts": 3}}, "solver.grid: .*'points'"),
        ({"steps": 0}, "solver.steps: .* greater than or equal to 1"),
        ({"steps": True}, "steps cannot be true"),
        ({"tolerance": "0,001"}, "solver.tolerance: .* point"),
        ({"method": "pickard"}, "solver.method: .*Did you mean 'picard'"),
        ({"substeps": 4}, "Method A has no inner time grid"),
        ({"prior": "x"}, "no prior"),
        ({"grid": {"kind": "sparse", "interpolation": "cubic"}}, "cubic splines need a full grid"),
        ({"grid": {"level": 3, "points": 9}}, "level is for a sparse grid"),
        ({"grid": {"refine": "local", "interpolation": "chebyshev"}}, "not local"),
        ({"grid": {"box": [0, 1]}}, "solver.grid.box: .* whole domain"),
        ({"grid": {"points": 10**12}}, "solver.grid: .* GB of memory"),
        ({"trees": {"lifetime_rate": 2}}, "published"),
        ({"estimator": "published", "trees": {"offspring": [0.5, 0.5]}}, "give 3 probabilities"),
        ({"estimator": "published", "steps": 1, "trees": {"lifetime_rate": 1e5}}, "trees would pass"),
        ({"polynomials": {"breakpoints": [0], "coefficients": [[0, 1]]}}, "one list per piece"),
    ],
)
def test_bad_settings(fields, message):
    with pytest.raises(bp.InputError, match=message):
        bp.solve(problem(), bp.Settings(**fields))
