"""The Poisson-Boltzmann equation Δu = 9·sinh(u) in a ball of six dimensions, whose wall is held at u = 2."""

import bsde_pipeline as bp

problem = bp.Problem(
    dimension=6,
    horizon="infinite",
    diffusivity=1,
    driver="-9*sinh(y)",
    inside="sum(x^2) < 1",
    outside=2,
)
ds = bp.estimate(problem, [0, 0.95], 0, 0, 0, 0, 0, settings=bp.Settings(tolerance=5e-3))
for label, u, error in zip(("value at the centre", "next to the wall"), ds.u.values, ds["error"].values, strict=True):
    print(f"{label}: {u:.4f} ± {error:.4f}")
