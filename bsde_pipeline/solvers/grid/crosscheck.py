"""Hold a solution against fresh paths over the whole horizon, which share neither its grid nor its analysis.

All passes can agree and be wrong. Along any path, u(0, x) is the mean of g plus the integral of f along the solution.
The paths here are plain Euler steps of the coefficients as written, each read at a random time, so they see what a scan
or a box has missed. They are crude: the check finds errors above about a hundredth of the solution's size.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Function, clipped, column
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.grids import gradient
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.faces import meet_faces
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.conditions import Face
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.problem.frame import nearest
from bsde_pipeline.solvers.grid.surface import Surface
from bsde_pipeline.streams import Streams

_ROUNDS = ((16, 0, 256), (64, 0, 256), (256, 0, 1024), (256, 256, 1024))
"""Even steps, early steps, and paths per point. A further round runs only while the last one disagrees."""
_EARLIEST = 1e-6
"""Of the horizon. Early steps grow geometrically from it, for a strong driver that settles the value within moments."""
_SHARES = (0.02, 0.5, 0.98)
"""Of the way along the domain's diagonal."""
_READINGS = 32
"""Of a driver that depends on time, in each step. A one-day event in ten years is then met some thirty times."""
_DOUBT, _PROOF = 2.5, 5.0
"""Standard errors that call for another round, and that make a disagreement clear."""
_CRUDENESS = 5e-3
"""Of the solution's size: what Euler steps and interpolation in time may cost."""
_POLICY_LOSS = 0.03
"""The same for paths that do worse than u, as they will under a policy that is interpolated."""
_LEAP = 0.25
"""Of an unknown's largest value on the paths."""
_STRIDES = 3
"""In deviations of a step. Paths then stop about half as far from a tip."""
_NUDGE, _BISECTIONS = 1e-6, 12


class Disagreement(NamedTuple):
    x: Array
    solved: float
    sampled: float
    stderr: float


