"""What can go wrong, and the phrases that many messages share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

from bsde_pipeline.vocabulary import translations, unsupported


class InputError(ValueError):
    """The problem, the settings or the store cannot be used as given. Nothing was changed."""


class RunError(RuntimeError):
    """A run stopped early. Its finished steps are kept."""


class NonFiniteError(RunError):
    """A value became NaN or infinite during a run."""


class BlowUpError(NonFiniteError):
    """The solution grows without bound before time 0."""


class OverBudgetError(RunError):
    """A pass was given up because it took more work than it was allowed."""


class AccuracyWarning(UserWarning):
    """The result may be less accurate than was asked."""


class InputWarning(UserWarning):
    """The input was read in a way that its author may not have meant."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers our word for another tool's, or the nearest known name, then lists the known ones."""
    by_lower = {word.lower(): word for word in sorted(known)}
    for ours, note in translations(name):
        if ours in by_lower:
            return f"Did you mean '{ours}'? {note} Known: {shorten(', '.join(by_lower.values()), 400)}.".replace(
                "  ", " "
            )
    if limit := unsupported(name):
        return limit
    near = difflib.get_close_matches(name[:80].lower(), by_lower, n=1, cutoff=0.6)
    near = near or [word for word in by_lower if len(name) > 2 and word.startswith(name.lower())]
    guess = f"Did you mean '{by_lower[near[0]]}'? " if near else ""
    return f"{guess}Known: {shorten(', '.join(by_lower.values()), 400)}."


def shorten(text: str, limit: int = 80) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def printable(text: str) -> str:
    """Text from a file or a store may be a stranger's, so it gets no control over the terminal."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def place(t: float | None, x: Iterable[float]) -> str:
    """A point of time and space, as messages print it."""
    coordinates = shorten(", ".join(f"{value + 0.0:.6g}" for value in x), 120)
    return f"x = [{coordinates}]" if t is None else f"t = {t:.6g}, x = [{coordinates}]"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with the '{extra}' extra. "
            f'In a checkout of bsde-pipeline, run: pip install ".[{extra}]"'
        ) from error
