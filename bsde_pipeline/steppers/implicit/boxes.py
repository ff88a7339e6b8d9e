"""The box that an implicit pass covers, and wider ones to measure what its edge does."""

import math
from dataclasses import replace

import numpy as np

from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.analysis.walls import enclosed
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids import FullGrid
from bsde_pipeline.steppers.implicit.mesh import Family, ImplicitMesh

_LEAST_REACH = 4
"""In standard deviations. The coefficients must exist at least this far out."""
_MARGIN = 0.5
"""Standard deviations beyond those at which the chance to get there is the tolerance over the solution's size."""
_LEAST_PADDING = 0.02
"""Of the domain's width, per standard deviation. An open side that nothing was seen to cross still gets a trial."""
_FURTHER = 1.5
"""A trial's box lies at least so many standard deviations further out."""
_GROWTH, _MOST_ADDED = 1.15, 0.3
"""Of each cell that a trial adds, and the most that it adds on a side as a share of the cells that were there."""
_MOST_STRETCH = 1e3
_OUTWARD = np.array([-1, 1])
_MEND = "Paths from the domain go there. Make it finite there, or keep them out with solver.grid.box."


def first_boxes(survey: Survey, demand: float) -> tuple[Array, Array]:
    """A box for each standard deviation, and the one to cover if the solution's size is `demand` tolerances."""
    domain, region = survey.domain, survey.region
    if survey.fixed_box is not None:
        survey.check_conditions(survey.fixed_box)
        return region.boxes, survey.fixed_box
    limits, levels = region.boundaries.position, np.arange(len(region.boxes))[:, None, None]
    least = domain + _OUTWARD * np.minimum(_LEAST_PADDING * levels * np.diff(domain), np.abs(limits - domain) / 2)
    padded = replace(region, boxes=_OUTWARD * np.maximum(_OUTWARD * region.boxes, _OUTWARD * least))
    box = padded.box(max(math.sqrt(2 * math.log(max(demand, 1))) + _MARGIN, _LEAST_REACH))
    if not _exists(survey, box):
        survey.check(needed := region.box(_LEAST_REACH), _MEND)
        survey.check_conditions(needed)
        box = _as_far_as_exists(survey, needed, box)
    return padded.boxes, box


def _exists(survey: Survey, box: Array) -> bool:
    try:
        survey.check(box, "")
        survey.check_conditions(box)
    except InputError:
        return False
    return True


def _as_far_as_exists(survey: Survey, box: Array, wider: Array) -> Array:
    """The box, with those sides of a wider one up to which the coefficients exist."""
    for axis, side in np.argwhere(box != wider).tolist():
        moved = box.copy()
        moved[axis, side] = wider[axis, side]
        box = moved if _exists(survey, moved) else box
    return box


def _stretch(survey: Survey, boxes: Array) -> Array:
    """By what multiple of itself a steady state's padding grows, for what comes from afar may fade only as a power.

    Under a discount, it is what takes the paths from 4 deviations to 6, and so about squares their chance. Without one,
    the padding is squared in widths of the domain.
    """
    near, far = (np.abs(survey.region.box(reach) - survey.domain) for reach in (_LEAST_REACH, _LEAST_REACH + 2))
    stretch = far / near - 1 if survey.problem.decay else np.abs(boxes - survey.domain) / np.diff(survey.domain)
    return np.clip(np.nan_to_num(stretch), 1, _MOST_STRETCH)


def _doubled(survey: Survey, boxes: Array, inner: Array) -> Array:
    """Twice as far from an inner box; or, towards a boundary that is never reached, twice as far in the logarithm."""
    limits = survey.region.boundaries.position
    if survey.problem.frame.steady:
        inner = np.where(np.isfinite(limits), inner, boxes - (boxes - inner) * _stretch(survey, boxes))
    towards = limits + (boxes - limits) ** 2 / (inner - limits)
    return np.where(boxes == limits, boxes, np.where(np.isfinite(limits), towards, 2 * boxes - inner))


def _wider_box(survey: Survey, family: Family, inner: Array) -> Array:
    box, guess = family.box, replace(survey.region, boxes=family.boxes)
    wider = _doubled(survey, box, inner)
    for axis, ends in enumerate(box):
        further = [guess.box(reach + _FURTHER)[axis, side] for side, reach in enumerate(guess.distance(axis, ends))]
        wider[axis] = _OUTWARD * np.maximum(_OUTWARD * wider[axis], _OUTWARD * further)
    if survey.fixed_box is not None:  # It may be far too narrow.
        wider = _OUTWARD * np.maximum(_OUTWARD * wider, _OUTWARD * guess.box(_LEAST_REACH + _FURTHER))
    needed = enclosed([part.problem for part in survey.parts], wider[None], survey.domain)[0]
    wider = np.where(_OUTWARD * (needed - box) > 0, wider, box)
    wider = np.where(wider == box, box, box + np.vectorize(significant)(wider - box, 6))
    wider = np.where(_OUTWARD * (wider - survey.region.boundaries.position) < 0, wider, box)
    return wider if _exists(survey, wider) else _as_far_as_exists(survey, box, wider)


def widened(survey: Survey, family: Family, sweep_too: bool) -> tuple[Array, Array]:
    """The boxes and the box for a next pass: with twice the padding for the noise, or for the drift's sweep too."""
    inner = survey.domain if sweep_too else family.boxes[0]
    return _doubled(survey, family.boxes, inner), _wider_box(survey, family, inner)


def on_wider_box(survey: Survey, mesh: ImplicitMesh) -> ImplicitMesh | None:
    """With the same knots and further ones beyond them, so that only the edge changes. None if none can be added."""
    wider = _wider_box(survey, mesh.family, survey.domain)
    if (wider == mesh.family.box).all():
        return None
    rows = zip(mesh.grid.knots, wider, survey.region.boundaries.position, strict=True)
    knots = tuple(
        np.concatenate([-_beyond(-row[::-1], -ends[0], -limits[0])[::-1], row, _beyond(row, ends[1], limits[1])])
        for row, ends, limits in rows
    )
    return replace(mesh, grid=FullGrid(knots, mesh.grid.interpolation))


def _beyond(knots: Array, end: float, limit: float) -> Array:
    """Knots from the last on to an end, in cells that grow from the last one's width; in the logarithm near a limit."""
    if end == knots[-1]:
        return np.empty(0)
    near = np.isfinite(limit)
    before, last, far = -np.log(limit - np.append(knots[-2:], end)) if near else np.append(knots[-2:], end)
    count = math.log1p((_GROWTH - 1) * (far - last) / (last - before)) / math.log(_GROWTH)
    cells = min(math.ceil(count), math.ceil(_MOST_ADDED * len(knots)))
    steps = np.cumsum(_GROWTH ** (np.arange(cells) * max(count / cells, 1)))
    added = last + (far - last) * steps / steps[-1]
    return np.append((limit - np.exp(-added) if near else added)[:-1], end)
