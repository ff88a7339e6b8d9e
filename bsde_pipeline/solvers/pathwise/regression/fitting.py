"""One pass of the regression: follow the tangent of the last surrogate, and fit its values at every station at once.

That is Newton's method for the equation, and policy iteration for a control or a right to exercise. The cloud follows
the last surrogate's drift, and that surrogate hedges the targets, so that they get less noisy as it gets better.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds, blocks, chunks
from bsde_pipeline.solvers.pathwise.surrogate import index
from bsde_pipeline.solvers.pathwise.surrogate.basis import Basis
from bsde_pipeline.solvers.pathwise.surrogate.function import Surrogate
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.solvers.pathwise.tangent.workload import (
    fit_block,
    fit_seconds,
    pass_seconds,
    path_seconds,
    sweep_seconds,
)
from bsde_pipeline.streams import Streams

_SCATTER = 0.3
"""Paths start scattered about the point, so that early fits have slopes: at most as if they had diffused for this share
of the duration."""
_SURVEY_PATHS = 768
_LEADING_RIDGE = 0.3
"""The ridge on the leading direction, which would otherwise mimic a curve by differences of nearly equal features."""
_LEAST_SQUARES = 200.0
"""Whitening damps directions whose squares sum to less than this over all paths: they are steep, with heavy tails."""
_KNOT_REACH = 4.5
"""The furthest knot, in standard deviations of the leading feature."""
_SLACK = 0.03
"""The margin on the bounds of û, as a share of their range, for the steps' error in them."""
_FIRST_STIFFNESS = 10.0
"""The factor on the first fit's penalty. That fit has no hedges, and if its noise steered the next paths, it would
persist in later fits."""
_USELESS_BOUND = 100.0
"""A bound on û is dropped if it is this many times larger than any target."""
_RESULT_VALUES = 2**24
"""The most numbers that the tasks of one pass may return in all."""


class Fit(NamedTuple):
    surrogate: Surrogate
    loss: float
    """The mean square by which the targets missed the surrogate before this one."""
    weights: Array
    """A better learnt index, for the next pass."""
    learnt: float
    """The share of the index's change that is not noise."""


