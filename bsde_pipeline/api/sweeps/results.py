"""A sweep's arrays as the coordinator holds them, and the blocks of members in which they are stored."""

import math
import sys
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from bsde_pipeline.api.sweeps.axes import values_of
from bsde_pipeline.api.sweeps.members import COMPLETE, FAILED, PENDING, UNMET, Member, Members
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.protocols.archive import Variable
from bsde_pipeline.steppers.memory import as_bytes, memory_limit

_BLOCK_MEMBERS, _BLOCK_VALUES = 256, 2**18
"""The most in one chunk. A chunk is written again whenever it has gained members."""
_TEXTS = {"solved_by": "", "reason": "", "status": PENDING}
"""With the value of a member that is not done. The status is written last, so that it vouches for the rest."""
_DESCRIPTIONS = {
    "u": "solution",
    "error": "bound on the error of u",
    "solved_by": "the stepper that solved a member, or estimate",
    "reason": "why a member is not complete",
    "status": "pending, complete, unmet or failed",
}
_MOST_NAMED = 3


class Results:
    def __init__(self, members: Members, dimensions: Mapping[str, Mapping[str, int]]) -> None:
        self._axes, self._dimensions = members.axes, {**dimensions, **{name: {} for name in _TEXTS}}
        self.shape = tuple(len(axis.values) for axis in members.axes)
        self.count, sizes = math.prod(self.shape), [*map(math.prod, members.shapes.values())]
        if (need := 8 * self.count * (sum(sizes) + len(_TEXTS))) > memory_limit():
            raise InputError(f"over: the results need {as_bytes(need)}, more than this machine has. Split the sweep.")
        self.arrays = {name: np.full(self.shape + own, np.nan) for name, own in members.shapes.items()}
        for name, blank in _TEXTS.items():
            self.arrays[name] = np.empty(self.shape, object)
            self.arrays[name].fill(blank)
        self.block = _block(self.shape, max(min(_BLOCK_MEMBERS, _BLOCK_VALUES // max(sizes)), 1))
        self.changed: set[tuple[int, ...]] = set()
        """The positions of the blocks that have gained members since they were stored."""

    def variables(self) -> dict[str, Variable]:
        over = tuple(axis.name for axis in self._axes)
        return {
            name: Variable(
                (*over, *own),
                self.arrays[name].shape,
                description=_DESCRIPTIONS.get(name, name.replace("_", " ")),
                chunks=(*self.block, *own.values()),
                blank_text=_TEXTS.get(name),
            )
            for name, own in self._dimensions.items()
        }

    def add(self, number: int, member: Member) -> None:
        index = np.unravel_index(number, self.shape)
        for name, values in self.arrays.items():
            values[index] = sys.intern(getattr(member, name)) if name in _TEXTS else member.values.get(name, np.nan)
        self.changed.add(tuple(int(at) // size for at, size in zip(index, self.block, strict=True)))

    def positions(self) -> list[tuple[int, ...]]:
        return [*np.ndindex(*(math.ceil(size / step) for size, step in zip(self.shape, self.block, strict=True)))]

    def at(self, position: tuple[int, ...]) -> dict[str, Array]:
        """Views of one block."""
        place = tuple(slice(at * size, (at + 1) * size) for at, size in zip(position, self.block, strict=True))
        return {name: values[place] for name, values in self.arrays.items()}

    def numbers(self, *statuses: str) -> Array:
        return np.flatnonzero(np.isin(self.arrays["status"], np.array(statuses, object)))

    def report(self) -> dict[str, Any]:
        counts, said = Counter(self.arrays["status"].flat), []
        for status, verb in ((FAILED, "failed"), (UNMET, "may be less accurate than was asked")):
            for number in self.numbers(status)[:_MOST_NAMED].tolist():
                pairs = zip(self._axes, values_of(self._axes, number), strict=True)
                name = ", ".join(f"{axis.name} = {value}" for axis, value in pairs)
                said.append(f"The member with {name} {verb}: {self.arrays['reason'].flat[number]}")
            if counts[status] > _MOST_NAMED:
                said.append(f"{counts[status] - _MOST_NAMED:,} more {verb}. See the variables 'status' and 'reason'.")
        return {"members": {status: counts[status] for status in (COMPLETE, UNMET, FAILED)}, "warnings": said}


def _block(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Whole along the last dimensions, so that members which are solved in turn share a block."""
    block: list[int] = []
    for size in reversed(shape):
        block.insert(0, max(min(size, most // math.prod(block)), 1))
    return tuple(block)
