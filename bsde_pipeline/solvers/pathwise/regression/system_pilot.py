"""What pilot paths give the regression method for a system, or for an equation with jumps."""

import copy
import math
from dataclasses import replace

import numpy as np

from bsde_pipeline.analysis.from_point import TRACK_STEPS, pilot_tracks
from bsde_pipeline.analysis.timeline import Timeline, joined, scan
from bsde_pipeline.analysis.walls import crossings_along
from bsde_pipeline.arrays import Array, column, fixed_generator, significant
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Coefficient, Problem
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.expression import Formula, constant
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.problem.unknowns import others_read
from bsde_pipeline.solvers.pathwise.coupled.flows import importance_of, mean_flow, passed_on, sizes_of
from bsde_pipeline.solvers.pathwise.coupled.groups import (
    groups_of,
    refusal,
    require_shared_region,
    require_shared_states,
)
from bsde_pipeline.solvers.pathwise.coupled.model import SystemModel
from bsde_pipeline.solvers.pathwise.coupled.reactions import Reactions, is_linear
from bsde_pipeline.solvers.pathwise.coupled.slopes import NoiseWeights
from bsde_pipeline.solvers.pathwise.regression import pilot
from bsde_pipeline.solvers.pathwise.regression.leaving import graded, survival_of, wall_graphs, with_thin_walls
from bsde_pipeline.solvers.pathwise.regression.wall_probes import unseen_payment
from bsde_pipeline.solvers.pathwise.surrogate.features import find_features
from bsde_pipeline.solvers.pathwise.surrogate.index import Chart
from bsde_pipeline.solvers.pathwise.tangent.coefficients import Field, Reaction, graph_of
from bsde_pipeline.solvers.pathwise.tangent.penalties import is_stiff_choice

Groups = tuple[tuple[int, ...], ...]

_PROBES = 64
_MIDDLE = TRACK_STEPS // 2


def explore(problem: Problem, settings: Settings, start: float, x: Array) -> pilot.Pilot:
    """The pilot for any problem. That of a system is for its first unknown."""
    if not problem.unknowns and not problem.jumps:
        return pilot.explore(problem, settings, start, x)
    require_shared_states(problem)
    require_shared_region(problem)
    system, groups = System(problem), groups_of(problem)
    motions = _motions(system, groups, settings, start, x)
    moving = [motions[members[0]] for members in groups]
    count = pilot.track_count(moving[0], settings, start, x)
    moments, tracks = pilot_tracks(moving[0], start, x, count, 1.0, moving[1:])
    t, middle, payoffs = moments[_MIDDLE], tracks[_MIDDLE][:, :_PROBES], system.terminal(tracks[-1])
    spread = tracks[-1].std(axis=1)
    spread = np.where(spread > 0, spread, 0.01 * np.abs(x) + (x == 0))

    guessed = np.abs(payoffs).mean(axis=1)
    probe = _Probe(system, motions, t, middle, np.where(guessed > 0, guessed, 1.0), spread)
    drivers = tuple(probe.graph(own, equation.driver) for own, equation in enumerate(system.equations))
    reactions = Reactions(system, motions, drivers, probe.sizes)
    groups, weighted = _by_gradients(groups, reactions, t, np.hstack(list(tracks[..., :4])))
    levels, couplings = mean_flow(reactions, moments, tracks, payoffs.mean(axis=1))
    sizes = sizes_of(reactions, moments, tracks, payoffs, levels, couplings)
    survivals = []
    if problem.has_region or problem.frame.steady:
        duration = problem.horizon - start
        survivals = [survival_of(system, own, motion, start, x, duration) for own, motion in enumerate(motions)]
        # The drivers' flow knows nothing of what walls pay, or of how soon paths leave.
        own_sizes = guessed + [survival.paid for survival in survivals]
        sizes = np.where(own_sizes > 0, own_sizes, sizes)
    timeline = _timeline(system, tracks, sizes, spread)
    reactions = Reactions(System(problem, timeline.breaks), motions, drivers, sizes, weighted)
    usual, usual_couplings = mean_flow(reactions, moments, tracks, np.median(payoffs, axis=1))

    graphs, linear, dated, curved = _read(probe, start)
    graphs += drivers
    terminals = [
        Field.of("terminal", one.terminal, problem.horizon, tracks[-1][:, :_PROBES]) for one in system.equations
    ]
    given = [obstacle for one in system.equations for obstacle in (one.obstacle, one.upper_obstacle) if obstacle]
    obstacles = tuple(Field.of("obstacle", obstacle, t, middle) for obstacle in given)
    graphs = [field.graph for field in (*terminals, *obstacles)] + graphs
    graphs += [graph for equation in system.equations for graph in wall_graphs(equation, t, middle)]
    learns = len(groups) == 1 and None in graphs
    for equation in (system.equations[members[0]] for members in groups):
        written = getattr(equation.drift, "written", equation.drift)
        laws = (written, equation.diffusion, *(jump.rate for jump in equation.jumps))
        graphs += filter(None, (probe.graph(0, coefficient) for coefficient in laws))
    logged = bool(all(motion.lognormal.all() for motion in moving) and tracks.min() > 0)
    axes = sorted({face.axis for face in system.equations[0].boundary})
    features = find_features(graphs, axes, moments, tracks, logged, problem.has_conditions)
    rates = [
        np.sum([jump.rate_at(t, middle) for jump in equation.jumps], axis=0)
        for equation in system.equations
        if equation.jumps
    ]
    model = SystemModel(
        start,
        x,
        motions[0],
        Reaction(Driver(system.equations[0]), motions[0], drivers[0], float(sizes[0])),
        terminals[0],
        obstacles,
        reactions.system.conditions[0],
        tuple(features),
        Chart.of(tracks, logged, motions[0]),
        float(sizes[0]),
        spread,
        linear,
        dated,
        own=0,
        reactions=reactions,
        groups=groups,
        importance=importance_of(couplings, moments[1] - start, sizes),
        usual=usual,
        growth=np.maximum(passed_on(usual_couplings, moments[1] - start, sizes).max(axis=0), np.eye(len(sizes))),
        curved_jumps=curved,
        jump_rate=significant(float(np.quantile(rates, 0.9))) if rates else 0.0,
    )
    _require_plain_choices(model)
    order = 1 if model.fits_each_mesh or weighted or any(motion.scheme == "euler" for motion in moving) else 2
    decays = _decays(model, t, middle, np.hstack([levels.T, np.quantile(payoffs, [0.05, 0.95], axis=1).T]))
    for motion in moving:
        timeline = with_thin_walls(timeline, settings, motion, moments, tracks)
    meshes = (pilot.first_mesh(model.seen_from(own), settings, order, timeline, decays, tracks) for own, *_ in groups)
    mesh = max(meshes, key=lambda mesh: mesh.steps)
    for survival in survivals:
        mesh = graded(mesh, survival, problem.frame.steady, settings.paths.step)
    # A fast change of the group, or a jump across a face, leaves an error of order 1 until the steps resolve it.
    stops = len(groups) > 1 or model.barriers is not None or any(motion.edges is not None for motion in moving)
    notes = pilot.notes_of(model, tracks[-1])
    walls = (barriers for barriers in model.all_barriers if barriers.draws_exits)
    unseen = max((unseen_payment(motions[0], barriers, t, tracks) for barriers in walls), default=0.0)
    return pilot.Pilot(
        model, mesh, order, stops, timeline, unseen, learns or (len(groups) == 1 and not features), notes
    )


