"""The outer points of the remainder for a single equation without jumps."""

import math

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import dot, normals
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.solvers.pathwise.sampling.bumps import random_bumps
from bsde_pipeline.solvers.pathwise.tangent.remainder import BUMP, OuterPoints, choice_at
from bsde_pipeline.solvers.pathwise.tangent.runs import bump_scales, hedged, paired
from bsde_pipeline.solvers.pathwise.tangent.scheme import Arrival

_DIRECTIONAL_BUMP = 0.25
"""The factor on `BUMP` for a difference along one direction. Such a difference is far less noisy, and a wide
one would blur a steep front."""
_PROBES = (1.0, -1.0, 30.0, -30.0)
"""Steps in (y, ∇u) that look for curvature, in units of their sizes."""


class EquationPoints(OuterPoints):
    """An error is the row u - û, over the rows ∇u - ∇û if the driver needs them."""

    def _walk(self, count: int) -> None:
        scheme, station, rng = self.scheme, self.index, self.rng
        x, discount, unstopped = self.model.starts(count), np.ones(count), np.ones(count)
        weights = scheme.weights(0, scheme.keys(rng, count))
        for k, passed in enumerate(scheme.mesh.stations[:station]):
            at, choice = scheme.arrive(k, x, k > 0 or not self.model.defers_first_choice), choice_at(scheme, k)
            noise = normals(rng, self.model.motion.width, count) if passed.step else None
            leg = scheme.leave(k, at.x, at.view, noise, weights)
            x, discount = leg.x, discount * at.kept * leg.growth
            unstopped *= leg.growth * (choice.slope_bound(at.kept) if choice else at.kept)
        self.at: Arrival = scheme.arrive(station, x, station > 0 or not self.model.defers_first_choice)
        self.x, self.y, self.gradient = self.at.x, self.at.view.value, self.at.view.gradient
        self.tangent = self.model.reaction.tangent(self.station.moment, self.x, self.y, self.gradient)
        duration = self.station.weight * growth_ratio(np.minimum(self.tangent.rate * self.station.weight, 10))
        self.weight, self.unstopped = discount * self.at.kept * duration, unstopped
        if weights is not None:
            self.relative = scheme.envelope(station, self.x)[0] / scheme.envelope(0, self.model.starts(1))[0]
        self.range = math.inf, -math.inf
        """The least and the greatest payment of any inner run."""
        self.sloped = self.model.is_steered
        self.scales = bump_scales(scheme, station, self.x, BUMP) if self.sloped else np.zeros((0, count))
        self.rows = 1 + len(self.scales)
        self.direction: Array | None = None
        """The one direction of ∇u in which f bends, if there is only one."""

    def driver(self, error: Array, on: Array) -> Array:
        if self.model.reaction.linear:
            return np.zeros(len(on))
        gradient, expected = self.gradient[:, on], self.tangent.value[on] + self.tangent.rate[on] * error[0]
        if self.sloped and self.tangent.velocity is not None:
            gradient, expected = gradient + error[1:], expected + dot(self.tangent.velocity[:, on], error[1:])
        value = self.model.reaction(self.station.moment, self.x[:, on], self.y[on] + error[0], gradient)
        return np.where(np.isfinite(value), self.weight[on] * (value - expected), 0.0)

    def advantage(self, error: Array, on: Array) -> Array:
        if self.conditions is None:
            return np.zeros((1, len(on)))
        # Only the hedges' noise could take the mean beyond every payment, as below 0 for a claim that cannot lose.
        y, kept, paid = (
            (self.y[on] + error[0]).clip(*self.range),
            np.asarray(self.at.kept)[on],
            np.asarray(self.at.paid)[on],
        )
        best = self.conditions.before([state[:, on] for state in self.at.states], y)
        return np.asarray(self.unstopped[on] * (best - paid - kept * y))[None]

    def _slope_changes(self, groups: Array, on: Array) -> Array:
        reaction, t, x = self.model.reaction, self.station.moment, self.x[:, on]
        if reaction.linear:
            return np.zeros((2, len(on)))
        rates, pushes = [], []
        for error in groups.reshape(2, -1, *groups.shape[1:]).mean(axis=1):
            y, gradient = self.y[on] + error[0], self.gradient[:, on] + (error[1:] if self.sloped else 0)
            exists = np.isfinite(reaction(t, x, y, gradient))
            moved = reaction.tangent(
                t, x, np.where(exists, y, self.y[on]), np.where(exists, gradient, self.gradient[:, on])
            )
            rates.append(moved.rate - self.tangent.rate[on])
            if moved.velocity is not None and self.tangent.velocity is not None:
                volatility = self.model.motion.dynamics.spread(t, x)
                pushes.append(
                    (moved.velocity - self.tangent.velocity[:, on]) / np.where(volatility > 0, volatility, np.inf)
                )
        return np.array([rates[0] * rates[1], dot(*pushes) if pushes else np.zeros(len(on))])

    def _curvature(self) -> Array:
        """This also sets `direction`."""
        on, reaction = np.arange(len(self.y)), self.model.reaction
        bends, turns = np.zeros((2, len(on))), []
        if reaction.linear:
            return bends
        size = self.model.size + np.abs(self.y)
        for step in _PROBES:
            error = normals(self.rng, 1 + len(self.scales), len(on)) * size
            error[0] = step * np.abs(error[0])
            error[1:] *= step * np.where(self.scales > 0, BUMP / self.scales, 0)
            found = self.driver(error, on)
            rounding = 1e-9 * np.abs(self.weight) * (np.abs(self.tangent.value) + np.abs(self.tangent.rate * error[0]))
            if self.sloped and self.tangent.velocity is not None:
                rounding += 1e-9 * np.abs(self.weight) * dot(np.abs(self.tangent.velocity), np.abs(error[1:]))
                y, gradient = self.y + error[0], self.gradient + error[1:]
                exists = np.isfinite(reaction(self.station.moment, self.x, y, gradient))
                y, gradient = np.where(exists, y, self.y), np.where(exists, gradient, self.gradient)
                turn = reaction.tangent(self.station.moment, self.x, y, gradient).velocity - self.tangent.velocity
                turns.append(turn / np.where(self.scales > 0, self.scales, np.inf))
            bends = np.maximum(bends, [found > rounding, found < -rounding])
        if not turns:
            return bends
        lengths = np.array([dot(turn, turn) for turn in turns])
        longest = np.take_along_axis(np.array(turns), lengths.argmax(axis=0)[None, None], axis=0)[0]
        unit = longest / np.sqrt(lengths.max(axis=0) + 1e-300)
        across = lengths - np.array([dot(turn, unit) for turn in turns]) ** 2
        single = (across <= 1e-6 * lengths.max(axis=0)).all() and lengths.max(axis=0)[bends.any(axis=0)].all()
        self.direction = unit if single else None
        return bends

    def _errors(self, points: Array) -> Array:
        x = self.x.take(points, axis=1)
        if self.sloped:
            scales = self.scales.take(points, axis=1)
            if self.direction is None:
                shift, dual = random_bumps(self.rng, scales)
            else:
                unit = self.direction.take(points, axis=1)
                scales = scales * _DIRECTIONAL_BUMP
                shift, dual = unit * scales, unit / np.where(scales > 0, scales, np.inf)
            (up, down), paid = paired(self.scheme, self.index, x, shift, self.rng, False)
            slope = (up - down) / 2 - dot(self.gradient.take(points, axis=1), shift)
            errors = np.vstack([(up + down) / 2 - self.y[points], dual * slope])
        else:
            values, paid = hedged(self.scheme, self.index, x, self.rng)
            errors = (values - self.y[points])[None]
        self.range = min(self.range[0], paid.min()), max(self.range[1], paid.max())
        self.seconds += self._inner_seconds(len(points) * (1 + self.sloped))
        return errors
