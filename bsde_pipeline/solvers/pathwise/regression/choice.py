"""Whether to fit a surrogate where it would only hedge."""

from dataclasses import replace

from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solvers.pathwise.regression.loop import Regression
from bsde_pipeline.solvers.pathwise.regression.neighbours import Neighbours
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.regression.training import Training
from bsde_pipeline.solvers.pathwise.regression.unfitted import Unfitted, can_go_unfitted
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail

_REPAYS = 2.0
"""A fit is tried if samples without it would cost this many times as much as the fit. Hedged samples cost too."""
_PROMISE = 2.0
"""The factor by which a first fit's forecast may exceed the unfitted one's, since later fits get better."""


def regression_for(pilot: Pilot, settings: Settings, rounds: Rounds, tail: Tail, neighbours: Neighbours) -> Regression:
    """The method with a surrogate or with none, whichever should meet the tolerance sooner."""
    if not can_go_unfitted(pilot):
        return neighbours.regression(pilot, settings, rounds, tail)
    bare = Unfitted.of(pilot)
    unfitted = Regression(pilot, settings, rounds, replace(tail, unreached=bare.unreached(rounds.generator())), bare)
    fit = Training(pilot, pilot.mesh, learns=pilot.learns).seconds
    if pilot.model.guide is not None or min(unfitted.seconds_needed, rounds.left) < _REPAYS * fit:
        return unfitted
    fitted = neighbours.regression(pilot, settings, rounds, tail)
    return fitted if fitted.seconds_needed < _PROMISE * unfitted.seconds_needed else unfitted
