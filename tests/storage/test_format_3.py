"""The stores in format_3/ are never rewritten. Every later release must read them as this one does."""

import json
from pathlib import Path

import numpy as np
import pytest

import bsde_pipeline as bp

FIXTURES = Path(__file__).parent / "format_3"


@pytest.mark.parametrize(
    ("name", "place"), [("system", (0.2, 0.3)), ("controls", (0.2, 0.3)), ("region", (0, 0.3, 0.4))]
)
def test_they_open_and_give_the_values_that_they_gave(bsde, name, place):
    ds = bp.open_solution(FIXTURES / f"{name}.zarr")
    assert ds.attrs["format_version"] == 3
    assert all(np.isfinite(ds[variable]).all() for variable in ds.data_vars)
    known = json.loads((FIXTURES / "values.json").read_text())[name]
    np.testing.assert_allclose(bp.evaluate(ds, *place).ravel(), known, rtol=1e-12)
    assert "from " in bsde("info", FIXTURES / f"{name}.zarr")[1]


def test_one_keeps_its_unknowns_and_jumps():
    """A wave that noise and jumps damp, and that two regimes share out, in three steps."""
    ds = bp.open_solution(FIXTURES / "system.zarr")
    damped = np.exp(0.5 * (np.exp(-0.08) - 1 - 1 / 8))
    assert bp.evaluate(ds, 0, 0, unknown="b") == pytest.approx(damped * (1 - np.exp(-1)), abs=5e-3)
    assert bp.simulate(ds, 0, paths=10).Y.dims == ("time", "unknown", "path")


def test_one_keeps_its_policy_and_dates():
    """The best push is 1, which earns ½ a year."""
    ds = bp.open_solution(FIXTURES / "controls.zarr")
    assert bp.evaluate(ds, "2026-04-30", 0, variable="push") == pytest.approx(1, abs=1e-2)
    assert bp.evaluate(ds, "2026-01-31", 0) == pytest.approx(181 / 365 / 2, abs=1e-4)


def test_one_is_steady_within_a_disc():
    ds = bp.open_solution(FIXTURES / "region.zarr")
    assert bp.evaluate(ds, 5, [0.5, 0.7, 0.8], 0.7) == pytest.approx([0.26, 0.02, 0], abs=1e-3)
