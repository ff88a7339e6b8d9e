"""Controls, steady states and regions, each on a problem that reduces to one variable or has a known solution."""

import numpy as np

import bsde_pipeline as bp
from pipelines import finite_differences as fd
from pipelines.calibration import lines, manufactured
from pipelines.calibration.lifts import Answer, along_direction, by_differences, ends_of, mesh_of, on_line
from pipelines.calibration.lines import Generator, Line, between, short

_FORGOTTEN = 25
"""So many times of decay leave e^-25 of the start, and a finite horizon stands in for an infinite one."""


def controls(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    """A bounded push at a quadratic cost, whose Hamiltonian the reference has in closed form; or a steered wave."""
    d = min(d, 2)
    if rng.random() < 0.5:
        return manufactured.steered(rng, d)
    line = lines.dynamics(rng, ("gaussian",))
    reach, sign = short(between(rng, 0.3, 1.5) * line.spread / line.horizon), int(rng.choice([-1, 1]))
    price = short(sign * between(rng, 0.2, 3) * line.size / line.horizon / reach**2)
    rest, push = lines.driver(rng, line, lines.MILD), f"clip(slope/{price}, -{reach}, {reach})"
    terminal = lines.payoff(rng, line, (*lines.BOUNDED, "put", "digital"))
    line.keys = {"terminal": terminal, "driver": f"{rest} + {push}*slope - {price}/2*{push}**2"}
    single, (keys, reduce) = on_line(line, ends_of(rng, line)), along_direction(rng, line, d)
    problem = bp.Problem(
        **keys | {"drift": f"{keys['drift']} + push"},
        dimension=d,
        domain=single.domain[0],
        horizon=line.horizon,
        terminal=terminal,
        driver=f"{rest} - {price}/2*push**2",
        controls={"push": [-reach, reach]},
        optimise="max" if sign > 0 else "min",
    )
    return problem, by_differences(single, mesh_of(line, single.domain[0]), lambda u, x: u(reduce(x)))


def _lasting(rng: Generator, line: Line) -> tuple[float, dict[str, str]]:
    """A rate of decay, and keys with no t: a rough source, a reaction that damps, and at times an obstacle."""
    decay, source = short(between(rng, 0.5, 5) / line.horizon), lines.payoff(rng, line, (*lines.BOUNDED, "digital"))
    reaction = rng.choice(["0", f"y**3/{line.size}**2", "max(y, 0)"])
    keys = {"driver": f"{decay}*({source} - y - {reaction})"}
    return decay, keys | (
        {"obstacle": f"0.5*{lines.payoff(rng, line, ('front', 'collar'))}"} if rng.random() < 0.3 else {}
    )


def steady(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    if d < 4 and rng.random() < 0.4:
        return manufactured.wave(rng, d, steady=True)
    line = lines.dynamics(rng, ("gaussian",))
    (decay, own), (keys, reduce), ends = _lasting(rng, line), along_direction(rng, line, d), ends_of(rng, line)
    problem = bp.Problem(**keys, **own, dimension=d, domain=ends, horizon="infinite")
    line.keys, line.horizon, line.spread = own | {"terminal": 0}, _FORGOTTEN / decay, 4 * line.spread
    return problem, by_differences(on_line(line, ends), mesh_of(line, np.array(ends)), lambda u, x: u(reduce(x)))


def regions(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    return _moving_barrier(rng) if d == 1 else ellipsoid(rng, d)


def _moving_barrier(rng: Generator) -> tuple[bp.Problem, Answer]:
    """In a frame that moves with the barrier, it is a face."""
    line = lines.FAMILIES[str(rng.choice(["smooth", "kinks", "gradient"]))](rng, ("gaussian",))
    (low, high), rebate = ends_of(rng, line), short(rng.uniform(-0.5, 0.5) * line.size)
    speed, margin = short(rng.uniform(-1, 1) * line.spread / line.horizon), rng.uniform(0.05, 0.3) * (high - low)
    problem = on_line(line, [low - margin, high]).replace(
        drift=f"{speed} + {line.level} + {line.rate}*s",
        inside=f"s > {low}",
        outside=rebate,
        parameters={"s": f"x[0] - {speed}*t"},
    )
    line.keys["boundary"], line.closed = {"x0_low": {"value": rebate}}, (True, False)
    single = on_line(line, [low, high])
    return problem, by_differences(single, mesh_of(line, single.domain[0]), lambda u, x: u(np.maximum(x[0], low)))


def ellipsoid(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    """Brownian paths in a ball, with each axis stretched. The square of the radius, s, is a square-root process."""
    spread, axes = between(rng, 0.3, 1) / np.sqrt(d), rng.uniform(0.6, 1, d)
    line = Line("gaussian", between(rng, 0.1, 1), 0.5, 0.3, 0, 0, 0, between(rng, 0.01, 100))
    wall, (decay, keys) = short(rng.uniform(-0.5, 0.5) * line.size), _lasting(rng, line)
    keys, lasting = {"driver": keys["driver"], "terminal": 0}, rng.random() < 0.5
    if not lasting:
        terminal = lines.payoff(rng, line, (*lines.SMOOTH, *lines.KINKED))
        keys = {"terminal": terminal, "driver": lines.driver(rng, line, (*lines.MILD, "cubic"))}
    problem = bp.Problem(
        **keys,
        dimension=d,
        domain=[-1, 1],
        horizon="infinite" if lasting else line.horizon,
        diffusion=spread * axes,
        inside="s < 1",
        outside=wall,
        parameters={"axes": axes, "s": "sum((x/axes)**2)"},
    )
    single = bp.Problem(
        **keys,
        domain=[0, 1],
        horizon=_FORGOTTEN / decay if lasting else line.horizon,
        drift=d * spread**2,
        diffusion=f"{2 * spread}*sqrt(x)",
        boundary={"x0_high": {"value": wall}},
        parameters={"s": "x[0]"},
    )
    return problem, by_differences(
        single, fd.even(0, 1), lambda u, x: u(np.minimum(((x.T / axes) ** 2).sum(axis=1), 1))
    )
