"""Every command on a system with jumps."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bsde_pipeline as bp
from tests.support import assert_same_bits

FILE = """
[problem]
unknowns = ["S", "I"]
dimension = 1
domain = [-1, 1]
horizon = 1
diffusion = 0.5
driver = { S = "-I", I = "S" }
terminal = { S = "cos(p)", I = "sin(p)" }
exact = { S = "fade*cos(p + T - t)", I = "fade*sin(p + T - t)" }
jumps = [{ rate = 1, law = { values = [-1, 1] }, state = "x + J/d" }]

[parameters]
p = "sum(x)"
fade = "exp((cos(1) - 1 - d/8)*(T - t))"

[solver]
tolerance = { S = 1e-3, I = 2e-3 }
"""
FADE = np.exp(np.cos(1) - 1 - 1 / 8)


@pytest.fixture
def solved(bsde):
    Path("problem.toml").write_text(FILE)
    status, out, _ = bsde("solve", "problem.toml", "--store", "s.zarr", "--workers", 0)
    assert status == 0
    return out


def test_check_tests_the_exact_solution_of_each_unknown(bsde, solved):
    assert bsde("check", "problem.toml")[1].count("satisfies the equation") == 2
    assert "does NOT satisfy" in bsde("check", "problem.toml", "--set", "problem.driver.I=2*S")[1]


def test_the_summary_and_the_values_name_each_unknown(bsde, solved):
    assert "in S(0, x)" in solved and "in I(0, x)" in solved and solved.count("true error") == 2
    assert "unknowns S, I" in bsde("info", "s.zarr")[1]
    rows = json.loads(bsde("eval", "s.zarr", "--at", 0, "--at", 0.5, "--greeks", "--z", "--json")[1])
    assert [(row["x"], row["unknown"]) for row in rows] == [([0], "S"), ([0], "I"), ([0.5], "S"), ([0.5], "I")]
    assert abs(rows[1]["u"] - FADE * np.sin(1)) <= rows[1]["error"] <= 2e-3
    assert rows[1]["gradient"] == pytest.approx([FADE * np.cos(1)], abs=1e-3)
    assert bsde("eval", "s.zarr", "--at", 0)[1].startswith("S(0, [0]) = ")


def test_the_store_opens_in_plain_xarray_and_matches_memory(bsde, solved):
    plain = xr.open_zarr("s.zarr")
    assert plain.u.dims == ("time", "unknown", "x0") and plain.z.dims == ("time", "unknown", "component", "x0")
    assert bp.evaluate(plain.sel(unknown="I"), 0, 0.2) == bp.evaluate(plain, 0, 0.2)[1]
    assert bp.evaluate(plain, 0, [0.1, 0.2, 0.3], variable="z").shape == (2, 1, 3)
    assert_same_bits(bp.open_solution("s.zarr"), bp.solve(*bp.load("problem.toml")))
    with pytest.raises(bp.InputError, match="unknown: the dataset has no 'R'"):
        bp.evaluate(plain, 0, 0, unknown="R")


def test_a_lost_chunk_is_repaired_to_the_same_bits(bsde, solved):
    before = bp.open_solution("s.zarr").load()
    Path("s.zarr/unknown/c/0").unlink()
    assert bsde("eval", "s.zarr", "--at", 0)[0] == 2
    assert bsde("solve", "problem.toml", "--store", "s.zarr", "--workers", 0)[0] == 0
    assert_same_bits(before, bp.open_solution("s.zarr"))
    assert bsde("solve", "problem.toml", "--store", "s.zarr", "--set", "problem.driver.I=2*S")[0] == 2


@pytest.mark.slow
def test_exports_and_paths(bsde, solved):
    ds = bp.open_solution("s.zarr")
    assert bsde("export", "s.zarr", "-o", "s.nc")[0] == bsde("export", "s.zarr", "-o", "s.csv")[0] == 0
    assert (bp.evaluate(bp.open_solution("s.nc"), 0.3, 0.2) == bp.evaluate(ds, 0.3, 0.2)).all()
    assert "true error" in bsde("info", "s.nc")[1]
    rows = list(csv.DictReader(Path("s.csv").read_text().splitlines()))
    assert {(row["unknown"], row["error"]) for row in rows if row["error"]} == {
        (name, str(float(ds["error"].sel(unknown=name)))) for name in "SI"
    }
    paths = bp.simulate(ds, 0, paths=50, times=[0.5])
    assert paths.X.dims == ("time", "path", "component") and paths.Y.dims == ("time", "unknown", "path")
    np.testing.assert_allclose(paths.Y[0], bp.evaluate(ds, 0.5, paths.X[0, :, 0]))


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2])
def test_plots(bsde, dimension):
    Path("problem.toml").write_text(FILE)
    flags = "--set", f"problem.dimension={dimension}", "--set", "solver.tolerance=0.02", "--workers", 0
    assert bsde("solve", "problem.toml", "--store", "s.zarr", *flags)[0] == 0
    assert bsde("plot", "s.zarr", "-o", "s.svg")[0] == 0
    assert (
        Path("s.svg").read_text().count("<!-- I at t = " if dimension == 2 else "<!-- I(t, x)") == (1, 4)[dimension - 1]
    )
