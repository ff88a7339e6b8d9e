"""Random problems in one variable s, written so that they can be lifted to any dimension.

Formulas use the parameters `s`, `slope` for du/ds, and `noise` for s's own z.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Generator = np.random.Generator


@dataclass
class Line:
    kind: str
    """The law of s: "gaussian", "lognormal", "root" or "local"."""
    horizon: float
    centre: float
    spread: float
    """About the standard deviation of s at the horizon."""
    rate: float
    """The drift is level + rate·s."""
    level: float
    volatility: float
    size: float
    keys: dict[str, Any] = field(default_factory=dict)
    """Of the problem: driver, terminal and conditions."""
    shift: float = 0.0
    """What an event's jump takes off s, or off its logarithm if it is lognormal."""
    closed: tuple[bool, bool] = (False, False)

    @property
    def diffusion(self) -> str:
        shape = {"gaussian": "1", "lognormal": "s", "root": "sqrt(s)"}
        local = f"(1 + 0.4*tanh(({self.centre} - s)/{self.spread}))*(1 + 0.3*sin(3*t/T))"
        return f"{self.volatility}*{shape.get(self.kind, local)}"

    def near(self, rng: Generator, reach: float = 0.7) -> float:
        away = rng.uniform(-reach, reach) * self.spread
        return short(
            self.centre * np.exp(away / self.centre) if self.kind in ("lognormal", "root") else self.centre + away
        )


def short(value: float) -> float:
    return float(f"{value:.4g}")


def between(rng: Generator, low: float, high: float) -> float:
    """Log-uniform."""
    return short(np.exp(rng.uniform(np.log(low), np.log(high))))


def dynamics(rng: Generator, kinds: tuple[str, ...], long: bool = False) -> Line:
    kind, horizon = str(rng.choice(kinds)), between(rng, 4, 20) if long else between(rng, 0.1, 3)
    size = between(rng, 0.01, 100)
    if kind == "lognormal":
        centre, volatility = between(rng, 1, 200), short(min(between(rng, 0.12, 0.5), 1 / np.sqrt(horizon)))
        spread = centre * volatility * np.sqrt(horizon)
        return Line(kind, horizon, centre, short(spread), short(rng.uniform(-0.04, 0.08)), 0, volatility, size)
    reversion = between(rng, 0.3, 3) / np.sqrt(horizon)
    if kind == "root":
        centre = between(rng, 0.02, 1)
        volatility = short(np.sqrt(2 * reversion * centre / between(rng, 0.4, 4)))  # by Feller's ratio
        spread = volatility * np.sqrt(centre * min(horizon, 0.5 / reversion))
        return Line(
            kind, horizon, centre, short(spread), -short(reversion), short(reversion * centre), volatility, size
        )
    centre, volatility, reversion = short(rng.uniform(-2, 2)), between(rng, 0.2, 2), reversion * (rng.random() < 0.5)
    spread = volatility * np.sqrt(min(horizon, 0.5 / reversion) if reversion else horizon)
    level = reversion * centre + rng.uniform(-0.7, 0.7) * spread / horizon
    return Line(kind, horizon, centre, short(spread), -short(reversion), short(level), volatility, size)


def payoff(rng: Generator, line: Line, shapes: tuple[str, ...]) -> str:
    a, b = f"(s - {line.near(rng)})/{line.spread}", f"(s - {line.near(rng, 1.2)})/{line.spread}"
    forms = {
        "wave": f"cos({between(rng, 0.5, 2)}*{a} + {short(rng.uniform(0, 6))})",
        "bump": f"exp(-({between(rng, 0.6, 2.5)}*{a})**2)",
        "front": f"tanh({between(rng, 0.5, 3)}*{a})",
        "call": f"max({a}, 0)",
        "put": f"max(-{a}, 0)",
        "collar": f"clip({a}, {-between(rng, 0.3, 1)}, {between(rng, 0.3, 1.5)})",
        "digital": f"({a} > 0) - {short(rng.uniform(0, 0.6))}",
        "gap": f"({a} > 0)*tanh({b})",
    }
    return f"{line.size}*({forms[rng.choice(shapes)]})"


SMOOTH, KINKED, DISCONTINUOUS = ("wave", "bump", "front"), ("call", "put", "collar"), ("digital", "gap")
BOUNDED = (*SMOOTH, "collar")


