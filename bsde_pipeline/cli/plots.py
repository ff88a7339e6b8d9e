"""Pictures of a solution that suit its dimension: curves and a time–space map, maps, or slices."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bsde_pipeline.arrays import Array
from bsde_pipeline.cli.point_plots import figure_of_points
from bsde_pipeline.cli.sweep_plots import sweep_figure
from bsde_pipeline.errors import InputError, shorten
from bsde_pipeline.problem import Coefficient
from bsde_pipeline.problem.frame import Frame
from bsde_pipeline.solution.datasets import frame_of, is_barred, number_of, stored_exact, surface_of, unknowns_of
from bsde_pipeline.solution.evaluation import evaluate
from bsde_pipeline.solution.policies import controls_of, dates_of
from bsde_pipeline.storage.files import whole_file
from bsde_pipeline.storage.reading import open_dataset
from bsde_pipeline.storage.schema import is_sweep

_MOST_SLICES, _MOST_ROWS = 8, 8


@dataclass(frozen=True)
class _View:
    ds: Any
    times: Array
    """Those that are done, from the one that was solved last to that of g."""
    time: float
    domain: Array
    exact: Coefficient | None
    frame: Frame
    name: str

    @property
    def bar(self) -> float:
        """The error bar, or NaN if this time has none."""
        barred = "error" in self.ds and is_barred(self.ds, self.frame.flipped(self.time))
        return float(self.ds["error"]) if barred else np.nan

    @property
    def plane(self) -> tuple[str, str]:
        return self.frame.label(0), self.frame.label(1)

    def u(self, t: Any, x: Array) -> Array:
        return self.masked(t, x)

    def z(self, t: Any, x: Array) -> Array:
        return self.masked(t, x, "z")

    def masked(self, t: Any, x: Array, variable: str = "u") -> Array:
        """NaN outside the region."""
        values = evaluate(self.ds, t, *x, variable=variable)
        walled = "inside" in self.ds.attrs["problem"]
        return np.where(evaluate(self.ds, t, *x, variable="inside"), values, np.nan) if walled else values

    def when(self, t: float | None = None) -> str:
        return "in the steady state" if self.frame.steady else f"at t = {self.time if t is None else t:.3g}"

    def miss(self, t: Any, x: Array) -> Array:
        assert self.exact is not None
        return self.u(t, x) - self.exact(t, x)

    def spanning(self, *axes: int, count: int) -> Array:
        """Points across some axes of the domain, with the other coordinates at its centre."""
        mesh = np.meshgrid(*(np.linspace(self.domain[axis, 0], self.domain[axis, 1], count) for axis in axes))
        x = np.multiply.outer(self.domain.mean(axis=1), np.ones_like(mesh[0]))
        x[list(axes)] = mesh
        return x


def draw(store: str, output: Path, time: float | str | None) -> None:
    ds = open_dataset(store)
    with mpl.rc_context({"text.parse_math": False, "font.size": 9, "axes.titlesize": 10}), np.errstate(all="ignore"):
        of_kind = figure_of if "grid" in ds.attrs else sweep_figure if is_sweep(ds.attrs) else figure_of_points
        figure = of_kind(ds, Path(store).name, time)
        kind = output.suffix[1:].lower()
        if kind not in figure.canvas.get_supported_filetypes() or kind == "pgf":  # That needs LaTeX and side files.
            raise InputError(f"-o {output}: name a file that ends in .png, .svg or .pdf.")
        with whole_file(Path(os.path.realpath(output)) if os.path.islink(output) else output) as draft:
            figure.savefig(draft, format=kind, dpi=100)


def figure_of(ds: Any, name: str, time: float | str | None) -> Figure:
    """A system has a row for each of its first unknowns."""
    frame, parts = frame_of(ds), list(unknowns_of(ds).items())[:_MOST_ROWS]
    facts, done = ds.attrs["problem"], ds.attrs.get("times_done", len(surface_of(parts[0][1]).times))
    if done < 2 - frame.steady:
        raise InputError(f"store: {name} has no finished step to draw yet.")
    times = np.sort(ds["time"].values, axis=None)[:: -1 if frame.forward else 1][-done:]
    shown, domain = times[0] if time is None else frame.moment(time, "--time"), np.array(facts["domain"])
    views = [
        _View(own, times, shown, domain, stored_exact(facts, number_of(own)), frame, label or "u")
        for label, own in parts
    ]
    plane, layout = len(domain) == 2, _line if len(domain) == 1 else _slices
    controls = [(view, name) for name in controls_of(facts) if name in ds for view in views][:_MOST_SLICES]
    heights = [
        3 * len(views) if frame.unknowns else 7,
        2.5 * (plane and not (frame.unknowns or frame.steady)),
        3 * -(-len(controls) // 2),
    ]
    figure = Figure(figsize=(15 if frame.unknowns else 10, sum(heights) + bool(frame.unknowns)), layout="constrained")
    bands = figure.add_gridspec(sum(map(bool, heights)), 1, height_ratios=[*filter(None, heights)])
    main, *below = (figure.add_subfigure(bands[band]) for band in range(bands.nrows))
    if frame.unknowns:
        for view, row in zip(views, main.subplots(len(views), 4, squeeze=False), strict=True):
            (layout if not plane else _plane if frame.steady else _snapshots)(view, *row)
    elif plane:
        _plane(views[0], *main.subplots(2, 2).flat)
        if not frame.steady:
            _snapshots(views[0], *below[0].subplots(1, 4))
    else:
        layout(views[0], *main.subplots(2, 2).flat)
    for number, (view, control) in enumerate(controls, 1):
        _policy(view, control, below[-1].add_subplot(-(-len(controls) // 2), min(len(controls), 2), number))
    formulas = [
        f"{key} = {facts[key]}" for key in ("driver", "terminal", "initial") if not isinstance(facts.get(key, {}), dict)
    ]
    formulas += [f"the first {_MOST_ROWS} of {len(frame.unknowns)} unknowns"] * (
        ds.sizes.get("unknown", 1) > _MOST_ROWS and bool(frame.unknowns)
    )
    state = "" if ds.attrs["status"] == "complete" else f" ({ds.attrs['status']})"
    state += f", on {frame.calendar.knowing(time).label(shown)}" if frame.calendar.start else ""
    figure.suptitle(f"{name}{state}\n{'     '.join(shorten(formula, 60) for formula in formulas)}")
    return figure


def _policy(view: _View, name: str, axes: Axes) -> None:
    """A map over time and space, or over two axes. An event's control is drawn at its dates, or the next of them."""
    frame, title = view.frame, f"best {name}" + f" for {view.name}" * bool(view.frame.unknowns)
    dated = controls_of(view.ds.attrs["problem"])[name].dated
    dates = frame.flipped(dates_of(surface_of(view.ds), name)) if dated else np.empty(0)
    dates = dates[frame.flipped(dates) >= frame.flipped(view.times[0])]
    if len(view.domain) > 1:
        x, t = (
            view.spanning(0, 1, count=121),
            next((t for t in dates if frame.flipped(t) >= frame.flipped(view.time)), view.time),
        )
        _map(
            axes,
            x[0],
            x[1],
            view.masked(t, x, name),
            (f"{title} {view.when(t)}", *view.plane),
        )
        return
    x, across, times = view.spanning(0, count=401), (*frame.names, "x")[0], view.times[: None if frame.steady else -1]
    if not dated and len(times) > 1:
        _map(axes, x[0], times, view.masked(times[:, None], x, name), (title, across, "t"))
        return
    for t in dates[:: 1 + len(dates) // _MOST_SLICES] if dated else times:
        axes.plot(x[0], view.masked(t, x, name), label=view.when(t))
        axes.legend(fontsize=8)
    axes.set(title=title, xlabel=across)


def _snapshots(view: _View, *panels: Axes) -> None:
    """Maps from the time of g to the view's, in the order of time."""
    x, last = view.spanning(0, 1, count=121), view.times[-1] if view.time != view.times[-1] else view.times[0]
    for axes, t in zip(panels, np.sort(np.linspace(view.time, last, len(panels))), strict=True):
        bar = f" ± {view.bar:.1e}" if t == view.time and np.isfinite(view.bar) else ""
        _map(axes, x[0], x[1], view.u(t, x), (f"{view.name} at t = {t:.3g}{bar}", *view.plane))


def _map(
    axes: Axes, across: Array, up: Array, values: Array, labels: tuple[str, str, str], signed: bool = False
) -> None:
    limit = float(np.nan_to_num(np.abs(values)).max()) or 1.0
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if signed else {}
    shading: Any = "nearest" if np.isnan(values).any() else "gouraud"
    image = axes.pcolormesh(across, up, values, shading=shading, rasterized=True, **style)
    axes.figure.colorbar(image)
    axes.set(title=labels[0], xlabel=labels[1], ylabel=labels[2])


def _band(axes: Axes, view: _View, across: Array, middle: Array) -> None:
    if np.isfinite(view.bar):
        label = f"error bar, ±{view.bar:.1e}"
        axes.fill_between(
            across, middle - view.bar, middle + view.bar, color="C0", alpha=0.25, linewidth=0, label=label
        )


def _errors(axes: Axes, view: _View, across: Array, lines: dict[str, Array], label: str) -> None:
    """The error against `exact` along some lines; with no `exact`, the error bar's sources or the noise."""
    sources = {name: size for name, size in view.ds.attrs.get("report", {}).get("sources", {}).items() if size}
    if view.exact is None and sources:
        axes.barh(list(sources)[::-1], list(sources.values())[::-1])
        axes.set(
            title=f"Sources of the error {view.when(view.frame.answer_time)}, {float(view.ds['error']):.1e} in all"
        )
    else:
        for name, x in lines.items():
            values = (
                evaluate(view.ds, view.time, *x, variable="stderr") if view.exact is None else view.miss(view.time, x)
            )
            axes.plot(across, values, label=name)
        _band(axes, view, across, np.zeros_like(across))
        what = "Monte Carlo error of one step" if view.exact is None else f"{view.name} − exact"
        axes.set(title=f"{what} {view.when()}", xlabel=label)
        axes.legend(fontsize=8)
    axes.ticklabel_format(axis="x" if view.exact is None and sources else "y", scilimits=(-2, 3))


def _line(view: _View, curves: Axes, history: Axes, slopes: Axes, errors: Axes) -> None:
    x, name = view.spanning(0, count=401), (*view.frame.names, "x")[0]
    spaced = view.times[np.linspace(0, len(view.times) - 1, 4).round().astype(int)]
    for t in (view.time, *dict.fromkeys(spaced[view.frame.flipped(spaced) > view.frame.flipped(view.time)])):
        curves.plot(x[0], view.u(t, x), label=view.when(t).removeprefix("at "), linewidth=2 if t == view.time else 1)
        if t != view.times[-1] or t == view.time:
            slopes.plot(
                x[0], view.z(t, x)[0], label=view.when(t).removeprefix("at "), linewidth=2 if t == view.time else 1
            )
    _band(curves, view, x[0], view.u(view.time, x))
    for axes, title in ((curves, f"{view.name}(t, {name})"), (slopes, f"Z = σ ∂{view.name}/∂{name}")):
        axes.set(title=title, xlabel=name)
        axes.legend(fontsize=8)
    _errors(errors, view, x[0], {"on the domain": x}, name)
    if view.frame.steady:
        history.plot(x[0], view.masked(0, x, "gradient")[0])
        history.set(title=f"∂{view.name}/∂{name}", xlabel=name)
        if "exercise" in view.ds and (stops := view.masked(0, x, "exercise") ** 2 == 1).any():
            curves.plot(x[0], np.where(stops, view.u(0, x), np.nan), color="C3", linewidth=2, label="exercise")
            curves.legend(fontsize=8)
        return
    times = np.linspace(view.times[0], view.times[-1], 101) if len(view.times) > 3 else view.times
    _map(history, x[0], times, view.u(times[:, None], x[:, None]), (f"{view.name} over time and space", name, "t"))
    _exercise_in_time(history, view)


def _exercise_in_time(axes: Axes, view: _View) -> None:
    """The exercise boundary: a curve for an obstacle, and at each event's date the stretch on which it ends the
    claim."""
    if "exercise" not in view.ds:
        return
    x, times = view.ds[view.frame.dimensions(1)[0]].values, view.times
    marks = view.ds["exercise"].sel(time=times).values
    order, dated = np.argsort(x), np.isin(times, view.ds.attrs["breaks"]["events"])
    x, marks, steady = x[order], marks[:, order], ~dated & (times != times[-1])
    edges = [(x[1:] + x[:-1])[np.diff(row) != 0] / 2 for row in marks[steady]]
    low, high = view.domain[0]
    if any(map(len, edges)):
        axes.contour(x, times[steady], marks[steady], [-0.5, 0.5], colors="C3", linewidths=1.5, linestyles="solid")
        axes.plot([], [], color="C3", label="exercise boundary")
        nearest = [row[np.abs(row - (low + high) / 2).argmin()] for row in edges if len(row)]
        low, high = min(low, min(nearest) - (high - low) / 10), max(high, max(nearest) + (high - low) / 10)
        wide = np.linspace(max(low, x[0]), min(high, x[-1]), 401)
        if (low, high) != tuple(view.domain[0]):  # The boundary lies in the padding, so the map goes on to it.
            image: Any = axes.collections[0]
            values = view.u(times[:, None], wide[None, None])
            axes.pcolormesh(wide, times, values, shading="gouraud", rasterized=True, norm=image.norm, zorder=0)
            image.set_clim(values.min(), values.max())
    dated &= marks[:, (low <= x) & (x <= high)].any(axis=1)
    for number, (t, row) in enumerate(zip(times[dated], marks[dated], strict=True)):
        axes.plot(x, np.where(row, t, np.nan), color="C1", linewidth=2, label=None if number else "exercise at a date")
    axes.set_xlim(max(low, x[0]), min(high, x[-1]))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8)


