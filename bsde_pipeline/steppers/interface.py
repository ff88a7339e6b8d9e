"""What the loops over steps and passes ask of a method."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bsde_pipeline.accuracy.bar import SAMPLING
from bsde_pipeline.accuracy.refinement import LEAST_HOPED_ORDER
from bsde_pipeline.analysis.region import probes
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, Function, significant, within
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids import Grid, gradient
from bsde_pipeline.model.search import Controls
from bsde_pipeline.problem import plain
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.steppers.mesh import BOX_EDGE, TRUNCATION, Ladder, Level, Mesh
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.schedule import Slot, Step
from bsde_pipeline.steppers.slices import Fitted, Slice

_WATCHED = 128

_USUAL_SWEEPS = 4
"""Sweeps mostly settle within this many, however many are allowed."""

Fetch = Callable[[Slot], Fitted]
Trials = Callable[[list[Mesh]], list[Array | None]]
"""Runs trials, and gives u(0, ·) at the watched points for each that does not fail."""


class Refusal(InputError):
    """A stepper does not take a feature of the problem or a setting, which the message names."""


class ErrorAxis(NamedTuple):
    """One way in which a pass can be refined."""

    cost: float
    """The power of its resolution at which the work grows. That is its claim on the tolerance."""
    settings: Mapping[str, object]
    """The user's values of the settings that govern it. The first is the one to suggest."""
    hoped_order: float = LEAST_HOPED_ORDER
    """The least that a forecast of its refinement assumes. No bar depends on it."""

    @property
    def fixed_by(self) -> str | None:
        """The user's setting that keeps the solver from refining it, if there is one."""
        return next((name for name, value in self.settings.items() if value is not None), None)


class SideTask(NamedTuple):
    """A function of the grid's points that a step's tasks compute on the side, and who gets each chunk's values."""

    function: Function
    deliver: Callable[[list[Array]], None]


