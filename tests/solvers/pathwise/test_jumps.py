"""`estimate` with jumps, against closed forms and the references of the worked cases."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import bsde_pipeline as bp
from pipelines import cases
from tests.solvers.pathwise.support import assert_meets, estimated


def problem(*jumps, **keys):
    return bp.Problem(**{"horizon": 1, "diffusion": 1, "driver": 0, "jumps": jumps} | keys)


@pytest.mark.slow
def test_two_kinds_of_jump_multiply_a_wave_by_their_characteristic_functions():
    normal = {"rate": 2, "law": {"normal": [0.3, 0.5]}, "state": "x + J"}
    from_scipy = {"rate": 1, "law": stats.expon(scale=0.4), "state": lambda t, x, J: x - J, "value": "0.5*y"}
    exponent = -0.5 + 2 * (np.exp(0.3j - 0.125) - 1) + (0.5 / (1 + 0.4j) - 1)
    ds = assert_meets(problem(normal, from_scipy, terminal="cos(x)"), 0.2, 5e-3, np.exp(exponent + 0.2j).real)
    assert abs(ds.z + np.exp(exponent + 0.2j).imag) < 4 * ds.z_stderr


@pytest.mark.slow
def test_a_rate_that_depends_on_the_state_and_paths_that_jump(tmp_path):
    """Each of x individuals gives birth at the rate 1, so the mean grows like exp(t)."""
    births = problem({"rate": "x", "state": "x + 1"}, diffusion=0, terminal="x")
    ds = bp.estimate(births, 2, settings=bp.Settings(tolerance=0.1), store=tmp_path / "births.zarr")
    assert abs(ds.u - 2 * math.e) <= ds["error"] <= 0.1
    assert bp.simulate(ds, 2, paths=4000, times=[1]).Y.mean() == pytest.approx(2 * math.e, rel=0.06)


@pytest.mark.slow
def test_a_rare_jump_with_a_large_value():
    assert_meets(problem({"rate": 1e-7, "value": "1e7*x^2"}, terminal=0), 0, 0.01, 0.5)


@pytest.mark.slow
def test_a_jump_through_a_face_pays_its_value():
    """Without noise, the second jump crosses."""
    faces = {"domain": [0, 4], "boundary": {"x0_low": {"value": 3}}}
    assert_meets(problem({"rate": 1, "state": "x - 2"}, diffusion=0, terminal=0, **faces), 3, 0.03, 3 - 6 / math.e)


@pytest.mark.slow
def test_a_recovery_that_is_not_linear():
    """u stays the same at all x. Each jump takes it from y to y²/4, so 1/u obeys a linear equation."""
    squaring = problem({"rate": 1, "law": {"normal": [0, 1]}, "state": "x + J", "value": "y^2/4"}, terminal=2)
    assert_meets(squaring, 0, 5e-3, 1 / (0.25 + 0.25 * math.e))


@pytest.mark.slow
def test_a_jump_that_changes_the_regime():
    switch = {"rate": {"a": 2, "b": 1}, "state": {"a": "x + 0.5", "b": "x - 1"}, "value": {"a": "b", "b": "a"}}
    system = problem(switch, unknowns=["a", "b"], diffusion={"a": 1, "b": 0.4}, terminal={"a": "cos(x)", "b": 0})
    rates = np.array([[-2.5, 2 * np.exp(0.5j)], [np.exp(-1j), -1.08]])
    assert_meets(system, 0.2, 0.02, (expm(rates)[:, 0] * np.exp(0.2j)).real, budget=4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "x", "tolerance", "truth"),
    [
        ("crash_basket", 100, 0.05, 2.5889),
        ("bates_call", [100, 0.04], 0.08, 10.350717),
        ("merton_put", 100, 0.2, 3.24125),
    ],
)
def test_worked_cases(name, x, tolerance, truth):
    """The basket's value is from finite differences on the equation of its geometric mean."""
    assert_meets(cases.load(name)[0], x, tolerance, truth, budget=6)


@pytest.mark.parametrize(
    ("jump", "fields", "words"),
    [
        ({"rate": "x", "state": "x + 1"}, {}, r"jumps\[0\].rate.*not negative"),
        ({"rate": 1, "state": "x + 1"}, {"estimator": "published"}, "solver.estimator.*bsde solve"),
    ],
)
def test_refusals(jump, fields, words):
    with pytest.raises(bp.InputError, match=words):
        estimated(problem(jump, terminal="cos(x)"), 0, 0.1, **fields)
