"""Models of prices with answers by Fourier transform or quadrature: regimes, jumps, Heston, and rainbows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import ndtr

import bsde_pipeline as bp
from pipelines.calibration import lines
from pipelines.calibration.lifts import Answer, along_geometric_mean, closed_form, ends_of
from pipelines.calibration.lines import Generator, between, short

_SPACING, _BLOCK, _NEGLIGIBLE = 0.1, 200, 1e-13
"""The trapezoidal rule along Lewis's contour errs by e^(-π/spacing). It ends with the first negligible block."""

Transform = Callable[[np.ndarray], np.ndarray]
"""From ξ of shape (k, 1) to the discounted mean of (S_T/S_0)^(iξ), of shape (..., k, 1) or (..., k, points)."""


class Claim(NamedTuple):
    """On the price `s`."""

    kind: str
    strike: float

    @classmethod
    def drawn(cls, rng: Generator, strike: float) -> "Claim":
        return cls(str(rng.choice(["put", "call", "digital"])), strike)

    @property
    def formula(self) -> str:
        return {"put": "max({} - s, 0)", "call": "max(s - {}, 0)", "digital": "s > {}"}[self.kind].format(self.strike)

    def value(self, s: np.ndarray, transform: Transform) -> np.ndarray:
        """By Lewis's (2001) formula. A put and a call follow from the claim on min(s, strike)."""
        total, start, largest = 0.0, 0, np.inf
        while largest > _NEGLIGIBLE:
            xi = _SPACING * (start + 0.5 + np.arange(_BLOCK)[:, None]) - 0.5j
            terms = transform(xi) * (1 / (1j * xi) if self.kind == "digital" else 1 / (xi * (xi + 1j)))
            total = total + (terms * (s / self.strike) ** (1j * xi)).real.sum(axis=-2) * _SPACING / np.pi
            start, largest = start + _BLOCK, np.abs(terms).max()
        if self.kind == "digital":
            return total
        whole, xi = (self.strike, 0j) if self.kind == "put" else (s, -1j)
        return whole * transform(np.full((1, 1), xi)).real[..., 0, :] - self.strike * total


def _jumps(rng: Generator, deviation: float, horizon: float) -> tuple[dict[str, Any], Transform]:
    """A compensated table of jumps in the logarithm, and its characteristic exponent."""
    size, chance = short(min(between(rng, 0.3, 2) * deviation, 0.4)), short(rng.uniform(0.2, 0.6))
    mean, up, down = short(rng.uniform(-1.5, 0.5) * size), short(1.5 / size), short(1 / size)
    laws: list[tuple[dict[str, Any], Transform]] = [
        ({"normal": [mean, size]}, lambda xi: np.exp(1j * xi * mean - (xi * size) ** 2 / 2)),
        (
            {"double_exponential": [chance, up, down]},
            lambda xi: chance * up / (up - 1j * xi) + (1 - chance) * down / (down + 1j * xi),
        ),
        ({"uniform": [mean - size, mean + size]}, lambda xi: np.exp(1j * xi * mean) * np.sinc(xi * size / np.pi)),
        (
            {"values": [size, mean], "weights": [chance, 1 - chance]},
            lambda xi: chance * np.exp(1j * xi * size) + (1 - chance) * np.exp(1j * xi * mean),
        ),
    ]
    (law, transform), rate = laws[rng.integers(len(laws))], short(between(rng, 0.1, 4) / horizon)
    table = {"rate": rate, "law": law, "state": "x*exp(J)", "compensated": True}
    return table, lambda xi: rate * (transform(xi) - 1 - 1j * xi * (transform(np.array(-1j)) - 1))


