"""A problem with an answer that owes nothing to the solver, and how a result is held against it."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import bsde_pipeline as bp
from pipelines import cases
from pipelines.batches import Run

Truth = Callable[[np.ndarray], Any]
"""At the answer's time: from x of shape (d, n) to values of shape (n,), or (unknowns, n)."""


class Entry(NamedTuple):
    source: str
    """Whose problem it is, and how its answer is computed here."""
    problem: bp.Problem
    settings: bp.Settings
    truth: Truth | None = None
    """By default, the problem's `exact`."""
    points: Sequence[Any] | None = None
    """Where the truth is known, each as one number for all coordinates or as a list. By default, the whole domain."""
    command: str = "solve"
    doubt: Any = 0.0
    """The truth's own error."""


def posed(source: str, tolerance: float, truth: Truth | None = None, **keys: Any) -> Entry:
    """`keys` are the problem's, but for `points`, `command` and `stepper`."""
    own = {name: keys.pop(name) for name in ("points", "command") if name in keys}
    settings = bp.Settings(tolerance=tolerance, stepper=keys.pop("stepper", "auto"))
    return Entry(source, bp.Problem(**keys), settings, truth, **own)


def known(entry: Entry) -> tuple[np.ndarray, np.ndarray]:
    """Points of shape (d, n), and the truth there of shape (unknowns, n)."""
    problem = entry.problem
    if entry.points is None:
        x = cases.random_points(problem.domain)
    else:
        x = np.transpose([np.broadcast_to(point, problem.dimension) for point in entry.points]).astype(float)
    with np.errstate(all="ignore"):
        values = (
            entry.truth(x) if entry.truth else [one.exact(problem.frame.answer_time, x) for one in problem.equations]
        )
    return x, np.broadcast_to(values, (len(problem.equations), x.shape[1]))


def solved(entry: Entry, x: np.ndarray) -> tuple[xr.Dataset, np.ndarray]:
    """The result, and its values at x in the truth's shape."""
    problem = entry.problem
    if entry.command == "solve":
        ds = bp.solve(problem, entry.settings, progress=False)
        return ds, bp.evaluate(ds, problem.frame.answer_time, *x).reshape(-1, x.shape[1])
    ds = bp.estimate(problem, *x, settings=entry.settings, progress=False)
    return ds, ds.u.transpose(..., "point").values.reshape(-1, x.shape[1])


def judged(entry: Entry, blank: Run) -> Run:
    """The figures are those of the unknown and the point whose error is the largest beside its bar."""
    (x, truth), started = known(entry), time.thread_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bp.AccuracyWarning)
        try:
            ds, values = solved(entry, x)
        except (bp.InputError, bp.RunError) as error:
            return blank._replace(seconds=time.thread_time() - started, said=str(error))
    seconds, report = time.thread_time() - started, ds.attrs["report"]
    if entry.command == "solve":
        parts, bars = report.get("unknowns", {"": report}).values(), ds["error"].values.reshape(-1, 1)
        tolerances = np.array([[part["tolerance"]] for part in parts])
    else:
        bars, tolerances = (
            ds[name].transpose(..., "point").values.reshape(values.shape) for name in ("error", "tolerance")
        )
    errors, bars, tolerances, doubts = np.broadcast_arrays(
        np.abs(values - truth), np.nan_to_num(bars, nan=math.inf, posinf=math.inf), tolerances, entry.doubt
    )
    worst = np.unravel_index(np.argmax((errors - doubts) / (bars + 1e-300)), errors.shape)
    figures = (float(table[worst]) for table in (tolerances, doubts, errors, bars))
    return blank._replace(
        **dict(zip(("tolerance", "doubt", "true", "bar"), figures, strict=True)),
        met=ds.attrs["status"] == "complete",
        seconds=seconds,
        said=" ".join(str(one.message) for one in caught if one.category is bp.AccuracyWarning),
    )
