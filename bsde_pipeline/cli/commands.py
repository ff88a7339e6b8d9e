"""The commands."""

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
from bsde_pipeline.cli.starting import init
from bsde_pipeline.cli.sweep import sweep
from bsde_pipeline.errors import require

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


app.command()(init)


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

    if not print_summary(store, problem):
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
    time: Time = None,
    z: Annotated[bool, typer.Option("--z", help="Print Z too.")] = False,
    greeks: Annotated[bool, typer.Option("--greeks", help="Print the gradient, the Hessian and ∂u/∂t too.")] = False,
    as_json: Json = False,
    as_csv: Csv = False,
) -> None:
    """Print a solution's value at some points."""
    from bsde_pipeline.cli import tables
    from bsde_pipeline.cli.values import print_values

    print_values(store, at, time, z, greeks, tables.style(as_json, as_csv))


app.command()(estimate)
app.command()(sweep)


@app.command()
def plot(
    store: StorePath,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="A .png, .svg or .pdf file.")],
    time: Annotated[
        str | None, typer.Option(metavar="T", help="A number, a date or a tenor; by default the last one solved.")
    ] = None,
) -> None:
    """Draw a solution, its Z and, if the problem has an exact solution, its error."""
    require("matplotlib", "plot", "'bsde plot'")
    from bsde_pipeline.cli.plots import draw

    draw(store, output, time)
    print(f"Wrote {output}")


@app.command()
def export(
    store: StorePath,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="A .nc or .csv file.")],
) -> None:
    """Write a solution as one netCDF or CSV file."""
    from bsde_pipeline.cli.tables import warn
    from bsde_pipeline.solution import export
    from bsde_pipeline.storage.reading import open_dataset

    ds = open_dataset(store)
    export.export(ds, output)
    unfinished = ["This run is not finished: steps are missing, and the others may come from a first, coarse pass."]
    if "over" in ds.attrs:
        unfinished = ["This sweep is not finished: some members are pending."]
    warn(ds.attrs["report"]["warnings"] if "report" in ds.attrs else unfinished)
    print(f"Wrote {output}")
