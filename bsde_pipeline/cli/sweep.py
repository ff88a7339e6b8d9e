"""The command that solves many variants of a problem, and what `info` says of its store."""

import re
from collections.abc import Iterator, Mapping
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
from bsde_pipeline.errors import InputError, printable, shorten

if TYPE_CHECKING:
    import xarray as xr

_MOST_PRINTED = 200
"""Lines of text. JSON and CSV have every row."""


def sweep(
    file: File,
    at: At,
    over: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=VALUES",
            help="A parameter or a setting, as in K=90,100 or 'vol=linspace(0.1, 0.4, 31)'. May repeat.",
        ),
    ],
    time: Time = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Keep Z, the gradient, the Hessian and ∂u/∂t.")] = False,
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
    """Solve a problem for every combination of some values, and gather u at some points."""
    from bsde_pipeline.cli import tables

    problem, settings = load_file(file, overrides)
    style, points = tables.style(as_json, as_csv), tables.parse_points(at, problem.frame.dimensions(problem.dimension))
    values = _parse_over(over)
    with running(workers, scheduler, gateway) as (runner, observer):
        from bsde_pipeline.api.sweeps.running import sweep_at

        ds = sweep_at(problem, settings, values, points, time, greeks, store, overwrite, runner, observer)
    if style == "text":
        _print_members(ds, None if store is None else _MOST_PRINTED)
    else:
        tables.print_rows([*_rows(ds)], style, problem.frame.names)
    tables.warn(ds.attrs["report"]["warnings"])
    if ds.attrs["status"] != "complete":
        raise typer.Exit(UNTRUSTED)


def _parse_over(texts: list[str]) -> dict[str, list[Any]]:
    from bsde_pipeline.problem.text import plain_signs

    found = {}
    for text in texts:
        name, equals, listed = (part.strip() for part in plain_signs(text).partition("="))
        where = printable(f"--over {shorten(text)}")
        if not equals or not name or "=" in listed:
            raise InputError(f"{where}: write NAME=VALUE,VALUE, as in K=90,100, and repeat --over for each name.")
        if name in found:
            raise InputError(f"{where}: this name stands twice. Give all its values at once.")
        found[name] = _values(where, listed)
    return found


def _values(where: str, listed: str) -> list[Any]:
    import numpy as np

    from bsde_pipeline.api.sweeps.axes import MOST_MEMBERS

    spaced = re.fullmatch(r"linspace\((.*)\)", listed)
    inner = spaced[1] if spaced else listed[1:-1] if re.fullmatch(r"\[[^\[\]]*\]", listed) else listed
    values = [_value(part.strip()) for part in re.split(r",(?![^()\[\]]*[)\]])", inner)]
    if "" in values:
        raise InputError(f"{where}: a value is missing. Separate them with commas, and write decimals with a point.")
    if not spaced:
        return values
    if (
        len(values) != 3
        or str in map(type, values)
        or not (isinstance(values[2], int) and 0 < values[2] < MOST_MEMBERS)
    ):
        raise InputError(f"{where}: linspace takes the first value, the last, and their number.")
    return [float(f"{value:.12g}") for value in np.linspace(values[0], values[1], values[2])]


def _value(text: str) -> Any:
    """A number if it is one. Else a word or a formula."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text.strip("\"'"))


def _rows(ds: "xr.Dataset") -> Iterator[dict[str, Any]]:
    """For each member, point and unknown, with only values that JSON can hold."""
    import numpy as np

    from bsde_pipeline.cli import tables
    from bsde_pipeline.solution.sensitivities import SENSITIVITIES, labels_of

    over, labels = ds.attrs["over"], labels_of(ds)
    order = [*over, "point", *["unknown"] * ("unknown" in ds.dims)]
    arrays = {str(name): one.transpose(*order, ..., missing_dims="ignore").values for name, one in ds.data_vars.items()}
    coordinates, x = [ds[name].values.tolist() for name in over], ds["x"].transpose("point", ...).values.tolist()
    unknowns = ds["unknown"].values.tolist() if "unknown" in ds.dims else []
    for index in np.ndindex(*(ds.sizes[name] for name in order)):
        row = {name: values[at] for name, values, at in zip(over, coordinates, index, strict=False)}
        row |= {"x": x[index[len(over)]], **({"unknown": unknowns[index[-1]]} if unknowns else {})}
        for name, values in arrays.items():
            if values.dtype.kind != "f":
                row[name] = str(values[index[: len(over)]])
            elif name not in SENSITIVITIES:
                row[name] = tables.finite(values[index])
        yield row | (tables.sensitivities(labels, *(arrays[name][index] for name in SENSITIVITIES)) if labels else {})


def _print_members(ds: "xr.Dataset", most: int | None) -> None:
    from bsde_pipeline.cli import tables

    over, names = ds.attrs["over"], ds.attrs["problem"].get("coordinates", ())
    for number, row in enumerate(_rows(ds)):
        if number == most:
            print(f"... and {ds['u'].size - number:,} more. 'bsde export' writes them all.")
            break
        inputs = ", ".join(
            f"{name}={row[name]:.10g}" if isinstance(row[name], float) else f"{name}={row[name]}" for name in over
        )
        value = "no value" if row["u"] is None else f"{row['u']:.8g}"
        value += "" if row["error"] is None else f" ± {row['error']:.2g}"
        value += "" if row["status"] == "complete" else f" ({row['status']})"
        print(printable(f"{inputs}: {row.get('unknown', 'u')}({tables.listed(row['x'], names)}) = {value}"))
        greeks = (name for name in ("z", "gradient", "hessian", "time_derivative") if name in row)
        for label, text in (*((name, _shown(row[name])) for name in greeks), *tables.sensitivity_lines(row)):
            print(f"  {label:<15} {text}")


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return shorten(f"[{', '.join(map(_shown, value))}]", 100)
    return "not known" if value is None else f"{value:.6g}"


def sweep_lines(store: str, attributes: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """What a store holds so far."""
    import numpy as np

    from bsde_pipeline.storage.reading import open_dataset

    ds = open_dataset(store)
    for name in (name for name in attributes["over"] if name in ds.coords):
        values = [f"{value:.6g}" if isinstance(value, float) else value for value in np.ravel(ds[name]).tolist()]
        shown = values if len(values) <= 6 else [*values[:2], "...", values[-1]]
        yield "over", f"{name}: {len(values):,} value(s), {shorten(', '.join(shown), 200)}"
    for label, name in (("members", "status"), ("solved by", "solved_by")):
        counts = zip(*np.unique(ds[name].values, return_counts=True), strict=True) if name in ds else ()
        yield label, ", ".join(f"{count:,} {word}" for word, count in counts if word) or "none yet"
    yield "variables", f"{', '.join(map(str, ds.data_vars))}; at {ds.sizes.get('point', 1):,} point(s)"
    if "error" in ds and np.isfinite(ds["error"]).any():
        yield "error", f"at most {float(ds['error'].max()):.1e}, among the members that have a bar"
