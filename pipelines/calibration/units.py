"""The same problem in other units: of each coordinate, of time and of u, over many orders of magnitude."""

import re
from typing import Any

import numpy as np

import bsde_pipeline as bp
from bsde_pipeline.problem.equation import definition
from pipelines.calibration.lifts import Answer
from pipelines.calibration.lines import Generator, between

_VARIABLES = re.compile(r"\b(x|y|z|grad|t|T)\b")


def _old(formula: Any) -> Any:
    """With each variable in the old units."""
    if isinstance(formula, list):
        return [_old(entry) for entry in formula]
    return _VARIABLES.sub(r"old_\1", formula) if isinstance(formula, str) else formula


def _times(factor: Any, formula: Any) -> str:
    return f"{factor}*({_old(formula)})".replace("'", "")


def converted(rng: Generator, problem: bp.Problem, answer: Answer) -> tuple[bp.Problem, Answer]:
    """For one equation with a diagonal σ and no names for its axes. The origin moves by up to a thousand domains."""
    keys, (low, high), d = definition(problem), problem.domain.T, problem.dimension
    length = np.array([between(rng, 1e-9, 1e9) for _ in range(d)])
    origin = length * (high - low) * between(rng, 1, 1000) * rng.choice([0, 0, 1, -1], d)
    period, size = between(rng, 1e-9, 1e9), between(rng, 1e-12, 1e12)
    factors = {"drift": f"length/{period}", "diffusion": f"length/sqrt({period})", "driver": size / period}
    factors |= dict.fromkeys(("terminal", "exact", "obstacle", "upper_obstacle"), size)
    keys |= {key: _times(factor, keys[key]) for key, factor in factors.items() if key in keys}
    for event in keys.get("events", ()):
        event["times"] = [period * time for time in event["times"]]
        event |= {
            key: _times(by, event[key]) for key, by in (("state", "origin + length"), ("value", size)) if key in event
        }
    for name, face in keys.get("boundary", {}).items():
        for kind in face if isinstance(face, dict) else ():
            face[kind] = _times(size if kind == "value" else size / length[int(name[1])], face[kind])
    keys["parameters"] = {name: _old(value) for name, value in keys["parameters"].items()} | {
        "length": length,
        "origin": origin,
        "old_x": "(x - origin)/length",
        "old_y": f"y/{size}",
        "old_z": f"z*sqrt({period})/{size}",
        "old_grad": f"grad*length/{size}",
        "old_t": f"t/{period}",
        "old_T": problem.horizon,
    }
    keys |= {"horizon": period * problem.horizon, "domain": origin[:, None] + length[:, None] * problem.domain}

    def scaled(cells: int) -> tuple[Any, float]:
        truth, doubt = answer(cells)
        return lambda x: size * truth(((x.T - origin) / length).T), size * doubt

    return bp.Problem(**keys), scaled
