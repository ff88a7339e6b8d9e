"""A model of the regression method's core-seconds. It uses no clock, so that a budget acts alike on every machine."""

from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.jumps import CompensatedDrift
from bsde_pipeline.solvers.pathwise.sampling.guide import Guide
from bsde_pipeline.solvers.pathwise.surrogate.basis import Basis
from bsde_pipeline.solvers.pathwise.surrogate.extremes import Extreme
from bsde_pipeline.solvers.pathwise.surrogate.features import Statistic
from bsde_pipeline.solvers.pathwise.surrogate.index import POWERS
from bsde_pipeline.solvers.pathwise.surrogate.network import MEMBERS
from bsde_pipeline.solvers.pathwise.tangent.linear import LinearScheme
from bsde_pipeline.solvers.pathwise.tangent.point_model import PointModel
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme

_NANOSECOND = 1e-9
_SLOW, _SLOW_NANOSECONDS = {"sin", "cos", "tan", "tanh", "arctan", "power", "erf", "erfc", "normcdf", "lookup"}, 10
"""Operations that do not run as vector instructions, and their cost for each entry. The others take about 1."""
_COMPENSATOR = 300
"""The nanoseconds for each coordinate in which a step averages its jumps' moves."""
_NUDGE_NANOSECONDS = 5
"""For each coordinate of the drift, which is read again for each square-root boundary that is not a CIR process's."""
CALL_SECONDS = 2e-4
"""The fixed cost of a station, however few its paths."""
_EXIT_CALLS = 3
"""What the search for exits from a region adds to that."""
_SOLVE_SECONDS = 1e-3
"""The cost of one station's frame and least squares, in a pass of the regression."""
_HELD_VALUES = 2**22
"""The most entries of x that a block of paths keeps for the backward sweep of such a pass."""


def product_cost(d: int) -> float:
    """The nanoseconds of a constant d × d matrix times one vector."""
    return d * d if d <= 8 else d * (1 + d / 16)


def _graph(graph: Graph | None, d: int, unknown: bool = False) -> float:
    """The nanoseconds that a formula takes at one point. With `unknown`, only for the steps that use y or ∇u."""
    if graph is None:
        return 5.0 * d + 20
    steps = [
        step
        for step, uses in zip(graph.steps, graph.uses, strict=True)
        if step.inputs and not uses.isdisjoint(("y", "z", "grad") if unknown else ("x", "y", "z", "grad"))
    ]
    sizes = [
        product_cost(d) if step.operation == "@" else d ** max(graph.steps[operand].rank for operand in step.inputs)
        for step in steps
    ]
    costs = (_SLOW_NANOSECONDS if step.operation in _SLOW else 1 for step in steps)
    return float(
        sum(
            1 if step.operation == "index" else size * cost
            for step, size, cost in zip(steps, sizes, costs, strict=True)
        )
    )


def _move(motion: Motion) -> float:
    problem = motion.dynamics.problem
    d = problem.dimension
    dense = (len(problem.diffusion.shape) == 2) * (d * d if "x" in problem.diffusion.uses else product_cost(d))
    dense += (motion.shared_correlation is None) * 0.7 * d * d
    if motion.scheme == "exact":
        return d * (6 + 4 * motion.lognormal.any()) + dense
    per_normal = {"euler": 20}.get(motion.scheme, 45) + 100 * bool(motion.dynamics.root_boundaries)
    per_normal += _COMPENSATOR * (isinstance(problem.drift, CompensatedDrift) and not motion.dynamics.shared_variance)
    nudged = len({axis for axis, _ in motion.dynamics.root_boundaries} - set(motion.dynamics.cir_axes))
    return motion.width * per_normal + dense + _NUDGE_NANOSECONDS * d * nudged + 150 * d * (motion.edges is not None)


def move_seconds(motion: Motion) -> float:
    """The cost of one step of one path."""
    return _NANOSECOND * _move(motion)


def plain_seconds(model: PointModel) -> float:
    """The cost of one step to the horizon, and of the payoff there."""
    return _NANOSECOND * (30 + _move(model.motion) + _graph(model.terminal.graph, len(model.x)))