def crosscheck(
    problem: Problem, own: int, faces: tuple[Face, ...], surfaces: list[Surface], bar: float, seed: int
) -> Disagreement | None:
    """The clearest disagreement beyond one unknown's error bar, if there is one. The others are taken as solved."""
    assert problem.domain is not None
    surface = surfaces[own]
    x = problem.domain[:, :1] + np.diff(problem.domain) * _SHARES
    solved, gaps = surface.u(np.zeros(x.shape[1]), x), np.zeros(x.shape[1])
    size = max(np.abs(solved).max(), np.abs(surface.before(len(surface.times) - 1)(x)).max())
    decision, found = problem.equations[own].decision, None
    sense = decision.sense if decision else 0
    for number, (steps, early, paths) in enumerate(_ROUNDS):
        rng = Streams(seed, (2**31, number)).generator()
        try:
            walk = _EulerWalk(problem, own, faces, surfaces, np.repeat(x, paths, axis=1), rng, bar)
            samples = walk.values(steps, early)
        except NonFiniteError:  # An Euler step can overshoot to where the data do not exist, as below a price of 0.
            continue
        samples = samples.reshape(-1, paths)
        if not np.isfinite(samples).all():
            continue
        earlier, gaps, stderr = gaps, samples.mean(axis=1) - solved, samples.std(axis=1) / np.sqrt(paths)
        # What four times the steps took off a disagreement was the check's own bias, and as much again may be left.
        excess = np.abs(gaps) - np.maximum(np.abs(earlier) - np.abs(gaps), 0)
        excess -= bar + np.where(sense * gaps < 0, _POLICY_LOSS, _CRUDENESS) * np.maximum(size, np.abs(solved + gaps))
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
        self,
        problem: Problem,
        own: int,
        faces: tuple[Face, ...],
        surfaces: list[Surface],
        x: Array,
        rng: np.random.Generator,
        slack: float,
    ) -> None:
        """A path stops where u is within the `slack` of an obstacle, since an interpolant may never meet that."""
        self.slack = slack
        self.own, self.faces, self.surfaces, self.surface, self.x, self.rng = (
            own,
            faces,
            surfaces,
            surfaces[own],
            x,
            rng,
        )
        self.system = System(problem, tuple(set(self.surface.dates) - {0, problem.horizon}))
        self.problem, self.conditions = problem.equations[own], self.system.conditions[own]
        self.dynamics = Dynamics(self.problem)
        self.total, self.discount = np.zeros(x.shape[1]), np.ones(x.shape[1])

    def values(self, steps: int, early: int) -> Array:
        stored = self.surface.times
        dated = np.flatnonzero(np.isin(stored, list(self.conditions.events)))
        if steps < len(stored):  # Stored times need no interpolation.
            times = np.union1d(nearest(np.linspace(0, stored[-1], steps + 1), stored), stored[dated])
        else:
            parts = -(-steps // (len(stored) - 1))
            times = np.interp(np.arange((len(stored) - 1) * parts + 1) / parts, np.arange(len(stored)), stored)
        times = np.union1d(times, stored[-1] * np.geomspace(_EARLIEST, 1, early, endpoint=False))
        for start, end in itertools.pairwise(times.tolist()):
            self._events(start)
            self._step(start, end)
        self._events(self.problem.horizon)
        final = self.surface.before(0)(self.x) if self.problem.frame.steady else payoff(self.problem, self.x)
        final = self.conditions.constrained(self.problem.horizon, self.x, final)
        return self.total + np.where(self.discount, self.discount * final, 0)

    def _solution(self, t: float, after: bool, number: int | None = None) -> Function:
        """Of this unknown, or of another."""
        number = self.own if number is None else number
        surface, conditions = self.surfaces[number], self.system.conditions[number]
        index = int(np.searchsorted(surface.times, t))
        if surface.times[index] != t:
            share = (surface.times[index] - t) / (surface.times[index] - surface.times[index - 1])
            earlier, later = surface.after(index - 1), surface.before(index)
            return lambda x: conditions.constrained(t, x, share * earlier(x) + (1 - share) * later(x))
        function = surface.after(index) if after else surface.before(index)
        return lambda x: conditions.constrained(conditions.side(t, 1 if after else -1), x, function(x))

    def _known(self, t: float, kind: str, number: int, x: Array) -> Array:
        solution, box = self._solution(t, True, number), self.surface.grid.box
        if kind == "y":
            return solution(x)
        slopes = gradient(solution, clipped(x, box).reshape(len(x), -1), box).reshape(x.shape)
        return self.system.z(number, t, x, self._all(t, x), slopes) if kind == "z" else slopes

    def _all(self, t: float, x: Array) -> Array:
        return np.array([self._known(t, "y", number, x) for number in range(len(self.surfaces))])

    def _stop(self, which: Array, value: Array) -> None:
        self.total += np.where(which & (self.discount != 0), self.discount * value, 0)
        self.discount[which] = 0

    def _events(self, t: float) -> None:
        """Together they pay their tangent in y."""
        if t not in self.conditions.events:
            return
        moved = self.system.moved(self.own, t, partial(self._all, t), self.x)
        y = self._solution(t, True)(moved)
        nudge = _NUDGE * (np.abs(y).max() + 1e-200) * (np.arange(len(self.surfaces)) == self.own)
        value, nudged = (
            self.system.before(t, lambda x, by=by: self._all(t, x) + column(by, x.ndim))(self.x)[self.own]  # type: ignore[misc]
            for by in (0 * nudge, nudge)
        )
        slope = (nudged - value) / nudge.max()
        self.total += self.discount * (value - slope * y)
        self.x, self.discount = moved, self.discount * slope

    def _jumps(self, start: float, t: Array, y: Array) -> tuple[Array, Array]:
        """What they add to the driver, at a few random marks; and their rate."""
        added, rates, x = np.zeros(len(y)), np.zeros(len(y)), self.x[:, None]
        for jump in self.problem.jumps:
            normals = self.rng.standard_normal((len(jump.laws), _READINGS // 8, len(y)))
            marks, rate = jump.marks(np.concatenate([normals, -normals], axis=1)), finite_or_zero(jump.rate(t, self.x))
            landed = self._all(start, self.system.landing(self.own, jump, t, x, marks))
            value = self.system.jump_value(self.own, jump, t, x, marks, landed)
            added += rate * np.atleast_2d(value - y).mean(axis=0)  # A constant value has no axis for the marks.
            rates += rate
        return added, rates

    def _step(self, start: float, end: float) -> None:
        x, dt, rng, box, solution = self.x, end - start, self.rng, self.surface.grid.box, self._solution(start, True)
        problem = self.system.alone(
            self.own, partial(self._known, start), lambda one, _, x: self.surface.followed(one, start, x)
        )
        driver, functions = Driver(problem), {(face.axis, face.side): face.function for face in problem.boundary}
        y, slopes = solution(x), gradient(solution, clipped(x, box), box) if driver.uses_gradient else None
        nudge = _NUDGE * (np.abs(y).max() + 1e-200)
        self._stop(self._leaps(start), y)
        self._stop_at_obstacles(start, y, finite_or_zero(problem.diffusion(start, x)) * np.sqrt(dt))

        now, t = driver.broadcast(start, x, y, slopes), start + dt * rng.random(len(y))
        rate = finite_or_zero((driver.broadcast(start, x, y + nudge, slopes) - now) / nudge)
        rate = np.where(rate * nudge < 1e-2 * np.abs(now).max(), rate, 0)  # A discontinuity is no rate of growth.
        # Any rate leaves the mean at u. A penalty that sets in within the error of y must damp that error too.
        doubt = self.slack + _CRUDENESS * np.abs(y).max() + 1e-200
        for change in (doubt, -doubt):
            rate = np.fmin(rate, finite_or_zero((driver.broadcast(start, x, y + change, slopes) - now) / change))
        if "t" in driver.uses:
            readings = start + dt * (np.arange(_READINGS)[:, None] + rng.random(len(y))) / _READINGS
            both = driver(readings, x[:, None], y[None], None if slopes is None else slopes[:, None])
            now = np.broadcast_to(both, readings.shape).mean(axis=0)
        steering = np.zeros(())
        if slopes is not None:
            steering = driver.steering(start, clipped(x, box), y, slopes, np.abs(y).max() + 1e-200)
            now = now - (steering * slopes).sum(axis=0)
        added, leaving = self._jumps(start, t, y)
        self._accrue(now + added - (rate - leaving) * y, rate - leaving, dt)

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
            if function := functions.get((face.axis, face.side)):
                feet = (x + move.x) / 2
                feet[face.axis] = face.just_within(box)
                y = (solution(feet) + later(feet)) / 2
                flux = function(t, feet, y)
                rate = finite_or_zero((function(t, feet, y + nudge) - flux) / nudge)
                self._accrue(flux - rate * y, rate, push)
        if problem.inside:
            self._leave(end, x, later)

    def _leaps(self, start: float) -> Array:
        """Where an unknown changes too much between two stored times about a step for paths to follow it."""
        times, found = self.surface.times, np.zeros(self.x.shape[1], bool)
        index = int(np.searchsorted(times, start, "right"))
        for number in self.system.reads[self.own]:
            surface = self.surfaces[number]
            earlier, later = surface.after(index - 1)(self.x), surface.before(index)(self.x)
            found |= np.abs(later - earlier) > _LEAP * max(np.abs(earlier).max(), np.abs(later).max())
        return found

    def _stop_at_obstacles(self, t: float, y: Array, sigma: Array) -> None:
        """Also within a few steps of an obstacle's tip, which u may touch at one point that the steps would pass over.

        `sigma` is that of one step. Any rule for stopping at u itself leaves the mean at u.
        """
        conditions, x = self.conditions, self.x
        stride = _STRIDES * self.dynamics.times(
            sigma, self.problem.correlation.mix(self.rng.choice([-1.0, 1.0], x.shape))
        )
        for way, obstacle in ((1, self.problem.obstacle), (-1, self.problem.upper_obstacle)):
            bound = conditions.constrained(conditions.side(t, 1), x, np.full(len(y), -way * np.inf))
            tip = 2 * obstacle(t, x) - obstacle(t, x + stride) - obstacle(t, x - stride) if obstacle else np.zeros(())
            self._stop(way * (y - bound) <= self.slack + np.maximum(finite_or_zero(way * tip), 0), y)

    def _leave(self, t: float, origins: Array, solution: Function) -> None:
        """Stop the paths that end a step outside the region. By reflection, as many have been outside and come back,
        so each is paid the wall's value twice, less u at its mirror image."""
        t = self.conditions.side(t, -1)
        gone = ~self.conditions.inside(t, self.x) & (self.discount != 0)
        through = gone & self.conditions.inside(t, origins)
        near, far, paid = origins[:, through], self.x[:, through], solution(self.x)
        if through.any():
            for _ in range(_BISECTIONS):
                middle = (near + far) / 2
                inside = self.conditions.inside(t, middle)
                near, far = np.where(inside, middle, near), np.where(inside, far, middle)
            paid[through] = 2 * self.conditions.wall_value(t, far) - solution(2 * far - self.x[:, through])
        self._stop(through, paid)

    def _accrue(self, payment: Array, rate: Array, time: Array | float) -> None:
        """Over a time, or over a local time at a face."""
        self.total += self.discount * time * growth_ratio(rate * time) * finite_or_zero(payment)
        self.discount *= np.exp(rate * time)
