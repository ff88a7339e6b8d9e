"""Steer dX = a dt + dW/2 into either of two wells, at a cost of a²/2. The best control is a = -∇u.

It writes optimal_control.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import bsde_pipeline as bp

problem = bp.Problem(domain=[-2, 2], horizon=1, diffusion=0.5, driver="-grad**2/2", terminal="1 + cos(pi*x)/2")
ds = bp.solve(problem, bp.Settings(tolerance=1e-3))
print(f"value at 0: {bp.evaluate(ds, 0, 0):.4f} ± {float(ds['error']):.1e}")
print(f"control at 0.25: {-bp.evaluate(ds, 0, 0.25, variable='gradient')[0]:.4f}")

t, x = np.linspace(0, 1, 51)[:, None], np.linspace(-2, 2, 201)
control = -bp.evaluate(ds, t, x, variable="gradient")[0]
plt.colorbar(plt.pcolormesh(x, t[:, 0], control, cmap="RdBu_r", shading="gouraud"))
plt.gca().set(title="The optimal control, a = −∂u/∂x", xlabel="x", ylabel="t")
plt.savefig("optimal_control.png")
