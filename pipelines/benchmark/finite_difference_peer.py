"""QuantLib's finite differences beside us: warm, on one core, in one process.

QuantLib prices at one spot, on meshes that grow by a fifth until one reaches the tolerance there. Only that mesh is
timed. We solve for the whole domain, and our time includes every trial behind the error bar.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from matplotlib.figure import Figure

from pipelines import cases, quantlib
from pipelines.benchmark.timing import time_warm
from pipelines.quantlib import Market

_GROWTH = 1.2
_LONGEST = 20
"""Seconds for one of QuantLib's meshes."""


def _call(n: int) -> float:
    paths = quantlib.process(Market(0.05, 0, 0.25, 365), 100)
    return quantlib.price(quantlib.vanilla(365, 100, 1), ql.FdBlackScholesVanillaEngine(paths, n, 8 * n, 2))


def _american_put(n: int) -> float:
    paths = quantlib.process(Market(0.06, 0, 0.2, 365), 36)
    return quantlib.price(quantlib.vanilla(365, 40, -1, early=True), ql.FdBlackScholesVanillaEngine(paths, 8 * n, n))


def _mean_call(n: int) -> float:
    option = ql.BasketOption(
        ql.AverageBasketPayoff(quantlib.payoff(100, 1), 3), ql.EuropeanExercise(quantlib.TODAY + 365)
    )
    paths = [quantlib.process(Market(0.03, 0, 0.25, 365), 100) for _ in range(3)]
    correlation = ql.Matrix([[1 if i == j else 0.4 for j in range(3)] for i in range(3)])
    return quantlib.price(option, ql.FdndimBlackScholesVanillaEngine(paths, correlation, n, n // 2))


def _heston_call(n: int) -> float:
    model = quantlib.heston_model(100, 0.04, 0.03, 2, 0.04, 0.5, -0.7)
    return quantlib.price(quantlib.vanilla(365, 100, 1), ql.FdHestonVanillaEngine(model, n, 4 * n, n))


class Race(NamedTuple):
    case: tuple[str, ...]
    tolerance: float
    spot: float
    peer: Callable[[int], float]


_RACES = (
    Race(("call",), 1e-6, 100, _call),
    Race(("american_put",), 1e-4, 36, _american_put),
    Race(("mean_call", "problem.dimension=3"), 1e-3, 100, _mean_call),
    Race(("heston_call",), 1e-4, 100, _heston_call),
)


def _meshes(race: Race, tolerance: float) -> Iterator[tuple[float, float]]:
    """Seconds and errors, up to the first mesh that reaches the tolerance."""
    x, values = cases.known(*race.case)
    value = values[np.abs(x[0] - race.spot).argmin()]
    for step in itertools.count():
        started = time.perf_counter()
        error = abs(race.peer(round(12 * _GROWTH**step)) - value)
        yield (seconds := time.perf_counter() - started), error
        if error <= tolerance or seconds > _LONGEST:
            return


def differences(quick: bool, folder: Path) -> Iterator[str]:
    """QuantLib's finite differences, on the coarsest mesh that reaches the tolerance."""
    figure = Figure(figsize=(11, 3), layout="constrained")
    for axes, race in zip(figure.subplots(1, len(_RACES)), _RACES[: 1 if quick else None], strict=False):
        tolerances = [race.tolerance * each for each in ((1e3,) if quick else (100, 10, 1))]
        theirs = list(_meshes(race, tolerances[-1]))
        ours = [time_warm(*race.case, f"solver.tolerance={each:g}", repeats=2) for each in tolerances]
        (seconds, error), last = theirs[-1], ours[-1]
        yield (
            f"| {race.case[0]} | {tolerances[-1]:.0e} | {error:.1e} in {seconds:.2f} s "
            f"| {last.error:.1e} in {last.seconds:.2f} s | {last.seconds / seconds:.2f} |"
        )
        axes.loglog(*zip(*theirs, strict=True), ".-", label="QuantLib, one spot")
        axes.loglog([each.seconds for each in ours], [each.error for each in ours], "o-", label="bsde, with its bar")
        axes.axhline(race.tolerance, color="grey", linewidth=0.5)
        axes.set(title=race.case[0], xlabel="seconds")
    figure.axes[0].set_ylabel("error")
    figure.axes[0].legend(fontsize=8)
    figure.savefig(folder / "quantlib.png", dpi=100)
