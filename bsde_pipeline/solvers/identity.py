"""What makes two runs the same run, so that a store resumes no other."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.problem import Coefficient, Problem, definition, payoff, plain
from bsde_pipeline.problem.formulas.expression import Formula, constant
from bsde_pipeline.problem.formulas.lookup import pack
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.problem.unknowns import kind_of, others_read

_PROBES = 512
"""In each box."""
_QUANTILES = 4
"""On each side of the median, by which a law is known."""


class Fingerprints:
    """A formula is known by its parsed form, so its spacing does not matter. A function is known by its values."""

    def __init__(self, problem: Problem, boxes: Sequence[Array]) -> None:
        """Functions are probed in each of `boxes`: in the first at y near g, and in the others at any y."""
        rng, self._x = fixed_generator(), np.hstack([probes(box, _PROBES) for box in boxes])
        self._t = problem.horizon * rng.random(len(self._x[0]))
        g, count = np.nan_to_num(payoff(problem.equations[0], self._x)), len(self._t)
        wild = np.roll(g, 1)[_PROBES:] * rng.uniform(-1, 3, count - _PROBES)
        self._y = np.concatenate([g[:_PROBES], wild]) + rng.normal(0, 0.1, count)
        self._slopes = rng.normal(0, 1, self._x.shape) * np.exp(rng.normal(0, 2, count))

    def __call__(self, coefficient: Coefficient, marks: int = 0) -> Any:
        if isinstance(coefficient, Formula):
            return coefficient.digest
        vectors = {"z": self._slopes, "grad": self._slopes, "J": np.sin(np.outer(np.arange(1, marks + 1), self._y))}
        for name, (kind, number) in others_read(coefficient.uses).items():
            vectors[name] = np.roll(self._y[None] if kind == "y" else self._slopes, number + 1, axis=1)
        for name in (name for name in coefficient.uses if kind_of(name) == "c"):
            vectors[name] = np.abs(np.cos((2 + int(name[2:])) * self._y))[None]
        values = coefficient(self._t, self._x, self._y, **vectors) * np.ones(len(self._t))
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0).reshape(-1, len(self._t) // _PROBES, _PROBES)
        weights = fixed_generator().uniform(0.5, 1.5, (2, *values.shape))
        return [
            [float(total) for total in (weights[k] * part).sum(axis=(0, 2))]
            for k, part in enumerate((values, abs(values)))
        ]


def identity(problem: Problem, settings: Settings, mark: Fingerprints) -> dict[str, Any]:
    """JSON that pins the problem and the settings that the user gave."""
    frame, domain = problem.frame, None if problem.domain is None else problem.domain.tolist()
    facts: dict[str, Any] = {"dimension": problem.dimension, "horizon": frame.recorded_horizon, "domain": domain}
    facts |= {"coordinates": list(frame.names)} if frame.names else {}
    facts |= {"unknowns": list(problem.unknowns)} if problem.unknowns else {}
    controls = sorted({control.name for decision in problem.decisions for control in decision.controls})
    facts |= {"controls": controls} if controls else {}
    if frame.calendar.start:
        facts |= {"start": frame.calendar.start.isoformat(), "day_count": frame.calendar.day_count}
    for name, equation in zip(problem.unknowns or [""], problem.equations, strict=True):
        facts |= {f"{key}.{name}".rstrip("."): value for key, value in _equation(equation, mark).items()}
    tables = {name: constant(pack(table.axes, table.values)).digest for name, table in problem.tables.items()}
    return {
        "problem": facts,
        "solver": plain(settings.model_dump(exclude={"chosen", *(["stepper"] if settings.stepper == "auto" else [])})),
        "parameters": definition(problem)["parameters"],
        **({"tables": tables} if tables else {}),
    }


def _equation(problem: Problem, mark: Fingerprints) -> dict[str, Any]:
    frame, marks = problem.frame, {jump.name: len(jump.laws) for jump in problem.jumps}
    facts: dict[str, Any] = {"correlation": problem.correlation.value.tolist()}
    for name, coefficient in problem.coefficients.items():
        facts[frame.condition if name == "terminal" else name] = mark(coefficient, marks.get(name.partition(".")[0], 0))
    for event in problem.events:
        facts.setdefault(f"{event.name}.times", []).append(float(frame.shown(event.time)))
        if event.amount is not None:
            facts.setdefault(f"{event.name}.amounts", []).append(event.amount)
    for decision in problem.decisions:
        facts |= {
            control.field: [decision.sense, control.key, *control.values.tolist()] for control in decision.controls
        }
    for jump in problem.jumps:
        rules = [law.rule(1.0, _QUANTILES) for law in jump.laws]
        facts[f"{jump.name}.law"] = [np.concatenate(rule).tolist() for rule in rules]
        facts[f"{jump.name}.compensated"] = jump.compensated
    return facts | {f"boundary.{face.name}": face.kind for face in problem.boundary}
