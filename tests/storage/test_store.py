import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bsde_pipeline as bp
from bsde_pipeline.storage import chunks
from bsde_pipeline.storage.folders import LocalFolder
from pipelines import cases
from tests.processes import attributes
from tests.support import assert_same_bits, problem, quietly, snapshot

FIXTURES = Path(__file__).parent / "format_1"
SMALL = bp.Settings(steps=4, grid={"points": 9}, sampling={"stderr": 1})
METHODS = {
    "A": SMALL,
    "B": SMALL.replace(method="B", steps=2, substeps=2),
    "picard": SMALL.replace(method="picard", steps=2, sweeps=2, bound=5),
    "sparse": SMALL.replace(grid={"points": None, "level": 2, "refine": "local", "threshold": 0.1}, steps=2),
    "tolerance": bp.Settings(tolerance=5e-2, grid={"points": 21}),
    "implicit": bp.Settings(stepper="implicit", steps=4, grid={"points": 21}),
}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


class Counted:
    """A driver that notes the times at which steps call it."""

    def __init__(self):
        self.times = set()

    def __call__(self, t, x, y):
        if len(t) and t.min() != t.max() and t.max() - t.min() < 0.25:
            self.times.add(int(4 * t.mean()))
        return -(y**3)


def test_plain_xarray_opens_it_without_the_package_or_a_warning(store):
    ds = bp.solve(problem(), bp.Settings(tolerance=1e-2), store=store)
    script = f"""
import json, sys, xarray
ds = xarray.open_zarr({str(store)!r})
assert "bsde_pipeline" not in sys.modules
json.dumps(ds.attrs, allow_nan=False)
print(ds.u.dims, ds.in_domain.dtype, "in_domain" in ds.coords, float(ds.u[0, 30]), float(ds["error"]))
"""
    printed = subprocess.run([sys.executable, "-W", "error", "-c", script], capture_output=True, text=True)
    assert printed.stdout == f"('time', 'x0') bool True {float(ds.u[0, 30])} {float(ds['error'])}\n", printed.stderr


@pytest.mark.parametrize("method", METHODS)
def test_a_store_holds_what_memory_holds(method, store):
    stored, in_memory = (quietly(bp.solve, problem(), METHODS[method], store=each) for each in (store, None))
    assert_same_bits(stored, in_memory)
    assert stored.attrs["report"] == in_memory.attrs["report"]
    assert sorted(os.listdir(store / "_bsde")) in (["lock", "zarr.json"], ["zarr.json"])


def test_large_steps_are_split_into_chunks(store, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_VALUES", 20)
    plane = problem(dimension=2, terminal="cos(x[0] - x[1])")
    assert_same_bits(bp.solve(plane, SMALL, store=store), bp.solve(plane, SMALL))
    assert len(os.listdir(store / "u/c/0")) == 5


class Crash(BaseException):
    pass


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_crash_at_any_write_resumes_to_the_same_bits(method, tmp_path, monkeypatch):
    write, left = LocalFolder.write, [10**9]

    def failing(self, *arguments, **options):
        left[0] -= 1
        if left[0] < 0:
            raise Crash
        write(self, *arguments, **options)

    monkeypatch.setattr(LocalFolder, "write", failing)
    monkeypatch.setattr("bsde_pipeline.storage.store._MARK_SECONDS", np.inf if method == "B" else 0)  # No clock.
    whole = quietly(bp.solve, problem(), METHODS[method], store=tmp_path / "whole")
    writes = 10**9 - left[0]
    for allowed in range(0, writes, 1 if method == "A" else writes // 8):
        store, left[0] = tmp_path / str(allowed), allowed
        with pytest.raises(Crash):
            quietly(bp.solve, problem(), METHODS[method], store=store)
        if attributes(store):
            xr.open_zarr(store).load()
        left[0] = 10**9
        assert_same_bits(quietly(bp.solve, problem(), METHODS[method], store=store), whole)


def test_steps_that_a_killed_run_had_not_counted_are_kept(store):
    driver = Counted()
    whole = bp.solve(problem(driver=driver), SMALL, store=store).load()
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"] |= {"status": "running", "times_done": 1}
    (store / "zarr.json").write_text(json.dumps(root))
    driver.times.clear()
    resumed = bp.solve(problem(driver=driver), SMALL, store=store)
    assert_same_bits(resumed, whole)
    assert (driver.times, resumed.attrs["times_done"]) == (set(), 5)


@pytest.mark.parametrize("name", ["u/c/2/0", "z/c/2/0/0", "samples/c/2/0"])
@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "flipped"])
def test_a_damaged_step_alone_is_computed_again(name, damage, store):
    driver = Counted()
    whole, chunk = bp.solve(problem(driver=driver), SMALL, store=store).load(), store / name
    data = chunk.read_bytes()
    chunk.unlink()
    if damage != "missing":
        chunk.write_bytes(
            {"empty": b"", "cut": data[:-9], "flipped": data[:-6] + bytes([data[-6] ^ 1]) + data[-5:]}[damage]
        )
    with pytest.raises(bp.InputError, match="missing or damaged"):
        bp.evaluate(bp.open_solution(store), 0.5, 0, variable=name.partition("/")[0])
    driver.times.clear()
    assert_same_bits(bp.solve(problem(driver=driver), SMALL, store=store), whole)
    assert driver.times == {2}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["u/c/1/0", "x0/c/0", "in_domain/c/0"])
def test_a_finished_store_of_any_method_is_repaired(method, name, store):
    whole = quietly(bp.solve, problem(), METHODS[method], store=store).load()
    (store / name).unlink()
    assert_same_bits(quietly(bp.solve, problem(), METHODS[method], store=store), whole)


