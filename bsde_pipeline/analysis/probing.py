"""What the solver learns about a problem before any work. Bad coefficients are refused here."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bsde_pipeline.analysis.degenerate import cross_section
from bsde_pipeline.analysis.region import LIKELY, Region, confined, explore, probes, stiffness
from bsde_pipeline.analysis.roughness import driver_kinks, jumps_in_space, rough_in_space
from bsde_pipeline.analysis.structure import recognise
from bsde_pipeline.analysis.timeline import Timeline, scan
from bsde_pipeline.arrays import Array, fixed_generator, significant
from bsde_pipeline.drivers.driver import Driver
from bsde_pipeline.errors import InputError, NonFiniteError
from bsde_pipeline.problem import Problem, box_of, payoff, without_exact
from bsde_pipeline.problem.finite import Checked
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.sde.dynamics import Dynamics

MAX_GRID_DIMENSION = 20

_LEAST_REACH = 4
"""In standard deviations. A coefficient must exist at least this far out."""
_IN_DOMAIN = 256
"""Of the points at which the solution's scales are probed, the first lie in the domain and the rest where paths end."""
_NEAR_SPAN = 0.75
"""A kink within this many spans of their middle may be met, since the span is only a guess."""


@dataclass(frozen=True)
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
    """Whether it has others, which move with t or x."""
    timeline: Timeline
    degenerate: bool
    """Whether some coordinate has no noise, so that nothing smooths a kink along it."""
    rough_terminal: bool
    rough_driver: bool
    jumpy_paths: bool
    """Whether the drift or σ jumps in space, which cuts the order of any path scheme."""
    nonlinearity: float
    """How much ∂f/∂y varies, which limits a step."""
    drift_rate: float
    """The drift's largest rate of change in the box, which limits a path's step."""

    @property
    def driver(self) -> Driver:
        return Driver(self.problem)

    @property
    def closed(self) -> bool:
        """Whether paths never leave the domain."""
        return bool((self.region.boxes[-1] == self.domain).all())


def analyse(problem: Problem, settings: Settings) -> Analysis:
    problem, domain = without_exact(problem), problem.domain
    if problem.has_conditions or Driver(problem).uses_gradient:
        raise InputError("problem: this solver takes no gradient in the driver, obstacles, events or boundary.")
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
    check_finite(problem, _grid_probes(domain), "Make it finite on the whole domain, or change the domain.")
    if fixed_box is not None:
        check_finite(problem, _grid_probes(fixed_box), "Make it finite there, or narrow solver.grid.box.")

    dynamics, driver = Dynamics(problem), Driver(problem)
    region = _where_defined(problem, explore(dynamics, domain), fixed_box)
    dynamics = confined(dynamics, region.boundaries, region.boxes[-1])
    if fixed_box is not None and dynamics.limits is not None:
        outer = np.sort(np.hstack([dynamics.limits, fixed_box]), axis=1)[:, [0, -1]]
        roots = tuple(boundary for boundary in dynamics.root_boundaries if outer[boundary] == dynamics.limits[boundary])
        dynamics = replace(dynamics, limits=outer, root_boundaries=roots)
    spread = np.hstack([probes(box, 1024) for box in (domain, region.box(2), region.box(5))])
    likely = np.hstack([probes(domain, _IN_DOMAIN), region.ends])
    values = payoff(problem, likely)
    timeline = scan(problem, likely[:, 100:103], values[100:103])
    dynamics = recognise(dynamics, problem.horizon * fixed_generator().random(spread.shape[1:]), spread, timeline.paths)

    size, span, nonlinearity = _sizes(driver, likely, values)
    kinks, moving = driver_kinks(driver, likely, span)
    level = np.median(values, keepdims=True)
    rough_source = rough_in_space(lambda x: driver(problem.horizon / 2, x, level), region.box(LIKELY))
    return Analysis(
        problem=problem,
        domain=domain,
        fixed_box=fixed_box,
        dynamics=dynamics,
        region=region,
        size=size,
        span=span,
        kinks=kinks,
        moving_kinks=moving,
        timeline=timeline,
        degenerate=not cross_section(dynamics, domain, probes(domain, 9))[0].any(axis=(1, 2)).all(),
        rough_terminal=rough_in_space(partial(payoff, problem), region.box(LIKELY)),
        rough_driver=any(abs(kink - np.mean(span)) <= _NEAR_SPAN * (span[1] - span[0]) for kink in kinks)
        or moving
        or rough_source,
        jumpy_paths=dynamics.affine is None and jumps_in_space(problem, region.box(LIKELY)),
        nonlinearity=nonlinearity,
        drift_rate=stiffness(dynamics, region.box(5))[0],
    )


