"""A system: an American put in a market that switches between a calm and a wild regime."""

import bsde_pipeline as bp

problem = bp.Problem(
    unknowns=["calm", "wild"],
    coordinates=["S"],
    domain=[80, 120],
    horizon=1,
    drift="0.04*S",
    diffusion={"calm": "0.15*S", "wild": "0.45*S"},
    driver={"calm": "-0.04*y + 0.5*(wild - y)", "wild": "-0.04*y + 2*(calm - y)"},
    terminal="payoff",
    obstacle="payoff",
    parameters={"payoff": "max(100 - S, 0)"},
)
ds = bp.solve(problem, bp.Settings(tolerance=2e-3))
for name in problem.unknowns:
    own = ds.sel(unknown=name)
    value = bp.evaluate(own, 0, 100)
    boundary = float(own.S.where(own.exercise.sel(time=0) == 1).max())
    print(f"value at 100, {name}: {value:.3f} ± {float(own['error']):.0e}; exercise below {boundary:.0f}")
