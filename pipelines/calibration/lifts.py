"""Problems in one variable, lifted to any dimension along a direction or a geometric mean, with their answers."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import bsde_pipeline as bp
from pipelines import finite_differences as fd
from pipelines import implicit
from pipelines.calibration import lines
from pipelines.calibration.lines import Generator, Line, between, short
from pipelines.entries import Truth

_FAR = 9
_MOST_WITH_FACES = 3

Answer = Callable[[int], tuple[Truth, Any]]
"""From the reference's number of cells to the truth and its own error."""
Family = Callable[[Generator, int], tuple[bp.Problem, Answer]]
"""Draws a problem in about the dimension that it is given."""


def closed_form(truth: Truth) -> Answer:
    return lambda cells: (truth, 0.0)


def by_differences(single: bp.Problem, mesh: implicit.Mesh, lift: Callable) -> Answer:
    """`lift` takes the solution in one variable and x."""

    def answer(cells: int) -> tuple[Callable, float]:
        found = implicit.reference(single, mesh, cells)
        return lambda x: lift(found.u, x), found.error

    return answer


def ends_of(rng: Generator, line: Line) -> list[float]:
    """A domain about the line's centre."""
    away = between(rng, 0.3, 1.5) * line.spread * np.array([-1, 1])
    positive = line.kind in ("lognormal", "root")
    return [short(end) for end in (line.centre * np.exp(away / line.centre) if positive else line.centre + away)]


def lifted(family: str, rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    d = min(d, _MOST_WITH_FACES) if family == "boundaries" else d
    line = lines.FAMILIES[family](rng, lines.ANY if d == 1 or family == "boundaries" else ("gaussian", "lognormal"))
    single = on_line(line, ends_of(rng, line))

    answer = partial(by_differences, single, mesh_of(line, single.domain[0]))
    if d == 1:
        return single, answer(lambda u, x: u(x[0]))
    if family == "boundaries":
        problem, wave = _beside_a_wave(rng, line, single.domain[0], d)
        return problem, answer(lambda u, x: u(x[0]) + wave(x))
    keys, reduce = (along_geometric_mean if line.kind == "lognormal" else along_direction)(rng, line, d)
    problem = bp.Problem(**keys, **line.keys, horizon=line.horizon, dimension=d, domain=single.domain[0])
    return problem, answer(lambda u, x: u(reduce(x)))


def _beside_a_wave(rng: Generator, line: Line, ends: np.ndarray, d: int) -> tuple[bp.Problem, Callable]:
    """The line is the first axis, with its faces. A known wave along the other, correlated axes is added."""
    volatilities = rng.uniform(0.3, 1, d - 1) / np.sqrt(line.horizon)
    k, rho = np.append(0, rng.uniform(0.5, 1.5, d - 1) * rng.choice([-1, 1], d - 1)), short(rng.uniform(-0.5 / d, 0.7))
    own, drifts = k[1:] * volatilities, rng.uniform(-0.4, 0.4, d - 1) / line.horizon
    decay = ((1 - rho) * own @ own + rho * own.sum() ** 2) / 2
    height, phase = between(rng, 0.2, 1) * line.size, rng.uniform(0, 6)

    def moved(formula: Any) -> str:
        return re.sub(r"\by\b", "(y - wave)", str(formula))

    faces = {
        name: {kind: f"{formula} + wave" if kind == "value" else moved(formula) for kind, formula in face.items()}
        for name, face in line.keys["boundary"].items()
    }
    speed = k[1:] @ drifts
    names = {
        "k": k,
        "s": "x[0]",
        "noise": f"{line.diffusion}*grad[0]",
        "wave": f"{height}*exp(-{decay}*(T - t))*cos(sum(k*x) + {speed}*(T - t) + {phase})",
    }
    problem = bp.Problem(
        dimension=d,
        horizon=line.horizon,
        domain=[ends.tolist(), *[[-1, 1]] * (d - 1)],
        drift=[f"{line.level} + {line.rate}*s", *drifts.tolist()],
        diffusion=[line.diffusion, *volatilities.tolist()],
        correlation=rho,
        driver=moved(line.keys["driver"]),
        terminal=f"{line.keys['terminal']} + wave",
        boundary=faces,
        parameters=names,
    )
    return problem, lambda x: height * np.exp(-decay * line.horizon) * np.cos(k @ x + speed * line.horizon + phase)


def on_line(line: Line, domain: list[float]) -> bp.Problem:
    jumped = f"s*exp(-{line.shift})" if line.kind == "lognormal" else f"s - {line.shift}"
    names = {"s": "x[0]", "slope": "grad[0]", "noise": "z[0]", "jumped": jumped}
    drift = f"{line.level} + {line.rate}*s"
    return bp.Problem(
        **line.keys, horizon=line.horizon, domain=domain, drift=drift, diffusion=line.diffusion, parameters=names
    )


def mesh_of(line: Line, domain: np.ndarray) -> implicit.Mesh:
    jumps = line.shift * sum(len(each["times"]) for each in line.keys.get("events", ()) if "state" in each)
    if line.kind == "root":
        return fd.gathered(0, domain[1] + _FAR * line.spread * (1 + 2 * line.spread / line.centre), 0, line.centre / 4)
    logarithmic = line.kind == "lognormal"
    spread = line.spread / line.centre if logarithmic else line.spread * (1.8 if line.kind == "local" else 1)
    near = np.log(domain) if logarithmic else domain
    far = np.where(line.closed, near, near + _FAR * spread * np.array([-1, 1]) - [jumps, 0])
    mesh = fd.gathered(*far, near.mean(), spread)
    return (lambda unit: np.exp(mesh(unit))) if logarithmic else mesh


def _mixture(rng: Generator, line: Line, d: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Weights that sum to 1, and volatilities and a correlation that give their mixture the line's volatility."""
    weights, volatilities, rho = (
        rng.dirichlet(np.full(d, 3.0)),
        rng.uniform(0.6, 1.4, d),
        short(rng.uniform(-0.5 / d, 0.7)),
    )
    if d > 1 and line.kind == "gaussian" and rng.random() < 0.2:
        volatilities[rng.integers(d)] = 0  # degenerate noise
    own = weights * volatilities
    return weights, volatilities * line.volatility / np.sqrt((1 - rho) * (own**2).sum() + rho * own.sum() ** 2), rho


def along_direction(rng: Generator, line: Line, d: int) -> tuple[dict[str, Any], Callable]:
    weights, volatilities, rho = _mixture(rng, line, d)
    names = {
        "w": weights,
        "s": "sum(w*x)",
        "slope": "sum(grad)",
        "noise": f"{line.volatility}*slope",
        "jumped": f"x - {line.shift}",
    }
    keys = {
        "drift": f"{line.level} + {line.rate}*x",
        "diffusion": volatilities,
        "correlation": rho,
        "parameters": names,
    }
    return keys, lambda x: weights @ x


def along_geometric_mean(rng: Generator, line: Line, d: int) -> tuple[dict[str, Any], Callable]:
    weights, volatilities, rho = _mixture(rng, line, d)
    names = {
        "w": weights,
        "vol": volatilities,
        "growth": line.rate + (volatilities**2 - line.volatility**2) / 2,
        "s": "exp(sum(w*log(x)))",
        "noise": f"{line.volatility}*sum(x*grad)",
        "jumped": f"x*exp(-{line.shift})",
    }
    keys = {"drift": "growth*x", "diffusion": "vol*x", "correlation": rho, "parameters": names}
    return keys, lambda x: np.exp(weights @ np.log(x))
