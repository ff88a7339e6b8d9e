"""How many cells and steps a family of meshes has: at first, and after a pass has shown where its error lies."""

import math
from dataclasses import replace

import numpy as np

from bsde_pipeline.accuracy.bar import THREE_DIGITS
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids.times import FULL_GRADING, even_mesh
from bsde_pipeline.problem.settings import GridSettings, Settings, has_tolerance, of_each_unknown
from bsde_pipeline.steppers.implicit.boxes import first_boxes, widened
from bsde_pipeline.steppers.implicit.mesh import AxisPlan, Family, ImplicitMesh
from bsde_pipeline.steppers.implicit.resolution import features, unresolved, with_spots
from bsde_pipeline.steppers.implicit.shaping import adapted_spacings, first_spacing
from bsde_pipeline.steppers.implicit.spacing import Spacing
from bsde_pipeline.steppers.implicit.terms import is_linear, is_steady
from bsde_pipeline.steppers.interface import Trials
from bsde_pipeline.steppers.memory import check_memory

_HALVING, _GENTLE = (1, 2, 4, 8), (2, 3, 4, 6)
"""The scales of a ladder. From three dimensions on, a level with an eighth of the cells would resolve nothing. In two
that is so for a pattern, and only rough data and controls need the halving, whose errors scatter more."""
_FIRST_CELLS = {1: 24, 2: 8, 3: 4}
_FIRST_CELLS_ABOVE = 2
"""On each axis at the scale 1, by dimension: about as many as cost what setting a pass up does."""
_SEARCH_CELLS = 3
"""So many times more in one dimension with controls, whose search costs much however few the nodes."""
_LEAST_CELLS = 4
"""In a later pass. With fewer, the coarsest level is so far off that its gap makes the bar."""
_FIRST_STEPS = {1: 4, 2: 4, 3: 2}
_STEPS_PER_DATE = 2
"""The first step from rough data has order 1, and a level with no other would converge in another way than the rest."""
_FIRST_DEMAND, _MOST_HEAD_START = 1e4, 5
"""About the size over the tolerance that those meet. The error then falls as the cube of the cells, or their square."""
_SINGLE_CELLS = {1: 400, 2: 96, 3: 32, 4: 16}
_SINGLE_CELLS_ABOVE = 8
"""For a single pass, which gets no second chance."""
_SINGLE_PRECISION = 1e-6
"""Of the solution's size: what a single pass takes for a tolerance, in its box and its iterations."""
_MOST_STORED = {1: 32, 2: 16}
_MOST_STORED_ABOVE = 8
"""Steps, by dimension. Further ones are inner steps."""
_POLICY_TIMES = 32
"""The fewest stored steps under controls. A policy that is interpolated between them then loses a percent or less."""
_MOST_COURANT = 1.5
"""The cells that a control may move a path in one step, along an axis with no noise. A longer step overshoots where the
policy switches, and the control then gains from the overshoot. So such an axis also keeps its first spacing."""
_MOST_WORK = 60.0
"""Of one pass over the last, since what a coarse pass shows carries no further."""
_STAGE = 12.0
"""The same where that would not do. The pass then serves to adapt the mesh again."""
_CHEAP = 10.0
"""In modelled core-seconds. A pass that would cost more gets a stage before it, lest it be far finer than needed."""
_MOST_SHIFT = 2.0
"""In one pass, the most that an axis or the steps are refined or coarsened beside the others."""
_SEARCHES = 12
"""For data that the knots miss, each of which makes the cells there several times finer."""
_FAR_OFF = 5
"""From this factor on the edge's resolution, the box is widened twice."""


def aims(survey: Survey, settings: Settings) -> Array:
    """The error that each unknown may have."""
    share, pairs = (
        THREE_DIGITS if has_tolerance(settings) else _SINGLE_PRECISION,
        zip(survey.parts, of_each_unknown(settings, survey.problem.unknowns), strict=True),
    )
    return np.array([own.tolerance or share * part.size for part, own in pairs])


def _demand(survey: Survey, settings: Settings) -> float:
    return float(np.max([part.size for part in survey.parts] / aims(survey, settings)))


def stretches(grid: GridSettings) -> bool:
    """Knots are even if the user says so, or has laid out both the box and its points."""
    return not (grid.box is not None and grid.points is not None) if grid.stretch is None else grid.stretch


def top(family: Family, settings: Settings) -> ImplicitMesh:
    """The mesh of the main pass."""
    if has_tolerance(settings):
        return family.level(family.scales[-1], family.scales[-2])
    return replace(family.level(1), level=False)


def most_useful_steps(mesh: ImplicitMesh) -> int:
    """Beyond so many, the error in time is far below that in space."""
    return 2 * max(map(len, mesh.grid.knots))


