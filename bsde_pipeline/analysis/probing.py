"""What the solver learns about a problem before any work. Bad coefficients are refused here."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bsde_pipeline.analysis.checks import check_conditions, check_finite, grid_probes
from bsde_pipeline.analysis.compatibility import meets_faces
from bsde_pipeline.analysis.degenerate import cross_section
from bsde_pipeline.analysis.region import LIKELY, Region, confined, explore, probes, stiffness
from bsde_pipeline.analysis.roughness import (
    driver_kinks,
    kinks_in_gradient,
    payoff_roughness,
    roughness,
    roughness_over_decades,
    with_knots,
)
from bsde_pipeline.analysis.scales import scales
from bsde_pipeline.analysis.steering import steered, steps_for_steering
from bsde_pipeline.analysis.structure import recognise
from bsde_pipeline.analysis.timeline import SAME_BREAK, Timeline, Trace, scan
from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.faces import ABSORBING, REFLECTING
from bsde_pipeline.problem import Problem, box_of, payoff, without_exact
from bsde_pipeline.problem.conditions import PERIODIC, Face
from bsde_pipeline.problem.settings import Settings

MAX_GRID_DIMENSION = 20

_LEAST_REACH = 4
"""In standard deviations. A coefficient must exist at least this far out."""
_IN_DOMAIN = 256
"""Of the points at which the solution's scales are probed, the first lie in the domain and the rest where paths end."""
_STIFF = 8
"""For the variation of ∂f/∂y times the horizon. Beyond it, the first steps could not follow that slope."""
_PENALTY = 100
"""The same, beyond which it is cheaper to step across a kink at order 1 than to resolve it."""
_FEW_STEPS = 8
_SCANNED = 6
"""Points at which the driver is followed through time."""
_NEAR_SPAN = 0.75
"""A kink within this many spans of their middle may be met, since the span is only a guess."""


@dataclass(frozen=True, eq=False)
class Analysis:
    problem: Problem
    domain: Array
    fixed_box: Array | None
    dynamics: Dynamics
    region: Region
    size: float
    """A rough size of the solution on the domain."""
    span: tuple[float, float]
    """A rough range of the solution where paths are likely to go."""
    kinks: tuple[float, ...]
    """Values of y at which the driver has a kink or a jump, whatever t and x are."""
    moving_kinks: bool
    """Whether it has others, which move with t, x or the gradient."""
    timeline: Timeline
    smoothed: tuple[bool, ...]
    """For each axis, whether it has noise, or a drift that passes on another's. Otherwise a kink across it stays."""
    rough_terminal: bool
    jumpy_data: bool
    """Whether g, an obstacle, an event or the driver jumps in space."""
    jumpy_obstacle: bool
    rough_driver: bool
    jumpy_paths: bool
    """Whether the drift or σ jumps in space, which cuts the order of any path scheme."""
    nonlinearity: float
    """How much ∂f/∂y varies, which limits a step."""
    drift_rate: float
    """The drift's largest rate of change in the box, which limits a path's step."""
    growth: float
    """The largest ∂f/∂y, or 0."""
    forgetful: bool
    """Whether the driver pulls u to a balance so fast that only the last steps count, and count at a lower order."""
    plain_rate: float
    """r, if the driver seems to be r·y, and else 0."""
    discounts_only: bool
    """Whether it is sure to be."""
    jumpy_driver: bool
    """Whether it jumps in x or y."""
    faces: tuple[Face, ...]
    """The problem's closed faces, and one at each singular edge that paths reach."""
    rough_times: frozenset[float]
    """Just before these, the solution may have a kink or a jump."""
    features: tuple[tuple[float, ...], ...]
    """For each axis, where kinks, jumps and layers lie across it."""
    narrowest: float
    """The narrowest spike of g or of an event, as the root of the time that the noise takes to cross it."""
    least_steps: int
    """Over the horizon, for a step not to span the domain between two faces nor to outrun the drift that z adds."""

    @cached_property
    def driver(self) -> Driver:
        return Driver(self.problem)

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.problem, self.timeline.driver.breaks)

    @property
    def stiff(self) -> bool:
        return self.nonlinearity * self.problem.horizon > _STIFF

    @property
    def penalised(self) -> bool:
        """Whether the driver has so stiff a kink that it acts as an obstacle does."""
        return bool(self.kinks or self.moving_kinks) and self.nonlinearity * self.problem.horizon > _PENALTY

    @property
    def keeps_kinks(self) -> bool:
        """Whether the solution can stay rough somewhere, for want of noise or through a jump in a coefficient."""
        return not all(self.smoothed) or self.jumpy_paths or self.outruns_trees or bool(self.dynamics.root_boundaries)

    @property
    def outruns_trees(self) -> bool:
        return bool(self.dynamics.edges) or self.region.far_rates is not None

    @property
    def closed(self) -> bool:
        """Whether paths never leave the domain."""
        return bool((self.region.boxes[-1] == self.domain).all())


