"""The paper's runs, grouped by the figure that shows them."""

import itertools
from typing import NamedTuple


class Run(NamedTuple):
    case: str
    label: str
    overrides: tuple[str, ...]


Figures = dict[str, dict[str, list[Run]]]
"""File name, then panel title, then its curves."""

# The paper's grids and bounds. Its space steps of 0.4 and 0.2 give 7 and 11 points.
_TOY = {"grid.points": 7, "grid.interpolation": "quadratic", "bound": 1, "polynomials.degree": 2}
_HARD = {"grid.points": 11, "grid.interpolation": "quadratic", "bound": 50}
_SPARSE = {"grid.level": 4, "bound": 50}
# With the reduced estimator those grids' error hides all others, so d = 1 is also run on a finer one.
_FINE = {"grid.points": 65, "grid.interpolation": "cubic"}
_PUBLISHED_TOY = {
    "estimator": "published",
    "paths.scheme": "euler",
    "paths.step": 0.002,
    "sampling.stderr": 0.002,
    "sampling.max_samples": 10_000,
}
_PUBLISHED_HARD = {"estimator": "published", "sampling.stderr": 0.00025, "sampling.max_samples": 200_000}


def figures(quick: bool) -> Figures:
    """In quick mode each panel keeps its first run, with few steps and samples and a low sparse level."""

    def run(case: str, label: str, steps: int, pieces: int, keys: dict[str, object], dimension: int = 1) -> Run:
        keys = {"steps": steps, "polynomials.pieces": pieces, **keys}
        if quick:
            keys |= {"steps": min(steps, 4), "sampling.max_samples": 1000 if "estimator" in keys else 16}
            keys |= {"paths.step": 0.05} if "paths.step" in keys else {}
            keys |= {"grid.level": 2 if dimension < 4 else 1} if "grid.level" in keys else {}
        return Run(case, label, (f"problem.dimension={dimension}", *(f"solver.{k}={v}" for k, v in keys.items())))

    found: Figures = {"toy": {}, "log": {}, "sine_1d": {}}
    for estimator, extra in (("published", _PUBLISHED_TOY), ("reduced", {}), ("reduced, fine grid", _FINE)):
        keys = _TOY | extra
        found["toy"] |= {
            f"A, 20 pieces, {estimator}": [run("toy", f"{n} steps", n, 20, keys) for n in (5, 10, 20)],
            f"A, 20 steps, {estimator}": [run("toy", f"{n} pieces", 20, n, keys) for n in (5, 10, 20)],
            f"B, 20 pieces, {estimator}": [
                run("toy", f"{n} steps of {20 // n}", n, 20, keys | {"method": "B", "substeps": 20 // n})
                for n in (10, 5, 4)
            ],
        }
    for (name, case), (kind, degree), (estimator, extra) in itertools.product(
        (("log", "log"), ("sine_1d", "sine")),
        (("quadratic", 2), ("cubic", 3)),
        (("published", _PUBLISHED_HARD), ("reduced", {}), ("reduced, fine grid", _FINE)),
    ):
        keys = _HARD | {"polynomials.degree": degree} | extra
        sizes = itertools.product((20, 40, 80), (20,) if estimator == "published" else (10, 20, 40))
        found[name][f"{kind} pieces, {estimator}"] = [run(case, f"{n} steps, {j} pieces", n, j, keys) for n, j in sizes]

    def sine(keys: dict[str, object], dimension: int, *sizes: tuple[int, int]) -> list[Run]:
        return [run("sine", f"{n} steps, {j} pieces", n, j, keys, dimension) for n, j in sizes]

    found["full_grids"] = {
        "d = 2": sine(_HARD, 2, (80, 10), (80, 20), (80, 40)),
        "d = 3": sine(_HARD, 3, (80, 40), (80, 80), (120, 80), (160, 80)),
    }
    found["sparse_grids"] = {
        "d = 2": sine(_SPARSE, 2, (80, 80)),
        "d = 3": sine(_SPARSE, 3, (160, 80)),
        "d = 3, the timed run's settings": sine(
            _SPARSE | {"paths.scheme": "euler", "paths.step": 0.001, "sampling.stderr": 0.0005}, 3, (160, 80)
        ),
        "d = 4": sine(_SPARSE, 4, (120, 80), (160, 80)),
        "d = 5": sine(_SPARSE, 5, (160, 80)),
    }
    return {
        name: {title: runs[: 1 if quick else None] for title, runs in panels.items()} for name, panels in found.items()
    }
