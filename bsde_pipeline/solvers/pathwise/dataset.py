"""Grid-free estimates as a dataset."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline.arrays import Array
from bsde_pipeline.control.bar import error_bar
from bsde_pipeline.errors import InputError, place
from bsde_pipeline.problem import Problem, definition, plain
from bsde_pipeline.problem.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


class PointEstimate(NamedTuple):
    u: float
    stderr: float
    samples: int
    sources: Mapping[str, float]
    tolerance: float
    doubt: str | None = None
    """Why it is not to be trusted to the tolerance."""

    @property
    def error(self) -> float:
        return error_bar(self.sources)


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


def doubts(time: float, points: Array, found: Sequence[PointEstimate]) -> list[str]:
    return [f"At {place(time, x)}: {each.doubt}" for x, each in zip(points.T, found, strict=True) if each.doubt]


def estimate_dataset(
    problem: Problem, settings: Settings, time: float, points: Array, found: Sequence[PointEstimate]
) -> "xr.Dataset":
    import xarray as xr

    columns = {
        name: [getattr(each, name) for each in found] for name in ("u", "error", "stderr", "samples", "tolerance")
    }
    columns["trusted"] = [each.doubt is None for each in found]
    for source in ("sampling", "polynomial", "paths"):
        columns[f"error_{source}"] = [each.sources.get(source, 0.0) for each in found]
    dimensions, warnings = ("point",)[: points.ndim - 1], doubts(time, points.reshape(len(points), -1), found)
    return xr.Dataset(
        {name: (dimensions, np.reshape(values, points.shape[1:])) for name, values in columns.items()},
        coords={"time": float(time), "x": (("component", *dimensions), points)},
        attrs={
            "status": "unmet" if warnings else "complete",
            "problem": definition(problem),
            "settings": plain(settings.model_dump()),
            "report": {"warnings": warnings},
        },
    )
