"""Grid-free estimates as a dataset, and the run that fills an archive with one."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, place
from bsde_pipeline.problem import Problem, definition, plain
from bsde_pipeline.problem.bumps import bumps_of, shapes_of
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.archive import Layout, Variable
from bsde_pipeline.solvers.identity import Fingerprints, identity
from bsde_pipeline.solvers.pathwise.regression.serialisation import flattened
from bsde_pipeline.solvers.pathwise.result import PointEstimate

KIND = "estimate"
SOURCES = ("sampling", "polynomial", "paths", "remainder", "time", "rare", "horizon")


def points_of(x: Sequence[ArrayLike], dimension: int) -> Array:
    """The points that `estimate`'s arguments mean, of shape (d,) or (d, n)."""
    try:
        points = np.array(np.broadcast_arrays(*x), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"x: coordinates must be numbers, or arrays that broadcast together: {error}") from None
    if len(x) == 1 and dimension > 1:
        points = np.repeat(points, dimension) if points.ndim == 1 else points[0]
    if len(points) != dimension or points.ndim > 2 or not points.size or not np.isfinite(points).all():
        raise InputError(
            f"x: give {dimension} finite coordinate(s), each a number or a list of numbers, "
            "or one number that stands for them all."
        )
    return points


def estimate_identity(problem: Problem, settings: Settings, time: float, points: Array) -> dict[str, Any]:
    columns = points.reshape(len(points), -1)
    box, size = np.column_stack([columns.min(axis=1), columns.max(axis=1)]), np.abs(columns).max(axis=1, keepdims=True)
    mark = Fingerprints(problem, [box + (size + (size == 0)) * [-reach, reach] for reach in (0.1, 0.9, 5)])
    return {**identity(problem, settings, mark), KIND: {"time": float(time), "points": columns.tolist()}}


def empty_layout(problem: Problem, settings: Settings) -> Layout:
    """The layout of a store whose run has no result yet."""
    facts = {**definition(problem), "dimension": problem.dimension, "horizon": problem.frame.recorded_horizon}
    attributes = {"kind": KIND, "problem": facts, "settings": plain(settings.model_dump())}
    shapes = shapes_of(bumps_of(problem, settings.sensitivities))
    return Layout("sampling", {}, attributes | ({"sensitivities": shapes} if shapes else {}))


def full_layout(
    empty: Layout, time: float, points: Array, found: Sequence[Sequence[PointEstimate]], labels: Sequence[str]
) -> tuple[Layout, dict[str, Any]]:
    """The dataset with all its values, and its report.

    `points` has shape (d,) or (d, n), and `found` holds for each the estimate of each unknown. `labels` name the
    inputs of any sensitivities.
    """
    unknowns, by_unknown = empty.attributes["problem"].get("unknowns", []), [*chain(*zip(*found, strict=True))]
    names = ("u", "error", "stderr", "samples", "tolerance", "lower", "upper")
    columns: dict[str, list[Any]] = {name: [getattr(estimate, name) for estimate in by_unknown] for name in names}
    columns["trusted"] = [estimate.doubt is None for estimate in by_unknown]
    columns |= {f"error_{source}": [estimate.sources.get(source, 0.0) for estimate in by_unknown] for source in SOURCES}
    along = ("point",)[: points.ndim - 1]
    lead, count = (("unknown",), (len(unknowns),)) if unknowns else ((), ())
    tables = {name: (lead + along, np.reshape(values, count + points.shape[1:])) for name, values in columns.items()}
    for name in ("z", "z_stderr"):
        vectors = np.array([[np.broadcast_to(getattr(one, name), len(points)) for one in own] for own in found])
        tables[name] = (*lead, "component", *along), np.moveaxis(vectors, 0, -1).reshape(count + points.shape)
    if labels:
        both = np.moveaxis(np.array([[one.sensitivities for one in own] for own in found]), (2, 3, 1, 0), range(4))
        shape = (len(labels), *count, *points.shape[1:])
        for name, values in zip(("sensitivity", "sensitivity_error"), both, strict=True):
            tables[name] = ("parameter", *lead, *along), values.reshape(shape)
        tables["parameter"] = ("parameter",), np.array(labels)
    tables |= {"time": ((), np.array(float(time))), "x": (("component", *along), points)}
    tables |= {"unknown": (lead, np.array(unknowns))} if unknowns else {}
    rows, shapes = zip(*(flattened(own[-1].surrogate) for own in found), strict=True)
    if longest := max(map(len, rows)):
        padded = np.array([np.pad(row, (0, longest - len(row))) for row in rows])
        tables["surrogate"] = (*along, "entry"), padded.reshape(*points.shape[1:], longest)
    listed = [
        (x, name, estimate)
        for x, own in zip(points.reshape(len(points), -1).T, found, strict=True)
        for name, estimate in zip(unknowns or [""], own, strict=True)
    ]
    report = {
        "warnings": [
            f"{f'For {name}, at' if name else 'At'} {place(time, x)}: {estimate.doubt}"
            for x, name, estimate in listed
            if estimate.doubt
        ],
        "points": [
            {**({"unknown": name} if name else {}), "method": estimate.method, **_finite(estimate.facts)}
            for _, name, estimate in listed
        ],
    }
    variables = {name: Variable(dimensions, values.shape, values) for name, (dimensions, values) in tables.items()}
    return Layout(KIND, variables, {**empty.attributes, "surrogate_shapes": plain(shapes)}), report


def _finite(facts: Any) -> dict[str, Any]:
    return {name: fact for name, fact in facts.items() if not isinstance(fact, float) or math.isfinite(fact)}
