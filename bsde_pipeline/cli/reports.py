"""What `solve`, `info` and `check` print."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bsde_pipeline.analysis.probing import MAX_GRID_DIMENSION, analyse
from bsde_pipeline.analysis.region import probes
from bsde_pipeline.analysis.residual import face_mismatches, mismatches
from bsde_pipeline.cli.estimate import point_lines, print_estimates
from bsde_pipeline.cli.tables import warn
from bsde_pipeline.control.first_plan import first_plan
from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.report import Report
from bsde_pipeline.errors import place, printable, shorten
from bsde_pipeline.grids import restore
from bsde_pipeline.problem import Problem, backward
from bsde_pipeline.problem.equation import CONDITIONS
from bsde_pipeline.problem.frame import Frame
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solution.datasets import stored_exact
from bsde_pipeline.steppers.branching.mesh import controlled
from bsde_pipeline.steppers.memory import as_bytes, memory_needed
from bsde_pipeline.storage.reading import read_answer, read_attributes

Lines = Iterable[tuple[str, str]]


def _print(lines: Lines) -> None:
    for label, text in lines:
        print(printable(f"{label:<14} {text}"))


def _box(box: Iterable[Iterable[float]]) -> str:
    intervals = ["[{:.5g}, {:.5g}]".format(*ends) for ends in box]
    return f"{intervals[0]}^{len(intervals)}" if len(set(intervals)) == 1 < len(intervals) else " x ".join(intervals)


def _choices(settings: Mapping[str, Any], grid: Mapping[str, Any], step: Mapping[str, Any]) -> Lines:
    inner = f" of {settings['substeps']}" if settings["substeps"] > 1 else ""
    sweeps = f", up to {settings['sweeps']} sweeps" if settings["sweeps"] > 1 else ""
    way = "by quadrature" if step.get("rule") == "gauss" else f"{settings['estimator']} estimator"
    yield "method", f"{settings['method']}, {settings['steps']} steps{inner}{sweeps}, {way}"
    yield "grid", f"{grid['kind']}, {grid['interpolation']}, {grid['size']:,} points on {_box(settings['grid']['box'])}"
    pieces = settings["polynomials"]
    cuts = f", breakpoints at {', '.join(f'{cut:g}' for cut in pieces['breakpoints'])}" if pieces["breakpoints"] else ""
    kind = "as written" if pieces["coefficients"] else f"{pieces['pieces']} pieces of degree {pieces['degree']}"
    if step.get("rule") == "gauss":
        chains = " and ".join(map(str, step["inner_steps"])) + " inner step(s) in each"
        yield "quadrature", f"{step['nodes']} nodes, {chains}{', extrapolated' if len(step['inner_steps']) > 1 else ''}"
    else:
        yield "polynomials", kind + cuts
    yield "paths", f"{settings['paths']['scheme']}, step {settings['paths']['step']:.3g}"


def print_summary(store: str, problem: Problem | None = None, detailed: bool = False) -> str:
    """Print what a store holds, and return its status."""
    attributes = read_attributes(store)
    if "grid" not in attributes:
        return _print_estimate(store, attributes)
    with np.errstate(all="ignore"):
        _print(_summary(store, attributes, problem, detailed))
    warn(attributes.get("report", {}).get("warnings", []))
    return attributes["status"]


def _print_estimate(store: str, attributes: Mapping[str, Any]) -> str:
    from bsde_pipeline.api.estimating import stored_estimates

    facts, status = attributes["problem"], attributes["status"]
    outline = _outline(facts["dimension"], Frame.of(facts))
    _print([("store", store), ("status", f"{status}, an estimate at points"), ("problem", outline)])
    if "report" in attributes:
        print_estimates(stored_estimates(store))
    return status


def _summary(store: str, attributes: Mapping[str, Any], problem: Problem | None, detailed: bool) -> Lines:
    settings, facts, report = attributes["settings"], attributes["problem"], attributes.get("report", {})
    frame, times = Frame.of(facts), settings["steps"] * settings["substeps"] + 1
    answer = f"u({frame.answer_time:g}, {', '.join(frame.names) or 'x'})"
    yield "store", store
    yield "status", f"{attributes['status']}, {attributes.get('times_done', 0)} of {times} times done"
    yield "problem", f"{_outline(facts['dimension'], frame)}, domain {_box(facts['domain'])}"
    if detailed:
        given = {
            name: facts[name]
            for name in ("drift", "diffusion", "correlation", "driver", frame.condition, *CONDITIONS, "exact")
            if name in facts
        }
        for name, value in (given | facts["parameters"]).items():
            yield (
                f"  {name}",
                f"Python function {value['function']}"
                if isinstance(value, dict) and "function" in value
                else shorten(str(value), 200),
            )
    yield from _choices(settings, attributes["grid"], attributes.get("step", {}))
    yield from (("note", text) for text in report.get("notes", []))
    if report.get("sources"):
        yield (
            "error",
            f"{_size(report['error'])} in {answer} on the domain, for a tolerance of {report['tolerance']:.2g}",
        )
        yield from ((f"  {name}", _size(size)) for name, size in report["sources"].items())
        yield from _estimates(report.get("estimates", {}), frame)
    elif attributes["status"] == "complete":
        yield "error", "not estimated; set solver.tolerance for an error bar"
    if report.get("sweep_changes"):
        yield "sweeps", "change per sweep: " + ", ".join(map(_size, report["sweep_changes"]))
    if report.get("truncated"):
        yield "truncation", f"at M = {settings['bound']:g}, it changed {report['truncated']:,} values"
    start = read_answer(store) if attributes["status"] in ("complete", "unmet") else None
    if start is not None:
        x = probes(np.array(facts["domain"]), 2048)
        values, coordinates = start
        u = restore(attributes["grid"], coordinates).fit(values)(x)
        exact = stored_exact(facts) if problem is None else problem.exact
        yield answer, f"from {u.min():.6g} to {u.max():.6g} on the domain"
        if exact is not None:
            yield (
                "true error",
                f"{_size(np.abs(u - exact(frame.answer_time, x)).max())}, against the given exact solution",
            )
    if detailed:
        versions = ", ".join(f"{name} {version}" for name, version in attributes["versions"].items())
        yield "written by", f"{versions}; format version {attributes['format_version']}"


def _outline(dimension: int, frame: Frame) -> str:
    names = f" ({shorten(', '.join(frame.names))})" if frame.names else ""
    return f"dimension {dimension}{names}, horizon {frame.horizon:g}{', forward in time' * frame.forward}"


def _estimates(found: Mapping[str, Any], frame: Frame) -> Lines:
    if not found:
        return
    largest = {name: _size(None if None in np.ravel(each) else np.max(each)) for name, each in found.items()}
    yield (
        "other errors",
        f"estimated at t = {frame.answer_time:g}: gradient {largest['gradient']}, Hessian {largest['hessian']}, time "
        f"derivative {largest['time_derivative']}; u at other stored times {largest['later_times']}",
    )


def _size(value: float | None) -> str:
    return "unbounded" if value is None else f"{value:.1e}"


def print_check(problem: Problem, settings: Settings) -> None:
    problem, frame = backward(problem), problem.frame
    with np.errstate(all="ignore"), frame.wording():
        lines = [("problem", _outline(problem.dimension, frame))]
        if problem.domain is None or problem.dimension > MAX_GRID_DIMENSION:
            lines += point_lines(problem, settings)
        else:
            lines += _plan_lines(first_plan(analyse(problem, settings), settings))
        _print((label, frame.worded(text)) for label, text in [*lines, *_exact_lines(problem)])


def _plan_lines(plan: Plan) -> Lines:
    analysis, localisation = plan.analysis, plan.localisation
    safe = localisation.safe_step
    yield (
        "domain",
        f"{_box(analysis.domain)}, which paths {'never leave' if analysis.closed else 'leave, so the grid is padded'}",
    )
    if controlled(plan.settings):
        yield "first pass", "as below; the solver refines it until the tolerance is met"
    yield from _choices(plan.in_force, plan.grid.describe(), plan.describe())
    yield from (("note", text) for text in Report(plan, Outcome()).notes())
    if not plan.takes_polynomials:
        yield "for trees", "this run takes none, so the next three lines are only for comparison with the paper"
    polynomials, t, x, levels = localisation.probes()
    misfit = np.abs(polynomials.expand(t, x, levels, levels)[0] - analysis.driver(t, x, levels)).max()
    yield "driver", f"approximation error up to {misfit:.1e}, for y from {levels.min():.4g} to {levels.max():.4g}"
    step = plan.times[-1] / plan.discretisation.steps
    yield (
        "h∘",
        f"{safe.step:.2e} is the step that the paper's proof needs; this run takes {step:.3g}, and may exceed it",
    )
    yield (
        "M_h∘",
        f"{safe.bound:.4g} is the bound η(h∘), for M = {localisation.assumed_bound:.4g} "
        f"and C = {safe.coefficient_bound:.3g}",
    )
    d = analysis.problem.dimension
    need, kept = memory_needed(plan.grid.size, d), memory_needed(plan.grid.size, d, len(plan.times))
    yield "memory", f"{as_bytes(need)} of arrays projected, or {as_bytes(kept)} with no store"


def _exact_lines(problem: Problem) -> Lines:
    if (exact := problem.exact) is None:
        return
    equation, terminal = mismatches(problem, exact)
    if equation.significant:
        yield (
            "exact",
            f"does NOT satisfy the equation: the residual is {equation.size:.2g} at {place(equation.t, equation.x)}",
        )
    if terminal.significant:
        yield (
            "exact",
            f"does NOT match the terminal condition: it is off by {terminal.size:.2g} at {place(None, terminal.x)}",
        )
    faces = [(face, each) for face, each in face_mismatches(problem, exact) if each.significant]
    for face, each in faces:
        yield (
            "exact",
            f"does NOT meet the condition on {face.name}: it is off by {each.size:.2g} at {place(each.t, each.x)}",
        )
    if not (equation.significant or terminal.significant or faces):
        yield "exact", f"satisfies the equation and the terminal condition (residual {equation.size:.1e})"
