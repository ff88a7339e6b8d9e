"""Prices."""

import numpy as np
from scipy.integrate import quad, quad_vec
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import ncx2

from pipelines.entries import Entry, posed
from pipelines.spectral import integrated

LOGNORMAL = {"drift": "0.05*x", "driver": "-0.05*y"}


def black(forward, strike, deviation):
    """An undiscounted call."""
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * ndtr(d) - strike * ndtr(d - deviation)


def both_below(a, b, rho):
    """The bivariate normal distribution, by Plackett's formula."""

    def density(r):
        return np.exp(-(a**2 - 2 * r * a * b + b**2) / (2 * (1 - r**2))) / (2 * np.pi * np.sqrt(1 - r**2))

    return ndtr(a) * ndtr(b) + quad_vec(density, 0, rho, epsabs=1e-12)[0]


def curves() -> Entry:
    years, variance = 546 / 365, (0.3**2 * 181 + 0.22**2 * 184 + 0.18**2 * 181) / 365
    return posed(
        "Merton's (1973) call under a volatility that steps at dates; Black's formula",
        1e-4,
        lambda x: np.exp(-0.05 * years) * black(x[0] * np.exp(0.05 * years), 100, np.sqrt(variance)),
        **LOGNORMAL,
        start="2025-01-01",
        horizon="18M",
        domain=[70, 140],
        diffusion="where(t < first, 0.3, where(t < second, 0.22, 0.18))*x",
        terminal="max(x - 100, 0)",
        parameters={"first": "2025-07-01", "second": "1Y"},
    )


def chooser() -> Entry:
    def truth(x):
        forward, discount = x[0] * np.exp(0.05), np.exp(-0.05)
        call, early = (discount * black(forward, 100, 0.25 * np.sqrt(time)) for time in (1, 0.4))
        return [call + early - x[0] + 100 * discount, call - x[0] + 100 * discount]

    return posed(
        "Rubinstein's (1991) chooser, as a call that may be swapped for a put; its closed form",
        1e-4,
        truth,
        **LOGNORMAL,
        unknowns=["chosen", "put"],
        domain=[70, 140],
        horizon=1,
        diffusion="0.25*x",
        terminal={"chosen": "max(x - 100, 0)", "put": "max(100 - x, 0)"},
        events=[{"times": [0.4], "value": {"chosen": "max(y, put)"}}],
    )


def lookback() -> Entry:
    def truth(x):
        s, power = x[0], 2 * 0.05 / 0.09
        d = (np.log(s) + 0.05 + 0.045) / 0.3
        extra = s / power * (ndtr(d) - np.exp(-0.05) * s**-power * ndtr(d - 0.3 * power))
        return np.exp(-0.05) * ndtr(0.3 - d) - s * ndtr(-d) + extra

    return posed(
        "The lookback put of Goldman, Sosin and Gatto (1979), over its running maximum; their closed form",
        1e-5,
        truth,
        **LOGNORMAL,
        domain=[0.5, 1],
        horizon=1,
        diffusion="0.3*x",
        terminal="1 - x",
        boundary={"x_high": {"derivative": "y"}},
    )


def worse_of_two() -> Entry:
    def truth(x):
        vols, rho = np.array([[0.2], [0.35]]), 0.4
        gap = np.sqrt(0.2**2 + 0.35**2 - 2 * rho * 0.2 * 0.35)
        d, apart = (np.log(x / 100) + 0.05) / vols + vols / 2, np.log(x[::-1] / x) / gap - gap / 2
        shares = [both_below(d[k], apart[k], (rho * vols[1 - k, 0] - vols[k, 0]) / gap) for k in (0, 1)]
        return (x * shares).sum(axis=0) - 100 * np.exp(-0.05) * both_below(*(d - vols), rho)

    return posed(
        "Stulz's (1982) call on the worse of two assets; his closed form",
        2e-3,
        truth,
        **LOGNORMAL,
        dimension=2,
        domain=[85, 120],
        horizon=1,
        diffusion="[0.2, 0.35]*x",
        correlation=0.4,
        terminal="max(min(x) - 100, 0)",
    )


