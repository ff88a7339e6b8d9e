"""What makes two runs the same run, so that a store resumes no other."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.problem import Coefficient, Problem, definition, payoff, plain
from bsde_pipeline.problem.formulas.expression import Formula, constant
from bsde_pipeline.problem.formulas.lookup import pack
from bsde_pipeline.problem.settings import Settings

_PROBES = 512
"""In each box."""


class Fingerprints:
    """A formula is known by its parsed form, so its spacing does not matter. A function is known by its values."""

    def __init__(self, problem: Problem, boxes: Sequence[Array]) -> None:
        """Functions are probed in each of `boxes`: in the first at y near g, and in the others at any y."""
        rng, self._x = fixed_generator(), np.hstack([probes(box, _PROBES) for box in boxes])
        self._t = problem.horizon * rng.random(len(self._x[0]))
        g, count = np.nan_to_num(payoff(problem, self._x)), len(self._t)
        wild = np.roll(g, 1)[_PROBES:] * rng.uniform(-1, 3, count - _PROBES)
        self._y = np.concatenate([g[:_PROBES], wild]) + rng.normal(0, 0.1, count)
        self._slopes = rng.normal(0, 1, self._x.shape) * np.exp(rng.normal(0, 2, count))

    def __call__(self, coefficient: Coefficient) -> Any:
        if isinstance(coefficient, Formula):
            return coefficient.digest
        values = coefficient(self._t, self._x, self._y, z=self._slopes, grad=self._slopes) * np.ones(len(self._t))
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0).reshape(-1, len(self._t) // _PROBES, _PROBES)
        weights = fixed_generator().uniform(0.5, 1.5, (2, *values.shape))
        return [
            [float(total) for total in (weights[k] * part).sum(axis=(0, 2))]
            for k, part in enumerate((values, abs(values)))
        ]


def identity(problem: Problem, settings: Settings, mark: Fingerprints) -> dict[str, Any]:
    """JSON that pins the problem and the settings that the user gave."""
    frame = problem.frame
    coefficients: Mapping[str, Any] = {
        frame.condition if name == "terminal" else name: mark(coefficient)
        for name, coefficient in problem.coefficients.items()
    }
    domain = None if problem.domain is None else problem.domain.tolist()
    constants: dict[str, Any] = {"dimension": problem.dimension, "horizon": problem.horizon, "domain": domain}
    constants |= {"coordinates": list(frame.names)} if frame.names else {}
    dates: dict[str, list[float]] = {}
    for event in problem.events:
        dates.setdefault(f"{event.name}.times", []).append(float(frame.shown(event.time)))
    kinds = {f"boundary.{face.name}": face.kind for face in problem.boundary}
    tables = {name: constant(pack(*table)).digest for name, table in problem.tables.items()}
    return {
        "problem": {**constants, "correlation": problem.correlation.value.tolist(), **coefficients, **dates, **kinds},
        "solver": plain(settings.model_dump(exclude={"chosen", *(["stepper"] if settings.stepper == "auto" else [])})),
        "parameters": definition(problem)["parameters"],
        **({"tables": tables} if tables else {}),
    }
