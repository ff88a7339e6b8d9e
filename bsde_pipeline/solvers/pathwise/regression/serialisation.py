"""A surrogate as plain arrays, and as the one row of numbers that a dataset holds of it."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.solvers.pathwise.coupled.scheme import scheme_of
from bsde_pipeline.solvers.pathwise.surrogate.function import Surrogate
from bsde_pipeline.solvers.pathwise.tangent.point_model import PointModel
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.solvers.pathwise.tangent.stations import StationMesh

_PILOT_FIELDS = ("logged", "drift", "deviation", "centre", "scale")
"""The fields that features take from pilot paths. They are stored, to stay the same under another law of X."""


def _pilot_fields(part: Any) -> list[str]:
    return [field.name for field in fields(part) if field.name in _PILOT_FIELDS]


def to_arrays(scheme: TangentScheme) -> dict[str, Array]:
    """Empty if the scheme has no surrogate that holds along plain paths."""
    if scheme.surrogate is None or scheme.model.guide is not None:
        return {}
    arrays = {**scheme.surrogate.arrays(), "ends": scheme.mesh.ends, "cells": scheme.mesh.cells}
    for number, part in enumerate((scheme.model.chart, *scheme.model.features)):
        arrays |= {f"{name}{number}": getattr(part, name) for name in _pilot_fields(part)}
    return {name: np.asarray(values, float) for name, values in arrays.items()}


def from_arrays(model: PointModel, arrays: Mapping[str, Array]) -> TangentScheme:
    surrogate = Surrogate(**{field.name: arrays[field.name] for field in fields(Surrogate) if field.name in arrays})
    parts: list[Any] = [model.chart, *model.features]
    count = sum(feature.count for feature in model.features) + (surrogate.weights.shape[1] > 0)
    count += surrogate.networks.size > 0
    if count != surrogate.basis.features or any(
        f"{name}{k}" not in arrays for k, part in enumerate(parts) for name in _pilot_fields(part)
    ):
        raise InputError("problem: its formulas are not those of the estimate. Pass the problem that was estimated.")
    chart, *features = (
        replace(part, **{name: arrays[f"{name}{k}"] for name in _pilot_fields(part)}) for k, part in enumerate(parts)
    )
    mesh = StationMesh(tuple(map(float, arrays["ends"])), tuple(map(int, arrays["cells"])))
    if model.penalty is not None:
        model = replace(model, penalty=replace(model.penalty, lead=mesh.longest_step / 2))
    return scheme_of(
        replace(model, chart=chart, features=tuple(features)), mesh, replace(surrogate, closing=surrogate.closing > 0)
    )


def flattened(arrays: Mapping[str, Array]) -> tuple[Array, list[tuple[str, list[int]]]]:
    """The row, and the names and shapes that `unflattened` needs."""
    row = np.concatenate([np.empty(0), *(values.ravel() for values in arrays.values())])
    return row, [(name, list(values.shape)) for name, values in arrays.items()]


def unflattened(row: Array, shapes: list[tuple[str, list[int]]]) -> dict[str, Array]:
    ends = np.cumsum([int(np.prod(shape)) for _, shape in shapes])
    return {name: part.reshape(shape) for (name, shape), part in zip(shapes, np.split(row, ends), strict=False)}
