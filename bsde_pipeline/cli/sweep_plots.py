"""The picture of a sweep: u and its bar along the first name, with a curve for each of the rest."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, NullFormatter

from bsde_pipeline.errors import InputError, shorten

_MOST_CURVES, _MOST_MARKERS, _MOST_ROWS = 10, 40, 4
_DECADES = 30
"""Positive values whose ends are further apart than by this factor get a logarithmic axis."""


def sweep_figure(ds: Any, name: str, time: object) -> Figure:
    """It runs along the name with the most values. A system has a row for each of its first unknowns."""
    if time is not None:
        raise InputError("--time: a sweep holds one time. Remove it.")
    over = [own for own in ds.attrs["over"] if own in ds.dims]
    if not over or not {"u", "error"} <= set(ds.data_vars) or not np.isfinite(ds["u"]).any():
        raise InputError(f"store: {name} has no finished member to draw yet.")
    along = max(over, key=ds.sizes.get)
    names = ds["unknown"].values[:_MOST_ROWS].tolist() if "unknown" in ds.dims else [""]
    figure = Figure(figsize=(11, 1 + 3.5 * len(names)), layout="constrained")
    for unknown, panels in zip(names, figure.subplots(len(names), 2, squeeze=False), strict=True):
        _draw(ds.sel(unknown=unknown) if unknown else ds, along, unknown or "u", *panels)
    state = "" if ds.attrs["status"] == "complete" else f" ({ds.attrs['status']})"
    figure.suptitle(
        f"{name}{state}: {ds['u'].size // ds.sizes.get('point', 1) // ds.sizes.get('unknown', 1):,} members"
    )
    return figure


def _draw(ds: Any, along: str, unknown: str, values: Any, errors: Any) -> None:
    numeric = ds[along].dtype.kind == "f"
    ds = ds.sortby(along) if numeric else ds
    across, others = ds[along].values.tolist(), [name for name in ds["u"].dims if name != along]
    shape = [ds.sizes[name] for name in others]
    count, marker = int(np.prod(shape)), "." if len(across) <= _MOST_MARKERS else ""
    for number in np.unique(np.linspace(0, count - 1, _MOST_CURVES).round().astype(int)):
        curve = ds.isel(dict(zip(others, np.unravel_index(number, shape), strict=True)))
        label = ", ".join(_label(curve, name) for name in others)
        u, error = curve["u"].values, curve["error"].values
        (line,) = values.plot(across, u, marker=marker, label=shorten(label, 60))
        values.fill_between(across, u - error, u + error, color=line.get_color(), alpha=0.25, linewidth=0)
        errors.plot(across, error, marker=marker, color=line.get_color())
        if "status" in curve:
            values.plot(across, np.where(curve["status"].values == "unmet", u, np.nan), "x", color="C3")
    shown = f", {_MOST_CURVES} of {count:,} curves" if count > _MOST_CURVES else ""
    values.set(title=f"{unknown}{shown}; a cross marks a missed tolerance", xlabel=along)
    values.legend(fontsize=8)
    errors.set(title="error bar", xlabel=along)
    errors.ticklabel_format(axis="y", scilimits=(-2, 3))
    _scale(errors, "y", ds["error"].values)
    for panel in (values, errors) if numeric else ():
        _scale(panel, "x", ds[along].values)


def _scale(panel: Any, axis: str, values: Any) -> None:
    """A logarithmic axis gets plain labels, since no text is read as mathematics."""
    finite = values[np.isfinite(values)]
    if len(finite) and 0 < _DECADES * finite.min() < finite.max():
        panel.set(**{f"{axis}scale": "log"})
        getattr(panel, f"{axis}axis").set(major_formatter=LogFormatter(), minor_formatter=NullFormatter())


def _label(curve: Any, name: str) -> str:
    if name == "point":
        return f"x = {', '.join(f'{value:.6g}' for value in curve['x'].values[:4])}" if "x" in curve.coords else ""
    value = curve[name].item()
    return f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