@dataclass(frozen=True, eq=False)
class Stepper(ABC):
    """A method, set up for one pass over one mesh. Whatever it works out from the coefficients stays with it."""

    analysis: Survey
    settings: Settings
    """As the user gave them."""
    mesh: Mesh

    name: ClassVar[str]
    carries_side_tasks: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def first(cls, survey: Survey, settings: Settings) -> "Stepper":
        """On its first mesh. It raises `Refusal` for what it does not take, and all other bad settings here too."""

    def on(self, mesh: Mesh) -> Self:
        return self if mesh is self.mesh else replace(self, mesh=mesh)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.analysis, self.settings, self.mesh)

    # One pass

    @property
    def grid(self) -> Grid:
        return self.mesh.grid

    @cached_property
    def times(self) -> Array:
        """The stored ones."""
        return self.mesh.stored_times

    @property
    def levels(self) -> tuple[Level, ...]:
        """The passes that this one is extrapolated from, with the finest last. If there are any, it takes no step."""
        return ()

    @cached_property
    def parts(self) -> tuple[Self, ...]:
        """Those that take its steps: one for each level, or else itself."""
        return tuple(self.on(level.mesh) for level in self.levels) or (self,)

    @property
    def method(self) -> str:
        """Which of the paper's schemes orders its steps."""
        return self.settings.method

    @abstractmethod
    def step(self, step: Step, fetch: Fetch, runner: Runner, side_task: SideTask | None) -> Slice:
        """The solution at one stored time, from later ones."""

    def tally(self, outcome: Outcome, t: float, values: Slice) -> None:  # noqa: B027 - a method may need nothing more
        """Add to a pass's totals what this method needs to judge or refine it."""

    @property
    def tracks_noise(self) -> bool:
        """Whether its slices carry draws of the Monte Carlo error that has built up."""
        return False

    @property
    def resumes_from_dataset(self) -> bool:
        """Whether the dataset holds all that the next step needs."""
        return False

    @property
    def chunks(self) -> list[slice]:
        """Of the grid's points, one for each task."""
        return [slice(None)]

    def joined(self, parts: Sequence[Array]) -> Array:
        """Rows over the whole grid, from each chunk's rows."""
        rows = np.empty((*parts[0].shape[:-1], self.grid.size))
        for chunk, part in zip(self.chunks, parts, strict=True):
            rows[..., chunk] = part
        return rows

    def bound(self, step: Step) -> float | None:
        """M, at which a step's values are clipped."""
        return self.settings.bound

    def slopes(self, fitted: Fitted) -> Function:
        """∇u at the points of any one chunk, of shape (unknowns·d, points)."""
        return partial(_gradients, fitted.continuations, self.grid.box)

    def policy(self, fitted: Fitted) -> list[Controls]:
        """For each unknown, the best controls at the grid's points."""
        return [{} for _ in self.analysis.parts]

    # Its cost, which follows a model and no clock, so that a budget acts alike on every machine

    @abstractmethod
    def step_seconds(self, effort: float | None = None) -> float:
        """The core-seconds of one stored step, given the work for each point if a pass has shown it."""

    def seconds(self, effort: float | None = None) -> float:
        """Of the whole pass."""
        sweeps = min(self.mesh.sweeps, _USUAL_SWEEPS)
        return sum(part.step_seconds(effort) * (len(part.times) - 1) * sweeps for part in self.parts)

    @property
    def kept_values(self) -> int:
        """How many values of u its levels hold in memory, whether or not there is a store."""
        return len(self.analysis.parts) * sum(
            part.grid.size * len(part.times) for part in self.parts if part.mesh.level
        )

    @property
    def gradient_seconds(self) -> float:
        return 0.0

    def forecast_effort(self, last: Self, effort: float) -> float:
        """Given that of an earlier pass."""
        return effort

    # Its errors

    @property
    def axes(self) -> Mapping[str, ErrorAxis]:
        """By name. Each method adds its own."""
        noise = {"sampling.max_samples": None, "sampling.stderr": self.settings.sampling.stderr}
        return {SAMPLING: ErrorAxis(1, noise), TRUNCATION: ErrorAxis(1, {"bound": self.settings.bound})}

    @abstractmethod
    def ladders(self, outcome: Outcome) -> Mapping[str, Ladder]:
        """By axis, the trials that measure this pass's error."""

    def with_trials(self, outcome: Outcome) -> dict[str, Self]:
        """By their keys, all that take steps for this pass and for its ladders."""
        meshes = [self.mesh, *(mesh for ladder in self.ladders(outcome).values() for mesh in ladder.meshes)]
        return {part.key: part for mesh in meshes for part in self.on(mesh).parts}

    def known_errors(self, outcome: Outcome) -> Mapping[str, float | Array]:
        """By axis, errors of u(0, ·) that the pass itself shows, for all unknowns or for each. They count beside those
        of the ladders."""
        return {}

    @property
    def later_noise(self) -> float:
        """The Monte Carlo error at later stored times, as a multiple of that at time 0."""
        return 1.0

    def narrowed(self, outcome: Outcome) -> "Stepper | None":
        """A new first pass, if this one has shown that paths keep to a much smaller box."""
        return None

    def adapted(self, outcome: Outcome, trials: Trials) -> Self:
        """On a mesh of the same size whose shape suits what its pass found, for `refined` to start from."""
        return self

    @abstractmethod
    def refined(self, factors: Mapping[str, float], outcome: Outcome) -> Mesh:
        """Finer by about these factors along some axes."""

    @abstractmethod
    def retried(self) -> Mesh | None:
        """What to try after this pass has overflowed, unless the settings leave no choice."""

    def grown(self, outcome: Outcome) -> Mesh | None:
        """An adaptive grid with the points that its surpluses ask for, or None if they ask for none."""
        return None

    # Its grid beside the domain

    @cached_property
    def watched(self) -> Array:
        """Points of the domain at which passes are compared at every stored time."""
        return probes(self.analysis.domain, _WATCHED)

    @cached_property
    def in_domain(self) -> Array:
        return within(self.analysis.domain, self.grid.points)

    @cached_property
    def distance(self) -> Array:
        """How many standard deviations each point lies beyond the domain."""
        return np.max([self.analysis.region.distance(*axis) for axis in enumerate(self.grid.points)], axis=0)

    def out_to(self, deviations: float) -> Array:
        """Which points lie no further out than this; or the nearest, on a grid so coarse that none does."""
        return self.distance <= max(deviations, self.distance.min())

    @cached_property
    def relevance(self) -> Array:
        """How much an error at each point can matter on the domain: the root of the chance to get there."""
        return np.exp(-(self.distance**2) / 4)

    # What it tells the user

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """How a step is taken, as JSON."""

    @abstractmethod
    def choices(self) -> dict[str, Any]:
        """The settings that it fills in, as JSON. A table holds only its keys that are."""

    @property
    def overflow_advice(self) -> str:
        """What else may have made a step overflow, as a sentence with a space before it."""
        return ""

    def notes(self) -> list[str]:
        """What it made of coefficients that leave the problem open."""
        return self.analysis.notes()

    def advice(self, axis: str, outcome: Outcome) -> str | None:
        """What to do about an axis whose error stays too large, where refining it is not the answer."""
        if axis != BOX_EDGE or self.analysis.region.far_rates is None or self.analysis.fixed_box is not None:
            return None
        return (
            "The volatility grows faster than x, so the far field decides this much of the answer. Raise "
            "solver.tolerance above the error; or for a payoff that grows like x, solve for a bounded one."
        )

    def warnings(self, outcome: Outcome, has_bar: bool) -> list[str]:
        return []

    @cached_property
    def in_force(self) -> dict[str, Any]:
        """Every setting as JSON, with the solver's choices filled in."""
        mesh, settings = self.mesh, plain(self.settings.model_dump())
        settings |= {"stepper": self.name, "steps": mesh.steps, "substeps": mesh.substeps, "sweeps": mesh.sweeps}
        settings["grid"]["box"] = self.grid.box.tolist()
        for name, value in self.choices().items():
            settings[name] = settings[name] | value if isinstance(value, dict) else value
        return settings

    def distinctions(self) -> list[Any]:
        """JSON that tells its pass from another on the same points and times."""
        return [{**self.in_force, "budget": None}, self.describe()]

    @cached_property
    def key(self) -> str:
        """Names this pass among those of one problem and one request."""
        mesh = self.mesh
        facts = [self.name, mesh.trial, mesh.level, *self.distinctions()]
        # Weighted sums tell any two meshes apart, and their rounding keeps a CPU's last bits out.
        for row in (self.times, *(self.grid.knots or self.grid.points)):
            facts.append([len(row), significant(float((np.abs(row) * np.arange(len(row), 2 * len(row))).sum()), 10)])
        return hashlib.blake2b(json.dumps(facts, sort_keys=True).encode(), digest_size=8).hexdigest()


def _gradients(functions: list[Function], box: Array, x: Array) -> Array:
    return np.concatenate([gradient(function, x, box) for function in functions])
