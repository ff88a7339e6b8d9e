"""What pilot paths give the regression method: the model at the point, the features, and a first mesh."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from bsde_pipeline.analysis.flows import flows
from bsde_pipeline.analysis.from_point import TRACK_STEPS, pilot_tracks, probe_from_point, track_stride
from bsde_pipeline.analysis.region import stiffness
from bsde_pipeline.analysis.timeline import Timeline
from bsde_pipeline.arrays import Array, fixed_generator, significant
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Coefficient, Problem, payoff
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solvers.pathwise.advice import require_dirichlet_faces
from bsde_pipeline.solvers.pathwise.limits import require_budget
from bsde_pipeline.solvers.pathwise.regression.leaving import graded, survival_of, wall_graphs, with_thin_walls
from bsde_pipeline.solvers.pathwise.regression.wall_probes import unseen_payment
from bsde_pipeline.solvers.pathwise.sampling.guide import Guide
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail
from bsde_pipeline.solvers.pathwise.surrogate.features import find_features
from bsde_pipeline.solvers.pathwise.surrogate.index import Chart
from bsde_pipeline.solvers.pathwise.tangent.coefficients import Field, Reaction, graph_of
from bsde_pipeline.solvers.pathwise.tangent.penalties import Penalty
from bsde_pipeline.solvers.pathwise.tangent.point_model import PointModel
from bsde_pipeline.solvers.pathwise.tangent.stations import StationMesh
from bsde_pipeline.solvers.pathwise.tangent.workload import CALL_SECONDS, move_seconds

_MIDDLE = TRACK_STEPS // 2
"""The index of the pilot paths' time at which coefficients are probed."""
_PILOT_VALUES = 2**17
_FEWEST_STEPS = 16
_STEPS_PER_RATE, _MOST_FIRST_STEPS = 3, 64
_MOST_PATH_STEPS = 256
_SWEEPS = 30
"""The fixed cost of a step in the smallest attempt, in that of one station."""
_LAST_LAYER = 2
"""The length, in steps, of the refined stretch before the horizon."""
_DECAY_TIMES = 30
"""After this many decay times, nothing that happens later affects u."""
_MOST_WIDTH = 100
"""A step of order 2 for a general σ takes d²/2 normals. Beyond this many, Euler's step and extrapolation cost less."""
_TAIL_RANK, _OUTLIER_RATIO = 8, 20
"""Samples may miss a payment if wider paths meet one that is `_OUTLIER_RATIO` times the plain paths' payment of the
rank `_TAIL_RANK`."""
_GAP_RATIO = 5
"""Such a payment counts as isolated if the sorted payments below it have a gap of this ratio."""
_LAYER_CELLS, _LAYER_GROWTH = 8, 4
"""A fast decay puts all the weight on the first moments. Stretches that grow from its time scale resolve them."""


@dataclass(frozen=True, eq=False)
class Pilot:
    model: PointModel
    mesh: StationMesh
    """The first mesh."""
    order: int | None
    """The order of the error in time, or None if there is no such error."""
    stops: bool
    """Whether paths stop at an edge or a face in a way that no step follows exactly, which adds an error of order 1."""
    timeline: Timeline
    unseen: float
    """The size of a payment that lies beyond where plain paths went, if it dwarfs those that they met."""
    learns: bool
    """Whether the formulas gave too few features to start without the learnt index."""
    notes: list[str]
    unseen_exit: float = 0.0
    """The part of `unseen` that is due to a wall. No guide leads there."""
    tail: Tail = field(default_factory=Tail)
    """What the search for rare paths found, once it has run."""
    truncations: tuple[float, ...] = ()
    """For each unknown of a steady problem, from the one that is estimated on: what the horizon leaves out."""

    def guided(self, guide: Guide) -> "Pilot":
        size = self.model.size if self.model.needs_surrogate else guide.size
        unseen = max(min(self.unseen, guide.unseen), self.unseen_exit)
        return replace(self, model=replace(self.model, guide=guide, size=size), unseen=unseen)


