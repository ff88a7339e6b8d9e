"""Random problems in 5 to 100 dimensions, each with a point at which to estimate and an independent answer there.

No two coordinates have the same weight or volatility.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import bsde_pipeline as bp
from pipelines import finite_differences as fd
from pipelines import implicit
from pipelines.calibration import features, lines, markets, sciences, units
from pipelines.calibration.grid import LEAST_VARIATION, REFERENCE_SHARE, tolerance_of
from pipelines.calibration.lifts import Answer, Family, along_direction, along_geometric_mean, lifted, mesh_of, on_line
from pipelines.calibration.lines import Generator, Line, between, short
from pipelines.entries import Entry
from pipelines.spectral import integrated

_DIGITS = (2, 3)
"""The range of the tolerance, in digits of the solution's size."""
_NOISY_DIGITS = dict.fromkeys(
    (
        "obstacles",
        "barriers",
        "manufactured",
        "best asset",
        "edges",
        "regimes",
        "jumps",
        "densities",
        "steady states",
        "regions",
        "full regulator",
    ),
    (2, 2.7),
)
"""These families' paths are dear, or a hedge takes far less of their noise away. More digits would cost minutes."""
_CELLS = 1000
_HIDDEN_SHARE = 0.15
"""Of the problems on a direction or a geometric mean, whose terminal value is a function that cannot be traced."""


class Posed(NamedTuple):
    problem: bp.Problem
    x: np.ndarray
    u: float | np.ndarray
    nearby: np.ndarray
    """Values of u(0, ·) within about a deviation of the paths, which give the solution's size."""
    doubt: float = 0.0


def draw(family: str, seed: int) -> Entry:
    """A draw that cannot be judged is followed by another."""
    rng = np.random.default_rng([seed, 1])
    while True:
        problem, x, u, nearby, doubt = FAMILIES[family](rng, round(between(rng, 5, 100)))
        nearby, digits = np.atleast_2d(nearby), rng.uniform(*_NOISY_DIGITS.get(family, _DIGITS))
        sizes = np.abs(nearby).max(axis=1)
        tolerances = np.array([float(f"{size * 10**-digits:.2g}") for size in sizes])
        if (np.ptp(nearby, axis=1) > LEAST_VARIATION * sizes).all() and (doubt <= REFERENCE_SHARE * tolerances).all():
            settings = bp.Settings(tolerance=tolerance_of(problem, tolerances))
            return Entry(family, problem, settings, lambda x, u=u: np.reshape(u, (-1, 1)), [x], "estimate", doubt)


def _at_a_point(family: Family, most: int, rng: Generator, d: int) -> Posed:
    """A family of the grid's, in up to `most` dimensions, at a point near the diagonal of its domain."""
    problem, answer = family(rng, min(d, most))
    (truth, doubt), (low, high), d = answer(_CELLS), problem.domain.T, problem.dimension
    # Where the solution depends on a radius, the domain's corners lie √d times too far out.
    reach = 1 / np.sqrt(d) if problem.has_region or problem.frame.forward else 1
    shares = np.append(rng.uniform(-0.4, 0.4), np.linspace(-1, 1, 21)) + rng.uniform(-0.2, 0.2, (d, 1))
    x = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * reach * np.clip(shares, -1, 1)
    values = truth(x)
    return Posed(problem, x[:, 0], values[..., 0], values, doubt)


def _around(line: Line) -> list[float]:
    away = np.array([-1, 1]) * line.spread
    return [
        short(each)
        for each in (line.centre * np.exp(away / line.centre) if line.kind == "lognormal" else line.centre + away)
    ]


