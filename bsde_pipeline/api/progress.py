"""Show a run's events on stderr: as a bar in a terminal or a notebook, and as plain lines in a log."""

import contextlib
import importlib
import sys
import time
from collections.abc import Iterator

from bsde_pipeline.protocols.progress import Notice, Observer, Progress, ignore

_LOG_SECONDS = 5.0


@contextlib.contextmanager
def show_progress(wanted: bool | None) -> Iterator[Observer]:
    """With `wanted` at None, a log gets notices, and progress only once a run has taken a while."""
    if wanted is False:
        yield ignore
        return
    if not sys.stderr.isatty() and "IPython" not in sys.modules:  # A log has no need to load Rich.
        yield _LogLines(patient=wanted is None)
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    if console.is_jupyter:
        yield _notebook_bar()
        return
    if not sys.stderr.isatty() or console.is_dumb_terminal:
        yield _LogLines(patient=wanted is None)
        return
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=console, redirect_stdout=False, refresh_per_second=5) as bar:
        task = bar.add_task("starting", total=None)

        def observe(event: Progress | Notice) -> None:
            if isinstance(event, Notice):
                console.print(event.text, soft_wrap=True)
            elif event.done == 0:
                bar.reset(task, description=event.label, total=event.total)
            else:
                bar.update(task, description=event.label, completed=event.done, total=event.total)

        yield observe


def _notebook_bar() -> Observer:
    """Plain text that is updated in place, so that it needs no widget extension."""
    display = importlib.import_module("IPython.display").display
    handle = display({"text/plain": "starting"}, raw=True, display_id=True)

    def observe(event: Progress | Notice) -> None:
        if isinstance(event, Notice):
            display({"text/plain": event.text}, raw=True)
        elif 30 * event.done // event.total > 30 * (event.done - 1) // event.total:
            bar = ("━" * (30 * event.done // event.total)).ljust(30, "·")
            handle.update({"text/plain": f"{bar} {event.done}/{event.total} {event.label}"}, raw=True)

    return observe


class _LogLines:
    def __init__(self, patient: bool) -> None:
        self._patient, self._printed = patient, time.monotonic()

    def __call__(self, event: Progress | Notice) -> None:
        due = time.monotonic() - self._printed > _LOG_SECONDS
        if isinstance(event, Notice):
            text = event.text if event.urgent or due or not self._patient else ""
        else:
            quarter = event.done and 4 * event.done // event.total > 4 * (event.done - 1) // event.total
            text = f"{event.label}: {event.done}/{event.total}" if due or (quarter and not self._patient) else ""
        if text:
            print(text, file=sys.stderr, flush=True)
            self._printed = time.monotonic()
