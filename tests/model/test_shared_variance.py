"""Heston's structure, against the model's characteristic function."""

import numpy as np
import pytest

import bsde_pipeline as bp
from bsde_pipeline.model.paths import Paths
from tests.model.test_paths import STEPS, after_one_step, dynamics_of
from tests.support import order, quietly

RATE, REVERSION, LEVEL, VOLVOL, RHO = 0.03, 1.5, 0.04, 0.5, -0.7
PRICE = {
    "domain": [[90, 110], [0.02, 0.08]],
    "drift": [f"{RATE}*x[0]", f"{REVERSION}*({LEVEL} - x[1])"],
    "diffusion": ["sqrt(x[1])*x[0]", f"{VOLVOL}*sqrt(x[1])"],
    "correlation": RHO,
}
LOGARITHM = {
    "domain": [[4.5, 4.7], [0.02, 0.08]],
    "drift": [f"{RATE} - x[1]/2", PRICE["drift"][1]],
    "diffusion": [["sqrt(x[1])", 0], [f"{VOLVOL * RHO}*sqrt(x[1])", f"{VOLVOL}*sqrt((1 - {RHO**2})*x[1])"]],
}


def characteristic(z, variance, horizon):
    """E[exp(iz log(S_T/F))], for the forward price F."""
    b = REVERSION - RHO * VOLVOL * 1j * z
    root = np.sqrt(b * b + VOLVOL**2 * (z * z + 1j * z))
    ratio, decay = (b - root) / (b + root), np.exp(-root * horizon)
    drift = REVERSION * LEVEL * ((b - root) * horizon - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
    return np.exp((drift + variance * (b - root) * (1 - decay) / (1 - ratio * decay)) / VOLVOL**2)


@pytest.mark.parametrize("model", [PRICE, LOGARITHM])
def test_the_step_has_order_two(model):
    dynamics, errors = dynamics_of(**model), []
    assert dynamics.shared_variance.lognormal.tolist() == [model is PRICE, False]
    for dt in STEPS:
        (ends, _), weights = after_one_step(Paths(dynamics, "weak2", 1), [100 if model is PRICE else 4.6, 0.06], dt, 12)
        change = np.log(ends / 100) if model is PRICE else ends - 4.6
        errors.append(abs(np.exp(3j * (change - RATE * dt)) @ weights - characteristic(3, 0.06, dt)))
    assert order(STEPS, errors) - 1 == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "changes",
    [
        {"diffusion": ["10*sqrt(x[1]*x[0])", PRICE["diffusion"][1]]},
        {"diffusion": ["sqrt(x[1] + 0.01)*x[0]", PRICE["diffusion"][1]]},
        {"diffusion": ["(1 + t)*sqrt(x[1])*x[0]", PRICE["diffusion"][1]]},
        {"drift": ["100 - x[0]", PRICE["drift"][1]]},
        {"drift": [0, "0.06*x[0]/100 - x[1]"]},
    ],
)
def test_near_misses_are_not_taken_for_it(changes):
    assert dynamics_of(**PRICE | changes).shared_variance is None


def test_a_call_matches_the_fourier_price():
    problem = bp.Problem(**PRICE, horizon=0.5, driver=f"-{RATE}*y", terminal="max(x[0] - 100, 0)")
    ds = quietly(bp.solve, problem, bp.Settings(steps=12, grid={"points": [61, 19]}, sampling={"max_samples": 512}))
    spot, variance = np.meshgrid([90, 100, 110], [0.02, 0.05, 0.08])
    nodes, weights = np.polynomial.legendre.leggauss(400)
    u, strike = 100 * (nodes + 1), 100 * np.exp(-RATE * 0.5)
    waves = np.exp(1j * u * np.log(spot / strike)[..., None]) * characteristic(u - 0.5j, variance[..., None], 0.5)
    price = spot - np.sqrt(spot * strike) / np.pi * (waves.real / (u * u + 0.25) @ (100 * weights))
    np.testing.assert_allclose(bp.evaluate(ds, 0, spot, variance), price, atol=0.03)
