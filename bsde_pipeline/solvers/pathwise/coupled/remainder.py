"""The remainder of a system: what the tangents of its drivers, of its jumps' values and of its conditions leave out.

Nothing here assumes a comparison principle. A weight may have either sign, and the conditions' advantages are weighted
by the positive and the negative part of a bound on what any policy's weights can be.
"""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import dot, normals
from bsde_pipeline.solvers.pathwise.coupled.bundle import ALL, Bundle
from bsde_pipeline.solvers.pathwise.coupled.jumping import Landing
from bsde_pipeline.solvers.pathwise.coupled.model import SystemCondition, SystemModel
from bsde_pipeline.solvers.pathwise.coupled.reactions import nudges, times
from bsde_pipeline.solvers.pathwise.coupled.scheme import SystemPaths, SystemScheme, values_of
from bsde_pipeline.solvers.pathwise.sampling.bumps import random_bumps
from bsde_pipeline.solvers.pathwise.tangent.remainder import BUMP, OuterPoints
from bsde_pipeline.solvers.pathwise.tangent.runs import bump_scales

_POLICY, _UNSTOPPED, _BOUND = range(3)
"""The rows of the outer paths: the policy's weights; those of paths that no choice stops; and their absolute bound."""
_PROBES = (1.0, 1.0, 30.0, 30.0)
"""The lengths of random steps that look for curvature, each taken both ways, in units of the unknowns' sizes."""
_NARROW_BUMP = 0.02
"""In place of `BUMP`, where the tangent leaves out a gradient. The blur of a difference then counts at first order."""
_MOST_MASS = 3.0
"""The cap on a station's share of the time in which a change of the tangent acts, over its weight. An unknown that is
a small difference of large ones would otherwise seem to have a very long time."""


class _CurvedJump(NamedTuple):
    """One draw, at each outer point, of a jump whose value is not linear."""

    own: int
    number: int
    rate: Array
    landing: Landing
    factor: Array
    term: Array
    row: int
    """The first of the rows that hold the errors where it lands."""


class _InnerRun(NamedTuple):
    """Inner paths for some unknowns of one group."""

    unknowns: list[int]
    lanes: Array
    x: Array
    shift: Array | None
    dual: Array | None
    """`shift` and `dual` are those of `random_bumps`, if x holds both sides of central differences."""