def _reduced(family: str, rng: Generator, d: int) -> Posed:
    """A problem in one variable: a random direction, a weighted geometric mean, or a radius."""
    line = lines.FAMILIES[family](rng, ("gaussian", "lognormal"))
    if line.kind == "gaussian" and rng.random() < 0.45:
        return _radial(rng, line, d)
    single = on_line(line, _around(line))
    found = implicit.reference(single, mesh_of(line, single.domain[0]), _CELLS)
    keys, reduce = (along_geometric_mean if line.kind == "lognormal" else along_direction)(rng, line, d)
    x = rng.uniform(*single.domain[0], d)
    problem = bp.Problem(**keys, **line.keys, horizon=line.horizon, dimension=d)
    if rng.random() < _HIDDEN_SHARE:
        problem = problem.replace(terminal=_hidden(problem.terminal, line.horizon))
    return Posed(problem, x, found.u(reduce(x[:, None])).item(), found.u(np.linspace(*single.domain[0])), found.error)


def _hidden(formula: Callable, horizon: float) -> Callable:
    return lambda x: formula(horizon, np.asarray(x, float))


def _radial(rng: Generator, line: Line, d: int) -> Posed:
    """Each x/scale reverts to a standard normal, so q = mean((x/scale)²) is a square-root process around 1."""
    reversion, scale = short(between(rng, 0.15, 1.5) / line.horizon), rng.uniform(0.5, 2, d)
    spread = np.sqrt(2 / d * -np.expm1(-4 * reversion * line.horizon))
    shrink = short(np.exp(-line.shift / line.spread * spread))
    s = f"{line.centre} + {short(line.spread / spread)}*(q - 1)"
    single = bp.Problem(
        **line.keys,
        horizon=line.horizon,
        domain=[1 - spread, 1 + spread],
        drift=f"{2 * reversion}*(1 - x)",
        diffusion=f"sqrt({8 * reversion / d}*x)",
        parameters={"q": "x[0]", "s": s, "noise": "z[0]", "jumped": f"{shrink}*x"},
    )
    found = implicit.reference(single, fd.gathered(0, 1 + 12 * spread * (1 + 2 * spread), 1, spread), _CELLS)
    names = {"scale": scale, "q": "mean((x/scale)**2)", "s": s, "noise": "sum(z*x/scale)/sqrt(d*q)"}
    problem = bp.Problem(
        **line.keys,
        horizon=line.horizon,
        dimension=d,
        drift=f"-{reversion}*x",
        diffusion=np.sqrt(2 * reversion) * scale,
        parameters={**names, "jumped": f"sqrt({shrink})*x"},
    )
    q, direction = 1 + spread * rng.uniform(-0.5, 0.5), rng.standard_normal(d)
    x = scale * direction * np.sqrt(q / np.mean(direction**2))
    return Posed(problem, x, found.u(np.array([q])).item(), found.u(np.linspace(*single.domain[0])), found.error)


def _knocked_out(rng: Generator, d: int) -> Posed:
    """A claim on a basket, times one on an asset with barriers. The driver is linear, so the values multiply."""
    line = lines.dynamics(rng, ("lognormal",))
    line.keys = {
        "terminal": lines.payoff(rng, line, (*lines.KINKED, "bump")),
        "driver": f"-{short(0.1 / line.horizon)}*y",
    }
    single = on_line(line, _around(line))
    basket = implicit.reference(single, mesh_of(line, single.domain[0]), _CELLS)

    deviation = between(rng, 0.15, 0.5)
    volatility, growth = (
        short(deviation / np.sqrt(line.horizon)),
        short(rng.uniform(-0.3, 0.3) * deviation / line.horizon),
    )
    closed, ends = (
        [(True, False), (False, True), (True, True)][rng.integers(3)],
        np.exp(deviation * rng.uniform(0.5, 2, 2) * [-1, 1]),
    )
    boundary = {name: {"value": 0} for name, own in zip(("x0_low", "x0_high"), closed, strict=True) if own}
    own_payoff = str(rng.choice(["1", "x[0]", "max(x[0] - 0.95, 0)"]))
    keys = {"horizon": line.horizon, "boundary": boundary, "drift": "growth*x", "diffusion": "vol*x"}
    asset = bp.Problem(
        **keys, domain=ends, driver=0, terminal=own_payoff, parameters={"growth": growth, "vol": volatility}
    )
    far = np.where(closed, np.log(ends), np.log(ends) + 9 * deviation * np.array([-1, 1]))
    barrier = implicit.reference(asset, lambda unit: np.exp(far[0] + (far[1] - far[0]) * unit), _CELLS)

    weights, volatilities = rng.dirichlet(np.full(d - 1, 3.0)), rng.uniform(0.6, 1.4, d - 1)
    volatilities *= line.volatility / np.linalg.norm(weights * volatilities)
    names = {
        "w": np.append(0, weights),
        "vol": np.append(volatility, volatilities),
        "growth": np.append(growth, line.rate + (volatilities**2 - line.volatility**2) / 2),
        "s": "exp(sum(w*log(x)))",
    }
    problem = bp.Problem(
        **keys,
        domain=[ends.tolist(), *[single.domain[0].tolist()] * (d - 1)],
        driver=line.keys["driver"],
        terminal=f"{own_payoff}*{line.keys['terminal']}",
        parameters=names,
    )
    x = np.append(1, rng.uniform(*single.domain[0], d - 1))
    factor, nearby = barrier.u(x[:1]).item(), basket.u(np.linspace(*single.domain[0]))
    u = factor * basket.u(np.exp([weights @ np.log(x[1:])])).item()
    return Posed(problem, x, u, factor * nearby, factor * basket.error + barrier.error * np.abs(nearby).max())


