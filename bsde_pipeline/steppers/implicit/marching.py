"""Steps backwards in time by Alexander's two-stage scheme (SIAM J. Numer. Anal. 14, 1977), with Newton's method.

With F the equation's right-hand side, γ = 1 - 1/√2 and k = γh, a step of length h from v solves

    w - k·F(w) = v,   and then   u - k·F(u) = v + (1/γ - 1)(w - v).

It has order 2 and is L-stable. The second stage extrapolates, so new data first take two short steps of Euler's.
"""

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import BlowUpError, NonFiniteError, place
from bsde_pipeline.jit import kernel
from bsde_pipeline.model.conditions import INSTANT
from bsde_pipeline.model.driver import time_to_explode
from bsde_pipeline.problem.finite import all_finite, require_finite
from bsde_pipeline.steppers.implicit import kernels
from bsde_pipeline.steppers.implicit.equation import DriverValues, Equation, without_drift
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
_ROUNDING = 1e-12


class March:
    """One stored step. It starts from u alone, so that a run resumes to the same bits."""

    def __init__(self, equation: Equation, u: Array, slight: float, floor: float) -> None:
        """`slight` is the error per unit of time that is not worth an iteration. No coefficient is read before the time
        `floor`, since one may be discontinuous at the stored time."""
        self.equation, self.u, self._slight, self._floor = equation, u, slight, floor
        self.sweeps = self._failures = 0
        self._last: DriverValues | None = None
        """The last values at which the driver was seen to exist."""
        equation.solver.held[...] = 0

    def through(self, times: Array, origin: float, fresh: bool) -> None:
        """From the first of some decreasing times to the last.

        The last new data came at the time `origin`. They are `fresh` if they must first be damped.
        """
        equation, done = self.equation, 0
        if fresh:
            times = np.insert(times, 1, times[0] + _START * (times[1] - times[0]))
        while done < len(times) - 1:
            if equation.linear and equation.steady_operator and equation.steady_bounds and (done or not fresh):
                self._read(times[done + 1])
                arguments = equation.lattice, equation.operator, equation.solver, -np.diff(times[done:])
                taken, sweeps = kernels.march(*arguments, self._slight, self._linear_sweeps, self.u)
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
            self._driver_within_branch(self._floor, self._last)

    def _longest_step(self, t: float, origin: float) -> float:
        """It is short for as long as a stiff driver still pulls new data towards its equilibrium.

        A longer step would overshoot that, and a driver that is stiff on one side only would never pull u back.
        It shrinks from level to level like every other step, or their common error would escape the bar.
        """
        if self.equation.linear:
            return np.inf
        known = self._last or self.equation.driver_at(
            max(t - INSTANT * self.equation.problem.horizon, self._floor), self.u
        )
        rate = -float(known.rate.min())
        if rate <= 0 or rate * (origin - t) >= _TRANSIENT:
            return np.inf
        return max(_MONOTONE / rate / self.equation.lattice.coarsening, _ROUNDING * origin)

    def _step(self, end: float, start: float, euler: bool, halvings: int) -> None:
        before, length = self.u.copy(), end - start
        k = length * (0.5 if euler else GAMMA)
        if self._stage(end - k, k, length, before, True):
            known = self.u.copy() if euler else before + (1 / GAMMA - 1) * (self.u - before)
            if self._stage(start, k, length, known, False):
                return
        self.u[...], self._failures = before, self._failures + 1
        if halvings == _HALVINGS or self._failures > _MOST_FAILURES:
            raise self._failure(end, length)
        self._step(end, end - length / 2, euler, halvings + 1)
        self._step(end - length / 2, start, False, halvings + 1)

    def _read(self, t: float) -> bool:
        self.equation.read_bounds(max(t, self._floor))
        return self.equation.read_linear(max(t, self._floor))

    @property
    def _linear_sweeps(self) -> int:
        """One is exact along a single axis, unless the limiter acts."""
        return 1 if len(self.equation.shape) == 1 and not self.equation.operator.entries[0] else 2

    def _solve(self, known: Array, k: float, length: float, sweeps: int, stale: bool) -> bool:
        equation = self.equation
        arguments = equation.lattice, equation.operator, equation.solver, known, k, self._slight * length
        done = kernels.solve(*arguments, sweeps, stale, self.u)
        self.sweeps += done
        return done > 0

    def _stage(self, t: float, k: float, length: float, known: Array, first: bool) -> bool:
        """Solve u - k·F(t, u) = known, from the present u. False if that failed."""
        equation, t = self.equation, max(t, self._floor)
        if equation.linear:
            changed = self._read(t)
            return self._solve(known, k, length, self._linear_sweeps, first or changed)
        equation.read_bounds(t)
        at, sweeps, slight = self._driver_within_branch(t, self._last), 1, self._slight * length / _CONTRACTION
        require_finite("driver", at.value, t, equation.x, at.u)
        for _ in range(_NEWTON_STEPS):
            drift = equation.linearise(t, at)
            if not self._solve(known, k, length, sweeps, True) or not all_finite(self.u):
                return False
            old, at, sweeps = at, self._driver_within_branch(t, at, poles=drift is None), self._linear_sweeps
            missed = without_drift(at, drift) - without_drift(old, drift) - old.rate * (at.u - old.u)
            error, turn = _newton_error(missed, old.rate, at.rate, at.u, equation.solver.relevance, k)
            if equation.has_nonlinear_flux:
                error += _CONTRACTION * float(np.abs(at.u - old.u).max())
            if not error < np.inf:
                return False
            if error <= slight:  # One more solve leaves a small part of that.
                if stale := equation.has_nonlinear_flux or turn > _CONTRACTION:
                    equation.linearise(t, at)
                else:
                    equation.operator.source[...] += missed
                self._last = at
                return self._solve(known, k, length, sweeps, stale) and all_finite(self.u)
        return False

    def _driver_within_branch(self, t: float, old: DriverValues | None, poles: bool = False) -> DriverValues:
        """The driver at u, after taking back towards `old` any node that has left the driver's branch.

        That is one at which the driver does not exist; or, if it may have `poles`, has crossed one.
        """
        equation, u = self.equation, self.u
        for _ in range(_RETREATS):
            new = equation.driver_at(t, u)
            if old is None or not _retreat(old.u, old.value, old.rate, new.value, new.rate, poles, u):
                break
        return new

    def _failure(self, t: float, length: float) -> NonFiniteError:
        equation = self.equation
        peak = np.argmax(np.nan_to_num(np.abs(self.u) * equation.solver.relevance, nan=np.inf))
        x, value = equation.x[:, [peak]], self.u[[peak]]
        if time_to_explode(equation.survey.driver, t, x, value)[0] <= 1e3 * length:
            return BlowUpError(
                f"The solution blows up near {place(t, x[:, 0])}: it is {value[0]:.3g} there, and the driver takes it "
                "to infinity at once, so it is not finite beyond that time. Shorten the horizon or check the driver."
            )
        return NonFiniteError(
            f"No step back from {place(t, x[:, 0])} has a solution, however short. The solution is {value[0]:.3g} "
            "there. Check that the driver exists and is continuous at the values that it reaches."
        )


