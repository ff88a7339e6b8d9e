"""Random problems built around a known solution: general diffusions, z, and every kind of face."""

import numpy as np

import bsde_pipeline as bp
from pipelines.calibration.lines import Generator, between, short


def draw(rng: Generator, d: int) -> bp.Problem:
    """The solution is e^{c(T - t)}·(1.5 + cos(k·x + ωt)) on the unit cube, times a size."""
    kinds = rng.choice(["open", "value", "derivative", "robin"], (d, 2), p=[0.4, 0.25, 0.2, 0.15])
    waves, periodic = rng.uniform(-2.5, 2.5, d).round(2), (rng.random(d) < 0.15) & (d < 3)
    waves[periodic] = 2 * np.pi
    own = [
        f"{between(rng, 0.15, 0.7)}*(1 + 0.3*sin(2*pi*x[{rng.integers(d)}]/{1 if periodic.any() else 4} + t))"
        for _ in range(d)
    ]
    rho, horizon = short(rng.uniform(-0.8 / d, 0.7)) * (d > 1), between(rng, 0.2, 2)
    names = {
        "k": waves,
        "size": between(rng, 0.01, 100),
        "sigma": own,
        "mu": [
            f"{short(rng.uniform(-0.6, 0.6))}*cos(2*pi*x[{rng.integers(d)}]/{1 if periodic.any() else 3})"
            for _ in range(d)
        ],
        "c": short(rng.uniform(-0.7, 0.7)),
        "omega": short(rng.uniform(-2, 2)),
        "height": "size*exp(c*(T - t))",
        "phase": "sum(k*x) + omega*t",
        "v": "height*(1.5 + cos(phase))",
        "dv": "-height*sin(phase)",
        "variance": f"{1 - rho}*sum((sigma*k)**2) + {rho}*sum(sigma*k)**2",
        "balance": "c*v - dv*(omega + sum(mu*k)) + height*cos(phase)*variance/2",
    }
    reaction = rng.choice(
        ["size*sin({y}/size)", "-{y}**3/size**2/4", "{y}*sum({g})/size/4", "-sum(abs({g}))/3", "sum(({g})**2)/size/8"]
    )
    boundary = {}
    for axis in range(d):
        for side, name in enumerate(("low", "high")):
            flux = f"{2 * side - 1}*k[{axis}]*dv"
            forms = {
                "value": {"value": "v"},
                "derivative": {"derivative": flux},
                "robin": {"derivative": f"{flux} + 2*(v - y)"},
            }
            boundary[f"x{axis}_{name}"] = "periodic" if periodic[axis] else forms.get(kinds[axis, side], "open")
    return bp.Problem(
        dimension=d,
        domain=[0, 1],
        horizon=horizon,
        drift="mu",
        diffusion="sigma",
        correlation=rho,
        driver=f"balance + ({reaction.format(y='y', g='grad')}) - ({reaction.format(y='v', g='k*dv')})",
        terminal="v",
        exact="v",
        boundary=boundary,
        parameters=names,
    )
