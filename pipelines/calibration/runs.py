"""Solve one drawn problem with only its tolerance set, and hold the result against its answer."""

import math
import time
import warnings
from typing import NamedTuple

import numpy as np

import bsde_pipeline as bp
from pipelines import cases
from pipelines.calibration import many, problems


class Run(NamedTuple):
    command: str
    seed: int
    family: str
    dimension: int
    tolerance: float
    doubt: float
    """The answer's own error."""
    true: float = math.inf
    reported: float = math.inf
    met: bool = False
    seconds: float = 0.0
    said: str = ""
    """Its warning, or the error that ended it with no result."""

    @property
    def answered(self) -> bool:
        return math.isfinite(self.true)

    @property
    def held(self) -> bool:
        return self.true - self.doubt <= self.reported


def run(command: str, seed: int) -> Run:
    drawn = (problems if command == "solve" else many).draw(seed)
    blank = Run(command, seed, drawn.family, drawn.problem.dimension, drawn.tolerance, drawn.doubt)
    settings, started = bp.Settings(tolerance=drawn.tolerance), time.thread_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bp.AccuracyWarning)
        try:
            if command == "solve":
                ds = bp.solve(drawn.problem, settings, progress=False)
                true, met = cases.true_error(ds, drawn.truth), ds.attrs["status"] == "complete"
            else:
                ds = bp.estimate(drawn.problem, drawn.x, settings=settings, progress=False)
                true, met = abs(float(ds.u) - drawn.u), bool(ds.trusted)
        except (bp.InputError, bp.RunError) as error:
            return blank._replace(seconds=time.thread_time() - started, said=str(error))
    said = " ".join(str(each.message) for each in caught if each.category is bp.AccuracyWarning)
    reported = float(np.nan_to_num(ds["error"], nan=math.inf, posinf=math.inf))
    return blank._replace(true=true, reported=reported, met=met, seconds=time.thread_time() - started, said=said)
