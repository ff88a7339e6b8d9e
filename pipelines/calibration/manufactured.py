"""Random problems built around a known solution: general diffusions, z, every kind of face, and controls."""

import numpy as np

import bsde_pipeline as bp
from pipelines.calibration.lifts import Answer, closed_form
from pipelines.calibration.lines import Generator, between, short


def _posed(problem: bp.Problem) -> tuple[bp.Problem, Answer]:
    return problem, closed_form(lambda x: problem.exact(0.0, x))


def wave(rng: Generator, d: int, steady: bool = False) -> tuple[bp.Problem, Answer]:
    """The solution is e^{c(T - t)}·(1.5 + cos(k·x + ωt)) on the unit cube, times a size.

    A steady one has no t, and a decay that outweighs the reaction, so that it is the only steady state.
    """
    t, left = ("0", "0") if steady else ("t", "(T - t)")
    kinds = rng.choice(["open", "value", "derivative", "robin"], (d, 2), p=[0.4, 0.25, 0.2, 0.15])
    waves, periodic = rng.uniform(-2.5, 2.5, d).round(2), (rng.random(d) < 0.15) & (d < 3)
    waves[periodic] = 2 * np.pi
    own = [
        f"{between(rng, 0.15, 0.7)}*(1 + 0.3*sin(2*pi*x[{rng.integers(d)}]/{1 if periodic.any() else 4} + {t}))"
        for _ in range(d)
    ]
    rho, horizon = short(rng.uniform(-0.8 / d, 0.7)) * (d > 1), between(rng, 0.2, 2)
    names = {
        "k": waves,
        "size": between(rng, 0.01, 100),
        "sigma": own,
        "mu": [
            f"{short(rng.uniform(-0.6, 0.6))}*cos(2*pi*x[{rng.integers(d)}]/{1 if periodic.any() else 3})"
            for _ in range(d)
        ],
        "c": short(rng.uniform(-0.7, 0.7)),
        "omega": short(rng.uniform(-2, 2)),
        "height": f"size*exp(c*{left})",
        "phase": f"sum(k*x) + omega*{t}",
        "v": "height*(1.5 + cos(phase))",
        "dv": "-height*sin(phase)",
        "variance": f"{1 - rho}*sum((sigma*k)**2) + {rho}*sum(sigma*k)**2",
        "balance": "c*v - dv*(omega + sum(mu*k)) + height*cos(phase)*variance/2",
    }
    names |= {"c": 0, "omega": 0} if steady else {}
    reaction = rng.choice(
        ["size*sin({y}/size)", "-{y}**3/size**2/4", "{y}*sum({g})/size/4", "-sum(abs({g}))/3", "sum(({g})**2)/size/8"]
    )
    reaction += f" - {between(rng, 2, 20)}*{{y}}" if steady else ""
    boundary = {}
    for axis in range(d):
        for side, name in enumerate(("low", "high")):
            flux = f"{2 * side - 1}*k[{axis}]*dv"
            forms = {
                "value": {"value": "v"},
                "derivative": {"derivative": flux},
                "robin": {"derivative": f"{flux} + 2*(v - y)"},
            }
            boundary[f"x{axis}_{name}"] = "periodic" if periodic[axis] else forms.get(kinds[axis, side], "open")
    problem = bp.Problem(
        dimension=d,
        domain=[0, 1],
        horizon="infinite" if steady else horizon,
        drift="mu",
        diffusion="sigma",
        correlation=rho,
        driver=f"balance + ({reaction.format(y='y', g='grad')}) - ({reaction.format(y='v', g='k*dv')})",
        terminal=0 if steady else "v",
        exact="v",
        boundary=boundary,
        parameters=names,
    )
    return _posed(problem)


def steered(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    """A wave whose noise a control sets, at one end of its range or at an inner optimum, or whose dynamics read y."""
    low, high, sign = between(rng, 0.15, 0.4), between(rng, 0.45, 0.9), int(rng.choice([-1, 1]))
    best, price = "max" if sign > 0 else "min", between(rng, 0.5, 4)
    names = {
        "k": rng.uniform(0.7, 2.5, d) * rng.choice([-1, 1], d),
        "size": between(rng, 0.01, 100),
        "omega": short(rng.uniform(-2, 2)),
        "phase": f"sum(k*x) + omega*t + {short(rng.uniform(0, 6))}",
        "v": "size*(1.5 + cos(phase))",
        "bend": "-size*cos(phase)*sum(k**2)/2",
        "rest": f"size*omega*sin(phase) + {short(rng.uniform(-0.5, 0.5))}*size*(sin(y/size) - sin(v/size))",
    }
    forms = [
        {
            "diffusion": "a",
            "driver": f"rest - {best}({low}**2*bend, {high}**2*bend)",
            "controls": {"a": [low, high] if rng.random() < 0.5 else {"values": [low, high]}},
            "optimise": best,
        },
        {
            "diffusion": "sqrt(a)",
            "driver": f"rest - optimum*bend - {sign * price}*size*((a - 0.4)**2 - (optimum - 0.4)**2)",
            "controls": {"a": [short(low**2), high]},
            "optimise": best,
        },
        {
            "diffusion": f"{low} + {high}*tanh(y/size/2)",
            "drift": "0.3*sin(y/size)",
            "driver": f"rest - ({low} + {high}*tanh(v/size/2))**2*bend + 0.3*sin(v/size)*size*sin(phase)*sum(k)",
        },
    ]
    names["optimum"] = f"clip(0.4 + bend/({2 * sign * price}*size), {short(low**2)}, {high})"
    faces = {"boundary": {"all": {"value": "v"}}} if rng.random() < 0.5 else {}
    keys = {"dimension": d, "domain": [0, 1], "horizon": between(rng, 0.2, 1.5), "terminal": "v", "exact": "v"}
    return _posed(bp.Problem(**keys, **forms[rng.integers(3)], **faces, parameters=names))
