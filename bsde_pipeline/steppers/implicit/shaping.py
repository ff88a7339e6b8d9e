"""Where knots go: at first where paths and the data's kinks are, and then where a pass has found u to bend."""

import numpy as np

from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array
from bsde_pipeline.grids.protocol import tensor_points
from bsde_pipeline.steppers.implicit.mesh import Family, Spot
from bsde_pipeline.steppers.implicit.spacing import Spacing

_SAMPLES = 24
"""Of a density, on each side of each place where it changes fast."""
_THINNING = 2.5
"""In standard deviations. Cells are wider by a factor e^½ here, and ever faster beyond."""
_SPOTS_SHARE = 0.7
"""The knots that kinks and faces attract, beside those that cover where paths go."""
_SOLUTION_SHARE = 0.75
"""The most of an axis's knots that follow the solution. The rest stay where they are needed whatever it is."""
_DOMAIN_SHARE = 0.7
"""Of its first knots, what a padded domain keeps however much the solution bends elsewhere."""
_MOST_TIMES = 12
_ROUNDING = 1e-13


def first_spacing(survey: Survey, family: Family, number: int, ends: Array) -> Spacing:
    x = _samples(survey, family, number, ends)
    return Spacing.of(x, _first_density(survey, family, number, x))


def _samples(survey: Survey, family: Family, number: int, ends: Array) -> Array:
    """Points between the ends, which crowd geometrically towards the domain's ends, each spot, and a boundary."""
    (low, high), spots = survey.domain[number], family.axes[number].spots
    centres = [*spots, Spot(low, (high - low) / 16), Spot(high, (high - low) / 16)]
    limits = zip(ends, survey.region.boundaries.position[number], strict=True)
    centres += [Spot(limit, abs(end - limit)) for end, limit in limits if 0 < abs(end - limit) < np.inf]
    place, width = np.transpose(centres)[..., None]
    away = width * np.sinh(np.arcsinh((ends[1] - ends[0]) / width) * np.linspace(-1, 1, 2 * _SAMPLES + 1))
    return np.unique(np.clip(np.append(place + away, np.linspace(low, high, _SAMPLES)), *ends))


def _first_density(survey: Survey, family: Family, number: int, x: Array) -> Array:
    """Cells are even on the domain, grow with the distance beyond it, and shrink towards an unreached boundary."""
    low, high = survey.domain[number]
    spread = survey.typical_volatility[number] * np.sqrt(survey.problem.horizon)
    width = np.hypot(max(spread, (high - low) / 4), x - np.clip(x, low, high))
    for end, face, limit in zip(x[[0, -1]], (low, high), survey.region.boundaries.position[number], strict=True):
        width *= np.minimum((x - limit) / (face - limit), 1) if np.isfinite(limit) and end != limit else 1
    thinning = family.chances(number, x) ** (1 / _THINNING**2)
    density = _normalised(x, thinning / width)
    if spots := family.axes[number].spots:
        place, core = np.transpose(spots)[..., None]
        density += _SPOTS_SHARE * _normalised(x, thinning * (1 / np.hypot(core, x - place)).sum(axis=0))
    return _normalised(x, density)


def _normalised(x: Array, density: Array) -> Array:
    return density / np.trapezoid(density, x)


def adapted_spacings(
    survey: Survey, family: Family, knots: tuple[Array, ...], times: Array, history: list[Array], tolerances: Array
) -> list[Spacing]:
    """With a density that follows |∂⁴u/∂x⁴|^¼ along each axis, which evens out an error of order 4.

    `history` has u at all of `times` but the last. Each time counts by its share of the horizon and each point by the
    chance that paths get there, while at a barred time the domain counts in full. `tolerances` has shape (unknowns, 1).
    """
    shape, stride = tuple(map(len, knots)), 1 + len(history) // _MOST_TIMES
    barred = np.searchsorted(times, survey.barred_times)
    chosen = np.unique([*range(0, len(history), stride), len(history) - 1, *barred])
    shares = np.diff(np.append(times[chosen], times[-1])) / times[-1]
    table = np.stack([history[index] / tolerances for index in chosen.tolist()]).reshape(len(chosen), -1, *shape)
    chance = np.prod(np.meshgrid(*(family.chances(axis, row) for axis, row in enumerate(knots)), indexing="ij"), axis=0)
    spacings, inside = [], np.ones((1,) * table.ndim, bool)
    if survey.system.problem.has_region:
        t, x = times[chosen][:, None], tensor_points(knots)[:, None]
        inside = np.stack([own.inside(t, x) for own in survey.system.conditions], axis=1).reshape(table.shape)
    for axis, row in enumerate(knots):
        fourth = _fourth_derivative(np.moveaxis(table, axis + 2, -1), row) * np.moveaxis(inside, axis + 2, -1)
        weights = np.moveaxis(chance, axis, -1)
        bends = (
            np.einsum("t,t...->...", shares, fourth) + fourth[np.isin(chosen, barred)].max(axis=0) * (weights == 1)
        ) * weights
        wanted = bends.reshape(-1, len(row)).max(axis=0) ** 0.25
        x = np.union1d(row, _samples(survey, family, axis, row[[0, -1]]))
        # This many cells of that density would meet the tolerance. Where they are few, it is mostly rounding.
        needed = np.trapezoid(wanted, row)
        share = _SOLUTION_SHARE * needed / (needed + 1)
        own = np.interp(x, row, wanted) / (np.trapezoid(wanted, row) or 1)
        first, (low, high) = _first_density(survey, family, axis, x), survey.domain[axis]
        least = _DOMAIN_SHARE * first * ((low <= x) & (x <= high) & (row[-1] - row[0] > high - low))
        spacings.append(Spacing.of(x, np.maximum((1 - share) * first + share * own, least)))
    return spacings


def _fourth_derivative(table: Array, knots: Array) -> Array:
    """Its size at each knot, along the last axis, less what rounding could leave."""
    noise = _ROUNDING * np.abs(table[..., 2:-2]) / np.diff(knots)[1:-2] ** 4
    for order in range(1, 5):
        table = order * np.diff(table) / (knots[order:] - knots[:-order])
    return np.maximum(np.abs(table) - noise, 0).take(np.arange(len(knots)) - 2, axis=-1, mode="clip")