def _motions(system: System, groups: Groups, settings: Settings, start: float, x: Array) -> tuple[Motion, ...]:
    """Of each unknown. A group's structure must hold wherever the others take paths too."""
    bare = [_without_driver(system.equations[members[0]]) for members in groups]
    found = [pilot.motion_of(equation, settings, start, x)[0] for equation in bare]
    if len(groups) > 1:
        elsewhere = np.hstack(list(pilot_tracks(found[0], start, x, 24, 2.0, found[1:])[1]))
        found = [pilot.motion_of(equation, settings, start, x, elsewhere)[0] for equation in bare]
    by_unknown = {own: motion for members, motion in zip(groups, found, strict=True) for own in members}
    return tuple(by_unknown[own] for own in range(len(by_unknown)))


def _by_gradients(
    groups: Groups, reactions: Reactions, t: float, x: Array
) -> tuple[Groups, dict[tuple[int, ...], NoiseWeights]]:
    """A group whose unknowns read each other's gradients stays whole, if weights on its noise can stand for them.

    From any other, each unknown that reads its own gradient goes its own way, at its own velocity.
    """
    found, weighted = [], {}
    for members in groups:
        mutual = any(reactions.gradients_read(own) & (set(members) - {own}) for own in members)
        only_z = all(kind != "grad" for own in members for kind, _ in reactions.reads[own].values())
        if mutual and (weights := NoiseWeights.of(reactions.motions[members[0]], t, x, only_z)):
            found.append(members)
            weighted[members] = weights
        else:
            rest = tuple(own for own in members if own not in reactions.gradients_read(own))
            found += [rest] * bool(rest) + [(own,) for own in members if own not in rest]
    return tuple(found), weighted


def _without_driver(equation: Problem) -> Problem:
    bare = copy.copy(equation)
    bare.driver = Formula(constant(np.zeros(())))
    return bare