def analyse(problem: Problem, settings: Settings) -> Analysis:
    problem, domain = without_exact(problem), problem.domain
    if domain is None or problem.dimension > MAX_GRID_DIMENSION:
        reason = (
            "domain: a solution on a grid needs one. Add it, as in domain = [-1, 1]"
            if problem.dimension <= MAX_GRID_DIMENSION
            else f"dimension: {problem.dimension} is too high for any grid. The limit is {MAX_GRID_DIMENSION}"
        )
        raise InputError(f"{reason}. For the value at single points, with no grid, use 'bsde estimate' (bp.estimate).")
    fixed_box = None if settings.grid.box is None else box_of(problem, "solver.grid.box", settings.grid.box)
    if fixed_box is not None and (np.array([-1, 1]) * (fixed_box - domain) < -1e-12 * np.abs(domain)).any():
        raise InputError("solver.grid.box: it must contain the whole domain. Widen it, or remove it.")
    check_finite(problem, grid_probes(domain), "Make it finite on the whole domain, or change the domain.")
    for face in problem.boundary if fixed_box is not None else ():
        fixed_box[face.axis, face.side] = face.position  # type: ignore[index]
    if fixed_box is not None:
        check_finite(problem, grid_probes(fixed_box), "Make it finite there, or narrow solver.grid.box.")

    driver, region = Driver(problem), explore(Dynamics(problem), domain)
    for twin in steered(problem, domain) if driver.uses_gradient else ():
        region = region.joined(explore(Dynamics(twin), domain))
    region = _where_defined(problem, region, fixed_box)
    check_conditions(problem, region.box(_LEAST_REACH))
    dynamics, faces = _bounded(problem, region, fixed_box)
    likely, near = np.hstack([probes(domain, _IN_DOMAIN), region.ends]), region.box(LIKELY)
    found = scales(driver, Conditions(problem), likely, payoff(problem, likely), _IN_DOMAIN)
    timeline = scan(problem, *_scanned(driver, likely, found.levels))
    spread = np.hstack([probes(box, 1024) for box in (domain, region.box(2), region.box(5))])
    dynamics = recognise(dynamics, problem.horizon * fixed_generator().random(spread.shape[1:]), spread, timeline.paths)

    kinks, moving, jumps_in_y = driver_kinks(driver, likely, found.span)
    moving |= kinks_in_gradient(driver, likely, found.levels[0], found.size / np.diff(domain))
    level = np.median(found.levels[0], keepdims=True)
    volatility = cross_section(dynamics, domain, probes(domain + np.diff(domain) * [0.01, -0.01], 9))[0]
    typical = np.median(volatility.max(axis=2), axis=1)
    origins = np.where(region.boundaries.lognormal, region.boundaries.position[:, 0], -np.inf)
    spreads, centre = typical * np.sqrt(problem.horizon), domain.mean(axis=1)
    across = partial(roughness_over_decades, box=near, spreads=spreads, origins=origins, centre=centre)
    source = across(lambda x: driver(problem.horizon / 2, x, level))
    terminal, *dated = payoff_roughness(problem, near, across)
    terminal, source = with_knots(terminal, problem.terminal, near), with_knots(source, problem.driver, near)
    obstacles = bool(problem.obstacle) + bool(problem.upper_obstacle)
    features = [
        {*source.places[axis], *(x for each in (terminal, *dated) for x in each.places[axis])}
        for axis in range(len(domain))
    ]
    for face in (each for each in faces if each.kind != PERIODIC):
        features[face.axis].add(face.position)
    for axis, side in dynamics.root_boundaries if "z" in driver.uses else ():
        features[axis].add(float(region.boundaries.position[axis, side]))
    rough_times = {event.time for event in problem.events}
    rough_times |= set(timeline.driver.breaks) if problem.has_conditions or faces else set()
    if terminal.rough or obstacles or problem.events or not meets_faces(problem, faces, near, found.size):
        rough_times.add(problem.horizon)
    middle, span = np.mean(found.span), np.ptp(found.span)
    return Analysis(
        problem=problem,
        domain=domain,
        fixed_box=fixed_box,
        dynamics=dynamics,
        region=region,
        size=found.size,
        span=found.span,
        kinks=kinks,
        moving_kinks=moving,
        timeline=timeline,
        smoothed=tuple(_smoothed(problem, volatility.max(axis=(1, 2)) > 0, likely).tolist()),
        rough_terminal=terminal.rough,
        jumpy_data=any(each.jumps for each in (source, terminal, *dated)),
        jumpy_obstacle=any(each.jumps for each in dated[:obstacles]),
        rough_driver=any(abs(kink - middle) <= _NEAR_SPAN * span for kink in kinks) or moving or source.rough,
        jumpy_paths=dynamics.affine is None and _jumpy(problem, near, region),
        nonlinearity=found.nonlinearity,
        drift_rate=stiffness(dynamics, region.box(5))[0],
        growth=found.growth,
        forgetful=found.decay * problem.horizon > _STIFF and not found.discounts_only,
        plain_rate=found.plain_rate,
        discounts_only=found.discounts_only,
        jumpy_driver=jumps_in_y or source.jumps,
        faces=faces,
        rough_times=frozenset(rough_times),
        features=tuple(tuple(sorted(each)) for each in features),
        narrowest=float(np.min([each.narrowest / typical for each in (terminal, *dated)])),
        least_steps=_least_steps(driver, faces, volatility.max(axis=(1, 2)), likely),
    )