def first_family(survey: Survey, settings: Settings) -> Family:
    head_start = 1.0
    d, searching, given = survey.problem.dimension, has_tolerance(settings), settings.grid.points
    scales = (
        (_HALVING if d < 2 or (d == 2 and (survey.rough_times or survey.system.problem.decisions)) else _GENTLE)
        if searching
        else (1,)
    )
    cells = [
        float(_FIRST_CELLS.get(d, _FIRST_CELLS_ABOVE) if searching else _SINGLE_CELLS.get(d, _SINGLE_CELLS_ABOVE))
    ] * d
    if given is not None:
        cells = [(count - 1) / scales[-1] for count in ((given,) * d if isinstance(given, int) else given)]
        if len(cells) != d:
            raise InputError(f"solver.grid.points: give one number, or one for each of the {d} axes.")
    elif searching and d == 1:
        head_start = _head_start(survey, settings)
        cells[0] *= _SEARCH_CELLS if survey.system.problem.decisions else head_start
    check_memory(math.prod(round(count * scales[-1]) + 1 for count in cells), d, 0, len(survey.parts))
    boxes, box = first_boxes(survey, _demand(survey, settings))
    pins, spots = features(survey) if stretches(settings.grid) else ([()] * d, [()] * d)
    if given is None and searching and d == 2 and bool(pins[0]) != bool(pins[1]):
        cells[bool(pins[1])] *= 2  # The axis that a kink crosses is the harder one.
    axes = tuple(AxisPlan(Spacing.even(*box[axis]), cells[axis], pins[axis], spots[axis]) for axis in range(d))
    interpolation = settings.grid.interpolation or "cubic"
    family = Family(axes, even_mesh(survey.problem.horizon, 1, ()), 1, scales, 1, boxes, interpolation)
    family = _with_steps(survey, settings, family, _FIRST_STEPS.get(d, 2) * head_start if searching else 1)
    return _resolving(survey, settings, _respaced(survey, settings, family, box))


def _head_start(survey: Survey, settings: Settings) -> float:
    """In one dimension a linear pass costs mostly its set-up, so the first is sized in the hope of being the last."""
    problem = survey.system.problem
    if problem.unknowns or problem.jumps or problem.events or problem.feedback or problem.frame.steady:
        return 1.0
    if not (is_linear(problem.driver) and is_steady(*(problem.coefficients.values()))):
        return 1.0
    demand = _demand(survey, settings) / _FIRST_DEMAND
    return float(
        np.clip(round(demand ** (1 / (2 if problem.obstacle or problem.upper_obstacle else 3))), 1, _MOST_HEAD_START)
    )


def _respaced(survey: Survey, settings: Settings, family: Family, box: Array) -> Family:
    for number, ends in enumerate(box):
        spacing = first_spacing(survey, family, number, ends) if stretches(settings.grid) else Spacing.even(*ends)
        family = family.with_axis(number, spacing=spacing)
    return family


def _resolving(survey: Survey, settings: Settings, family: Family) -> Family:
    """With knots drawn to any feature of the data that its finest level misses."""
    for _ in range(_SEARCHES):
        pairs = zip(survey.parts, aims(survey, settings).tolist(), strict=True)
        if not (missed := np.hstack([unresolved(part, family, aim) for part, aim in pairs])).size:
            return replace(family, resolves_data=True)
        if not stretches(settings.grid):
            break
        family = _respaced(survey, settings, with_spots(family, missed), family.box)
    return replace(family, resolves_data=False)


def _with_steps(survey: Survey, settings: Settings, family: Family, total: float) -> Family:
    """With about so many steps at the scale 1, or more if a season or the user asks for them.

    They shorten towards g and each event, near which u moves like the root of the time that is left.
    """
    horizon, timeline, finest = survey.problem.horizon, survey.timeline, family.scales[-1]
    if survey.problem.frame.steady:
        return replace(family, time=even_mesh(horizon, 1, ()), inner=1, stored=1, graded=False)
    stretch_count, seasons = (
        len(timeline.breaks) + 1,
        max(timeline.paths.affordable_steps, timeline.driver.affordable_steps),
    )
    total = max(total, stretch_count, horizon / (settings.paths.step or np.inf) / finest)
    total = (
        max(total, 4 * seasons / finest, _STEPS_PER_DATE * len(survey.rough_times))
        if has_tolerance(settings)
        else total
    )
    most = max(_MOST_STORED.get(len(family.axes), _MOST_STORED_ABOVE), 2 * stretch_count)
    if any(equation.decision for equation in survey.system.equations):
        cells = np.array([axis.cells for axis in family.axes]) / np.diff(family.box)[:, 0]
        total = max(total, horizon * (survey.steered_speeds * cells).max() / _MOST_COURANT)
        total, most = max(total, _POLICY_TIMES / math.gcd(*family.scales[-2:])), max(most, _POLICY_TIMES)
    if settings.steps:
        steps = max(settings.steps, stretch_count)
        inner, stored = math.ceil(total / steps - 1e-9), 1
    else:
        inner = math.ceil(total / most - 1e-9)
        steps = max(math.ceil(total / inner - 1e-9), stretch_count)
        stored = 2 ** int(math.log2(1.5 * most / steps))
    time = even_mesh(horizon, steps, timeline.breaks)
    late = tuple(
        FULL_GRADING * (end in survey.rough_times or (end == horizon and family.graded)) for end in time.ends[1:]
    )
    return replace(family, time=replace(time, late=late), inner=inner, stored=stored)