class _Probe:
    """Values and gradients of all unknowns at some points, at which a Python function's trace is checked."""

    def __init__(
        self, system: System, motions: tuple[Motion, ...], t: float, x: Array, sizes: Array, spread: Array
    ) -> None:
        self.system, self.motions, self.t, self.x, self.sizes, rng = system, motions, t, x, sizes, fixed_generator()
        self.y = sizes[:, None] * rng.uniform(-0.5, 1.5, (len(sizes), x.shape[1]))
        self.gradients = [rng.standard_normal(x.shape) * (size / spread[:, None] / math.sqrt(len(x))) for size in sizes]

    def graph(self, own: int, coefficient: Coefficient, **marks: Array) -> Graph | None:
        t, x = self.t, self.x
        variables = {"t": t, "x": x, "y": self.y[own], **marks}
        for name, (kind, number) in (
            {kind: (kind, own) for kind in ("z", "grad")} | others_read(coefficient.uses)
        ).items():
            if name in coefficient.uses:
                slope = self.motions[number].z(t, x, self.gradients[number]) if kind == "z" else self.gradients[number]
                variables[name] = self.y[number][None] if kind == "y" else slope
        return graph_of(
            coefficient, variables, self.system.call(coefficient, own, t, x, self.y, self.gradients, **marks)
        )


def _read(
    probe: _Probe, start: float
) -> tuple[list[Graph | None], frozenset[str], frozenset[str], tuple[tuple[int, int], ...]]:
    """The graphs of the events' and the jumps' values; the linear and the dated events; and the curved jumps."""
    graphs, names, curved_events, dated, curved = [], set(), set(), set(), []
    for own, equation in enumerate(probe.system.equations):
        for name, value in {e.name: e.value for e in equation.events if e.value and e.time >= start}.items():
            graphs.append(graph := probe.graph(own, value))
            names.add(name)
            curved_events |= set() if is_linear(graph, value.uses) else {name}
            dated |= {name} if pilot.is_abrupt_in_time(value, graph) else set()
        for number, jump in enumerate(equation.jumps):
            if jump.value is not None:
                marks = jump.marks(fixed_generator().standard_normal((len(jump.laws), probe.x.shape[1])))
                graphs += filter(None, [graph := probe.graph(own, jump.value, J=marks)])
                curved += [] if is_linear(graph, jump.value.uses) else [(own, number)]
    return graphs, frozenset(names - curved_events), frozenset(dated), tuple(curved)


def _timeline(system: System, tracks: Array, sizes: Array, spread: Array) -> Timeline:
    """A pulse may multiply any unknown or gradient, so none is taken to be 0."""
    ends, wall = tracks[-1][:, :2], crossings_along(system.equations[0], tracks.swapaxes(0, 1))
    slopes = fixed_generator().uniform(0.5, 1, len(ends)) / spread / math.sqrt(len(ends))

    def known(kind: str, number: int, x: Array) -> Array:
        level = (0.5 + 0.4 * number / len(sizes)) * sizes[number]
        return np.full(x.shape[1:], level) if kind == "y" else column(level * slopes, x.ndim)

    x, timelines = np.tile(ends, 3), []
    for own, size in enumerate(sizes):
        y, gradient = size * np.repeat([0.3, 1.1, -0.6], 2), np.broadcast_to(size * slopes[:, None], x.shape)
        timelines.append(scan(system.alone(own, known), x, y, gradient, wall=wall))
    return joined(timelines, system.problem.horizon)


def _decays(model: SystemModel, t: float, x: Array, reached: Array) -> Array:
    """The rates at which the tangent decays or turns, at probes over the values that u may take, and that of jumps."""
    y = fixed_generator().uniform(reached.min(axis=1), reached.max(axis=1), (x.shape[1], len(reached))).T
    rates = model.reactions.tangents(t, x, y, [np.zeros(x.shape)] * len(y)).rates
    for own in model.reactions.inexact:
        if is_stiff_choice(-rates[own, own], model.horizon - model.start):
            raise refusal("driver", "a stiff penalty, like λ·max(level - y, 0), in a system or beside jumps")
    roots = np.linalg.eigvals(rates.transpose(2, 0, 1))
    turning = np.abs(roots.imag).max(axis=1) + model.jump_rate
    ends = np.concatenate([-roots.real.max(axis=1), turning - roots.real.min(axis=1)])
    return np.array([significant(decay, 4) if decay else 0.0 for decay in ends])


def _require_plain_choices(model: SystemModel) -> None:
    """A bound on what a choice between unknowns can lose needs all of them along one path."""
    for date in model.system.dates if len(model.groups) > 1 else ():
        condition = model.condition_at(date, True)
        if condition is not None and condition.couples:
            for event in (event for event in condition.events if event.name not in model.linear_events):
                if any(e.value for one in model.system.conditions for e in one.events[date] if e.name == event.name):
                    mix = "an event that chooses between unknowns which differ in their dynamics, or use their own z"
                    raise refusal(f"{event.name}.value", mix)


def for_unknown(found: pilot.Pilot, own: int) -> pilot.Pilot:
    if not isinstance(found.model, SystemModel):
        return found
    return replace(found, model=found.model.seen_from(own), truncations=found.truncations[own : own + 1])
