"""Control and stopping."""

import numpy as np
from scipy.integrate import quad, quad_vec
from scipy.optimize import brentq
from scipy.special import ndtr

from pipelines.entries import Entry, posed
from pipelines.spectral import integrated


def double_integrator() -> Entry:
    def truth(x):
        def slope(t, v):
            a, b, c, _ = v
            return [1 - b**2, a - b * c, 2 * b - c**2, 0.25 * c]

        a, b, c, level = integrated(slope, np.zeros(4), 2)
        return a * x[0] ** 2 + 2 * b * x[0] * x[1] + c * x[1] ** 2 + level

    return posed(
        "A mass that is steered by a noisy force, as in Åström; Riccati's equation",
        1e-2,
        truth,
        coordinates=["q", "p"],
        domain=[-1, 1],
        horizon=2,
        drift=["p", "force"],
        diffusion=[0, 0.5],
        driver="q^2 + force^2",
        terminal=0,
        controls={"force": [-6, 6]},
        optimise="min",
    )


def bang_bang() -> Entry:
    return posed(
        "The bounded follower of Beneš, Shepp and Witsenhausen (1980); its closed form",
        1e-4,
        domain=[-2, 2],
        horizon="infinite",
        drift="push",
        diffusion=1,
        driver="x^2 - y",
        controls={"push": [-1, 1]},
        optimise="min",
        exact="x^2 - 2*abs(x) + 3 - 2*exp(-k*abs(x))/k",
        parameters={"k": "sqrt(3) - 1"},
    )


def indifference() -> Entry:
    def truth(x):
        def utility(z):
            return np.exp(-0.2 * np.maximum(100 - x[0] * np.exp(0.25 * z - 0.25**2 / 2), 0) - z**2 / 2)

        return -5 * np.log(quad_vec(utility, -9, 9, epsabs=1e-9)[0] / np.sqrt(2 * np.pi))

    return posed(
        "The buyer's price of a put that cannot be hedged, of Musiela and Zariphopoulou (2004); their distortion",
        1e-3,
        truth,
        points=[60, 80, 90, 100, 110, 130],
        domain=[60, 130],
        horizon=1,
        diffusion="0.25*x",
        driver="-0.1*z^2",
        terminal="max(100 - x, 0)",
    )


def least_ruin() -> Entry:
    return posed(
        "Browne's (1995) insurer, who invests so that ruin is least likely; his closed form",
        1e-4,
        domain=[0, 4],
        horizon="infinite",
        drift="0.3 + 0.08*held",
        diffusion="sqrt(1 + 0.04*held^2)",
        driver=0,
        controls={"held": [0, 10]},
        optimise="min",
        boundary={"x_low": {"value": 1}},
        exact="exp(-0.8*x)",
    )


def sequential_test() -> Entry:
    def potential(p):
        return (1 - 2 * p) * np.log(p / (1 - p))

    edge = brentq(lambda p: 0.1 * (1 / p - 1 / (1 - p) - 2 * np.log(p / (1 - p))) - 1, 1e-6, 0.5)
    return posed(
        "Wald's sequential test of a drift, as in Peskir and Shiryaev; its closed form",
        1e-5,
        lambda x: np.minimum(
            np.minimum(x[0], 1 - x[0]), edge + 0.1 * (potential(x[0].clip(edge, 1 - edge)) - potential(edge))
        ),
        domain=[0, 1],
        horizon="infinite",
        diffusion="x*(1 - x)",
        driver=0.05,
        upper_obstacle="min(x, 1 - x)",
    )


def selling_a_bridge() -> Entry:
    edge = brentq(lambda a: (1 - a**2) * np.sqrt(2 * np.pi) * np.exp(a**2 / 2) * ndtr(a) - a, 0.5, 1)
    return posed(
        "Shepp's (1969) best time to stop a Brownian bridge, until shortly before its end; his closed form",
        1e-4,
        domain=[-1, 1.5],
        horizon=0.9,
        drift="-x/(1 - t)",
        diffusion=1,
        driver=0,
        obstacle="x",
        terminal="value",
        exact="value",
        parameters={
            "a": edge,
            "s": "clip(x/sqrt(1 - t), -30, a)",
            "value": "max(sqrt(2*pi*(1 - t))*(1 - a^2)*exp(s^2/2)*normcdf(s), x)",
        },
    )