def fit(
    rounds: Rounds, scheme: TangentScheme, basis: Basis, paths: int, weights: Array, learns: bool, trimmed: float
) -> Fit:
    """One pass of the regression on `paths` paths. `basis` counts the learnt index if `weights` holds one."""
    mesh, none = scheme.mesh, np.empty(0)
    steps = np.array([max(station.step, station.weight) for station in mesh.stations])
    left = scheme.model.horizon - mesh.times + steps / 2
    blank = Surrogate(np.array(basis), mesh.times, mesh.closing, left, weights, none, none, none, none, none)
    surveyed, fixed = min(_SURVEY_PATHS, paths), sweep_seconds(scheme)
    survey, seconds = surveyed * 1.6 * path_seconds(scheme), paths * fit_seconds(scheme, basis)
    rounds.spent += seconds_to_fit(scheme, basis, paths)
    jobs: list[tuple[Any, ...]] = [(count,) for count in chunks(surveyed, survey, fixed=fixed)]
    frames = rounds.run(
        "survey",
        _RegressionPass(scheme, blank, trimmed).survey,
        jobs,
        partial(_frames, _LEAST_SQUARES / paths, bool(weights.any())),
        survey + len(jobs) * fixed,
        (mesh, basis, paths, trimmed),
    )
    blank = replace(blank, **frames)
    most = max(_RESULT_VALUES // (len(steps) * basis.size**2) // 2 * 2, 2)
    jobs = [(count, learns) for count in chunks(paths, seconds, most, fixed)]
    seconds += len(jobs) * fixed
    found = rounds.run(
        "regression",
        _RegressionPass(scheme, blank, trimmed).regress,
        jobs,
        partial(_solved, scheme, basis, paths),
        seconds,
    )
    surrogate = replace(blank, coefficients=found["coefficients"], bounds=found["bounds"])
    return Fit(surrogate, float(found["loss"]), found["weights"], float(found["learnt"]))


def seconds_to_fit(scheme: TangentScheme, basis: Basis, paths: int) -> float:
    return pass_seconds(scheme, basis, paths, min(_SURVEY_PATHS, paths))


def values_to_fit(scheme: TangentScheme, basis: Basis) -> int:
    """About the most numbers that a pass holds at once: the tasks' results and their sum, or the survey's."""
    stations, d = len(scheme.mesh.stations), len(scheme.model.x)
    results = 4 * stations * (basis.size**2 + index.MOMENTS * d)
    return max(results, 3 * stations * (basis.features + 1) * _SURVEY_PATHS) + 4 * stations * d * fit_block(scheme)


def _frames(floor: float, indexed: bool, parts: list[Array]) -> dict[str, Array]:
    """Whiten each station's features, and turn them so that the first is the best linear guess of the targets."""
    centres, frames, spans = [], [], []
    for sample in np.nan_to_num(np.concatenate(parts, axis=-1), nan=0, posinf=0, neginf=0):
        features, targets = sample[:-1], sample[-1] - sample[-1].mean()
        centre, scale = features.mean(axis=1), features.std(axis=1)
        scale = np.where(scale > 1e-12 * np.abs(centre), scale, np.inf)
        standard = (features - centre[:, None]) / scale[:, None]
        frame = _frame(standard @ standard.T / len(targets), standard @ targets, floor, indexed)
        leading = frame[0] @ standard
        centres.append(centre)
        frames.append(frame / scale)
        spans.append([np.clip(leading.min(), -_KNOT_REACH, -0.1), np.clip(leading.max(), 0.1, _KNOT_REACH)])
    return {"centre": np.array(centres), "frame": np.array(frames), "span": np.array(spans)}


def _frame(correlation: Array, covariance: Array, floor: float, indexed: bool) -> Array:
    """Rows: the leading direction, of variance 1, and the principal axes of what it leaves.

    A learnt index leads by itself: it was fitted to slopes, which tell features apart far better than values do.
    """
    leading = np.linalg.solve(correlation + _LEADING_RIDGE * np.eye(len(covariance)), covariance)
    if indexed and correlation[-1, -1]:
        leading = np.eye(len(covariance))[-1]
    if not leading.any():
        leading = np.eye(len(covariance))[np.diag(correlation).argmax()]
    leading = leading / np.abs(leading).max()
    leading = leading / math.sqrt(leading @ correlation @ leading + 1e-300)
    rest = np.eye(len(leading)) - np.outer(correlation @ leading, leading)
    variances, axes = np.linalg.eigh(rest @ correlation @ rest.T)
    others = axes * ((variances > 1e-12) / np.sqrt(np.abs(variances) + floor))
    return np.vstack([leading * correlation.any(), others[:, :0:-1].T @ rest])


def _solved(scheme: TangentScheme, basis: Basis, paths: int, parts: list[dict[str, Array]]) -> dict[str, Any]:
    moments, additive, loss = (reduce(add, (part[name] for part in parts)) for name in ("moments", "additive", "loss"))
    stations, d = len(moments), len(scheme.model.x)
    low, high = np.min([part["low"] for part in parts], axis=0), np.max([part["high"] for part in parts], axis=0)
    weights, learnt, coefficients = np.zeros((stations, 0, d)), 0.0, np.zeros((stations, basis.size))
    if not np.isfinite(moments.sum() + additive.sum()):
        loss = np.array(math.inf)
    else:
        stiffness = _FIRST_STIFFNESS if scheme.surrogate is None and scheme.model.is_steered else 1.0
        coefficients = np.array([basis.solve(gram, paths, stiffness) for gram in moments])
        if additive.any():
            weights, learnt = index.solve(
                additive, scheme.mesh.times, np.array([station.step for station in scheme.mesh.stations])
            )
    fitted = {"coefficients": coefficients, "bounds": np.column_stack([low, high]), "loss": loss / paths / stations}
    return {**fitted, "weights": weights, "learnt": learnt}


class _Visit(NamedTuple):
    """What the backward sweep needs of a station."""

    states: list[Array]
    value: Array
    before: tuple[Any, Any]
    after: tuple[Array, Array]
    """`before` and `after` are affine maps (factor, term). The first gives u before the condition from the continuation
    value, and the second gives the continuation value from u at the next station."""
    hedge: Array | float
    index_data: tuple[Array, ...]
    """The leading arguments of `index.accumulate`, or none if no index is learnt."""


@dataclass(frozen=True, eq=False)
class _RegressionPass:
    scheme: TangentScheme
    blank: Surrogate
    """The next surrogate, as far as it is known."""
    trimmed: float
    """The share of a block's paths, at either end, whose values a first pass does not take to the driver."""

    def survey(self, streams: Streams, count: int) -> Array:
        """Each station's features and targets, of shape (stations, features + 1, count)."""
        rng, parts = streams.generator(), []
        for size in blocks(count, fit_block(self.scheme)):
            visits, targets, _ = self._cloud(rng, size, False)
            features = [
                self.blank.features(self.scheme.model, k, visit.states[-1])[0] for k, visit in enumerate(visits)
            ]
            parts.append(np.concatenate([features, targets[:, None]], axis=1))
        return np.concatenate(parts, axis=-1)

    def regress(self, streams: Streams, count: int, learns: bool) -> dict[str, Any]:
        rng, model, basis, stations = streams.generator(), self.scheme.model, self.blank.basis, len(self.blank.times)
        moments = np.zeros((stations, basis.size + 1, basis.size + 1))
        additive = np.zeros((stations, index.MOMENTS, len(model.x) * learns))
        low, high, loss = np.full(stations, np.inf), np.full(stations, -np.inf), 0.0
        for size in blocks(count, fit_block(self.scheme)):
            visits, targets, payoffs = self._cloud(rng, size, learns)
            least, most = self._range(visits, targets, payoffs)
            low, high = np.minimum(low, least), np.maximum(high, most)
            for k, (visit, target) in enumerate(zip(visits, targets, strict=True)):
                p = self.blank.whitened(k, self.blank.features(model, k, visit.states[-1])[0])
                basis.accumulate(p, self.blank.span[k], target, moments[k])
                residual = target - visit.value
                loss += np.square(residual).sum()
                if visit.index_data:
                    index.accumulate(*visit.index_data, residual - residual.mean(), additive[k])
        return {"moments": moments, "additive": additive, "low": low, "high": high, "loss": loss}

    def _cloud(self, rng: np.random.Generator, count: int, learns: bool) -> tuple[list[_Visit], Array, Array]:
        """Paths that no policy stops. Returns their visits, the hedged value from each station on, and the payoffs."""
        scheme, model, visits = self.scheme, self.scheme.model, []
        x = self._scattered(rng, count)
        for k, station in enumerate(scheme.mesh.stations):
            arrival = scheme.arrive(k, x)
            leg = scheme.leave(
                k, arrival.x, arrival.view, normals(rng, model.motion.width, count) if station.step else None
            )
            index_data: tuple[Array, ...] = ()
            if learns and leg.move is not None:
                volatility = model.motion.dynamics.spread(station.time, arrival.x)
                xi, stretch = model.chart.coordinates(arrival.x)
                noise, link = leg.move.noise, arrival.view.link
                if leg.move.sigma.ndim == 3:
                    noise = model.motion.dynamics.times(leg.move.sigma, noise) / (volatility + 1e-300)
                # Where a coordinate hardly moves, its noise says little, and dividing by it would say too much.
                floor = 0.1 * volatility.mean(axis=1, keepdims=True) + 1e-100
                score = model.chart.score(noise) * (volatility * stretch / (volatility**2 + floor**2))
                link = link / math.sqrt(np.mean(link**2) + 1e-300)
                index_data = xi, link, arrival.view.gradient * stretch, score / math.sqrt(station.step)
            after, hedge = (leg.growth, leg.paid), leg.delta + leg.gamma
            visits.append(
                _Visit(arrival.states, arrival.view.value, (arrival.kept, arrival.paid), after, hedge, index_data)
            )
            x = leg.x
        y = payoffs = model.payoff(x)
        targets = np.empty((len(visits), count))
        for k, visit in reversed(list(enumerate(visits))):
            y = visit.after[0] * y + visit.after[1] - visit.hedge
            if scheme.surrogate is None:
                targets[k], y = self._unguided(k, visit.states, y)
            else:
                targets[k], y = y, visit.before[0] * y + visit.before[1]
        return visits, targets, payoffs

    def _range(self, visits: list[_Visit], targets: Array, payoffs: Array) -> Array:
        """Bounds on û at each station, of shape (2, stations). They keep Newton's method from overshooting far.

        By comparison, u lies between the driver's own flows from the least and the greatest g.
        """
        model, bounds = self.scheme.model, np.array([targets.min(axis=1), targets.max(axis=1)])
        if self.scheme.surrogate is not None and (model.events or model.has_obstacle):
            # Hedged targets of a claim that cannot lose fall below 0, and û < 0 would have it exercised for nothing.
            y = payoffs
            for k, visit in reversed(list(enumerate(visits))):
                y = visit.after[0] * y + visit.after[1]
                bounds[:, k], y = (y.min(), y.max()), visit.before[0] * y + visit.before[1]
        uses, conditioned = model.reaction.uses, model.barriers or model.events or model.has_obstacle
        if model.reaction.linear or "x" in uses or "y" not in uses or conditioned:
            return bounds
        if model.reaction.uses_gradient:  # The cloud was steered away from other values of g, at a price.
            payoffs = np.concatenate([payoffs, *(model.payoff(visits[k].states[-1]) for k in (0, len(visits) // 2))])
        y = np.array([payoffs.min(), payoffs.max()])
        with contextlib.suppress(NonFiniteError):  # Such a flow may blow up where u does not.
            for k in reversed(range(len(visits))):
                y = self._unguided(k, [visits[k].states[-1][:, [0, -1]]], y)[0]
                bounds[:, k] = np.where(np.abs(y) < _USELESS_BOUND * np.abs(bounds[:, k]).max(), y, bounds[:, k])
        return bounds + _SLACK * np.diff(bounds, axis=0) * [[-1], [1]]

    def _unguided(self, k: int, states: list[Array], y: Array) -> tuple[Array, Array]:
        """With no surrogate yet, each path takes the driver and the events at its own value, with z = 0.

        That is biased, but cannot run away as a tangent at a poor guess can. Obstacles wait for the next pass.
        """
        station, conditions = self.scheme.mesh.stations[k], self.scheme.conditions[k]
        # A few extreme values of g are flattened by diffusion long before the driver could blow them up.
        usual = y if len(y) * self.trimmed < 1 else y.clip(*np.quantile(y, [self.trimmed, 1 - self.trimmed]))
        reaction, still = self.scheme.model.reaction, np.zeros(states[-1].shape)
        value, rate, *_ = reaction.tangent(station.moment, states[-1], usual, still)
        value = value + (y - usual) * (rate if reaction.linear else np.minimum(rate, 0))
        y = y + value * station.weight * growth_ratio(np.minimum(rate * station.weight, 1))
        return y, y if conditions is None or not conditions.events else conditions.before(states, y)

    def _scattered(self, rng: np.random.Generator, count: int) -> Array:
        """Starting points. Most lie close to the point, since in a high dimension a wide cloud would miss its own
        centre."""
        model, x = self.scheme.model, self.scheme.model.starts(count)
        scale = rng.random(count) ** 2 * math.sqrt(_SCATTER * (model.horizon - model.start))
        change = model.motion.shift(model.start, x, normals(rng, *x.shape) * scale)
        return x + np.where(np.abs(change) < model.room(x), change, 0)
