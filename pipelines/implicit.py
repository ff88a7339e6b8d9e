"""Reference solutions in one dimension for problems with z, obstacles, events and boundaries.

Central differences and BDF2, solved by a semi-smooth Newton method. It reads a problem's coefficients, and uses nothing
else of the solver.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

import bsde_pipeline as bp

Mesh = Callable[[np.ndarray], np.ndarray]
"""Maps [0, 1] smoothly onto the line. It must end on any closed face."""

_CELLS_PER_STEP = 6
_HALVINGS, _SETTLED = 36, 1e-11
"""A part of a cell is halved until its two rules agree to this share of the payoff, which locates a jump as closely."""
_STIFF = 20
"""From this decay over a stretch of time, the first moments of the stretch get steps of their own."""
_LAYER = 10
"""In times of decay. Longer steps make BDF2 overshoot, and a penalty that acts on one side never takes that back."""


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


def _graded(steps: int, decay: float) -> np.ndarray:
    """Shares of a stretch that grow like squares. A fast decay gets as many steps again."""
    if decay < _STIFF:
        return np.linspace(0, 1, steps + 1) ** 2
    roots = np.linspace(0, 1, 200_001)
    progress = roots + np.sqrt(-np.expm1(-decay / _LAYER * roots**2))
    return np.interp(np.linspace(0, progress[-1], 2 * steps + 1), progress, roots) ** 2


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
            payoff = partial(self._before, end, after)
            u = self._averaged(payoff)
            steps = self.cells // _CELLS_PER_STEP * max(round(4 * (end - start) / horizon), 1) // 4
            shares = _graded(steps, (end - start) * self._decay(end, payoff))
            spline = CubicSpline(self.x, self._stretch(u, end - (end - start) * shares))

            def after(x: np.ndarray, spline: CubicSpline = spline) -> np.ndarray:
                return spline(np.clip(x, self.x[0], self.x[-1]))

        return lambda x: self._before(0.0, after, x)

    def _averaged(self, payoff: Callable) -> np.ndarray:
        """Against each node's hat function, so that the leading error is the same wherever a jump or a kink lies."""
        u, cell, left = np.zeros(self.cells + 1), np.arange(self.cells), np.zeros(self.cells)
        size = np.abs(payoff(self.x)).mean()
        for halving in range(_HALVINGS + 1):
            width = 0.5**halving
            within = left + width * np.linspace(0, 1, 5)[:, None]
            values = payoff(self.mesh((cell + within) / self.cells))
            rough = width * np.abs(np.diff(values, 4, axis=0)[0]) > _SETTLED * (size + np.abs(values[2]))
            rough &= halving < _HALVINGS
            weighted = width * np.array([7, 32, 12, 32, 7])[:, None] / 90 * values * ~rough  # Boole's rule
            np.add.at(u, cell, (weighted * (1 - within)).sum(axis=0))
            np.add.at(u, cell + 1, (weighted * within).sum(axis=0))
            if not rough.any():
                break
            cell, left = np.tile(cell[rough], 2), np.append(left[rough], left[rough] + width / 2)
        u[[0, -1]] = payoff(self.x[[0, -1]])
        return u

    def _decay(self, t: float, payoff: Callable) -> float:
        """The fastest rate at which the driver pulls the payoff back. All meshes find the same."""
        x = self.mesh(np.linspace(0, 1, 201))
        y, flat = payoff(x), np.zeros((1, len(x)))
        dy = 1e-7 * (np.abs(y).mean() or 1)
        here, above = (self.problem.driver(t, x[None], y + each, z=flat, grad=flat) for each in (0, dy))
        return float(np.max(here - above) / dy)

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