def fastest_way_out() -> Entry:
    def speed(r):
        return (2 * r - 1 + np.exp(-2 * r)) / (2 * r) if r else 0.0

    return posed(
        "The least mean time to leave a disc at unit speed, as in Kushner and Dupuis; a radial quadrature",
        2e-3,
        lambda x: [quad(speed, min(r, 1), 1)[0] for r in np.hypot(*x)],
        dimension=2,
        domain=[-1, 1],
        horizon="infinite",
        drift=["cos(angle)", "sin(angle)"],
        diffusion=1,
        driver=1,
        controls={"angle": [0, "2*pi"]},
        optimise="min",
        inside="sum(x^2) < 1",
    )


def moving_premium() -> Entry:
    def truth(x):
        def slope(t, v):
            a, b, _ = v
            gain = 1 - 0.21 * a
            return [
                -2 / 3 * gain**2 - a + 0.09 * a**2,
                0.14 * b * gain + 0.15 * a - 0.5 * b + 0.09 * a * b,
                -((0.21 * b) ** 2) / 3 + 0.15 * b + 0.045 * (a + b**2),
            ]

        a, b, c = integrated(slope, np.zeros(3), 5)
        return np.exp(a * x[0] ** 2 / 2 + b * x[0] + c)

    return posed(
        "Kim and Omberg's (1996) investor under a premium that reverts to its mean; Riccati's equation",
        1e-4,
        truth,
        domain=[-0.2, 0.8],
        horizon=5,
        drift="0.5*(0.3 - x) + 0.42*risk",
        diffusion=0.3,
        driver="(3*risk^2 - 2*risk*x)*y",
        terminal=1,
        controls={"risk": [-3, 3]},
        optimise="min",
    )


def regulator_with_faults() -> Entry:
    def truth(x):
        def slope(t, v):
            a, b, c, d = v
            return [1 - a**2 + b - a, 1 + b - b**2 / 4 + 2 * (a - b), 0.34 * a + d - c, 0.34 * b + 2 * (c - d)]

        a, b, c, d = integrated(slope, np.zeros(4), 1)
        return [a * x[0] ** 2 + c, b * x[0] ** 2 + d]

    return posed(
        "Wonham's (1971) regulator whose plant breaks down and is repaired, with shocks; coupled Riccati equations",
        1e-3,
        truth,
        unknowns=["sound", "broken"],
        domain=[-1, 1],
        horizon=1,
        drift={"sound": "push", "broken": "(x + push)/2"},
        diffusion=0.4,
        driver={"sound": "x^2 + push^2 + broken - y", "broken": "x^2 + push^2 + 2*(sound - y)"},
        terminal=0,
        jumps=[{"rate": 2, "law": {"normal": [0, 0.3]}, "state": "x + J"}],
        controls={"push": [-8, 8]},
        optimise="min",
    )


def own_drift() -> Entry:
    return posed(
        "Burgers' equation as a forward-backward system, as in Delarue and Menozzi (2006); its travelling wave",
        1e-4,
        domain=[-2, 2],
        horizon=2,
        drift="-y",
        diffusion=0.5,
        driver=0,
        terminal="wave",
        exact="wave",
        parameters={"wave": "0.3 - 0.6*tanh(2.4*(x - 0.3*(T - t)))"},
    )


def coupled_costs() -> Entry:
    d = 40
    weights = 0.5 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d))) / d

    def truth(x):
        spread = np.eye(d) + weights
        return (np.linalg.slogdet(spread)[1] + (x * np.linalg.solve(spread, weights @ x)).sum(axis=0)) / 2

    return posed(
        "Kappen's (2005) path-integral control of forty coupled coordinates; a Gaussian integral",
        2e-3,
        truth,
        command="estimate",
        points=[np.cos(np.arange(d) / 3)],
        dimension=d,
        horizon=1,
        diffusion=1,
        driver="-sum(z^2)/2",
        terminal="x @ (W @ x)/2",
        parameters={"W": weights},
    )


ENTRIES = (
    *(double_integrator, bang_bang, indifference, least_ruin, sequential_test, selling_a_bridge, fastest_way_out),
    *(moving_premium, regulator_with_faults, own_drift, coupled_costs),
)
