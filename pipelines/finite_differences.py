"""Reference solutions in one dimension, by the method of lines. Nothing here comes from the solver."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline


def solve_line(drift, variance, driver, terminal, horizon, mesh, cells=2000):
    """u(0, ·) as a function, extrapolated from two meshes. `mesh` maps [0, 1] smoothly onto the line.

    The ends have no diffusion and no outward drift, which is exact at a boundary and harmless far away.
    """
    coarse, fine = (_on_mesh(drift, variance, driver, terminal, horizon, mesh, count) for count in (cells, 2 * cells))
    return CubicSpline(mesh(np.linspace(0, 1, cells + 1)), (4 * fine[::2] - coarse) / 3)


def _on_mesh(drift, variance, driver, terminal, horizon, mesh, cells):
    unit = np.linspace(0, 1, cells + 1)
    x = mesh(unit)
    left, right = np.diff(x)[:-1], np.diff(x)[1:]
    # Averaging the payoff over each cell keeps the second order when it has a kink or a jump.
    offsets = (np.arange(1024) + 0.5) / 1024 - 0.5
    start = np.mean([terminal(mesh(np.clip(unit + each / cells, 0, 1))) + 0 * x for each in offsets], axis=0)
    start[[0, -1]] = (terminal(x) + 0 * x)[[0, -1]]

    def rate(left_to_go, u):
        t, slopes = horizon - left_to_go, np.diff(u) / np.diff(x)
        velocity = drift(t, x) + 0 * x
        velocity[0], velocity[-1] = max(velocity[0], 0), min(velocity[-1], 0)
        curvature = np.pad(2 * np.diff(slopes) / (left + right), 1)
        return velocity * np.gradient(u, x, edge_order=2) + variance(t, x) / 2 * curvature + driver(t, x, u)

    size = np.abs(start).mean() or 1.0
    path = solve_ivp(rate, (0, horizon), start, "LSODA", [horizon], rtol=1e-10, atol=1e-12 * size, lband=2, uband=2)
    assert path.success, path.message
    return path.y[:, -1]


def solve_problem(problem, mesh, cells=2000):
    """The reference for a problem in one dimension."""
    return solve_line(
        lambda t, x: problem.drift(t, x[None]),
        lambda t, x: problem.diffusion(t, x[None]) ** 2,
        lambda t, x, y: problem.driver(t, x[None], y),
        lambda x: problem.terminal(problem.horizon, x[None]),
        problem.horizon,
        mesh,
        cells,
    )


def solve_radial(dimension, volatility, driver, terminal, horizon, cells=1000):
    """u(0, ·) as a function of q = |x|², for Brownian motion with a driver of y and a payoff of q."""
    far = volatility**2 * horizon * (np.sqrt(dimension) + 9) ** 2 + 4 * dimension
    return solve_line(
        lambda t, q: dimension * volatility**2,
        lambda t, q: 4 * volatility**2 * q,
        lambda t, q, y: driver(y),
        terminal,
        horizon,
        gathered(0, far, 0, far / 200),
        cells,
    )


def even(low, high):
    return lambda unit: low + (high - low) * unit


def geometric(low, high):
    return lambda unit: low * (high / low) ** unit


def gathered(low, high, centre, width):
    ends = np.arcsinh((np.array([low, high]) - centre) / width)
    return lambda unit: np.maximum(centre + width * np.sinh(ends[0] + (ends[1] - ends[0]) * unit), low)