def adapted(
    survey: Survey, settings: Settings, family: Family, times: Array, history: list[Array], trials: Trials
) -> Family:
    """With knots that follow the finest level's `history`, and with as much error from each axis as from the steps.

    Trials on the next coarser level halve one at a time. The family shrinks by what all this has gained.
    """
    scale, d, new = family.scales[-2], len(family.axes), replace(family, adapted=True)
    units = aims(survey, settings)[:, None]
    if stretches(settings.grid) and family.nests(scale):
        knots = family.grid(family.scales[-1]).knots
        for number, spacing in enumerate(adapted_spacings(survey, family, knots, times, history, units)):
            new = new if survey.steered_speeds[number] else new.with_axis(number, spacing=spacing)
    if settings.grid.points is not None:
        return new
    below = family.scales[-3]
    halved = [new.with_axis(number, cells=axis.cells * below / scale) for number, axis in enumerate(new.axes)]
    smooth = survey.problem.horizon not in survey.rough_times
    gradings = [
        new,
        *(
            [_with_steps(survey, settings, replace(new, graded=False), new.time.steps * new.inner)]
            * (smooth and new.graded)
        ),
    ]
    longer = [replace(one.level(below), grid=new.grid(scale)) for one in gradings]
    results = trials(
        [family.level(scale), family.level(below), new.level(scale), *(one.level(scale) for one in halved), *longer]
    )
    if any(result is None for result in results[: d + 4]):
        return new
    old, old_below, base, *others = np.array([result / units for result in results if result is not None])
    before, errors = np.abs(old - old_below).max(), np.abs(others - base).reshape(len(others), -1).max(axis=1)
    if len(others) > d + 1:  # Even steps are kept if they come closer to where the graded ones are heading.
        limit = base + (base - others[d]) / ((scale / below) ** 2 - 1)
        gain = np.abs(others[-1] - limit).max() / (np.abs(others[d] - limit).max() + 1e-300)
        new, errors = replace(new, graded=not gain < 1), np.append(errors[:d], errors[d] * min(gain, 1))
    errors = np.maximum(errors, errors.max() / _MOST_SHIFT**4) + 1e-300
    if steady := survey.problem.frame.steady:  # Its steps have no error.
        errors[d] = np.exp(np.log(errors[:d]).mean())
    balanced = float(np.exp(np.log(errors).mean()))
    gain = float(np.clip(np.sqrt(before / ((d + (not steady)) * balanced)), 1, _MOST_SHIFT))
    *in_space, in_time = (significant(shift / gain, 2) for shift in np.sqrt(errors / balanced))
    axes = tuple(axis._replace(cells=axis.cells * shift) for axis, shift in zip(new.axes, in_space, strict=True))
    # Extrapolation leaves order 3 in time and 4 in space, so the steps give way once and no more.
    return replace(new, axes=axes, time_shift=max(in_time, 1.0) if family.adapted else in_time, gain=gain)


def refined(
    survey: Survey, settings: Settings, family: Family, factor: float, edge_factor: float, seconds: float
) -> Family:
    """Finer by about a factor, and in a wider box if the edge's error must fall too. `seconds` are the last pass's."""
    d = len(family.axes)
    power = 1 / (d + (not survey.problem.frame.steady))
    most = float(np.clip(_CHEAP / seconds, _STAGE, _MOST_WORK)) ** power
    factor = factor if factor <= family.gain * most else family.gain * _STAGE**power
    # A coarse grid smears the edge inwards, so the box is doubled only if that is the main error.
    doubles = edge_factor > max(_FAR_OFF, factor**2)
    for _ in range((edge_factor > 0) + doubles):
        boxes, box = widened(survey, family, doubles)
        old, family = family, _respaced(survey, settings, replace(family, boxes=boxes), box)
        for number, (was, now) in enumerate(zip(old.axes, family.axes, strict=True)):
            x = np.union1d(was.spacing.places, now.spacing.places)
            inside = (was.spacing.places[0] <= x) & (x <= was.spacing.places[-1])
            density = np.where(inside, was.spacing.density_at(x), now.spacing.density_at(x))
            if stretches(settings.grid):
                family = family.with_axis(number, spacing=Spacing.of(x, density))
            if settings.grid.points is None:
                family = family.with_axis(number, cells=was.cells * np.trapezoid(density, x))
    if settings.grid.points is None:
        least = _LEAST_CELLS if d <= len(_FIRST_CELLS) else _FIRST_CELLS_ABOVE
        axes = tuple(axis._replace(cells=max(math.ceil(axis.cells * factor - 1e-9), least)) for axis in family.axes)
        family = replace(family, axes=axes)
    total = max(family.time.steps * family.inner * family.time_shift * factor, 2)
    return _resolving(survey, settings, _with_steps(survey, settings, replace(family, time_shift=1.0, gain=1.0), total))
