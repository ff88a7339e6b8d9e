"""The steady state: the limit that the solution reaches from its start.

Newton's method alone may find another one, or one that is unstable. So on a coarse mesh the equation is first followed
in time, by steps that grow, until it slows down. Newton's method then finishes with a few steps of Euler's that are far
longer, and its result stands if it is near and stable. Each finer mesh starts from the one before.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.errors import BlowUpError, NonFiniteError, place
from bsde_pipeline.grids.stencils import resampled
from bsde_pipeline.problem.finite import all_finite
from bsde_pipeline.steppers.implicit.coupling import Equations
from bsde_pipeline.steppers.implicit.equation import DriverValues
from bsde_pipeline.steppers.implicit.jacobian import Jacobian
from bsde_pipeline.steppers.implicit.marching import March, anderson
from bsde_pipeline.steppers.implicit.masses import Masses
from bsde_pipeline.steppers.implicit.terms import is_linear

_COARSENINGS, _FEWEST_CELLS = 2, 12
"""The march is on a mesh with its cells doubled so often, which thus gets finer from level to level like the rest."""
_FEW_NODES = 150
"""A mesh with no more costs as much as any coarser one."""
_FIRST_STEP, _MOST_STEPS = 1e-2, 300
"""The first is a share of the problem's time scale."""
_CHANGE, _GROWTH = 0.25, 1.5
"""A step changes u by about this share of how far it has come, and is at most so much longer than the last."""
_NEAR = 0.1
"""Of how far u has come. A state within this is in the basin that the march is heading for."""
_MOST_UNSTABLE, _MOST_TRIES = 3, 12
"""A march that comes back more often to a state that repels it is taken to circle it. Newton's method gets so many."""
_LATE, _UNBOUNDED = 1e4, 1e16
"""In time scales: when what still moves slowly is taken to be metastable. In sizes: when u has grown without bound."""
_LONG, _ENDLESS, _LONGER, _MOST_LONG_STEPS = 1e3, 1e8, 100.0, 10
"""In time scales: the first long step where a mass may be kept, whose rounding it magnifies; and elsewhere."""
_NEWTON_STEPS, _SOLVE, _SLOW, _MEMORY = 60, 1e-3, 0.3, 5
_STALE = 0.05
"""A tangent serves again after a change below this share of the last one, and of u."""
SETTLED, PRECISION = 0.05, 1e-6
"""Iterations leave this share of what they may under a finite horizon, or this share of u if that is less."""
_ROUNDING, _FAR_ROUNDING = 1e-14, 1e-11
_APART = 400
"""Times what an iteration leaves: two states that differ by more are not the same."""
_UNSETTLED = (
    "No steady state was found: the solution slows down, but the iteration does not settle. There may be none, or it "
    "may be too weakly determined, as the place of a front far from any wall is. Give a long finite horizon."
)
_BY_PATH = (
    "No steady state was found: there is a whole family of them, and which one is reached depends on the way there, as "
    "the final size of an epidemic does. Give a long finite horizon."
)
_LEAKS = (
    "No steady state was found: u fades to 0, but so slowly that the mesh's own error may be the cause. Give a long "
    "finite horizon. For a density, write its terms as a diffusivity and a velocity, with no face that gives a value."
)


def coarsenings(knots: tuple[Array, ...]) -> list[tuple[Array, ...]]:
    """The knots of the meshes that lead up to these, from the coarsest."""
    found = [knots]
    for _ in range(_COARSENINGS):
        halved = tuple(np.append(row[:-2:2], row[-1]) if len(row) > 2 * _FEWEST_CELLS else row for row in found[0])
        found = [halved, *found] if _FEW_NODES < math.prod(map(len, found[0])) > math.prod(map(len, halved)) else found
    return found[:-1]


