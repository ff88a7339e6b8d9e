"""The nodes of a mesh as the kernels take them, with the kind of each end."""

import math

import numpy as np

from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array
from bsde_pipeline.grids.protocol import tensor_points
from bsde_pipeline.model.faces import ABSORBING
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.conditions import DIRICHLET, NEUMANN, PERIODIC
from bsde_pipeline.problem.unknowns import kind_of
from bsde_pipeline.steppers.implicit.kernels import ABSORBED, LIMITED, LINEAR, MONOTONE, OPEN, WALL, WRAPPED, Lattice

_WIDE = 0.25
"""Of the domain, for a cell of the coarsest level."""


def _upwinding(equation: Problem, gaps: Array) -> Array:
    """A limiter keeps switching about a steady state, so that no iteration settles. There it acts only if the drift
    depends on the solution, and can steepen it into a kink or a shock.

    Howard's iteration needs a monotone scheme in wide cells, where a policy would feed on what the limiter lets pass.
    """
    assert equation.domain is not None
    terms = equation.transport.terms.values() if equation.transport else ()
    steepens = equation.driver.uses & {"z", "grad"} or any("y" in map(kind_of, term.uses) for term in terms)
    kind = LIMITED if not equation.frame.steady or equation.feedback or steepens else LINEAR
    wide = np.minimum(gaps[:, 1:], gaps[:, :-1]) > _WIDE * np.diff(equation.domain)
    return np.where(wide & bool(equation.frame.steady and equation.decision), MONOTONE, kind)


def _ends(survey: Survey, knots: tuple[Array, ...]) -> Array:
    """Where the volatility outgrows x, a wall picks the solution that is an expectation over paths."""
    ends, far = np.full((len(knots), 2), OPEN), survey.region.far_sides
    if far is not None:
        ends[far] = WALL
    for face in survey.faces:
        if face.position == knots[face.axis][-face.side]:
            kinds = {NEUMANN: WALL, PERIODIC: WRAPPED, DIRICHLET: ABSORBED, ABSORBING: ABSORBED}
            ends[face.axis, face.side] = kinds.get(face.kind, WALL)
    return ends


def lattice_of(survey: Survey, knots: tuple[Array, ...], coarsening: float, equation: Problem) -> Lattice:
    """A periodic axis has one node fewer than it has knots."""
    ends = _ends(survey, knots)
    counts = np.array([len(row) for row in knots]) - (ends[:, 0] == WRAPPED)
    gaps, slopes = np.ones((len(knots), counts.max() + 1)), np.zeros((2, len(knots), counts.max()))
    for axis, (row, count) in enumerate(zip(knots, counts.tolist(), strict=True)):
        cells = np.diff(row)
        wraps = ends[axis, 0] == WRAPPED
        gaps[axis, : count + 1] = np.concatenate([cells[-1:], cells] if wraps else [[np.inf], cells, [np.inf]])
        below, above = gaps[axis, :count], gaps[axis, 1 : count + 1]
        slopes[:, axis, :count] = -1 / (below * (1 + below / above)), 1 / (above * (1 + above / below))
    strides = np.array([math.prod(counts[axis + 1 :].tolist()) for axis in range(len(knots))])
    return Lattice(counts, strides, ends, gaps, slopes, coarsening, _upwinding(equation, gaps * coarsening))


def volumes(lattice: Lattice) -> Array:
    """About each node."""
    halves = (
        np.nan_to_num(row[: count + 1], posinf=0) / 2 for row, count in zip(lattice.gaps, lattice.counts, strict=True)
    )
    return tensor_points(tuple(row[1:] + row[:-1] for row in halves)).prod(axis=0)


def on_end(lattice: Lattice, rows: Array, axis: int, side: int) -> Array:
    """A view of the nodes on one end, in an array whose last axis runs over the nodes."""
    return rows.reshape(*rows.shape[:-1], -1, lattice.counts[axis], lattice.strides[axis])[..., -side, :]
