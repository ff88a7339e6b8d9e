"""The picture of an estimate at points: each value with its error bar."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.dates.spelling import as_text
from bsde_pipeline.solution.datasets import frame_of, unknowns_of

_MOST_PANELS = 8


def figure_of_points(ds: Any, name: str, time: float | str | None) -> Figure:
    """A panel for each of the first unknowns, along the one coordinate that varies, or else the points' numbers."""
    if ds.attrs["status"] not in ("complete", "unmet"):
        raise InputError(f"store: {name} has no finished estimate to draw yet.")
    when = as_text(ds["date"].values) if "date" in ds.variables else f"t = {float(ds['time']):g}"
    if time is not None and frame_of(ds).moment(time, "--time") != float(ds["time"]):
        raise InputError(f"--time: this estimate is for {when} alone. Leave the option out.")
    x = ds["x"].values.reshape(ds.sizes["component"], -1)
    varying = np.flatnonzero(np.ptp(x, axis=1))
    along, label = np.arange(x.shape[1]), "point"
    if len(varying) == 1:
        along, label = x[varying[0]], frame_of(ds).label(varying[0])
    parts = list(unknowns_of(ds).items())[:_MOST_PANELS]
    figure = Figure(figsize=(7, 1 + 2.5 * len(parts)), layout="constrained")
    for axes, (unknown, part) in zip(figure.subplots(len(parts), squeeze=False)[:, 0], parts, strict=True):
        u, error, trusted = (np.ravel(part[variable].values) for variable in ("u", "error", "trusted"))
        for chosen, colour, words in ((trusted > 0, "C0", "within the tolerance"), (trusted == 0, "C3", "not trusted")):
            if chosen.any():
                bars = np.where(np.isfinite(error), error, np.nan)[chosen]
                axes.errorbar(along[chosen], u[chosen], bars, fmt="o", color=colour, capsize=3, label=words)
        axes.set(xlabel=label, ylabel=unknown or "u", **({"xticks": along[:20]} if label == "point" else {}))
        axes.legend()
    figure.suptitle(f"{name}: estimates at {when}")
    return figure
