"""Errors of the Greeks at time 0, and of u at later times, from the same trials as the bar. They steer nothing."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, Function, root_mean_square
from bsde_pipeline.control import sources
from bsde_pipeline.control.comparison import MAIN, Comparison, start_of
from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.quadrature_plan import TIME_STENCIL

_SPAN = 1e-4
"""Of the domain, for differences: far within a cell, and clear of rounding."""
NEAR_KINK = 0.1
"""Of the time to a kink or an event. Over this last part u is sharper than a grid for time 0 needs to be."""
_MARGIN = 2
"""A derivative's error peaks within each cell, and the few watched points seldom meet the peak."""
_SAME_TIME = 1e-9


def estimates(passes: Comparison) -> dict[str, Any]:
    """Each is the largest over the domain, as JSON. One that could not be bounded is None."""
    plan, d = passes.plan, passes.plan.analysis.problem.dimension
    pairs = list(itertools.combinations_with_replacement(range(d), 2))
    rows = _each(passes, lambda each, outcome: _derivatives(plan, start_of(each, outcome), pairs))
    draws = np.array([_derivatives(plan, plan.grid.fit(each), pairs) for each in passes.main.replicates])
    noise = root_mean_square(draws) if len(draws) else np.zeros((d + len(pairs), 1))
    errors = [_error(passes, {name: each[k] for name, each in rows.items()}, noise[k]) for k in range(len(noise))]
    second = dict(zip(pairs, errors[d:], strict=True))
    times = _later_times(passes)
    later = _each(passes, lambda each, outcome: outcome.profile[_among(outcome.profile[:, 0], times), 1:])
    # The noise of the first stored times is independent, so a difference divides it by their spacing.
    spacing = plan.times[1] - plan.times[0]
    theta = _error(passes, _each(passes, _time_derivative), passes.noise * plan.later_noise / spacing)
    # Trials may store the same times, and then share the stencil's own error.
    stencil = float(
        np.abs(_time_derivative(plan, passes.main) - _time_derivative(plan, passes.main, TIME_STENCIL - 1)).max()
    )
    return {
        "gradient": errors[:d],
        "hessian": [[second[min(i, j), max(i, j)] for j in range(d)] for i in range(d)],
        "time_derivative": None if theta is None or math.isnan(stencil) else theta + stencil,
        "later_times": _error(passes, later, passes.noise * plan.later_noise) if len(times) else None,
    }


def _each(passes: Comparison, quantity: Callable[[Plan, Outcome], Array]) -> dict[str, Array]:
    found = {name: quantity(passes.tried[name], outcome) for name, outcome in passes.results.items()}
    return found | {MAIN: quantity(passes.plan, passes.main)}


def _error(passes: Comparison, values: dict[str, Array], noise: Array) -> float | None:
    error = sources.total(
        sources.measure(replace(passes, values=values, noise=noise.max(keepdims=True), of_start=False))
    )
    return _MARGIN * error if math.isfinite(error) else None


def _derivatives(plan: Plan, function: Function, pairs: list[tuple[int, int]]) -> Array:
    """Rows of the first derivatives, and then of the second ones for these pairs of axes."""
    domain = plan.analysis.domain
    spans = _SPAN * np.diff(domain)
    x = np.clip(plan.watched, domain[:, :1] + 2 * spans, domain[:, 1:] - 2 * spans)
    shifts = np.diag(spans[:, 0])[:, :, None]
    rows = [(function(x + each) - function(x - each)) / (2 * each.sum()) for each in shifts]
    for i, j in pairs:
        along, across = shifts[i] + shifts[j], shifts[i] - shifts[j]
        corners = function(np.stack([x + along, x - along, x + across, x - across], axis=1))
        rows.append((corners[0] + corners[1] - corners[2] - corners[3]) / (4 * spans[i] * spans[j]))
    return np.array(rows)


def _time_derivative(plan: Plan, outcome: Outcome, stencil: int = TIME_STENCIL) -> Array:
    """By the polynomial through the first stored times; in the root of the time to a kink, if one is ahead."""
    end = min([*plan.analysis.timeline.breaks, plan.times[-1]])
    rows = outcome.profile[outcome.profile[:, 0] <= end * (1 - _SAME_TIME * (end in plan.analysis.rough_times))]
    rows = rows[: min(len(rows), TIME_STENCIL) - (TIME_STENCIL - stencil)]
    if len(rows) < 2:
        return np.full(plan.watched.shape[1], np.nan)
    power = 0.5 if end in plan.analysis.rough_times else 1.0
    nodes, table, slope, product = (end - rows[:, :1]) ** power, rows[:, 1:], 0.0, 1.0
    for order in range(1, len(rows)):  # Newton's divided differences
        table = (table[1:] - table[:-1]) / (nodes[order:] - nodes[:-order])
        slope, product = slope + product * table[0], product * (nodes[0] - nodes[order])
    return -power * end ** (power - 1) * np.asarray(slope)


def _later_times(passes: Comparison) -> Array:
    """Those that every pass has stored."""
    times, ends = passes.main.profile[1:, 0], np.array([0, *sorted(passes.plan.analysis.rough_times)])
    for outcome in passes.results.values():
        times = times[_among(times, outcome.profile[:, 0])]
    near = (times[:, None] > ends[1:] - NEAR_KINK * np.diff(ends)) & (times[:, None] < ends[1:])
    return times[~near.any(axis=1)]


def _among(times: Array, others: Array) -> Array:
    return (np.abs(times[:, None] - others) <= _SAME_TIME * others.max(initial=0)).any(axis=1)
