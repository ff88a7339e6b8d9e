"""Fit Heston's model to twenty calls with SciPy.

A price is the strike times a function of spot/strike and of the time that is left, so one solve gives all twenty.
Each trial of the optimiser is one pass on a fixed mesh, whose result is smooth in the parameters.
"""

import numpy as np
from scipy.integrate import quad_vec
from scipy.optimize import least_squares

import bsde_pipeline as bp

SPOT, RATE, HORIZON = 100.0, 0.03, 2.0
EXPIRIES, STRIKES = np.meshgrid([0.25, 0.5, 1, 2], [80, 90, 100, 110, 120])
NAMES = ("kappa", "theta", "xi", "rho", "v0")
BOUNDS = ([0.2, 0.01, 0.1, -0.95, 0.02], [5, 0.2, 1, 0, 0.08])


def market(kappa=1.5, theta=0.06, xi=0.5, rho=-0.7, v0=0.04):
    """Stand-ins for quotes, from the model's characteristic function by Lewis's formula."""

    def integrand(w):
        b = kappa - rho * xi * (0.5 + 1j * w)
        d = np.sqrt(b**2 + xi**2 * (w**2 + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d * EXPIRIES)
        level = kappa * theta * ((b - d) * EXPIRIES - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent = (level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2
        return np.exp(exponent + 1j * w * (np.log(SPOT / STRIKES) + RATE * EXPIRIES)).real / (w**2 + 0.25)

    return SPOT - np.sqrt(SPOT * STRIKES * np.exp(-RATE * EXPIRIES)) / np.pi * quad_vec(integrand, 0, 300)[0]


def heston(values):
    """A call with strike 1. The last of the values, today's variance, is no part of the equation."""
    return bp.Problem(
        coordinates=["S", "v"],
        domain=[[0.8, 1.3], [0.02, 0.08]],
        horizon=HORIZON,
        drift=[f"{RATE}*S", "kappa*(theta - v)"],
        diffusion=["sqrt(v)*S", "xi*sqrt(v)"],
        correlation="rho",
        driver=f"-{RATE}*y",
        terminal="max(S - 1, 0)",
        parameters=dict(zip(NAMES[:-1], values, strict=False)),
    )


def misfits(values, mesh, quotes):
    ds = bp.solve(heston(values), like=mesh, progress=False)
    return (STRIKES * bp.evaluate(ds, HORIZON - EXPIRIES, SPOT / STRIKES, values[-1]) - quotes).ravel()


quotes, values = market(), [1.0, 0.04, 0.4, -0.4, 0.05]
for tolerance in (1e-3, 1e-4):  # A coarse mesh gets near, and a fine one is then made for those parameters.
    settings = bp.Settings(tolerance=tolerance, times=HORIZON - EXPIRIES[0])
    mesh = bp.solve(heston(values), settings, progress=False)
    fit = least_squares(misfits, values, bounds=BOUNDS, diff_step=1e-4, x_scale="jac", xtol=1e-3, args=(mesh, quotes))
    values = fit.x

for name, value in zip(NAMES[:-1], values, strict=False):
    print(f"{name}: {value:.4f}")
print(f"variance's value at time 0: {values[-1]:.5f}")
print(f"largest misfit of a quote: {np.abs(fit.fun).max():.1e}")
