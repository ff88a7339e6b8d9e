"""Paths of (X, Y, Z) through the surrogate that an estimate kept, in any dimension."""

import numbers
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, place
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.problem import Problem, backward, holds_function, lasting
from bsde_pipeline.problem.jumps import Jump
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.progress import ignore
from bsde_pipeline.protocols.runner import Serial
from bsde_pipeline.solution.datasets import number_of, unknowns_of
from bsde_pipeline.solution.simulation import check_path_memory, shares_paths
from bsde_pipeline.solution.walking import checked_steps
from bsde_pipeline.solvers.pathwise.coupled.model import SystemModel
from bsde_pipeline.solvers.pathwise.coupled.scheme import SystemScheme, Views, values_of
from bsde_pipeline.solvers.pathwise.regression.loop import rough_surrogate
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.regression.serialisation import from_arrays, unflattened
from bsde_pipeline.solvers.pathwise.regression.system_pilot import explore
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.tangent.point_model import PointModel
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.streams import Streams

if TYPE_CHECKING:
    import xarray as xr

_ANY_BUDGET = 1e9
"""The estimate has been paid for, so its pilot is not refused again."""
_FIT_SECONDS = 30.0


def simulate_through_surrogate(
    ds: "xr.Dataset", x: Sequence[float], paths: int, times: ArrayLike | None, seed: int, problem: Problem | None
) -> "xr.Dataset":
    """The arguments and the result are those of `bp.simulate`."""
    import xarray as xr

    if not isinstance(paths, numbers.Real) or not (paths >= 1 and paths % 1 == 0):
        raise InputError(f"paths: give a whole number, 1 or more, not {paths!r}.")
    with np.errstate(all="ignore"):
        own, scheme, law = _restore(ds, x, problem)
        start, horizon = law.start, np.inf if law.conditions.problem.frame.steady else law.horizon
        stops = (
            np.unique(scheme.mesh.times[scheme.mesh.times <= _last_fit(scheme)])
            if times is None
            else np.asarray(times, dtype=float)
        )
        if stops.ndim != 1 or not len(stops) or not (np.diff(stops) > 0).all():
            raise InputError("times: give a list of increasing numbers.")
        if not start <= stops[0] <= stops[-1] <= horizon * (1 + 1e-12):
            raise InputError(f"times: give times between the estimate's, t = {start:g}, and t = {horizon:g}.")
        equations = law.system.problem if isinstance(law, SystemModel) else law.conditions.problem
        check_path_memory(int(paths), len(stops), len(law.x), law.unknowns)
        found = []
        for part in unknowns_of(own).values():
            seen = law.seen_from(number_of(part)) if isinstance(law, SystemModel) else law
            rows = list(_follow(scheme, seen, stops.clip(max=horizon), int(paths), Streams(seed).generator()))
            found.append(_dataset(part, equations, rows, stops, stops[0] == start))
    if "unknown" not in own.dims:
        return found[0]
    varying = ["Y", "Z"] if shares_paths(equations) else list(found[0].data_vars)
    joined = xr.concat(found, "unknown", data_vars=varying, coords="minimal", compat="override", join="exact")
    return joined.assign_coords(unknown=own["unknown"].values).transpose("time", "unknown", ...)


def _dataset(
    estimate: "xr.Dataset", problem: Problem, rows: list[tuple[Array, ...]], stops: Array, from_start: bool
) -> "xr.Dataset":
    """One unknown's paths."""
    import xarray as xr

    position, y, z, outside, stopped = (np.array(series) for series in zip(*rows, strict=True))
    if from_start:  # The estimate itself is far better than its surrogate.
        y[0], z[0] = estimate["u"].values, estimate["z"].values[:, None]
    data = {
        "X": (("time", "path", "component"), position.transpose(0, 2, 1)),
        "Y": (("time", "path"), y),
        "Z": (("time", "path", "component"), z.transpose(0, 2, 1)),
        "outside": (("time", "path"), outside),
    }
    ends = any(
        equation.boundary or equation.inside or any(map(_ends_paths, equation.jumps)) for equation in problem.equations
    )
    return xr.Dataset(data | ({"stopped": (("time", "path"), stopped)} if ends else {}), coords={"time": stops})


