"""What each estimator needs of a pass: its first targets, its cost, and how it is set up for a step."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.arrays import significant
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.settings import Settings, has_tolerance
from bsde_pipeline.steppers.branching.interval import Estimator
from bsde_pipeline.steppers.branching.mesh import PathMesh, noise_target
from bsde_pipeline.steppers.branching.published import Published, TreeLaw
from bsde_pipeline.steppers.branching.reduced import Reduced
from bsde_pipeline.steppers.branching.terms import LEAST_SAMPLES, Samples
from bsde_pipeline.steppers.branching.trees import Thinning

_SMALL_GRID_SAMPLES = 64
"""The first sample on a small grid, where a larger one costs less than a second one."""
_LEAF_SURPLUS = 4
"""Leaves cost least and vary most where paths spread. They start with this times the samples, and end at its square."""
_SAMPLES_PER_PULSE, _MOST_FOR_PULSES = 4, 2**14
_ROUGH_LEAVES = {1: 8192, 2: 1024}
_ROUGH_LEAVES_ABOVE = 256
"""By dimension, the first sample of a kinked g. A smaller one could miss the kink, and pass for zero variance."""
_ROUGH_LEAVES_PER_BRANCHING = 32
_PARTICLES_PER_SAMPLE = 10
_KINK_SURPLUS = 3
"""As measured: the first sample, and at half of the points one of four times its size."""
_DEMAND, _HIGH_DEMAND = 0.05, 0.25
"""Samples per unit of size/stderr/steps², as measured on smooth problems. The first sets the number of chunks, and the
second the forecast of a first pass."""
_UNCAPPED = 2**20

_PAPER_CAP, _PAPER_LIFETIME_RATE = 200_000, 0.4
_PUBLISHED_NOISE = 20
"""The published estimator's target in a single pass, in units of the aim. It could not reach the aim itself."""
_LARGEST_TREE = 10_000


class Targets(NamedTuple):
    stderr: float | None
    min_samples: int
    max_samples: int


class Sampling(Protocol):
    @property
    def degree(self) -> int:
        """Of the local polynomials, by default."""

    @property
    def pieces(self) -> int:
        """To start with, by default."""

    @property
    def takes_sided_polynomials(self) -> bool: ...

    def first_targets(self, aim: float, steps: int, local_grid: bool) -> Targets: ...

    def effort(self, mesh: PathMesh) -> float:
        """A guess of the particles that one point takes in a step, made before any are drawn."""

    def cautious_effort(self, mesh: PathMesh) -> float:
        """The same for a forecast that the budget must hold."""

    def within_limits(self, mesh: PathMesh, effort: float) -> float:
        """The effort nearest to a forecast that its least and most samples allow."""

    def for_longer_steps(self, mesh: PathMesh, factor: float, effort: float) -> PathMesh:
        """A trial with steps `factor` times as long as those of a pass that took `effort`."""

    def estimator(self, mesh: PathMesh, degree: int, duration: float, from_rough: bool) -> Estimator:
        """For a step of this duration, whose leaves may meet a kink or a discontinuity."""

    def in_force(self, mesh: PathMesh, degree: int) -> dict[str, Any]:
        """The tables of settings that it fills in."""


def sampling_for(analysis: Analysis, settings: Settings) -> Sampling:
    return SAMPLINGS[settings.estimator](analysis, settings)


