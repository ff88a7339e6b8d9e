"""The identity of a run on a grid."""

import contextlib
from typing import Any

import numpy as np

from bsde_pipeline.analysis.probing import analyse
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem import definition, field_of, holds_function, plain
from bsde_pipeline.solvers.identity import Fingerprints, identity
from bsde_pipeline.steppers.interface import Stepper


def grid_identity(stepper: Stepper) -> dict[str, Any]:
    analysis, domain, settings = stepper.analysis, stepper.analysis.domain, stepper.settings
    problem, region = analysis.system.problem, analysis.region
    if not (problem.unknowns or problem.feedback) and holds_function(
        [definition(problem), plain(settings.model_dump())]
    ):
        # Functions are probed where pilot paths go, whichever stepper runs, so that a store is known by any.
        with contextlib.suppress(InputError):
            region = analyse(analysis, settings).region
    far = region.box(6)
    near = np.clip(domain + np.diff(domain) * [-2, 2], far[:, :1], far[:, 1:])
    mark = Fingerprints(problem, (domain, near, region.box(5)))
    found = identity(problem, settings, mark)
    request = found["solver"]
    if settings.prior is not None:
        request["prior"] = mark(field_of(problem.equations[0], "solver.prior", settings.prior))
    if (written := settings.polynomials.coefficients) is not None:
        name = "solver.polynomials.coefficients"
        request["polynomials"]["coefficients"] = [
            [mark(field_of(problem.equations[0], name, one)) for one in row] for row in written
        ]
    if analysis.fixed_box is not None:
        request["grid"]["box"] = analysis.fixed_box.tolist()
    return found
