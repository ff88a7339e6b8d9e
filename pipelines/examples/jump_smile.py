"""Jumps: crashes and a chance of default make puts dearer, most of all far out of the money."""

import numpy as np

import bsde_pipeline as bp

plain = bp.Problem(
    coordinates=["S"],
    domain=[90, 160],
    horizon=0.5,
    drift="0.03*S",
    diffusion="0.15*S",
    driver="-0.03*y",
    terminal="max(100 - S, 0)",
)
crashes = {"rate": 0.4, "law": {"normal": [-0.2, 0.15]}, "state": "S*exp(J)", "compensated": True}
default = {"rate": 0.01, "state": 0, "value": "100*exp(-0.03*(T - t))", "compensated": True}
spots = np.array([90, 100, 120, 150])
for name, problem in (("no jumps", plain), ("jumps", plain.replace(jumps=[crashes, default]))):
    ds = bp.solve(problem, bp.Settings(tolerance=1e-3))
    print(f"{name:>8}:", bp.evaluate(ds, 0, spots).round(3), f"± {float(ds['error']):.0e}")
print(f"value at 120 with jumps: {bp.evaluate(ds, 0, 120):.4f}")