def explore(problem: Problem, settings: Settings, start: float, x: Array) -> Pilot:
    require_dirichlet_faces(problem)
    barriers, d = Barriers.of(Conditions(problem)), len(x)
    motion, timeline = motion_of(problem, settings, start, x)
    count = track_count(motion, settings, start, x)
    times, tracks = pilot_tracks(motion, start, x, count, 1.0)
    ends, middle = tracks[-1], tracks[_MIDDLE][:, :64]
    terminal = Field.of("terminal", problem.terminal, problem.horizon, ends[:, :64])
    lower, upper = (
        None if obstacle is None else Field.of(name, obstacle, times[_MIDDLE], middle)
        for name, obstacle in (("obstacle", problem.obstacle), ("upper_obstacle", problem.upper_obstacle))
    )
    payoffs, spread = terminal(problem.horizon, ends), ends.std(axis=1)
    spread = np.where(spread > 0, spread, 0.01 * np.abs(x) + (x == 0))
    leaves = problem.inside is not None or problem.frame.steady
    survival = survival_of(System(problem), 0, motion, start, x, problem.horizon - start) if leaves else None
    size = float(np.abs(payoffs).mean()) + (survival.paid if survival else 0) or 1.0
    slopes = fixed_generator().standard_normal(middle.shape) * (size / spread[:, None] / math.sqrt(d))
    reaction = Reaction.of(motion, times[_MIDDLE], middle, payoffs[:64], slopes)

    events = tuple(event for event in problem.events if event.time >= start)
    obstacles = tuple(filter(None, (lower, upper)))
    graphs = [given.graph for given in (terminal, *obstacles)]
    at = {"t": times[_MIDDLE], "x": middle, "y": payoffs[:64]}
    values = {event.name: event.value for event in events if event.value is not None}
    paying = {name: graph_of(value, at, value(at["t"], middle, at["y"])) for name, value in values.items()}
    linear = frozenset(name for name, graph in paying.items() if graph is not None and graph.is_linear(["y"]))
    dated = frozenset(name for name, graph in paying.items() if is_abrupt_in_time(values[name], graph))
    graphs += [*paying.values(), reaction.graph]
    graphs += wall_graphs(problem, times[_MIDDLE], middle)
    learns = any(graph is None for graph in graphs)
    for coefficient in (problem.drift, problem.diffusion):
        graphs += filter(None, [graph_of(coefficient, at, coefficient(at["t"], middle))])
    logged = bool(motion.lognormal.all() and tracks.min() > 0)
    chart = Chart.of(tracks, logged, motion, reaction.uses_gradient)
    axes = [] if barriers is None else np.unique(barriers.axis).tolist()
    early = problem.has_conditions or ("x" in reaction.uses and not reaction.uses_gradient)
    features = find_features(graphs, axes, times, tracks, chart.logged, early)
    conditions = Conditions(problem, timeline.breaks, (lower, upper))
    model = PointModel(
        start, x, motion, reaction, terminal, obstacles, conditions, tuple(features), chart, size, spread, linear, dated
    )
    decays = _decays(reaction, times, tracks, payoffs)
    if not (model.has_obstacle or events) and (penalty := Penalty.among(reaction, decays, problem.horizon - start)):
        idle = problem.replace(driver=0)
        nothing = Reaction(Driver(idle), motion, graph_of(idle.driver, at, np.zeros(())), size)
        model = replace(model, reaction=nothing, penalty=penalty)
        decays = np.zeros(1)

    exact = motion.scheme == "exact" and reaction.linear and reaction.uses <= {"y"} and barriers is None
    exact &= not leaves
    order = 1 if model.has_obstacle or motion.scheme == "euler" else None if exact else 2
    timeline = with_thin_walls(timeline, settings, motion, times, tracks)
    mesh = first_mesh(model, settings, order, timeline, decays, tracks)
    mesh = graded(mesh, survival, problem.frame.steady, settings.paths.step) if survival else mesh
    absorbs = motion.edges is not None and bool(motion.edges.stopped(ends).any())
    stops = absorbs or (barriers is not None and (motion.scheme != "exact" or barriers.draws_exits))
    weights = np.exp([-survival.loss(t - start) if survival else 0.0 for t in times])
    on_walls = unseen_payment(motion, barriers, times[_MIDDLE], tracks) if barriers and barriers.draws_exits else 0.0
    unseen = max(_rare_payment(model, times, tracks, weights), on_walls)
    return Pilot(model, mesh, order, stops, timeline, unseen, learns or not features, notes_of(model, ends), on_walls)


