"""The equations of all unknowns on one mesh, and the solution of their linearisation together.

A weak coupling is left to Newton's iteration, and each unknown is then solved on its own. A stiff one is solved as an
m by m block at each node.
"""

from collections.abc import Sequence

import numpy as np

from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.conditions import DIRICHLET, PERIODIC
from bsde_pipeline.steppers.implicit import blocks, kernels
from bsde_pipeline.steppers.implicit.blocks import Blocks
from bsde_pipeline.steppers.implicit.equation import DriverValues, Equation
from bsde_pipeline.steppers.implicit.kernels import MOST_CYCLES, SHIFT, SLOW, WRAPPED

_WEAK = 0.05
"""The share of a change in the others that an unknown takes up within a stage. An iteration leaves about as much."""
_STEADY_GAIN = 1e-4
"""Of what is slight: the gain that a search for the controls leaves in a steady state, which misses it for ever."""


class Equations:
    """Values have shape (unknowns, nodes)."""

    def __init__(
        self,
        survey: Survey,
        knots: tuple[Array, ...],
        relevance: list[Array],
        coarsening: float,
        cells: int,
        slight: Array,
    ) -> None:
        """`slight` is each unknown's error per unit of time that is not worth an iteration."""
        self.survey, self.slight = survey, slight
        self.parts = [Equation(survey, own, knots, relevance, coarsening, cells) for own in range(len(survey.parts))]
        self.alone = len(self.parts) == 1 and not self.parts[0].jumps
        """Whether the equation at a node depends on no unknown but its own, there and at its neighbours."""
        self.linear = self.alone and self.parts[0].linear
        self.bounded = any(part.solver.bounds.size for part in self.parts)
        self.walled = any(part.wall for part in self.parts)
        first = self.parts[0]
        plain = self.alone and first.bounds.steady and not first.wall
        plain &= all(face.kind in (DIRICHLET, PERIODIC) for face in first.problem.boundary)
        self._keeps_sign = plain and bool(first.problem.decision) and survey.vanishes_at_zero
        self._coupling: list[dict[int, Array]] = []
        """For each unknown, the derivatives of its driver by the others. It is empty while those are weak."""
        self._blocks: Blocks | None = None
        self._pair = (0,) if len(self.parts) == 2 else (0, 0)

    @property
    def inside(self) -> Array | bool:
        """Which nodes lay in each unknown's region when its wall was last read."""
        everywhere = np.ones(self.parts[0].x.shape[1], bool)
        return not self.walled or np.array([part.wall.inside if part.wall else everywhere for part in self.parts])

    def read_conditions(self, t: float, u: Array) -> None:
        """The bounds and the walls. u is extended beyond those, and held there."""
        for part, row in zip(self.parts, u, strict=True):
            part.bounds.read(t, row)

    def drivers_at(
        self, t: float, u: Array, old: Sequence[DriverValues] | None = None, search: bool = True
    ) -> list[DriverValues]:
        """The search for the best controls starts from the `old` ones, which without a `search` stay."""
        u, steep = u.copy(), self.survey.system.steep
        slopes = {own: self.parts[own].slopes(t, u) for own in steep}
        found, gains = [], self.slight * (_STEADY_GAIN if self.survey.problem.frame.steady else 1)
        for own, part in enumerate(self.parts):
            known = old[own].feedback if old else None
            feedback = part.feedback(t, u, slopes, gains[own], known, search) if part.has_feedback else None
            found.append(part.driver_at(t, u, slopes, feedback))
        return found

    def linearise(self, t: float, at: Sequence[DriverValues], k: float) -> list[Array | None]:
        """Assemble each operator, and give each ∂f/∂∇u."""
        drifts = [part.linearise(t, own) for part, own in zip(self.parts, at, strict=True)]
        self._coupling = []
        for own, unit in zip(at, self.slight.tolist(), strict=True):
            pull = sum(np.abs(slope) * (k * self.slight[other] / unit) for other, slope in own.coupling.items())
            if own.coupling and (pull > _WEAK * (1 - k * np.minimum(own.rate, 0))).any():
                self._coupling = [own.coupling for own in at]
                break
        for part, own, coupling in zip(self.parts, at, self._coupling, strict=False):
            for other, slope in coupling.items():
                part.operator.source[...] -= slope * own.rows[other]
        return drifts

    def coupled(self, own: int, u: Array) -> Array | float:
        """The part of one driver's tangent that the other unknowns make, as far as `solve` takes it."""
        return sum(slope * u[other] for other, slope in self._coupling[own].items()) if self._coupling else 0.0

    def solve(self, known: Array, k: float, slight: Array, thorough: bool, stale: bool, u: Array) -> int:
        """Improve u as `kernels.solve` does, by one sweep unless it is to be `thorough`."""
        if self._coupling:
            sweeps = max(part.sweeps for part in self.parts) if thorough else 1
            return self._solve_together(known, k, slight, sweeps, stale, u)
        done = [
            kernels.solve(
                part.lattice,
                part.operator,
                part.solver,
                known[own],
                k,
                slight[own],
                part.sweeps if thorough else 1,
                stale,
                u[own],
            )
            for own, part in enumerate(self.parts)
        ]
        return max(done) if all(done) else 0

    def _solve_together(self, known: Array, k: float, slight: Array, sweeps: int, stale: bool, u: Array) -> int:
        parts, done, cycles, before, last = self.parts, 0, 0, np.inf, np.inf
        bounded, thorough = self.bounded, len(parts[0].shape) > 1 and sweeps > 1
        while done < sweeps + 2 * max(parts[0].shape) and (done < sweeps or bounded or thorough):
            changed = self.residuals(known, k, slight, u)
            if done >= sweeps and not changed:
                if not thorough or cycles == MOST_CYCLES or last <= max(1, SLOW * before):
                    break
                stiffness = 1 + k * max(float(part.operator.weights.sum(axis=(0, 1)).max()) for part in parts)
                shift, cycles, stale = SHIFT, cycles + 1, True
                while shift < max(stiffness, 2 * SHIFT):
                    self._factor(k, shift)
                    self._correct(slight, u)
                    self.residuals(known, k, slight, u)
                    shift, done = shift * SHIFT, done + 1
            if (stale or changed) and not self._factor(k, 1.0):
                return 0
            before, last, done, stale = max(last, before) if cycles else last, self._correct(slight, u), done + 1, False
        self.hold(u)
        return done

    def keep_sign(self, u: Array, earlier: Array) -> None:
        """If 0 solves the equation, values of one sign keep it. Controls would feed on the least overshoot."""
        if self._keeps_sign and earlier.min() * earlier.max() >= 0:
            u[u * earlier.sum() < 0] = 0

    def hold(self, u: Array) -> None:
        """Clip u to its bounds."""
        for part, row in zip(self.parts, u, strict=True):
            if part.solver.bounds.size:
                np.minimum(np.maximum(row, part.solver.bounds[0]), part.solver.bounds[1], out=row)

    def residuals(self, known: Array, k: float, slight: Array, u: Array) -> bool:
        """Put each into its solver's work, and say whether any node has met or left its bound."""
        changed = False
        for own, part in enumerate(self.parts):
            given = known[own] + k * self.coupled(own, u)
            changed |= kernels.residual(part.lattice, part.operator, part.solver, given, k, slight[own], u[own])
        return changed

    def _factor(self, k: float, shift: float) -> bool:
        if self._blocks is None:
            lattice, m, n = self.parts[0].lattice, len(self.parts), len(self.parts[0].operator.rate)
            d, wraps = len(lattice.counts), lattice.ends[:, 0] == WRAPPED
            arrays = (m, m, n), (d, 4, m, n), (d, n, m, m), (d, n * wraps.any(), m, m)
            self._blocks = Blocks(lattice.counts, lattice.strides, wraps, *map(np.zeros, arrays))
        for own, (part, coupling) in enumerate(zip(self.parts, self._coupling, strict=True)):
            row, weights = self._blocks.diagonal[own], self._blocks.weights[:, :, own]
            for other, slope in {own: part.operator.rate, **coupling}.items():
                np.multiply(slope, -shift * k, out=row[other])
            row[own] += shift
            np.multiply(part.operator.weights.swapaxes(0, 1), k, out=weights[:, :3])
            weights[:, 3] = k * part.operator.loss if len(part.operator.loss) else 0
            if part.solver.bounds.size:
                held = np.flatnonzero(part.solver.held)
                row[:, held], weights[..., held] = np.eye(len(row))[:, [own]], 0
        return bool(blocks.factor(self._blocks, self._pair))

    def _correct(self, slight: Array, u: Array) -> float:
        """Gives the largest correction where it matters, in units of what is `slight`."""
        correction = np.array([part.solver.work[0] for part in self.parts])
        blocks.substitute(self._blocks, self._pair, correction)
        u += correction
        correction *= self.parts[0].solver.relevance
        return float((np.maximum(correction.max(axis=1), -correction.min(axis=1)) / slight).max())
