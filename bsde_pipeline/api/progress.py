"""Show a run's events on stderr: as a bar in a terminal or a notebook, and as plain lines in a log."""

import contextlib
import importlib
import sys
import threading
import time
from collections.abc import Iterator

from bsde_pipeline.protocols.progress import Notice, Observer, Progress, ignore

_LOG_SECONDS = 4.0
"""The longest silence in a log. A busy machine then still prints a line every five seconds."""


@contextlib.contextmanager
def show_progress(wanted: bool | None) -> Iterator[Observer]:
    """With `wanted` at None, a log gets notices, and progress only once a run has taken a while."""
    if wanted is False:
        yield ignore
        return
    if not sys.stderr.isatty() and "IPython" not in sys.modules:  # A log has no need to load Rich.
        with _LogLines(patient=wanted is None) as log:
            yield log
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    if console.is_jupyter:
        yield _notebook_bar()
        return
    if not sys.stderr.isatty() or console.is_dumb_terminal:
        with _LogLines(patient=wanted is None) as log:
            yield log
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
    """A line for each notice and each quarter of a stage; and from a thread, one whenever the log has been silent.

    A patient log leaves out the quarters, and at first all notices but the urgent.
    """

    def __init__(self, patient: bool) -> None:
        self._patient, self._state = patient, "preparing"
        self._started = self._printed = time.monotonic()
        self._ended, self._printing = threading.Event(), threading.Lock()
        self._heart = threading.Thread(target=self._beat, name="bsde-progress", daemon=True)

    def __enter__(self) -> Observer:
        self._heart.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        self._heart.join()

    def __call__(self, event: Progress | Notice) -> None:
        if isinstance(event, Notice):
            if event.urgent or not self._patient or time.monotonic() - self._started > _LOG_SECONDS:
                self._print(event.text)
            return
        self._state = f"{event.label}: {event.done}/{event.total}"
        quarter = event.done and 4 * event.done // event.total > 4 * (event.done - 1) // event.total
        if quarter and not self._patient:
            self._print(self._state)

    def _beat(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # The log was closed.
            while not self._ended.wait(self._printed + _LOG_SECONDS - time.monotonic()):
                if (now := time.monotonic()) >= self._printed + _LOG_SECONDS:
                    self._print(f"{self._state}, after {now - self._started:.0f} s")

    def _print(self, text: str) -> None:
        with self._printing:
            print(text, file=sys.stderr, flush=True)
            self._printed = time.monotonic()
