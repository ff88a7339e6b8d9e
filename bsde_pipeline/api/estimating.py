"""Estimate at points, with no grid."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline.api.common import checked, warned
from bsde_pipeline.api.framing import worded_report
from bsde_pipeline.api.progress import show_progress
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.execution.clusters import runner_for
from bsde_pipeline.problem import Problem, backward
from bsde_pipeline.problem.bumps import checked_bumps
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.archive import RESULTS, Layout, Shelf, Variable
from bsde_pipeline.protocols.progress import Notice, Observer
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.solvers.pathwise.advice import implicit_only
from bsde_pipeline.solvers.pathwise.dataset import SOURCES, empty_layout, estimate_identity, full_layout, points_of
from bsde_pipeline.solvers.pathwise.estimating import estimate_points, prepare_points
from bsde_pipeline.solvers.pathwise.result import HORIZON, RARE
from bsde_pipeline.solvers.pathwise.sensitivities import Estimated, require_work, with_sensitivities
from bsde_pipeline.storage.schema import marks

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

Location = str | os.PathLike[str]

_PRINTED = {
    *("time", "x", "u", "error", "stderr", "samples", "tolerance", "lower", "upper", "trusted", "z", "z_stderr"),
    *(f"error_{source}" for source in SOURCES if source not in (RARE, HORIZON)),
}
"""What every estimate holds. Earlier releases wrote no `error_rare` and no `error_horizon`."""


class Estimates(NamedTuple):
    """A dataset's contents. The command prints from these, and so need not import xarray."""

    variables: Mapping[str, Variable]
    attributes: Mapping[str, Any]

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        data = {name: (variable.dimensions, variable.values) for name, variable in self.variables.items()}
        return xr.Dataset(data, attrs=self.attributes).set_coords(sorted(data.keys() & {"date", "time", "x"}))


def estimate(
    problem: Problem,
    *x: ArrayLike,
    time: Any = None,
    settings: Settings | None = None,
    store: Location | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Estimate u and z at single points with no grid, in any dimension and over any horizon.

    It takes one tree where that will do, and regression along paths where not.

    Args:
        problem: The equation. Its domain only places the faces of its boundary, which must give values.
        *x: One argument per coordinate, which broadcast together; or one number for all; or one vector of d numbers.
        time: A number, a date or a tenor. By default 0, or the horizon for a problem with `initial`.
        settings: `tolerance`, `seed`, `budget`, `sensitivities` and those for paths, polynomials and sampling apply.
        store: A folder or an s3:// address for the result and its surrogate. The same call resumes it.
        client: As for `solve`.
        overwrite: As for `solve`.
        progress: As for `solve`.

    Returns:
        A dataset with `u`, its total `error` and the sources of that, `stderr`, `samples`, `trusted`, `z` with
        `z_stderr`, and the bounds `lower` and `upper`, which are infinite where there are none. For a system
        they have the dimension `unknown`.

    Warns:
        AccuracyWarning: An estimate is not to be trusted to the tolerance.
    """
    settings = checked(problem, settings)
    points = points_of(x, problem.dimension)
    with show_progress(progress) as observer:
        found = estimate_at(problem, settings, time, points, store, overwrite, runner_for(client, observer), observer)
    ds = found.dataset()
    if points.ndim == 1 and "point" in ds.dims:  # The store was written for a list of this one point.
        ds = ds.isel(point=0)
    return warned(ds)


def estimate_at(
    problem: Problem,
    settings: Settings,
    time: Any,
    points: Array,
    location: Location | None,
    overwrite: bool,
    runner: Runner,
    observer: Observer,
) -> Estimates:
    """Run, resume or read the estimates at `points`, of shape (d,) or (d, n), in the store at `location` if any."""
    if problem.feedback:
        raise implicit_only(problem.feedback)
    frame, empty = problem.frame, empty_layout(problem, settings)
    asked = frame.moment(time, "time")
    start = float(frame.solver_times(np.array(asked, dtype=float), "time"))
    require_work(bumps := checked_bumps(problem, settings.sensitivities), settings)
    with frame.wording():
        prepared = prepare_points(problem, settings, start, points.reshape(len(points), -1))

    def run(shelf: Shelf | None) -> tuple[Layout, dict[str, Any]]:
        with frame.wording():
            found = list(estimate_points(prepared, runner, observer, shelf))
            for number, point in enumerate(prepared if bumps else ()):
                site = Estimated(point.problem, settings, start, point.x, number, found[number])
                found[number] = with_sensitivities(site, bumps, runner, observer, shelf)
            layout, report = full_layout(empty, start, points, found, [bump.label for bump in bumps])
        variables = {**layout.variables, "time": Variable((), (), np.array(float(asked)))}
        variables |= (
            {"date": Variable((), (), frame.calendar.knowing(time).dates(asked))} if frame.calendar.start else {}
        )
        return layout._replace(variables=variables), worded_report(frame, report)

    if location is None:
        layout, report = run(None)
        return Estimates(layout.variables, {**marks(_status(report)), **layout.attributes, "report": report})
    from bsde_pipeline.storage.reading import read_attributes
    from bsde_pipeline.storage.store import Store

    with np.errstate(all="ignore"):
        store = Store(location, estimate_identity(backward(problem), settings, asked, points), overwrite)
    if store.is_finished():
        observer(Notice("The store holds this run's result already."))
        return stored_estimates(location)
    with store.writing():
        if not store.settled:
            store.publish(empty)
        layout, report = run(store.shelf(RESULTS))
        store.publish(layout)
        store.finish(_status(report), report, {})
    return Estimates(layout.variables, read_attributes(location))


def stored_estimates(location: Location) -> Estimates:
    from bsde_pipeline.storage.reading import open_dataset

    ds = open_dataset(location)
    if not ds.variables.keys() >= _PRINTED or ds["u"].size != len(ds.attrs["report"]["points"]):
        raise InputError(f"store: {location} holds only a selection of an estimate. Read it with bp.open_solution.")
    variables = {
        str(name): Variable(tuple(map(str, variable.dims)), variable.shape, variable.values)
        for name, variable in ds.variables.items()
    }
    samples = variables["samples"]
    assert samples.values is not None
    return Estimates({**variables, "samples": samples._replace(values=samples.values.astype(int))}, ds.attrs)


def _status(report: Mapping[str, Any]) -> str:
    return "unmet" if report["warnings"] else "complete"
