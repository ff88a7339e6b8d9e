"""Paths of X, as equal sub-steps of one scheme."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bsde_pipeline.arrays import Array, Time
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.path_schemes import PathScheme, scheme_for
from bsde_pipeline.model.positivity import redraw_near_boundaries, shared_variance_step
from bsde_pipeline.problem.settings import Settings


@dataclass(frozen=True)
class Paths:
    dynamics: Dynamics
    scheme: str
    substeps: int
    merged: int = 1
    """Draws that make up one sub-step. Halving `substeps` and doubling this follows the same Brownian path."""
    breaks: tuple[float, ...] = ()
    """Times that no sub-step may cross. A path takes `substeps` before, between and after them."""

    @cached_property
    def method(self) -> PathScheme:
        if self.scheme == "weak2" and self.dynamics.shared_variance:
            return PathScheme(shared_variance_step, self.dynamics.problem.dimension)
        return scheme_for(self.dynamics, self.scheme)

    @property
    def redraws(self) -> bool:
        """Whether steps near a square-root boundary are drawn a second time, so as to stay within it."""
        return self.scheme == "weak2" and bool(self.dynamics.root_boundaries) and not self.dynamics.shared_variance

    @property
    def nanoseconds(self) -> float:
        """A model of what one path costs, fitted to timings of the steppers."""
        d = self.dynamics.problem.dimension
        step = {"exact": 5 * d, "euler": 15 * d}.get(self.scheme, 20 + 25 * d + 8 * self.method.width)
        step += 150 * len(dict(self.dynamics.root_boundaries)) * self.redraws
        return step * self.substeps * (len(self.breaks) + 1)

    @cached_property
    def to_branchings(self) -> "Paths":
        """The paths of a tree's terms that carry the step's length as a factor, where order 1 keeps the step's order 2.

        They differ only where Platen's scheme would evaluate σ 2d + 1 times for a whole step.
        """
        dynamics = self.dynamics
        plain = self.substeps == 1 and not (dynamics.root_boundaries or dynamics.edges)
        return replace(self, scheme="euler") if plain and self.method.areas else self

    def for_step(self, duration: float) -> "Paths":
        """These paths, with coefficients frozen next to a singular edge where a step of this duration is too long."""
        return replace(self, dynamics=replace(self.dynamics, step=duration)) if self.dynamics.edges else self

    def normals(self, rng: np.random.Generator, batch: tuple[int, ...]) -> Iterator[Array]:
        """Independent noise for `advance`, one sub-step at a time."""
        for _ in range(self.substeps * (len(self.breaks) + 1)):
            draws = rng.standard_normal((self.merged, self.method.width, *batch))
            yield draws[0] if self.merged == 1 else draws.sum(axis=0) / np.sqrt(self.merged)

    def cubature(self) -> Array:
        """Normals of shape (substeps, width, d) which, with their negatives, average any cubic exactly."""
        d = self.dynamics.problem.dimension
        return np.tile(np.eye(self.method.width, d) * np.sqrt(d / self.substeps), (self.substeps, 1, 1))

    def advance(self, t: Time, duration: Time, x: Array, normals: Iterable[Array]) -> Array:
        """Where paths from x of shape (d, *batch) are after `duration`. All arguments broadcast over the batch."""
        ends = [0.0, *(np.clip(date - t, 0, duration) for date in self.breaks), duration]
        for index, noise in enumerate(normals):
            part, within = divmod(index, self.substeps)
            dt = (ends[part + 1] - ends[part]) / self.substeps
            now = t + ends[part] + within * dt if index else t
            if self.scheme == "weak2" and len(self.dynamics.cir_axes) == len(x):  # All of it is drawn below.
                moved = np.empty(np.broadcast_shapes(x.shape, noise[: len(x)].shape, np.shape(dt)))
            else:
                moved = self.method.step(self.dynamics, now, dt, x, noise)
            if self.redraws:
                redraw_near_boundaries(self.dynamics, now, dt, x, noise, moved)
            x = self.dynamics.confine(moved)
        return x


def path_scheme(dynamics: Dynamics, settings: Settings) -> str:
    asked = settings.paths.scheme
    if asked == "exact" and dynamics.affine is None:
        raise InputError(
            'solver.paths.scheme: "exact" needs Brownian, Ornstein–Uhlenbeck or lognormal coordinates with constant '
            'parameters. Use "weak2".'
        )
    return asked or ("exact" if dynamics.affine is not None and settings.paths.step is None else "weak2")
