"""The plan for one tree: its paths, the range that the solution can take, and one polynomial for the driver."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bsde_pipeline.accuracy.bar import THREE_DIGITS
from bsde_pipeline.analysis.flows import flows
from bsde_pipeline.analysis.from_point import ProbedDynamics, probe_from_point
from bsde_pipeline.analysis.region import stiffness
from bsde_pipeline.arrays import Array, Function, Time, fixed_generator, significant
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.finite import Checked
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solvers.pathwise.limits import affordable
from bsde_pipeline.solvers.pathwise.sampling.bumps import BUMP
from bsde_pipeline.solvers.pathwise.tree.sampler import MOST_WIDENED, PointSampler
from bsde_pipeline.steppers.branching.interval import Interval
from bsde_pipeline.steppers.branching.pieces import Partition
from bsde_pipeline.steppers.branching.polynomials import FittedPolynomials
from bsde_pipeline.steppers.branching.sampling import tree_law
from bsde_pipeline.steppers.branching.trees import Thinning
from bsde_pipeline.steppers.branching.workload import particle_seconds

MOST_DEGREE = 8
_FEWEST_SAMPLES = 2048


@dataclass(frozen=True)
class PointPlan:
    sampler: PointSampler
    size: float
    """A floor for the solution's size, where it happens to be near 0."""
    scale: float
    """The size that u is expected to have: that of the driver's flow from the mean of g, or of a rare payoff."""
    fit_error: float
    """A bound on what replacing the driver by its polynomial does to u."""
    explodes: bool
    """Whether the driver alone takes the mean of g to infinity before the start."""
    blows_up: bool
    """Whether the driver takes every value of g to infinity, so that the solution surely blows up."""
    promising: bool
    """Whether one tree is worth a try."""
    briefest: float
    """The driver's shortest stretch or pulse, as a share of the duration. It sets the fewest samples."""
    underresolves_time: bool
    """Whether the paths' step is too long for a season or a pulse of the drift or σ."""
    unseen: float
    """If g is flat wherever plain paths went, how much it differs where paths with twice the noise went. Else 0."""
    bumps: Array
    """For each coordinate, the half-width of the central difference that gives z."""

    @property
    def motion(self) -> Motion:
        paths = self.sampler.interval.paths
        return Motion(paths.dynamics, paths.scheme)

    def seconds(self, term: str) -> float:
        """The modelled cost of one sample."""
        sampler = self.sampler
        particles = 2 + (term == "trees") * 10 * math.exp(0.8 * sampler.thinning.density)
        if sampler.law is not None:
            particles = 2 * sampler.law.expected_size(sampler.interval.end - sampler.interval.start)
        return particle_seconds(None, sampler.interval.paths) * particles

    @property
    def fewest_samples(self) -> int:
        return int(min(max(_FEWEST_SAMPLES, 100 / self.briefest), 2**22))

    @property
    def least_seconds(self) -> float:
        """The modelled cost of the first samples, and of those that measure the error of the paths' step."""
        rounds = 1 if self.sampler.interval.paths.scheme == "exact" else 2.5
        return rounds * self.fewest_samples * sum(map(self.seconds, self.sampler.terms))

    def with_substeps(self, substeps: int) -> "PointPlan":
        interval = self.sampler.interval
        interval = replace(interval, paths=replace(interval.paths, substeps=substeps))
        return replace(self, sampler=replace(self.sampler, interval=interval))