def _exercise_in_space(axes: Axes, view: _View, x: Array) -> None:
    """At the view's time; or, if only dates allow exercise, at the next of them."""
    if "exercise" not in view.ds:
        return
    facts, flipped = view.ds.attrs["problem"], view.frame.flipped
    later = sorted((t for t in view.ds.attrs["breaks"]["events"] if flipped(t) >= flipped(view.time)), key=flipped)
    t = view.time if "obstacle" in facts or "upper_obstacle" in facts or not later else later[0]
    marks = evaluate(view.ds, t, *x, variable="exercise")
    if np.ptp(marks):
        axes.contour(x[0], x[1], marks, [-0.5, 0.5], colors="C3", linewidths=1.5, linestyles="solid")
        axes.plot([], [], color="C3", label=f"exercise boundary {view.when(t)}")
        axes.legend(fontsize=8)


def _plane(view: _View, solution: Axes, errors: Axes, *slopes: Axes) -> None:
    x, when = view.spanning(0, 1, count=121), view.when()
    _map(solution, x[0], x[1], view.u(view.time, x), (f"{view.name} {when}", *view.plane))
    _exercise_in_space(solution, view, x)
    for index, (axes, z) in enumerate(zip(slopes, view.z(view.time, x), strict=True)):
        _map(axes, x[0], x[1], z, (f"Z[{index}] {when}", *view.plane))
    if view.exact is None:
        _along_axes(view, errors, _errors)
    else:
        bar = f" (error bar {view.bar:.1e})" if np.isfinite(view.bar) else ""
        _map(
            errors, x[0], x[1], view.miss(view.time, x), (f"{view.name} − exact {when}{bar}", *view.plane), signed=True
        )


