"""The regression method against answers that it did not produce."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import bsde_pipeline as bp
from bsde_pipeline.execution.runners import InProcess
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.protocols.progress import ignore
from bsde_pipeline.solvers.pathwise.regression.pilot import explore
from bsde_pipeline.solvers.pathwise.regression.training import Training
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.surrogate.extremes import Extreme
from bsde_pipeline.solvers.pathwise.tangent.runs import Runs
from bsde_pipeline.streams import Streams
from pipelines import cases
from pipelines.calibration import many
from tests.solvers.pathwise.support import BASKET, BASKET_VALUE, assert_meets, estimated, facts

BOUNDED_SIDES = {
    "long_basket": {"upper"},
    "control": {"upper"},
    "two_rates": {"lower"},
    "max_call": {"lower", "upper"},
    "product_put": {"lower", "upper"},
    "down_and_out": set(),
    "dividend": set(),
}
"""A concave driver bounds u above, a convex one below, and a right to exercise under a linear driver on both sides."""


def assert_bounds(ds, name, truth):
    assert {side for side in ("lower", "upper") if np.isfinite(ds[side])} == BOUNDED_SIDES[name]
    assert ds.lower <= truth <= ds.upper


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "d", "x", "tolerance"),
    [
        ("long_basket", 10, 100, 0.02),
        ("control", 2, 0, 2e-3),
        ("two_rates", 1, 100, 0.02),
        ("max_call", 2, 100, 0.15),
        ("product_put", 10, 1, 2e-3),
        ("down_and_out", 1, 100, 0.03),
        ("dividend", 1, 100, 0.02),
    ],
)
def test_worked_cases(name, d, x, tolerance):
    truth = next(each.u for each in cases.references(name) if (each.dimension, each.x[0]) == (d, x))
    ds = assert_meets(cases.load(name, f"problem.dimension={d}")[0], x, tolerance, truth)
    assert facts(ds)["method"] == "regression"
    assert_bounds(ds, name, truth)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "seed"), [("events", 1225), ("barriers", 1240), ("regulator", 1256)])
def test_random_problems_with_unequal_coordinates(family, seed):
    drawn = many.draw(family, seed)
    assert_meets(drawn.problem, drawn.points[0], drawn.settings.tolerance, drawn.truth(None).item())


def test_z_lies_within_its_standard_error():
    cost, x = np.linspace(0.1, 0.4, 6), np.linspace(-1, 1, 6)
    regulator = bp.Problem(
        dimension=6, horizon=1, diffusion=1.5, driver="-sum(grad**2)/2", terminal="sum(a*x**2)", parameters={"a": cost}
    )
    ds = assert_meets(regulator, x, 0.02, cost / (1 + 2 * cost) @ x**2 + 1.5**2 / 2 * np.log1p(2 * cost).sum())
    assert (abs(ds.z - 1.5 * 2 * cost * x / (1 + 2 * cost)) < 4 * ds.z_stderr).all()
    assert (ds.z_stderr < 0.02).all()


def test_z_from_one_tree_includes_the_correlation():
    problem = bp.Problem(dimension=2, horizon=1, diffusion=0.5, correlation=0.6, driver="-y", terminal="sin(x[1])")
    ds = estimated(problem, 0, 1e-3)
    assert facts(ds)["method"] == "one tree"
    assert (abs(ds.z - 0.5 * np.exp(-1.125) * np.array([0.6, 0.8])) < 4 * ds.z_stderr).all()
    assert (ds.z_stderr < 0.01).all()


@pytest.mark.slow
def test_python_functions_that_cannot_be_traced():
    def terminal(x):
        return np.clip(np.exp(np.log(np.asarray(x, float)).mean(axis=0)) - 80, -15, 25)

    def driver(t, x, y):
        return -0.02 * y - 0.1 * np.maximum(np.asarray(y, float), 0)

    assert_meets(BASKET.replace(terminal=terminal, driver=driver), 100, 0.1, BASKET_VALUE)


def _shifted(surrogate):
    """Its values are off by a third of their range, and its slopes by half."""
    size, fine = np.ptp(surrogate.coefficients[0, :4]) + np.ptp(surrogate.bounds[0]), surrogate.basis.fine + 3
    coefficients = surrogate.coefficients / 2
    coefficients[:, :fine] -= size / 6
    return replace(surrogate, coefficients=coefficients, bounds=surrogate.bounds + np.array([-size, size]))


def _flat(surrogate):
    return replace(surrogate, coefficients=0 * surrogate.coefficients, bounds=0 * surrogate.bounds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "d", "x", "tolerance", "truth", "spoil"),
    [
        ("long_basket", 10, 100, 0.05, BASKET_VALUE, _shifted),
        ("control", 2, 0, 5e-3, 0.399817, _flat),
        ("max_call", 2, 100, 0.2, 13.902, _flat),
    ],
)
def test_the_bar_holds_with_a_spoiled_surrogate(name, d, x, tolerance, truth, spoil, monkeypatch):
    trained = Training.trained

    def spoiled(self, rounds):
        found = trained(replace(self, surrogates=()), rounds)
        return replace(found, surrogates=tuple(map(spoil, found.surrogates)))

    monkeypatch.setattr(Training, "trained", spoiled)
    ds = estimated(cases.load(name, f"problem.dimension={d}")[0], x, tolerance, budget=1)
    assert abs(facts(ds)["tangent_run"] - truth) > 2 * tolerance
    assert abs(ds.u - truth) <= ds["error"] < math.inf
    assert_bounds(ds, name, truth)


@pytest.mark.slow
def test_a_fast_decay_keeps_the_lag_behind_its_target():
    """u trails the moving target by one time of decay, which steps that are all far longer would agree to leave out."""
    problem = bp.Problem(
        dimension=5, horizon=1, diffusion=0.1, driver="800*(10*t - y) + 1e-9*abs(z[0])", terminal="cos(sum(x))"
    )
    assert_meets(problem, 0, 2e-3, 10 / 800)


@pytest.mark.slow
def test_a_tasks_memory_is_flat_in_its_number_of_paths():
    pilot, streams = explore(BASKET, bp.Settings(), 0.0, np.full(10, 100.0)), Streams(0, (0,))
    runs, peaks = Runs(Training(pilot, pilot.mesh).trained(Rounds(InProcess(), ignore, None, streams, 10)).schemes), []
    for paths in (8000, 40_000):
        tracemalloc.start()
        assert runs(streams, "run", (0, 1, 2), paths).moments.count == paths
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.slow
def test_the_features_of_a_maximum_follow_its_law():
    deviation, x = np.array([0.5, 1.0, 0.7]), np.array([[0.3], [-0.4], [0.0]])
    vector = Graph.of(bp.Problem(dimension=3, horizon=1, drift="x", diffusion=1, driver=0, terminal=0).drift)
    feature = Extreme(vector, False, 1.0, np.zeros(3), deviation, 1.0)
    (mean, spread), pullback = feature(0, 1, x)
    (other, _), _ = feature(0, 1, x + np.array([[0.5], [0], [0]]))
    levels = np.linspace(-6, 6, 2401)

    def law(start):
        return np.gradient(ndtr((levels - start) / deviation[:, None]).prod(axis=0))

    assert other - mean == pytest.approx(levels @ (law(x + np.array([[0.5], [0], [0]])) - law(x)), abs=0.01)
    variance = levels**2 @ law(x) - (levels @ law(x)) ** 2
    assert spread**2 == pytest.approx(variance + 0.5**2 / 3, abs=0.02)  # It is widened by the levels' spacing of 0.5.
    shares = [levels @ (law(x + 0.01 * each[:, None]) - law(x)) / 0.01 for each in np.eye(3)]
    assert pullback(np.array([[1.0], [0.0]])).gradient[:, 0] == pytest.approx(shares, abs=0.02)
