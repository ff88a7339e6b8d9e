"""Steps backwards in time by Alexander's two-stage scheme (SIAM J. Numer. Anal. 14, 1977), with Newton's method.

With F the equation's right-hand side, γ = 1 - 1/√2 and k = γh, a step of length h from v solves

    w - k·F(w) = v,   and then   u - k·F(u) = v + (1/γ - 1)(w - v).

It has order 2 and is L-stable. The second stage extrapolates, so new data first take two short steps of Euler's.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import BlowUpError, NonFiniteError, place
from bsde_pipeline.jit import kernel
from bsde_pipeline.model.conditions import INSTANT
from bsde_pipeline.model.driver import time_to_explode
from bsde_pipeline.model.system import System
from bsde_pipeline.problem.finite import all_finite, require_finite
from bsde_pipeline.steppers.implicit import kernels
from bsde_pipeline.steppers.implicit.coupling import Equations
from bsde_pipeline.steppers.implicit.equation import DriverValues
from bsde_pipeline.steppers.implicit.kernels import GAMMA

_NEWTON_STEPS, _RETREATS = 25, 40
_HALVINGS, _MOST_FAILURES = 24, 200
"""A step that fails is halved, this often in a row; and so many may fail between two stored times."""
_CONTRACTION = 0.05
"""An old tangent serves for as long as it misses no more than this share of what a stage changes."""
_START = 0.3
"""The share of the first step that Euler's steps take. They need only damp the finest waves."""
_MONOTONE, _TRANSIENT = 2.0, 14.0
"""In relaxation times: a step that does not overshoot, and when a transient has fallen to a millionth."""
_LEAST_REMAINDER = 1.2
"""Up to this multiple of that step, the scheme still does not overshoot."""
_RESOLVED = 1.0
"""In e-foldings: the most that u grows in a step of the coarsest level. Finer levels take less, in proportion."""
_FREQUENT, _MEMORY = 0.25, 4
"""With more jumps than this in a stage, Newton's iteration is slow. So many earlier iterates then speed it up."""
_ROUNDING = 1e-12