def _along_axes(view: _View, axes: Axes, panel: Callable[[Axes, _View, Array, dict[str, Array], str], None]) -> None:
    across = np.linspace(0, 1, 201)
    lines = {
        f"along {view.frame.label(axis)}": view.spanning(axis, count=len(across))
        for axis in range(len(view.domain))[:_MOST_SLICES]
    }
    lines["diagonal"] = view.domain[:, :1] + np.diff(view.domain) * across
    panel(axes, view, across, lines, "way across the domain, through its centre")


def _slices(view: _View, curves: Axes, plane: Axes, slopes: Axes, errors: Axes) -> None:
    when = view.when()

    def values(axes: Axes, view: _View, across: Array, lines: dict[str, Array], label: str) -> None:
        for name, x in lines.items():
            axes.plot(across, view.u(view.time, x), label=name)
            slopes.plot(across, np.linalg.norm(view.z(view.time, x), axis=0), label=name)
        _band(axes, view, across, view.u(view.time, lines["diagonal"]))
        axes.set(title=f"{view.name} {when}", xlabel=label)
        axes.legend(fontsize=8)
        slopes.set(title=f"|Z| {when}", xlabel=label)

    _along_axes(view, curves, values)
    _along_axes(view, errors, _errors)
    x = view.spanning(0, 1, count=81)
    _map(plane, x[0], x[1], view.u(view.time, x), (f"{view.name} {when}, other coordinates at the centre", *view.plane))
    _exercise_in_space(plane, view, x)