def _grid_probes(box: Array) -> Array:
    """Even probes, and the centre and the origin, where singularities like to sit."""
    return np.column_stack([probes(box, 513), box.mean(axis=1), np.clip(0, box[:, 0], box[:, 1])])


def check_finite(problem: Problem, x: Array, mend: str, start: float = 0.0) -> None:
    """Refuse a coefficient that is not finite at some of the points x, of shape (d, n)."""
    horizon, driver = problem.horizon, Driver(problem)
    try:
        values = np.broadcast_to(Checked("terminal", problem.terminal)(horizon, x), x.shape[1:])
        for t in (horizon, (start + horizon) / 2, start):
            Checked("drift", problem.drift)(t, x)
            Checked("diffusion", problem.diffusion)(t, x)
            # The solution is not known yet, so the driver may be undefined at some levels, but not at all of them.
            levels = values + np.array([0, 1e-6, -1e-6] if t == horizon else [0, 1, -1, -0.5, -0.99])[:, None] * (
                np.abs(values) + 1e-6
            )
            finite = np.isfinite(driver.each(t, x[:, None], levels)).any(axis=0)
            if not finite.all():
                driver.finite(t, x[:, ~finite], values[~finite])
    except NonFiniteError as error:
        raise InputError(f"{error} {mend}") from None


def _where_defined(problem: Problem, region: Region, fixed_box: Array | None) -> Region:
    """Drop the far boxes in which a coefficient does not exist."""
    mend = "Paths from the domain go there. Make it finite there, or keep them out with solver.grid.box."
    for level in reversed(range(len(region.boxes))):
        try:
            check_finite(problem, _grid_probes(region.boxes[level]), mend)
        except InputError:
            if fixed_box is None and level <= _LEAST_REACH:
                raise
        else:
            return replace(region, boxes=region.boxes[: level + 1])
    assert fixed_box is not None
    return replace(region, boxes=fixed_box[None])


def _sizes(driver: Driver, x: Array, values: Array) -> tuple[float, tuple[float, float], float]:
    """Follow dy/ds = f from g at fixed points, which ignores the noise but shows the scales."""
    steps, y, horizon = 16, values.astype(float), driver.problem.horizon
    dt, seen, slopes = horizon / steps, [y], []
    for step in range(steps):
        t, nudge = horizon - (step + 0.5) * dt, 1e-4 * np.abs(y).mean() + 1e-200
        push = driver(t, x, y)
        slope = np.nan_to_num((driver(t, x, y + nudge) - push) / nudge + 0 * y, posinf=0, neginf=0)
        slopes.append(slope)
        # A linearly implicit step, which neither a stiff nor an explosive driver can throw far.
        y = y + np.nan_to_num(push * dt / (1 + np.abs(slope) * dt), posinf=0, neginf=0)
        seen.append(y)
    size = (
        max(np.abs(y[:_IN_DOMAIN]).max(), np.abs(y[_IN_DOMAIN:]).mean(), 0.1 * np.abs(values[:_IN_DOMAIN]).max()) or 1.0
    )
    low, high = np.quantile(slopes, [0.02, 0.98])
    return significant(size), (float(np.min(seen)), float(np.max(seen))), significant(high - low)
