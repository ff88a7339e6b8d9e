"""Hold a solution against fresh paths over the whole horizon, which share neither its grid nor its analysis.

All passes can agree and be wrong. Along any path, u(0, x) is the mean of g plus the integral of f along the solution.
The paths here are plain Euler steps of the coefficients as written, each read at a random time, so they see what a scan
or a box has missed. They are crude: the check finds errors above about a hundredth of the solution's size.
"""

import itertools
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Function, clipped
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.grids import gradient
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.faces import meet_faces
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.conditions import Face
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.problem.frame import nearest
from bsde_pipeline.solvers.grid.surface import Surface
from bsde_pipeline.streams import Streams

_ROUNDS = ((16, 256), (64, 256), (256, 1024))
"""Steps and paths per point. A further round runs only while the last one disagrees."""
_SHARES = (0.02, 0.5, 0.98)
"""Of the way along the domain's diagonal."""
_READINGS = 32
"""Of a driver that depends on time, in each step. A one-day event in ten years is then met some thirty times."""
_DOUBT, _PROOF = 2.5, 5.0
"""Standard errors that call for another round, and that make a disagreement clear."""
_CRUDENESS = 5e-3
"""Of the solution's size: what Euler steps and interpolation in time may cost."""
_NUDGE = 1e-6


class Disagreement(NamedTuple):
    x: Array
    solved: float
    sampled: float
    stderr: float


def crosscheck(
    problem: Problem, faces: tuple[Face, ...], surface: Surface, bar: float, seed: int
) -> Disagreement | None:
    """The clearest disagreement beyond the error bar, if there is one."""
    assert problem.domain is not None
    x = problem.domain[:, :1] + np.diff(problem.domain) * _SHARES
    solved, gaps = surface.u(np.zeros(x.shape[1]), x), np.zeros(x.shape[1])
    size = max(np.abs(solved).max(), np.abs(surface.before(len(surface.times) - 1)(x)).max())
    found = None
    for number, (steps, paths) in enumerate(_ROUNDS):
        rng = Streams(seed, (2**31, number)).generator()
        try:
            samples = _EulerWalk(problem, faces, surface, np.repeat(x, paths, axis=1), rng).values(steps)
        except NonFiniteError:  # An Euler step can overshoot to where the data do not exist, as below a price of 0.
            continue
        samples = samples.reshape(-1, paths)
        if not np.isfinite(samples).all():
            continue
        earlier, gaps, stderr = gaps, samples.mean(axis=1) - solved, samples.std(axis=1) / np.sqrt(paths)
        # What four times the steps took off a disagreement was the check's own bias, and as much again may be left.
        excess = np.abs(gaps) - np.maximum(np.abs(earlier) - np.abs(gaps), 0)
        excess -= bar + _CRUDENESS * np.maximum(size, np.abs(solved + gaps))
        if not (excess > _DOUBT * stderr).any():
            return None
        # One round cannot tell its own bias. A later one that fails leaves the last verdict standing.
        clear = np.flatnonzero((excess > _PROOF * stderr) & earlier.any())
        worst = clear[np.abs(gaps[clear]).argmax()] if len(clear) else None
        found = (
            None
            if worst is None
            else Disagreement(x[:, worst], solved[worst], solved[worst] + gaps[worst], stderr[worst])
        )
    return found


