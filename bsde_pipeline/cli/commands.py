"""The commands."""

import shlex
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from bsde_pipeline import __version__
from bsde_pipeline.cli.estimate import estimate
from bsde_pipeline.cli.options import (
    UNTRUSTED,
    At,
    Csv,
    File,
    Gateway,
    Json,
    Overrides,
    Scheduler,
    StorePath,
    Time,
    Workers,
    load_file,
    running,
)
from bsde_pipeline.errors import InputError, require

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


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

    print_check(*load_file(file, overrides))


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
    problem, settings = load_file(file, overrides)
    with running(workers, scheduler, gateway) as (runner, observer):
        from bsde_pipeline.api.solving import solve_into_store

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


app.command()(estimate)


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
