"""Rare paths in a system: each unknown's own payments are searched, and count as far as the coupling passes them on."""

import copy
from dataclasses import replace

import numpy as np

from bsde_pipeline.arrays import Array, Time, column
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem import Problem
from bsde_pipeline.solvers.pathwise.coupled.model import SystemModel
from bsde_pipeline.solvers.pathwise.rare.search import RarePaths
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail


def find_tails(model: SystemModel, rounds: Rounds) -> list[Tail]:
    """The tail for each unknown."""
    if model.unknowns == 1:
        return [RarePaths(_paying(model.motion, model.system.equations[0]), model.start, model.x, rounds).tail]
    found = []
    for own in range(model.unknowns):
        # An unknown with no noise is met along the paths of one that reads it.
        mover = own if model.noise(own) else model.noisiest
        motion = _paying(model.motions[mover], _sources_only(model, own))
        found.append(RarePaths(motion, model.start, model.x, rounds, model.reactions.graphs[own]).tail)
    return [
        Tail(tuple(search for tail, factor in zip(found, row, strict=True) for search in tail.scaled(factor)))
        for row in model.growth
    ]


def _paying(motion: Motion, equation: Problem) -> Motion:
    """A motion whose problem has the data of an equation, and its own dynamics still."""
    problem, moving = copy.copy(equation), motion.dynamics.problem
    for name in ("drift", "diffusion", "correlation", "jumps"):
        setattr(problem, name, getattr(moving, name))
    return replace(motion, dynamics=replace(motion.dynamics, problem=problem))


def _sources_only(model: SystemModel, own: int) -> Problem:
    """One equation, whose driver takes every unknown at its usual level."""
    levels = model.usual[len(model.usual) // 2]
    equation = copy.copy(model.system.alone(own, lambda kind, number, x: column(levels[number], x.ndim - 1)))
    equation.driver = _Source(model, own, levels)
    return equation


class _Source:
    shape = ()

    def __init__(self, model: SystemModel, own: int, levels: Array) -> None:
        self._system, self._own, self._levels = model.system, own, levels
        driver = model.system.equations[own].driver
        self.uses, self.knots = driver.uses & {"t", "x"}, driver.knots

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        return self._system.driver(self._own, t, x, column(self._levels, x.ndim) + np.zeros(x.shape[1:]))
