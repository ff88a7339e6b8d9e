"""An Allen-Cahn front over ten units of time, far past the explosion time of a single branching tree."""

import numpy as np
from scipy.optimize import brentq

import bsde_pipeline as bp

problem = bp.Problem(domain=[-2, 18], horizon=10, diffusion=1, driver="y - y**3", terminal="-0.5 + 0.5*tanh(x/2)")
ds = bp.solve(problem, bp.Settings(tolerance=2e-3))

times = np.linspace(0, 10, 6)
fronts = [brentq(lambda x, t=t: bp.evaluate(ds, t, x) + 0.5, -2, 18) for t in times]
print(
    f"speed of the front: {-np.polyfit(times, fronts, 1)[0]:.4f} (exactly 1.5); error bar on u {float(ds['error']):.1e}"
)
