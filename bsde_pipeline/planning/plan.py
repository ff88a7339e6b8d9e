"""One pass backwards in time, with every choice made."""

import hashlib
import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator, significant, within
from bsde_pipeline.branching.finite import Checked
from bsde_pipeline.branching.growth import SafeStep, coefficient_bound, safe_step
from bsde_pipeline.branching.paths import Paths
from bsde_pipeline.branching.pieces import Partition, partition
from bsde_pipeline.branching.polynomials import (
    FittedPolynomials,
    LocalDriver,
    SidedPolynomials,
    WrittenPolynomials,
)
from bsde_pipeline.branching.published import TreeLaw
from bsde_pipeline.branching.reduced import Samples
from bsde_pipeline.grids import Grid
from bsde_pipeline.planning.gridding import build
from bsde_pipeline.planning.knobs import Knobs, controlled, tree_law
from bsde_pipeline.planning.region import probes
from bsde_pipeline.planning.survey import Survey
from bsde_pipeline.planning.workload import Workload
from bsde_pipeline.problem import Coefficient, field_of, plain
from bsde_pipeline.schemes import Scheme, Step
from bsde_pipeline.settings import Settings


@dataclass(frozen=True)
class Plan:
    survey: Survey
    settings: Settings
    """As the user gave them."""
    knobs: Knobs

    def __reduce__(self) -> tuple[Any, ...]:
        return Plan, (self.survey, self.settings, self.knobs)

    @cached_property
    def grid(self) -> Grid:
        return build(self.survey, self.knobs.grid)

    @cached_property
    def scheme(self) -> Scheme:
        method = self.settings.method
        substeps = self.settings.substeps or {"A": 1, "B": 4, "picard": 2}[method]
        return Scheme(method, self.knobs.steps, substeps, self.knobs.sweeps)

    @cached_property
    def times(self) -> Array:
        return self.scheme.times(self.survey.problem.horizon, self.survey.timeline.breaks)

    @cached_property
    def paths(self) -> Paths:
        longest = np.diff(self.times[:: self.scheme.substeps]).max() * self.knobs.steps / self.times[-1]
        substeps = math.ceil(self.knobs.path_steps * (longest if self.settings.paths.step else 1) - 1e-6)
        return Paths(self.survey.dynamics, self.knobs.path_scheme, substeps)

    @property
    def blurs_time(self) -> bool:
        """Whether the paths' step is too long for a season or a pulse of the drift or σ."""
        return self.survey.timeline.paths.blurred_by(self.knobs.steps * self.knobs.path_steps)

    @cached_property
    def in_domain(self) -> Array:
        return within(self.survey.domain, self.grid.points)

    @cached_property
    def distance(self) -> Array:
        """How many standard deviations each point lies beyond the domain."""
        return np.max([self.survey.region.distance(*axis) for axis in enumerate(self.grid.points)], axis=0)

    @cached_property
    def relevance(self) -> Array:
        """A generous measure of how much an error at each point can matter on the domain."""
        return np.exp(-(self.distance**2) / 4)

    @cached_property
    def targets(self) -> Array:
        """The standard error to reach at each point. The solver's own target eases where paths seldom go."""
        eased = self.settings.sampling.stderr is None and self.knobs.grid.local
        return (self.knobs.stderr or np.inf) * (np.exp(self.distance**2 / 4) if eased else np.ones(self.grid.size))

    @property
    def tracks_noise(self) -> bool:
        """Whether anything needs to know how Monte Carlo error builds up."""
        checked = controlled(self.settings) or self.knobs.threshold is not None
        return self.scheme.sweeps > 1 or (checked and not self.knobs.trial)

    def sampling(self, step: Step) -> tuple[Samples, Samples]:
        """For the leaves, which cost least and vary most where paths spread, and for the driver."""
        survey, knobs = self.survey, self.knobs
        first, cap = knobs.min_samples, knobs.max_samples
        leaves, driver = Samples(first * (1 if survey.closed else 4), 16 * cap), Samples(first, cap)
        if (pulses := 4 * survey.timeline.driver.steps / knobs.steps) > first:  # Samples must meet the driver's pulses.
            least = min(4 ** math.ceil(math.log(pulses, 4)), 2**14)
            driver = Samples(least, max(4 * least, cap))
        if survey.rough_terminal and step.terminal.time == self.scheme.last:
            least = max(leaves.first, {1: 8192, 2: 1024}.get(survey.problem.dimension, 256))
            leaves = Samples(least, max(64 * cap, least))
            driver = Samples(max(driver.first, least // 32), 4 * driver.cap)
        if self.settings.sampling.max_samples or self.settings.estimator == "published":
            return leaves._replace(cap=cap), driver._replace(cap=cap)
        return leaves, driver

    @cached_property
    def workload(self) -> Workload:
        knobs, d = self.knobs, self.survey.problem.dimension
        precision = self.survey.size / (knobs.stderr or np.inf)
        if self.settings.estimator == "published":
            return Workload(self.grid, self.paths, 2 * min(knobs.max_samples, max(1000.0, precision**2 / 20)))
        samples = min(knobs.max_samples, max(knobs.min_samples, 0.05 * precision / knobs.steps**2))
        return Workload(self.grid, self.paths, 2 * d * (d + 1) + 10 * samples)

    def seconds(self, effort: float | None = None, steps: int | None = None) -> float:
        """The modelled core-seconds of some steps, or of the whole pass, given the particles per point and step."""
        return self.workload.step_seconds(effort) * (steps or self.scheme.last * min(self.scheme.sweeps, 4))

    @cached_property
    def prior(self) -> Coefficient:
        prior = self.settings.prior
        return self.survey.problem.terminal if prior is None else field_of(self.survey.problem, "solver.prior", prior)

    @cached_property
    def breakpoints(self) -> tuple[float, ...]:
        given = self.settings.polynomials.breakpoints
        return self.survey.kinks if given is None else given

    @cached_property
    def written(self) -> WrittenPolynomials | None:
        pieces, cuts = self.settings.polynomials.coefficients, self.settings.polynomials.breakpoints or (0.0,)
        if pieces is None or self.knobs.fitted:
            return None
        name = "solver.polynomials.coefficients"
        rows = tuple(tuple(Checked(name, field_of(self.survey.problem, name, each)) for each in row) for row in pieces)
        margin = (cuts[-1] - cuts[0]) or 1e-3 * self.survey.size
        return WrittenPolynomials(
            rows, Partition(np.array([cuts[0] - margin, *cuts[: len(rows) - 1], cuts[-1] + margin]))
        )

    @property
    def degree(self) -> int:
        # Cubes of y cancel badly in the published estimator.
        default = 2 if self.settings.estimator == "published" else 3
        return self.written.degree if self.written else self.settings.polynomials.degree or default

    def polynomials(self, core: tuple[float, float], whole: tuple[float, float]) -> LocalDriver:
        """The local polynomials for a localiser whose likely values are `core` and whose range is `whole`."""
        if self.written is not None:
            return self.written
        pieces = partition(core, whole, self.knobs.pieces, self.breakpoints)
        given = self.settings.polynomials
        sided = self.survey.moving_kinks and self.law is None and given.pieces is None and given.breakpoints is None
        return (SidedPolynomials if sided else FittedPolynomials)(self.survey.problem.driver, pieces, self.degree)

    def driver_probes(self) -> tuple[LocalDriver, Array, Array, Array]:
        """Typical polynomials, and times, points and levels to try them on."""
        low, high = self.survey.span
        margin = max(0.0, 1e-3 * self.survey.size - (high - low))
        span, rng, x = (low - margin, high + margin), fixed_generator(), probes(self.survey.domain, 4096)
        t, levels = self.times[-1] * rng.random(x.shape[1]), rng.permutation(np.linspace(span[0], span[1], x.shape[1]))
        exists = np.isfinite(np.broadcast_to(self.survey.problem.driver(t, x, levels), levels.shape))
        return self.polynomials(span, span), t[exists], x[:, exists], levels[exists]

    @property
    def assumed_bound(self) -> float:
        return self.settings.bound or max(1.0, *map(abs, self.survey.span))

    @cached_property
    def safe_step(self) -> SafeStep:
        return safe_step(self.assumed_bound, self.degree, coefficient_bound(*self.driver_probes()))

    def bound(self, step: Step) -> float | None:
        return self.safe_step.bound if step.inner and self.settings.bound else self.settings.bound

    @cached_property
    def law(self) -> TreeLaw | None:
        return tree_law(self.settings, self.degree, self.times[-1] / self.knobs.steps)

    @cached_property
    def in_force(self) -> dict[str, Any]:
        """Every setting as JSON, with the solver's choices filled in."""
        knobs, recipe = self.knobs, self.knobs.grid
        settings = plain(self.settings.model_dump())
        settings |= {"steps": knobs.steps, "substeps": self.scheme.substeps, "sweeps": knobs.sweeps}
        settings["grid"] |= {
            "kind": recipe.kind,
            "interpolation": recipe.interpolation,
            "points": recipe.points[0] if len(set(recipe.points)) == 1 else list(recipe.points) or None,
            "level": recipe.level or None,
            "box": self.grid.box.tolist(),
            "stretch": recipe.stretch,
            "threshold": knobs.threshold,
        }
        if self.written is None:
            settings["polynomials"] |= {"degree": self.degree, "pieces": knobs.pieces}
            settings["polynomials"] |= {"breakpoints": list(self.breakpoints), "coefficients": None}
        step = self.settings.paths.step or self.times[-1] / knobs.steps / knobs.path_steps
        settings["paths"] = {"scheme": knobs.path_scheme, "step": float(step)}
        settings["sampling"] = {"stderr": knobs.stderr, "max_samples": knobs.max_samples}
        if self.law is not None:
            settings["trees"] = {"lifetime_rate": self.law.lifetime_rate, "offspring": list(self.law.offspring)}
        return settings

    @cached_property
    def key(self) -> str:
        """Names this pass among those of one problem and one request."""
        nodes = self.knobs.grid.nodes
        facts = [
            {**self.in_force, "budget": None},
            self.knobs.path_steps,
            self.knobs.trial,
            self.grid.size,
            len(self.workload.chunks),
        ]
        facts.append([significant(float(np.abs(row).sum()), 9) for row in self.grid.points])
        digest = hashlib.blake2b(json.dumps(facts, sort_keys=True).encode(), digest_size=8)
        digest.update(b"" if nodes is None else nodes.tobytes())
        return digest.hexdigest()
