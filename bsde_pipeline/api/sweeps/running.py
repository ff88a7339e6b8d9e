"""Run a sweep's members on a cluster, and keep their results as they come."""

import contextlib
import hashlib
import json
import os
import time as clock
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline.api.common import checked, warned
from bsde_pipeline.api.progress import show_progress
from bsde_pipeline.api.sweeps.axes import SOLVER, Swept, axes_of, member, require_effect
from bsde_pipeline.api.sweeps.members import (
    FAILED,
    PENDING,
    UNMET,
    Members,
    dimensions_of,
    failed,
    has_grid,
    require_in_domain,
)
from bsde_pipeline.api.sweeps.results import Results
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.execution.clusters import runner_for
from bsde_pipeline.problem import Problem, backward, definition, plain
from bsde_pipeline.problem.bumps import bumps_of, shapes_of
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.archive import Layout, Variable
from bsde_pipeline.protocols.progress import Notice, Observer, Progress
from bsde_pipeline.protocols.runner import Lost, Runner
from bsde_pipeline.solvers.pathwise.dataset import estimate_identity, points_of
from bsde_pipeline.storage.schema import SWEEP, root_attributes

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from bsde_pipeline.storage.blocks import BlockStore

_SAVING_SECONDS = 1.0
"""Between two writes to the store. A kill loses the members that came in since."""


