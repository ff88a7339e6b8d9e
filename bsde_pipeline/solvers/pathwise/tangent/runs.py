"""Samples of the tangent run: on one mesh, on several that share their noise, and in pairs that give its slope."""

import math
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import dot, normals
from bsde_pipeline.solvers.pathwise.sampling.bumps import BUMP, random_bumps
from bsde_pipeline.solvers.pathwise.sampling.moments import Moments
from bsde_pipeline.solvers.pathwise.sampling.rounds import blocks
from bsde_pipeline.solvers.pathwise.sampling.tally import Tally
from bsde_pipeline.solvers.pathwise.tangent.point_model import PointModel
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.streams import Streams


class Sampled(NamedTuple):
    moments: Moments
    tail: Tally
    """The tail of the hedged values on the finest mesh that was sampled."""


@dataclass(frozen=True, eq=False)
class Runs:
    """The task that samples a term: "run" on coupled meshes, the "plain" payoff, or the "slope" that gives z."""

    schemes: tuple[TangentScheme, ...]
    """One scheme for each mesh, from the finest. Each mesh has half the steps of the one before."""
    alone: bool = field(default=False, kw_only=True)
    """Whether no other problem's runs share the noise."""

    def __call__(self, streams: Streams, term: str, levels: tuple[int, ...], count: int) -> Sampled:
        block, rng = self.schemes[0].block, streams.generator()
        draw = partial(self._coupled, levels) if term == "run" else self._plain if term == "plain" else self._slope
        parts = []
        for size in blocks(count, block // 2 if term == "slope" else block):
            samples = draw(rng, size)
            lead = samples[0] - samples[1] - samples[2] if term == "run" else samples.reshape(-1, size)[0]
            parts.append(Sampled(Moments.of(samples), Tally.of(lead)))
        return joined(parts)

    def _plain(self, rng: np.random.Generator, count: int) -> Array:
        model = self.schemes[0].model
        return _one_step_payoff(model, normals(rng, len(model.x), count))[None]

    def _coupled(self, levels: tuple[int, ...], rng: np.random.Generator, count: int) -> Array:
        """Three rows for each level, as from `Walk.finish`, and last the plain payoff on the same noise."""
        model, mesh = self.schemes[0].model, self.schemes[levels[0]].mesh
        if len(levels) == 1 and self.alone and not model.is_controlled:
            return np.vstack([self.schemes[levels[0]].alone(rng, count), np.zeros(count)])
        keys = self.schemes[0].keys(rng, count)
        walks = [
            self.schemes[level].walk(0, model.starts(count), not model.defers_first_choice, keys) for level in levels
        ]
        held: list[Array] = [np.zeros(())] * len(walks)
        whole, controlled = np.zeros((len(model.x), count)), model.is_controlled
        for number, step in enumerate((station.step for station in mesh.stations if station.step), 1):
            noise = normals(rng, model.width, count)
            if controlled:
                whole += noise * math.sqrt(step / (model.horizon - model.start))
            for depth, walk in enumerate(walks):
                walk.step(partial(_columns, noise))
                if number >> depth & 1:
                    held[depth] = noise
                    break
                if depth + 1 < len(walks):
                    noise = (held[depth] + noise) * math.sqrt(0.5)
        rows = [walk.finish(partial(_columns, noise)) for walk in walks]
        return np.vstack([*rows, _one_step_payoff(model, whole) if controlled else np.zeros(count)])

    def _slope(self, rng: np.random.Generator, count: int) -> Array:
        """Samples of z, of shape (d, 1, count)."""
        scheme, model = self.schemes[0], self.schemes[0].model
        point, x = model.starts(1), model.starts(count)
        guess = np.broadcast_to(scheme.guess()[1], x.shape)
        shift, dual = random_bumps(rng, np.broadcast_to(bump_scales(scheme, 0, point, BUMP), x.shape))
        up, down = paired(scheme, 0, x, shift, rng, True)[0]
        return model.motion.z(model.start, x, guess + dual * ((up - down) / 2 - dot(guess, shift)))[:, None]


def joined(parts: list[Sampled]) -> Sampled:
    return Sampled(reduce(add, (part.moments for part in parts)), reduce(add, (part.tail for part in parts)))


def _one_step_payoff(model: PointModel, noise: Array) -> Array:
    x = np.broadcast_to(model.x[:, None], noise.shape)
    return model.payoff(model.motion.step(model.start, model.horizon - model.start, x, noise).x)


def _columns(noise: Array, lanes: Array) -> Array:
    return noise if len(lanes) == noise.shape[1] else noise.take(lanes, axis=1)


def hedged(scheme: TangentScheme, station: int, x: Array, rng: np.random.Generator) -> Array:
    """One sample of the continuation value from each point, with its hedges and without: shape (2, n)."""
    paid, delta, gamma = scheme.walk(station, x, False, scheme.keys(rng, x.shape[1])).finish(
        lambda lanes: normals(rng, scheme.model.width, len(lanes))
    )
    return np.stack([paid - delta - gamma, paid])


def paired(
    scheme: TangentScheme, station: int, x: Array, shift: Array, rng: np.random.Generator, conditioned: bool
) -> Array:
    """Samples as from `hedged`, from x + shift and x - shift on common noise, of shape (2, 2, n).

    The second axis is the sign of the shift.
    """
    count = x.shape[1]
    walk = scheme.walk(station, np.hstack([x + shift, x - shift]), conditioned, np.tile(scheme.keys(rng, count), 2))
    paid, delta, gamma = walk.finish(lambda lanes: normals(rng, scheme.model.width, count).take(lanes % count, axis=1))
    return np.reshape([paid - delta - gamma, paid], (2, 2, count))


def bump_scales(scheme: TangentScheme, station: int, x: Array, share: float) -> Array:
    """Half-widths for central differences: a share of each coordinate's deviation over the time left.

    They are less next to a face or a boundary.
    """
    model, here = scheme.model, scheme.mesh.stations[station]
    spread = model.motion.dynamics.spread(here.moment, x) * math.sqrt(max(model.horizon - here.time, here.weight))
    spread = np.minimum(np.where(spread > 0, spread, np.inf), model.spread[:, None])
    return np.asarray(np.minimum(share * spread, model.room(here.moment, x) / 2))