def spread() -> Entry:
    def truth(x):
        normals, weights = np.polynomial.hermite_e.hermegauss(96)
        z = normals[:, None]
        first, second = x[0] * np.exp(0.05 - 0.24**2 / 2 + 0.24 * z), x[1] * np.exp(0.05 - 0.02 + 0.2 * z)
        return np.exp(-0.05) * weights @ black(first, second + 5, 0.18) / weights.sum()

    return posed(
        "A spread option, as in Carmona and Durrleman (2003); a quadrature of Black's formula",
        1e-3,
        truth,
        **LOGNORMAL,
        domain=[[100, 120], [90, 110]],
        horizon=1,
        diffusion="[0.3, 0.2]*x",
        correlation=0.8,
        terminal="max(x[0] - x[1] - 5, 0)",
    )


def elastic_variance() -> Entry:
    def truth(x):
        own, strike = 4 * x[0] / (16 * 4), 4 * 40 / (16 * 4)
        return x[0] * ncx2.sf(strike, 4, own) - 40 * ncx2.cdf(own, 2, strike)

    return posed(
        "Cox's square-root price, which is absorbed at 0; Schroder's (1989) closed form",
        1e-3,
        truth,
        domain=[5, 80],
        horizon=4,
        diffusion="4*sqrt(x)",
        driver=0,
        terminal="max(x - 40, 0)",
    )


def _gaussian_rates(maturity):
    """The mean weights of two factors in the integral of the rate, and its variance."""
    speeds, vols = np.array([0.8, 0.1]), np.array([0.015, 0.01])

    def exposure(t):
        return -np.expm1(-speeds * t) / speeds

    def variance(t):
        own = vols * exposure(t)
        return own @ own - 1.4 * own.prod()

    return exposure, quad(variance, 0, maturity)[0]


def two_factor_bond() -> Entry:
    exposure, variance = _gaussian_rates(20)
    return posed(
        "A twenty-year bond in the two-factor Gaussian model of Brigo and Mercurio; its closed form",
        1e-5,
        lambda x: np.exp(-0.6 - exposure(20) @ x + variance / 2),
        dimension=2,
        domain=[-0.03, 0.03],
        horizon=20,
        drift="-[0.8, 0.1]*x",
        diffusion=[0.015, 0.01],
        correlation=-0.7,
        driver="-(0.03 + sum(x))*y",
        terminal=1,
    )


def call_under_random_rates() -> Entry:
    exposure, variance = _gaussian_rates(5)
    shared = 2 * 0.2 * 0.3 * 0.015 * quad(lambda t: exposure(t)[0], 0, 5)[0]

    def truth(x):
        bond = np.exp(-0.15 - exposure(5) @ x[1:] + variance / 2)
        return bond * black(x[0] / bond, 100, np.sqrt(0.2 + variance + shared))

    return posed(
        "Merton's (1973) call under two Gaussian factors of the rate; Black's formula under the forward measure",
        1e-2,
        truth,
        coordinates=["S", "a", "b"],
        domain=[[80, 120], [-0.01, 0.01], [-0.01, 0.01]],
        horizon=5,
        drift=["r*S", "-0.8*a", "-0.1*b"],
        diffusion=["0.2*S", 0.015, 0.01],
        correlation=[[1, 0.3, 0], [0.3, 1, -0.7], [0, -0.7, 1]],
        driver="-r*y",
        terminal="max(S - 100, 0)",
        parameters={"r": "0.03 + a + b"},
    )