def plan_point(problem: Problem, settings: Settings, start: float, x: Array) -> PointPlan | None:
    """Plan one tree, for a driver of (t, x, y) and no conditions.

    None if paths come near an edge past which the dynamics do not exist, or if they are too costly for trees.
    """
    terminal = partial(Checked("terminal", problem.terminal).spread, problem.horizon)
    try:
        probed = probe_from_point(problem, settings, start, x, stops=False)
        paths = _paths(probed, settings, start)
        if not affordable(_FEWEST_SAMPLES * 20 * particle_seconds(None, paths), settings):
            return None
        payoffs = _payoffs(paths, terminal, start, x, 1)
    except NonFiniteError:  # The regression method stops paths there, or refuses the problem.
        return None
    timeline, times, tracks = probed.timeline, probed.times, probed.tracks
    briefest = np.diff([start, *(date for date in timeline.driver.breaks if date > start), problem.horizon]).min()
    briefest = min(briefest, problem.horizon / max(timeline.driver.steps / 4, 1))
    low, centre, high = reached = flows(problem, times, tracks, payoffs)
    explodes = not np.isfinite(centre).all()
    last = reached[:, np.isfinite(reached).all(axis=0)][:, 0]
    blows_up = np.isnan(reached[:, 0]).all() and _grows_without_bound(problem, start, x, last)
    centre = np.where(np.isfinite(centre), centre, payoffs.mean())
    known = reached[np.isfinite(reached)]
    size = 0.1 * float(np.abs(payoffs).mean()) or float(np.abs(known).max()) * 0.1 or 1e-6
    aim = settings.tolerance or THREE_DIGITS * max(abs(centre[0]), size)
    span = (float(known.min()), float(known.max()))
    polynomial, fit_error, variation = _polynomial(problem, settings, times, tracks, span, size, aim)
    if fit_error and not np.isfinite([low, high]).all():
        fit_error = math.inf

    interval = Interval(start, problem.horizon, paths, polynomial, terminal, partial(_centre, times, centre))
    duration = problem.horizon - start
    thinning = Thinning(significant(min(max(variation * duration, 0.5), 3), 2), 0.5)
    usual = float(np.median(payoffs))
    law = tree_law(settings, polynomial.degree, duration) if settings.estimator == "published" else None
    sampler = PointSampler(interval, x, thinning, law, usual)
    unseen = 0.0
    if np.count_nonzero(payoffs != usual) < 8 and (problem.dimension > MOST_WIDENED or sampler.law):
        widened = _payoffs(paths, partial(payoff, problem), start, x, 2)
        unseen = float(np.abs(widened[np.isfinite(widened)] - usual).max(initial=0))
    steps = problem.horizon / settings.paths.step if settings.paths.step else timeline.paths.affordable_steps
    underresolves_time = timeline.paths.blurred_by(steps)
    # The polynomial was fitted at a few times, and one tree meets a brief change of the driver's slope too seldom.
    pulsed = briefest < duration / (len(times) - 1) and "y" in problem.driver.uses
    promising = not (explodes or pulsed) and fit_error < aim
    room = np.abs(x[:, None] - (np.inf if paths.dynamics.limits is None else paths.dynamics.limits)).min(axis=1)
    spread = tracks[:, -1].std(axis=1)
    bumps = np.minimum(BUMP * np.where(spread > 0, spread, 0.01 * np.abs(x) + (x == 0)), room / 2)
    if paths.dynamics.affine is not None:
        bumps = np.where(paths.dynamics.affine.lognormal, np.minimum(bumps, BUMP * np.abs(x)), bumps)
    return PointPlan(
        sampler,
        size,
        max(abs(float(centre[0])), size, unseen),
        fit_error,
        explodes,
        bool(blows_up),
        promising,
        briefest / duration,
        underresolves_time,
        unseen,
        bumps,
    )


def _grows_without_bound(problem: Problem, t: float, x: Array, levels: Array) -> bool:
    """Whether the driver pushes all these levels the same way, and ever harder far out."""
    far = np.sign(levels[1]) * np.abs(levels).max() * np.array([1, 1e3, 1e6])
    pushes = Driver(problem).broadcast(t, x[:, None], np.concatenate([levels, far])) * np.sign(levels[1])
    return bool((pushes > 0).all() and pushes[-1] >= 2e3 * pushes[-2])


def _centre(times: Array, values: Array, t: Time, x: Array) -> Array:
    return np.broadcast_to(np.interp(t, times, values), np.broadcast_shapes(np.shape(t), x.shape[1:]))


