"""Errors of the Greeks at time 0, and of u at later times, from the same trials as the bar. They steer nothing."""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from bsde_pipeline.accuracy.bar import error_bar
from bsde_pipeline.arrays import Array, Function, root_mean_square
from bsde_pipeline.solvers.grid.comparison import Comparison
from bsde_pipeline.solvers.grid.solved import Solved
from bsde_pipeline.steppers.interface import Stepper

NEAR_KINK = 0.1
"""Of the time to a kink or an event. Over this last part u is sharper than a grid for time 0 needs to be."""

_TIME_STENCIL = 4
"""The first stored times, which give ∂u/∂t."""
_SPAN = 1e-4
"""Of the domain, for differences: far within a cell, and clear of rounding."""
_MARGIN = 2
"""A derivative's error peaks within each cell, and the few watched points seldom meet the peak."""
_SAME_TIME = 1e-9


def estimates(passes: Comparison) -> dict[str, Any]:
    """Each is the largest over the domain, as JSON. One that could not be bounded is None."""
    main, stepper, own = passes.main, passes.main.stepper, passes.unknown
    d = stepper.analysis.problem.dimension
    pairs = list(itertools.combinations_with_replacement(range(d), 2))
    rows = cache(lambda solved: _derivatives(stepper, solved.starts[own], pairs))
    draws = np.array([_derivatives(stepper, stepper.grid.fit(draw[own]), pairs) for draw in main.outcome.replicates])
    noise = root_mean_square(draws) if len(draws) else np.zeros((d + len(pairs), 1))
    errors = [_error(passes, lambda solved, k=k: rows(solved)[k], noise[k]) for k in range(len(noise))]  # type: ignore[misc]
    second = dict(zip(pairs, errors[d:], strict=True))
    times, later_noise = _later_times(passes), passes.noise * stepper.later_noise
    # The noise of the first stored times is independent, so a difference divides it by their spacing.
    theta = _error(passes, lambda solved: _time_derivative(solved)[own], later_noise / stepper.times[1])
    # Trials may store the same times, and then share the stencil's own error.
    stencil = float(np.abs(_time_derivative(main) - _time_derivative(main, _TIME_STENCIL - 1))[own].max())

    def later(solved: Solved) -> Array:
        return solved.profile[_among(solved.stepper.times[:-1], times), own]

    return {
        "gradient": errors[:d],
        "hessian": [[second[min(i, j), max(i, j)] for j in range(d)] for i in range(d)],
        "time_derivative": None if theta is None or math.isnan(stencil) else theta + stencil,
        "later_times": _error(passes, later, later_noise) if len(times) else None,
    }


def _error(passes: Comparison, quantity: Callable[[Solved], Array], noise: Array) -> float | None:
    error = error_bar({axis: found.error for axis, found in passes.errors(quantity, np.max(noise)).items()})
    return _MARGIN * error if math.isfinite(error) else None


def _derivatives(stepper: Stepper, function: Function, pairs: list[tuple[int, int]]) -> Array:
    """Rows of the first derivatives, and then of the second ones for these pairs of axes."""
    domain = stepper.analysis.domain
    spans = _SPAN * np.diff(domain)[:, 0]
    x = np.clip(stepper.watched, domain[:, :1] + 2 * spans[:, None], domain[:, 1:] - 2 * spans[:, None])
    axes, (one, other) = np.diag(spans), np.transpose(pairs)
    along, across = axes[:, one] + axes[:, other], axes[:, one] - axes[:, other]
    shifts = np.hstack([axes, along, across])[..., None]
    ahead, behind = function(x[:, None, None] + np.stack([shifts, -shifts], axis=1))
    first, sums = (ahead - behind)[: len(x)] / (2 * spans[:, None]), np.split((ahead + behind)[len(x) :], 2)
    return np.concatenate([first, (sums[0] - sums[1]) / (4 * spans[one] * spans[other])[:, None]])


def _time_derivative(solved: Solved, stencil: int = _TIME_STENCIL) -> Array:
    """By the polynomial through the first stored times; in the root of the time to a kink, if one is ahead."""
    analysis, times = solved.stepper.analysis, solved.stepper.times
    end = min([*analysis.timeline.breaks, times[-1]])
    count = int((times[:-1] <= end * (1 - _SAME_TIME * (end in analysis.rough_times))).sum())
    count = min(count, _TIME_STENCIL) - (_TIME_STENCIL - stencil)
    if count < 2:
        return np.full(solved.profile.shape[1:], np.nan)
    power = 0.5 if end in analysis.rough_times else 1.0
    nodes, table, slope, product = (end - times[:count, None, None]) ** power, solved.profile[:count], 0.0, 1.0
    for order in range(1, count):  # Newton's divided differences
        table = (table[1:] - table[:-1]) / (nodes[order:] - nodes[:-order])
        slope, product = slope + product * table[0], product * (nodes[0] - nodes[order])
    return -power * end ** (power - 1) * np.asarray(slope)


def _later_times(passes: Comparison) -> Array:
    """Those that every pass has stored."""
    stepper = passes.main.stepper
    times, ends = stepper.times[1:-1], np.array([0, *sorted(stepper.analysis.rough_times)])
    for solved in passes.trials.values():
        times = times[_among(times, solved.stepper.times[:-1])]
    near = (times[:, None] > ends[1:] - NEAR_KINK * np.diff(ends)) & (times[:, None] < ends[1:])
    return times[~near.any(axis=1)]


def _among(times: Array, others: Array) -> Array:
    return (np.abs(times[:, None] - others) <= _SAME_TIME * others.max(initial=0)).any(axis=1)
