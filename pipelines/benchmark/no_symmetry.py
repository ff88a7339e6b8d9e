"""`estimate` where u has no symmetry: regulators with full matrices, and directions that interact.

Usage: python -m pipelines.benchmark.no_symmetry FAMILY DIMENSION SEED FORM, which prints one run's result.
"""

import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import bsde_pipeline as bp
from pipelines.benchmark.high_dimensions import Case, table
from pipelines.benchmark.timing import time_process

Times = Callable[[np.ndarray, np.ndarray], np.ndarray]

_FORMS: dict[str, Times] = {
    "traced": lambda matrix, x: np.tensordot(matrix, x, 1),
    "opaque": lambda matrix, x: np.tensordot(matrix, np.asarray(x, float), 1),
}
"""Two ways for a Python function to multiply. `estimate` cannot see into the second."""
_FILES = Case("full_regulator", 20, 0.02), Case("four_directions", 16, 3e-3)
_RUNS = (
    ("regulator", 20, 1, "traced"),
    ("regulator", 20, 1, "opaque"),
    ("regulator", 30, 2, "traced"),
    ("directions", 16, 1, "traced"),
    ("directions", 16, 1, "opaque"),
)


class Drawn(NamedTuple):
    problem: bp.Problem
    x: float
    u: float
    tolerance: float


def regulator(d: int, rng: np.random.Generator, times: Times) -> Drawn:
    """As `full_regulator`, with other matrices and the same relative tolerance. Riccati's equation gives u."""
    drift, gain, noise, running, final = (
        size * rng.standard_normal((d, d)) / np.sqrt(d) for size in (0.5, 1, 0.2, 0.8, 0.8)
    )
    noise += np.eye(d) / 2

    def riccati(t: float, state: np.ndarray) -> np.ndarray:
        form = state[1:].reshape(d, d)
        change = drift.T @ form + form @ drift + running.T @ running - form @ gain.T @ gain @ form
        return np.append(np.trace(noise.T @ form @ noise), change)

    end = solve_ivp(riccati, (0, 1), np.append(0, final.T @ final), rtol=1e-10, atol=1e-12).y[:, -1]
    problem = bp.Problem(
        dimension=d,
        horizon=1,
        drift=lambda t, x: times(drift, x),
        diffusion=noise,
        driver=lambda t, x, y, grad: (times(running, x) ** 2 - times(gain, grad) ** 2 / 4).sum(axis=0),
        terminal=lambda x: (times(final, x) ** 2).sum(axis=0),
    )
    u = end[0] + end[1:].sum() / 4
    return Drawn(problem, 0.5, u, float(f"{0.0036 * u:.2g}"))


def directions(d: int, rng: np.random.Generator, times: Times) -> Drawn:
    """As `four_directions`, with other orthonormal directions and offsets."""
    axes, offsets = np.linalg.qr(rng.standard_normal((d, 4)))[0].T, rng.uniform(0.2, 0.8, 4)

    def solution(t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u, and -∂u/∂t - Δu/2."""
        a, b, c, q = (offset + times(axis, x) for axis, offset in zip(axes, offsets, strict=True))
        bent, wave = np.tanh(c * q), np.sin(a + t) * np.cos(b)
        return wave + bent / 2, wave - np.cos(a + t) * np.cos(b) + bent * (1 - bent**2) * (c**2 + q**2) / 2

    def driver(t: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        u, source = solution(t, x)
        return y * (1 - y**2) - u * (1 - u**2) + source

    problem = bp.Problem(dimension=d, horizon=1, diffusion=1, driver=driver, terminal=lambda x: solution(1.0, x)[0])
    return Drawn(problem, 0.0, solution(0.0, np.zeros((d, 1)))[0].item(), 3e-3)


FAMILIES = {family.__name__: family for family in (regulator, directions)}


def no_symmetry(quick: bool, folder: Path) -> Iterator[str]:
    """`estimate` on full matrices and interacting directions: two files, and Python functions with drawn numbers."""
    if not quick:
        yield from table(_FILES)
    yield "| Family | d | Python | Tolerance | Estimate | Reference | Seconds |\n" + "|---" * 7 + "|"
    for family, d, seed, form in (("regulator", 1, 0, "traced"),) if quick else _RUNS:
        timing = time_process("-m", __name__, family, d, seed, form)
        u, error, truth, tolerance = json.loads(timing.output.splitlines()[-1])
        found = f"{u:.4f} ± {error:.4f}" + " (missed)" * (abs(u - truth) > error)
        yield f"| {family} | {d} | {form} | {tolerance} | {found} | {truth:.5f} | {timing.seconds:.1f} |"


def main(family: str, d: str, seed: str, form: str) -> None:
    problem, x, u, tolerance = FAMILIES[family](int(d), np.random.default_rng(int(seed)), _FORMS[form])
    ds = bp.estimate(problem, x, settings=bp.Settings(tolerance=tolerance), progress=False)
    print(json.dumps([float(ds.u), float(ds["error"]), u, tolerance]))


if __name__ == "__main__":
    main(*sys.argv[1:])