def _ends_paths(jump: Jump) -> bool:
    return jump.value is not None and "y" not in jump.value.uses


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
    kept = bool(shapes) and "surrogate" in ds
    if not kept and not (np.isfinite(own["error"]).all() and own["samples"].all()):
        raise InputError("ds: this estimate has no surrogate. It has no value to follow.")
    if kept and not np.isfinite(own["surrogate"].values).all():
        raise InputError("ds: the surrogate is damaged. Run the same estimate again, to repair its store.")
    if holds_function({**facts, "parameters": None}) and problem is None:
        raise InputError("problem: it has a Python function, which a dataset cannot hold. Pass problem=.")
    if problem is not None and (problem.dimension, problem.frame.recorded_horizon, list(problem.unknowns)) != (
        d,
        facts["horizon"],
        facts.get("unknowns", []),
    ):
        raise InputError("problem: its dimension, horizon or unknowns are not those of the estimate.")
    solved = problem if problem is not None and holds_function({**facts, "parameters": None}) else Problem(**facts)
    start_time = 0.0 if solved.frame.steady else float(ds["time"])
    horizon = ds.attrs["report"]["points"][index * len(solved.equations)].get("horizon")
    finite = (lasting(one, horizon) if one.frame.steady else backward(one) for one in (solved, problem or solved))
    pilot, law = (explore(one, Settings(budget=_ANY_BUDGET), start_time, points[:, index]) for one in finite)
    arrays = unflattened(own["surrogate"].values, shapes) if kept else _fitted(pilot)
    return own, from_arrays(pilot.model, arrays), law.model


def _fitted(pilot: Pilot) -> dict[str, Array]:
    """A surrogate for an estimate that needed none. It is the same at every call."""
    if not (arrays := rough_surrogate(pilot, Rounds(Serial(), ignore, None, Streams(0, (0,)), _FIT_SECONDS))):
        raise InputError(
            "ds: this estimate has no surrogate, and none could be fitted. Take fewer dates or coordinates."
        )
    return arrays


def _last_fit(scheme: TangentScheme) -> float:
    """The time of the last fit that counts. That of a steady problem is still far from its horizon, and serves for
    all later times."""
    return scheme.model.horizon / (2 if scheme.model.conditions.problem.frame.steady else 1)


def _steps(scheme: TangentScheme, stops: Array) -> Array:
    """The times at which paths are drawn: the stations', and after the last fit as far apart as before it."""
    last, times = _last_fit(scheme), scheme.mesh.times
    step = last - times[times < last][-1]
    later = last + step * np.arange(checked_steps((stops[-1] - last) / step))
    times = np.union1d(times[times < last], later)
    return np.union1d(times[times < stops[-1]], stops)


def _follow(
    scheme: TangentScheme, law: PointModel, stops: Array, count: int, rng: np.random.Generator
) -> Iterator[tuple[Array, ...]]:
    """X, Y, Z, `outside` and `stopped` at each time in `stops`.

    A path that meets a face or a wall, or that an event takes across one, stays there and keeps its payment. So does
    one that meets a jump whose value does not depend on its own unknown.
    """
    times, x = _steps(scheme, stops), law.starts(count)
    stopped, paid = np.zeros(count, bool), np.zeros(count)
    own = law.own if isinstance(law, SystemModel) else 0
    for t, end in zip(times, [*times[1:], None], strict=True):
        if t in stops:
            y, gradient, outside = (rows[own] for rows in _solution(scheme, t, x))
            z = np.nan_to_num(law.motion.z(t, x, gradient)) * ~stopped
            yield x, np.where(stopped, paid, y), z, outside & ~stopped, stopped
        if end is None:
            return
        states = law.conditions.states(t, x, law.motion.dynamics.limits)
        after = states[-1]
        if law.barriers is not None and len(states) > 1:
            hit = ~stopped & np.any([law.conditions.absorbed(t, state) for state in states[1:]], axis=0)
            paid = np.where(hit, _solution(scheme, t, x)[0][own], paid) if hit.any() else paid
            x, stopped = np.where(hit, after, x), stopped | hit
        moved, _, noise, _ = law.motion.step(t, end - t, after, normals(rng, law.motion.width, count))
        if law.barriers is not None and law.barriers.draws_exits:
            on = np.flatnonzero(~stopped)
            exits = law.barriers.exits(law.motion.dynamics, t, end - t, after[:, on], moved[:, on], noise[:, on])
            hit = np.isin(np.arange(count), on[exits.lanes])
            moved[:, on[exits.lanes]], paid[hit] = exits.x, law.barriers.payments(exits, len(on))[hit[on]]
            x, stopped = np.where(stopped, x, moved), stopped | hit
        elif law.barriers is not None:
            survival, rebate = law.barriers.crossing(law.motion, t, end - t, after, moved)
            hit = ~stopped & (rng.random(count) >= survival)
            moved[:, hit] = law.barriers.onto(moved[:, hit], law.barriers.nearest(after[:, hit], moved[:, hit]))
            paid = np.where(hit, rebate / (1 - survival), paid)
            x, stopped = np.where(stopped, x, moved), stopped | hit
        else:
            x = np.where(stopped, x, moved)
        if isinstance(law, SystemModel):
            x, value = _jump(scheme, law, t, end - t, x, ~stopped, rng)
            paid, stopped = np.where(np.isnan(value), paid, value), stopped | ~np.isnan(value)


