from dataclasses import replace

import numpy as np
import pytest

import bsde_pipeline as bp
from bsde_pipeline.analysis.probing import analyse
from bsde_pipeline.control import sources
from bsde_pipeline.control.chains import HALF, LONE, QUARTER, completed
from bsde_pipeline.control.first_plan import first_plan
from bsde_pipeline.protocols.progress import ignore
from bsde_pipeline.protocols.runner import Serial
from bsde_pipeline.solvers.grid.checkpoints import Remembered
from bsde_pipeline.solvers.grid.induction import backward_induction
from tests.support import problem


def run(plan):
    return backward_induction(plan, Serial(), Remembered(plan), ignore, "", np.inf)


@np.errstate(all="ignore")
@pytest.mark.parametrize("chains", [2, 3])
@pytest.mark.parametrize(
    "keys",
    [{}, {"obstacle": "cos(x) - 0.1"}, {"events": [{"times": [0, 0.4], "value": "max(y, 0.5)"}]}],
    ids=["free", "obstacle", "events"],
)
def test_a_trial_that_borrows_chains_equals_one_that_runs_them_all(keys, chains):
    settings = bp.Settings(tolerance=1e-3)
    plan = first_plan(analyse(problem(**keys), settings), settings)
    plan = replace(plan, discretisation=replace(plan.discretisation, chains=chains))
    main = run(plan)
    tried = sources.trials(plan, main)
    found = completed(plan, main, {name: run(tried[name]) for name in LONE.values()})
    for name in (HALF, QUARTER):
        whole = run(replace(plan, discretisation=replace(tried[LONE[name]].discretisation, chains=chains)))
        np.testing.assert_allclose(found[name].u, whole.u, atol=1e-12)
        np.testing.assert_allclose(found[name].profile, whole.profile, atol=1e-3 if "obstacle" in keys else 1e-12)
