"""Kinks and jumps of the coefficients, in y and in space."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bsde_pipeline.analysis.kinks import blended, find_kinks, shared_kinks
from bsde_pipeline.arrays import Array, Function, fixed_generator
from bsde_pipeline.drivers.driver import Driver
from bsde_pipeline.problem import Problem


def driver_kinks(driver: Driver, x: Array, span: tuple[float, float]) -> tuple[tuple[float, ...], bool]:
    """The kinks in y that several points of time and space share, and whether there are others."""
    if "y" not in driver.uses:
        return (), False
    centre, scale = (span[0] + span[1]) / 2, max(span[1] - span[0], 1e-3 * abs(span[1])) or 1.0
    count = 6 if driver.uses - {"y"} else 1
    picks = fixed_generator().integers(x.shape[1], size=count)
    found = []
    for t, pick in zip(np.linspace(0.05, 0.95, count) * driver.problem.horizon, picks, strict=True):

        def along(nodes: Array, t: float = t, pick: int = pick) -> Array:
            return driver.each(t, x[:, [pick]], centre + scale * np.sinh(nodes))

        found.append(centre + scale * np.sinh(find_kinks(along, np.linspace(-4.01, 4, 4096))))
    fixed, moving = shared_kinks(found, 1e-5 * scale, min(count, 2))
    return tuple(round(each, 7 - int(np.floor(np.log10(scale)))) + 0.0 for each in fixed), moving


def _crossings(function: Function, box: Array) -> Iterator[tuple[Function, Array]]:
    """The function on some lines across a box, each as a function on [0, 1], with its kinks and jumps."""
    rng, d = fixed_generator(), len(box)
    for line in range(1 if d == 1 else 2 * d + 2):
        ends = rng.uniform(box[:, :1], box[:, 1:], (d, 2))
        crossed = slice(None) if line >= 2 * d else line % d
        ends[crossed] = box[crossed]

        def along(nodes: Array, ends: Array = ends) -> Array:
            return blended(function(ends[:, :1] + nodes * np.diff(ends)), len(nodes))

        yield along, find_kinks(along, np.linspace(0, 1, 4096 if d == 1 else 512))


def rough_in_space(function: Function, box: Array) -> bool:
    return any(len(kinks) for _, kinks in _crossings(function, box))


def jumps_in_space(problem: Problem, box: Array) -> bool:
    for coefficient in (each for each in (problem.drift, problem.diffusion) if "x" in each.uses):
        for along, kinks in _crossings(partial(coefficient, problem.horizon / 2), box):
            if len(kinks := kinks[(kinks > 1e-4) & (kinks < 1 - 1e-4)]):
                near, far = (np.abs(along(kinks + gap) - along(kinks - gap)) for gap in (1e-6, 1e-4))
                if ((near > far / 2) & (near > 1e-3 * np.abs(along(kinks)))).any():
                    return True
    return False
