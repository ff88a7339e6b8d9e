"""Paths of (X, Y, Z) through the surrogate that an estimate kept, in any dimension."""

import numbers
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, place
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.problem import Problem, backward, holds_function
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solvers.pathwise.regression.pilot import explore
from bsde_pipeline.solvers.pathwise.regression.serialisation import from_arrays, unflattened
from bsde_pipeline.solvers.pathwise.tangent.point_model import PointModel
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.streams import Streams

if TYPE_CHECKING:
    import xarray as xr


def simulate_through_surrogate(
    ds: "xr.Dataset", x: Sequence[float], paths: int, times: ArrayLike | None, seed: int, problem: Problem | None
) -> "xr.Dataset":
    """The arguments and the result are those of `bp.simulate`."""
    import xarray as xr

    if not isinstance(paths, numbers.Real) or not (paths >= 1 and paths % 1 == 0):
        raise InputError(f"paths: give a whole number, 1 or more, not {paths!r}.")
    with np.errstate(all="ignore"):
        own, scheme, law = _restore(ds, x, problem)
        start, horizon = law.start, law.horizon
        stops = np.unique(scheme.mesh.times) if times is None else np.asarray(times, dtype=float)
        if stops.ndim != 1 or not len(stops) or not (np.diff(stops) > 0).all():
            raise InputError("times: give a list of increasing numbers.")
        if not start <= stops[0] <= stops[-1] <= horizon * (1 + 1e-12):
            raise InputError(f"times: give times between the estimate's, t = {start:g}, and t = {horizon:g}.")
        rows = list(_follow(scheme, law, stops.clip(max=horizon), int(paths), Streams(seed).generator()))
    position, y, z, outside, stopped = (np.array(series) for series in zip(*rows, strict=True))
    if stops[0] == start:  # The estimate itself is far better than its surrogate.
        y[0], z[0] = own["u"].values, own["z"].values[:, None]
    data = {
        "X": (("time", "path", "component"), position.transpose(0, 2, 1)),
        "Y": (("time", "path"), y),
        "Z": (("time", "path", "component"), z.transpose(0, 2, 1)),
        "outside": (("time", "path"), outside),
    }
    return xr.Dataset(data | ({"stopped": (("time", "path"), stopped)} if law.barriers else {}), coords={"time": stops})


def _restore(
    ds: "xr.Dataset", x: Sequence[float], problem: Problem | None
) -> tuple["xr.Dataset", TangentScheme, PointModel]:
    """The estimate at the starting point, its surrogate, and the model whose law the paths follow."""
    if ds.attrs["status"] not in ("complete", "unmet"):
        raise InputError("ds: this estimate is not finished. Run the same command again, to resume it.")
    facts = {name: value for name, value in ds.attrs["problem"].items() if name != "exact"}
    d = facts["dimension"]
    if len(x) not in (0, 1, d) or any(np.ndim(coordinate) for coordinate in x):
        raise InputError(f"x: give the starting point as {d} number(s), or as one number for every coordinate.")
    points = ds["x"].values.reshape(d, -1)
    if points.shape[1] != len(ds.attrs["surrogate_shapes"]):
        raise InputError("ds: pass the estimate's whole dataset, and name the starting point by its coordinates.")
    start = np.array(x, dtype=float)[:, None] if len(x) else points[:, :1]
    matches = np.flatnonzero(np.isclose(points, start, rtol=1e-9, atol=0).all(axis=0))
    if not len(matches):
        raise InputError(
            "x: a surrogate holds only along paths from a point that was estimated, such as "
            f"{place(None, points[:, 0])}. Start there, or estimate at the new point."
        )
    index = int(matches[0])
    own, shapes = ds.isel(point=index) if "point" in ds.dims else ds, ds.attrs["surrogate_shapes"][index]
    if not shapes or "surrogate" not in ds:
        mend = "Estimate with store=, which keeps one." if np.isfinite(own["error"]) else "It has no value to follow."
        raise InputError(f"ds: this estimate has no surrogate. {mend}")
    if not np.isfinite(row := own["surrogate"].values).all():
        raise InputError("ds: the surrogate is damaged. Run the same estimate again, to repair its store.")
    if holds_function({**facts, "parameters": None}) and problem is None:
        raise InputError("problem: it has a Python function, which a dataset cannot hold. Pass problem=.")
    if problem is not None and (problem.dimension, problem.horizon) != (d, facts["horizon"]):
        raise InputError("problem: its dimension or horizon is not that of the estimate.")
    solved = problem if problem is not None and holds_function({**facts, "parameters": None}) else Problem(**facts)
    model, law = (
        explore(backward(equation), Settings(), float(ds["time"]), points[:, index]).model
        for equation in (solved, problem or solved)
    )
    return own, from_arrays(model, unflattened(row, shapes)), law


