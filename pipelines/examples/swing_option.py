"""A swing option: on each of twelve dates, buy up to one unit at a fixed price, but at most five in all."""

import bsde_pipeline as bp

RIGHTS, STRIKE = 5, 20

# Each unknown is the value with so many rights left. At a date the holder takes 0 or 1.
names = [f"left{count}" for count in range(1, RIGHTS + 1)]
fewer = dict(zip(names, [0, *names], strict=False))
problem = bp.Problem(
    unknowns=names,
    coordinates=["X"],
    domain=[-0.3, 0.3],
    horizon=1,
    drift="-2*X",
    diffusion=0.5,
    driver="-0.03*y",
    terminal=0,
    events=[
        {
            "every": "1/12",
            "controls": {"take": {"values": [0, 1]}},
            "optimise": "max",
            "value": {name: f"where(take, gain + {fewer[name]}, y)" for name in names},
        }
    ],
    parameters={"gain": f"20*exp(X) - {STRIKE}"},
)
ds = bp.solve(problem, bp.Settings(tolerance=5e-3))
value, bar = bp.evaluate(ds, 0, 0, unknown=names[-1]), float(ds["error"][-1])
print(f"value with {RIGHTS} rights: {value:.3f} ± {bar:.1e}")
halfway = ds["take"].sel(time=0.5)
print("at half a year, take one above X =", ds.X.where(halfway == 1).min("X").values.round(2))
