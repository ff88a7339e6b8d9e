"""The cloud of a regression pass for a system. Each unknown is fitted on the paths that are in its group."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.model.motion import PathMove
from bsde_pipeline.solvers.pathwise.coupled.bundle import DELTA, GAMMA, PAID, Bundle
from bsde_pipeline.solvers.pathwise.coupled.reactions import times
from bsde_pipeline.solvers.pathwise.coupled.scheme import SystemScheme, Views
from bsde_pipeline.solvers.pathwise.regression.clouds import Cloud, Sample, index_data, scattered

_ROAMING = 2.0
"""How often a path draws its group evenly, so that every unknown has paths wherever another may read it."""


class _Map(NamedTuple):
    """u here = paid + factor·(u further on), less the hedge."""

    factor: Array
    paid: Array
    hedge: Array

    @classmethod
    def of(cls, paths: Bundle) -> "_Map":
        return cls(paths.weights, paths.totals[PAID], paths.totals[DELTA] + paths.totals[GAMMA])

    def __call__(self, y: Array, hedged: bool = True) -> Array:
        return self.paid + times(self.factor, y) - self.hedge * hedged


class _SystemVisit(NamedTuple):
    states: list[Array]
    views: Views
    counts: Array
    """Shape (m, n): whether each unknown's target is known on each path."""
    condition: _Map | None
    leg: _Map
    move: PathMove | None


@dataclass(frozen=True, eq=False)
class SystemCloud(Cloud):
    scheme: SystemScheme

    def draw(self, rng: np.random.Generator, count: int, learns: bool) -> tuple[list[Sample], Array]:
        scheme, model = self.scheme, self.scheme.model
        visits, ends = self._visits(rng, count, learns)
        y = plain = model.payoffs(ends)
        targets, ranges = np.empty((2, len(visits), *y.shape))
        for k, visit in reversed(list(enumerate(visits))):
            y = visit.leg(y)
            if scheme.surrogate is None:
                targets[k], y = self._unguided(k, visit, y)
                ranges[k] = targets[k]
                continue
            # Hedged targets of a claim that cannot lose fall below 0, and û < 0 would have it exercised for nothing.
            targets[k], ranges[k] = y, visit.leg(plain, False) if model.decides else y
            y, plain = (
                (y, ranges[k]) if visit.condition is None else (visit.condition(y), visit.condition(ranges[k], False))
            )
        samples, bounds = [], []
        for own in range(model.unknowns):
            for k, visit in enumerate(visits):
                on, x, view = visit.counts[own], visit.states[-1], visit.views[own]
                data = index_data(scheme, scheme.mesh.stations[k], x, view, visit.move) if learns else ()
                scale = model.size / model.sizes[own]
                samples.append(Sample(x if on.all() else x[:, on], view.value[on], targets[k, own, on], data, scale))
                bounds.append([ranges[k, own, on].min(initial=np.inf), ranges[k, own, on].max(initial=-np.inf)])
        return samples, np.array(bounds).T

    def _visits(self, rng: np.random.Generator, count: int, learns: bool) -> tuple[list[_SystemVisit], Array]:
        scheme, model, visits = self.scheme, self.scheme.model, []
        x, one = scattered(model.seen_from(model.noisiest), rng, count), np.eye(model.unknowns)
        paths = Bundle.of(x, np.arange(count) % model.clouds, one, scheme.keys(rng, count))

        def restart() -> Array:
            counts = (model.membership[paths.group].T > 0) | (scheme.surrogate is None)
            paths.restart(one[..., None] * counts)
            return np.asarray(counts)

        for k, station in enumerate(scheme.mesh.stations):
            restart()
            states, views = scheme.meet(k, paths)
            condition, counts = None if scheme.conditions[k] is None else _Map.of(paths), restart()
            noise = normals(rng, model.width, count) if station.step else None
            roaming = min(_ROAMING * station.weight / (model.horizon - model.start), 0.5)
            move = scheme.advance(k, paths, views, noise, roaming)
            kept = views if learns else [view._replace(gradient=view.value, curvature=view.value) for view in views]
            visits.append(_SystemVisit(states, kept, counts, condition, _Map.of(paths), move if learns else None))
        return visits, paths.x

    def _unguided(self, k: int, visit: _SystemVisit, y: Array) -> tuple[Array, Array]:
        """With no surrogate yet, each path takes the drivers and the events at its own values, with z = 0."""
        scheme, x, condition = self.scheme, visit.states[-1], self.scheme.conditions[k]
        usual = y.clip(*np.quantile(y, [self.trimmed, 1 - self.trimmed], axis=1, keepdims=True))
        found = scheme.tangents(k, x, usual, scheme.views(k, x))
        decay = np.minimum(np.einsum("kkn->kn", found.rates), 0) * (y - usual)
        pull = times(found.rates, y - usual) if scheme.model.is_linear else decay
        y = y + times(scheme.flow(k, found.rates)[1], found.value + pull)
        return y, y if condition is None or not condition.events else condition.before(visit.states, y)