def _manufactured(rng: Generator, d: int) -> Posed:
    """Two waves in random directions, under a drift and volatilities that depend on x. Some faces give u."""
    horizon, rho, size = between(rng, 0.2, 2), short(rng.uniform(-0.5 / d, 0.6)), between(rng, 0.01, 100)
    scale = rng.uniform(0.3, 1, d)
    waves = rng.standard_normal((2, d)) + rng.uniform(0, 1, (2, 1))
    variances = (1 - rho) * ((waves * scale) ** 2).sum(axis=1) + rho * (waves * scale).sum(axis=1) ** 2
    waves *= (rng.uniform(0.5, 1.3, 2) / np.sqrt(variances * horizon))[:, None]
    names = {
        "k": waves[0],
        "m": waves[1],
        "size": size,
        "scale": scale,
        "sigma": "scale*(1 + 0.3*x/sqrt(1 + x**2))",
        "mu": f"{short(rng.uniform(-0.5, 0.5) / np.sqrt(d))}*scale - {between(rng, 0.1, 1)}*x",
        "omega": short(rng.uniform(-2, 2) / horizon),
        "one": "sum(k*x) + omega*t",
        "other": f"sum(m*x) + {short(rng.uniform(0, 6))}",
        "v": "size*(1 + cos(one) + sin(other)/2)",
        "dv": "size*(m*cos(other)/2 - k*sin(one))",
        "bend": " + ".join(
            f"{part}*({1 - rho}*sum((sigma*{wave})**2) + {rho}*sum(sigma*{wave})**2)"
            for part, wave in (("cos(one)", "k"), ("sin(other)/2", "m"))
        ),
        "balance": "size*(omega*sin(one) + bend/2) - sum(mu*dv)",
        "along": (waves[0] / (waves[0] @ waves[0])).tolist(),
    }
    forms = [
        "size*sin({y}/size)",
        "-{y}**3/size**2/6",
        "-max({y} - size, 0)",
        "{y}*sum(along*{g})/size/3",
        "-abs(sum(along*{g}))/2",
    ]
    reaction = f"({rng.choice(forms)})/T"
    x, faces = rng.uniform(-0.5, 0.5, d), rng.choice(d, rng.integers(1, 4), replace=False) if rng.random() < 0.4 else []
    problem = bp.Problem(
        dimension=d,
        domain=[-1, 1],
        horizon=horizon,
        drift="mu",
        diffusion="sigma",
        correlation=rho,
        driver=f"balance + {reaction.format(y='y', g='grad')} - {reaction.format(y='v', g='dv')}",
        terminal="v",
        exact="v",
        boundary={f"x{axis}": {"value": "v"} for axis in faces},
        parameters=names,
    )
    nearby = problem.exact(0.0, x[:, None] + scale[:, None] * np.sqrt(horizon) * rng.uniform(-1, 1, (d, 50)))
    return Posed(problem, x, problem.exact(0.0, x[:, None]).item(), nearby)


