"""The schema of a result, and whatever keeps one: a store, or memory."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from bsde_pipeline.arrays import Array

Rows = Mapping[str, Array]


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    values: Array | None = None
    """A coordinate's values. Data starts as NaN."""
    description: str = ""
    chunks: tuple[int, ...] = ()
    """Their shape, if the data are filled block by block."""
    blank_text: str | None = None
    """What data start as, if they are text."""


class Layout(NamedTuple):
    """A dataset before any data is in it."""

    key: str
    """Names the pass that fills it."""
    variables: Mapping[str, Variable]
    """Data whose first dimension is "time" is committed one time after another, and in this order."""
    attributes: Mapping[str, Any]
    forward: bool = False
    """Whether times are committed from the first, and not from the last."""


class Shelf(Protocol):
    """Named groups of arrays, which are no part of the dataset and let a run resume."""

    def get(self, name: str) -> dict[str, Array] | None:
        """None if the group is not there whole."""

    def put(self, name: str, arrays: Mapping[str, Any]) -> None: ...

    def clear(self) -> None: ...


class Archive(Protocol):
    @property
    def durable(self) -> bool:
        """Whether it outlives the process, so that work in progress is worth shelving."""

    @property
    def settled(self) -> bool:
        """Whether the dataset holds a finished result, which only a final pass may replace."""

    def shows(self, key: str) -> bool:
        """Whether the dataset is laid out for this pass."""

    def publish(self, layout: Layout) -> None:
        """Lay the dataset out. Times that it already holds of the same pass are kept."""

    def read(self, index: int) -> Rows | None:
        """One time of the dataset, or None if it is not there whole."""

    def commit(self, index: int, rows: Rows) -> None: ...

    def shelf(self, name: str) -> Shelf: ...

    def finish(self, status: str, report: Mapping[str, Any], values: Mapping[str, Any]) -> None:
        """Close the run with `values` for the data that has no time. An "unmet" run keeps the shelf named RESULTS."""


RESULTS = "results"