def _jump(
    scheme: TangentScheme, law: SystemModel, t: float, h: float, x: Array, going: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The jumps of a step, at its end: where paths land, and what those that end by one are paid, or else NaN."""
    x, paid, system, own = np.array(x), np.full(len(going), np.nan), law.system, law.own
    for jump in system.equations[own].jumps:
        counts = rng.poisson(jump.rate_at(t + h / 2, x) * h * (going & np.isnan(paid)))
        while len(chosen := np.flatnonzero(counts)):
            before, marks = x[:, chosen], jump.marks(rng.standard_normal((len(jump.laws), len(chosen))))
            x[:, chosen] = landed = system.landing(own, jump, t + h / 2, before, marks)
            ends = law.conditions.absorbed(t + h / 2, landed) | _ends_paths(jump)
            if ends.any():
                y = system.constrained(t + h, landed, _solution(scheme, t + h, landed)[0])
                paid[chosen] = np.where(ends, system.jump_value(own, jump, t + h / 2, before, marks, y), np.nan)
            counts[chosen] = (counts[chosen] - 1) * ~ends
    return x, paid


def _solution(scheme: TangentScheme, t: float, x: Array) -> tuple[Array, Array, Array]:
    """For each unknown: û just before t, its gradient, and where it extrapolates. It is linear in time between
    stations."""
    model, stations, surrogate = scheme.model, scheme.mesh.stations, scheme.surrogate
    assert surrogate is not None
    t = min(t, _last_fit(scheme))
    later, m = int(np.searchsorted(scheme.mesh.times, t)), model.unknowns
    share = 1.0 if stations[later].time == t else (t - stations[later - 1].time) / stations[later - 1].step
    y, gradient, outside = np.zeros((m, x.shape[1])), np.zeros((m, *x.shape)), np.zeros((m, x.shape[1]), bool)
    for index, weight in ((later - 1, 1 - share), (later, share)):
        if weight:
            fits = range(index, len(surrogate.times), len(stations))
            views = surrogate.views(model, fits, x)
            y += weight * _at_its_time(scheme, index, x, views)
            gradient += weight * np.array([view.gradient for view in views])
            for own, fit in enumerate(fits if weight >= 0.5 else ()):
                leading = surrogate.whitened(fit, surrogate.features(model, fit, x)[0])[0]
                outside[own] |= (leading < surrogate.span[fit, 0]) | (leading > surrogate.span[fit, 1])
    if t == model.horizon:
        payoffs = model.payoffs(x) if isinstance(model, SystemModel) else model.payoff(x)[None]
        return payoffs, gradient, np.zeros_like(outside)
    opening = later + (share == 1 and stations[later].step == 0)
    conditions = model.condition_at(t, share == 1)
    if conditions is not None:
        states, fits = conditions.states(x), range(opening, len(surrogate.times), len(stations))
        after = surrogate.values(model, fits, states[-1]) if conditions.events else y
        y = conditions.before(states, after if isinstance(model, SystemModel) else after[0]).reshape(y.shape)
    return y, gradient, outside & (t > model.start)


def _at_its_time(scheme: TangentScheme, index: int, x: Array, views: Views) -> Array:
    """A fit holds all of its station's reaction, of which the part before the station's time must come off."""
    station, y = scheme.mesh.stations[index], values_of(views)
    early = station.weight - station.step / 2
    if not isinstance(scheme, SystemScheme):
        value, rate, *_ = scheme.model.reaction.tangent(station.moment, x, y[0], views[0].gradient)
        return np.asarray(y - value * early / (1 + np.abs(rate) * early / 2))
    found, sizes = scheme.tangents(index, x, y, views), scheme.model.sizes
    stiffness = np.einsum("kjn,j->kn", np.abs(found.rates), sizes) / sizes[:, None]
    return np.asarray(y - (found.value + scheme.mean_jump(index, x, y)) * early / (1 + stiffness * early / 2))
