import numpy as np
import pytest

import bsde_pipeline as bp
from tests.api.black_scholes import SPOTS, call, price, slope
from tests.support import problem


@pytest.fixture(scope="module")
def base():
    return bp.solve(call(), bp.Settings(tolerance=1e-3))


@pytest.mark.parametrize(("stepper", "tolerance"), [("implicit", 1e-3), ("branching", 2e-2)])
def test_a_tiny_bump_gives_vega(stepper, tolerance):
    ds = bp.solve(call(), bp.Settings(tolerance=tolerance, stepper=stepper))
    bumped = bp.solve(call({"vol": 0.25 + 1e-5}), like=ds)
    assert "error" not in bumped
    vega = (bp.evaluate(bumped, 0, SPOTS) - bp.evaluate(ds, 0, SPOTS)) / 1e-5
    np.testing.assert_allclose(vega, slope(price, "vol"), rtol=3e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"tolerance": 1e-2},
        {"tolerance": 1e-2, "stepper": "quadrature"},
        {"steps": 3, "seed": 4, "method": "B", "sampling": {"stderr": 1e-2}},
        {"steps": 2, "grid": {"level": 2, "refine": "local", "threshold": 1e-2}, "sampling": {"stderr": 1e-3}},
    ],
)
def test_the_same_problem_gets_the_same_bits_from_a_store(settings, tmp_path):
    ds = bp.solve(problem(), bp.Settings(**settings), store=tmp_path / "first")
    np.testing.assert_array_equal(bp.solve(problem(), like=ds).u, ds.u)


@pytest.mark.parametrize("changes", [{"K": 91.3}, {"expiry": 1.2, "r": 0.01}])
def test_the_mesh_follows_a_strike_and_a_horizon(base, changes):
    ds = bp.solve(call(changes), like=base)
    assert ds.sizes == base.sizes
    np.testing.assert_allclose(bp.evaluate(ds, 0, SPOTS), price(**changes), atol=1e-4)


def test_it_passes_through_an_export_and_a_store_of_its_own(base, tmp_path):
    bp.export(base, tmp_path / "base.nc")
    like, store = bp.open_solution(tmp_path / "base.nc"), tmp_path / "second"
    ds = bp.solve(call({"r": 0.02}), bp.Settings(sensitivities=["r"]), like=like, store=store)
    rho = slope(lambda r: price(r=r), "r", 0.02)
    np.testing.assert_allclose(bp.evaluate(ds, 0, SPOTS, variable="sensitivity"), rho, rtol=1e-4)
    with pytest.raises(bp.InputError, match="different run"):
        bp.solve(call({"r": 0.02}), bp.Settings(tolerance=1e-3, sensitivities=["r"]), store=store)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"dimension": 2, "terminal": "x[0]"}, "dimension, from 1 to 2"),
        ({"obstacle": "x - K"}, "obstacles"),
        ({"boundary": {"x0_low": {"value": 0}}}, "closed faces"),
        ({"events": [{"times": [0.5], "value": "y + 1"}]}, "number of dates"),
        ({"driver": "-r*y*(t < 0.3)"}, "breaks in time, from 0 to 1"),
        ({"domain": [80, 5000]}, "beyond its grid"),
        ({"unknowns": ["a", "b"]}, "unknowns"),
    ],
)
def test_another_shape_is_refused(base, changes, cause):
    with pytest.raises(bp.InputError, match=f"like: this problem has another shape.*{cause}"):
        bp.solve(call(**changes), like=base)


def test_other_bad_input_is_refused(base):
    for like, settings, message in (
        ("out.zarr", None, "bp.open_solution"),
        (base.assign_attrs(mesh=base.attrs["mesh"][:-9]), None, "damaged"),
        (base, bp.Settings(tolerance=1e-6), "solver.tolerance: with like"),
    ):
        with pytest.raises(bp.InputError, match=message):
            bp.solve(call(), settings, like=like)


def test_a_mesh_that_is_far_too_narrow_gets_a_warning(base):
    with pytest.warns(bp.AccuracyWarning, match="was made for"):
        bp.solve(call({"vol": 0.9}), like=base)
