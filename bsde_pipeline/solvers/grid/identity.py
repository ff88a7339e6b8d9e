"""The identity of a run on a grid."""

from typing import Any

import numpy as np

from bsde_pipeline.control.plan import Plan
from bsde_pipeline.solvers.identity import Fingerprints, identity


def grid_identity(plan: Plan) -> dict[str, Any]:
    analysis, domain = plan.analysis, plan.analysis.domain
    far = analysis.region.box(6)
    near = np.clip(domain + np.diff(domain) * [-2, 2], far[:, :1], far[:, 1:])
    mark = Fingerprints(analysis.problem, (domain, near, analysis.region.box(5)))
    found = identity(analysis.problem, plan.settings, mark)
    request, written = found["solver"], plan.localisation.written
    if plan.settings.prior is not None:
        request["prior"] = mark(plan.prior)
    if written is not None:
        request["polynomials"]["coefficients"] = [
            [mark(each.coefficient) for each in row] for row in written.coefficients
        ]
    if analysis.fixed_box is not None:
        request["grid"]["box"] = analysis.fixed_box.tolist()
    return found
