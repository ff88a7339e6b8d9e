"""A finished pass, whether it took its own steps or is extrapolated from levels that did."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.grids import fit_rows
from bsde_pipeline.grids.stencils import resampled
from bsde_pipeline.problem.frame import nearest
from bsde_pipeline.problem.functions import UserFunction
from bsde_pipeline.steppers.interface import Stepper
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.slices import Fitted, Slice, with_conditions

_BATCH = 2**16
"""Values that are extrapolated at once. On a small grid a call for each time would cost more than the work."""


@dataclass(frozen=True, eq=False)
class Solved:
    stepper: Stepper
    outcome: Outcome
    levels: tuple["Solved", ...] = ()
    """One for each of the stepper's."""

    @classmethod
    def extrapolated(cls, stepper: Stepper, levels: Sequence["Solved"]) -> "Solved":
        """Its totals are those of the finest level."""
        draft = cls(stepper, levels[-1].outcome, tuple(levels))
        start = draft._slice(0)
        variance = sum(weight**2 * level.outcome.variance for weight, level in draft._weighted())
        outcome = replace(draft.outcome, u=start.u, continuation=start.continuation, variance=variance)
        outcome.barred_noise = list(
            np.sqrt(
                sum(np.square(weight * np.array(level.outcome.barred_noise)) for weight, level in draft._weighted())
            )
        )
        if len(outcome.replicates):  # Levels that track their noise share one grid.
            outcome.replicates = np.sum([weight * level.outcome.replicates for weight, level in draft._weighted()], 0)
        return replace(draft, outcome=outcome)

    def _weighted(self) -> Iterator[tuple[float, "Solved"]]:
        return zip((level.weight for level in self.stepper.levels), self.levels, strict=True)

    def slices(self) -> Iterator[tuple[int, Slice]]:
        """Of an extrapolated pass: each stored time before the horizon by its index, backwards."""
        indices, count = range(len(self.stepper.times) - 1)[::-1], 1 + _BATCH // self.outcome.u.size
        for first in range(0, len(indices), count):
            yield from zip(batch := indices[first : first + count], self._slices(batch), strict=True)

    def _slice(self, index: int) -> Slice:
        return next(self._slices([index]))

    def _slices(self, indices: Sequence[int]) -> Iterator[Slice]:
        """Each level is constrained first, so that the extrapolation meets an obstacle exactly where all of them do."""
        stepper, times = self.stepper, self.stepper.times[indices].tolist()
        analysis, grid, system = stepper.analysis, stepper.grid, stepper.analysis.system

        def held(x: Array, rows: Iterable[Array]) -> Array:
            """The rows of one time after another."""
            pairs = zip(times, rows, strict=True)
            return np.concatenate([system.constrained_inside(system.side(t, 1), x, row) for t, row in pairs])

        places = zip(self.levels, self._places[indices].T.tolist(), strict=True)
        *coarser, last = slices = [[level.outcome.history[index] for index in own] for level, own in places]
        values = finest = held(grid.points, (part.continuation for part in last))
        for (weight, level), parts in zip(self._weighted(), coarser, strict=False):
            own = level.stepper.grid
            coarse = held(own.points, (part.continuation for part in parts))
            if own is grid:
                values = values + weight * (coarse - finest)
            else:  # Only the small difference is interpolated from the coarser grid.
                assert own.knots and grid.knots
                gap = coarse - resampled(finest, grid.knots, own.knots)
                values = values + weight * resampled(gap, own.knots, grid.knots)
        bound, shape = stepper.settings.bound, (len(times), -1, grid.size)
        values = held(grid.points, (values if bound is None else np.clip(values, -bound, bound)).reshape(shape))
        weights = [level.weight for level in stepper.levels]
        for t, after, own_slices in zip(times, values.reshape(shape), zip(*slices, strict=True), strict=True):
            variance = sum((weight * part.stderr) ** 2 for weight, part in zip(weights, own_slices, strict=True))
            u = with_conditions(analysis, grid, t, after)
            yield own_slices[-1]._replace(u=u, continuation=after, stderr=np.sqrt(variance))

    @cached_property
    def _places(self) -> Array:
        """Shape (times, levels): where each stored time stands among each level's."""
        times = [level.stepper.times for level in self.levels]
        return np.transpose([np.searchsorted(own, nearest(self.stepper.times, own)) for own in times])

    @cached_property
    def starts(self) -> list[Function]:
        """u(0, ·) of each unknown."""
        return self._functions(0.0, Slice(self.outcome.u, self.outcome.continuation))

    @cached_property
    def barred(self) -> list[list[Function]]:
        """The same at each time that the bar covers."""
        stepper, outcome, found = self.stepper, self.outcome, [self.starts]
        for number, t in enumerate(stepper.analysis.barred_times[1:]):
            index = int(np.searchsorted(stepper.times, t))
            if self.levels:
                values = self._slice(index)
            else:
                after = outcome.history[index].continuation if outcome.history else outcome.barred[number]
                values = Slice(with_conditions(stepper.analysis, stepper.grid, t, after), after)
            found.append(self._functions(t, values))
        return found

    def _functions(self, t: float, values: Slice) -> list[Function]:
        """As `evaluate` will give them. That can apply an event only if the event is a formula of one unknown."""
        analysis, grid = self.stepper.analysis, self.stepper.grid
        events = [event for conditions in analysis.system.conditions for event in conditions.events.get(t, [])]
        parts = (part for event in events for part in (event.state, event.value))
        if analysis.system.couples_at(t) or any(isinstance(part, UserFunction) for part in parts):
            return [*map(grid.fit, values.u)]
        return Fitted(analysis, grid, t, values).functions

    def start(self, x: Array) -> Array:
        """Shape (unknowns, times·n), at points of shape (d, n): u at one barred time after another."""
        return np.hstack([[function(x) for function in functions] for functions in self.barred])

    @cached_property
    def profile(self) -> Array:
        """Shape (times, unknowns, watched points): u just after each stored time before the horizon."""
        stepper, history = self.stepper, self.outcome.history
        if self.levels:
            places = self._places[:-1].T
            return np.sum(
                [weight * level.profile[own] for (weight, level), own in zip(self._weighted(), places, strict=True)],
                axis=0,
            )
        if not history:
            return np.array(self.outcome.profile)
        rows = fit_rows(stepper.grid, np.concatenate([values.continuation for values in history]))(stepper.watched)
        rows, system = rows.reshape(len(history), -1, rows.shape[-1]), stepper.analysis.system
        if not system.problem.has_conditions:
            return rows
        pairs = zip(stepper.times.tolist(), rows, strict=False)
        return np.array([system.constrained(system.side(t, 1), stepper.watched, row) for t, row in pairs])
