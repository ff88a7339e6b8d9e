"""A three-year note that is called with its coupons at the first year's end at which the share stands above 100.

If it never is, it repays 100, or only the share's price if that ends below 70.
"""

import bsde_pipeline as bp

problem = bp.Problem(
    coordinates=["S"],
    domain=[80, 120],
    horizon=3,
    drift="rate*S",
    diffusion="0.25*S",
    driver="-rate*y",
    terminal="where(S < 70, S, 100)",
    events=[{"every": 1, "value": "where(S >= 100, 100 + coupon*t, y)"}],
    parameters={"rate": 0.03, "coupon": 8},
)
ds = bp.solve(problem, bp.Settings(tolerance=1e-3))
print(f"value at 100: {bp.evaluate(ds, 0, 100):.4f} ± {float(ds['error']):.1e}")

paths = bp.simulate(ds, 100, paths=40_000, times=[3])
for year in (1, 2, 3):
    print(f"called in year {year}: {float((paths.stop_time == year).mean()):.3f}")
