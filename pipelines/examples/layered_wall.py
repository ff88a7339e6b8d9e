"""Steady heat loss through plaster, insulation and brick, to air that takes 25 W/m² for each degree."""

import bsde_pipeline as bp

problem = bp.Problem(
    domain=[0, 0.32],
    horizon="infinite",
    diffusivity="where(x < 0.02, 0.5, where(x < 0.12, 0.04, 0.8))",  # In a steady state, the conductivity will do.
    driver=0,
    boundary={"x_low": {"value": 20}, "x_high": {"flux": "25*(y - air)"}},
    parameters={"air": -5},
)
ds = bp.solve(problem, bp.Settings(tolerance=1e-3))
print(f"value at the brick's inner side: {bp.evaluate(ds, 0, 0.12):.4f} ± {float(ds['error']):.0e} °C")
print(f"heat loss: {-0.8 * bp.evaluate(ds, 0, 0.2, variable='gradient')[0]:.3f} W/m²")