def heston_chance(x, strike, time, speed, level, noise, rho, shift=0):
    """That S ends above the strike, with no rate; under the share's own measure with a `shift` of 1."""

    def integrand(frequency):
        u = 1j * frequency + shift
        pull = speed - rho * noise * u
        root = np.sqrt(pull**2 - noise**2 * (u**2 - u))
        ratio, decay = (pull - root) / (pull + root), np.exp(-root * time)
        own = (pull - root) / noise**2 * (1 - decay) / (1 - ratio * decay)
        mean = speed * level / noise**2 * ((pull - root) * time - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        return (np.exp(mean + own * x[1] + 1j * frequency * np.log(x[0] / strike))).imag / frequency

    return 0.5 + quad_vec(integrand, 1e-10, 2000, epsabs=1e-10, limit=2000)[0] / np.pi


def heston_digital() -> Entry:
    return posed(
        "A digital in Heston's (1993) model, far from Feller's condition; his Fourier integral",
        2e-3,
        lambda x: heston_chance(x, 100, 2, 1, 0.05, 0.8, -0.6),
        coordinates=["S", "v"],
        domain=[[85, 115], [0.03, 0.1]],
        horizon=2,
        drift=[0, "0.05 - v"],
        diffusion=["sqrt(v)*S", "0.8*sqrt(v)"],
        correlation=-0.6,
        driver=0,
        terminal="S > 100",
    )


def levered_equity() -> Entry:
    return posed(
        "Leland's (1994) equity, whose holders choose when to default; his closed form",
        1e-3,
        domain=[20, 150],
        horizon="infinite",
        drift="0.02*x",
        diffusion="0.2*x",
        driver="0.04*x - 3.9 - 0.06*y",
        obstacle=0,
        exact="where(x > edge, x - 65 + (65 - edge)*(edge/x)^k, 0)",
        parameters={"k": "sqrt(3)", "edge": "65*k/(1 + k)"},
    )


def russian() -> Entry:
    low, high = np.sort(np.roots([0.045, 0.05 - 0.045, -0.15]))
    edge = (low * (high - 1) / (high * (low - 1))) ** (1 / (high - low))

    def truth(x):
        ratio = np.maximum(x[0] / edge, 1)
        return (high * ratio**low - low * ratio**high) / (high - low)

    return posed(
        "The Russian option of Shepp and Shiryaev (1993), over the running maximum; their closed form",
        1e-5,
        truth,
        domain=[0.4, 1],
        horizon="infinite",
        drift="0.05*x",
        diffusion="0.3*x",
        driver="-0.15*y",
        obstacle=1,
        boundary={"x_high": {"derivative": "y"}},
    )


def _on_dates(start, low, dates, step, vol, drift, payoff, kink):
    """The mean payoff of a lognormal price that is above `low` at each date, by Gauss's rule on each side of a kink."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    ends = np.log([low, kink, 8 * kink])
    x = (ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2).ravel()
    weights, deviation = np.outer(np.diff(ends) / 2, weights).ravel(), vol * np.sqrt(step)

    def move(origins):
        normal = (x - origins[:, None] - (drift - vol**2 / 2) * step) / deviation
        return np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi) / deviation * weights

    u, kernel = payoff(np.exp(x)), move(x)
    for _ in range(dates - 1):
        u = kernel @ u
    return move(np.log(start)) @ u


def weekly_barrier() -> Entry:
    return posed(
        "A barrier that is watched at 25 dates, as in Broadie, Glasserman and Kou (1997); repeated quadrature",
        1e-3,
        lambda x: np.exp(-0.025) * _on_dates(x[0], 95, 25, 0.02, 0.3, 0.05, lambda s: np.maximum(s - 100, 0), 100),
        **LOGNORMAL,
        domain=[96, 120],
        horizon=0.5,
        diffusion="0.3*x",
        terminal="max(x - 100, 0)",
        events=[{"every": 0.02, "value": "y*(x > 95)"}],
    )


def outside_barrier() -> Entry:
    def truth(x):
        rho, drift, depth = -0.5, 0.05 - 0.02, np.log(x[1] / 90)

        def alive(own, other):
            money = (np.log(x[0] / 100) + own) / 0.3
            mirrored = both_below(money - 2 * rho * depth / 0.2, (other - depth) / 0.2, rho)
            return both_below(money, (other + depth) / 0.2, rho) - np.exp(-2 * other * depth / 0.04) * mirrored

        value = x[0] * alive(0.05 + 0.045, drift + rho * 0.06) - 100 * np.exp(-0.05) * alive(0.05 - 0.045, drift)
        return np.where(depth > 0, value, 0)

    return posed(
        "Heynen and Kat's (1994) call that another asset knocks out; their closed form",
        5e-3,
        truth,
        **LOGNORMAL,
        dimension=2,
        domain=[85, 115],
        horizon=1,
        diffusion="[0.3, 0.2]*x",
        correlation=-0.5,
        terminal="max(x[0] - 100, 0)",
        inside="x[1] > 90",
    )


def defaultable_bond() -> Entry:
    def truth(x):
        def slope(t, v):
            b = v[0]
            return [0.6 - 0.4 * b - 0.02 * b**2, 0.4 * 0.03 * b]

        b, a = integrated(slope, [0.0, 0.0], 10)
        return np.exp(-0.2 - a - b * x[0])

    return posed(
        "Duffie and Singleton's (1999) bond, which loses 60 % at each default; Riccati's equation",
        1e-5,
        truth,
        domain=[0, 0.15],
        horizon=10,
        drift="0.4*(0.03 - x)",
        diffusion="0.2*sqrt(x)",
        driver="-0.02*y",
        terminal=1,
        jumps=[{"rate": "x", "value": "0.4*y"}],
    )


def bond_option() -> Entry:
    def bond(time, r):
        b = -np.expm1(-0.3 * time) / 0.3
        return np.exp((0.04 - 0.02**2 / 0.18) * (b - time) - 0.02**2 * b**2 / 1.2 - b * r)

    weight, deviation = -np.expm1(-0.9) / 0.3, 0.02 * np.sqrt(-np.expm1(-1.2) / 0.6)
    return posed(
        "Jamshidian's (1989) call on a bond in Vasicek's model; his closed form",
        1e-4,
        lambda x: bond(2, x[0]) * black(bond(5, x[0]) / bond(2, x[0]), 0.88, weight * deviation),
        stepper="branching",
        domain=[0, 0.08],
        horizon=2,
        drift="0.3*(0.04 - x)",
        diffusion=0.02,
        driver="-x*y",
        terminal=f"max({bond(3, 0)}*exp(-{weight}*x) - 0.88, 0)",
    )


def best_of_thirty() -> Entry:
    def truth(x):
        def above(level):
            return 1 - ndtr((np.log(level / x) - 0.03) / 0.2).prod(axis=0)

        return np.exp(-0.05) * quad_vec(above, 140, 1000)[0]

    return posed(
        "Johnson's (1987) call on the best of thirty independent assets; a quadrature of the maximum's law",
        5e-2,
        truth,
        command="estimate",
        points=[np.linspace(90, 110, 30)],
        **LOGNORMAL,
        dimension=30,
        horizon=1,
        diffusion="0.2*x",
        terminal="max(max(x) - 140, 0)",
    )


def geometric_bermudan() -> Entry:
    def truth(x):
        variance, spot = 0.09 * (1 + 6 * 0.3) / 7, np.exp(np.log(x).mean(axis=0))
        growth, deviation = 0.05 - 0.045 + variance / 2, np.sqrt(variance / 2)

        def put(s):
            forward = s * np.exp(growth / 2)
            return np.exp(-0.025) * (black(forward, 100, deviation) - forward + 100)

        def paid(z):
            s = spot * np.exp(growth / 2 - deviation**2 / 2 + deviation * z)
            return np.maximum(put(s), 100 - s) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

        assert 50 < brentq(lambda s: put(s) - 100 + s, 1, 100) < 100, "early exercise must matter"
        return np.exp(-0.025) * quad_vec(paid, -9, 9)[0]

    return posed(
        "A put on the geometric mean of seven, as in Broadie and Glasserman (2004), with two dates; a quadrature",
        2e-2,
        truth,
        command="estimate",
        points=[100],
        **LOGNORMAL,
        dimension=7,
        horizon=1,
        diffusion="0.3*x",
        correlation=0.3,
        terminal="payoff",
        events=[{"times": [0.5], "value": "max(y, payoff)"}],
        parameters={"payoff": "max(100 - exp(mean(log(x))), 0)"},
    )


ENTRIES = (
    *(curves, chooser, lookback, worse_of_two, spread, elastic_variance, two_factor_bond, call_under_random_rates),
    *(heston_digital, levered_equity, russian, weekly_barrier, outside_barrier, defaultable_bond, bond_option),
    *(best_of_thirty, geometric_bermudan),
)
