"""Which unknowns of a system can share their paths, and the mixes of features that `estimate` refuses."""

from collections.abc import Hashable

import numpy as np

from bsde_pipeline.errors import InputError
from bsde_pipeline.problem import Coefficient, Problem
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.functions import UserFunction
from bsde_pipeline.problem.jumps import CompensatedDrift

_NORMALS = np.linspace(-6, 6, 1001)
"""Two laws count as one if their quantiles agree here."""


def groups_of(problem: Problem) -> tuple[tuple[int, ...], ...]:
    """The unknowns whose dynamics and jumps are written alike."""
    groups: dict[Hashable, list[int]] = {}
    for own, equation in enumerate(problem.equations):
        jumps = tuple(
            (
                (jump.name, jump.compensated, _identity(jump.rate, own), _identity(jump.state, own)),
                jump.marks(np.tile(_NORMALS, (len(jump.laws), 1))).tobytes(),
            )
            for jump in equation.jumps
        )
        dynamics = (
            _identity(equation.drift, own),
            _identity(equation.diffusion, own),
            equation.correlation.value.tobytes(),
        )
        groups.setdefault((dynamics, jumps), []).append(own)
    return tuple(map(tuple, groups.values()))


def _identity(coefficient: Coefficient | None, own: int) -> Hashable:
    if isinstance(coefficient, CompensatedDrift):
        return _identity(coefficient.written, own)
    if isinstance(coefficient, UserFunction):
        return id(coefficient.function), own * coefficient.picks_row
    return coefficient.digest if isinstance(coefficient, Formula) else id(coefficient)


def require_shared_states(problem: Problem) -> None:
    for events in zip(*(equation.events for equation in problem.equations), strict=True):
        if len({_identity(event.state, own) for own, event in enumerate(events)}) > 1:
            raise refusal(f"{events[0].name}.state", "an event that moves the unknowns to different states")


def require_shared_region(problem: Problem) -> None:
    if len({_identity(equation.inside, own) for own, equation in enumerate(problem.equations)}) > 1:
        raise refusal("inside", "a region that differs between the unknowns")


def refusal(field: str, mix: str) -> InputError:
    return InputError(f"{field}: 'estimate' does not take {mix}. Use 'bsde solve' (bp.solve), which works on a grid.")