class March:
    """One stored step. It starts from u alone, of shape (unknowns, nodes), so that a run resumes to the same bits."""

    def __init__(self, equations: Equations, u: Array, floor: float) -> None:
        """No coefficient is read before the time `floor`, since one may be discontinuous at the stored time."""
        self.equations, self.u, self.slight, self._floor = equations, u, equations.slight, floor
        self.sweeps = self._failures = 0
        self._last: list[DriverValues] | None = None
        """The last values at which the drivers were seen to exist."""
        self._opening: tuple[float, Array] | None = None
        """A time at which there were none yet, and the rates found there."""
        for equation in equations.parts:
            equation.solver.held[...] = 0

    def through(self, times: Array, origin: float, fresh: bool) -> None:
        """From the first of some decreasing times to the last.

        The last new data came at the time `origin`. They are `fresh` if they must first be damped.
        """
        first, done = self.equations.parts[0], 0
        constant = self.equations.linear and first.steady_operator and first.bounds.steady and not first.wall
        if self.equations.walled:
            self.equations.read_conditions(max(times[0] - INSTANT * first.problem.horizon * fresh, self._floor), self.u)
        if fresh:
            times = np.insert(times, 1, times[0] + _START * (times[1] - times[0]))
        while done < len(times) - 1:
            if constant and (done or not fresh):
                self._read(times[done + 1])
                arguments = first.lattice, first.operator, first.solver, -np.diff(times[done:])
                taken, sweeps = kernels.march(*arguments, self.slight[0], first.sweeps, self.u[0])
                done, self.sweeps = done + taken, self.sweeps + sweeps
                if done == len(times) - 1:
                    return
            end, start, euler = float(times[done]), float(times[done + 1]), fresh and not done
            while end - start > _LEAST_REMAINDER * (length := self._longest_step(end, origin)):
                self._step(end, end - length, euler, 0)
                end, euler = end - length, False
            self._step(end, start, euler, 0)
            done += 1
        if self._last is not None:
            self.drivers_within_branch(self._floor, self._last)

    def _longest_step(self, t: float, origin: float) -> float:
        """It is short for as long as a stiff driver still pulls new data towards its equilibrium.

        A longer step would overshoot that, and a driver that is stiff on one side only would never pull u back.
        It shrinks from level to level like every other step, or their common error would escape the bar.
        """
        equations = self.equations
        if equations.linear:
            return np.inf
        rates = (-self._rates(t).min(axis=1)).tolist()
        rate = max(rate if rate * (origin - t) < _TRANSIENT else 0 for rate in rates)
        return max(_MONOTONE / rate / equations.parts[0].lattice.coarsening, _ROUNDING * origin) if rate > 0 else np.inf

    def _step(self, end: float, start: float, euler: bool, halvings: int) -> None:
        before, length = self.u.copy(), end - start
        k = length * (0.5 if euler else GAMMA)
        growth = self._growth(end, length) if halvings < _HALVINGS else None
        solved = self._stage(end - k, k, length, before, True)
        if solved:
            known = self.u.copy() if euler else before + (1 / GAMMA - 1) * (self.u - before)
            self.equations.keep_sign(known, before)
            solved = self._stage(start, k, length, known, False)
        if solved and not (growth is not None and self._outruns(before, growth)):
            self.equations.keep_sign(self.u, before)
            return
        self.u[...], self._failures = before, self._failures + (not solved)
        self._last = None if solved else self._last
        if halvings == _HALVINGS or self._failures > _MOST_FAILURES:
            raise self._failure(end, length)
        self._step(end, end - length / 2, euler, halvings + 1)
        self._step(end - length / 2, start, False, halvings + 1)

    def _growth(self, t: float, length: float) -> Array | None:
        """The nodes at which a nonlinear driver makes u grow too fast for a step of this length, if there are any."""
        if self.equations.linear or self.equations.survey.problem.frame.steady:  # That march sizes its own steps.
            return None
        fast = self._rates(t) * (length * self.equations.parts[0].lattice.coarsening) > _RESOLVED
        return fast if fast.any() else None

    def _outruns(self, before: Array, fast: Array) -> bool:
        """Whether u has indeed grown there, unlike at a front that stands. Such a step may leap to a distant root."""
        first = self.equations.parts[0]
        change, size = ((np.abs(u) * first.solver.relevance).max(axis=1) for u in ((self.u - before) * fast, before))
        return bool((change * first.lattice.coarsening > _RESOLVED * size).any())

    def _rates(self, t: float) -> Array:
        """∂f/∂y of each unknown at the present u, or near it. That is the u at t, where the next step begins."""
        if self._last:
            return np.array([own.rate for own in self._last])
        if self._opening is None or self._opening[0] != t:
            just_before = max(t - INSTANT * self.equations.survey.problem.horizon, self._floor)
            self._opening = t, np.array([own.rate for own in self.equations.drivers_at(just_before, self.u)])
        return self._opening[1]

    def _read(self, t: float) -> bool:
        """For a single linear equation."""
        (equation,) = self.equations.parts
        equation.bounds.read(max(t, self._floor), self.u[0])
        return equation.read_linear(max(t, self._floor))

    def _solve(self, known: Array, k: float, length: float, thorough: bool, stale: bool) -> bool:
        done = self.equations.solve(known, k, self.slight * length, thorough, stale, self.u)
        self.sweeps += done
        return done > 0

    def _stage(self, t: float, k: float, length: float, known: Array, first: bool) -> bool:
        """Solve u - k·F(t, u) = known, from the present u. False if that failed."""
        equations, t = self.equations, max(t, self._floor)
        if not self._solve_stage(t, k, length, known, first):
            return False
        if equations.walled:
            equations.read_conditions(t, self.u)
        return True

    def _solve_stage(self, t: float, k: float, length: float, known: Array, first: bool) -> bool:
        equations = self.equations
        if equations.linear:
            changed = self._read(t)
            return self._solve(known, k, length, True, first or changed)
        equations.read_conditions(t, self.u)
        at = self.drivers_within_branch(t, self._last)
        for equation, own in zip(equations.parts, at, strict=True):
            require_finite("driver", own.value, t, equation.x, own.u)
        iterates: list[tuple[Array, Array]] = []
        for iteration in range(_NEWTON_STEPS):
            drifts = equations.linearise(t, at, k)
            if not self._solve(known, k, length, iteration > 0, True) or not all_finite(self.u):
                return False
            equations.keep_sign(self.u, known)
            old, at = (
                at,
                self.drivers_within_branch(t, at, equations.alone and drifts[0] is None and not at[0].feedback, True),
            )
            missed, errors, stale = zip(*map(partial(self._missed, k), range(len(at)), old, at, drifts), strict=True)
            if not sum(errors) < np.inf:
                return False
            if (errors <= self.slight * (length / _CONTRACTION)).all():  # One more solve leaves a small part of that.
                if any(stale):
                    equations.linearise(t, at, k)
                for equation, change in () if any(stale) else zip(equations.parts, missed, strict=True):
                    equation.operator.source[...] += change
                self._last = at
                return self._solve(known, k, length, True, any(stale)) and all_finite(self.u)
            if k * max(own.leaving for own in at) > _FREQUENT:
                weights = equations.parts[0].solver.relevance / self.slight[:, None]
                iterates = [*iterates[-_MEMORY:], (at[0].rows, (at[0].rows - old[0].rows) * weights)]
                self.u[...] = anderson(iterates)
                at = self.drivers_within_branch(t, at)
        return False

    def _missed(
        self, k: float, own: int, old: DriverValues, new: DriverValues, drift: Array | None
    ) -> tuple[Array, float, bool]:
        """What one driver's old tangent misses of it, what that could change of u, and whether the tangent is stale."""
        equation, change = self.equations.parts[own], new.u - old.u
        missed = equation.without_drift(new, drift) - equation.without_drift(old, drift) - old.rate * change
        if new.feedback and old.feedback:
            stencil = new.feedback.stencil
            missed += (
                stencil.generator(new.feedback.moments.batched(), 1)
                - stencil.generator(old.feedback.moments.batched(), 1)
            )[0]
        if new.coupling:
            missed -= self.equations.coupled(own, new.rows - old.rows)
        # Other unknowns and jumps give back what the rate takes away, so it damps no error.
        damping = self.equations.alone
        error, turn = _newton_error(missed, old.rate, new.rate, new.u, equation.solver.relevance, k, damping)
        if equation.has_nonlinear_flux:
            error += _CONTRACTION * float(np.abs(change).max())
        error *= max(k * new.leaving / (1 + k * new.leaving) / _CONTRACTION, 1)
        if equation.fluxes and old.fluxes and new.fluxes and not equation.fluxes.linear:
            gap = equation.fluxes.missed(old.fluxes, new.fluxes, new.u, k, equation.solver.relevance)
            return missed, error + gap, True
        return missed, error, equation.has_nonlinear_flux or equation.has_feedback or turn > _CONTRACTION

    def drivers_within_branch(
        self, t: float, old: list[DriverValues] | None, poles: bool = False, search: bool = False
    ) -> list[DriverValues]:
        """The drivers at u, after taking back towards `old` any node that has left a driver's branch.

        That is one at which a driver does not exist; or, if it may have `poles`, has crossed one.
        """
        for _ in range(_RETREATS):
            new = self.equations.drivers_at(t, self.u, old, search)
            pairs = zip(old or (), new, strict=False)
            if not any(
                _retreat(was.rows, was.value, was.rate, now.value, now.rate, poles, self.u) for was, now in pairs
            ):
                break
        return new

    def _failure(self, t: float, length: float) -> NonFiniteError:
        survey, first = self.equations.survey, self.equations.parts[0]
        sizes = np.abs(self.u) * first.solver.relevance / [[part.size] for part in survey.parts]
        own, peak = map(int, np.unravel_index(np.argmax(np.nan_to_num(sizes, nan=np.inf)), sizes.shape))
        x, value = first.x[:, [peak]], self.u[:, [peak]]
        if survey.system.equations[own].decision:
            return NonFiniteError(
                f"The iteration over the controls does not settle at {place(t, x[:, 0])}, however short the step. The "
                f"solution is {value[own, 0]:.3g} there. Check that it stays finite, and that the coefficients exist "
                "and are continuous in y for every control in the range."
            )
        if time_to_explode(_in_proportion(survey.system, own, value), t, x, value[own])[0] <= 1e3 * length:
            return BlowUpError(
                f"The solution blows up near {place(t, x[:, 0])}: it is {value[own, 0]:.3g} there, and the driver "
                "takes it to infinity at once, so it is not finite beyond that time. Shorten the horizon or check the "
                "driver."
            )
        return NonFiniteError(
            f"No step back from {place(t, x[:, 0])} has a solution, however short. The solution is "
            f"{value[own, 0]:.3g} there. Check that the driver exists and is continuous at the values that it reaches."
        )


