"""The command that needs no grid, and what `check` says of it."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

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
from bsde_pipeline.errors import InputError, place, printable
from bsde_pipeline.names import SENSITIVITY_ARRAYS

if TYPE_CHECKING:
    from bsde_pipeline.api.estimating import Estimates
    from bsde_pipeline.problem import Problem
    from bsde_pipeline.problem.settings import Settings


def estimate(
    file: File,
    at: At,
    time: Time = None,
    store: Annotated[
        str | None, typer.Option(metavar="PATH", help="A folder or an s3:// address, to resume from.")
    ] = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    gateway: Gateway = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a store that is there.")] = False,
    as_json: Json = False,
    as_csv: Csv = False,
) -> None:
    """Estimate the solution at some points with no grid, in any dimension."""
    from bsde_pipeline.cli import tables

    problem, settings = load_file(file, overrides)
    style, points = tables.style(as_json, as_csv), tables.parse_points(at, problem.frame.dimensions(problem.dimension))
    with running(workers, scheduler, gateway) as (runner, observer):
        from bsde_pipeline.api.estimating import estimate_at

        found = estimate_at(problem, settings, time, points, store, overwrite, runner, observer)
    print_estimates(found, style)
    if found.attributes["status"] != "complete":
        raise typer.Exit(UNTRUSTED)


def print_estimates(found: "Estimates", style: str = "text") -> None:
    from bsde_pipeline.cli import tables
    from bsde_pipeline.problem.dates.spelling import as_text

    rows, names = list(_rows(found)), found.attributes["problem"].get("coordinates", ())
    if "date" in found.variables:
        rows = tables.dated(rows, str(as_text(found.variables["date"].values)))
    if style == "json":
        tables.print_rows(rows, style)
    elif style == "csv":
        tables.print_rows(
            [{name: row[name] for name in (*_CSV, *SENSITIVITY_ARRAYS) if name in row} for row in rows], style, names
        )
    else:
        for row in rows:
            tables.print_rows([{name: row[name] for name in _CSV[:-2] if name in row}], style, names)
            for label, text in _details(row):
                print(printable(f"  {label:<12} {text}"))
    tables.warn(found.attributes["report"]["warnings"])


_CSV = ("time", "date", "x", "unknown", "u", "error", "z", "z_stderr")


def _rows(found: "Estimates") -> Iterator[dict[str, Any]]:
    """A row of results for each point and unknown, with only values that JSON can hold."""
    import numpy as np

    from bsde_pipeline.cli import tables
    from bsde_pipeline.solvers.pathwise.dataset import SOURCES

    points = found.attributes["report"]["points"]
    time = float(np.asarray(found.variables["time"].values))
    unknowns = len(found.attributes["problem"].get("unknowns", [""]))
    columns = {
        name: np.reshape(np.asarray(variable.values), (1 if name == "x" else unknowns, -1, len(points) // unknowns))
        for name, variable in found.variables.items()
        if name not in ("time", "date", "surrogate", "unknown", *SENSITIVITY_ARRAYS)
    }
    held = [np.asarray(found.variables[name].values) for name in SENSITIVITY_ARRAYS if name in found.variables]
    for index, facts in enumerate(points):
        own = {name: values[index % len(values), :, index // unknowns] for name, values in columns.items()}
        row = tables.row(time, own["x"], own["u"][0], own["error"][0], facts.get("unknown", ""))
        row |= {name: own[name].tolist() for name in ("z", "z_stderr") if np.isfinite(own[name]).all()}
        row |= {
            name: float(own[name][0]) for name in ("stderr", "tolerance", "lower", "upper") if np.isfinite(own[name][0])
        }
        sizes = {name: float(own[f"error_{name}"][0]) for name in SOURCES if f"error_{name}" in own}
        row["sources"] = {name: size if math.isfinite(size) else None for name, size in sizes.items() if size}
        if len(held) == len(SENSITIVITY_ARRAYS):
            labels, *sensitivities = map(np.atleast_1d, held)
            tabled = (one.reshape(len(labels), unknowns, -1) for one in sensitivities)
            row |= tables.sensitivities(
                labels.tolist(), *(one[:, index % unknowns, index // unknowns] for one in tabled)
            )
        yield {**row, "trusted": bool(own["trusted"][0]), **facts}


def _details(row: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from bsde_pipeline.cli.tables import sensitivity_lines

    def listed(values: list[float], digits: int) -> str:
        shown = [f"{value:.{digits}g}" for value in values]
        return f"[{', '.join(shown if len(shown) <= 6 else [*shown[:3], '...', shown[-1]])}]"

    if row["u"] is None:
        return
    if "z" in row:
        yield "z", f"{listed(row['z'], 4)}, with standard errors {listed(row['z_stderr'], 2)}"
    yield from sensitivity_lines(row)
    if "tangent_run" in row:
        yield (
            "method",
            f"{row['method']}, {row['steps']} steps, {row['features']} feature{'s' * (row['features'] != 1)}",
        )
        if "horizon" in row:
            yield "horizon", f"{row['horizon']:.3g}, which stands in for an infinite one"
        yield "value", f"tangent run {row['tangent_run']:.8g}, remainder {row['remainder']:.2g}"
    elif row["sources"]:
        yield "method", row["method"]
    if row["sources"]:
        parts = (
            f"{name} {'unbounded' if size is None else format(size, '.2g')}" for name, size in row["sources"].items()
        )
        yield "error", f"{', '.join(parts)}; for a tolerance of {row['tolerance']:.2g}"
    if bounds := [f"{name} {row[name]:.8g}" for name in ("lower", "upper") if name in row]:
        yield "bounds", ", ".join(bounds)
    yield from (("note", note) for note in row.get("notes", []))


def point_lines(problem: "Problem", settings: "Settings") -> Iterator[tuple[str, str]]:
    import numpy as np

    from bsde_pipeline.model.conditions import Conditions
    from bsde_pipeline.solvers.pathwise.estimating import prepare_points

    reason = "there is no domain" if problem.domain is None else "the dimension is too high"
    yield "grid", f"none, since {reason}: use 'bsde estimate'"
    x = np.ones(problem.dimension) if problem.domain is None else problem.domain.mean(axis=1)
    if problem.domain is None and not Conditions(problem.equations[0]).inside(0.0, x[:, None])[0]:
        x = 0 * x
    try:
        (point,) = prepare_points(problem, settings, 0.0, x[:, None])
    except InputError as error:
        yield "at a point", str(error)
        return
    if (plan := point.plan) is not None:
        effect = f"which changes u by up to {plan.fit_error:.1e}" if plan.fit_error else "exactly"
        degree = plan.sampler.interval.polynomials.degree
        yield "method", "one tree, and regression along paths if that will not do"
        yield "driver", f"a polynomial of degree {degree}, {effect}, at {place(None, x)}"
        yield "paths", plan.sampler.interval.paths.scheme
    elif (pilot := point.pilot) is not None:
        yield "method", f"regression along paths, from {pilot.mesh.steps} steps, at {place(None, x)}"
        yield "paths", pilot.model.motion.scheme
        yield from (("note", note) for note in pilot.notes)
    elif point.known and point.known[0].doubt:
        yield "at a point", point.known[0].doubt
