"""A particle in a tilted double well: its density at some times, and the stationary one that keeps the same mass."""

import numpy as np

import bsde_pipeline as bp

problem = bp.Problem(
    domain=[-2.5, 2.5],
    horizon=20,
    velocity="x - x^3 + 0.1",
    diffusivity=0.2,
    driver=0,
    initial="normpdf((x + 1)/0.2)/0.2",
    boundary={"all": {"flux": 0}},
)
settings, right = bp.Settings(tolerance=1e-4), np.linspace(0, 2.5, 501)
ds = bp.solve(problem, settings)
for t in (1, 5, 20):
    print(f"share in the right well at t = {t}: {np.trapezoid(bp.evaluate(ds, t, right), right):.3f}")

steady = bp.solve(problem.replace(horizon="infinite"), settings)
print(f"and in the end: {np.trapezoid(bp.evaluate(steady, 0, right), right):.3f}")
print(f"stationary value at 1: {bp.evaluate(steady, 0, 1):.5f} ± {float(steady['error']):.0e}")
