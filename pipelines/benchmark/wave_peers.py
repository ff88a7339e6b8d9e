"""The wave case by py-pde or by plain finite differences. Prints the largest error of u(0, ·) on [-2, 2]^d.

Usage: python -m pipelines.benchmark.wave_peers {numpy,numba,plain} DIMENSION HORIZON CELLS
"""

import math
import sys

import numpy as np


def wave(x: np.ndarray, elapsed: float) -> np.ndarray:
    return -0.5 - 0.5 * np.tanh(0.75 * elapsed - x.sum(axis=0) / (2 * math.sqrt(len(x))))


def by_py_pde(start: np.ndarray, half_width: float, horizon: float, steps: int, backend: str) -> np.ndarray:
    import pde

    grid = pde.CartesianGrid([(-half_width, half_width)] * start.ndim, start.shape)
    equation = pde.PDE({"u": "0.5*laplace(u) + u - u**3"}, bc={"derivative": 0})
    options = {"dt": horizon / steps, "tracker": None, "backend": backend, "solver": "runge-kutta", "adaptive": False}
    return equation.solve(pde.ScalarField(grid, start), t_range=horizon, **options).data


def by_plain_differences(start: np.ndarray, half_width: float, horizon: float, steps: int) -> np.ndarray:
    """Central differences with no flux at the edge, and Heun's method."""
    u, dt, dx = start, horizon / steps, 2 * half_width / len(start)

    def rate(u: np.ndarray) -> np.ndarray:
        laplacian = sum(np.diff(u, 2, axis, u.take([0], axis), u.take([-1], axis)) for axis in range(u.ndim))
        return laplacian / (2 * dx**2) + u - u * u * u

    for _ in range(steps):
        first = rate(u)
        u = u + dt / 2 * (first + rate(u + dt * first))
    return u


def main(solver: str, d: int, horizon: float, cells: int) -> None:
    half_width = 2 + 3.6 * math.sqrt(horizon)
    dx = 2 * half_width / cells
    x = (np.indices((cells,) * d) + 0.5) * dx - half_width
    arguments = wave(x, 0), half_width, horizon, math.ceil(horizon / (0.5 * dx**2 / d))
    u = by_plain_differences(*arguments) if solver == "plain" else by_py_pde(*arguments, solver)
    print(np.abs(u - wave(x, horizon))[(np.abs(x) <= 2).all(axis=0)].max())


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]))
