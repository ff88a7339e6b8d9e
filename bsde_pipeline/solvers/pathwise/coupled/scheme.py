"""Paths of the linear system that has the drivers' tangent at the surrogate in place of the drivers.

At a station the tangent A·u + b acts alone for the station's weight w, and multiplies a path's weights by exp(A·w).
That is exact however stiff A is, and assumes no sign of it. A path moves by the dynamics of one group of unknowns, so
if its weights have spread to other groups it draws one, and divides by that group's chance. Jumps, and the velocity of
an unknown's own gradient, act for a part of w on either side, which keeps Strang's order 2.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.model.barriers import revived, survivors
from bsde_pipeline.model.elementary import dot
from bsde_pipeline.model.motion import PathMove
from bsde_pipeline.problem.finite import require_finite
from bsde_pipeline.solvers.pathwise.coupled.bundle import ALL, DELTA, GAMMA, GROUPS, PAID, Bundle, Lanes
from bsde_pipeline.solvers.pathwise.coupled.jumping import Jumping
from bsde_pipeline.solvers.pathwise.coupled.model import SystemModel
from bsde_pipeline.solvers.pathwise.coupled.reactions import Tangents, exponentials, times
from bsde_pipeline.solvers.pathwise.surrogate.function import Surrogate, SurrogateValues
from bsde_pipeline.solvers.pathwise.tangent.point_model import PointModel
from bsde_pipeline.solvers.pathwise.tangent.scheme import (
    MOST_GROWTH,
    WORTH_DROPPING,
    TangentScheme,
    hedges,
    overtime,
    stop_hedges,
)
from bsde_pipeline.solvers.pathwise.tangent.stations import StationMesh

Views = list[SurrogateValues]
Velocities = dict[tuple[int, int], Array]

_MARKS = 8


def scheme_of(model: PointModel, mesh: StationMesh, surrogate: Surrogate | None) -> TangentScheme:
    return (SystemScheme if isinstance(model, SystemModel) else TangentScheme)(model, mesh, surrogate)  # type: ignore[arg-type]


def _columns(array: Array, lanes: Lanes) -> Array:
    return array[:, lanes] if isinstance(lanes, slice) else array.take(lanes, axis=1)


def values_of(views: Views) -> Array:
    return np.array([view.value for view in views])


@dataclass(frozen=True, eq=False)
class SystemScheme(TangentScheme):
    """The discrete linear system for one mesh and one surrogate, which has the stations of each unknown in turn."""

    model: SystemModel

    def keys(self, rng: np.random.Generator, count: int) -> Array:
        return rng.bit_generator.random_raw(count)

    def walk(self, first: int, x: Array, conditioned: bool, keys: Array) -> "SystemPaths":
        return SystemPaths(self, first, self.bundle(x, [self.model.own], keys), conditioned)

    def bundle(self, x: Array, rows: list[int], keys: Array) -> Bundle:
        """Paths whose rows are these unknowns, of one group."""
        group = self.model.membership[:, rows[0]].argmax()
        return Bundle.of(x, np.full(x.shape[1], group), np.eye(self.model.unknowns)[rows], keys)

    def guess(self) -> tuple[float, Array]:
        condition, x = self.conditions[0], self.model.starts(1)
        view = self.views(0, x if condition is None else condition.states(x)[-1])[self.model.own]
        return float(view.value[0]), view.gradient

    def views(self, index: int, x: Array) -> Views:
        if self.surrogate is None:
            return [SurrogateValues.zero(x)] * self.model.unknowns
        fits = range(index, len(self.surrogate.times), len(self.mesh.stations))
        return self.surrogate.views(self.model, fits, x)

    def values(self, index: int, x: Array) -> Array:
        if self.surrogate is None:
            return np.zeros((self.model.unknowns, x.shape[1]))
        return self.surrogate.values(self.model, range(index, len(self.surrogate.times), len(self.mesh.stations)), x)

    def tangents(self, index: int, x: Array, y: Array, views: Views) -> Tangents:
        t = self.mesh.stations[index].moment
        found = self.model.reactions.tangents(t, x, y, [view.gradient for view in views])
        require_finite("driver", found.value, t, x, y)
        return found

    def flow(self, index: int, rates: Array) -> tuple[Array, Array]:
        """The factor by which the tangent's flow over a station multiplies u, and the factor on its source."""
        weight = self.mesh.stations[index].weight
        exponent, diagonal = rates * weight, np.arange(len(rates))
        exponent[diagonal, diagonal] = np.minimum(exponent[diagonal, diagonal], MOST_GROWTH)
        growth, ratio = exponentials(exponent, self.model.sizes)
        return growth, ratio * weight

    def meet(self, index: int, paths: Bundle, conditioned: bool = True) -> tuple[list[Array], Views]:
        """Take paths through a station's condition. Returns X before each event and after the last, and the views."""
        condition = self.conditions[index] if conditioned else None
        states = [paths.x] if condition is None else condition.states(paths.x)
        paths.x, views = np.array(states[-1]), self.views(index, states[-1])
        if condition is not None and self.surrogate is not None:
            factor, term = condition.tangent(states, y := values_of(views), 0.0)
            paths.pay(PAID, term)
            paths.multiply(factor)
            if factor.ndim == 3:
                self.regroup(paths, ALL, y)
        return states, views

    def advance(
        self, index: int, paths: Bundle, views: Views, normals: Array | None, roaming: float = 0.0
    ) -> PathMove | None:
        """Take paths from after a station's condition to the next station. Returns the last group's move.

        With the chance `roaming`, a path draws its group evenly, whatever its weights.
        """
        station = self.mesh.stations[index]
        views = self._jump(index, paths, views, station.weight - station.step / 2)
        velocities: Velocities = {}
        change = np.zeros((self.model.unknowns, len(paths.group)))
        if self.surrogate is None:
            self._roam(paths, roaming)
        else:
            velocities, change = self._react(index, paths, views, roaming)
        views = self._jump(index, paths, views, station.step / 2)
        return None if normals is None else self._diffuse(index, paths, views, normals, velocities, change)

    def _by_group(self, paths: Bundle) -> list[tuple[tuple[int, ...], Lanes]]:
        if len(groups := self.model.groups) == 1:
            return [(groups[0], ALL)]
        return [(groups[number], np.flatnonzero(paths.group == number)) for number in np.unique(paths.group)]

    def _diffuse(
        self, index: int, paths: Bundle, views: Views, normals: Array, velocities: Velocities, change: Array
    ) -> PathMove:
        """`change` is what the drivers have added to the surrogate at this station."""
        model, station = self.model, self.mesh.stations[index]
        terms, survival = np.zeros((3, model.unknowns, len(paths.group))), np.ones(len(paths.group))
        mixing = np.zeros((model.unknowns, *terms.shape[1:])) if model.reactions.weighted else None
        for members, lanes in self._by_group(paths):
            motion, x = model.motions[members[0]], _columns(paths.x, lanes)
            if model.clouds > 1:
                model.require_within(members[0], x, "unknowns: the dynamics of one")
            move = motion.step(station.time, station.step, x, _columns(normals[: motion.width], lanes))
            exits = None
            if model.barriers is not None and model.barriers.draws_exits:
                exits = model.barriers.exits(motion.dynamics, station.time, station.step, x, move.x, move.noise)
            for own in members:
                view = views[own] if isinstance(lanes, slice) else views[own].take(lanes)
                delta, gamma = hedges(motion, move, view, station.step)
                if exits is not None:
                    stop_hedges(motion, move, view, station.step, exits, delta, gamma)
                terms[DELTA, own][lanes], terms[GAMMA, own][lanes] = delta, gamma
            if mixing is not None and members in model.reactions.weighted:
                duals, changes = model.reactions.weighted[members].duals(move), terms[DELTA][:, lanes].copy()
                for own, number in (pair for pair in velocities if set(pair) <= set(members)):
                    velocity, view = _columns(velocities[own, number], lanes), views[number]
                    mixing[own, number][lanes] = weight = dot(velocity, duals) * math.sqrt(station.step)
                    mean = station.step * dot(velocity * (move.sigma != 0), _columns(view.gradient, lanes))
                    terms[DELTA, own][lanes] += weight * (view.value[lanes] + changes[number]) - mean
            paying = () if not model.all_barriers else members if self.surrogate else range(model.unknowns)
            if exits is not None:
                for own in paying:
                    terms[PAID, own][lanes] = model.all_barriers[own].payments(exits, x.shape[1])
                    terms[PAID, own][lanes] += overtime(exits, station, x.shape[1]) * change[own, lanes]
                survival[lanes] = survivors(exits, x.shape[1])
                paths.x[:, lanes] = revived(survival[lanes], x, move.x)
                continue
            for own in paying:
                crossing = model.all_barriers[own].crossing(motion, station.time, station.step, x, move.x)
                survival[lanes], terms[PAID, own][lanes] = crossing
            # A path that has stopped has no weight left. It stays inside, where the coefficients exist.
            paths.x[:, lanes] = np.where(survival[lanes] > 0, move.x, x) if model.all_barriers else move.x
        paths.totals += np.einsum("rkn,akn->arn", paths.weights, terms)
        paths.weights *= survival
        if mixing is not None:
            paths.multiply(mixing + np.eye(model.unknowns)[..., None])
        return move

    def _react(self, index: int, paths: Bundle, views: Views, roaming: float) -> tuple[Velocities, Array]:
        model, station, y = self.model, self.mesh.stations[index], values_of(views)
        weight, after = station.weight, station.step / 2
        found = self.tangents(index, paths.x, y, views)
        # A stiff row would overshoot its equilibrium by an explicit step.
        damping = 1 + weight * np.einsum("kjn,j->kn", np.abs(found.rates), model.sizes) / model.sizes[:, None]
        later = y - found.value * weight / damping
        if found.velocities or not model.is_linear:  # Move to the middle of the flow.
            middle, y = self._steered(paths, found, weight - after), (y + later) / 2
            if middle is not paths.x:
                y += np.array([dot(view.gradient, middle - paths.x) for view in views]) / damping
            found = self.tangents(index, middle, y, views)
        source = found.value - times(found.rates, y)
        for (own, number), velocity in found.velocities.items():
            if number in model.reactions.followed(own):
                source[own] -= dot(velocity, views[number].gradient)
        growth, duration = self.flow(index, found.rates)
        paths.x = self._steered(paths, found, weight - after)
        paths.pay(PAID, paid := times(duration, source))
        paths.multiply(growth)
        self.regroup(paths, ALL, later, roaming)
        paths.x = self._steered(paths, found, after)
        return found.velocities, paid + times(growth, y) - y

    def _steered(self, paths: Bundle, found: Tangents, duration: float) -> Array:
        """Where the velocity of each path's unknown takes it, if that has a group to itself."""
        x = paths.x
        for (own, *others), lanes in self._by_group(paths) if found.velocities and duration else ():
            if (own, own) in found.velocities and not others:
                x = np.array(x) if x is paths.x else x
                x[:, lanes] = self.model.motions[own].displace(
                    x[:, lanes], found.velocities[own, own][:, lanes] * duration
                )
        return x

    def regroup(self, paths: Bundle, lanes: Lanes, y: Array, roaming: float = 0.0) -> None:
        """Draw one group for each path, by its share of the weights. `y` guesses u, for the hedge."""
        model = self.model
        if len(model.groups) == 1 or self.surrogate is None:
            return
        weights, group = paths.weights[..., lanes], paths.group[lanes]
        shares = np.abs(weights) * model.importance[:, None]
        shares = (shares / (shares.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
        chances, stays = np.einsum("gk,kn->gn", model.membership, shares), np.arange(model.clouds)[:, None] == group
        total = chances.sum(axis=0)
        chances = np.where(total > 0, chances / total, stays) * (1 - roaming) + roaming / model.clouds
        group = self._draw(paths, lanes, chances * ~stays)
        kept = weights * (model.membership.T.take(group, axis=1) / (chances[group, np.arange(len(group))] + 1e-300))
        paths.totals[DELTA][:, lanes] += np.einsum("rkn,kn->rn", kept - weights, y)
        paths.weights[..., lanes] = kept

    def _roam(self, paths: Bundle, roaming: float) -> None:
        if (count := self.model.clouds) > 1:
            self._draw(paths, ALL, (np.arange(count)[:, None] != paths.group) * (roaming / count))

    def _draw(self, paths: Bundle, lanes: Lanes, leaving: Array) -> Array:
        """Change groups with these chances, of shape (groups, n), and return the new ones."""
        chance = leaving.sum(axis=0)
        paths.clocks[GROUPS, lanes] += np.log1p(-np.minimum(chance, 1))
        rung = np.flatnonzero(paths.clocks[GROUPS, lanes] < 0)
        own = np.arange(len(paths.group))[lanes][rung]
        paths.group[own] = (leaving[:-1, rung].cumsum(axis=0) < paths.ring(GROUPS, own, 1)[0] * chance[rung]).sum(
            axis=0
        )
        return paths.group[lanes]

    def jumping(self, index: int, members: tuple[int, ...]) -> Jumping:
        return Jumping(self.model, members, self.mesh.stations[index].moment, partial(self.values, index))

    def mean_jump(self, index: int, x: Array, y: Array) -> Array:
        """Roughly what jumps add to the drivers at the surrogate y: rate·(value - y), averaged over a few marks."""
        found, rng = np.zeros(y.shape), fixed_generator()
        for members in self.model.groups:
            jumping = self.jumping(index, members)
            for number, jump in enumerate(jumping.kinds):
                levels = rng.permuted(np.tile((np.arange(_MARKS) + 0.5) / _MARKS, (len(jump.laws), 1)), axis=1)
                for uniforms in levels.T:
                    landing = jumping.land(number, x, y, uniforms[:, None] + np.zeros(x.shape[1]))
                    change = jumping.values(number, x, landing.marks, landing.y) - y
                    found[[*members]] += jump.rate_at(jumping.t, x) * change[[*members]] / _MARKS
        return found

    def _jump(self, index: int, paths: Bundle, views: Views, duration: float) -> Views:
        """Let paths jump for a time, and return the views where they then are."""
        if not duration or not any(equation.jumps for equation in self.model.system.equations):
            return views
        y, left = values_of(views), np.full(len(paths.group), duration)
        going, jumped = np.arange(len(left)), np.zeros(len(left), bool)
        while len(going):
            hits, group = [going[:0]], paths.group[going]
            for number, members in enumerate(self.model.groups):
                jumping, lanes = self.jumping(index, members), going[group == number]
                if jumping.kinds and len(lanes):
                    hits.append(jumping.until_first(paths, lanes, y, left))
            going = np.sort(np.concatenate(hits))
            jumped[going] = True
            if len(going):
                self.regroup(paths, going, y[:, going])
        if self.surrogate is None or not jumped.any():
            return views
        lanes = np.flatnonzero(jumped)
        return [view.updated(lanes, new) for view, new in zip(views, self.views(index, paths.x[:, lanes]), strict=True)]


class SystemPaths:
    """A bundle on its way from a station to the horizon."""

    def __init__(self, scheme: SystemScheme, first: int, paths: Bundle, conditioned: bool) -> None:
        self.scheme, self.index, self._paths, self._conditioned = scheme, first, paths, conditioned
        self._totals, self._lanes = np.zeros(paths.totals.shape), np.arange(len(paths.group))

    @property
    def going(self) -> bool:
        return self.index < len(self.scheme.mesh.stations) and len(self._lanes) > 0

    def step(self, noise: Callable[[Array], Array]) -> None:
        """Go on until one step of time has been taken. `noise` gives the normals for the paths that it names."""
        while self.going:
            views, self._conditioned = self.scheme.meet(self.index, self._paths, self._conditioned)[1], True
            on = np.flatnonzero(self._paths.weights.any(axis=(0, 1)))
            if len(on) <= WORTH_DROPPING * len(self._lanes):
                self._totals[..., self._lanes] = self._paths.totals
                self._lanes, self._paths = self._lanes[on], self._paths.take(on)
                if not len(on):
                    return
                views = [view.take(on) for view in views]
            moves = self.scheme.mesh.stations[self.index].step > 0
            self.scheme.advance(self.index, self._paths, views, noise(self._lanes) if moves else None)
            self.index += 1
            if moves:
                return

    def finish(self, noise: Callable[[Array], Array]) -> Array:
        """The first row's discounted payments, and its two hedges: shape (3, n)."""
        return self.finish_rows(noise)[:, 0]

    def finish_rows(self, noise: Callable[[Array], Array]) -> Array:
        """The same for all rows: shape (3, rows, n)."""
        while self.going:
            self.step(noise)
        if len(self._lanes):
            self._paths.pay(PAID, self.scheme.model.payoffs(self._paths.x))
            self._totals[..., self._lanes] = self._paths.totals
        return self._totals
