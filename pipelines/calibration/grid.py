"""A random problem for `solve`, with a tolerance and an answer that owes nothing to the solver."""

from functools import partial

import numpy as np

import bsde_pipeline as bp
from pipelines.calibration import features, lines, manufactured, markets, sciences, units
from pipelines.calibration.lifts import Answer, Family, lifted
from pipelines.calibration.lines import Generator
from pipelines.entries import Entry

_DIMENSIONS = (1, 1, 1, 1, 1, 2, 2, 2, 3, 4)
_DIGITS = {1: (2, 6), 2: (2, 5), 3: (2, 4), 4: (2, 3)}
"""By dimension, the range of the tolerance in digits of the solution's size."""
_SAMPLED_DIGITS = (2, 3)
"""For `branching`, where a further digit costs a hundred times the work."""
_MOST_DIMENSIONS = dict.fromkeys(("regimes", "jumps", "branching"), 2) | dict.fromkeys(
    ("densities", "steady states", "regions"), 3
)
LEAST_VARIATION = 0.02
"""Of its size. A solution that varies less is flat, and too easy."""
REFERENCE_SHARE = 0.03
"""Of the tolerance. A reference that changes by more between its meshes is too rough to judge by."""
_CELLS = (2000, 6000)
"""Of the reference. The finer meshes are for a tolerance that the first cannot judge."""
_STEPPERS = ("implicit", "branching", "quadrature")

_SCALAR: dict[str, Family] = {
    **{name: partial(lifted, name) for name in lines.FAMILIES},
    "manufactured": manufactured.wave,
}


def _any(rng: Generator, d: int, but: tuple[str, ...] = ()) -> tuple[bp.Problem, Answer]:
    return _SCALAR[rng.choice([name for name in _SCALAR if name not in but])](rng, d)


def _for_quadrature(rng: Generator, d: int) -> tuple[bp.Problem, Answer]:
    """The two kinds that it takes: smooth data, and a payoff that is only discounted."""
    return markets.rainbow(rng, d) if d > 1 and rng.random() < 0.5 else lifted("smooth", rng, d)


FAMILIES: dict[str, Family] = _SCALAR | {
    "regimes": partial(markets.exponential_levy, regimes=True),
    "reactions": sciences.reactions,
    "jumps": partial(markets.exponential_levy, regimes=False),
    "controls": features.controls,
    "densities": sciences.densities,
    "steady states": features.steady,
    "regions": features.regions,
    "Heston": markets.heston,
    "rainbows": markets.rainbow,
    "units": lambda rng, d: units.converted(rng, *_any(rng, d)),
    "implicit": _any,
    "branching": partial(_any, but=("boundaries", "manufactured")),
    "quadrature": _for_quadrature,
}


def draw(family: str, seed: int) -> Entry:
    """A draw that cannot be judged is followed by another."""
    rng = np.random.default_rng(seed)
    while True:
        problem, answer = FAMILIES[family](rng, min(int(rng.choice(_DIMENSIONS)), _MOST_DIMENSIONS.get(family, 4)))
        (truth, doubt), d = answer(_CELLS[0]), problem.dimension
        values = np.atleast_2d(truth(rng.uniform(problem.domain[:, :1], problem.domain[:, 1:], (d, 500))))
        sizes, digits = (
            np.abs(values).max(axis=1),
            rng.uniform(*_SAMPLED_DIGITS if family == "branching" else _DIGITS[d]),
        )
        tolerances = np.array([[float(f"{size * 10**-digits:.2g}")] for size in sizes])
        if (np.ptp(values, axis=1) <= LEAST_VARIATION * sizes).any():
            continue
        if (doubt > REFERENCE_SHARE * tolerances).any():
            truth, doubt = answer(_CELLS[1])
        if (doubt <= REFERENCE_SHARE * tolerances).all():
            settings = bp.Settings(
                tolerance=tolerance_of(problem, tolerances), stepper=family if family in _STEPPERS else "auto"
            )
            return Entry(family, problem, settings, truth, doubt=doubt)


def tolerance_of(problem: bp.Problem, each: np.ndarray) -> float | dict[str, float]:
    """As the settings take it, from one for each unknown."""
    return dict(zip(problem.unknowns, each.ravel().tolist(), strict=True)) if problem.unknowns else each.item()
