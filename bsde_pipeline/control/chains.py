"""Trials in time that borrow chains. Of those with half a pass's steps, all but the coarsest are the pass's own."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.quadrature_plan import QuadraturePlan

HALF, QUARTER = "steps", "steps 2"
"""The names of the trials with these shares of a pass's steps."""
LONE = {HALF: "chain", QUARTER: "chain 2"}
"""The name of the one chain that is run for each, if it borrows the others."""


def completed(plan: Plan, main: Outcome, results: Mapping[str, Outcome]) -> dict[str, Outcome]:
    """The trials that lone chains stand for. One that failed takes the coarser with it."""
    found, lender = {}, main
    for name, lone in LONE.items():
        if lone not in results:
            break
        assert isinstance(plan, QuadraturePlan)
        found[name] = lender = _borrowing(plan, results[lone], lender)
    return found


def _borrowing(plan: QuadraturePlan, own: Outcome, lender: Outcome) -> Outcome:
    gaps = np.abs(own.profile[:, :1] - lender.profile[:, 0])
    shared = gaps.min(axis=1) <= 1e-9 * plan.times[-1]
    times, borrowed = own.profile[shared, 0], lender.chain_profiles[gaps.argmin(axis=1)[shared], :-1]
    profiles = np.concatenate([own.profile[shared, None, 1:], borrowed], axis=1)
    chains, conditions = np.vstack([own.continuation, lender.chains[:-1]]), plan.analysis.conditions
    rows = [
        conditions.constrained(conditions.side(t, 1), plan.watched, np.einsum("c,cp->p", plan.chain_weights, each))
        for t, each in zip(times.tolist(), profiles, strict=True)
    ]
    u, continuation = plan.extrapolated(0.0, chains)
    profile = np.column_stack([times, rows])
    return replace(own, u=u, continuation=continuation, profile=profile, chains=chains, chain_profiles=profiles)