def sweep(
    problem: Problem,
    *x: ArrayLike,
    over: Mapping[str, Iterable[Any]],
    time: Any = None,
    greeks: bool = False,
    settings: Settings | None = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Solve the problem for every combination of some inputs, and gather u at some points.

    Each combination, a member, is solved whole within one task: on a grid, or by `estimate` where no grid serves.

    Args:
        problem: The equation.
        *x: The points, as for `estimate`.
        over: The values for each name. That is a parameter, a setting such as "tolerance" or "grid.points", or
            "horizon", "correlation" or "dimension".
        time: A number, a date or a tenor. By default 0, or the horizon for a problem with `initial`.
        greeks: Keep z too; and from a grid the gradient, the Hessian and ∂u/∂t, with their estimated errors.
        settings: For every member. `budget` is that of each.
        store: A folder or an s3:// address for the result. The same call resumes it.
        client: As for `solve`.
        overwrite: As for `solve`.
        progress: As for `solve`.

    Returns:
        A dataset with a dimension for each name. `u`, `error` and any Greeks and sensitivities have `point` too.
        `status` is "complete", "unmet" or "failed" for each member, `reason` says why, and `solved_by` says how.

    Warns:
        AccuracyWarning: Some members have failed, or missed their tolerance.
    """
    settings = checked(problem, settings)
    points = points_of(x, problem.dimension).reshape(problem.dimension, -1)
    with show_progress(progress) as observer:
        runner = runner_for(client, observer)
        ds = sweep_at(problem, settings, over, points, time, greeks, store, overwrite, runner, observer)
    return warned(ds)


def sweep_at(
    problem: Problem,
    settings: Settings,
    over: Mapping[str, Iterable[Any]],
    points: Array,
    time: Any,
    greeks: bool,
    location: str | os.PathLike[str] | None,
    overwrite: bool,
    runner: Runner,
    observer: Observer,
) -> "xr.Dataset":
    """Run, resume or read the sweep at `points`, of shape (d, n), in the store at `location` if any."""
    time = None if time is None else problem.frame.moment(time, "time")
    axes, dimensions = axes_of(over, problem), dimensions_of(problem, settings, points.shape[1], greeks)
    members = Members(
        problem, settings, axes, points, time, {name: (*own.values(),) for name, own in dimensions.items()}
    )
    _check(members)
    results = Results(members, dimensions)
    layout = _layout(members, results)
    if location is None:
        _run(members, results, results.numbers(PENDING), runner, observer, None)
        report = results.report()
        return _dataset(layout, results, {**root_attributes(layout, _status(report)), "report": report})
    from bsde_pipeline.storage.blocks import BlockStore
    from bsde_pipeline.storage.reading import read_attributes

    store = BlockStore(location, _identity(members, greeks), overwrite)
    with store.writing():
        again = (PENDING, FAILED, *[UNMET] * store.budget_changed)
        for position in results.positions() if store.shows(layout.key) else ():
            store.read_block(position, results.at(position))
        if not len(wanted := results.numbers(*again)) and store.is_finished():
            observer(Notice("The store holds this run's result already."))
        else:
            store.publish(layout)
            _run(members, results, wanted, runner, observer, store)
            store.finish(_status(report := results.report()), report, {})
    return _dataset(layout, results, read_attributes(location))


def _check(members: Members) -> None:
    """Refuse what would fail every member. What fails only some is theirs to report."""
    problem, axes = members.problem, members.axes
    require_effect(axes, problem)
    for axis in (axis for axis in axes if axis.table == SOLVER):
        _require_valid_setting(axis, members)
    ends = [problem]
    for axis in axes:
        for number in (0, len(axis.values) - 1):
            with contextlib.suppress(InputError):
                ends.append(member([axis], number, problem, members.settings)[0])
    if has_grid(problem) and all(np.array_equal(np.asarray(end.domain), np.asarray(problem.domain)) for end in ends):
        require_in_domain(problem, members.points)
    if members.time is not None:
        max(ends, key=lambda end: end.horizon).frame.solver_times(np.array(members.time, dtype=float), "time")
        if members.settings.sensitivities and has_grid(problem) and members.time != problem.frame.answer_time:
            raise InputError(f"time: a grid gives sensitivities at time {problem.frame.answer_time:g} alone.")


def _require_valid_setting(axis: Swept, members: Members) -> None:
    """One value at least must be of use, unless that may hang on another setting of the sweep."""
    failures = []
    for number in range(len(axis.values)) if sum(other.table == SOLVER for other in members.axes) == 1 else ():
        try:
            member([axis], number, members.problem, members.settings)
        except InputError as error:
            failures.append(error)
        else:
            return
    for failure in failures:
        raise failure


def _run(
    members: Members, results: Results, wanted: Array, runner: Runner, observer: Observer, store: "BlockStore | None"
) -> None:
    def save() -> None:
        while store is not None and results.changed:
            store.commit_block(position := min(results.changed), results.at(position))
            results.changed.remove(position)

    done, saved = results.count - len(wanted), clock.monotonic()
    if not len(wanted):
        return
    if done:
        observer(Notice(f"Resuming: the store holds {done:,} of {results.count:,} members."))
    runner.prepare()
    observer(Progress("members", 0, len(wanted)))
    try:
        for count, (number, found) in enumerate(runner.stream("member", members, wanted), 1):
            results.add(number, failed(found.reason) if isinstance(found, Lost) else found)
            if clock.monotonic() - saved > _SAVING_SECONDS:
                save()
                saved = clock.monotonic()
            observer(Progress("members", count, len(wanted)))
    finally:
        save()


def _status(report: Mapping[str, Any]) -> str:
    return "unmet" if report["warnings"] else "complete"


def _layout(members: Members, results: Results) -> Layout:
    problem, settings = members.problem, members.settings
    bumps = bumps_of(problem, settings.sensitivities)
    labels = {"unknown": np.array(problem.unknowns), "parameter": np.array([bump.label for bump in bumps])}
    labels |= {axis.name: axis.coordinate for axis in members.axes}
    coordinates = {name: Variable((name,), row.shape, row) for name, row in labels.items() if len(row)}
    coordinates["x"] = Variable(("component", "point"), members.points.shape, members.points)
    attributes = {
        "kind": SWEEP,
        "problem": {**definition(problem), "dimension": problem.dimension, "horizon": problem.frame.recorded_horizon},
        "settings": plain(settings.model_dump()),
        "over": [axis.name for axis in members.axes],
        **({} if members.time is None else {"time": float(members.time)}),
        **({"sensitivities": shapes_of(bumps)} if bumps else {}),
    }
    return Layout(SWEEP, results.variables() | coordinates, attributes)


def _identity(members: Members, greeks: bool) -> dict[str, Any]:
    """Formulas that agree for the problem as it was given may differ for a member, so their text counts too."""
    with np.errstate(all="ignore"):
        found = estimate_identity(backward(members.problem), members.settings, members.time or 0, members.points)
    written = {key: value for key, value in definition(members.problem).items() if key != "exact"}
    text = hashlib.sha256(json.dumps(written, sort_keys=True).encode()).hexdigest()[:16]
    over = {axis.name: plain(axis.values) for axis in members.axes}
    facts = {"time": members.time, "over": over, "names": [*over], "greeks": greeks, "formulas": text}
    facts["points"] = found.pop("estimate")["points"]
    return {**found, SWEEP: facts}


def _dataset(layout: Layout, results: Results, attributes: Mapping[str, Any]) -> "xr.Dataset":
    import xarray as xr

    data = {
        name: (layout.variables[name].dimensions, values, {"long_name": layout.variables[name].description})
        for name, values in results.arrays.items()
    }
    coordinates = {name: (one.dimensions, one.values) for name, one in layout.variables.items() if name not in data}
    return xr.Dataset(data, coordinates, dict(attributes))
