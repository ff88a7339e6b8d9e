"""A bare ADI solver for two-factor options, on meshes chosen by hand: the time that a specialist's own code would take.

It takes the scheme of Hundsdorfer and Verwer, with θ = ½ and two implicit half steps first. Early exercise is by the
splitting of Ikonen and Toivanen. Its meshes double until the package's own estimator meets the tolerance.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
from scipy.interpolate import RectBivariateSpline

from bsde_pipeline import Problem
from bsde_pipeline.accuracy.ladder import measure
from pipelines import cases
from pipelines.benchmark.timing import time_warm

_CELLS, _STEPS = (16, 8), 4
"""Of the coarsest level."""
_HAT_POINTS = 64
_REPEATS = 3

Map = Callable[[np.ndarray], np.ndarray]


def _crowded(end: float, centre: float, width: float, power: int = 1) -> Map:
    """From [0, 1] to [0, end^power], densest near centre^power."""
    ends = np.arcsinh(np.array([-centre, end - centre]) / width)
    return lambda s: (centre + width * np.sinh(np.interp(s, [0, 1], ends))).clip(0) ** power


class Contest(NamedTuple):
    name: str
    tolerance: float
    maps: tuple[Map, Map]


_CONTESTS = (
    Contest("heston_call", 1e-3, (_crowded(500, 100, 15), _crowded(1.2, 0, 0.3, 2))),
    Contest("heston_long", 1e-2, (_crowded(3000, 110, 25), _crowded(2.4, 0, 0.2, 2))),
    Contest("heston_decade", 2e-2, (_crowded(3000, 90, 20), _crowded(4, 0, 0.15, 2))),
    Contest("heston_put", 3e-3, (_crowded(30, 10, 1.5), _crowded(1.3, 0, 0.5, 2))),
    Contest("sabr", 1e-4, (_crowded(100, 0.07, 0.03), _crowded(200, 0, 0.03))),
)


@numba.njit(fastmath=True, error_model="numpy")
def _terms(first: np.ndarray, second: np.ndarray, mixed: np.ndarray, slopes: tuple, u: np.ndarray) -> np.ndarray:
    """The operator's parts along each axis, and the whole of it."""
    (n, m), (across, along), out = u.shape, slopes, np.empty((3, *u.shape))
    for i in range(n):
        low, here, high = u[max(i - 1, 0)], u[i], u[min(i + 1, n - 1)]
        slope = across[0, i] * low + across[1, i] * here + across[2, i] * high
        for j in range(m):
            left, right = max(j - 1, 0), min(j + 1, m - 1)
            one = first[0, i, j] * low[j] + first[1, i, j] * here[j] + first[2, i, j] * high[j]
            two = second[0, i, j] * here[left] + second[1, i, j] * here[j] + second[2, i, j] * here[right]
            twist = along[0, j] * slope[left] + along[1, j] * slope[j] + along[2, j] * slope[right]
            out[0, i, j], out[1, i, j], out[2, i, j] = one, two, one + two + mixed[i, j] * twist
    return out


@numba.njit(fastmath=True, error_model="numpy")
def _thomas(bands: np.ndarray, k: float, y: np.ndarray) -> np.ndarray:
    """Solve (1 - k·A) x = y along the first axis, for all columns at once and in place."""
    ratios = np.zeros(y.shape)
    for i in range(len(y)):
        before = max(i - 1, 0)
        for j in range(y.shape[1]):
            inverse = 1 / (1 - k * bands[1, i, j] - k * bands[0, i, j] * ratios[before, j])
            y[i, j] = (y[i, j] + k * bands[0, i, j] * y[before, j]) * inverse
            ratios[i, j] = k * bands[2, i, j] * inverse
    for i in range(len(y) - 2, -1, -1):
        for j in range(y.shape[1]):
            y[i, j] += ratios[i, j] * y[i + 1, j]
    return y


