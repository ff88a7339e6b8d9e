"""An American put, its Greeks and its exercise boundary. It writes american_put.png."""

import matplotlib.pyplot as plt

import bsde_pipeline as bp

problem = bp.Problem(
    coordinates=["S"],
    domain=[30, 44],
    horizon=1,
    drift="0.06*S",
    diffusion="0.2*S",
    driver="-0.06*y",
    terminal="payoff",
    obstacle="payoff",
    parameters={"payoff": "max(40 - S, 0)"},
)
ds = bp.solve(problem, bp.Settings(tolerance=5e-4))
print(f"value at 36: {bp.evaluate(ds, 0, 36):.4f} ± {float(ds['error']):.1e}")
for name, variable in (("delta", "gradient"), ("gamma", "hessian"), ("theta", "time_derivative")):
    print(f"{name}: {bp.evaluate(ds, 0, 36, variable=variable).item():.4f}")

boundary = ds.S.where(ds.exercise == 1).max("S")
print(f"exercise now below: {float(boundary[0]):.2f}")
boundary.plot()
plt.title("Exercise is optimal below this line")
plt.savefig("american_put.png")