def steady_state(meshes: Sequence[Equations], start: Callable[[Equations], Array]) -> tuple[Array, float]:
    """On the last of some ever finer meshes; and the work, in sweeps of that one."""
    u, work, time, failure = None, 0.0, 0.0, None
    for number, equations in enumerate(meshes):
        settling = _Settling(equations, start(equations))
        if u is not None:
            old, new = meshes[number - 1].parts[0], equations.parts[0]
            u = settling.finished(resampled(np.array([*map(old.to_grid, u)]), old.grid_knots, new.knots), time)
        if u is None and number < _COARSENINGS:
            try:
                u, time = settling.marched()
            except BlowUpError as error:  # A coarse mesh may miss a state that is about to vanish.
                failure = error
                if settling.hopeless:
                    raise
        if u is not None and number == len(meshes) - 1 and settling.leaks(u):
            raise BlowUpError(_LEAKS)
        work += settling.sweeps * equations.parts[0].x.shape[1] / meshes[-1].parts[0].x.shape[1]
    if u is None:
        raise failure or BlowUpError(_UNSETTLED)
    return u, work


class _Settling:
    def __init__(self, equations: Equations, start: Array) -> None:
        self._equations, self._start, self.sweeps, self.hopeless = equations, start, 0, False
        problem, first = equations.survey.system.problem, equations.parts[0]
        self._scale, self._sizes = problem.horizon, np.array(equations.survey.sizes)[:, None]
        self._relevance = np.array([part.solver.relevance for part in equations.parts])
        self._anchored = problem.decay > 0 or all(one.absorbs for one in problem.equations)
        """Whether it forgets its start. Otherwise it may keep a mass."""
        self._x = first.x
        self._last: list[DriverValues] | None = None
        """The drivers at the end of the last long step, from whose controls the next goes on."""
        self._linear = all(
            part.linear and all(is_linear(jump.value) for jump in part.problem.jumps) for part in equations.parts
        )
        equations.read_conditions(0.0, start)
        self._masses = Masses(equations, start)

    def _size(self, change: Array, units: Array) -> float:
        return float((np.abs(change) * self._relevance * self._equations.inside / units).max())

    def marched(self) -> tuple[Array, float]:
        """The state, and the time that was followed."""
        sizes, march = self._sizes, March(self._equations, self._start.copy(), 0.0)
        if self._linear and self._anchored and self._solved_by_zero() and self.leaks(0 * self._start):
            self.hopeless = True
            raise BlowUpError(_LEAKS)
        if (found := self._at_once()) is not None:
            return found, self._scale
        time, step, longest, come = 0.0, _FIRST_STEP * self._scale, np.inf, 0.0
        mark, marked, earlier, repelled, tries = step, self._start, 0.0, 0, 0
        for number in range(_MOST_STEPS):
            before = march.u.copy()
            self._advance(march, time, step, not number)
            time, come = time + step, max(come, self._size(march.u - self._start, sizes))
            if come > _UNBOUNDED:
                raise self._failure(march.u - self._start, "grows without bound")
            step = min(
                step * np.clip(_CHANGE * come / (self._size(march.u - before, sizes) + 1e-300), 0.5, _GROWTH), longest
            )
            if time < 2 * mark and not (longest < np.inf and number % (_MOST_STEPS // 10) == 0):
                continue
            moved, mark, marked = self._size(march.u - marked, sizes), time, march.u.copy()
            slowing, earlier = moved <= max(min(earlier, _NEAR * come), _ROUNDING), moved
            if not slowing or (found := self.finished(march.u, time)) is None:
                if (tries := tries + slowing) > _MOST_TRIES:
                    raise BlowUpError(_UNSETTLED)
                continue
            if self._depends_on_path(found, march.u, time):
                self.hopeless = True
                raise BlowUpError(_BY_PATH)
            if come > _ROUNDING and self._size(found - march.u, sizes) > _NEAR * come and time < _LATE * self._scale:
                continue
            if come <= _ROUNDING or (growth := self._growth(found, march.u != 0)) is None:
                self.sweeps += march.sweeps
                return found, max(time, self._scale)
            if (repelled := repelled + 1) > _MOST_UNSTABLE:
                break
            step = longest = 0.5 / abs(growth)  # Longer steps would damp the very mode that leads away.
        if come > 0 and self._size(march.u - self._start, sizes) >= come:
            raise self._failure(march.u - self._start, "keeps growing")
        self.hopeless = True
        raise self._failure(march.u - before, "keeps moving, and may oscillate")

    def _depends_on_path(self, found: Array, reached: Array, time: float) -> bool:
        """Whether long steps from the start and from where the march has got to end in different states.

        Both keep every linear invariant. So the states then form a family, among which a nonlinear one picks.
        """
        if self._linear or (self._anchored and len(found) == 1):
            return False
        other = self.finished(found, time, self._start if self._anchored else reached)
        units = self._floored(self._units(found), found)
        return other is not None and self._size(other - found, units) > _APART

    def _solved_by_zero(self) -> bool:
        equations, zero = self._equations, np.zeros(self._start.shape)
        equations.linearise(0.0, equations.drivers_at(0.0, zero), self._scale)
        equations.residuals(zero, self._scale, equations.slight, zero)
        return self._size(np.array([part.solver.work[0] for part in equations.parts]), self._sizes) <= PRECISION

    def leaks(self, u: Array) -> bool:
        """Whether a state is 0 only by a loss so slow that it may be the mesh's own error."""
        start, size = self._start, partial(self._size, units=self._sizes)
        if self._equations.survey.system.problem.decay or size(u) >= PRECISION * size(start):
            return False
        later = start.copy()
        return self._long_step(later, start, _LONGER * self._scale) and size(later) > _NEAR * size(start)

    def _advance(self, march: March, time: float, step: float, fresh: bool) -> None:
        march.slight = self._equations.slight * min(self._scale / step, 1)
        try:
            march.through(-np.array([time, time + step]), 0.0, fresh)
        except BlowUpError:
            raise self._failure(march.u - self._start, "blows up") from None

    def _at_once(self) -> Array | None:
        """The state, if the equations are linear in u and damp it, so that there is no other."""
        equations = self._equations
        at, single = equations.drivers_at(0.0, self._start), equations.linear and not equations.survey.obstacles
        if any(part.has_nonlinear_flux for part in equations.parts):
            return None
        if self._bound(at) > 0 and not (single and self._forgets(at)):
            return None
        if (found := self.finished(self._start, self._scale)) is None or self._linear:
            return found
        slopes = (
            [row for own in values for row in (own.rate, *own.coupling.values())]
            for values in (at, self._equations.drivers_at(0.0, found))
        )
        return (
            found
            if all(np.allclose(old, new, 1e-3, 1e-6 / self._scale) for old, new in zip(*slopes, strict=True))
            else None
        )

    def _forgets(self, at: Sequence[DriverValues]) -> bool:
        """Whether every disturbance of a single equation dies. By Perron and Frobenius, that is so if a source that is
        positive everywhere has a positive steady state."""
        equations, k = self._equations, _ENDLESS * self._scale
        equations.linearise(0.0, at, k)
        equations.residuals(self._start, k, equations.slight, self._start)
        jacobian, free = Jacobian(equations, at, k), equations.parts[0].solver.held[None] == 0
        response = jacobian.solve(free * self._sizes * k / self._scale, _SOLVE**2)
        self.sweeps += jacobian.iterations
        return bool((response[free] > 0).all())

    def _bound(self, at: Sequence[DriverValues]) -> float:
        """Gershgorin's, on the rate at which the drivers make a disturbance grow."""
        rows = np.array([own.rate + own.leaving + sum(map(np.abs, own.coupling.values())) for own in at])
        fed = any(part.is_fed(0.0, at[0].rows) for part in self._equations.parts)
        largest = float(np.where(self._equations.inside, rows, -np.inf).max())
        return max(largest, 1 / self._scale) if fed else largest * (largest * self._scale > 1e-6)

    def _growth(self, u: Array, stirred: Array) -> complex | None:
        """The rate of a mode that grows about this state, if there is one. Only `stirred` nodes are disturbed."""
        at = self._equations.drivers_at(0.0, u)
        if (bound := self._bound(at)) <= 0:
            return None
        self._equations.linearise(0.0, at, k := 0.5 / bound)
        jacobian = Jacobian(self._equations, at, k)
        growth = jacobian.fastest_growth(stirred * self._sizes * (1 + fixed_generator().standard_normal(u.shape)))
        self.sweeps += jacobian.iterations
        return growth if growth.real > 1e-3 * bound else None

    def finished(self, guess: Array, time: float, origin: Array | None = None) -> Array | None:
        """The state that long steps lead to from nearby, or None if they do not settle.

        The first goes from the `origin`. By default that is the start, if a mass may be kept.
        """
        u, before, longer, self._last = guess.copy(), np.inf, False, None
        known, k = (guess, _ENDLESS * time) if self._anchored else (self._start, _LONG * time)
        known = known if origin is None else origin
        for number in range(_MOST_LONG_STEPS):
            if not self._long_step(u, known, k):
                return None
            units = self._units(u)
            change, noise = (
                self._size(u - known, self._floored(units, u)),
                _ROUNDING * k / time * self._size(u, self._floored(units, u)),
            )
            # A mode that is slower than the step would move in proportion to its length.
            still = change <= min(1, _SLOW * before) or change <= min(noise, 1 / SETTLED)
            if number and (still or (longer and change <= math.sqrt(_LONGER) * min(before, 1))):
                return u
            longer = _LONGER * change > before or not number
            known, k, before = u.copy(), k * (_LONGER if longer else 1), change
        return None

    def _units(self, u: Array) -> Array:
        """The change of each unknown that no longer counts. The survey may have taken it for far larger than it is."""
        largest = (np.abs(u) * (self._relevance >= self._relevance.max())).max(axis=1, keepdims=True)
        slight = SETTLED * self._equations.slight[:, None] * self._scale
        return np.maximum(np.minimum(slight, PRECISION * largest), PRECISION**2 * largest) + PRECISION * slight

    def _floored(self, units: Array, u: Array) -> Array:
        """At each node. Far away u may be huge, and needs no more digits than on the domain."""
        weighed = np.abs(u) * self._relevance
        largest = (weighed * (self._relevance >= self._relevance.max())).max(axis=1, keepdims=True) + self._sizes
        return units * np.maximum(weighed / largest, 1) + _FAR_ROUNDING * weighed

    def _long_step(self, u: Array, known: Array, k: float) -> bool:
        """Solve u - k·F(u) = known in place, by Newton's method. False if that failed."""
        equations, at, before, iterates = self._equations, self._last, np.inf, list[tuple[Array, Array]]()
        march, strikes, least, jacobian, stale = March(equations, u, 0.0), 0, np.inf, None, True
        howard = bool(equations.parts[0].problem.decision)  # Each policy improves on the last, by any amount.
        for _ in range(_NEWTON_STEPS + 2 * max(equations.parts[0].shape) * equations.bounded):
            equations.read_conditions(0.0, u)
            at = march.drivers_within_branch(0.0, at, False, True)
            if not all(all_finite(own.value) for own in at):
                return False
            try:
                equations.linearise(0.0, at, k)
            except NonFiniteError:
                return False
            units = self._units(u)
            changed = equations.residuals(known, k, units[:, 0], u)
            if jacobian is None or changed or (stale and not self._linear):
                jacobian = Jacobian(equations, at, k)
            done, residual = jacobian.iterations, np.array([part.solver.work[0] for part in equations.parts])
            change = jacobian.solve(residual, _SOLVE, _SLOW * float((units[:, 0] / equations.slight).min()))
            self.sweeps += jacobian.iterations - done
            spread = np.asarray if self._linear else partial(jacobian.solve, share=_SOLVE)
            change += self._masses.lacking(u + change, spread)
            u += change
            equations.keep_sign(u, self._start)
            units = self._floored(units, u)
            size = self._size(change, units)
            if size <= 1 or (
                size > _SLOW * before and size <= _ROUNDING * min(k / self._scale, _ENDLESS) * self._size(u, units)
            ):
                equations.read_conditions(0.0, u)
                equations.hold(u)
                self._last = at
                return True
            strikes, least = (0, size) if changed or howard or size < least else (strikes + 1, least)
            if not size < np.inf or strikes > _MEMORY:
                return False
            iterates = [] if changed else [*iterates[-_MEMORY:], (u.copy(), change * self._relevance / units)]
            if size > _SLOW * before and len(iterates) > 1 and not howard:
                u[...] = anderson(iterates)
            before, stale = size, size > _STALE * min(before, self._size(u, units))
        return False

    def _failure(self, change: Array, how: str) -> BlowUpError:
        sizes = np.nan_to_num(np.abs(change) * self._relevance * self._equations.inside / self._sizes, nan=np.inf)
        x = self._x[:, int(sizes.argmax()) % sizes.shape[1]]
        return BlowUpError(
            f"There is no steady state to be reached from this start: the solution {how}, near {place(None, x)}. "
            "Check the driver and the faces, or give a finite horizon to see what happens."
        )