def _weights(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the first and the second derivative. The second vanishes at the ends."""
    below, above, slope, bend = np.diff(x)[:-1], np.diff(x)[1:], np.zeros((3, len(x))), np.zeros((3, len(x)))
    bend[0, 1:-1], bend[2, 1:-1] = 2 / (below * (below + above)), 2 / (above * (below + above))
    slope[0, 1:-1], slope[2, 1:-1] = -bend[0, 1:-1] * above / 2, bend[2, 1:-1] * below / 2
    slope[2, 0], slope[0, -1] = 1 / below[0], -1 / above[-1]
    slope[1], bend[1] = -slope.sum(axis=0), -bend.sum(axis=0)
    return slope, bend


def _smoothed_payoff(problem: Problem, place: Map, nodes: np.ndarray) -> np.ndarray:
    """These payoffs depend on the first coordinate alone. Each node takes the mean under a hat, less its variance."""
    cells, offsets = len(nodes[0]) - 1, np.linspace(-1, 1, _HAT_POINTS + 1)
    prices = place((np.arange(cells + 1) + offsets[:, None]) / cells)
    values = problem.terminal(problem.horizon, np.stack([prices, prices]))
    means = np.average(values, axis=0, weights=1 - np.abs(offsets))
    means[1:-1] -= np.diff(means, 2) / 12
    means[[0, -1]] = values[_HAT_POINTS // 2, [0, -1]]
    return np.repeat(means[:, None], nodes.shape[2], axis=1)


def _level(problem: Problem, maps: tuple[Map, Map], scale: int) -> np.ndarray:
    """u(0, ·) on a lattice over the domain."""
    knots = [place(np.linspace(0, 1, cells * scale + 1)) for place, cells in zip(maps, _CELLS, strict=True)]
    nodes = np.stack(np.meshgrid(*knots, indexing="ij"))
    mu, sigma = (np.broadcast_to(each(0.0, nodes), nodes.shape) for each in (problem.drift, problem.diffusion))
    (across, bend_across), (along, bend_along) = map(_weights, knots)
    first = mu[0] * across[..., None] + sigma[0] ** 2 / 2 * bend_across[..., None]
    second = mu[1] * along[:, None] + sigma[1] ** 2 / 2 * bend_along[:, None]
    for bands in (first, second):
        bands[1] += problem.driver(0.0, nodes[:, 0, 0], np.ones(())) / 2
    mixed = np.pad((problem.correlation.value * sigma[0] * sigma[1])[1:-1, 1:-1], 1)
    turned, floor = np.ascontiguousarray(second.transpose(0, 2, 1)), problem.obstacle and problem.obstacle(0.0, nodes)

    def implicit(y: np.ndarray, terms: np.ndarray, k: float) -> np.ndarray:
        y = _thomas(first, k, y - k * terms[0]) - k * terms[1]
        return _thomas(turned, k, y.T.copy()).T.copy()

    u, push = _smoothed_payoff(problem, maps[0], nodes), 0.0
    lengths = np.diff(problem.horizon * np.linspace(0, 1, _STEPS * scale + 1) ** (2 if floor is None else 1))
    for number, h in enumerate(np.concatenate([lengths[[0, 0]] / 2, lengths[1:]])):
        terms = _terms(first, second, mixed, (across, along), u)
        explicit = u + h * (terms[2] + push)
        u = implicit(explicit, terms, h if number < 2 else h / 2)
        if number >= 2:
            later = _terms(first, second, mixed, (across, along), u)
            u = implicit(explicit + h / 2 * (later[2] - terms[2]), later, h / 2)
        if floor is not None:
            u, push = np.maximum(u - h * push, floor), np.maximum(push + (floor - u) / h, 0)
    return RectBivariateSpline(*knots, u, kx=5, ky=5)(*np.linspace(*problem.domain.T, 9).T)


def _to_tolerance(contest: Contest) -> tuple[float, float]:
    """Its seconds, and its bar."""
    problem, started, levels = cases.load(contest.name)[0], time.perf_counter(), []
    while True:
        levels.append(_level(problem, contest.maps, 2 ** len(levels)))
        results = [fine + (fine - coarse) / 3 for coarse, fine in itertools.pairwise(levels)]
        if len(results) > 2 and (bar := measure(results, 2).error) <= contest.tolerance:
            return time.perf_counter() - started, bar


def adi(quick: bool, folder: Path) -> Iterator[str]:
    """A bare ADI solver on meshes chosen by hand."""
    for contest in _CONTESTS[1:2] if quick else _CONTESTS:
        seconds, bar = min(_to_tolerance(contest) for _ in range(_REPEATS))
        ours = time_warm(contest.name, f"solver.tolerance={contest.tolerance}", repeats=_REPEATS)
        yield (
            f"| {contest.name} | {contest.tolerance:.0e} | {bar:.1e} in {seconds:.2f} s "
            f"| {ours.bar:.1e} in {ours.seconds:.2f} s | {ours.seconds / seconds:.1f} |"
        )