@dataclass(frozen=True)
class ReducedSampling:
    analysis: Analysis
    settings: Settings
    degree = 3
    takes_sided_polynomials = True

    @property
    def pieces(self) -> int:
        return 16 if has_tolerance(self.settings) else 32

    def first_targets(self, aim: float, steps: int, local_grid: bool) -> Targets:
        given, cap = self.settings.sampling, 256 if self.analysis.problem.dimension < 3 else 64
        if not has_tolerance(self.settings):
            stderr = given.stderr or significant(aim / math.sqrt(steps))
            return Targets(stderr, self._least, given.max_samples or (_UNCAPPED if given.stderr else 16 * cap))
        # Where neighbours differ in their samples the noise is not smooth, and a global interpolant amplifies it.
        own = noise_target(aim, steps) if local_grid else None
        return Targets(given.stderr or own, self._least, given.max_samples or cap)

    @property
    def _least(self) -> int:
        d = self.analysis.problem.dimension
        return _SMALL_GRID_SAMPLES if d == 1 or (d == 2 and self.analysis.rough_driver) else LEAST_SAMPLES

    def effort(self, mesh: PathMesh) -> float:
        d, precision = self.analysis.problem.dimension, self.analysis.size / (mesh.stderr or np.inf)
        wanted = max(mesh.min_samples, _DEMAND * precision / mesh.steps**2)
        return 2 * d * (d + 1) + _PARTICLES_PER_SAMPLE * min(mesh.max_samples, wanted)

    def cautious_effort(self, mesh: PathMesh) -> float:
        if mesh.stderr is None:
            return self.effort(mesh)
        least = mesh.min_samples * (_KINK_SURPLUS if self.analysis.rough_times else 1)
        wanted = max(least, _HIGH_DEMAND * self.analysis.size / mesh.stderr / mesh.steps**2)
        return max(self.effort(mesh), _PARTICLES_PER_SAMPLE * min(mesh.max_samples, wanted) * self._terms / 3)

    def within_limits(self, mesh: PathMesh, effort: float) -> float:
        """A point that reaches the cap has drawn about as much again in smaller samples."""
        least, most = mesh.min_samples, 2 * mesh.max_samples
        return max(min(effort, _PARTICLES_PER_SAMPLE * most), _PARTICLES_PER_SAMPLE * least)

    def for_longer_steps(self, mesh: PathMesh, factor: float, effort: float) -> PathMesh:
        """Long steps would need many samples for any target, so they get a cap."""
        cap = max(round(2 * effort / factor**2), mesh.min_samples)
        return replace(mesh, max_samples=min(cap, mesh.max_samples))

    def estimator(self, mesh: PathMesh, degree: int, duration: float, from_rough: bool) -> Estimator:
        thinning = Thinning.suited_to(duration * self.analysis.nonlinearity)
        return Reduced(*self.samples(mesh, from_rough), thinning, self._terms)

    def samples(self, mesh: PathMesh, from_rough: bool) -> tuple[Samples, Samples]:
        """For the leaves, and for the terms of the driver."""
        analysis, first, cap = self.analysis, mesh.min_samples, mesh.max_samples
        leaves = Samples(first * (1 if analysis.closed else _LEAF_SURPLUS), _LEAF_SURPLUS**2 * cap)
        driver = Samples(first, cap)
        if (pulses := _SAMPLES_PER_PULSE * analysis.timeline.driver.steps / mesh.steps) > first:
            least = min(4 ** math.ceil(math.log(pulses, 4)), _MOST_FOR_PULSES)
            driver = Samples(least, max(4 * least, cap))
        if from_rough:
            least = max(leaves.first, _ROUGH_LEAVES.get(analysis.problem.dimension, _ROUGH_LEAVES_ABOVE))
            leaves = Samples(least, max(4 * leaves.cap, least))
            driver = Samples(max(driver.first, least // _ROUGH_LEAVES_PER_BRANCHING), 4 * driver.cap)
        if self.settings.sampling.max_samples:
            leaves, driver = leaves._replace(cap=cap), driver._replace(cap=cap)
        return leaves, driver

    @property
    def _terms(self) -> int:
        if self.settings.polynomials.coefficients is not None or self.analysis.coupled:
            return 3
        return 1 if self.analysis.scales.discounts_only else 3 if "y" in self.analysis.driver.uses else 2

    def in_force(self, mesh: PathMesh, degree: int) -> dict[str, Any]:
        return {"sampling": {"stderr": mesh.stderr, "max_samples": mesh.max_samples}}


class PublishedSampling(ReducedSampling):
    degree = 2  # Cubes of y cancel badly in its products.
    pieces = 16
    takes_sided_polynomials = False

    def first_targets(self, aim: float, steps: int, local_grid: bool) -> Targets:
        given = self.settings.sampling
        stderr = noise_target(aim, steps) if has_tolerance(self.settings) else significant(_PUBLISHED_NOISE * aim)
        return Targets(given.stderr or stderr, self._least, given.max_samples or _PAPER_CAP)

    def effort(self, mesh: PathMesh) -> float:
        """A tree has about two particles, and a variance of about a twentieth of the solution's square."""
        precision = self.analysis.size / (mesh.stderr or np.inf)
        return 2 * min(mesh.max_samples, max(1000.0, precision**2 / 20))

    cautious_effort = effort

    def for_longer_steps(self, mesh: PathMesh, factor: float, effort: float) -> PathMesh:
        return mesh

    def estimator(self, mesh: PathMesh, degree: int, duration: float, from_rough: bool) -> Estimator:
        return Published(self._law(mesh, degree), mesh.max_samples)

    def in_force(self, mesh: PathMesh, degree: int) -> dict[str, Any]:
        law = self._law(mesh, degree)
        trees = {"lifetime_rate": law.lifetime_rate, "offspring": list(law.offspring)}
        return super().in_force(mesh, degree) | {"trees": trees}

    def _law(self, mesh: PathMesh, degree: int) -> TreeLaw:
        return tree_law(self.settings, degree, self.analysis.problem.horizon / mesh.steps)


SAMPLINGS = {"reduced": ReducedSampling, "published": PublishedSampling}


def tree_law(settings: Settings, degree: int, duration: float) -> TreeLaw:
    """The law of the published estimator's trees."""
    counts, given = degree + 1, settings.trees
    law = TreeLaw(given.lifetime_rate or _PAPER_LIFETIME_RATE, given.offspring or (1 / counts,) * counts)
    if len(law.offspring) != counts:
        raise InputError(f"solver.trees.offspring: give {counts} probabilities, for 0 to {degree} children.")
    if law.expected_size(duration) > _LARGEST_TREE:
        raise InputError(f"solver.trees.lifetime_rate: trees would pass {_LARGEST_TREE:,} particles. Lower it.")
    return law
