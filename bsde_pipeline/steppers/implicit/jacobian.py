"""The matrix 1/k - J of all unknowns, where J is the equations' tangent, for steps of any length.

The sweeps of `kernels` solve along one axis at a time, and fail to converge once a step is long beside the time in
which paths cross the box.
"""

from collections.abc import Sequence

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.steppers.implicit import kernels
from bsde_pipeline.steppers.implicit.coupling import Equations
from bsde_pipeline.steppers.implicit.equation import DriverValues
from bsde_pipeline.steppers.implicit.kernels import LINEAR, WRAPPED
from bsde_pipeline.steppers.implicit.lattice import volumes
from bsde_pipeline.steppers.implicit.multigrid import Entries, Multigrid, solved

_NUDGE = 1e-5
"""Of the solution's size, for the tangent of the jumps."""
_LEAST_RELEVANCE, _RELATIVE = 1e-8, 1e-9
"""An error weighs by the chance to get there, unless it is small beside u, which may be huge far away."""
_KRYLOV, _RESOLVED, _PRECISE = 24, 0.05, 1e-6
"""Of Arnoldi's method: its vectors, the residual at which a value counts, and the precision of its solves."""


class Jacobian:
    """For equations that have just been linearised. Vectors have shape (unknowns, nodes).

    Mixed derivatives and the correction of upwinding act in full, but are left out of the preconditioner. A correction
    that is limited is left out of both. Jumps are preconditioned twice: as a loss, which is right for short waves, and
    then as the diffusion that has their moments.
    """

    def __init__(self, equations: Equations, at: Sequence[DriverValues], k: float) -> None:
        self._parts, self._u, self._k, first = equations.parts, at[0].rows, k, equations.parts[0]
        self._free = np.array([part.solver.held == 0 for part in self._parts])
        self._volumes = volumes(first.lattice)
        """Rows are scaled by them, so that a coarse one is a balance of fluxes."""
        relevance, slight = np.maximum(first.solver.relevance, _LEAST_RELEVANCE), equations.slight[:, None]
        self._weights = 1 / (slight / relevance + _RELATIVE * np.abs(self._u) / first.problem.horizon)
        self._jumps = [[jump(0.0, self._u) for jump in part.jumps] for part in self._parts]
        self._upwinded = [
            (part.lattice.upwinding == LINEAR).all() and (part.operator.entries[0] or part.operator.carried.any())
            for part in self._parts
        ]
        """Whether each has a correction of upwinding that is linear."""
        self._multigrid = self._assembled(at, False)
        self._diffusive = self._assembled(at, True) if any(self._jumps) else None
        self.iterations = 0

    def _assembled(self, at: Sequence[DriverValues], diffusive: bool) -> Multigrid:
        entries = (self._entries(own, values, diffusive) for own, values in enumerate(at))
        return Multigrid(Entries(*map(np.concatenate, zip(*entries, strict=True))), self._parts[0].shape, self._free.T)

    def _entries(self, own: int, at: DriverValues, diffusive: bool) -> Entries:
        (m, n), free, part = self._u.shape, self._free[own], self._parts[own]
        operator, lattice, nodes = part.operator, part.lattice, np.arange(n)
        if diffusive and part.jumps:
            going, drifts, variances = np.sum([jump.moments for jump in part.jumps], axis=0)
            added = operator._replace(**{name: np.zeros_like(getattr(operator, name)) for name in operator._fields})
            kernels.assemble(
                lattice._replace(coarsening=1.0),
                variances,
                drifts,
                np.empty((0, 0)),
                np.zeros((2, *drifts.shape)),
                np.inf,
                added,
            )
            operator = operator._replace(weights=operator.weights + added.weights, rate=operator.rate + going[0])
        diagonal = 1 / self._k - operator.rate + operator.weights.sum(axis=(0, 1)) + operator.loss.sum(axis=0)
        links = [(nodes, other, slope) for other, slope in at.coupling.items()]
        crossing = part.cross_slopes(0.0, at)
        for axis, (count, stride) in enumerate(zip(lattice.counts.tolist(), lattice.strides.tolist(), strict=True)):
            links += [
                (nodes - stride, own, operator.weights[0, axis]),
                (nodes + stride, own, operator.weights[1, axis]),
            ]
            for other, slopes in crossing.items():
                place = nodes // stride % count
                for way, weights in zip((-1, 1), lattice.slopes[:, axis, place] * slopes[axis], strict=True):
                    links += [
                        (nodes + ((place + way) % count - place) * stride, other, weights),
                        (nodes, other, -weights),
                    ]
            if lattice.ends[axis, 0] == WRAPPED:
                across = np.where(nodes // stride % count, 1 - count, count - 1) * stride
                links.append((nodes + across, own, operator.weights[2, axis]))
        found = [(nodes * m + own, nodes * m + own, np.where(free, diagonal * self._volumes, 1.0))]
        for targets, other, weights in links:
            kept = np.flatnonzero(free & (weights != 0))
            found.append((kept * m + own, targets[kept] * m + other, -weights[kept] * self._volumes[kept]))
        return Entries(*map(np.concatenate, zip(*found, strict=True)))

    def _times(self, flat: Array) -> Array:
        found, change = self._multigrid.matrix @ flat, np.ascontiguousarray(flat.reshape(-1, len(self._u)).T)
        for own, (part, upwinded) in enumerate(zip(self._parts, self._upwinded, strict=True)):
            if not (part.jumps or len(part.operator.pairs) or upwinded):
                continue
            rest = np.zeros(change.shape[1])
            kernels.add_mixed(part.lattice, part.operator, change[own], rest, *part.solver.work[1:3])
            if upwinded:
                kernels.add_limited(part.lattice, part.operator, change[own], rest, part.solver.work[1])
            sizes = np.abs(self._u).max(axis=1) + part.whole.sizes
            scale = _NUDGE / (np.abs(change).max(axis=1) / sizes + 1e-100).max()
            for jump, (term, rate) in zip(part.jumps, self._jumps[own], strict=True):
                rest += (jump(0.0, self._u + scale * change)[0] - term) / scale + rate * change[own]
            found[own :: len(change)] -= rest * self._volumes * self._free[own]
        return found

    def _inverse(self, given: Array) -> Array:
        found = self._multigrid.cycle(given)
        return found + self._diffusive.cycle(given - self._times(found)) if self._diffusive else found

    def solve(self, residual: Array, share: float, slight: float = 0.0) -> Array:
        """The δ with δ - k·Jδ = residual, or δ = residual where u is held. `slight` is in units of the equations'."""
        given = np.where(self._free, residual * self._volumes / self._k, residual)
        found, done = solved(self._times, self._inverse, given.T.ravel(), self._weights.T.ravel(), share, slight)
        self.iterations += done
        return found.reshape(-1, len(residual)).T

    def fastest_growth(self, start: Array) -> complex:
        """The eigenvalue of J with the largest real part, among those that Arnoldi's method finds from `start`.

        It works on (1 - kJ)⁻¹, for which the modes that grow are the largest, if k is below their time to grow.
        """
        weights = self._weights * np.sqrt(self._volumes) * self._free
        basis, table, vector = list[Array](), np.zeros((_KRYLOV + 1, _KRYLOV)), start * self._free
        for step in range(_KRYLOV + 1):
            for number, other in 2 * list(enumerate(basis)):
                overlap = (vector * other * weights**2).sum()
                vector, table[number, step - 1] = vector - overlap * other, table[number, step - 1] + overlap
            length = float(np.sqrt(np.square(vector * weights).sum()))
            table[step, step - 1] = length if step else 0
            if step == _KRYLOV or not length > _PRECISE * bool(step):
                break
            basis.append(vector / length)
            vector = self.solve(basis[-1], _PRECISE)
        if not basis or not np.isfinite(table).all():
            return -np.inf
        values, vectors = np.linalg.eig(table[: len(basis), : len(basis)])
        # A value is believed if it is well known beside its distance from those of modes that do not grow.
        known = length * np.abs(vectors[-1]) < np.maximum(np.abs(values - 0.5) - 0.5, _RESOLVED * np.abs(values - 1))
        return max((1 - 1 / values[known].astype(complex)) / self._k, key=lambda rate: rate.real, default=-np.inf)
