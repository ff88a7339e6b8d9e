"""The `bsde` command: arguments, printing and plots. Each command imports what it needs, so --help is instant."""

import atexit
import contextlib
import gc
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any

from bsde_pipeline.errors import InputError, InputWarning, NonFiniteError, RunError, printable


class Interrupted(BaseException):
    """A signal asked the run to end. Unlike KeyboardInterrupt, it passes through Typer and Dask unchanged."""


def main() -> None:
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and (name == "SIGINT" or signal.getsignal(number) != signal.SIG_IGN):  # nohup stays in force
            signal.signal(number, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(100_000)  # Imports would trigger hundreds of collections, and our own garbage has few cycles.
    atexit.register(gc.freeze)  # Nor is there any use in collecting on the way out.
    sys.setswitchinterval(5e-4)  # The scheduler, the writer and the main thread hand over often.
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit code."""
    resume = "\nFinished steps are kept. Run the same command again to resume." if "solve" in arguments[:1] else ""
    if "sweep" in arguments[:1] and any(argument.startswith("--store") for argument in arguments):
        resume = "\nFinished members are kept. Run the same command again to resume."
    if list(arguments) == ["init", "--example"]:  # Typer has no options whose value may be left out.
        arguments = ["init", "--list"]
    try:
        from bsde_pipeline.cli.commands import app

        with _plain_warnings():
            app(list(arguments), prog_name="bsde")
    except SystemExit as done:
        return int(done.code or 0)
    except InputError as error:
        code, message = 2, f"Error: {error}"
    except RunError as error:
        code, message = 1, f"Error: {error}{'' if isinstance(error, NonFiniteError) else resume}"
    except Interrupted:
        code, message = 130, f"Interrupted.{resume}"
    print(message, file=sys.stderr)
    return code


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each warning about the input once, and without a line of our source."""
    with warnings.catch_warnings(action="always", category=InputWarning):
        usual, shown = warnings.showwarning, set()

        def show(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
            if not issubclass(category, InputWarning):
                usual(message, category, *place, **options)
            elif str(message) not in shown:
                shown.add(str(message))
                print(printable(f"Warning: {message}"), file=sys.stderr)

        warnings.showwarning = show
        yield


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise Interrupted