def _regulator(rng: Generator, d: int) -> Posed:
    """Each coordinate has its own cost, target and noise, and its own solution of Riccati's equation."""
    horizon, volatility, target = between(rng, 0.3, 3), rng.uniform(0.5, 1.5, d), rng.uniform(-1, 1, d)
    cost, gain = rng.uniform(0.3, 1.5, d) / d, between(rng, 0.05, 0.4) * d / horizon
    problem = bp.Problem(
        dimension=d,
        horizon=horizon,
        diffusion=volatility,
        driver=f"-{gain}*sum(grad**2)",
        terminal="sum(cost*(x - target)**2)",
        parameters={"cost": cost, "target": target},
    )
    growth, x = 1 + 4 * gain * cost * horizon, rng.uniform(-1, 1, (d, 50))
    values = (cost / growth) @ (x - target[:, None]) ** 2 + volatility**2 @ np.log(growth) / (4 * gain)
    return Posed(problem, x[:, 0], values[0], values)


def _full_regulator(rng: Generator, d: int) -> Posed:
    """Dense matrices for the drift, the noise and the cost, in up to 20 dimensions, by Riccati's equation."""
    d, horizon = min(d, 20), between(rng, 0.3, 1.5)
    flow, mixing, root = rng.standard_normal((3, d, d)) / np.sqrt(d)
    flow, sigma, cost = (flow - np.eye(d)) / 2, 0.6 * np.eye(d) + 0.2 * mixing, (np.eye(d) + root @ root.T) / (2 * d)
    gain = between(rng, 0.05, 0.3) * d
    problem = bp.Problem(
        dimension=d,
        horizon=horizon,
        drift="flow @ x",
        diffusion=sigma,
        driver=f"-{gain}*sum(grad**2)",
        terminal="sum(x*(cost @ x))",
        parameters={"flow": flow, "cost": cost},
    )

    def slope(t: float, state: np.ndarray) -> np.ndarray:
        form = state[:-1].reshape(d, d)
        return np.append(flow.T @ form + form @ flow - 4 * gain * form @ form, np.trace(sigma.T @ form @ sigma))

    end, x = integrated(slope, np.append(cost, 0), horizon), rng.uniform(-1, 1, (d, 50))
    values = (x * (end[:-1].reshape(d, d) @ x)).sum(axis=0) + end[-1]
    return Posed(problem, x[:, 0], values[0], values)


