"""The problem files as entries: one for each dimension and horizon at which a file's answer is known."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pipelines import cases
from pipelines.entries import Entry

_MOST_ON_A_GRID = 4
"""Dimensions, for a file that has no `exact` or whose paths leave its domain."""


def names() -> Iterator[str]:
    """A file's name, and after a colon any dimension and horizon other than its own."""
    for path in sorted(cases.PROBLEMS.glob("*.toml")):
        problem, settings = cases.load(path.stem)
        if settings.polynomials.coefficients is not None:  # No refinement could mend those.
            continue
        rows = cases.references(path.stem, (problem.unknowns or [""])[0])
        known = {(row.dimension, row.horizon) for row in rows} - {(problem.dimension, problem.horizon)}
        if len(rows) > sum(row[:2] in known for row in rows) or cases.has_truth(path.stem):
            yield path.stem
        yield from (f"{path.stem}:{dimension}:{horizon:g}" for dimension, horizon in sorted(known))


def entry(label: str) -> Entry:
    name, *changes = label.split(":")
    overrides = [f"problem.{key}={value}" for key, value in zip(("dimension", "horizon"), changes, strict=False)]
    problem, settings = cases.load(name, *overrides)
    source, gridless = f"pipelines/problems/{name}.toml", problem.domain is None or problem.dimension > _MOST_ON_A_GRID
    command = "estimate" if gridless else "solve"
    if cases.has_truth(name) and (problem.equations[0].exact or problem.dimension == 1 or name == "basket"):
        centre = [0.1 if problem.domain is None else problem.domain.mean(axis=1)]
        truth = None if problem.equations[0].exact else partial(_later, name, overrides)
        return Entry(source, problem, settings, truth, centre if gridless else None, command)
    rows = [
        [row for row in cases.references(name, unknown) if row[:2] == (problem.dimension, problem.horizon)]
        for unknown in problem.unknowns or [""]
    ]
    values, doubts = (np.array([[getattr(row, key) for row in own] for own in rows]) for key in ("u", "within"))
    return Entry(source, problem, settings, lambda x: values, [row.x for row in rows[0]], command, doubts)


def _later(name: str, overrides: list[str], x: np.ndarray) -> np.ndarray:
    return cases.truth(name, *overrides)(x)