def rescanned(analysis: Analysis, x: Array, y: Array, gradient: Array) -> Analysis:
    """With the breaks and pulses in time that show at points and values which a pass has reached. The same if none
    do."""
    if "t" not in analysis.driver.uses or analysis.driver.uses == {"t"}:
        return analysis
    known, seen = analysis.timeline, scan(analysis.problem, x, y, gradient, only_driver=True).driver
    gap = SAME_BREAK * analysis.problem.horizon
    new = [each for each in seen.breaks if not (np.abs(np.array(known.breaks) - each) <= 2 * gap).any()]
    if not new and seen.steps <= 2 * max(known.driver.steps, _FEW_STEPS):
        return analysis
    trace = Trace(tuple(sorted({*known.driver.breaks, *new})), max(known.driver.steps, seen.steps), True)
    return replace(analysis, timeline=known._replace(driver=trace, breaks=tuple(sorted({*known.breaks, *new}))))


def _bounded(problem: Problem, region: Region, fixed_box: Array | None) -> tuple[Dynamics, tuple[Face, ...]]:
    """Paths that are held within the region, but free to overshoot a face; and those faces."""
    dynamics = confined(Dynamics(problem, edges=region.edges), region.boundaries, region.boxes[-1])
    assert dynamics.limits is not None
    limits, roots, faces = dynamics.limits.copy(), dynamics.root_boundaries, list(problem.boundary)
    if fixed_box is not None:
        limits = np.sort(np.hstack([limits, fixed_box]), axis=1)[:, [0, -1]]
        roots = tuple(each for each in roots if limits[each] == dynamics.limits[each])
    support = np.tile([-np.inf, np.inf], (problem.dimension, 1))
    for face in problem.boundary:
        support[face.axis, face.side] = face.position
    for edge in region.edges:
        if np.isinf(support[edge.axis, edge.side]):
            faces.append(Face(edge.axis, edge.side, edge.position, REFLECTING if edge.repels else ABSORBING, None))
    for face in faces:
        if (face.axis, face.side) not in roots:
            limits[face.axis, face.side] = face.outward * np.inf
    bounded = replace(dynamics, limits=limits, root_boundaries=roots, support=support if problem.boundary else None)
    return bounded, tuple(faces)


def _scanned(driver: Driver, x: Array, levels: Array) -> tuple[Array, Array, Array]:
    """Points, values and gradients at which to follow the driver: the extremes that it may meet, and some between."""
    rng, count = fixed_generator(), 3 if driver.uses <= {"t", "x"} else _SCANNED
    points, steps = 100 + np.arange(count), np.linspace(0, len(levels) - 1, count).astype(int)
    if count > 3:
        for place, flat in zip((-1, -2), (levels.argmax(), levels.argmin()), strict=True):
            steps[place], points[place] = np.unravel_index(flat, levels.shape)
    return x[:, points], levels[steps, points], rng.standard_normal((len(x), count)) * driver.uses_gradient


def _smoothed(problem: Problem, noisy: Array, x: Array) -> Array:
    """Which coordinates have noise, or a drift that moves with those that have, as a running average does."""
    shaken = np.where(noisy[:, None], np.roll(x, 1, axis=1), x)
    change = problem.drift(problem.horizon / 2, x) - problem.drift(problem.horizon / 2, shaken)
    return noisy | (np.broadcast_to(change != 0, x.shape).mean(axis=1) > 0.9)


def _jumpy(problem: Problem, box: Array, region: Region) -> bool:
    inner = box + np.diff(box) * [1e-3, -1e-3] * region.boundaries.singular
    varying = (each for each in (problem.drift, problem.diffusion) if "x" in each.uses)
    return any(roughness(partial(each, problem.horizon / 2), inner).jumps for each in varying)


def _least_steps(driver: Driver, faces: tuple[Face, ...], volatility: Array, x: Array) -> int:
    problem = driver.problem
    assert problem.domain is not None
    between = [face.axis for face in faces if face.side and any(each[:2] == (face.axis, 0) for each in faces)]
    crossings = problem.horizon * (2 * volatility / np.diff(problem.domain)[:, 0])[between] ** 2
    return max(math.ceil(crossings.max(initial=0)), steps_for_steering(problem, x) if driver.uses_gradient else 0)


def _where_defined(problem: Problem, region: Region, fixed_box: Array | None) -> Region:
    """Drop the far boxes in which a coefficient does not exist."""
    mend = "Paths from the domain go there. Make it finite there, or keep them out with solver.grid.box."
    for level in reversed(range(len(region.boxes))):
        try:
            check_finite(problem, grid_probes(region.boxes[level]), mend)
        except InputError:
            if fixed_box is None and level <= _LEAST_REACH:
                raise
        else:
            return replace(region, boxes=region.boxes[: level + 1])
    assert fixed_box is not None
    return replace(region, boxes=fixed_box[None])
