"""What makes two runs the same run, so that a store resumes no other."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bsde_pipeline.arrays import fixed_generator
from bsde_pipeline.errors import shorten
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.planning.region import probes
from bsde_pipeline.problem import Coefficient, definition, payoff, plain
from bsde_pipeline.problem.expression import Formula

_FREE_TO_CHANGE = ("solver.budget",)


def identity(plan: Plan) -> dict[str, Any]:
    """JSON that pins the problem and the settings that the user gave.

    A formula is known by its parsed form, so its spacing does not matter. A function is known by its values at probes.
    """
    survey, problem = plan.survey, plan.survey.problem
    rng, width = fixed_generator(), np.diff(survey.domain)
    near = np.clip(survey.domain + width * [-2, 2], survey.region.box(6)[:, :1], survey.region.box(6)[:, 1:])
    x = np.hstack([probes(box, 512) for box in (survey.domain, near, survey.region.box(5))])
    t = problem.horizon * rng.random(len(x[0]))
    y = np.nan_to_num(payoff(problem, x))
    y = np.concatenate([y[:512], np.roll(y, 1)[512:] * rng.uniform(-1, 3, len(t) - 512)]) + rng.normal(0, 0.1, len(t))

    def mark(coefficient: Coefficient) -> Any:
        if isinstance(coefficient, Formula):
            return coefficient.digest
        values = np.nan_to_num(coefficient(t, x, y) * np.ones(len(t)), nan=0, posinf=0, neginf=0).reshape(-1, 3, 512)
        weights = fixed_generator().uniform(0.5, 1.5, (2, *values.shape))
        return [
            [float(each) for each in (weights[k] * part).sum(axis=(0, 2))]
            for k, part in enumerate((values, abs(values)))
        ]

    coefficients = {name: mark(getattr(problem, name)) for name in ("drift", "diffusion", "driver", "terminal")}
    request = plain(plan.settings.model_dump())
    if plan.settings.prior is not None:
        request["prior"] = mark(plan.prior)
    if plan.written is not None:
        rows = plan.written.coefficients
        request["polynomials"]["coefficients"] = [[mark(each.coefficient) for each in row] for row in rows]
    if survey.fixed_box is not None:
        request["grid"]["box"] = survey.fixed_box.tolist()
    constants = {"dimension": problem.dimension, "horizon": problem.horizon, "domain": survey.domain.tolist()}
    return {
        "problem": {**constants, "correlation": problem.correlation.value.tolist(), **coefficients},
        "solver": request,
        "parameters": definition(problem)["parameters"],
    }


def differences(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> list[str]:
    """A phrase for each thing that differs. Parameters count only through the coefficients that use them."""
    old, new = dict(_flatten(stored)), dict(_flatten(asked))
    keys = [key for key in {**new, **old} if key not in _FREE_TO_CHANGE and not _agree(key, old.get(key), new.get(key))]
    if all(key.startswith("parameters.") for key in keys):
        return []
    return [
        key if _is_coefficient(key) else f"{key} (stored: {_show(old.get(key))}; now: {_show(new.get(key))})"
        for key in keys
    ]


def _is_coefficient(key: str) -> bool:
    table, name = key.partition(".")[0], key.rpartition(".")[2]
    return table != "parameters" and name in ("drift", "diffusion", "driver", "terminal", "prior", "coefficients")


def _show(value: Any) -> str:
    return "not set" if value is None else shorten(json.dumps(value), 60)


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _agree(key: str, old: Any, new: Any) -> bool:
    if old == new or not _is_coefficient(key):
        return bool(old == new)
    try:
        (old_sums, sizes), (new_sums, _) = np.array(old, dtype=float), np.array(new, dtype=float)
    except (TypeError, ValueError):
        return False
    return bool((np.abs(old_sums - new_sums) <= 1e-11 * sizes).all())  # Another CPU may round otherwise.
