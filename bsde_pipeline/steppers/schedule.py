"""Methods A and B and the Picard scheme, as descriptions of steps.

Each step estimates v at one stored time by trees that run to the end of its interval. The methods differ only in which
earlier results a step takes as its localiser.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Function, Time


class Slot(NamedTuple):
    """Names v at one stored time in one sweep. At the last time it stands for g."""

    sweep: int
    time: int
    """An index into the stored times."""


@dataclass(frozen=True)
class Step:
    slot: Slot
    terminal: Slot
    localiser: tuple[Slot, ...]
    """In order of time. If empty, the localiser is the prior."""
    linear: bool
    """Whether the localiser is linear between its times, or holds the value at the next one."""
    inner: bool
    """Whether Picard's wider bound M_h∘ applies in place of M."""


@dataclass(frozen=True)
class Scheme:
    method: str
    steps: int
    substeps: int
    sweeps: int

    @property
    def last(self) -> int:
        """The index of time T."""
        return self.steps * self.substeps

    def sweep(self, sweep: int) -> Iterator[Step]:
        """One sweep's steps, backwards in time."""
        for index in reversed(range(self.last)):
            end = (index // self.substeps + 1) * self.substeps
            if sweep:
                localiser = tuple(Slot(sweep - 1, time) for time in range(index, end + 1))
            elif self.method == "picard":
                localiser = ()
            else:
                localiser = tuple(Slot(0, time) for time in range(index + 1, end + 1))
            inner = self.method == "picard" and index % self.substeps > 0
            yield Step(Slot(sweep, index), Slot(sweep, end), localiser, sweep > 0, inner)


@dataclass(frozen=True)
class TimeInterpolant:
    """A function of (t, x) made of functions of x at increasing times."""

    times: Array
    functions: Sequence[Function]
    linear: bool

    def __call__(self, t: Time, x: Array) -> Array:
        first = int(self.linear)
        if len(self.times) == first + 1:
            return self._between(first, t, x)
        batch = np.broadcast_shapes(np.shape(t), x.shape[1:])
        t, x = np.broadcast_to(t, batch), np.broadcast_to(x, (len(x), *batch))
        upcoming = np.clip(np.searchsorted(self.times, t), first, len(self.times) - 1)
        result = np.empty(batch)
        for index in np.unique(upcoming):
            here = upcoming == index
            result[here] = self._between(index, t[here], x[:, here])
        return result

    def _between(self, index: int, t: Time, x: Array) -> Array:
        later = self.functions[index](x)
        if not self.linear:
            return later
        share = (self.times[index] - t) / (self.times[index] - self.times[index - 1])
        return later + share * (self.functions[index - 1](x) - later)