def exponential_levy(rng: Generator, d: int, regimes: bool) -> tuple[bp.Problem, Answer]:
    """A claim on a geometric mean of prices that jump together, or whose volatility and discount switch by a chain."""
    line, count = lines.dynamics(rng, ("lognormal",)), int(rng.integers(2, 5)) if regimes else 1
    (keys, reduce), claim = along_geometric_mean(rng, line, d), Claim.drawn(rng, line.near(rng))
    scales, rates = rng.uniform(0.6, 1.5, count).round(2), rng.uniform(0, 0.1, count).round(3)
    chain = between(rng, 0.2, 50) / line.horizon * rng.uniform(0.1, 1, (count, count)) * (1 - np.eye(count))
    table, exponent = _jumps(rng, line.spread / line.centre, line.horizon)
    jumping, names = not regimes or rng.random() < 0.3, [f"regime{number}" for number in range(count)]
    own = {
        "drift": [f"({line.rate} + {scale**2}*(growth - {line.rate}))*x" for scale in scales],
        "diffusion": [f"{scale}*vol*x" for scale in scales],
        "driver": [
            f"-{rate}*y" + "".join(f" + {to}*({name} - y)" for to, name in zip(row, names, strict=True) if to)
            for rate, row in zip(rates, chain, strict=True)
        ],
    }
    keys |= {key: dict(zip(names, forms, strict=True)) if regimes else forms[0] for key, forms in own.items()}
    keys |= {"unknowns": names if regimes else None, "jumps": [table] if jumping else None}
    problem = bp.Problem(**keys, dimension=d, horizon=line.horizon, domain=ends_of(rng, line), terminal=claim.formula)

    def transform(xi: np.ndarray) -> np.ndarray:
        diagonal = 1j * xi * line.rate - (scales * line.volatility) ** 2 / 2 * xi * (xi + 1j) + jumping * exponent(xi)
        generator = chain + (diagonal - rates - chain.sum(axis=1))[:, :, None] * np.eye(count)
        return expm(line.horizon * generator).sum(axis=2).T[:, :, None]

    return problem, closed_form(lambda x: claim.value(reduce(x), transform))


