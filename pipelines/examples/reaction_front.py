"""A population that spreads from one wall of a closed dish: ∂u/∂t = D ∂²u/∂x² + r u (1 - u), forwards in time."""

from scipy.optimize import brentq

import bsde_pipeline as bp

problem = bp.Problem(
    domain=[0, 10],
    horizon=8,
    diffusivity="D",
    driver="r*y*(1 - y)",
    initial="exp(-x**2)",
    boundary={"all": {"flux": 0}},
    parameters={"D": 0.25, "r": 1},
)
ds = bp.solve(problem, bp.Settings(tolerance=1e-3))
print(f"value at 7: {bp.evaluate(ds, 8, 7):.4f} ± {float(ds['error']):.1e}")

for t in (2, 4, 6, 8):
    print(f"front at t = {t}: {brentq(lambda x, t=t: bp.evaluate(ds, t, x) - 0.5, 0, 10):.3f}")
