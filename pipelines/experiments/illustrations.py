"""The figures that need no solve: a branching tree, and the drivers with their local polynomials."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure

from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.steppers.branching.interval import Interval
from bsde_pipeline.steppers.branching.pieces import partition
from bsde_pipeline.steppers.branching.polynomials import FittedPolynomials
from bsde_pipeline.steppers.branching.published import TreeLaw, generations
from bsde_pipeline.steppers.choice import choose
from pipelines import cases


@dataclass(frozen=True)
class TracedPaths(Paths):
    """Paths that keep every sub-step."""

    traces: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    def advance(self, t, duration, x, normals):
        single, dt = Paths(self.dynamics, self.scheme, 1), duration / self.substeps
        states = [x]
        for index, noise in enumerate(normals):
            states.append(single.advance(t + index * dt, dt, states[-1], [noise]))
        self.traces.append((t + np.arange(len(states))[:, None] * dt, np.array(states)[:, 0]))
        return states[-1]


def tree() -> Figure:
    """The first tree, over seeds 0, 1, 2, ..., that has four generations."""
    problem, _ = cases.load("toy")
    for seed in range(1000):
        paths = TracedPaths(Dynamics(problem, problem.domain), "euler", 200)
        interval, start = Interval(0, 3, paths, None, None, None), np.array([[np.pi / 2]])
        family = list(generations(interval, TreeLaw(0.4, (1 / 3,) * 3), start, np.random.default_rng(seed)))
        if len(family) == 4:
            break
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    for number, (generation, trace) in enumerate(zip(family, paths.traces, strict=True)):
        axes.plot(*trace, color=f"C{number}", linewidth=0.8)
        ended = generation.children >= 0
        axes.plot(generation.died[ended], generation.x[0, ended], "ko", markersize=4)
    axes.set(title="A tree of the toy case; dots are branchings and deaths", xlabel="t", ylabel="x")
    return figure


def _misfit(polynomials, driver, t, x, y):
    t, y = np.broadcast_arrays(t, y)
    x = np.broadcast_to(x, (1, *y.shape))
    return polynomials.expand(t, x, y, y)[0] - driver(t, x, y)


def drivers() -> Figure:
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, 4)
    edge, t, x = np.cos(np.pi / 8), np.linspace(0, 1, 81)[:, None], np.ones((1, 1, 1))
    surfaces = (
        ("toy: f hat", cases.load("toy", "problem.driver=f_hat")[0].driver, (-edge, edge), 20, 2),
        ("log: f", cases.load("log")[0].driver, (1, np.exp(1.5)), 10, 3),
    )
    for column, (name, driver, span, pieces, degree) in enumerate(surfaces):
        y = np.linspace(*span, 400)
        polynomials = FittedPolynomials(driver, partition(span, span, pieces, ()), degree)
        error = _misfit(polynomials, driver, t, x, y)
        for axes, values, title, colours in (
            (top[column], driver(t, x, y), name, "viridis"),
            (bottom[column], np.abs(error), f"error of {pieces} pieces of degree {degree}", "magma_r"),
        ):
            figure.colorbar(axes.pcolormesh(y, t[:, 0], values, cmap=colours), format="%.2g")
            axes.set(title=title, xlabel="y", ylabel="t")

    driver, span = cases.load("sine", "problem.dimension=1", "problem.driver=0.2*(y + sin(pi*y/2))")[0].driver, (1, 4.5)
    y = np.linspace(*span, 2000)
    top[2].plot(y, driver(0.0, x[0], y))
    for pieces in (10, 20, 40):
        error = _misfit(FittedPolynomials(driver, partition(span, span, pieces, ()), 3), driver, 0.0, x[0], y)
        bottom[2].semilogy(y, np.abs(error), label=f"{pieces} pieces", linewidth=0.7)
    top[2].set(title="sine: f₁", xlabel="y")
    bottom[2].set(title="error of cubic pieces", xlabel="y", ylim=(1e-11, 1e-3))
    bottom[2].legend(loc="upper center", ncols=2, fontsize=7)

    problem, settings = cases.load("toy_three_pieces")
    x = np.linspace(*problem.domain[0], 41)[None]
    y, written = np.cos(x[0]), choose(problem, settings).stepper.localisation.written
    exact, error = problem.driver(1.0, x, y), _misfit(written, problem.driver, 1.0, x, y)
    top[3].plot(x[0], exact, "x", label="f(T, x, cos x)")
    top[3].plot(x[0], exact + error, "o", fillstyle="none", label="three pieces")
    top[3].set(title="toy: three written pieces", xlabel="x")
    top[3].legend()
    bottom[3].plot(x[0], error)
    bottom[3].set(title="their error", xlabel="x")
    return figure
