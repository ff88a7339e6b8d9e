"""The stores in format_2/ are never rewritten. Every later release must read them as this one does."""

import json
from pathlib import Path

import numpy as np
import pytest

import bsde_pipeline as bp

FIXTURES = Path(__file__).parent / "format_2"


@pytest.mark.parametrize(("name", "place"), [("conditions", (0.3, 38)), ("forward", (0.3, 0.5, 1))])
def test_they_open_and_give_the_values_that_they_gave(bsde, name, place):
    ds = bp.open_solution(FIXTURES / f"{name}.zarr")
    assert ds.attrs["format_version"] == 2
    assert all(np.isfinite(ds[each]).all() for each in ds.variables)
    found = [bp.evaluate(ds, *place), *bp.evaluate(ds, *place, variable="z")]
    np.testing.assert_allclose(found, json.loads((FIXTURES / "values.json").read_text())[name], rtol=1e-12)
    assert "from " in bsde("info", FIXTURES / f"{name}.zarr")[1]


def test_one_keeps_its_obstacle_event_face_and_table():
    """An American put with a dividend, a barrier and a rate curve, in four steps. Finite differences give 5.189."""
    ds = bp.open_solution(FIXTURES / "conditions.zarr")
    assert bp.evaluate(ds, 0, 36) == pytest.approx(5.189, abs=0.015)
    assert bp.evaluate(ds, 0.3, 50) == 0
    assert bp.evaluate(ds, 0.5, 41) == pytest.approx(bp.evaluate(ds, 0.5 + 1e-8, 40), abs=1e-6)
    assert ds.exercise.sel(S=30, method="nearest")[-2] == 1
    assert bp.simulate(ds, 36, paths=200).stopped[-1].any()


def test_one_runs_forwards_in_named_coordinates():
    """Heat between walls, with a source of t, doubled at t = 0.2."""
    ds = bp.open_solution(FIXTURES / "forward.zarr")
    assert ds.u.dims == ("time", "X", "Y")
    assert bp.evaluate(ds, 0, 0.5, 1) == np.cos(0.5) * np.cos(1)
    assert bp.evaluate(ds, 0.5, 0.5, 1) == pytest.approx(2 * np.exp(-0.5) * np.cos(0.5) * np.cos(1) + 0.145, abs=3e-4)
