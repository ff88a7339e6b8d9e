"""The value of a call spread under counterparty risk, and its exposure profile along simulated paths."""

import numpy as np

import bsde_pipeline as bp

problem = bp.Problem(
    domain=[80, 120],
    horizon=2,
    diffusion="0.2*x",
    driver=lambda t, x, y: 0.03 * (np.maximum(y, 0) - y),
    terminal=lambda x: np.clip(x[0] - 90, 0, 20) - 10,
)
ds = bp.solve(problem, bp.Settings(tolerance=2e-3))
print(f"value at 100: {bp.evaluate(ds, 0, 100):.4f} ± {float(ds['error']):.4f}")

paths = bp.simulate(ds, 100, paths=20_000, times=np.linspace(0, 2, 9), problem=problem)
exposure = paths.Y.clip(min=0)
profile = exposure.mean("path").to_dataset(name="expected exposure")
profile["95 % quantile"] = exposure.quantile(0.95, "path").drop_vars("quantile")
profile["mean delta"] = (paths.Z / (0.2 * paths.X)).mean(("path", "component"))
print(profile.to_dataframe().round(3))
