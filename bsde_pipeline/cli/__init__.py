"""The `bsde` command: arguments, printing and plots. Each command imports what it needs, so --help is instant."""

import atexit
import gc
import signal
import sys
from types import FrameType

from bsde_pipeline.errors import InputError, RunError

INTERRUPTED = 130


class Interrupted(BaseException):
    """A signal asked the run to end. Unlike KeyboardInterrupt, it passes through Click and Dask unchanged."""


def main() -> None:
    ending = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    for number in ending:
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:  # nohup stays in force
            signal.signal(number, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(100_000)  # Imports would trigger hundreds of collections, and our own garbage has few cycles.
    atexit.register(gc.freeze)  # Nor is there any use in collecting on the way out.
    sys.setswitchinterval(5e-4)  # The scheduler, the writer and the main thread hand over often.
    try:
        from bsde_pipeline.cli.commands import app

        app(prog_name="bsde")
    except InputError as error:
        _leave(2, f"Error: {error}")
    except RunError as error:
        _leave(1, f"Error: {error}{_resume('Finished steps are kept. ')}")
    except Interrupted:
        _leave(INTERRUPTED, f"Interrupted.{_resume('Finished steps are kept. ')}")


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise Interrupted


def _resume(prefix: str) -> str:
    return f"\n{prefix}Run the same command again to resume." if "solve" in sys.argv[1:2] else ""


def _leave(code: int, message: str) -> None:
    print(message, file=sys.stderr)
    sys.exit(code)
