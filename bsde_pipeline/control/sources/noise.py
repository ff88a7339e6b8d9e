"""The Monte Carlo error, from the replicates that a pass carries along."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bsde_pipeline.accuracy.bar import NOISE_MARGIN, SAMPLING
from bsde_pipeline.control.comparison import MAIN, Comparison, Measured
from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.quadrature_plan import QuadraturePlan
from bsde_pipeline.control.sources.base import Found, Refinement, Source
from bsde_pipeline.steppers.branching.mesh import NOISE_SHARE, noise_target
from bsde_pipeline.steppers.branching.reduced import LEAST_SAMPLES

_ROUNDING = 1e-15
"""Per step, as a share of the solution."""
_STEP_ORDER = 1.5
"""At least this fast does the noise fall with the step, for the same samples."""
_STEPS_POWER = 0.4
"""The steps grow as this power of the noise's excess, which removes most of it. Samples see to the rest."""
_SAMPLES_FACTOR = 4
_MARGIN, _MOST_LOWERING = 0.8, 30
"""A new target aims this far below the allowance, and is lower than the last by at most that."""
_AMPLE = 8
"""Noise this far within its allowance leaves room for fewer samples."""
_ROOM_WITH_LINES = 4
"""Lines make further digits cheap, so their noise is kept this far within its allowance, where it blurs no trial."""
_UNCAPPED = 2**20


class Noise(Source):
    name = SAMPLING

    def settings(self, plan: Plan) -> Mapping[str, object]:
        return {"sampling.max_samples": None, "sampling.stderr": plan.settings.sampling.stderr}

    def blamed(self, plan: Plan, main: Outcome) -> str | None:
        capped = plan.settings.sampling.max_samples and main.capped
        return self.fixed_by(plan) or ("sampling.max_samples" if capped else None)

    def estimate(self, passes: Comparison, earlier: Found) -> Measured:
        rounding = _ROUNDING * passes.main.steps * float(np.abs(passes.values[MAIN]).max())
        return Measured(NOISE_MARGIN * float(passes.noise.max()) + rounding + passes.plan.unseen_error)

    def refine(self, refinement: Refinement) -> None:
        plan, excess, draft = refinement.plan, refinement.excess(self.name), refinement.draft
        by_quadrature = isinstance(plan, QuadraturePlan)
        by_lines = isinstance(plan, QuadraturePlan) and plan.lines_served(refinement.main.mean_effort)
        if by_lines and self.name in refinement.found:
            excess = _ROOM_WITH_LINES * refinement.found[self.name].error / refinement.allowed[self.name]
            excess *= excess > 1
        if not excess:
            self._economise(refinement)
            return
        (self._raise_samples if draft.stderr is None else self._lower_target)(refinement, excess)
        # A pass by quadrature does not count the few points that reach the cap, such as those at a corner of a jump.
        if (refinement.main.capped or by_quadrature) and plan.settings.sampling.max_samples is None:
            refinement.draft = replace(refinement.draft, max_samples=_SAMPLES_FACTOR * refinement.draft.max_samples)

    def _economise(self, refinement: Refinement) -> None:
        ample = refinement.allowed[self.name] / _AMPLE * refinement.more_steps**_STEP_ORDER
        found, draft = refinement.found.get(self.name), refinement.draft
        if found and found.error < ample and refinement.plan.tracks_noise and not refinement.plan.analysis.rough_driver:
            refinement.draft = replace(draft, min_samples=max(draft.min_samples // _SAMPLES_FACTOR, LEAST_SAMPLES))

    def _raise_samples(self, refinement: Refinement, excess: float) -> None:
        """For a grid on which every point takes the same samples."""
        given, draft = refinement.plan.settings, refinement.draft
        refinement.more_steps = max(refinement.more_steps, 1 if given.steps else min(excess**_STEPS_POWER, 2))
        if excess > _MARGIN * refinement.more_steps**_STEP_ORDER or given.steps:
            least = min(_SAMPLES_FACTOR * draft.min_samples, given.sampling.max_samples or _UNCAPPED)
            most = given.sampling.max_samples or max(_SAMPLES_FACTOR * least, draft.max_samples)
            refinement.draft = replace(draft, min_samples=least, max_samples=most)

    def _lower_target(self, refinement: Refinement, excess: float) -> None:
        draft, factor = refinement.draft, _MARGIN / min(excess, _MOST_LOWERING)
        if refinement.main.capped and refinement.plan.tracks_noise:
            # Shorter steps cut the noise far faster than more samples do. The cap let it through, not the target.
            refinement.more_steps = max(refinement.more_steps, min(excess**_STEPS_POWER, 3))
            due = noise_target(refinement.allowed[self.name] / NOISE_SHARE, draft.steps)
            factor = min(due / (draft.stderr or 1), 1)
        refinement.draft = draft.noise_scaled(factor)