def _in_other_units(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    return units.converted(rng, *lifted(str(rng.choice(["smooth", "kinks", "gradient", "events"])), rng, d))


def _edges(rng: Generator, d: int) -> Posed:
    """A sum of claims on correlated coordinates, which revert under square-root noise or stop at a pole of σ."""
    line, absorbed = lines.dynamics(rng, ("root",)), rng.random() < 0.5
    if absorbed:  # Constant elasticity of variance, with σ = volatility/√s.
        line.level, line.rate, line.spread = 0, 0, short(between(rng, 0.2, 0.5) * line.centre)
    noise = f"{short(line.spread * np.sqrt(line.centre / line.horizon))}/sqrt(s)" if absorbed else line.diffusion
    claim = lines.payoff(rng, line, ("put", "collar", "bump"))
    keys = {"horizon": line.horizon, "drift": f"{line.level} + {line.rate}*s", "diffusion": noise}
    keys["driver"] = f"-{short(0.1 / line.horizon)}*y"
    ends = line.centre * np.exp(np.array([-0.5, 0.5]) * line.spread / line.centre)
    # The reference's paths stop at its first node, where it is never asked for σ itself.
    single = bp.Problem(**keys, terminal=claim, domain=ends, parameters={"s": "max(x[0], 1e-300)"})
    found = implicit.reference(single, mesh_of(line, ends), _CELLS)
    weights, x = rng.dirichlet(np.full(d, 3.0)), rng.uniform(*ends, d)
    problem = bp.Problem(
        **keys,
        dimension=d,
        correlation=short(rng.uniform(0, 0.6)),
        terminal=f"sum(w*{claim})",
        parameters={"s": "x", "w": weights},
    )
    return Posed(problem, x, weights @ found.u(x), found.u(np.linspace(*ends)), found.error)


def _full_matrix(rng: Generator, d: int) -> Posed:
    """A Gaussian line along a direction, under a dense σ."""
    line, d = lines.FAMILIES[str(rng.choice(["smooth", "kinks", "gradient"]))](rng, ("gaussian",)), min(d, 40)
    single = on_line(line, _around(line))
    found = implicit.reference(single, mesh_of(line, single.domain[0]), _CELLS)
    keys, reduce = along_direction(rng, line, d)
    sigma = np.eye(d) + rng.standard_normal((d, d)) / np.sqrt(d)
    sigma *= line.volatility / np.linalg.norm(keys["parameters"]["w"] @ sigma)
    keys |= {"diffusion": sigma, "correlation": None}
    problem, x = bp.Problem(**keys, **line.keys, horizon=line.horizon, dimension=d), rng.uniform(*single.domain[0], d)
    return Posed(problem, x, found.u(reduce(x[:, None])).item(), found.u(np.linspace(*single.domain[0])), found.error)


def _best_asset(rng: Generator, d: int) -> Posed:
    """The indifference price of a spread on the best asset: log E exp(a·g)/a, from the law of the maximum."""
    horizon, volatility, growth = between(rng, 0.25, 3), rng.uniform(0.1, 0.35, d), rng.uniform(-0.03, 0.06, d)
    x, deviation = rng.uniform(85, 115, d), volatility * np.sqrt(horizon)

    def below(levels: np.ndarray, start: np.ndarray) -> np.ndarray:
        return ndtr((np.log(levels[:, None] / start) - growth * horizon) / deviation + deviation / 2).prod(axis=1)

    levels = np.geomspace(50, 5000, 2000)
    low, high = (short(np.interp(rng.uniform(*each), below(levels, x), levels)) for each in ((0.1, 0.5), (0.7, 0.95)))
    aversion = short(rng.choice([-1, 1]) * between(rng, 0.3, 1.5) / (high - low))
    problem = bp.Problem(
        dimension=d,
        horizon=horizon,
        drift="growth*x",
        diffusion="vol*x",
        driver=f"{aversion / 2}*sum(z**2)",
        terminal=f"clip(max(x), {low}, {high}) - {low}",
        parameters={"growth": growth, "vol": volatility},
    )
    nodes, weights = np.polynomial.legendre.leggauss(64)
    gains, weights = (nodes + 1) / 2 * (high - low), weights / 2 * (high - low)
    values = [
        np.log1p(aversion * weights @ (np.exp(aversion * gains) * (1 - below(low + gains, x * np.exp(shift)))))
        / aversion
        for shift in deviation.mean() * np.array([0, -0.5, 0.5])
    ]
    return Posed(problem, x, values[0], np.array(values))


FAMILIES: dict[str, Callable[[Generator, int], Posed]] = {
    **{name: partial(_reduced, name) for name in lines.FAMILIES if name != "boundaries"},
    "barriers": _knocked_out,
    "manufactured": _manufactured,
    "regulator": _regulator,
    "best asset": _best_asset,
    "edges": _edges,
    "full matrix": _full_matrix,
    "full regulator": _full_regulator,
    "regimes": partial(_at_a_point, partial(markets.exponential_levy, regimes=True), 100),
    "jumps": partial(_at_a_point, partial(markets.exponential_levy, regimes=False), 100),
    "densities": partial(_at_a_point, sciences.gaussians, 10),
    "steady states": partial(_at_a_point, features.steady, 100),
    "regions": partial(_at_a_point, features.ellipsoid, 20),
    "units": partial(_at_a_point, _in_other_units, 100),
}
