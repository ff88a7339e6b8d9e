"""What `solve`, `info` and `check` print."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.analysis.region import probes
from bsde_pipeline.analysis.residual import face_mismatches, mismatches
from bsde_pipeline.analysis.survey import MAX_GRID_DIMENSION
from bsde_pipeline.arrays import Array, within
from bsde_pipeline.cli.estimate import point_lines, print_estimates
from bsde_pipeline.cli.sweep import sweep_lines
from bsde_pipeline.cli.tables import against_exact, warn
from bsde_pipeline.errors import place, printable, shorten
from bsde_pipeline.grids import restore
from bsde_pipeline.problem import Problem, backward
from bsde_pipeline.problem.dates.spelling import is_date
from bsde_pipeline.problem.equation import CONDITIONS, TERMS
from bsde_pipeline.problem.frame import Frame
from bsde_pipeline.problem.settings import Settings, has_tolerance
from bsde_pipeline.problem.tables.table import Column, Table
from bsde_pipeline.solution.datasets import stored_exact
from bsde_pipeline.solvers.grid.search import check_first_pass
from bsde_pipeline.solvers.grid.sensitivities import check_sensitivities
from bsde_pipeline.steppers.branching.localisation import Localisation
from bsde_pipeline.steppers.choice import BRANCHING, IMPLICIT, QUADRATURE, Choice, choose, for_implicit_alone
from bsde_pipeline.steppers.interface import Stepper
from bsde_pipeline.steppers.memory import as_bytes, memory_needed
from bsde_pipeline.storage.reading import read_answer, read_attributes
from bsde_pipeline.storage.schema import is_sweep

_USUAL_PIECES = 16

Lines = Iterable[tuple[str, str]]


def _print(lines: Lines) -> None:
    for label, text in lines:
        print(printable(f"{label:<14} {text}"))


def _box(box: Iterable[Iterable[float]]) -> str:
    intervals = ["[{:.5g}, {:.5g}]".format(*ends) for ends in box]
    return f"{intervals[0]}^{len(intervals)}" if len(set(intervals)) == 1 < len(intervals) else " x ".join(intervals)


def _choices(attributes: Mapping[str, Any]) -> Lines:
    """A store of an earlier release names no stepper, and gives no reason."""
    settings, grid, step = attributes["settings"], attributes["grid"], attributes.get("step", {})
    stepper = attributes.get("stepper", QUADRATURE if step.get("rule") == "gauss" else BRANCHING)
    yield "stepper", stepper + (f", because {attributes['stepper_reason']}" if "stepper_reason" in attributes else "")
    inner = f" of {settings['substeps']}" if settings["substeps"] > 1 else ""
    sweeps = f", up to {settings['sweeps']} sweeps" if settings["sweeps"] > 1 else ""
    counts = step.get("inner_steps", [])
    levels = f"{' and '.join(map(str, counts))} inner step(s) in each{', extrapolated' * (len(counts) > 1)}"
    way = f"{settings['estimator']} estimator" if stepper == BRANCHING else levels
    scheme = "finite differences" if stepper == IMPLICIT else settings["method"]
    in_time = f"{settings['steps']} steps{inner}{sweeps}, {way}"
    yield "method", f"{scheme}, " + ("Newton's method and multigrid" if step.get("steady") else in_time)
    yield "grid", f"{grid['kind']}, {grid['interpolation']}, {grid['size']:,} points on {_box(settings['grid']['box'])}"
    if stepper == QUADRATURE:
        yield "quadrature", f"{step['nodes']} nodes"
    if stepper == BRANCHING:
        pieces = settings["polynomials"]
        cuts = ", ".join(f"{cut:g}" for cut in pieces["breakpoints"] or ())
        form = f"{pieces['pieces']} pieces" if pieces["pieces"] else "an expansion about the localiser,"
        kind = "as written" if pieces["coefficients"] else f"{form} of degree {pieces['degree']}"
        yield "polynomials", kind + (f", breakpoints at {cuts}" if cuts else "")
    if stepper != IMPLICIT:
        yield "paths", f"{settings['paths']['scheme']}, step {settings['paths']['step']:.3g}"


def print_summary(store: str, problem: Problem | None = None, detailed: bool = False) -> bool:
    """Print what a store holds, and say whether it can be trusted to the accuracy asked for."""
    attributes = read_attributes(store)
    if is_sweep(attributes):
        outline = _outline(attributes["problem"]["dimension"], Frame.of(attributes["problem"]))
        _print([("store", store), ("status", f"{attributes['status']}, a sweep"), ("problem", outline)])
        _print(sweep_lines(store, attributes))
        warn(attributes.get("report", {}).get("warnings", []))
        return bool(attributes["status"] == "complete")
    if "grid" not in attributes:
        return _print_estimate(store, attributes) == "complete"
    with np.errstate(all="ignore"):
        answers = _answers(store, attributes, problem)
        _print(_summary(store, attributes, answers, detailed))
    report, doubts = attributes.get("report", {}), []
    for own, answer in zip(_reports(attributes).values(), answers, strict=False):
        doubts += against_exact(answer.true_error, own["error"], answer.size) if own.get("sources") else []
    warn([*report.get("warnings", []), *doubts])
    return attributes["status"] == "complete" and not doubts


class _Answer(NamedTuple):
    """u on the domain at the time that the bar covers."""

    least: float
    greatest: float
    true_error: float | None

    @property
    def size(self) -> float:
        return max(abs(self.least), abs(self.greatest))


def _answers(store: str, attributes: Mapping[str, Any], problem: Problem | None) -> list[_Answer]:
    """One for each unknown, or none."""
    facts, found = attributes["problem"], []
    if (start := read_answer(store) if attributes["status"] in ("complete", "unmet") else None) is None:
        return []
    x, grid = probes(np.array(facts["domain"]), 2048), restore(attributes["grid"], start[1])
    nodes = within(np.array(facts["domain"]), grid.points) if "inside" in facts else None  # u has a kink at a wall.
    x = x if nodes is None else grid.points[:, nodes]
    for own, values in enumerate(start[0].reshape(-1, grid.size)):
        u = grid.fit(values)(x) if nodes is None else values[nodes]
        exact = stored_exact(facts, own) if problem is None else problem.equations[own].exact
        true_error = None if exact is None else float(np.abs(u - exact(Frame.of(facts).answer_time, x)).max())
        found.append(_Answer(float(u.min()), float(u.max()), true_error))
    return found


def _reports(attributes: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """By the name of each unknown, which is u for a single equation."""
    report = attributes.get("report", {})
    return {name: report.get("unknowns", {}).get(name, report) for name in attributes["problem"].get("unknowns", ["u"])}


def _print_estimate(store: str, attributes: Mapping[str, Any]) -> str:
    from bsde_pipeline.api.estimating import stored_estimates

    facts, status = attributes["problem"], attributes["status"]
    outline = _outline(facts["dimension"], Frame.of(facts))
    _print([("store", store), ("status", f"{status}, an estimate at points"), ("problem", outline)])
    if "report" in attributes:
        print_estimates(stored_estimates(store))
    return status


def _summary(store: str, attributes: Mapping[str, Any], answers: list[_Answer], detailed: bool) -> Lines:
    settings, facts, report = attributes["settings"], attributes["problem"], attributes.get("report", {})
    frame, times = Frame.of(facts), settings["steps"] * settings["substeps"] + 1
    times -= frame.steady
    frame = frame._replace(calendar=frame.calendar.knowing(attributes.get("horizon_date")))
    at = f"({frame.when(frame.answer_time)}, {', '.join(frame.names) or 'x'})"
    yield "store", store
    yield "status", f"{attributes['status']}, {attributes.get('times_done', 0)} of {times} times done"
    yield "problem", f"{_outline(facts['dimension'], frame)}, domain {_box(facts['domain'])}"
    if detailed:
        given = {
            name: facts[name]
            for name in (
                "drift",
                "diffusion",
                "correlation",
                "driver",
                "terminal",
                "initial",
                *CONDITIONS,
                *TERMS,
                "exact",
            )
            if name in facts
        }
        for name, value in (given | facts["parameters"]).items():
            yield (
                f"  {name}",
                f"Python function {value['function']}"
                if isinstance(value, dict) and "function" in value
                else shorten(str(value), 200),
            )
    yield from _choices(attributes)
    yield from (("note", text) for text in report.get("notes", []))
    for name, own in _reports(attributes).items() if report.get("sources") else ():
        yield "error", f"{_size(own['error'])} in {name}{at} on the domain, for a tolerance of {own['tolerance']:.2g}"
        yield from ((f"  {axis}", _size(size)) for axis, size in own["sources"].items())
        yield from _estimates(own.get("estimates", {}), frame)
    if names := attributes.get("sensitivities"):
        yield "sensitivities", f"to {shorten(', '.join(names), 200)}, which 'bsde eval' prints"
    if "times" in report:
        yield "times", f"the bar holds at t = {shorten(', '.join(f'{time:.6g}' for time in report['times']), 200)}"
    if not report.get("sources") and attributes["status"] == "complete":
        yield "error", "not estimated; set solver.tolerance for an error bar"
    if report.get("sweep_changes"):
        yield "sweeps", "change per sweep: " + ", ".join(map(_size, report["sweep_changes"]))
    if report.get("truncated"):
        yield "truncation", f"at M = {settings['bound']:g}, it changed {report['truncated']:,} values"
    for name, found in zip(_reports(attributes), answers, strict=False):
        yield name + at, f"from {found.least:.6g} to {found.greatest:.6g} on the domain"
        if found.true_error is not None:
            yield "true error", f"{_size(found.true_error)}, against the given exact solution"
    if detailed:
        versions = ", ".join(f"{name} {version}" for name, version in attributes["versions"].items())
        yield "written by", f"{versions}; format version {attributes['format_version']}"


def _outline(dimension: int, frame: Frame) -> str:
    names = f" ({shorten(', '.join(frame.names))})" if frame.names else ""
    unknowns = f", unknowns {shorten(', '.join(frame.unknowns))}" if frame.unknowns else ""
    dates = f" ({frame.when(0)} to {frame.when(frame.horizon)}, {frame.calendar.day_count})" * bool(
        frame.calendar.start
    )
    if frame.steady:
        return f"dimension {dimension}{names}, steady state{unknowns}"
    forward = ", forward in time" * frame.forward
    return f"dimension {dimension}{names}, horizon {frame.horizon:g}{dates}{forward}{unknowns}"


def _estimates(found: Mapping[str, Any], frame: Frame) -> Lines:
    if not found:
        return
    largest = {name: _size(None if None in np.ravel(sizes) else np.max(sizes)) for name, sizes in found.items()}
    in_space = f"gradient {largest['gradient']}, Hessian {largest['hessian']}"
    in_time = f"time derivative {largest['time_derivative']}; u at other stored times {largest['later_times']}"
    yield (
        "other errors",
        f"estimated: {in_space}" if frame.steady else f"estimated at t = {frame.answer_time:g}: {in_space}, {in_time}",
    )


def _size(value: float | None) -> str:
    return "unbounded" if value is None else f"{value:.1e}"


def print_check(problem: Problem, settings: Settings) -> None:
    problem, frame, schedules = backward(problem), problem.frame, _schedule_lines(problem)
    with np.errstate(all="ignore"), frame.wording():
        lines = [("problem", _outline(problem.dimension, frame))]
        if problem.domain is None or problem.dimension > MAX_GRID_DIMENSION:
            lines += point_lines(problem, settings)
        else:
            lines += _grid_lines(choose(problem, settings, check_sensitivities))
        _print((label, frame.worded(text)) for label, text in [*lines, *_exact_lines(problem)])
    _print(schedules)
    for name, table in problem.tables.items():
        _print(_table_lines(name, table))


def _schedule_lines(problem: Problem) -> Lines:
    """The dates that each table of events came to."""
    dates: dict[str, list[str]] = {}
    for event in problem.equations[0].events if problem.frame.calendar.start else ():
        amount = "" if event.amount is None else f" ({event.amount:g})"
        dates.setdefault(event.name, []).append(problem.frame.when(event.time) + amount)
    for name, own in sorted(dates.items()):
        yield name, f"{len(own):,} date(s): {', '.join(own if len(own) <= 8 else [*own[:4], '...', *own[-2:]])}"


def _table_lines(name: str, table: Table) -> Lines:
    if (reading := table.reading) is None:
        return
    yield "table", f"{shorten(name)} takes {len(table.axes)} argument(s), and is read as {reading.layout}"
    for number, (knots, column) in enumerate(zip(table.axes, reading.columns, strict=False), 1):
        yield f"  argument {number}", f"{len(knots):,} knot(s) {_column(knots, column)}"
    yield "  values", f"{table.values.size:,} {_column(table.values, reading.columns[-1])}"
    if table.interpolation:
        yield "  between", ", ".join(table.interpolation)
    if reading.dropped:
        yield "  dropped", ", ".join(reading.dropped)


def _column(numbers: Array, column: Column) -> str:
    heading = f"headed '{shorten(column.heading, 40)}'" if column.heading else "with no heading"
    dates = sorted(text for _, text in column.written if is_date(text))
    scaled = (
        f", dates from {dates[0]} to {dates[-1]} read as years" if dates else ", tenors read as years" * column.tenors
    )
    scaled += ", cells with % divided by 100" * column.percent_signs
    return f"from {numbers.min():.6g} to {numbers.max():.6g}, {heading}{scaled}"


def _grid_lines(choice: Choice) -> Lines:
    stepper, analysis = choice.stepper, choice.stepper.analysis
    seconds = check_first_pass(stepper)
    padding = "never leave" if analysis.closed else "leave, so the grid is padded"
    yield "domain", f"{_box(analysis.domain)}, which paths {padding}"
    if has_tolerance(stepper.settings):
        yield "first pass", "as below; the solver refines it until the tolerance is met"
    facts = {"settings": stepper.in_force, "grid": stepper.grid.describe(), "step": stepper.describe()}
    yield from _choices({**facts, "stepper": stepper.name, "stepper_reason": choice.reason})
    yield from (("note", text) for text in stepper.notes())
    plain = not (analysis.problem.unknowns or for_implicit_alone(analysis.system.problem))
    if stepper.name != BRANCHING and plain:
        yield "for trees", "this run takes none, so the next three lines are only for comparison with the paper"
    yield from _paper_lines(stepper) if plain else ()
    yield "work", f"about {seconds:.2g} core-seconds for this pass{' and its trials' * has_tolerance(stepper.settings)}"
    size, d, unknowns = stepper.grid.size, analysis.problem.dimension, len(analysis.parts)
    need, kept = (memory_needed(size, d, times, unknowns, stepper.kept_values) for times in (0, len(stepper.times)))
    yield "memory", f"{as_bytes(need)} of arrays projected, or {as_bytes(kept)} with no store"


def _paper_lines(stepper: Stepper) -> Lines:
    """The driver's local polynomials, and the bounds that the paper proves for them."""
    analysis, settings = stepper.analysis, stepper.settings
    localisation = Localisation(analysis, settings, stepper.in_force["polynomials"]["pieces"] or _USUAL_PIECES, False)
    safe = localisation.safe_step
    polynomials, t, x, levels = localisation.probes()
    misfit = np.abs(polynomials.expand(t, x, levels, levels)[0] - analysis.driver(t, x, levels)).max()
    yield "driver", f"approximation error up to {misfit:.1e}, for y from {levels.min():.4g} to {levels.max():.4g}"
    step = stepper.times[-1] / stepper.mesh.steps
    yield (
        "h∘",
        f"{safe.step:.2e} is the step that the paper's proof needs; this run takes {step:.3g}, and may exceed it",
    )
    yield (
        "M_h∘",
        f"{safe.bound:.4g} is the bound η(h∘), for M = {localisation.assumed_bound:.4g} "
        f"and C = {safe.coefficient_bound:.3g}",
    )


def _exact_lines(problem: Problem) -> Lines:
    exacts = [equation.exact for equation in problem.equations]
    for own, name in enumerate(problem.unknowns or [""]) if all(exacts) else ():
        yield from ((f"{label} {name}".strip(), text) for label, text in _mismatch_lines(problem, own))


def _mismatch_lines(problem: Problem, own: int) -> Lines:
    equation, terminal = mismatches(problem, own)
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
    faces = [(face, gap) for face, gap in face_mismatches(problem, own) if gap.significant]
    for face, gap in faces:
        yield (
            "exact",
            f"does NOT meet the condition on {face.name}: it is off by {gap.size:.2g} at {place(gap.t, gap.x)}",
        )
    if not (equation.significant or terminal.significant or faces):
        also = " and the terminal condition" * (not problem.frame.steady)
        yield (
            "exact",
            f"satisfies the equation{also} (residual {equation.size:.1e})",
        )