class _EulerWalk:
    """Paths that gather payments, discounted at ∂f/∂y and steered by ∂f/∂∇u, so that a strong driver magnifies no
    error. A coefficient moves nothing where it does not exist."""

    def __init__(
        self, problem: Problem, faces: tuple[Face, ...], surface: Surface, x: Array, rng: np.random.Generator
    ) -> None:
        self.problem, self.faces, self.surface, self.x, self.rng = problem, faces, surface, x, rng
        self.conditions = Conditions(problem, tuple({event.time for event in problem.events} - {0, problem.horizon}))
        self.dynamics, self.driver = Dynamics(problem), Driver(problem)
        self.total, self.discount = np.zeros(x.shape[1]), np.ones(x.shape[1])

    def values(self, steps: int) -> Array:
        stored = self.surface.times
        dated = np.flatnonzero(np.isin(stored, list(self.conditions.events)))
        if steps < len(stored):  # Stored times need no interpolation.
            times = np.union1d(nearest(np.linspace(0, stored[-1], steps + 1), stored), stored[dated])
        else:
            parts = -(-steps // (len(stored) - 1))
            times = np.interp(np.arange((len(stored) - 1) * parts + 1) / parts, np.arange(len(stored)), stored)
        for start, end in itertools.pairwise(times.tolist()):
            self._step(start, end, self._events(start))
        self._events(self.problem.horizon)
        final = self.conditions.constrained(self.problem.horizon, self.x, payoff(self.problem, self.x))
        return self.total + np.where(self.discount, self.discount * final, 0)

    def _solution(self, t: float, after: bool) -> Function:
        surface, index = self.surface, int(np.searchsorted(self.surface.times, t))
        if surface.times[index] != t:
            share = (surface.times[index] - t) / (surface.times[index] - surface.times[index - 1])
            earlier, later = surface.after(index - 1), surface.before(index)
            return lambda x: self.conditions.constrained(t, x, share * earlier(x) + (1 - share) * later(x))
        function = surface.after(index) if after else surface.before(index)
        return lambda x: self.conditions.constrained(self.conditions.side(t, 1 if after else -1), x, function(x))

    def _stop(self, which: Array, value: Array) -> None:
        self.total += np.where(which & (self.discount != 0), self.discount * value, 0)
        self.discount[which] = 0

    def _events(self, t: float) -> Function:
        """Each pays its tangent in y. Gives the solution just after them."""
        conditions, events, solution = self.conditions, self.conditions.events.get(t, []), self._solution(t, True)
        states, earlier = conditions.states(t, self.x), conditions.side(t, -1)
        y, added, factor = solution(states[-1]), np.zeros(len(self.total)), np.ones(len(self.total))
        nudge = _NUDGE * (np.abs(y).max() + 1e-200)
        for event, x in zip(reversed(events), reversed(states[:-1]), strict=True):
            value, nudged = (
                conditions.constrained(earlier, x, conditions.paid(event, x, level)) for level in (y, y + nudge)
            )
            slope = (nudged - value) / nudge
            y, added, factor = value, value + slope * (added - y), slope * factor
        self.total += self.discount * added
        self.x, self.discount = states[-1], self.discount * factor
        return solution

    def _step(self, start: float, end: float, solution: Function) -> None:
        x, dt, rng, problem, box = self.x, end - start, self.rng, self.problem, self.surface.grid.box
        y, slopes = solution(x), gradient(solution, clipped(x, box), box) if self.driver.uses_gradient else None
        nudge = _NUDGE * (np.abs(y).max() + 1e-200)
        lowest, highest = (
            self.conditions.constrained(self.conditions.side(start, 1), x, np.full(len(y), far))
            for far in (-np.inf, np.inf)
        )
        self._stop((y <= lowest) | (y >= highest), y)

        now, t = self.driver.broadcast(start, x, y, slopes), start + dt * rng.random(len(y))
        rate = finite_or_zero((self.driver.broadcast(start, x, y + nudge, slopes) - now) / nudge)
        rate = np.where(rate * nudge < 1e-2 * np.abs(now).max(), rate, 0)  # A discontinuity is no rate of growth.
        if "t" in self.driver.uses:
            readings = start + dt * (np.arange(_READINGS)[:, None] + rng.random(len(y))) / _READINGS
            both = self.driver(readings, x[:, None], y[None], None if slopes is None else slopes[:, None])
            now = np.broadcast_to(both, readings.shape).mean(axis=0)
        steering = np.zeros(())
        if slopes is not None:
            steering = self.driver.steering(start, clipped(x, box), y, slopes, np.abs(y).max() + 1e-200)
            now = now - (steering * slopes).sum(axis=0)
        self._accrue(now - rate * y, rate, dt)

        sigma, centre = finite_or_zero(problem.diffusion(t, x)), x + finite_or_zero(problem.drift(t, x) + steering) * dt
        noise = self.dynamics.times(sigma, problem.correlation.mix(rng.standard_normal(x.shape))) * np.sqrt(dt)
        later = self._solution(end, False)
        self.total -= (
            self.discount * finite_or_zero(later(centre + noise) - later(centre - noise)) / 2
        )  # Its mean is 0.
        variance = np.broadcast_to(self.dynamics.volatility(sigma, 1) ** 2 * dt, x.shape)
        move = meet_faces(self.faces, x, centre + noise, variance, rng)
        self.x = np.where(self.discount, self.conditions.wrapped(move.x), x)
        for face, push in move.pushes:
            if face.function is not None:
                feet = (x + move.x) / 2
                feet[face.axis] = face.position
                y = (solution(feet) + later(feet)) / 2
                flux = face.function(t, feet, y)
                rate = finite_or_zero((face.function(t, feet, y + nudge) - flux) / nudge)
                self._accrue(flux - rate * y, rate, push)

    def _accrue(self, payment: Array, rate: Array, time: Array | float) -> None:
        """Over a time, or over a local time at a face."""
        self.total += self.discount * time * growth_ratio(rate * time) * finite_or_zero(payment)
        self.discount *= np.exp(rate * time)
