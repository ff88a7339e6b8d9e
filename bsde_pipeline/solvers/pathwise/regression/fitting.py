"""One pass of the regression: follow the tangent of the last surrogate, and fit its values at every station at once.

That is Newton's method for the equation, and policy iteration for a control or a right to exercise. The cloud follows
the last surrogate's drift, and that surrogate hedges the targets, so that they get less noisy as it gets better.
"""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.solvers.pathwise.coupled.scheme import SystemScheme
from bsde_pipeline.solvers.pathwise.regression.clouds import Cloud, EquationCloud, Sample
from bsde_pipeline.solvers.pathwise.regression.learning import with_networks
from bsde_pipeline.solvers.pathwise.regression.system_fitting import SystemCloud
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds, blocks, chunks
from bsde_pipeline.solvers.pathwise.surrogate import index
from bsde_pipeline.solvers.pathwise.surrogate.basis import Basis
from bsde_pipeline.solvers.pathwise.surrogate.function import Surrogate
from bsde_pipeline.solvers.pathwise.tangent.point_model import PointModel
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.solvers.pathwise.tangent.workload import (
    fit_block,
    fit_seconds,
    pass_seconds,
    path_seconds,
    sweep_seconds,
)
from bsde_pipeline.streams import Streams

_SURVEY_PATHS = 768
_LEADING_RIDGE = 0.3
"""The ridge on the leading direction, which would otherwise mimic a curve by differences of nearly equal features."""
_BINS, _FAR_MORE = 24, 1.5
"""One feature leads if its means in so many bins explain this many times what those of the linear guess do."""
_LEAST_SQUARES = 200.0
"""Whitening damps directions whose squares sum to less than this over all paths: they are steep, with heavy tails."""
_KNOT_REACH = 4.5
"""The furthest knot, in standard deviations of the leading feature."""
_FIRST_STIFFNESS = 10.0
"""The factor on the first fit's penalty. That fit has no hedges, and if its noise steered the next paths, it would
persist in later fits."""
_MOMENT_SECONDS = 1e-10
"""The cost of one sample in one of the index's moments."""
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
    rounds: Rounds,
    scheme: TangentScheme,
    sizes: tuple[int, int, int],
    paths: int,
    trimmed: float,
    weights: Array,
    learns: bool,
    networked: bool,
) -> Fit:
    """One pass of the regression on `paths` paths, in a basis of these `sizes`.

    `weights` are those of the learnt index, if any. With `learns` it finds better ones. If `networked`, it first trains
    the networks.
    """
    mesh, model, none = scheme.mesh, scheme.model, np.empty(0)
    basis = basis_of(model, sizes, (weights.size > 0) + networked)
    steps = np.array([max(station.step, station.weight) for station in mesh.stations])
    left = model.horizon - mesh.times + steps / 2
    times, closing, left = (np.tile(row, model.unknowns) for row in (mesh.times, mesh.closing, left))
    blank = Surrogate(np.array(basis), times, closing, left, weights, none, none, none, none, none)
    cloud = SystemCloud(scheme, trimmed) if isinstance(scheme, SystemScheme) else EquationCloud(scheme, trimmed)
    if networked:
        blank = with_networks(rounds, cloud, blank, paths)
    surveyed, fixed = _surveyed(scheme, paths), sweep_seconds(scheme)
    survey, seconds = surveyed * 1.6 * path_seconds(scheme), paths * fit_seconds(scheme, basis)
    rounds.spent += seconds_to_fit(scheme, basis, paths)
    jobs: list[tuple[Any, ...]] = [(count,) for count in chunks(surveyed, survey, fixed=fixed)]
    frames = rounds.run(
        "survey",
        _RegressionPass(cloud, blank).survey,
        jobs,
        partial(_frames, _LEAST_SQUARES * scheme.model.clouds / paths, blank.leads_by_learning),
        survey + len(jobs) * fixed,
        (mesh, basis, paths, trimmed),
    )
    blank = replace(blank, **frames)
    rows = index.moment_rows(len(model.x), paths) * learns
    most = max(_RESULT_VALUES // (len(times) * (basis.size**2 + rows * len(model.x))) // 2 * 2, 2)
    learning = paths * len(times) * rows * len(model.x) * _MOMENT_SECONDS
    seconds, rounds.spent = seconds + learning, rounds.spent + learning
    jobs = [(count, rows) for count in chunks(paths, seconds, most, fixed)]
    seconds += len(jobs) * fixed
    found = rounds.run(
        "regression",
        _RegressionPass(cloud, blank).regress,
        jobs,
        partial(_solved, scheme, basis, weights.shape[1] > index.POWERS),
        seconds,
    )
    surrogate = replace(blank, coefficients=found["coefficients"], bounds=found["bounds"])
    return Fit(surrogate, float(found["loss"]), found["weights"], float(found["learnt"]))


def basis_of(model: PointModel, sizes: tuple[int, int, int], learnt: int) -> Basis:
    """The basis in the formulas' features, and in so many learnt ones."""
    return Basis(sum(feature.count for feature in model.features) + learnt, *sizes)


def _surveyed(scheme: TangentScheme, paths: int) -> int:
    return min(_SURVEY_PATHS * scheme.model.clouds, paths)


def seconds_to_fit(scheme: TangentScheme, basis: Basis, paths: int) -> float:
    return pass_seconds(scheme, basis, paths, _surveyed(scheme, paths))


def values_to_fit(scheme: TangentScheme, basis: Basis, paths: int) -> int:
    """About the most numbers that a pass holds at once: the tasks' results and their sum, or the survey's."""
    stations, d = len(scheme.mesh.stations) * scheme.model.unknowns, len(scheme.model.x)
    results = 4 * stations * (basis.size**2 + index.moment_rows(d, paths) * d)
    return max(results, 3 * stations * (basis.features + 1) * _SURVEY_PATHS) + 4 * stations * d * fit_block(scheme)


def _frames(floor: float, indexed: bool, parts: list[list[Array]]) -> dict[str, Array]:
    """Whiten each station's features, and turn them so that the first tells most of the targets."""
    centres, frames, spans = [], [], []
    for tables in zip(*parts, strict=True):
        sample = np.nan_to_num(np.hstack(tables), nan=0, posinf=0, neginf=0)
        sample = sample if sample.size else np.zeros((len(sample), 1))
        features, targets = sample[:-1], sample[-1] - sample[-1].mean()
        centre, scale = features.mean(axis=1), features.std(axis=1)
        scale = np.where(scale > 1e-12 * np.abs(centre), scale, np.inf)
        standard = (features - centre[:, None]) / scale[:, None]
        frame = _frame(standard, targets, floor, indexed)
        leading = frame[0] @ standard
        centres.append(centre)
        frames.append(frame / scale)
        spans.append([np.clip(leading.min(), -_KNOT_REACH, -0.1), np.clip(leading.max(), 0.1, _KNOT_REACH)])
    return {"centre": np.array(centres), "frame": np.array(frames), "span": np.array(spans)}


def _frame(features: Array, targets: Array, floor: float, indexed: bool) -> Array:
    """Rows: the leading direction, of variance 1, and the principal axes of what it leaves.

    The best linear guess of the targets leads, unless a curve in one feature alone tells far more, as for a wave. A
    learnt feature leads by itself: it was fitted to all stations at once, and with the others in sight.
    """
    correlation, covariance, alone = features @ features.T / len(targets), features @ targets, np.eye(len(features))
    leading = np.linalg.solve(correlation + _LEADING_RIDGE * alone, covariance)
    if indexed and correlation[-1, -1]:
        leading = alone[-1]
    elif len(features) > 1:
        told = [_explained(feature, targets) for feature in features]
        leading = alone[np.argmax(told)] if max(told) > _FAR_MORE * _explained(leading @ features, targets) else leading
    if not leading.any():
        leading = np.eye(len(covariance))[np.diag(correlation).argmax()]
    leading = leading / np.abs(leading).max()
    leading = leading / math.sqrt(leading @ correlation @ leading + 1e-300)
    rest = np.eye(len(leading)) - np.outer(correlation @ leading, leading)
    variances, axes = np.linalg.eigh(rest @ correlation @ rest.T)
    others = axes * ((variances > 1e-12) / np.sqrt(np.abs(variances) + floor))
    return np.vstack([leading * correlation.any(), others[:, :0:-1].T @ rest])


def _explained(feature: Array, targets: Array) -> float:
    """The sum of squares of the centred targets that a step function of the feature explains."""
    ordered = targets[np.argsort(feature, kind="stable")]
    return float(np.square(ordered[: len(ordered) // _BINS * _BINS].reshape(_BINS, -1).sum(axis=1)).sum())


def _solved(scheme: TangentScheme, basis: Basis, paired: bool, parts: list[dict[str, Array]]) -> dict[str, Any]:
    names = ("moments", "additive", "counts", "loss")
    moments, additive, counts, loss = (reduce(add, (part[name] for part in parts)) for name in names)
    stations, d = len(moments), len(scheme.model.x)
    low, high = np.min([part["low"] for part in parts], axis=0), np.max([part["high"] for part in parts], axis=0)
    weights, learnt, coefficients = np.zeros((stations, 0, d)), 0.0, np.zeros((stations, basis.size))
    if not np.isfinite(moments.sum() + additive.sum()):
        loss = np.array(math.inf)
    else:
        stiffness = _FIRST_STIFFNESS if scheme.surrogate is None and scheme.model.is_steered else 1.0
        for k in np.flatnonzero(counts):
            coefficients[k] = basis.solve(moments[k], counts[k], stiffness)
        if additive.any():
            steps = np.array([station.step for station in scheme.mesh.stations])
            each = np.split(additive, scheme.model.unknowns)
            found = [index.solve(own, scheme.mesh.times, steps, paired) for own in each]
            rows, learnt = max(own.shape[1] for own, _ in found), max(share for _, share in found)
            weights = np.concatenate([np.pad(own, ((0, 0), (0, rows - own.shape[1]), (0, 0))) for own, _ in found])
    bounds = np.where(counts[:, None] > 0, np.column_stack([low, high]), 0.0)
    fitted = {"coefficients": coefficients, "bounds": bounds, "loss": loss / counts.sum()}
    return {**fitted, "weights": weights, "learnt": learnt}


@dataclass(frozen=True, eq=False)
class _RegressionPass:
    cloud: Cloud
    blank: Surrogate
    """The next surrogate, as far as it is known."""

    def survey(self, streams: Streams, count: int) -> list[Array]:
        """For each fit, its features and its targets, of shape (features + 1, paths)."""
        rng, model, parts = streams.generator(), self.cloud.scheme.model, []
        for size in blocks(count, fit_block(self.cloud.scheme)):
            samples = self.cloud.draw(rng, size, False)[0]
            parts.append([self._table(model, k, sample) for k, sample in enumerate(samples)])
        return [np.hstack(tables) for tables in zip(*parts, strict=True)]

    def _table(self, model: PointModel, k: int, sample: Sample) -> Array:
        if not len(sample.target):
            return np.empty((self.blank.basis.features + 1, 0))
        return np.vstack([self.blank.features(model, k, sample.x)[0], sample.target])

    def regress(self, streams: Streams, count: int, rows: int) -> dict[str, Any]:
        """`rows` counts the moments of the index at a station. It is 0 if no index is learnt."""
        rng, model, basis, fits = streams.generator(), self.cloud.scheme.model, self.blank.basis, len(self.blank.times)
        moments = np.zeros((fits, basis.size + 1, basis.size + 1))
        additive = np.zeros((fits, rows, len(model.x)))
        low, high, counts, loss = np.full(fits, np.inf), np.full(fits, -np.inf), np.zeros(fits, int), 0.0
        for size in blocks(count, fit_block(self.cloud.scheme)):
            samples, (least, most) = self.cloud.draw(rng, size, rows > 0)
            low, high = np.minimum(low, least), np.maximum(high, most)
            for k, sample in enumerate(samples):
                if not len(sample.target):
                    continue
                p = self.blank.whitened(k, self.blank.features(model, k, sample.x)[0])
                basis.accumulate(p, self.blank.span[k], sample.target, moments[k])
                residual = sample.target - sample.value
                loss, counts[k] = loss + np.square(residual).sum() * sample.scale**2, counts[k] + len(residual)
                if sample.index_data:
                    xi, link, known, score = sample.index_data
                    index.accumulate(xi, link, known, score, residual - residual.mean(), additive[k])
        return {"moments": moments, "additive": additive, "low": low, "high": high, "counts": counts, "loss": loss}
