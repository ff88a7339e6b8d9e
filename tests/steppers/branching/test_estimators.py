"""Both estimators against outside truths, on one step so long that deep trees matter.

One step calls g itself and the drivers are polynomials, so the estimator's noise is the only error.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bsde_pipeline as bp
from pipelines import finite_differences as fd
from tests.support import problem, quietly

ESTIMATORS = {
    "reduced": {"sampling": {"stderr": 1e-9, "max_samples": 2**17}},
    "published": {"sampling": {"stderr": 1e-9, "max_samples": 600_000}, "trees": {"lifetime_rate": 1.5}},
}


def assert_agrees(equation, estimator, truth, shallow):
    """`shallow` is the mean of trees cut after two generations. The test must be able to tell the two apart."""
    settings = bp.Settings(steps=1, estimator=estimator, grid={"points": 5, "box": [-1, 1]}, **ESTIMATORS[estimator])
    start = quietly(bp.solve, equation, settings.replace(polynomials={"degree": 2, "pieces": 2})).sel(time=0)
    x, bound = start.x0.values, 4.5 * start.stderr.values + 1e-9
    assert (np.abs(start.u.values - truth(x)) < bound).all()
    assert (np.abs(shallow(x) - truth(x)) > 3 * bound).any()


def two_generations(equation, mesh):
    """Picard's second iterate: the driver is applied twice, and then the trees stop."""
    x, h = mesh, mesh[1] - mesh[0]

    def rate(_, flat):
        layers = flat.reshape(3, -1)
        spread = equation.diffusion(0, x[None]) ** 2 / 2 * np.pad(np.diff(layers, 2) / h**2, ((0, 0), (1, 1)))
        return (spread + np.vstack([0 * x, *(equation.driver(0, x[None], layer) for layer in layers[:2])])).ravel()

    start = np.tile(equation.terminal(0, x[None]), 3)
    last = solve_ivp(rate, (0, equation.horizon), start, rtol=1e-6).y[-len(x) :, -1]
    return lambda at: np.interp(at, x, last)


MESH = np.linspace(-6, 6, 97)


@pytest.mark.parametrize("estimator", ESTIMATORS)
class TestAgainstTruths:
    @pytest.mark.slow
    def test_riccati_ode(self, estimator):
        equation = problem(diffusion=0, driver="0.5 + 0.5*y**2", terminal="0.3 + 0.1*x", horizon=1.2)
        assert_agrees(
            equation, estimator, lambda x: np.tan(0.6 + np.arctan(0.3 + 0.1 * x)), two_generations(equation, MESH)
        )

    @pytest.mark.slow
    def test_linear_closed_form(self, estimator):
        equation = problem(diffusion=0.6, driver="(0.8 + x)*y", terminal="exp(0.3*x)")

        def truth(x):  # ∫X and X_T are jointly normal.
            return np.exp(0.8 + 1.3 * x + 0.18 * (1 / 3 + 0.3 + 0.09))

        assert_agrees(equation, estimator, truth, two_generations(equation, MESH))

    @pytest.mark.slow
    def test_kpp(self, estimator):
        equation = problem(diffusion=1, driver="0.1 + 0.45*y + 0.45*y**2", terminal="0.2 + 0.15*tanh(2*x)", horizon=1.2)
        assert_agrees(
            equation, estimator, fd.solve_problem(equation, fd.even(-9, 9), 500), two_generations(equation, MESH)
        )


def test_cubic_offspring_and_an_uneven_offspring_law():
    equation = problem(diffusion=0, driver="y**3", terminal="0.5 + 0.1*x", horizon=0.7)
    uneven = {"estimator": "published", "trees": {"lifetime_rate": 1, "offspring": [0.1, 0.1, 0.2, 0.6]}}
    for extra in ({}, uneven):
        settings = bp.Settings(
            steps=1, grid={"points": 4}, polynomials={"degree": 3}, sampling={"stderr": 5e-4}, **extra
        )
        start = quietly(bp.solve, equation, settings).sel(time=0)
        assert (np.abs(start.u - ((0.5 + 0.1 * start.x0) ** -2 - 1.4) ** -0.5) < 4.5 * start.stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_standard_error_matches_the_spread_over_seeds(estimator):
    settings = bp.Settings(steps=1, estimator=estimator, grid={"points": 7, "box": [-1, 1]}, sampling={"stderr": 1})
    equation = problem(horizon=0.3, driver="1 - y**2")
    runs = [quietly(bp.solve, equation, settings.replace(seed=seed)).sel(time=0) for seed in range(40)]
    spread = np.sqrt(np.var([run.u for run in runs], axis=0, ddof=1).mean())
    assert spread / np.sqrt(np.mean([run.stderr**2 for run in runs])) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize(("estimator", "target"), [("reduced", 2e-6), ("published", 6e-3)])
def test_each_point_samples_until_it_meets_the_target(estimator, target):
    settings = bp.Settings(steps=4, estimator=estimator, grid={"points": 15}, sampling={"stderr": target})
    ds = bp.solve(problem(terminal="0.8*exp(-x**2)", horizon=0.4), settings.replace(polynomials={"degree": 3}))
    assert 0 < ds.stderr.max() <= target
    assert len(np.unique(ds.samples.isel(time=0))) > 1
    assert not ds.capped.any()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_cap_is_recorded_and_reported(estimator):
    settings = bp.Settings(
        steps=2, estimator=estimator, grid={"points": 9}, sampling={"stderr": 1e-12, "max_samples": 200}
    )
    with pytest.warns(bp.AccuracyWarning, match="hit the cap at 18 points"):
        ds = bp.solve(problem(), settings)
    assert ds.capped.sum() == 18
    assert 170 < ds.samples.max() <= 200


def test_short_published_steps_do_not_stop_before_any_branching():
    equation = problem(diffusion=0, driver=50, terminal=0, horizon=1e-3)
    ds = bp.solve(equation, bp.Settings(steps=1, estimator="published", grid={"points": 4}, sampling={"stderr": 0.02}))
    assert (np.abs(ds.u[0] - 0.05) < 4 * ds.stderr[0]).all()
