"""The options that commands share, and what they set up."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bsde_pipeline.errors import RunError

if TYPE_CHECKING:
    from bsde_pipeline.problem import Problem
    from bsde_pipeline.problem.settings import Settings
    from bsde_pipeline.protocols.progress import Observer
    from bsde_pipeline.protocols.runner import Runner

UNTRUSTED = 3
_PRELOAD = "bsde_pipeline.api.preload"


File = Annotated[Path, typer.Argument(metavar="FILE", help="A problem file.")]
StorePath = Annotated[
    str, typer.Argument(metavar="STORE", help="A folder or an s3:// address that 'solve' wrote, or its netCDF export.")
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the file: solver.steps=20.")
]
Workers = Annotated[
    int | None,
    typer.Option(min=0, metavar="N", help="Workers to start, or 0. By default one per core, once work repays them."),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use the Dask scheduler at this address.")]
Gateway = Annotated[str | None, typer.Option(metavar="URL", help="Start a cluster on this Dask Gateway.")]
At = Annotated[
    list[str],
    typer.Option(metavar="X", help="A point, as in 100,0.04 or S=100,v=0.04, or one number for all. May repeat."),
]
Time = Annotated[
    str | None,
    typer.Option(metavar="T", help="A number, a date or a tenor. By default 0, or with initial the horizon."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]


def load_file(file: Path, overrides: list[str] | None) -> tuple["Problem", "Settings"]:
    from bsde_pipeline.problem.files import load
    from bsde_pipeline.problem.settings import requested

    problem, settings = load(file, overrides or ())
    return problem, requested(settings)


@contextlib.contextmanager
def running(workers: int | None, scheduler: str | None, gateway: str | None) -> Iterator[tuple["Runner", "Observer"]]:
    from bsde_pipeline.api.progress import show_progress
    from bsde_pipeline.execution.clusters import cluster_runner

    with show_progress(True) as observer, cluster_runner(workers, scheduler, gateway, observer, _PRELOAD) as runner:
        try:
            yield runner, observer
        except EOFError as error:  # Typer would take it for the end of a prompt, and say only "Aborted!".
            raise RunError(f"A file or a connection ended too soon: {error!r}.") from error
