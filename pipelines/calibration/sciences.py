"""Problems that run forwards in time: reacting species, and densities."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

import bsde_pipeline as bp
from pipelines.calibration.lifts import Answer, closed_form
from pipelines.calibration.lines import Generator, between, short
from pipelines.spectral import on_a_ring

_CELLS_PER_MODE, _CELLS_PER_NODE = 16, 5
"""The references here need far fewer points than one by time steps."""


def reactions(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    """Two species of any sizes on a ring, or as a plane wave on a torus. The second may lie still."""
    d, horizon, p, q = min(d, 2), between(rng, 0.5, 4), between(rng, 0.3, 2), between(rng, 0.3, 2)
    fast, names, sizes = between(rng, 20, 500), ("first", "second"), (between(rng, 0.01, 100), between(rng, 1e-4, 1e4))
    kinetics: list[tuple[tuple[str, str], Callable]] = [
        ((f"a*(1 - a - {p}*b)", f"b*(1 - b - {q}*a)"), lambda a, b: [a * (1 - a - p * b), b * (1 - b - q * a)]),
        ((f"a*(1 - {p}*b)", f"{q}*b*(a - 1)"), lambda a, b: [a * (1 - p * b), q * b * (a - 1)]),
        ((f"-{p}*a*b", f"b*({p}*a - {q}/2)"), lambda a, b: [-p * a * b, b * (p * a - q / 2)]),
        (
            (f"1 - (2 + {p})*a + a**2*b", f"(1 + {p})*a - a**2*b"),
            lambda a, b: [1 - (2 + p) * a + a**2 * b, (1 + p) * a - a**2 * b],
        ),
        (
            (f"{fast}*(b - a**2)", f"{fast}*(a**2 - b) - {q}*b"),
            lambda a, b: [fast * (b - a**2), fast * (a**2 - b) - q * b],
        ),
    ]
    formulas, reaction = kinetics[rng.integers(len(kinetics))]
    spreads = [between(rng, 0.01, 0.3), between(rng, 0.01, 0.3) * (rng.random() < 0.7)]
    sharp, phases = [between(rng, 0.3, 3) for _ in names], rng.uniform(0, 6, 2).round(2)
    problem = bp.Problem(
        unknowns=names,
        dimension=d,
        domain=[0, 2 * np.pi],
        horizon=horizon,
        diffusivity={name: spread / d for name, spread in zip(names, spreads, strict=True)},
        driver={name: f"{sizes[own]}*({formulas[own]})" for own, name in enumerate(names)},
        initial={
            name: f"{sizes[own]}*exp({sharp[own]}*(cos(sum(x) + {phases[own]}) - 1))" for own, name in enumerate(names)
        },
        boundary={"all": "periodic"},
        parameters={"a": f"first/{sizes[0]}", "b": f"second/{sizes[1]}"},
    )

    def start(s: np.ndarray) -> np.ndarray:
        return np.exp(np.array(sharp)[:, None] * (np.cos(s + phases[:, None]) - 1))

    def answer(cells: int) -> tuple[Callable, np.ndarray]:
        counts, scale = (cells // _CELLS_PER_MODE * 2, cells // _CELLS_PER_MODE), np.array(sizes)[:, None]
        fine, rough = (on_a_ring(2 * np.pi, spreads, reaction, start, horizon, count=count) for count in counts)
        probes = np.linspace(0, 2 * np.pi, 400)[None]
        doubt = np.abs(fine(probes) - rough(probes)).max(axis=1, keepdims=True)
        return lambda x: scale * fine(x.sum(axis=0, keepdims=True)), scale * doubt

    return problem, answer


def gaussians(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    """A mixture of two normal densities in a linear flow, which may turn them, under a full matrix D."""
    horizon, width = between(rng, 0.2, 2), between(rng, 0.25, 0.7)
    turn, root = rng.standard_normal((2, d, d)) / np.sqrt(d)
    flow = ((turn - turn.T) * rng.uniform(0, 0.7) - np.diag(rng.uniform(0, 1, d))) / horizon
    spread = between(rng, 0.03, 0.3) / horizon * (np.eye(d) + root @ root.T / 2)
    centres, share = rng.uniform(-1, 1, (2, d)) / np.sqrt(d), short(rng.uniform(0.2, 0.8))
    problem = bp.Problem(
        dimension=d,
        domain=[-1, 1] if d > 1 else [-2, 2],
        horizon=horizon,
        velocity="flow @ x",
        diffusivity=spread,
        driver=0,
        initial=f"{share}*prod(normpdf((x - one)/w)/w) + {1 - share}*prod(normpdf((x - other)/w)/w)",
        parameters={"flow": flow, "one": centres[0], "other": centres[1], "w": width},
    )
    blocks = expm(horizon * np.block([[flow, 2 * spread], [np.zeros((d, d)), -flow.T]]))  # Van Loan's (1978) formula
    carried = blocks[:d, :d]
    covariance = (width**2 * carried + blocks[:d, d:]) @ carried.T

    def truth(x: np.ndarray) -> np.ndarray:
        away = x - (centres @ carried.T)[:, :, None]
        bells = np.exp(-(away * np.linalg.solve(covariance, away)).sum(axis=1) / 2)
        return np.array([share, 1 - share]) @ bells / np.sqrt(np.linalg.det(2 * np.pi * covariance))

    return problem, closed_form(truth)


def wells(rng: Generator) -> tuple[bp.Problem, Answer]:
    """A density between closed walls, in a potential with several wells and under a diffusivity that varies."""
    horizon, depth, waves, phase = between(rng, 0.1, 10), between(rng, 0.2, 2), between(rng, 2, 7), rng.uniform(0, 6)
    spread, centre, width = between(rng, 0.03, 0.4), short(rng.uniform(-0.8, 0.8)), between(rng, 0.08, 0.5)
    problem = bp.Problem(
        domain=[-1, 1],
        horizon=horizon,
        velocity=f"{depth}*sin({waves}*x + {phase})",
        diffusivity=f"{spread}*(1 + 0.5*sin(2*x))",
        driver=0,
        initial=f"normpdf((x - {centre})/{width})/{width}",
        boundary={"all": {"flux": 0}},
    )

    def volumes(count: int) -> CubicSpline:
        """Central fluxes between equal cells, and no error in time."""
        step, edges = 2 / count, np.linspace(-1, 1, count + 1)
        nodes, inner, differences = edges[1:] - step / 2, edges[1:-1, None], np.diff(np.eye(count), axis=0)
        flux = depth * np.sin(waves * inner + phase) * np.abs(differences) / 2
        flux -= spread * (1 + 0.5 * np.sin(2 * inner)) * differences / step
        start = np.exp(-(((nodes - centre) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        return CubicSpline(nodes, expm(horizon * differences.T @ flux / step) @ start)

    def answer(cells: int) -> tuple[Callable, float]:
        found, probes = [volumes(cells // _CELLS_PER_NODE // part) for part in (4, 2, 1)], np.linspace(-1, 1, 999)
        doubt = np.abs(4 * found[2](probes) - 5 * found[1](probes) + found[0](probes)).max() / 3
        return lambda x: (4 * found[2](x[0]) - found[1](x[0])) / 3, float(doubt)

    return problem, answer


def densities(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    return wells(rng) if d == 1 and rng.random() < 0.7 else gaussians(rng, d)
