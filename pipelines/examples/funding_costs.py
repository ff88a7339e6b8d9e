"""A call spread when cash is lent at 1 % and borrowed at 6 %. The hedge decides which, so the driver uses z."""

import bsde_pipeline as bp

problem = bp.Problem(
    coordinates=["S"],
    domain=[90, 110],
    horizon=0.25,
    drift="lending*S",
    diffusion="vol*S",
    driver="-lending*y + (borrowing - lending)*max(z/vol - y, 0)",
    terminal="max(S - 95, 0) - 2*max(S - 105, 0)",
    parameters={"vol": 0.2, "lending": 0.01, "borrowing": 0.06},
)
settings = bp.Settings(tolerance=1e-3)
ds, free = (bp.solve(each, settings) for each in (problem, problem.replace(parameters={"borrowing": 0.01})))

value, delta = bp.evaluate(ds, 0, 100), bp.evaluate(ds, 0, 100, variable="gradient")[0]
print(f"value at 100: {value:.4f} ± {float(ds['error']):.1e}")
print(f"of which funding costs: {value - bp.evaluate(free, 0, 100):.4f}")
print(f"the hedge holds {delta:.4f} shares and {value - 100 * delta:.3f} in cash")
