"""The command that needs no grid, and what `check` says of it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import typer

from bsde_pipeline.cli.options import (
    UNTRUSTED,
    At,
    Csv,
    File,
    Gateway,
    Json,
    Overrides,
    Scheduler,
    Time,
    Workers,
    load_file,
    running,
)
from bsde_pipeline.errors import InputError, place

if TYPE_CHECKING:
    from bsde_pipeline.problem import Problem
    from bsde_pipeline.problem.settings import Settings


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

    problem, settings = load_file(file, overrides)
    style, points = tables.style(as_json, as_csv), tables.parse_points(at, problem.dimension)
    with running(workers, scheduler, gateway) as (runner, observer):
        from bsde_pipeline.solvers.pathwise.dataset import doubts
        from bsde_pipeline.solvers.pathwise.one_tree import estimate_points

        found = estimate_points(problem, settings, time, points, runner, observer)
    rows = [tables.row(time, x, each.u, each.error) for x, each in zip(points.T, found, strict=True)]
    tables.print_rows(rows, style)
    if warnings := doubts(time, points, found):
        tables.warn(warnings)
        raise typer.Exit(UNTRUSTED)


def point_lines(problem: "Problem", settings: "Settings") -> Iterator[tuple[str, str]]:
    import numpy as np

    from bsde_pipeline.solvers.pathwise.tree_plan import plan_point

    reason = "there is no domain" if problem.domain is None else "the dimension is too high"
    yield "grid", f"none, since {reason}: use 'bsde estimate'"
    x = np.ones(problem.dimension) if problem.domain is None else problem.domain.mean(axis=1)
    try:
        plan = plan_point(problem, settings, 0.0, x)
    except InputError as error:
        yield "at a point", str(error)
        return
    effect = f"which changes u by up to {plan.fit_error:.1e}" if plan.fit_error else "exactly"
    yield "driver", f"a polynomial of degree {plan.sampler.interval.polynomials.degree}, {effect}, at {place(None, x)}"
    yield "paths", plan.sampler.interval.paths.scheme
