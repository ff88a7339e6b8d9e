"""What a source of error knows: its trial passes, its estimate and its refinement."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from bsde_pipeline.control.comparison import Comparison, Earlier, Measured
from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.steppers.branching.mesh import Discretisation

Trials = Mapping[str, Discretisation]
Found = Mapping[str, Measured]

_OVERSHOOT, _LEAST_FACTOR = 2.0, 1.2
"""A refinement aims this far below the allowance, and changes at least this much, since a further pass costs more. From
three dimensions on, points are so costly that the second serves for both."""
_DOUBT = 0.15
"""A short way is easier to foresee, so the overshoot grows from that least as this power of the excess."""
_BLIND_FACTOR = 2.0
"""For an error that could not be bounded."""


@dataclass
class Refinement:
    """The next pass, as the sources draft it one after another."""

    plan: Plan
    main: Outcome
    found: Found
    """The errors that the solver is free to refine."""
    aim: float
    allowed: Mapping[str, float]
    draft: Discretisation
    earlier: Earlier | None = None
    more_steps: float = 1.0
    more_path_steps: float = 1.0

    def excess(self, name: str) -> float:
        """A source's error over its allowance, or 0 if it is within that."""
        over = name in self.found and self.found[name].error > self.allowed[name]
        return self.found[name].error / self.allowed[name] if over else 0.0

    def factor(self, name: str, least_order: float, most: float) -> float:
        """How much finer a source must get, at the order that it showed."""
        if not (excess := self.excess(name)):
            return 1.0
        if math.isinf(excess):
            return min(_BLIND_FACTOR, most)
        most_overshoot = _OVERSHOOT if self.plan.analysis.problem.dimension < 3 else _LEAST_FACTOR
        excess *= min(_LEAST_FACTOR * excess**_DOUBT, most_overshoot)
        return min(max(excess ** (1 / max(self.found[name].order, least_order)), _LEAST_FACTOR), most)


class Source(ABC):
    name: ClassVar[str]

    def weight(self, plan: Plan) -> float:
        """Its claim on the tolerance: about what it costs to refine, beside the time step."""
        return 1.0

    @abstractmethod
    def settings(self, plan: Plan) -> Mapping[str, object]:
        """The user's values of the settings that govern it. The first is the one to suggest."""

    def fixed_by(self, plan: Plan) -> str | None:
        """The user's setting that keeps the solver from refining it, if there is one."""
        return next((name for name, value in self.settings(plan).items() if value is not None), None)

    def blamed(self, plan: Plan, main: Outcome) -> str | None:
        """The user's setting to name if it stays too large."""
        return self.fixed_by(plan)

    def trials(self, plan: Plan, main: Outcome, earlier: Trials) -> Trials:
        """Its trial passes by name, given those of the sources before it."""
        return {}

    @abstractmethod
    def estimate(self, passes: Comparison, earlier: Found) -> Measured | None:
        """Its part in the error of u(0, ·) on the domain, or None if this pass has no such error."""

    def refine(self, refinement: Refinement) -> None:  # noqa: B027 - the solver cannot refine every source
        """Change the draft, if its error is too large."""
