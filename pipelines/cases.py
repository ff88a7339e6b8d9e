"""The problem files in `problems/`, and their true solutions at time 0."""

import csv
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import bsde_pipeline as bp
from pipelines import finite_differences as fd

PROBLEMS = Path(__file__).parent / "problems"

_MESHES = {
    "counterparty": fd.geometric(8, 1000),
    "default_risk": fd.geometric(15, 600),
    "digital": fd.geometric(20, 500),
    "early_exercise": fd.geometric(8, 700),
    "pension": fd.geometric(5e2, 5e9),
    "strong_drift": fd.even(-5, 15),
    "tiny": fd.even(-5, 5),
    "variance_call": fd.gathered(0, 1.5, 0, 0.02),
}


def load(name: str, *overrides: str) -> tuple[bp.Problem, bp.Settings]:
    return bp.load(PROBLEMS / f"{name}.toml", overrides)


class Reference(NamedTuple):
    """u(0, x) from outside the solver, good to `within`; and the value in common use, as it is written."""

    dimension: int
    horizon: float
    x: np.ndarray
    u: float
    published: str
    within: float


def references(name: str, unknown: str = "") -> list[Reference]:
    found = []
    for row in csv.DictReader((PROBLEMS / "references.csv").read_text().splitlines()):
        if (row["case"], row["unknown"] or "") == (name, unknown):
            d, last_digit = int(row["dimension"]), 10.0 ** -len(row["u"].partition(".")[2])
            x = np.broadcast_to([float(each) for each in row["x"].split(";")], d)
            within = float(row["within"] or 2 * last_digit)
            found.append(Reference(d, float(row["horizon"]), x, float(row["u"]), row["published"], within))
    return found


def has_truth(name: str) -> bool:
    """Whether its answer is known all over its domain."""
    return name in _MESHES or name == "basket" or load(name)[0].equations[0].exact is not None


@functools.cache
def truth(name: str, *overrides: str) -> Callable[[np.ndarray], np.ndarray]:
    """u(0, x) for x of shape (d, n), from a closed form or from finite differences."""
    problem, _ = load(name, *overrides)
    if problem.exact is not None:
        return functools.partial(problem.exact, problem.frame.answer_time)
    if name == "basket":
        return _basket(problem)
    line = fd.solve_problem(problem, _MESHES[name], 600 if name == "early_exercise" else 2000)  # Its kink slows LSODA.
    return lambda x: line(x[0])


def _basket(problem: bp.Problem) -> Callable[[np.ndarray], np.ndarray]:
    """The geometric mean of lognormal assets is lognormal itself."""
    d = problem.dimension
    each = float(problem.diffusion(0.0, np.ones((d, 1)))[0, 0]) ** 2
    variance = each * (1 + (d - 1) * float(problem.correlation.value)) / d
    line = fd.solve_line(
        lambda t, x: (variance - each) / 2 * x,
        lambda t, x: variance * x**2,
        lambda t, x, y: problem.driver(t, np.tile(x, (d, 1)), y),
        lambda x: problem.terminal(problem.horizon, np.tile(x, (d, 1))),
        problem.horizon,
        fd.geometric(15, 600),
    )
    return lambda x: line(np.exp(np.log(x).mean(axis=0)))


def random_points(domain: np.ndarray, count: int = 2000) -> np.ndarray:
    """Points of the domain that lie off any grid, and its lowest and highest corner."""
    inside = np.random.default_rng(2016).uniform(domain[:, :1], domain[:, 1:], (len(domain), count))
    return np.hstack([inside, domain])


def known(name: str, *overrides: str) -> tuple[np.ndarray, np.ndarray]:
    """Points, and u(0, ·) there: all over the domain and at its middle, or else those in the references."""
    problem, _ = load(name, *overrides)
    if has_truth(name):
        x = np.hstack([random_points(problem.domain), problem.domain.mean(axis=1, keepdims=True)])
        return x, truth(name, *overrides)(x)
    rows = [each for each in references(name) if (each.dimension, each.horizon) == (problem.dimension, problem.horizon)]
    return np.array([each.x for each in rows]).T, np.array([each.u for each in rows])


def errors(ds: xr.Dataset, name: str, *overrides: str) -> np.ndarray:
    """For each unknown, its largest error at the answer's time, less what its references may be off."""
    problem, _ = load(name, *overrides)
    t, found = problem.frame.answer_time, []
    for unknown, equation in zip(problem.unknowns or [None], problem.equations, strict=True):
        rows = [row for row in references(name, unknown or "") if row[:2] == (problem.dimension, problem.horizon)]
        if equation.exact is None:
            x, u, doubt = np.transpose([row.x for row in rows]), [row.u for row in rows], [row.within for row in rows]
        else:
            x = random_points(problem.domain)
            u, doubt = equation.exact(t, x), 0
        found.append(max((np.abs(bp.evaluate(ds, t, *x, unknown=unknown) - u) - doubt).max(), 0))
    return np.array(found)


def true_error(ds: xr.Dataset, solution: Callable[[np.ndarray], np.ndarray], relative: bool = False) -> float:
    """The largest error of u(0, ·) over the domain."""
    x = random_points(np.array(ds.attrs["problem"]["domain"]))
    exact = solution(x)
    return float(np.abs((bp.evaluate(ds, 0, *x) - exact) / (exact if relative else 1)).max())
