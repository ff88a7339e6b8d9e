"""Whole runs of systems, jumps, controls, conservation laws, steady states and regions."""

import json
import math
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np

import bsde_pipeline as bp
from pipelines import cases
from pipelines.benchmark.timing import time_process

_CASES = (
    *("epidemic", "competition", "regimes", "close_out", "merton_put", "kou_put", "bates_call", "gray_scott"),
    *("butterfly", "passport", "consumption", "payouts", "coupled", "uncertain_pair", "gas_storage"),
    *("hot_ring", "porous", "double_well", "perpetual_put", "escape", "window_barrier", "bratu_steady", "disc"),
)
_BY_TREES = (
    ("sine_pair",),
    ("crash_basket", "problem.dimension=2"),
    ("competition", "solver.tolerance=1e-3"),
    ("regimes", "solver.tolerance=5e-3"),
)
_SPOTS = np.array([[0, 0.125, 0.25], [0, 0, 0]])
_PEER_CELLS = 256
_STABLE = 2.5
"""The step times the fastest rate of decay. Runge and Kutta's scheme is unstable from 2.78."""


def _solved(folder: Path, name: str, *overrides: str) -> str:
    store, flags = folder / "features.zarr", [part for override in overrides for part in ("--set", override)]
    command = "solve", cases.PROBLEMS / f"{name}.toml", "--store", store, "--overwrite", *flags
    seconds, ds = time_process("-m", "bsde_pipeline", *command).seconds, bp.open_solution(store)
    error, tolerance = cases.errors(ds, name, *overrides).max(), cases.load(name, *overrides)[1].tolerance
    errors = f"{tolerance:g} | {error:.0e} | {float(ds['error'].max()):.1e}"
    return f"| {name} | {ds.attrs['stepper']} | {errors} | {seconds:.1f} |"


def features(quick: bool, folder: Path) -> Iterator[str]:
    """By implicit steps, with no cluster flag. An error is what exceeds its reference's own."""
    yield from (_solved(folder, name) for name in (("close_out",) if quick else _CASES))
    (few, small), (many, large) = _chain(2), _chain(3 if quick else 20)
    yield f"many regimes against two, warm: {many / few:.1f} times the time, {large / small:.1f} the memory"
    if not quick:
        peer = time_process("-m", "pipelines.benchmark.features")
        yield _solved(folder, "gray_scott", "solver.tolerance=0.2")
        yield f"gray_scott by py-pde: error {float(peer.output.split()[-1]):.0e} in {peer.seconds:.1f} s"


def features_by_paths(quick: bool, folder: Path) -> Iterator[str]:
    """Systems and jumps by branching, and by `estimate`."""
    for name, *overrides in () if quick else _BY_TREES:
        yield _solved(folder, name, "solver.stepper=branching", *overrides)
    for name, x in () if quick else (("picard_pair", 0), ("crash_basket", 100)):
        problem, settings = cases.load(name)
        timing = time_process("-m", "bsde_pipeline", "estimate", cases.PROBLEMS / f"{name}.toml", "--at", x, "--json")
        rows, errors = json.loads(timing.output.splitlines()[-1]), []
        for row in rows:
            known = cases.references(name, row.get("unknown", ""))
            errors += [abs(row["u"] - one.u) for one in known if (one.dimension, one.x[0]) == (problem.dimension, x)]
        bar = max(row["error"] for row in rows)
        yield f"| {name} | estimate | {settings.tolerance:g} | {max(errors):.0e} | {bar:.1e} | {timing.seconds:.1f} |"


def _chain(count: int) -> tuple[float, int]:
    """The seconds and the peak bytes for a put whose volatility moves between neighbouring regimes."""
    names = [f"r{number}" for number in range(count)]
    neighbours = [(names[max(k - 1, 0)], names[min(k + 1, count - 1)]) for k in range(count)]
    problem = bp.Problem(
        unknowns=names,
        domain=[80, 120],
        horizon=1,
        drift="0.03*x",
        diffusion={name: f"{vol}*x" for name, vol in zip(names, np.linspace(0.15, 0.4, count), strict=True)},
        driver={name: f"-0.03*y + 3*({a} + {b} - 2*y)" for name, (a, b) in zip(names, neighbours, strict=True)},
        terminal="max(100 - x, 0)",
    )
    tracemalloc.start()
    bp.solve(problem, bp.Settings(tolerance=1e-3), progress=False)
    tracemalloc.reset_peak()
    held = tracemalloc.get_traced_memory()[0]
    bp.solve(problem, bp.Settings(tolerance=1e-3), progress=False)
    peak = tracemalloc.get_traced_memory()[1] - held
    tracemalloc.stop()
    started = perf_counter()
    bp.solve(problem, bp.Settings(tolerance=1e-3), progress=False)
    return perf_counter() - started, peak


def _by_py_pde() -> float:
    """Its error at the reference points of gray_scott."""
    import pde

    grid, half = pde.CartesianGrid([(-1 - 1 / _PEER_CELLS, 1 - 1 / _PEER_CELLS)] * 2, _PEER_CELLS, periodic=True), 1e-5
    starts = "1 - exp(-80*((x + 0.05)**2 + (y + 0.02)**2))", "exp(-80*((x - 0.05)**2 + (y - 0.02)**2))"
    state = pde.FieldCollection([pde.ScalarField.from_expression(grid, start) for start in starts])
    rates = {"a": f"{2 * half}*laplace(a) + 0.04*(1 - a) - a*b**2", "b": f"{half}*laplace(b) + a*b**2 - 0.1*b"}
    steps = math.ceil(200 * 4 * half * _PEER_CELLS**2 / _STABLE)
    options = {"dt": 200 / steps, "solver": "runge-kutta", "adaptive": False}
    fields = pde.PDE(rates).solve(state, t_range=200, tracker=None, backend="numpy", **options)
    nodes = tuple(np.round((_SPOTS + 1) * _PEER_CELLS / 2).astype(int))
    known = [[row.u for row in cases.references("gray_scott", name)] for name in rates]
    return float(np.abs([field.data[nodes] for field in fields] - np.array(known)).max())


if __name__ == "__main__":
    print(_by_py_pde())
