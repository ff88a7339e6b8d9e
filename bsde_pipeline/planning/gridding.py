"""Build a grid from a recipe, with its points where paths go."""

import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from bsde_pipeline.arrays import Array, within
from bsde_pipeline.branching.walls import cross_section
from bsde_pipeline.grids import SPARSE_GRIDS, Axis, ChebyshevGrid, FullGrid, Grid, chebyshev
from bsde_pipeline.planning.footprint import check_memory
from bsde_pipeline.planning.survey import Survey


@dataclass(frozen=True)
class GridRecipe:
    kind: str
    interpolation: str
    stretch: bool
    reach: float
    points: tuple[int, ...] = ()
    level: int = 0
    edge: float | None = None
    """Another reach for the same inner points, to measure what the box's edge does."""
    nodes: Array | None = field(default=None, compare=False)
    """An adapted sparse grid's nodes, in place of `level`."""

    @property
    def local(self) -> bool:
        """Whether an error at one point stays near it in the interpolant."""
        return self.kind == "full" and self.interpolation != "chebyshev"

    def size(self, dimension: int) -> int:
        if self.kind == "full":
            return math.prod(self.points)
        if self.nodes is not None:
            return len(self.nodes)
        return SPARSE_GRIDS[self.interpolation].regular_size(dimension, self.level)

    def scaled(self, factor: float | Array) -> "GridRecipe":
        """A full grid with its spacing divided by a factor, or one per axis. Counts stay odd, for quadratic cells."""
        least = 5 if self.interpolation == "cubic" else 3
        most = chebyshev.MAX_POINTS if self.interpolation == "chebyshev" else 2**31
        halves = (np.array(self.points) - 1) * factor / 2
        counts = np.clip(2 * np.where(np.asarray(factor) > 1, np.ceil(halves), np.floor(halves)) + 1, least, most)
        return replace(self, points=tuple(map(int, counts)))

    def finer(self) -> "GridRecipe":
        if self.kind == "full":
            return self.scaled(1.3)
        return replace(self, level=min(self.level + 1, SPARSE_GRIDS[self.interpolation].deepest))


def build(survey: Survey, recipe: GridRecipe) -> Grid:
    d = survey.problem.dimension
    check_memory(recipe.size(d), d)
    if recipe.kind == "sparse":
        family, axes = SPARSE_GRIDS[recipe.interpolation], _axes(survey, recipe)
        return family.regular(axes, recipe.level) if recipe.nodes is None else family(axes, recipe.nodes)
    if recipe.interpolation == "chebyshev":
        return ChebyshevGrid(_axes(survey, recipe), recipe.points)
    box = _box(survey, recipe, None)
    knots = [_knots(survey, box, axis, count, recipe.stretch) for axis, count in enumerate(recipe.points)]
    if recipe.edge is not None:
        knots = [_refit(axis, *ends) for axis, ends in zip(knots, _box(survey, recipe, recipe.edge), strict=True)]
    return FullGrid(tuple(knots), recipe.interpolation)


def _box(survey: Survey, recipe: GridRecipe, edge: float | None) -> Array:
    if survey.fixed_box is None:
        return survey.region.box(recipe.reach if edge is None else edge)
    if edge is None:
        return survey.fixed_box
    return np.sort(np.hstack([survey.fixed_box, survey.region.box(edge)]), axis=1)[:, [0, -1]]


def _refit(knots: Array, low: float, high: float) -> Array:
    """Drop or add outer knots, two at a time, so that they span about [low, high]."""
    for _ in range(2):
        added: list[float] = []
        if high > knots[-1]:
            gap = knots[-1] - knots[-2]
            count = 2 * math.ceil(math.log1p(0.1 * (high - knots[-1]) / gap) / math.log(1.1) / 2)
            steps = np.cumsum(1.1 ** np.arange(count))
            added = list(knots[-1] + (high - knots[-1]) * steps / steps[-1])
        elif high < knots[-1] and len(knots) > 5:
            knots = knots[: max(np.searchsorted(knots, high, side="right"), 5)]
            added = [high] if high - knots[-1] > 0.3 * (knots[-1] - knots[-2]) else []
            knots = np.append(knots[:-1], high) if not added and high > knots[-1] else knots
        knots, low, high = -np.append(knots, added)[::-1], -high, -low
    return knots


def _knots(survey: Survey, box: Array, axis: int, count: int, stretch: bool) -> Array:
    """Space the knots like the local volatility, and ever more widely where paths seldom go."""
    if not stretch:
        return np.linspace(box[axis, 0], box[axis, 1], count)
    (low, high), (inner_low, inner_high) = box[axis], np.clip(survey.domain[axis], *box[axis])
    marks = np.unique(np.clip([low, high, inner_low, inner_high, *survey.region.boxes[:, axis].ravel()], low, high))
    mesh = np.unique(np.concatenate([np.linspace(*ends, 33) for ends in itertools.pairwise(marks)]))
    positions = np.repeat(survey.domain.mean(axis=1, keepdims=True), len(mesh), axis=1)
    positions[axis] = mesh
    volatility = cross_section(survey.dynamics, survey.domain, positions)[0][axis].max(axis=1)
    inside = volatility[(mesh >= inner_low) & (mesh <= inner_high)]
    floor = max(0.3 * inside.min(), 0.1 * inside.max() if inside.min() == 0 else 0.01 * inside.max()) or 1.0
    density = 1 / (np.hypot(volatility, floor) * (1 + (survey.region.distance(axis, mesh) / 2.4) ** 2))
    mass = np.concatenate([[0], np.cumsum(np.diff(mesh) * (density[1:] + density[:-1]) / 2)])
    mass *= (count - 1) / mass[-1]
    # The domain's ends become knots, unless that would squeeze the cells between them.
    exact = np.interp([low, inner_low, inner_high, high], mesh, mass)
    whole = np.round(exact)
    whole[1], whole[2] = max(whole[1], exact[1] > 0), min(whole[2], count - 1 - (inner_high < high))
    if whole[2] - whole[1] < 1:
        whole = exact
    knots = np.interp(np.interp(np.arange(count), whole, exact), mass, mesh)
    knots = np.round(knots, 6 - int(np.floor(np.log10(np.diff(knots).min()))))
    pinned = [0, -1] if whole is exact else whole.astype(int)
    knots[pinned] = (low, high) if whole is exact else (low, inner_low, inner_high, high)
    return knots


def _axes(survey: Survey, recipe: GridRecipe) -> tuple[Axis, ...]:
    """Logarithmic where σ grows in proportion to the distance from a wall below."""
    walls, box = survey.region.walls, _box(survey, recipe, recipe.edge)
    logarithmic = np.isfinite(walls.position[:, 0]) & (walls.position[:, 0] < box[:, 0]) & recipe.stretch
    logarithmic &= ~(walls.root | walls.void)[:, 0] & np.isinf(walls.position[:, 1])
    padded = not survey.closed and bool(within(box, survey.region.box(3)).all())
    return tuple(
        Axis(low, high, float(wall) if log else None, padded)
        for (low, high), wall, log in zip(box.tolist(), walls.position[:, 0], logarithmic, strict=True)
    )