def track_count(motion: Motion, settings: Settings, start: float, x: Array) -> int:
    """The number of pilot paths. They are refused if they alone would overrun the budget."""
    d = len(x)
    count = min(max(_PILOT_VALUES // d, 128), 2048)
    seconds = 2 * count * TRACK_STEPS * track_stride(motion, start, x) * move_seconds(motion)
    require_budget(seconds, settings, f"{d:,} coordinates and these dynamics", "take fewer coordinates")
    return count


def is_abrupt_in_time(value: Coefficient, graph: Graph | None) -> bool:
    if graph is None or "t" in value.knots:
        return "t" in value.uses
    return not all(graph.up_to(slot).is_smooth for slot, uses in enumerate(graph.uses) if uses == {"t"})


def first_mesh(
    model: PointModel, settings: Settings, order: int | None, timeline: Timeline, decays: Array, tracks: Array
) -> StationMesh:
    start, horizon, duration = model.start, model.horizon, model.horizon - model.start
    steps: float = max(_FEWEST_STEPS, timeline.paths.affordable_steps, timeline.driver.affordable_steps)
    slowest, fastest = np.quantile(decays, [0.05, 0.95])
    if slowest * duration < _DECAY_TIMES:
        steps = max(steps, min(_STEPS_PER_RATE * (fastest - slowest) * duration, _MOST_FIRST_STEPS))
    if model.motion.scheme != "exact":
        box = np.column_stack([tracks.min(axis=(0, 2)), tracks.max(axis=(0, 2))])
        steps = max(steps, min(4 * stiffness(model.motion.dynamics, box)[0] * duration, _MOST_PATH_STEPS))
    step = settings.paths.step or duration / (steps if order else _FEWEST_STEPS / 2)
    marks, layers = {*timeline.breaks, *(event.time for event in model.events)}, []
    if order and not settings.paths.step:
        layers = _layers(start, fastest, step)
        # Next to a kink or a discontinuity of g, z changes ever faster towards the horizon.
        if model.is_steered and not model.is_smooth:
            marks.add(horizon - _LAST_LAYER * step)
            layers.append(horizon)
        if model.penalty is not None:
            closing = model.penalty.layers(start, horizon, tracks[-1], model.terminal(horizon, tracks[-1]))
            marks.update(closing)
            layers += closing[1:]
    ends = (start, *sorted(mark for mark in {*marks, *layers} if start < mark < horizon), horizon)
    require_budget(
        duration / step * _SWEEPS * CALL_SECONDS, settings, f"{duration / step:,.0f} steps", "raise solver.paths.step"
    )
    unit = 4 if order else 1  # The error in time is measured on meshes of a half and a quarter of the steps.
    cells = tuple(
        max(unit * math.ceil(significant((end - first) / step / unit, 6)), _LAYER_CELLS * (end in layers))
        for first, end in pairwise(ends)
    )
    return StationMesh(ends, cells)


def _layers(start: float, decay: float, step: float) -> list[float]:
    if decay * step <= 1:
        return []
    count = math.ceil(math.log(decay * step, _LAYER_GROWTH)) + 1
    return [start + significant(2 / decay, 2) * _LAYER_GROWTH**k for k in range(min(count, 12))]


def _decays(reaction: Reaction, times: Array, tracks: Array, payoffs: Array) -> Array:
    """-∂f/∂y at probes, over the values that u may take."""
    x = tracks[_MIDDLE][:, :64]
    reached = flows(
        reaction.driver.problem, times, tracks[..., :16].transpose(1, 0, 2), np.quantile(payoffs, [0.05, 0.5, 0.95])
    )
    y, still = np.linspace(np.nanmin(reached), np.nanmax(reached), x.shape[1]), np.zeros(x.shape)
    nudge = 1e-3 * (np.ptp(y) + 1e-3 * reaction.size)
    rates = (reaction(times[_MIDDLE], x, y + nudge, still) - reaction(times[_MIDDLE], x, y, still)) / nudge
    return np.asarray(-np.nan_to_num(rates, posinf=0, neginf=0))


def _rare_payment(model: PointModel, times: Array, tracks: Array, weights: Array) -> float:
    """`weights` is what leaving and the discount leave of a payment at each time."""
    problem, count = model.motion.dynamics.problem, tracks.shape[-1]
    level, still = np.full(count, np.median(payoff(problem, tracks[-1]))), np.zeros(tracks[0].shape)

    def payments(paths: Array) -> Array:
        running = sum(weights[k] * model.reaction(times[k], paths[k], level, still) for k in range(1, len(times), 2))
        total = weights[-1] * payoff(problem, paths[-1]) + running * 2 * (times[1] - times[0])
        return total[np.isfinite(total)]

    try:
        plain, wide = (
            payments(tracks),
            payments(pilot_tracks(model.motion, model.start, model.x, count, 2.0)[1]),
        )
    except NonFiniteError:
        return 0.0
    if len(plain) < _TAIL_RANK:
        return 0.0
    usual = np.median(plain)
    largest = float(np.abs(wide - usual).max(initial=0))
    met, further = np.sort(np.abs(plain - usual))[-_TAIL_RANK], np.sort(np.abs(wide - usual))
    further = np.append(met, further[further > met])
    # A lognormal tail also reaches far, but by degrees, and the samples' own largest values tell of it.
    sudden = largest > _OUTLIER_RATIO**2 * met or (further[1:] > _GAP_RATIO * further[:-1]).any()
    return largest if sudden and largest > _OUTLIER_RATIO * met else 0.0


def notes_of(model: PointModel, ends: Array) -> list[str]:
    if model.motion.edges is None:
        return []
    stopped = model.motion.edges.stopped(ends)
    axes = np.flatnonzero(stopped.any(axis=1))
    if not len(axes):
        return []
    first, others = axes[0], f", and likewise {len(axes) - 1} more coordinates" if len(axes) > 1 else ""
    edge = round(float(ends[first][stopped[first]][0]), 4 - math.ceil(math.log10(abs(model.x[first]) or 1))) + 0.0
    return [
        f"x[{first}] stops at {edge:g}, past which the drift or the diffusion does not exist{others}. "
        f"About {stopped.any(axis=0).mean():.1%} of paths get there."
    ]


def motion_of(
    problem: Problem, settings: Settings, start: float, x: Array, elsewhere: Array | None = None
) -> tuple[Motion, Timeline]:
    # Here solver.paths.step sets the mesh of stations, so it does not rule out exact steps between them.
    motion, timeline, *_ = probe_from_point(problem, settings.replace(paths={"step": None}), start, x, True, elsewhere)
    costly = motion.width > max(_MOST_WIDTH, 2 * len(x)) and not settings.paths.scheme
    return replace(motion, scheme="euler") if costly else motion, timeline
