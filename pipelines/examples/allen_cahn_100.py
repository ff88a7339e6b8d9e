"""The Allen-Cahn equation in 100 dimensions, at one point and with no grid."""

import numpy as np

import bsde_pipeline as bp

problem = bp.Problem(
    dimension=100,
    horizon=1,
    diffusion=np.sqrt(2),
    driver=lambda t, x, y: y - y**3,
    terminal=lambda x: 1 / (2 + 0.4 * np.sum(x**2, axis=0)),
)
ds = bp.estimate(problem, 0, settings=bp.Settings(tolerance=5e-5))
print(f"value at 0: {float(ds.u):.6f} ± {float(ds['error']):.6f} from {int(ds.samples):,} samples")
