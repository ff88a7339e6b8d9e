"""Progress as small events, which bars and logs subscribe to."""

from collections.abc import Callable
from typing import NamedTuple


class Progress(NamedTuple):
    label: str
    done: int
    total: int


class Notice(NamedTuple):
    text: str
    urgent: bool = False
    """Whether even a quiet log should show it."""


Observer = Callable[[Progress | Notice], None]


def ignore(event: Progress | Notice) -> None:
    """The observer of a run that nobody watches."""
