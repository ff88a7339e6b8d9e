"""A capped claim on two correlated assets, with the hedge in each."""

from pathlib import Path

import numpy as np

import bsde_pipeline as bp

problem, settings = bp.load(Path(__file__).parents[1] / "problems/basket.toml", ["solver.tolerance=2e-2"])
ds = bp.solve(problem, settings)
print(f"value at (100, 100): {bp.evaluate(ds, 0, 100, 100):.3f} ± {float(ds['error']):.3f}")

# Z is σᵀ∇u, where σ includes the correlation's Cholesky factor. Undoing σ gives the deltas.
sigma = 0.25 * 100 * np.linalg.cholesky([[1, 0.5], [0.5, 1]])
print("deltas:", np.linalg.solve(sigma.T, bp.evaluate(ds, 0, 100, 100, variable="z")).round(4))