def heston(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    """Heston's model; at times with Bates's jumps, or in three dimensions with Vasicek's rate, which is independent."""
    horizon, level, reversion = between(rng, 0.2, 5), between(rng, 0.02, 0.15), between(rng, 0.5, 4)
    noise, rho = short(np.sqrt(2 * reversion * level / between(rng, 0.3, 4))), short(rng.uniform(-0.85, 0.2))
    d, rate, deviation = min(max(d, 2), 3), short(rng.uniform(0, 0.06)), np.sqrt(level * horizon)
    claim = Claim.drawn(rng, short(100 * np.exp(rng.uniform(-0.5, 0.5) * deviation)))
    (table, exponent), jumping = _jumps(rng, deviation, horizon), d == 2 and rng.random() < 0.3
    pull, shake = between(rng, 0.1, 1), between(rng, 0.005, 0.02)
    spots = 100 * np.exp(between(rng, 0.2, 1) * deviation * np.array([-1, 1]))
    problem = bp.Problem(
        coordinates=["s", "v", "r"][:d],
        domain=[[*map(short, spots)], [short(level / 2), short(2 * level)], [rate - 0.02, rate + 0.02]][:d],
        horizon=horizon,
        drift=["r*s", f"{reversion}*({level} - v)", f"{pull}*({rate} - r)"][:d],
        diffusion=["sqrt(v)*s", f"{noise}*sqrt(v)", shake][:d],
        correlation=np.array([[1, rho, 0], [rho, 1, 0], [0, 0, 1]])[:d, :d],
        driver="-r*y",
        terminal=claim.formula,
        jumps=[table | {"state": ["s*exp(J)", "v"]}] if jumping else None,
        parameters={"r": rate} if d == 2 else {},
    )

    def truth(x: np.ndarray) -> np.ndarray:
        memory, accrued, variance = -np.expm1(-pull * horizon) / pull, rate * horizon, 0.0
        if d == 3:  # The rate's integral is normal.
            accrued += (x[2] - rate) * memory
            variance = (shake / pull) ** 2 * (horizon - memory - pull * memory**2 / 2)

        def transform(xi: np.ndarray) -> np.ndarray:
            damping = reversion - 1j * rho * noise * xi
            root = np.sqrt(damping**2 + noise**2 * xi * (xi + 1j))
            ratio, fade = (damping - root) / (damping + root), np.exp(-root * horizon)
            mean = reversion * level * ((damping - root) * horizon - 2 * np.log((1 - ratio * fade) / (1 - ratio)))
            own = (mean + x[1] * (damping - root) * (1 - fade) / (1 - ratio * fade)) / noise**2
            power = 1j * xi - 1
            return np.exp(own + power * accrued + power**2 * variance / 2 + jumping * horizon * exponent(xi))

        return claim.value(x[0], transform)

    return problem, closed_form(truth)


def rainbow(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    """Two or three assets, and a claim on the best, the worst, all at once, a basket or a spread."""
    d, horizon, rate = min(max(d, 2), 3), between(rng, 0.2, 3), short(rng.uniform(0, 0.06))
    volatility, rho, strike = rng.uniform(0.15, 0.4, d).round(2), short(rng.uniform(0, 0.8)), between(rng, 90, 110)
    kind, weights = str(rng.choice(["best", "worst", "all", "basket", "spread"])), rng.dirichlet(np.full(d, 5.0))
    if kind == "spread":
        weights, strike = np.append(-weights[1:] / weights[1:].sum(), 1), short(strike - 100)
    deviation, half = volatility[:, None] * np.sqrt(horizon), between(rng, 5, 20)
    payoffs = {"best": "max(max(x) - K, 0)", "worst": "max(min(x) - K, 0)", "all": "min(x) > K"}
    problem = bp.Problem(
        dimension=d,
        domain=[100 - half, 100 + half],
        horizon=horizon,
        drift=f"{rate}*x",
        diffusion="vol*x",
        correlation=rho,
        driver=f"-{rate}*y",
        terminal=payoffs.get(kind, "max(sum(w*x) - K, 0)"),
        parameters={"vol": volatility, "K": strike, "w": weights},
    )

    def extreme(medians: np.ndarray, count: int) -> np.ndarray:
        """Given the common factor, the assets are independent. A call is the integral of the chance to end above."""
        factors, chances = _normal_rule(count)

        def above(level: float) -> np.ndarray:
            each = ndtr(
                (np.log(medians / level) / deviation + np.sqrt(rho) * factors[:, None, None]) / np.sqrt(1 - rho)
            )
            return chances @ (1 - (1 - each).prod(axis=1) if kind == "best" else each.prod(axis=1))

        if kind == "all":
            return above(strike)
        (nodes, shares), reach = np.polynomial.legendre.leggauss(count), 0.5 + 9 * deviation.max()
        levels = strike * np.exp((nodes + 1) / 2 * reach)
        return sum(share * reach / 2 * level * above(level) for level, share in zip(levels, shares, strict=True))

    def summed(medians: np.ndarray, count: int) -> np.ndarray:
        """Given the others, the last asset is lognormal, and Black's formula holds."""
        root, (nodes, chances) = np.linalg.cholesky(rho + (1 - rho) * np.eye(d)), _normal_rule(count)
        width, total = deviation[-1] * root[-1, -1], 0.0
        for index in map(list, np.ndindex(*[count] * (d - 1))):
            parts = weights[:, None] * medians * np.exp(deviation * (root[:, :-1] @ nodes[index])[:, None])
            owed = strike - parts[:-1].sum(axis=0)
            away = np.log(parts[-1] / np.maximum(owed, 1e-300)) / width
            total += chances[index].prod() * (parts[-1] * np.exp(width**2 / 2) * ndtr(away + width) - owed * ndtr(away))
        return total

    def answer(cells: int) -> tuple[Callable, float]:
        def truth(x: np.ndarray, count: int = round(np.sqrt(cells))) -> np.ndarray:
            medians = x * np.exp(rate * horizon - deviation**2 / 2)
            return np.exp(-rate * horizon) * (extreme if kind in payoffs else summed)(medians, count)

        probes = np.random.default_rng(0).uniform(100 - half, 100 + half, (d, 20))
        return truth, float(np.abs(truth(probes) - truth(probes, round(np.sqrt(cells / 2)))).max())

    return problem, answer


def _normal_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
