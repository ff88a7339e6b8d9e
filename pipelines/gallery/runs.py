"""Solve one entry, and hold the result against its answer."""

import math
import time
import warnings

import numpy as np
import xarray as xr

import bsde_pipeline as bp
from pipelines import cases
from pipelines.batches import Run
from pipelines.gallery import biology, control, finance, physics, references
from pipelines.gallery.entries import Entry

FIELDS = {module.__name__.rpartition(".")[2]: module.ENTRIES for module in (finance, physics, biology, control)}
FILES = "files"


def labels() -> list[tuple[str, str]]:
    """The field and the name of every entry."""
    literature = [(field, make.__name__) for field, entries in FIELDS.items() for make in entries]
    return [*literature, *((FILES, name) for name in references.names())]


def entry_of(field: str, name: str) -> Entry:
    return references.entry(name) if field == FILES else next(make for make in FIELDS[field] if make.__name__ == name)()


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


def run(field: str, name: str) -> Run:
    entry = entry_of(field, name)
    return judged(entry, Run(field, name, entry.command, entry.problem.dimension))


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
