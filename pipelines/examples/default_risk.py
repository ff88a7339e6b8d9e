"""A claim whose default intensity rises as its value falls, against the same claim with the lowest intensity."""

from pathlib import Path

import numpy as np

import bsde_pipeline as bp

problem, settings = bp.load(Path(__file__).parents[1] / "problems/default_risk.toml", ["solver.tolerance=5e-3"])
ds = bp.solve(problem, settings)
print(f"value at 100: {bp.evaluate(ds, 0, 100):.3f} ± {float(ds['error']):.3f}")
for spot in (80, 100, 120):
    print(f"spot {spot}: the nonlinearity costs {spot * np.exp(-0.02 / 3) - bp.evaluate(ds, 0, spot):.3f}")
