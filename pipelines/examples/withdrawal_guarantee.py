"""A guaranteed withdrawal benefit: each year the holder draws on a fund W, and on a guarantee A if W is empty."""

import bsde_pipeline as bp

problem = bp.Problem(
    coordinates=["W", "A"],
    domain=[[80, 120], [0, 100]],
    horizon=4,
    drift=["(0.05 - fee)*W", 0],
    diffusion=["0.2*W", 0],
    driver="-0.05*y",
    terminal="max(W, A - penalty*max(A - allowed, 0))",
    events=[
        {
            "times": [1, 2, 3],
            "controls": {"drawn": [0, "max(A, 0)"]},
            "optimise": "max",
            "state": ["max(W - drawn, 0)", "A - drawn"],
            "value": "y + drawn - penalty*max(drawn - allowed, 0)",
        }
    ],
    parameters={"fee": 0.02, "allowed": 25, "penalty": 0.1},
)
ds = bp.solve(problem, bp.Settings(tolerance=0.2))
value, bar = bp.evaluate(ds, 0, 100, 100), float(ds["error"])
print(f"value of a premium of 100: {value:.2f} ± {bar:.2f}")
print("best first withdrawal at W = 50, 100, 150:", bp.evaluate(ds, 1, [50, 100, 150], 100, variable="drawn").round(1))