def test_a_finished_store_is_left_alone(store):
    bp.solve(problem(), SMALL, store=store)
    before = snapshot(store)
    bp.solve(problem(driver="- y ^ 3", exact="0"), SMALL, store=store)
    assert snapshot(store) == before


@pytest.mark.parametrize(
    ("changes", "fields", "named"),
    [
        ({"horizon": 2}, {}, r"problem.horizon \(stored: 1.0; now: 2.0\)"),
        ({"parameters": {"k": 3}}, {}, "problem.driver; parameters.k"),
        ({"terminal": lambda x: np.cos(np.minimum(x[0], 2))}, {}, "problem.terminal"),
        ({}, {"seed": 1}, "solver.seed"),
        ({}, {"grid": {"points": 11}}, "solver.grid.points"),
    ],
)
def test_another_run_is_refused_by_name(changes, fields, named, store):
    first = problem(driver="-y**k", terminal=lambda x: np.cos(x[0]), parameters={"k": 1})
    bp.solve(first, SMALL, store=store)
    before, other = snapshot(store), (first.replace(**changes), SMALL.replace(**fields))
    with pytest.raises(bp.InputError, match=named):
        bp.solve(*other, store=store)
    assert snapshot(store) == before
    assert_same_bits(bp.solve(*other, store=store, overwrite=True), bp.solve(*other))


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["folder", "file", "zarr"])
def test_what_is_not_ours_is_never_touched(kind, overwrite, store):
    if kind == "zarr":
        xr.Dataset({"u": ("x", [1.0])}).to_zarr(store, consolidated=False)
    else:
        target = store / "u" / "thesis.tex" if kind == "folder" else store
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text("years of work")
    before = snapshot(store.parent)
    with pytest.raises(bp.InputError, match=r"^store: "):
        bp.solve(problem(), SMALL, store=store, overwrite=overwrite)
    assert snapshot(store.parent) == before


def test_a_newer_format_is_refused_by_name(store):
    bp.solve(problem(), SMALL, store=store)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["format_version"] = 7
    (store / "zarr.json").write_text(json.dumps(root))
    for use in (bp.open_solution, lambda at: bp.solve(problem(), SMALL, store=at, overwrite=True)):
        with pytest.raises(bp.InputError, match=r"format_version 7.*newer"):
            use(store)


def test_a_passing_write_error_is_retried(store, monkeypatch):
    write, count = LocalFolder.write, iter(range(10**6))

    def flaky(self, *arguments, **options):
        if next(count) in (3, 40, 41):
            raise OSError(5, "Input/output error")
        write(self, *arguments, **options)

    monkeypatch.setattr(LocalFolder, "write", flaky)
    assert_same_bits(bp.solve(problem(), SMALL, store=store), bp.solve(problem(), SMALL))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"driver": "-4 - sqrt(y)", "terminal": 2}, r"driver: .*NaN.* t = 0\.\d+, x = \[.*y = -"),
        ({"driver": "y**2", "terminal": 2}, r"blows up near t = 0\.[45]\d*, x = \["),
    ],
)
def test_a_value_that_is_not_finite_stops_the_run_and_keeps_its_steps(changes, message, store):
    with pytest.raises(bp.RunError, match=message):
        bp.solve(problem(**changes), SMALL.replace(steps=20), store=store)
    ds = bp.open_solution(store)
    assert ds.attrs["status"] == "failed"
    assert ds.u[-5:].notnull().all()
    assert ds.u[0].isnull().all()
    assert np.isfinite(bp.evaluate(ds, 0.87, 0))
    with pytest.raises(bp.InputError, match="not done"):
        bp.evaluate(ds, 0, 0)


@pytest.mark.parametrize(
    "name", ["full_cubic", "full_quadratic", "full_chebyshev", "sparse_quadratic", "sparse_chebyshev"]
)
def test_stores_of_format_1_open_and_evaluate(name):
    """These stores are never rewritten. Each solves sine.toml in two dimensions."""
    ds = bp.open_solution(FIXTURES / f"{name}.zarr")
    assert ds.attrs["format_version"] == 1
    assert all(np.isfinite(ds[each]).all() for each in ds.variables)
    expected = json.loads((FIXTURES / "values.json").read_text())[name]
    found = [bp.evaluate(ds, 0.1, 0.3, 1.7), *bp.evaluate(ds, 0, 0.3, 1.7, variable="z")]
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert cases.true_error(ds, cases.truth("sine", "problem.dimension=2")) < 2e-2


def test_a_store_of_format_1_keeps_its_breaks_in_time():
    """It solves for g = x, with σ = 0.2 before t = 0.25 and 0.5 after it, and a driver of 1 after t = 0.5."""
    ds, t = bp.open_solution(FIXTURES / "padded_with_breaks.zarr"), [0.2, 0.4, 0.7]
    np.testing.assert_allclose(bp.evaluate(ds, t, 0.3), [0.8, 0.8, 0.6], atol=1e-3)
    np.testing.assert_allclose(bp.evaluate(ds, t, 0.3, variable="z")[0], [0.2, 0.5, 0.5], atol=1e-3)


def test_the_same_command_resumes_even_with_overwrite(store):
    doomed = problem(driver="-4 - sqrt(y)", terminal=2), SMALL.replace(steps=20)
    stamps = []
    for _ in range(2):
        with pytest.raises(bp.RunError):
            bp.solve(*doomed, store=store, overwrite=True)
        stamps.append((store / "u/c/18/0").stat().st_mtime_ns)
    assert stamps[0] == stamps[1]