def anderson(iterates: list[tuple[Array, Array]]) -> Array:
    """The combination of some values, each given with the change that led to it, whose change is least."""
    (value, change), basis = iterates[-1], list[tuple[Array, Array]]()
    for earlier, its_change in reversed(iterates[:-1]):  # Gram and Schmidt, since tasks call no LAPACK
        step, direction = iterates[-1][0] - earlier, iterates[-1][1] - its_change
        length = np.square(direction).sum()
        for other_step, other in basis:
            share = (direction * other).sum()
            step, direction = step - share * other_step, direction - share * other
        if (left := np.square(direction).sum()) > _ROUNDING * length:
            basis.append((step / np.sqrt(left), direction / np.sqrt(left)))
            value = value - (change * basis[-1][1]).sum() * basis[-1][0]
    return value


def _in_proportion(system: System, own: int, values: Array) -> Callable[[float, Array, Array], Array]:
    """One unknown's driver at a point, if the others grow with it from these values."""

    def driver(t: float, x: Array, y: Array) -> Array:
        rows = [y if number == own else y * (value / values[own]) for number, value in enumerate(values)]
        return np.broadcast_to(system.driver(own, t, x, rows), y.shape)

    return driver


@kernel
def _newton_error(
    missed: Array, old_rate: Array, rate: Array, u: Array, relevance: Array, k: float, damping: bool
) -> tuple[float, float]:
    """The most that a further Newton step could change, under the weaker tangent; and how far that has turned."""
    largest = turn = 0.0
    for p in range(len(u)):
        error = abs(missed[p]) * k / (1 - k * damping * min(max(rate[p], old_rate[p]), 0.0)) - _ROUNDING * abs(u[p]) * (
            1 + k * (not damping) * abs(rate[p])
        )
        largest = max(largest, error * relevance[p] if error < np.inf else np.inf)
        turn = max(turn, k * abs(rate[p] - old_rate[p]))
    return largest, turn


@kernel
def _retreat(old_u: Array, old_value: Array, old_rate: Array, value: Array, rate: Array, poles: bool, u: Array) -> bool:
    """Halve the way from the old u, of all unknowns, wherever a driver is not finite. For a single equation, do so too
    where it has risen though it falls at both ends."""
    strayed = False
    for p in range(len(value)):
        change = u[0, p] - old_u[0, p]
        risen = (value[p] - old_value[p]) * np.sign(change) > _ROUNDING * abs(old_value[p])
        crossed = poles and risen and max(rate[p], old_rate[p]) < 0 and change**2 > _ROUNDING * u[0, p] ** 2
        if crossed or not abs(value[p]) < np.inf:
            for own in range(len(u)):
                u[own, p], strayed = u[own, p] - (u[own, p] - old_u[own, p]) / 2, True
    return strayed
