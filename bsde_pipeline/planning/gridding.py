"""Choose a kind of grid, and lay its points where paths go."""

import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.branching.walls import cross_section
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids import SPARSE_GRIDS, Axis, ChebyshevGrid, FullGrid, Grid, chebyshev
from bsde_pipeline.planning.cost import check_memory
from bsde_pipeline.planning.region import probes
from bsde_pipeline.planning.survey import Survey
from bsde_pipeline.settings import GridSettings

REACH = 5.0
"""The padding to start with, in standard deviations."""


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

    def scaled(self, factor: float) -> "GridRecipe":
        """A full grid with its spacing divided by a factor. Counts stay odd, as quadratic cells prefer."""
        least = 5 if self.interpolation == "cubic" else 3
        most = chebyshev.MAX_POINTS if self.interpolation == "chebyshev" else 2**31
        rounding = math.ceil if factor > 1 else math.floor
        counts = (min(max(2 * rounding((count - 1) * factor / 2) + 1, least), most) for count in self.points)
        return replace(self, points=tuple(counts))

    def finer(self) -> "GridRecipe":
        return self.scaled(1.4) if self.kind == "full" else replace(self, level=self.level + 1)


def first_recipe(survey: Survey, wanted: GridSettings, accuracy: float, generous: bool) -> GridRecipe:
    """The user's choices, and for the rest the coarsest grid that interpolates g to `accuracy`.

    `generous` is for a single pass, which gets no second chance.
    """
    d, smooth = survey.problem.dimension, not survey.rough_terminal
    sparse = wanted.level is not None or wanted.refine is not None
    full = wanted.points is not None or wanted.interpolation == "cubic"
    spectral = wanted.interpolation == "chebyshev" or (smooth and not survey.kinks and survey.closed)
    kind = wanted.kind or ("sparse" if sparse or (not full and (d > 4 or (d > 2 and spectral))) else "full")
    interpolation = wanted.interpolation or (
        "cubic" if kind == "full" else "chebyshev" if smooth and not sparse else "quadratic"
    )
    if wanted.interpolation is None and interpolation == "quadratic" and not sparse and d > 6:
        interpolation = "chebyshev"  # The quadratic grid starts at 3^d points.
    stretch = wanted.stretch
    if stretch is None:
        laid_out = wanted.box is not None and (wanted.points is not None or wanted.level is not None)
        stretch = not laid_out and (not survey.closed or not np.isfinite(survey.region.walls.position).all())
    reach = min(REACH if d < 3 else REACH - 1, len(survey.region.boxes) - 1)
    recipe = GridRecipe(kind, interpolation, stretch, reach)

    if wanted.points is not None:
        return replace(recipe, points=_given_points(wanted.points, d, interpolation))
    if wanted.level is not None or wanted.refine is not None:
        if (wanted.level or 0) > SPARSE_GRIDS[interpolation].deepest:
            raise InputError(f"solver.grid.level: the limit is {SPARSE_GRIDS[interpolation].deepest} for this grid.")
        recipe = replace(recipe, level=wanted.level or 2)
        if wanted.level is None and wanted.refine == "dimension":
            recipe = replace(recipe, nodes=SPARSE_GRIDS["chebyshev"].regular(_axes(survey, recipe), 2).nodes)
        return recipe
    if kind == "sparse":
        recipe = replace(recipe, level=(2 if d > 10 else 3) + (generous and d < 5))
    elif interpolation == "chebyshev":
        recipe = replace(recipe, points=({1: 33, 2: 17, 3: 9}.get(d, 5),) * d)
    else:
        recipe = replace(recipe, points=({1: 65, 2: 25, 3: 13}.get(d, 9 if d == 4 else 5),) * d)
        recipe = recipe.scaled((2 if d == 1 else 1.5) ** ((generous and d < 4) + (not smooth and d < 3)))
    most = 3000 if interpolation == "chebyshev" else {1: 2000, 2: 10_000}.get(d, 30_000)
    x = probes(survey.domain, 512)
    while smooth and recipe.finer().size(d) <= most and _misfit(survey, recipe, x) > accuracy:
        if recipe.finer() == recipe or recipe.level == SPARSE_GRIDS["chebyshev"].deepest:
            break
        recipe = recipe.finer()
    return recipe


def _given_points(points: int | tuple[int, ...], d: int, interpolation: str) -> tuple[int, ...]:
    counts = (points,) * d if isinstance(points, int) else points
    if len(counts) != d:
        raise InputError(f"solver.grid.points: give one number, or one for each of the {d} axes.")
    if interpolation == "cubic" and min(counts) < 4:
        raise InputError("solver.grid.points: a cubic spline needs 4 or more per axis.")
    if interpolation == "chebyshev" and max(counts) > chebyshev.MAX_POINTS:
        raise InputError(f"solver.grid.points: Chebyshev interpolation takes up to {chebyshev.MAX_POINTS} per axis.")
    return counts


def _misfit(survey: Survey, recipe: GridRecipe, x: Array) -> float:
    grid, problem = build(survey, recipe), survey.problem
    values = np.broadcast_to(problem.terminal(problem.horizon, grid.points), grid.size)
    return float(np.abs(grid.fit(values)(x) - problem.terminal(problem.horizon, x)).max())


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
        return np.linspace(*box[axis], count)
    (low, high), (inner_low, inner_high) = box[axis], np.clip(survey.domain[axis], *box[axis])
    marks = np.unique(np.clip([low, high, inner_low, inner_high, *survey.region.boxes[:, axis].ravel()], low, high))
    mesh = np.unique(np.concatenate([np.linspace(*ends, 33) for ends in itertools.pairwise(marks)]))
    positions = np.repeat(survey.domain.mean(axis=1, keepdims=True), len(mesh), axis=1)
    positions[axis] = mesh
    volatility = cross_section(survey.dynamics, survey.domain, positions)[0][axis].max(axis=1)
    inside = volatility[(mesh >= inner_low) & (mesh <= inner_high)]
    floor = max(0.3 * inside.min(), 0.1 * inside.max() if inside.min() == 0 else 0.01 * inside.max()) or 1.0
    density = 1 / (np.hypot(volatility, floor) * (1 + (survey.region.distance(axis, mesh) / 3) ** 2))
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
    """Logarithmic where σ grows in proportion to the distance from a wall, and gathered about the domain."""
    axes, region = [], survey.region
    for index, (low, high) in enumerate(_box(survey, recipe, recipe.edge).tolist()):
        axis = Axis(low, high)
        if recipe.stretch and (region.boxes[-1, index] != survey.domain[index]).any():
            wall = float(region.walls.position[index, 0])
            if -np.inf < wall < low and not (region.walls.root | region.walls.void)[index].any():
                axis = replace(axis, origin=wall)
            near, far = axis.measure(np.clip(region.box(FOCUS)[index], low, high))
            axis = replace(axis, centre=significant((near + far) / 2, 9), focus=significant((far - near) / 2))
        axes.append(axis)
    return tuple(axes)


FOCUS = 2