def _follow(
    scheme: TangentScheme, law: PointModel, stops: Array, count: int, rng: np.random.Generator
) -> Iterator[tuple[Array, ...]]:
    """X, Y, Z, `outside` and `stopped` at each time in `stops`.

    A path that meets a barrier, or that an event takes across one, stays there and keeps its payment.
    """
    times, x = np.union1d(scheme.mesh.times[scheme.mesh.times < stops[-1]], stops), law.starts(count)
    stopped, paid = np.zeros(count, bool), np.zeros(count)
    for t, end in zip(times, [*times[1:], None], strict=True):
        if t in stops:
            y, gradient, outside = _solution(scheme, t, x)
            z = np.nan_to_num(law.motion.z(t, x, gradient)) * ~stopped
            yield x, np.where(stopped, paid, y), z, outside & ~stopped, stopped
        if end is None:
            return
        states = law.conditions.states(t, x, law.motion.dynamics.limits)
        after = states[-1]
        if law.barriers is not None and len(states) > 1:
            hit = ~stopped & np.any([law.conditions.absorbed(state) for state in states[1:]], axis=0)
            paid = np.where(hit, _solution(scheme, t, x)[0], paid) if hit.any() else paid
            x, stopped = np.where(hit, after, x), stopped | hit
        moved = law.motion.step(t, end - t, after, normals(rng, law.motion.width, count)).x
        if law.barriers is not None:
            survival, rebate = law.barriers.crossing(law.motion, t, end - t, after, moved)
            hit = ~stopped & (rng.random(count) >= survival)
            moved[:, hit] = law.barriers.onto(moved[:, hit], law.barriers.nearest(after[:, hit], moved[:, hit]))
            paid = np.where(hit, rebate / (1 - survival), paid)
            x, stopped = np.where(stopped, x, moved), stopped | hit
        else:
            x = moved


def _solution(scheme: TangentScheme, t: float, x: Array) -> tuple[Array, Array, Array]:
    """û just before t, its gradient, and where it extrapolates. It is linear in time between stations."""
    model, stations, surrogate = scheme.model, scheme.mesh.stations, scheme.surrogate
    assert surrogate is not None
    later = int(np.searchsorted(scheme.mesh.times, t))
    share = 1.0 if stations[later].time == t else (t - stations[later - 1].time) / stations[later - 1].step
    y, gradient, outside = np.zeros(x.shape[1]), np.zeros(x.shape), np.zeros(x.shape[1], bool)
    for index, weight in ((later - 1, 1 - share), (later, share)):
        if weight:
            station, view = stations[index], surrogate.view(model, index, x)
            # A fit holds all of its station's reaction, of which the part before the station's time must come off.
            value, rate, *_ = model.reaction.tangent(station.moment, x, view.value, view.gradient)
            early = station.weight - station.step / 2
            y += weight * (view.value - value * early / (1 + np.abs(rate) * early / 2))
            gradient += weight * view.gradient
            leading = surrogate.whitened(index, surrogate.features(model, index, x)[0])[0]
            outside |= (weight >= 0.5) & ((leading < surrogate.span[index, 0]) | (leading > surrogate.span[index, 1]))
    if t == model.horizon:
        return model.payoff(x), gradient, np.zeros_like(outside)
    opening = later + (share == 1 and stations[later].step == 0)
    conditions = model.condition_at(t, share == 1)
    if conditions is not None:
        states = conditions.states(x)
        after = surrogate.view(model, opening, states[-1]).value if conditions.events else y
        y = conditions.before(states, after)
    return y, gradient, outside & (t > model.start)