class SystemPoints(OuterPoints):
    """An error has the rows u - û of all unknowns, then ∇u - ∇û of those that are `sloped`, and then u - û where each
    curved jump lands."""

    scheme: SystemScheme
    model: SystemModel

    def _walk(self, count: int) -> None:
        scheme, model, m = self.scheme, self.model, self.model.unknowns
        paths = scheme.bundle(model.starts(count), [model.own] * 3, scheme.keys(self.rng, count))
        paths.bounding = True
        for k, station in enumerate(scheme.mesh.stations[: self.index + 1]):
            condition = scheme.conditions[k] if k or not model.defers_first_choice else None
            self.states = [paths.x] if condition is None else condition.states(paths.x)
            self.x, self.arrived = self.states[-1], paths.weights.copy()
            paths.x, self.views = np.array(self.x), scheme.views(k, self.x)
            self.y = values_of(self.views)
            if isinstance(condition, SystemCondition):
                self.kept, self.paid = condition.tangent(self.states, self.y, 0.0)
                _pass_condition(paths, condition, self.kept)
            if k < self.index:
                if condition is not None:
                    scheme.regroup(paths, ALL, self.y)
                scheme.advance(k, paths, self.views, normals(self.rng, model.width, count) if station.step else None)
        self.gradients, self.tangents = (
            [view.gradient for view in self.views],
            scheme.tangents(k, self.x, self.y, self.views),
        )
        self.weights = np.einsum("kn,kjn->jn", paths.weights[_POLICY], scheme.flow(k, self.tangents.rates)[1])
        """Of each unknown's remainder."""
        masses = np.abs(self.weights) * (model.sizes / model.size)[:, None]
        self.masses = masses / np.maximum(masses.sum(axis=0) / (_MOST_MASS * self.station.weight), 1)
        self.weight, self.unstopped = self.masses.sum(axis=0), self.arrived[_BOUND].sum(axis=0)
        self.sloped = model.is_steered
        self.bump = _NARROW_BUMP if model.reactions.reads_other_gradients else BUMP
        self.scales = bump_scales(scheme, k, self.x, self.bump) if self.sloped else np.zeros((0, count))
        self.slope_rows = {
            own: slice(m + i * len(self.x), m + (i + 1) * len(self.x)) for i, own in enumerate(model.sloped)
        }
        self.rows, self.jumps = m + len(model.sloped) * len(self.x), list[_CurvedJump]()
        for own, number in model.curved_jumps:
            jumping = scheme.jumping(k, (own,))
            landing = jumping.land(number, self.x, self.y, paths.fresh(ALL, len(jumping.kinds[number].laws)))
            rate = jumping.kinds[number].rate_at(jumping.t, self.x) * ~landing.absorbed
            self.jumps.append(
                _CurvedJump(own, number, rate, landing, *jumping.tangent(number, self.x, landing), self.rows)
            )
            self.rows += m
        self.ranges = np.tile([np.inf, -np.inf], (m, 1))
        """For each unknown, the least and the greatest payment of any inner run."""

    def _remainders(self, error: Array, on: Array) -> tuple[Array, Array]:
        """Each equation's remainder, which is 0 where a coefficient does not exist, and the size of its terms."""
        model, m, t, x = self.model, self.model.unknowns, self.station.moment, self.x[:, on]
        y, gradients = self.y[:, on] + error[:m], self._gradients(error, on)
        found, sizes = np.zeros((2, m, len(on)))
        for own in model.reactions.inexact:
            terms = [self.tangents.value[own, on], *(self.tangents.rates[own][:, on] * error[:m])]
            for number in sorted(model.reactions.followed(own)):
                if (own, number) in self.tangents.velocities:
                    terms += [*self.tangents.velocities[own, number][:, on] * error[self.slope_rows[number]]]
            found[own] = model.reactions.value(own, t, x, y, gradients) - np.sum(terms, axis=0)
            sizes[own] = np.abs(terms).sum(axis=0)
        for own, number, rate, landing, factor, term, row in self.jumps:
            landed, jump = landing.y[:, on] + error[row : row + m], model.system.equations[own].jumps[number]
            value = model.system.jump_value(own, jump, t, x, landing.marks[:, on], landed)
            found[own] += rate[on] * (value - term[own, on] - times(factor[..., on], landed)[own])
            sizes[own] += rate[on] * (np.abs(value) + model.sizes[own])
        return np.where(np.isfinite(found), found, 0.0), sizes

    def _gradients(self, error: Array, on: Array) -> list[Array]:
        gradients = [
            gradient[:, on] if own in self.model.system.steep else gradient
            for own, gradient in enumerate(self.gradients)
        ]
        for own, rows in self.slope_rows.items():
            gradients[own] = gradients[own] + error[rows]
        return gradients

    def driver(self, error: Array, on: Array) -> Array:
        if self.model.is_linear:
            return np.zeros(len(on))
        return dot(self.weights[:, on], self._remainders(error, on)[0])

    def advantage(self, error: Array, on: Array) -> Array:
        if self.conditions is None:
            return np.zeros((1, len(on)))
        met = self.ranges[:, :1] <= self.ranges[:, 1:]
        y = self.y[:, on] + error[: self.model.unknowns]
        y = np.where(met, y.clip(self.ranges[:, :1], self.ranges[:, 1:]), y)
        best = self.conditions.before([state[:, on] for state in self.states], y)
        advantages = best - self.paid[:, on] - times(self.kept[..., on], y)
        advantages *= np.abs(advantages) > 1e-8 * (np.abs(best) + np.abs(y))  # The tangent's own rounding.
        signed, bound = self.arrived[_UNSTOPPED][:, on], self.arrived[_BOUND][:, on]
        return np.vstack([(signed + bound) / 2 * advantages, (signed - bound) / 2 * advantages])

    def _curvature(self) -> Array:
        model, on = self.model, np.arange(self.count)
        bends, units = np.zeros((2, self.count), bool), np.empty((self.rows, self.count))
        units[: model.unknowns] = sizes = model.sizes[:, None] + np.abs(self.y)
        for own, rows in self.slope_rows.items():
            units[rows] = sizes[own] * np.where(self.scales > 0, self.bump / self.scales, 0)
        for jump in self.jumps:
            units[jump.row : jump.row + model.unknowns] = sizes + np.abs(jump.landing.y)
        for length in () if model.is_linear else _PROBES:
            step = normals(self.rng, self.rows, self.count) * units * length
            for found, terms in (self._remainders(way * step, on) for way in (1, -1)):
                found = np.where(np.abs(found) > 1e-7 * terms, found, 0.0) * self.weights
                bends |= [(found > 0).any(axis=0), (found < 0).any(axis=0)]
        # A few probes can miss one sign of a saddle, so a sign counts as known only if no point has the other.
        if bends.any(axis=1).all():
            bends[:] = bends.any(axis=0)
        if self.conditions is not None:  # With a weight of the wrong sign, no policy gives a bound.
            bends |= (self.arrived[_UNSTOPPED] < (1 - 1e-9) * self.arrived[_BOUND]).any(axis=0)
        return bends

    def _slope_changes(self, groups: Array, on: Array) -> Array:
        """The slopes of the remainders are the changes of the tangent. They are taken in units of the sizes."""
        model, m, sizes = self.model, self.model.unknowns, self.model.sizes
        if model.is_linear:
            return np.zeros((2, len(on)))
        value_rows = [*range(m), *(jump.row + own for jump in self.jumps for own in range(m))]
        units, t, x = np.resize(sizes, self.rows), self.station.moment, self.x[:, on]
        units[value_rows] = np.resize(sizes, len(value_rows))
        rates, pushes = [], []
        for error in groups.reshape(2, -1, *groups.shape[1:]).mean(axis=1):
            here = self._remainders(error, on)[0]
            moved = (
                (row, nudge, self._remainders(nudged, on)[0])
                for row, nudge, nudged in nudges(error, 10 * units, value_rows)
            )
            rates.append(
                np.array([(there - here) / nudge * units[row] for row, nudge, there in moved]) / sizes[:, None]
            )
            push = np.zeros((len(model.sloped), len(x) * self.sloped, m, len(on)))
            found = (
                model.reactions.tangents(t, x, self.y[:, on] + error[:m], self._gradients(error, on))
                if self.sloped
                else None
            )
            for (own, number), velocity in found.velocities.items() if found else ():
                if own in model.reactions.inexact:
                    followed = number in model.reactions.followed(own)
                    change = velocity - (self.tangents.velocities[own, number][:, on] if followed else 0)
                    volatility = model.motions[number].dynamics.spread(t, x)
                    # A path follows its own unknown's velocity along an axis with no noise, but no other's.
                    floor = np.inf if followed else 1e-3 * model.spread[:, None] / np.sqrt(model.horizon)
                    scale = sizes[number] / sizes[own] / np.where(volatility > 0, volatility, floor)
                    push[model.sloped.index(number), :, own] = change * scale
            pushes.append(push.reshape(-1, m, len(on)))
        squares = [np.einsum("ikn,ikn,kn->n", *halves, self.masses[:, on]) for halves in (rates, pushes)]
        return np.array(squares) / (self.weight[on] + 1e-300)

    def _needed(self, points: Array) -> Array:
        """Shape (m, n): the unknowns whose errors at the points themselves count."""
        model, needed = self.model, np.zeros((self.model.unknowns, len(points)), bool)
        for own in model.reactions.inexact:
            needed[[number for _, number in model.reactions.reads[own].values()]] |= self.weights[own, points] != 0
        if isinstance(self.conditions, SystemCondition):
            reached = (self.arrived[_BOUND][:, points] != 0) & self.conditions.choosers[:, None]
            needed |= reached.any(axis=0) if self.conditions.couples else reached
        return needed

    def _errors(self, points: Array) -> Array:
        errors = np.zeros((self.rows, len(points)))
        self._sample(errors, 0, points, self.x, self.y, self._needed(points))
        for jump in self.jumps:
            needed = np.zeros((self.model.unknowns, len(points)), bool)
            needed[self.model.jump_reads(jump.own, jump.number)] = (self.weights[jump.own] * jump.rate)[points] != 0
            self._sample(errors, jump.row, points, jump.landing.x, jump.landing.y, needed)
        return errors

    def _sample(self, errors: Array, row: int, points: Array, starts: Array, y: Array, needed: Array) -> None:
        """Fill the rows of `errors` from `row` on by one inner run for each group, and a pair where slopes count."""
        runs = []
        for members in self.model.groups:
            if unknowns := [own for own in members if needed[own].any()]:
                lanes = np.flatnonzero(needed[unknowns].any(axis=0))
                x, shift, dual = starts.take(points[lanes], axis=1), None, None
                if not row and not self.slope_rows.keys().isdisjoint(unknowns):
                    shift, dual = random_bumps(self.rng, self.scales.take(points[lanes], axis=1))
                    x = np.hstack([x + shift, x - shift])
                runs.append(_InnerRun(unknowns, lanes, x, shift, dual))
        for run, (paid, delta, gamma) in zip(runs, self._finished(runs) if runs else (), strict=True):
            at, hedged = points[run.lanes], (paid - delta - gamma).reshape(len(paid), -1, len(run.lanes))
            for own, payments, sides in zip(run.unknowns, paid, hedged, strict=False):
                errors[row + own, run.lanes] = sides.mean(axis=0) - y[own, at]
                self.ranges[own] = min(self.ranges[own, 0], payments.min()), max(self.ranges[own, 1], payments.max())
                if run.shift is not None and own in self.slope_rows:
                    slope = (sides[0] - sides[1]) / 2 - dot(self.gradients[own].take(at, axis=1), run.shift)
                    errors[self.slope_rows[own], run.lanes] = run.dual * slope

    def _finished(self, runs: list[_InnerRun]) -> list[Array]:
        """The totals of each run, of shape (3, rows, paths). All go in one bundle. A pair shares its draws."""
        model, sizes = self.model, [run.x.shape[1] for run in runs]
        firsts = np.cumsum([0, *(len(run.lanes) for run in runs)])
        draws = np.concatenate(
            [first + np.arange(size) % len(run.lanes) for run, first, size in zip(runs, firsts, sizes, strict=False)]
        )
        rows = np.zeros((max(len(run.unknowns) for run in runs), model.unknowns, len(runs)))
        for number, run in enumerate(runs):
            rows[range(len(run.unknowns)), run.unknowns, number] = 1
        groups = model.membership[:, [run.unknowns[0] for run in runs]].argmax(axis=0)
        keys = self.scheme.keys(self.rng, firsts[-1])[draws]
        paths = Bundle.of(np.hstack([run.x for run in runs]), groups.repeat(sizes), rows.repeat(sizes, axis=-1), keys)

        def noise(on: Array) -> Array:
            if len(draws) == firsts[-1]:
                return normals(self.rng, model.width, len(on))
            return normals(self.rng, model.width, firsts[-1]).take(draws[on], axis=1)

        self.seconds += self._inner_seconds(len(draws))
        totals = SystemPaths(self.scheme, self.index, paths, False).finish_rows(noise)
        return np.split(totals, np.cumsum(sizes)[:-1], axis=-1)


def _pass_condition(paths: Bundle, condition: SystemCondition, kept: Array) -> None:
    """Multiply the policy's weights by a condition's tangent, and the others by a bound on any policy's."""
    policy, signed, bound = paths.weights
    if not condition.couples:
        slopes = np.where((kept == 0) & condition.choosers[:, None], 1.0, kept)
        paths.weights = np.array([policy * kept, signed * slopes, bound * np.abs(slopes)])
    elif not condition.chooses:
        paths.multiply(kept)
    else:  # A better policy may pass on to any unknown, but to one at a time.
        plain = (signed == bound).all(axis=0) & (kept >= 0).all(axis=(0, 1))
        bound = (bound[:, None] * np.maximum(np.abs(kept), condition.choosers[:, None, None])).max(axis=0)
        paths.weights = np.array([np.einsum("kn,kjn->jn", policy, kept), bound * plain, bound])
