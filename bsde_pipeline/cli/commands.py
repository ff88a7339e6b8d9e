"""The commands and their options."""

import contextlib
import shlex
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bsde_pipeline import __version__
from bsde_pipeline.errors import InputError, require

if TYPE_CHECKING:
    from bsde_pipeline.pipeline.events import Observer
    from bsde_pipeline.pipeline.runners import Runner
    from bsde_pipeline.problem import Problem
    from bsde_pipeline.settings import Settings

UNTRUSTED = 3

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

File = Annotated[Path, typer.Argument(metavar="FILE", help="A problem file.")]
StorePath = Annotated[str, typer.Argument(metavar="STORE", help="A folder or an s3:// address that 'solve' wrote.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the file: solver.steps=20.")
]
Workers = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Workers to start; by default one per core. 0 uses no cluster.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use the Dask scheduler at this address.")]
Gateway = Annotated[str | None, typer.Option(metavar="URL", help="Start a cluster on this Dask Gateway.")]
At = Annotated[
    list[str],
    typer.Option(metavar="X", help="A point, as comma-separated coordinates, or one number for all. May repeat."),
]
Time = Annotated[float, typer.Option(metavar="T", help="The time.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]


def _load(file: Path, overrides: list[str] | None) -> tuple["Problem", "Settings"]:
    from bsde_pipeline.files import load

    return load(file, overrides or ())


@contextlib.contextmanager
def _running(workers: int | None, scheduler: str | None, gateway: str | None) -> Iterator[tuple["Runner", "Observer"]]:
    from bsde_pipeline.pipeline.clusters import cluster_runner
    from bsde_pipeline.progress import show_progress

    with show_progress(True) as observer, cluster_runner(workers, scheduler, gateway, observer) as runner:
        yield runner, observer


def _version(wanted: bool) -> None:
    if wanted:
        print(f"bsde-pipeline {__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Solve semilinear parabolic PDEs and BSDEs, with an error bar. Start with 'bsde init problem.toml'.

    Exit codes: 0 done, 2 bad input, 3 not to be trusted to the accuracy asked for, 130 interrupted, 1 anything else.
    """


@app.command()
def init(file: File) -> None:
    """Write a commented problem file to start from."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding="utf-8") as new:
            new.write(
                resources.files(__package__).joinpath("starter.toml").read_text("utf-8").replace("FILE", _shown(file))
            )
    except OSError as error:
        raise InputError(f"{file}: cannot create this file: {error.strerror}. Choose another name.") from None
    print(f"Wrote {file}. Edit it, then run: bsde solve {_shown(file)} --store result.zarr")


def _shown(file: Path) -> str:
    return shlex.quote(str(file)) if str(file).isprintable() else "FILE"


@app.command()
def check(file: File, overrides: Overrides = None) -> None:
    """Read a problem and say how it would be solved, without solving it."""
    from bsde_pipeline.cli.reports import print_check

    print_check(*_load(file, overrides))


@app.command()
def solve(
    file: File,
    store: Annotated[str, typer.Option(metavar="PATH", help="A folder or an s3:// address for the solution.")],
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    gateway: Gateway = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a solution that is there.")] = False,
) -> None:
    """Solve a problem on a grid. The same command again resumes."""
    problem, settings = _load(file, overrides)
    with _running(workers, scheduler, gateway) as (runner, observer):
        from bsde_pipeline.pipeline.solving import solve_into_store

        solve_into_store(problem, settings, store, overwrite, runner, observer)
    from bsde_pipeline.cli.reports import print_summary

    if print_summary(store, problem) != "complete":
        raise typer.Exit(UNTRUSTED)


@app.command()
def info(store: StorePath) -> None:
    """Describe a solution: its status, settings and errors."""
    from bsde_pipeline.cli.reports import print_summary

    print_summary(store, detailed=True)


@app.command("eval")
def evaluate(
    store: StorePath,
    at: At,
    time: Time = 0.0,
    z: Annotated[bool, typer.Option("--z", help="Print Z too.")] = False,
    as_json: Json = False,
    as_csv: Csv = False,
) -> None:
    """Print a solution's value at some points."""
    from bsde_pipeline.cli import tables

    style = tables.style(as_json, as_csv)
    tables.print_rows(tables.solution_rows(store, at, time, z), style)


@app.command()
def estimate(
    file: File,
    at: At,
    time: Time = 0.0,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    gateway: Gateway = None,
    as_json: Json = False,
    as_csv: Csv = False,
) -> None:
    """Estimate the solution at some points with no grid, in any dimension."""
    from bsde_pipeline.cli import tables

    problem, settings = _load(file, overrides)
    style, points = tables.style(as_json, as_csv), tables.parse_points(at, problem.dimension)
    with _running(workers, scheduler, gateway) as (runner, observer):
        from bsde_pipeline.pipeline.estimating import estimate_points
        from bsde_pipeline.storage.estimates import doubts

        found = estimate_points(problem, settings, time, points, runner, observer)
    rows = [tables.row(time, x, each.u, each.error) for x, each in zip(points.T, found, strict=True)]
    tables.print_rows(rows, style)
    if warnings := doubts(time, points, found):
        tables.warn(warnings)
        raise typer.Exit(UNTRUSTED)


@app.command()
def plot(
    store: StorePath,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="A .png, .svg or .pdf file.")],
    time: Annotated[float | None, typer.Option(metavar="T", help="The time; by default the earliest done.")] = None,
) -> None:
    """Draw a solution, its Z and, if the problem has an exact solution, its error."""
    require("matplotlib", "plot", "'bsde plot'")
    from bsde_pipeline.cli.plots import draw

    draw(store, output, time)
    print(f"Wrote {output}")