@kernel
def _newton_error(
    missed: Array, old_rate: Array, rate: Array, u: Array, relevance: Array, k: float
) -> tuple[float, float]:
    """The most that a further Newton step could change, under the weaker tangent; and how far that has turned."""
    largest = turn = 0.0
    for p in range(len(u)):
        error = abs(missed[p]) * k / (1 - k * min(max(rate[p], old_rate[p]), 0.0)) - _ROUNDING * abs(u[p])
        largest = max(largest, error * relevance[p] if error < np.inf else np.inf)
        turn = max(turn, k * abs(rate[p] - old_rate[p]))
    return largest, turn


@kernel
def _retreat(old_u: Array, old_value: Array, old_rate: Array, value: Array, rate: Array, poles: bool, u: Array) -> bool:
    """Halve the way from the old u wherever the driver is not finite, or has risen though it falls at both ends."""
    strayed = False
    for p in range(len(u)):
        change = u[p] - old_u[p]
        risen = (value[p] - old_value[p]) * np.sign(change) > _ROUNDING * abs(old_value[p])
        crossed = poles and risen and max(rate[p], old_rate[p]) < 0 and change * change > _ROUNDING * u[p] * u[p]
        if crossed or not abs(value[p]) < np.inf:
            u[p], strayed = u[p] - change / 2, True
    return strayed
