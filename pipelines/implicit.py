"""Reference solutions in one dimension for problems with z, obstacles, events and boundaries.

Central differences and BDF2, solved by a semi-smooth Newton method. It reads a problem's coefficients, and uses nothing
else of the solver.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

import bsde_pipeline as bp

Mesh = Callable[[np.ndarray], np.ndarray]
"""Maps [0, 1] smoothly onto the line. It must end on any closed face."""

_CELLS_PER_STEP = 6
_AVERAGED = 256
"""Points in a cell over which a payoff is averaged, which keeps the order when it has a kink or a jump."""


class Reference(NamedTuple):
    u: Callable[[np.ndarray], np.ndarray]
    """At time 0, just before any event then, as a function of x of shape (n,)."""
    error: float
    """On the domain: the change from the same extrapolation on meshes half as fine."""


def reference(problem: bp.Problem, mesh: Mesh, cells: int = 2000) -> Reference:
    found = [_Line(problem, mesh, cells // each).solve() for each in (4, 2, 1)]
    rough, fine = (lambda x, a=a, b=b: (4 * b(x) - a(x)) / 3 for a, b in itertools.pairwise(found))
    x = np.linspace(*problem.domain[0], 1001)
    return Reference(fine, float(np.abs(fine(x) - rough(x)).max()))


class _Line:
    def __init__(self, problem: bp.Problem, mesh: Mesh, cells: int) -> None:
        self.problem, self.mesh, self.cells = problem, mesh, cells
        self.x = mesh(np.linspace(0, 1, cells + 1))
        self.faces = {-face.side: face for face in problem.boundary}
        # Row i of an operator holds its weights for the nodes i - 2 to i + 2.
        self.first, self.second = np.zeros((2, cells + 1, 5))
        centre = np.clip(np.arange(cells + 1), 1, cells - 1)
        for tap in (-1, 0, 1):
            own, one, other = (self.x[centre + (tap + shift + 1) % 3 - 1] for shift in range(3))
            place, below = (np.arange(cells + 1), 2 + centre + tap - np.arange(cells + 1)), (own - one) * (own - other)
            self.first[place], self.second[place] = (2 * self.x - one - other) / below, 2 / below
        self.second[[0, -1]] = 0

    def solve(self) -> Callable[[np.ndarray], np.ndarray]:
        horizon = self.problem.horizon
        dates = sorted({0.0, horizon, *(event.time for event in self.problem.events)}, reverse=True)

        def after(x: np.ndarray) -> np.ndarray:
            return self.problem.terminal(horizon, x[None]) + 0 * x

        for end, start in itertools.pairwise(dates):
            offsets = ((np.arange(_AVERAGED) + 0.5) / _AVERAGED - 0.5)[:, None]
            points = self.mesh(np.clip((np.arange(self.cells + 1) + offsets) / self.cells, 0, 1))
            u = self._before(end, after, points).mean(axis=0)
            u[[0, -1]] = self._before(end, after, self.x[[0, -1]])
            steps = self.cells // _CELLS_PER_STEP * max(round(4 * (end - start) / horizon), 1) // 4
            spline = CubicSpline(self.x, self._stretch(u, end - (end - start) * np.linspace(0, 1, steps + 1) ** 2))

            def after(x: np.ndarray, spline: CubicSpline = spline) -> np.ndarray:
                return spline(np.clip(x, self.x[0], self.x[-1]))

        return lambda x: self._before(0.0, after, x)

    def _bounds(self, t: float, x: np.ndarray) -> list[np.ndarray]:
        pairs = (self.problem.obstacle, -np.inf), (self.problem.upper_obstacle, np.inf)
        return [(idle if obstacle is None else obstacle(t, x[None])) + 0 * x for obstacle, idle in pairs]

    def _before(self, t: float, after: Callable, x: np.ndarray, index: int = 0) -> np.ndarray:
        events = [event for event in self.problem.events if event.time == t][index:]
        if not events:
            return np.clip(after(x), *self._bounds(t, x))
        moved = x if events[0].state is None else events[0].state(t, x[None]) + 0 * x
        y = self._before(t, after, moved, index + 1)
        return np.clip(y if events[0].value is None else events[0].value(t, x[None], y) + 0 * x, *self._bounds(t, x))

    def _stretch(self, u: np.ndarray, times: np.ndarray) -> np.ndarray:
        older, last_step = u, np.inf
        for later, t in itertools.pairwise(times):
            dt = later - t
            ratio = dt / last_step
            weight = (1 + 2 * ratio) / (1 + ratio)
            known = ((1 + ratio) * u - ratio**2 / (1 + ratio) * older) / weight
            u, older, last_step = self._implicit(t, dt / weight, known, u + ratio * (u - older)), u, dt
        return u

    def _implicit(self, t: float, dt: float, known: np.ndarray, u: np.ndarray) -> np.ndarray:
        problem, x = self.problem, self.x[None]
        drift, sigma = (each(t, x) + 0 * self.x for each in (problem.drift, problem.diffusion))
        drift[0], drift[-1] = max(drift[0], 0), min(drift[-1], 0)  # An open end takes nothing from beyond it.
        inner = np.pad(np.ones(self.cells - 1), 1)
        linear = drift[:, None] * self.first + (sigma**2 / 2)[:, None] * self.second
        lower, upper = self._bounds(t, self.x)

        def driver(y: np.ndarray, slope: np.ndarray) -> np.ndarray:
            return problem.driver(t, x, y, z=(sigma * slope * inner)[None], grad=(slope * inner)[None]) + 0 * y

        for _ in range(60):
            near = np.lib.stride_tricks.sliding_window_view(np.pad(u, 2), 5)
            slope = (self.first * near).sum(axis=1)
            value, dy, dp = driver(u, slope), 1e-7 * (np.abs(u).mean() + 1e-30), 1e-7 * (np.abs(slope).mean() + 1e-30)
            residual = u - known - dt * ((linear * near).sum(axis=1) + value)
            matrix = -dt * (linear + ((driver(u, slope + dp) - value) / dp)[:, None] * self.first)
            matrix[:, 2] += 1 - dt * (driver(u + dy, slope) - value) / dy
            for end, face in self.faces.items():
                wanted, nudged = (face.function(t, x[:, [end]], u[[end]] + each).item() for each in (0, dy))
                matrix[end] = np.eye(5)[2] if face.kind == "value" else face.outward * self.first[end]
                residual[end] = (matrix[end] * near[end]).sum() - wanted
                matrix[end, 2] -= (nudged - wanted) / dy
            for held, bound in ((u - lower < residual, lower), (u - upper > residual, upper)):
                matrix[held], residual[held] = np.eye(5)[2], (u - bound)[held]
            bands = np.array([np.roll(matrix[:, 4 - band], 2 - band) for band in range(5)])
            change = solve_banded((2, 2), bands, residual, check_finite=False)
            u = u - change
            if (np.abs(change) <= 1e-9 * (np.abs(u) + np.abs(u).mean())).all():
                break
        return u