def station_seconds(scheme: TangentScheme) -> float:
    """The cost of one path at one station."""
    model, d = scheme.model, len(scheme.model.x)
    reaction = model.reaction
    if isinstance(scheme, LinearScheme):
        return _linear_seconds(scheme)
    cost = 2 * _guiding(model.guide, scheme.mesh.steps) + 70 + _move(model.motion) + 2.5 * d
    calls = 1 if model.is_linear and not reaction.uses_gradient else 2
    whole, unknown = _graph(reaction.graph, d), _graph(reaction.graph, d, True)
    repeats = 2.5 if reaction.graph is not None else 2 + d * reaction.uses_gradient
    cost += calls * (repeats * unknown + 3 * d * reaction.uses_gradient)
    cost += (whole - unknown) * (calls if reaction.uses_gradient else 1)
    cost += sum(_graph(obstacle.graph, d) for obstacle in model.obstacles)
    if model.penalty is not None:
        cost += 20 + _graph(model.penalty.reaction.graph, d) + 1.5 * _graph(model.penalty.reaction.graph, d, True)
    cost += _stopping(model)
    cost += len(model.events) * (20 + 8 * d) / len(scheme.mesh.stations)
    if model.calls > 1:  # A system or jumps: all drivers, the coupling's exponential, and the weights.
        cost += (model.unknowns - 1) * (calls * 2.5 * whole + 5 * d) + (60 + 6 * d) * (model.views + model.clouds)
        cost += model.unknowns**2 * (15 + (0 if model.is_linear else 12 * model.unknowns))
    for feature in model.features:
        if isinstance(feature, Extreme | Statistic):
            own = 10 + 2.5 * _graph(feature.graph, d) + (12 * d + 80 if isinstance(feature, Extreme) else d)
            cost += own * (1 + model.views) / 2
    if scheme.surrogate is not None:
        basis = scheme.surrogate.basis
        cost += model.views * (basis.features - 1) * (10 + 5 * basis.degree + basis.features)
        rows = scheme.surrogate.weights.shape[1]
        cost += model.views * (7 * d * bool(rows) + 3 * product_cost(d) * (rows > POWERS))
        cost += model.views * network_cost(model) * bool(scheme.surrogate.networks.size)
    return _NANOSECOND * float(cost) + model.calls * CALL_SECONDS / 2 / model.block


def _stopping(model: PointModel) -> float:
    if model.barriers is None:
        return 0.0
    return 400 + 50 * len(model.x) if model.barriers.draws_exits else 40 + 25 * len(model.barriers.axis)


def network_cost(model: PointModel) -> float:
    """The nanoseconds of the learnt networks and their gradient at one point."""
    return MEMBERS * (150 + 6 * len(model.x))


def _guiding(guide: Guide | None, steps: int) -> float:
    laws, d = (0, 0) if guide is None else (guide.twists(steps), len(guide.origin))
    return laws * (40 + d * (5 + 0.8 * d))


def guiding_seconds(guide: Guide | None, steps: int) -> float:
    """What a guide adds to one step of one path."""
    return _NANOSECOND * _guiding(guide, steps)


def _linear_seconds(scheme: LinearScheme) -> float:
    model, d, stations = scheme.model, len(scheme.model.x), len(scheme.mesh.stations)
    step = (
        _move(model.motion) * model.motion.fewest_normals / model.width
        + _guiding(model.guide, scheme.mesh.steps)
        + (0 if model.barriers is None else 30 + _stopping(model))
    )
    cost = (scheme.mesh.steps * step + len(model.events) * (5 + 2 * d)) / stations
    if not model.reaction.uses <= {"t", "y"}:
        cost += 30 + (1 + model.reaction.uses_gradient) * (_graph(model.reaction.graph, d) + 3 * d)
    return _NANOSECOND * float(cost) + CALL_SECONDS / 4 / scheme.block


def path_seconds(scheme: TangentScheme) -> float:
    return station_seconds(scheme) * len(scheme.mesh.stations)


def sweep_seconds(scheme: TangentScheme) -> float:
    """The fixed cost of taking one block of paths through all stations."""
    model = scheme.model
    exits = _EXIT_CALLS * model.clouds * bool(model.barriers and model.barriers.draws_exits) * len(scheme.mesh.stations)
    if isinstance(scheme, LinearScheme):
        laws = model.guide.twists(scheme.mesh.steps) if model.guide else 0
        return (((2 + laws) * scheme.mesh.steps + len(model.events)) / 4 + exits) * CALL_SECONDS
    return (max(0.7 * model.calls, 1.25) * len(scheme.mesh.stations) + exits + len(model.events)) * CALL_SECONDS


def fit_block(scheme: TangentScheme) -> int:
    """The number of paths that a pass of the regression steps together."""
    return min(
        scheme.model.block,
        max(_HELD_VALUES // (len(scheme.mesh.stations) * (len(scheme.model.x) + 2 + 2 * scheme.model.unknowns**2)), 16),
    )


def pass_seconds(scheme: TangentScheme, basis: Basis, paths: int, surveyed: int) -> float:
    """The cost of one pass of the regression, with its survey."""
    blocks = sum(max(count / fit_block(scheme), 2) for count in (paths, surveyed))
    fixed = blocks * sweep_seconds(scheme) + len(scheme.mesh.stations) * scheme.model.unknowns * _SOLVE_SECONDS
    return fixed + paths * fit_seconds(scheme, basis) + surveyed * 1.6 * path_seconds(scheme)


def fit_seconds(scheme: TangentScheme, basis: Basis) -> float:
    """The cost of one path in one pass of the regression."""
    terms = 5 + (basis.features - 1) * (4 * basis.degree + basis.features / 2)
    return 1.6 * path_seconds(scheme) + _NANOSECOND * (30 + 0.4 * terms**2) * len(scheme.mesh.stations)
