"""Jumps over a part of a station's weight, during which nothing else moves. Their times are exact.

A jump's hedge is the surrogate's change by it, less the mean of that change, which one fresh mark estimates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.finite import require_finite
from bsde_pipeline.problem.jumps import Jump
from bsde_pipeline.solvers.pathwise.coupled.bundle import ALL, DELTA, JUMPS, PAID, Bundle
from bsde_pipeline.solvers.pathwise.coupled.model import SystemModel
from bsde_pipeline.solvers.pathwise.coupled.reactions import affine_part

LEAST_JUMPS = 0.1
"""A rarer jump is drawn this often on a path, with a weight, since its value may be large."""


class Landing(NamedTuple):
    x: Array
    y: Array
    """The surrogate of all unknowns there, or the faces' values."""
    absorbed: Array
    marks: Array


@dataclass(frozen=True, eq=False)
class Jumping:
    """The jumps of one group of unknowns at one time."""

    model: SystemModel
    members: tuple[int, ...]
    t: float
    surrogate: Callable[[Array], Array]
    """Gives the values of all unknowns at points."""

    @property
    def kinds(self) -> tuple[Jump, ...]:
        return self.model.system.equations[self.members[0]].jumps

    def land(self, number: int, x: Array, y: Array, uniforms: Array) -> Landing:
        """Where one kind of jump takes points x, at which the surrogate is y."""
        jump, system = self.kinds[number], self.model.system
        marks, absorbed = jump.marks(ndtri(uniforms[: len(jump.laws)])), np.zeros(x.shape[1], bool)
        if jump.state is None:
            return Landing(x, y, absorbed, marks)
        landed = system.landing(self.members[0], jump, self.t, x, marks)
        if self.model.all_barriers and (absorbed := system.conditions[0].absorbed(self.t, landed)).any():
            paid, landed = (
                system.constrained(self.t, landed[:, absorbed], y[:, absorbed]),
                np.where(absorbed, x, landed),
            )
        self.model.require_within(self.members[0], landed, f"{jump.name}.state: it")
        y = self.surrogate(landed)
        if absorbed.any():
            y[:, absorbed] = paid
        return Landing(landed, y, absorbed, marks)

    def values(self, number: int, x: Array, marks: Array, landed: Array) -> Array:
        """What the unknowns become by a jump from x, given their values where it has landed."""
        system, found = self.model.system, np.array(landed)
        for own in self.members:
            if (jump := system.equations[own].jumps[number]).value is not None:
                found[own] = system.jump_value(own, jump, self.t, x, marks, landed)
                require_finite(f"{jump.name}.value", found[own], self.t, x)
        return found

    def tangent(self, number: int, x: Array, landing: Landing) -> tuple[Array, Array]:
        """The affine part of `values`."""
        if all(self.model.system.equations[own].jumps[number].value is None for own in self.members):
            return np.ones(landing.y.shape) * ~landing.absorbed, landing.y * landing.absorbed
        values = partial(self.values, number, x, landing.marks)
        coupled = any(self.model.jump_reads(own, number) not in ([own], []) for own in self.members)
        factor, term = affine_part(values, landing.y, self.model.sizes, coupled)
        return factor * ~landing.absorbed, np.where(landing.absorbed, values(landing.y), term)

    def until_first(self, paths: Bundle, lanes: Array, y: Array, left: Array) -> Array:
        """Take some paths to their next jump, if it comes within the time that each has left. Return which jumped.

        `y` is the surrogate on all paths. It and `left` are brought up to date in place.
        """
        on = ALL if len(lanes) == len(left) else lanes
        x, here, time = paths.x[:, on], y[:, on], left[on]
        rates = np.array([jump.rate_at(self.t, x) for jump in self.kinds])
        drawn = np.maximum(rates, LEAST_JUMPS / (self.model.horizon - self.model.start)) * (rates > 0)
        total, clock, marks = rates.sum(axis=0), drawn.sum(axis=0), max(len(jump.laws) for jump in self.kinds)
        wait = paths.clocks[JUMPS, on] / clock
        span, hits = np.minimum(wait, time), np.flatnonzero(wait < time)
        paths.clocks[JUMPS, on] -= clock * span
        weight, chance = np.exp((clock - total) * span), -np.expm1(-total * time) / (total + 1e-300)
        hedge = (weight - 1) * here
        for number, rate in enumerate(rates):
            trial = self.land(number, x, here, paths.fresh(on, marks))
            hedge -= chance * rate * (self.values(number, x, trial.marks, trial.y) - here)
        uniforms, moves = paths.ring(JUMPS, lanes[hits], marks + 1), []
        numbers = (drawn[:-1, hits].cumsum(axis=0) < uniforms[-1] * clock[hits]).sum(axis=0)
        for number in np.unique(numbers).tolist():
            own = hits[numbers == number]
            landing = self.land(number, x[:, own], here[:, own], uniforms[:, numbers == number])
            hedge[:, own] -= weight[own] * here[:, own]
            weight[own] *= rates[number, own] / drawn[number, own]
            hedge[:, own] += weight[own] * self.values(number, x[:, own], landing.marks, landing.y)
            moves.append((lanes[own], landing, *self.tangent(number, x[:, own], landing)))
        paths.pay(DELTA, hedge, on)
        paths.multiply(weight, on)
        left[on] -= span
        for own, landing, factor, term in moves:
            paths.pay(PAID, term, own)
            paths.multiply(factor, own)
            paths.x[:, own], y[:, own] = landing.x, landing.y
        return lanes[hits]