def _paths(probed: ProbedDynamics, settings: Settings, start: float) -> Paths:
    """The particles' paths, with a first number of sub-steps that follows the drift and any season."""
    dynamics, scheme, timeline, tracks = probed.motion.dynamics, probed.motion.scheme, probed.timeline, probed.tracks
    if scheme == "exact":
        return Paths(dynamics, scheme, 1)
    problem = dynamics.problem
    duration = problem.horizon - start
    drift_rate = stiffness(dynamics, np.column_stack([tracks.min(axis=(1, 2)), tracks.max(axis=(1, 2))]))[0]
    wanted = duration / settings.paths.step if settings.paths.step else max(4, 4 * drift_rate * duration)
    breaks = tuple(date for date in timeline.paths.breaks if date > start)
    substeps = wanted
    if not settings.paths.step:
        longest = np.diff([start, *breaks, problem.horizon]).max()
        substeps = max(wanted / (len(breaks) + 1), timeline.paths.affordable_steps * longest / problem.horizon)
    return Paths(dynamics, scheme, 2 * math.ceil(substeps / 2 - 1e-9), breaks=breaks)


def _payoffs(paths: Paths, terminal: Function, start: float, x: Array, noise_scale: float) -> Array:
    """A sample of g(X_T), with a factor on the noise."""
    rng, duration = fixed_generator(), paths.dynamics.problem.horizon - start
    batch = min(max(2**17 // paths.method.width, 16), 4096)
    count = min(max(2**22 // (paths.method.width * paths.substeps), 2048), 65_536)
    ends = (
        paths.advance(start, duration, x[:, None], (noise_scale * noise for noise in paths.normals(rng, (batch,))))
        for _ in range(math.ceil(count / batch))
    )
    return np.concatenate([terminal(end) for end in ends])


def _polynomial(
    problem: Problem,
    settings: Settings,
    times: Array,
    tracks: Array,
    span: tuple[float, float],
    size: float,
    aim: float,
) -> tuple[FittedPolynomials, float, float]:
    """The polynomial of lowest degree that is exact or close enough, its effect on u, and how much ∂f/∂y varies."""
    middle, half = (span[0] + span[1]) / 2, max((span[1] - span[0]) / 2, 1e-3 * size)
    t, x = times[::4, None, None], tracks[:, ::4, :: tracks.shape[-1] // 8, None]
    duration = times[-1] - times[0]

    def attempt(degree: int, half: float, tested: float) -> tuple[FittedPolynomials, Array, Array, Array]:
        fitted = FittedPolynomials(Driver(problem), Partition(np.array([middle - half, middle + half])), degree)
        level = np.full((*x.shape[1:-1], 1), middle)
        powers = fitted.expand(t, x, level, level)
        offsets = tested * np.cos(np.linspace(0, np.pi, 129))
        exact = Driver(problem)(t, x, middle + offsets) + 0 * level
        polynomial = np.polynomial.polynomial
        slopes = polynomial.polyval(offsets / tested * half, polynomial.polyder(powers), tensor=False) + 0 * offsets
        return fitted, np.abs(polynomial.polyval(offsets, powers, tensor=False) - exact), exact, slopes

    degrees = [settings.polynomials.degree] if settings.polynomials.degree else range(1, MOST_DEGREE + 1)
    wide = max(half, 0.1 * abs(middle))
    for degree in degrees:
        try:
            fitted, misfit, exact, slopes = attempt(degree, wide, 3 * wide)
        except NonFiniteError:
            break
        if misfit.max() <= 1e-12 * np.abs(exact).max():
            return fitted, 0.0, float(np.ptp(slopes))
    candidates = []
    for degree in degrees:
        fitted, misfit, _, slopes = attempt(degree, half, half)
        effect = float(np.nanmax(misfit) * duration * growth_ratio(np.minimum(slopes.max() * duration, 50)))
        candidates.append((fitted, effect, float(np.ptp(slopes))))
        if effect <= aim / 20:
            return candidates[-1]
    # A fit that converges this slowly has large high coefficients, which make wild trees. So a fair fit will do.
    fair = [candidate for candidate in candidates if candidate[1] <= 0.6 * aim][:1]
    usable = fair or [candidate for candidate in candidates if candidate[1] <= aim] or candidates[:3]
    return min(usable, key=lambda candidate: candidate[1])
