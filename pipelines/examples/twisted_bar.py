"""A region: Prandtl's stress function of a twisted bar whose section is an equilateral triangle, Δu + 2 = 0."""

import numpy as np

import bsde_pipeline as bp

problem = bp.Problem(
    coordinates=["X", "Y"],
    domain=[[-0.75, 1.5], [-1.3, 1.3]],
    horizon="infinite",
    diffusivity=1,
    driver=2,
    inside="X > -a and abs(Y) < (2*a - X)/sqrt(3)",
    parameters={"a": "sqrt(1/2)"},  # the distance from the centre to each side
)
ds = bp.solve(problem, bp.Settings(tolerance=1e-4))
print(f"value at the centre: {bp.evaluate(ds, 0, 0, 0):.5f} ± {float(ds['error']):.0e}")
print(f"torsion constant: {2 * float(ds.u.sel(time=0).integrate(['X', 'Y'])):.3f}")
print(f"stress near the middle of a side: {np.hypot(*bp.evaluate(ds, 0, -0.7, 0, variable='gradient')):.3f}")