def driver(rng: Generator, line: Line, forms: tuple[str, ...]) -> str:
    v, a, k = f"(y/{line.size})", f"(s - {line.near(rng)})/{line.spread}", between(rng, 0.2, 1.5)
    w, sign = f"(noise*{short(np.sqrt(line.horizon) / line.size)})", rng.choice([-1, 1])
    known = {
        "discount": f"{short(rng.uniform(-0.15, 0.05))}*{v}",
        "cubic": f"{k}*({v} - {v}**3)",
        "sine": f"{k}*sin(2*{v} + t/T) + {short(rng.uniform(-0.5, 0.5))}*cos({a})",
        "credit": f"-0.03*{v} - {short(k / 2)}*max({v} - {short(rng.uniform(-0.1, 0.4))}, 0)",
        "moving kink": f"{k}*max(0.5*tanh({a}) - {v}, 0) - 0.1*{v}",
        "stiff": f"-{between(rng, 30, 2000)}*({v} + {k}*{v}**3 - sin({a} + t/T))",
        "penalty": f"{between(rng, 30, 2000)}*max(0.5*tanh({a}) - {v}, 0) - 0.2*{v}",
        "quadratic": f"{sign * short(k / 2)}*{w}**2",
        "ambiguity": f"{sign * short(k / 2)}*abs({w}) - 0.05*{v}",
        "product": f"{sign * short(k / 2)}*{v}*{w}",
        "funding": f"-0.05*{v} + {short(k / 4)}*max({w} - {v}, 0)",
    }
    return f"{short(line.size / line.horizon)}*({known[rng.choice(forms)]})"


ANY = ("gaussian", "lognormal", "root", "local")
MILD, GRADIENT = ("discount", "credit", "sine"), ("quadratic", "ambiguity", "product", "funding")


def _plain(shapes: tuple[str, ...], drivers: tuple[str, ...], long: bool = False) -> Callable:
    def draw(rng: Generator, kinds: tuple[str, ...]) -> Line:
        line = dynamics(rng, kinds, long)
        line.keys = {"terminal": payoff(rng, line, shapes), "driver": driver(rng, line, drivers)}
        return line

    return draw


def _obstacles(rng: Generator, kinds: tuple[str, ...]) -> Line:
    line = _plain(("put", "put", "call", "bump"), ("discount", "credit", "ambiguity"))(rng, kinds)
    line.keys["obstacle"] = line.keys["terminal"]
    line.keys["driver"] += f" - {short(between(rng, 0.03, 0.3) / line.horizon)}*y"
    if rng.random() < 0.25:
        line.keys["upper_obstacle"] = f"{line.keys['terminal']} + {line.size}*({between(rng, 0.1, 0.3)} + 0.1*t/T)"
    return line


def _events(rng: Generator, kinds: tuple[str, ...]) -> Line:
    line = _plain((*KINKED, "bump"), (*MILD, "ambiguity"))(rng, kinds)
    times, g = np.sort(rng.uniform(0.05, 1, rng.integers(1, 7))) * line.horizon, line.keys["terminal"]
    line.shift = short(between(rng, 0.1, 0.6) * line.spread / (line.centre if line.kind == "lognormal" else 1))
    forms = [
        {"value": f"max(y, {g})"},
        {"value": f"min(y + {short(0.05 * line.size)}, {short(rng.uniform(0.3, 0.8) * line.size)})"},
        {"value": f"where(s > {line.near(rng, 1.5)}, {short(rng.uniform(0, 1) * line.size)}, y)"},
        {"state": "jumped", "value": f"max(y, {g})"},
        {"state": "jumped"},
    ]
    line.keys["events"] = [{"times": times.tolist(), **forms[rng.integers(3 if line.kind == "root" else 5)]}]
    return line


def _boundaries(rng: Generator, kinds: tuple[str, ...]) -> Line:
    line = _plain((*SMOOTH, *KINKED), (*MILD, "cubic", "ambiguity"))(
        rng, tuple(each for each in kinds if each != "root")
    )
    line.closed = [(True, False), (False, True), (True, True)][rng.integers(3)]
    flux = line.size / line.spread
    forms = [
        {"value": short(rng.uniform(-0.5, 0.5) * line.size)},
        {"value": f"({line.keys['terminal']})*cos(2*(T - t)/T)"},
        {"derivative": short(rng.choice([0, rng.uniform(-0.5, 0.5)]) * flux)},
        {"derivative": f"{short(0.3 * flux)}*sin(3*t/T) - {between(rng, 0.3, 5) / line.spread:.4g}*y"},
    ]
    named = zip(("x0_low", "x0_high"), line.closed, strict=True)
    line.keys["boundary"] = {name: forms[rng.integers(4)] for name, closed in named if closed}
    return line


FAMILIES: dict[str, Callable[[Generator, tuple[str, ...]], Line]] = {
    "smooth": _plain(SMOOTH, ("cubic", "sine", "discount")),
    "kinks": _plain(KINKED, ("discount", "credit", "moving kink")),
    "discontinuities": _plain(DISCONTINUOUS, (*MILD, "cubic")),
    "stiff": _plain(BOUNDED, ("stiff", "penalty")),
    "long": _plain((*BOUNDED, "put"), (*MILD, "cubic"), long=True),
    "gradient": _plain((*BOUNDED, "put", "digital"), GRADIENT),
    "obstacles": _obstacles,
    "events": _events,
    "boundaries": _boundaries,
}
