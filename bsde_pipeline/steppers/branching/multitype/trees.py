"""Recentred trees whose particles have a type: one for each unknown of a system.

A particle of type i moves by unknown i's dynamics, and its leaf reads φ_i. Unknown i changes at the rate

    F = f_i(t, x, y) + Σ rate·E[value(t, x, J, y where the jump lands) - y_i].

For a guess c of all the unknowns, any rate λ and any push b, with τ = end - t,

    v_i(t, x) - c_i = e^{λτ} E[φ_i(X_τ) - c_i] + b (e^{λτ} - 1)/λ + ∫ e^{λs} E[shift + offspring] ds,
    shift = F(c') - b - λ (c'_i - c_i),    offspring = -λ W_i + Σ_α ∂^α F(c') W^α / α!,

where primes belong to the node at (t + s, X_s), and W^α is a product of independent estimates of v_j - c'_j, α_j of
them for each type j. A branching draws the multi-index α at random. If it draws a jump, its children start where that
lands; the usual jump has just one, of the parent's type.

∂^α F·W^α is taken as a central difference along each child's W in turn. That is exact for a quadratic, costs the same
for any number of unknowns, and stays bounded across a kink.

Arrays have the batch shape (..., samples, points). Random numbers vary along `samples` alone: all points share them.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.coupling import Feed
from bsde_pipeline.arrays import Array, Function, Time, column
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.model.system import Rows, System
from bsde_pipeline.problem.finite import all_finite, finite_or_zero, require_finite
from bsde_pipeline.problem.jumps import Jump
from bsde_pipeline.steppers.branching.interval import Localiser
from bsde_pipeline.steppers.branching.multitype.spherical import spherical_rule
from bsde_pipeline.steppers.branching.steering import advance_with_drift
from bsde_pipeline.steppers.branching.trees import Thinning, antithetic

_RETREAT = 1e-3
"""Of an unknown's size: how far beside the localiser to look for a value at which a coefficient exists."""
MOST_SPHERICAL = 3
"""Dimensions. Above these, 2d + 1 leaves for each child cost more than the noise that they spare."""
_UNREAD = np.zeros(1)


class Species(NamedTuple):
    """One unknown on one step."""

    paths: Paths
    terminal: Function
    localiser: Localiser
    gradient: Function | None
    """∇u at the step's end, if a driver reads it."""
    size: float
    feeds: Sequence[Feed]
    """What a branching chooses from for its first child."""
    odds: Array
    """The chance of each."""


class Site(NamedTuple):
    """Where particles are, with the localisers and gradients that have been read there so far, by unknown."""

    t: Array  # (samples, 1)
    x: Array  # (d, ..., samples, points)
    levels: dict[int, Array]
    gradients: dict[int, Array]

    def only(self, samples: Array) -> "Site":
        t, x, levels, gradients = self
        return Site(_take(t, samples), _take(x, samples), _take_each(levels, samples), _take_each(gradients, samples))


class Birth(NamedTuple):
    """A function of the unknowns about their centres: an unknown's driver, or the value of one of its jumps."""

    own: int
    jump: Jump | None
    origin: Site
    marks: Array  # (marks, ..., samples, 1)
    site: Site
    """Where the unknowns are read and the children start."""
    centres: Mapping[int, Array]
    value: Array
    """At the centres."""

    def only(self, samples: Array) -> "Birth":
        if len(samples) == len(self.site.t):
            return self
        site = self.site.only(samples)
        origin, marks = (self.origin.only(samples), _take(self.marks, samples)) if self.jump else (site, self.marks)
        centres, value = _take_each(self.centres, samples), _take(self.value, samples)
        return Birth(self.own, self.jump, origin, marks, site, centres, value)


class TypedParticle(NamedTuple):
    own: int
    t: Array
    x: Array
    centre: Array
    push: Array
    """b: the driver at the centres, plus a guess of what the jumps add."""

    def only(self, samples: Array) -> "TypedParticle":
        return TypedParticle(self.own, *(_take(one, samples) for one in self[1:]))


def _take(values: Array, samples: Array) -> Array:
    return np.take(values, samples, axis=-2)


def _take_each(rows: Mapping[int, Array], samples: Array) -> dict[int, Array]:
    return {number: _take(values, samples) for number, values in rows.items()}


@dataclass(frozen=True)
class TypedForest:
    """The trees of one step from some grid points. The last four fields are guesses made at those points, with a row
    for each unknown. They set the variance, and leave the mean as it is up to terms of high order."""

    system: System
    start: float
    end: float
    species: tuple[Species, ...]
    degree: int
    thinning: Thinning
    drifts: Mapping[int, Array] = field(default_factory=dict)
    """β = ∂f/∂∇u of shape (d, points), for each driver that reads its own gradient. See `steering`."""
    rates: Array = field(default_factory=lambda: _UNREAD)
    """λ."""
    trends: Array = field(default_factory=lambda: _UNREAD)
    """(v - localiser)/τ, which moves the centres closer to v."""
    jump_pushes: Array = field(default_factory=lambda: _UNREAD)

    def only(self, points: Array | slice) -> "TypedForest":
        return replace(
            self,
            drifts={own: drift[:, points] for own, drift in self.drifts.items()},
            rates=self.rates[:, points],
            trends=self.trends[:, points],
            jump_pushes=self.jump_pushes[:, points],
        )

    def mark_count(self, own: int) -> int:
        """All kinds of jump take their marks from the same normals."""
        return max((len(jump.laws) for jump in self.system.equations[own].jumps), default=0)

    # The driver and the jumps at a site

    def node(self, own: int, site: Site) -> Birth:
        return self._centred(Birth(own, None, site, _UNREAD, site, {}, _UNREAD))

    def landed(self, own: int, jump: Jump, origin: Site, normals: Array) -> Birth:
        """`normals`, of shape (marks or more, samples), give the marks."""
        gaps = tuple(range(1, origin.x.ndim - 2))
        marks = np.expand_dims(jump.marks(normals[: len(jump.laws)]), (*gaps, -1))
        site = origin
        if jump.state is not None:
            x = self.system.landing(own, jump, origin.t, origin.x, marks)
            site = Site(origin.t, self.species[own].paths.dynamics.confine(x), {}, {})
        return self._centred(Birth(own, jump, origin, marks, site, {}, _UNREAD))

    def jump_push(self, node: Birth, normals: Array) -> Array:
        """Σ rate·(value - y) at the centres, for one draw of the marks."""
        own, site, total = node.own, node.site, np.zeros(())
        for jump in self.system.equations[own].jumps:
            change = self.landed(own, jump, site, normals).value - node.centres[own]
            total = total + jump.rate_at(site.t, site.x) * change
        return total

    def jump_rate(self, own: int, site: Site) -> Array:
        return sum((jump.rate_at(site.t, site.x) for jump in self.system.equations[own].jumps), np.zeros(()))

    def reads(self, birth: Birth) -> tuple[int, ...]:
        return (
            self.system.reads[birth.own] if birth.jump is None else self.system.reads_at_landing(birth.own, birth.jump)
        )

    def rows(self, birth: Birth, changes: Mapping[int, Array]) -> list[Array]:
        """The centres as `evaluate` takes them, after some changes that have a further first axis."""
        rows = [_UNREAD] * len(self.species)
        for number, centre in birth.centres.items():
            rows[number] = centre + changes[number] if number in changes else centre[None]
        return rows

    def evaluate(self, birth: Birth, y: Rows) -> Array:
        """For rows of y with a further first axis. A driver comes less what `advance` takes as a drift."""
        own, (t, x, _, known) = birth.own, birth.origin
        if birth.jump is not None:
            return self.system.jump_value(own, birth.jump, t, x[:, None], birth.marks[:, None], y)
        gradients = {}
        for number in self.system.reads_gradients[own]:
            if number not in known:
                known[number] = self.species[number].gradient(x)  # type: ignore[misc]
            gradients[number] = known[number][:, None]
        value = self.system.driver(own, t, x[:, None], y, gradients)
        return value - (self._drift(own, x) * known[own]).sum(axis=0) if own in self.drifts else value

    def _centred(self, birth: Birth) -> Birth:
        """With its centres and its value there. Where that does not exist, they retreat to the localiser or beside."""
        t, x, levels, _ = birth.site
        numbers = dict.fromkeys((birth.own, *self.reads(birth)))
        for number in numbers.keys() - levels.keys():
            levels[number] = self.species[number].localiser(t, x)
        centres = {number: levels[number] + self.trends[number] * (self.end - t) for number in numbers}
        for side in (0, 1, -1, None):
            birth = birth._replace(centres=centres)
            value = self.evaluate(birth, self.rows(birth, {}))
            value = np.broadcast_to(value, np.broadcast_shapes(value.shape, (1, *centres[birth.own].shape)))[0]
            if side is None or all_finite(value):
                break
            beside = {number: levels[number] + side * _RETREAT * self.species[number].size for number in numbers}
            centres = {number: np.where(np.isfinite(value), centres[number], beside[number]) for number in numbers}
        name = f"{birth.jump.name}.value" if birth.jump else "driver"
        return birth._replace(value=require_finite(name, value, t, birth.origin.x, levels[birth.own]))

    # One particle

    def particle(self, node: Birth) -> TypedParticle:
        own = node.own
        return TypedParticle(own, node.site.t, node.site.x, node.centres[own], node.value + self.jump_pushes[own])

    def _drift(self, own: int, x: Array) -> Array:
        return np.expand_dims(self.drifts[own], tuple(range(1, x.ndim - 1)))

    def advance(
        self, particle: TypedParticle, duration: Time, x: Array, normals: Iterable[Array], whole: bool
    ) -> Array:
        """Only a root's `whole` path to its leaf needs the scheme's full order."""
        own, paths = particle.own, self.species[particle.own].paths
        drift = self._drift(own, x) if own in self.drifts else None
        return advance_with_drift(paths if whole else paths.to_branchings, particle.t, duration, x, normals, drift)

    def leaves(self, particle: TypedParticle, normals: Iterable[Array], whole: bool = False) -> Array:
        """An estimate of E[φ(X_τ)] - c."""
        signed = antithetic(normals, particle.x)
        ends = self.advance(particle, self.end - particle.t, particle.x[:, None], signed, whole)
        values = self.species[particle.own].terminal(ends)
        return (values[0] + values[1]) * 0.5 - particle.centre

    def _spread(
        self, particle: TypedParticle, duration: Array, normals: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """A descendant's places after `duration`, on a new first batch axis, with weights that give an unbiased mean.

        A descendant has neither a net nor a control variate, so this rule alone must cancel the noise of low order.
        """
        x = particle.x
        if len(x) > MOST_SPHERICAL:
            nodes, weights = np.stack([normals, -normals], axis=2), np.full((2, 1), 0.5)
        else:
            nodes, weights = spherical_rule(normals, len(x), rng)
        shape = (len(weights), *(1,) * (x.ndim - 3), -1, 1)
        ends = self.advance(particle, duration, x[:, None], nodes.reshape(*normals.shape[:2], *shape), whole=False)
        return ends, weights.reshape(shape)

    def linear(self, particle: TypedParticle, leaves: Array) -> Array:
        """v - c if F were b + λ(y - c)."""
        left, rate = self.end - particle.t, self.rates[particle.own]
        return leaves + (particle.push + rate * leaves) * (left * growth_ratio(rate * left))

    def branch(self, particle: TypedParticle, fraction: Array, normals: Iterable[Array]) -> tuple[Birth, Array]:
        """The antithetic pair of nodes at a fraction of the time left, and the weight τ e^{λs} of their integrand."""
        left = self.end - particle.t
        wait = left * fraction[:, None]
        x = self.advance(particle, wait, particle.x[:, None], antithetic(normals, particle.x), whole=False)
        node = self.node(particle.own, Site(particle.t + wait, x, {}, {}))
        return node, left * np.exp(self.rates[particle.own] * wait)

    def shift(self, parent: TypedParticle, node: Birth, normals: Array) -> Array:
        """`normals` give the marks of the jumps."""
        own = parent.own
        tangent = parent.push + self.rates[own] * (node.centres[own] - parent.centre)
        return node.value + self.jump_push(node, normals) - tangent

    # Its descendants

    def offspring(
        self, node: Birth, choices: Array, normals: Array, rng: np.random.Generator, first_normals: Array | None = None
    ) -> Array:
        """`choices` are uniform, and pick each first child. `first_normals` drive that child's leaves."""
        own, species, result = node.own, self.species[node.own], np.zeros(node.value.shape)
        picked = np.searchsorted(np.cumsum(species.odds)[:-1], choices)
        types = np.array([feed.source for feed in species.feeds])[picked]
        for number in dict.fromkeys(feed.jump for feed in species.feeds):
            chosen = np.flatnonzero(np.array([feed.jump == number for feed in species.feeds])[picked])
            if not len(chosen):
                continue
            birth, weight = node.only(chosen), 1 / species.odds[picked[chosen], None]
            if number is not None:
                jump, site = self.system.equations[own].jumps[number], birth.site
                birth, weight = self.landed(own, jump, site, normals[:, chosen]), weight * jump.rate_at(site.t, site.x)
            first = None if first_normals is None else first_normals[..., chosen]
            result[..., chosen, :] = weight * self._expansion(birth, types[chosen], rng, first)
        return result

    def _expansion(self, birth: Birth, types: Array, rng: np.random.Generator, first_normals: Array | None) -> Array:
        """The terms of the expansion whose first child has one of these types, one for each sample."""
        reads, chance, count = self.reads(birth), self.thinning.next_child, len(types)
        curved = bool(reads) and (birth.jump is None or birth.jump.value is not None)
        uniform = rng.random(count)
        having = [np.arange(count), *(np.flatnonzero(uniform < chance**k) for k in range(1, self.degree) if curved)]
        kinds = [types, *(np.array(reads)[rng.integers(len(reads), size=len(parents))] for parents in having[1:])]
        children = self._children(birth, np.concatenate(having), np.concatenate(kinds), rng, first_normals)
        broods = np.split(children, np.cumsum([*map(len, having)])[:-1], axis=-2)
        result = np.zeros(birth.value.shape)
        for order, parents in enumerate(having):
            if len(parents) and reads:
                places = [np.searchsorted(earlier, parents) for earlier in having[: order + 1]]
                steps = [(kind[at], _take(brood, at)) for kind, brood, at in zip(kinds, broods, places, strict=False)]
                result[..., parents, :] += self._difference(birth.only(parents), steps) * (len(reads) / chance) ** order
        if birth.jump is not None:
            return result + 0 * broods[0]  # A child that has overflowed must not pass for a value that does not exist.
        discount = self.rates[birth.own] + self.jump_rate(birth.own, birth.site)
        return result - discount * (types == birth.own)[:, None] * broods[0]

    def _difference(self, birth: Birth, steps: Sequence[tuple[Array, Array]]) -> Array:
        """The mixed central difference along k children, each given by its types and its W, over k!.

        It counts as 0 where it reaches beyond the values for which the function exists.
        """
        signs, changes = np.array([*itertools.product((1, -1), repeat=len(steps))]).T, dict[int, Array]()
        for row, (types, deviations) in zip(signs, steps, strict=True):
            for number in np.unique(types).tolist():
                change = column(row / 2, deviations.ndim + 1) * (deviations * (types == number)[:, None])
                changes[number] = changes[number] + change if number in changes else change
        values = np.broadcast_to(self.evaluate(birth, self.rows(birth, changes)), (signs.shape[1], *birth.value.shape))
        weights = column(signs.prod(axis=0) / math.factorial(len(steps)), values.ndim)
        return finite_or_zero((weights * values).sum(axis=0))

    def _children(
        self, birth: Birth, parents: Array, types: Array, rng: np.random.Generator, first_normals: Array | None
    ) -> Array:
        """W for each child. Those of one type grow as one batch. `first_normals` serve the first of the children."""
        *lead, _, points = birth.value.shape
        result = np.empty((*lead, len(parents), points))
        for own in np.unique(types).tolist():
            chosen = np.flatnonzero(types == own)
            normals = self._normals(own, len(chosen), rng)
            if first_normals is not None:
                given, d = chosen[chosen < first_normals.shape[-1]], len(birth.site.x)
                normals[:, :d, : len(given)] = first_normals[:, :d, given]
            child = self.particle(self.node(own, birth.site.only(parents[chosen])))
            beside = child.centre - _take(birth.centres[own], parents[chosen])
            result[..., chosen, :] = beside + self.deviation(child, normals, rng)
        return result

    def _normals(self, own: int, count: int, rng: np.random.Generator) -> Array:
        paths = self.species[own].paths.to_branchings
        return rng.standard_normal((paths.substeps, paths.method.width, count))

    def deviation(self, particle: TypedParticle, normals: Array, rng: np.random.Generator) -> Array:
        """One tree's estimate of v - c."""
        left = self.end - particle.t
        ends, weights = self._spread(particle, left, normals, rng)
        result = self.linear(
            particle, (weights * self.species[particle.own].terminal(ends)).sum(axis=0) - particle.centre
        )
        chance = np.minimum(self.thinning.density / (self.end - self.start) * left, 1)
        chosen = np.flatnonzero(rng.random(len(left)) < chance[:, 0])
        if len(chosen):
            wait = left[chosen] * rng.random((len(chosen), 1))
            weight = left[chosen] / chance[chosen] * np.exp(self.rates[particle.own] * wait)
            result[..., chosen, :] += weight * self._branching(particle.only(chosen), wait, rng)
        return result

    def _branching(self, parent: TypedParticle, wait: Array, rng: np.random.Generator) -> Array:
        """An estimate of shift + offspring after a wait."""
        own, t, count = parent.own, parent.t + wait, len(wait)
        normals, marks = self._normals(own, count, rng), rng.standard_normal((self.mark_count(own), count))
        x, weights = self._spread(parent, wait, normals, rng)
        around = self.node(own, Site(t, x, {}, {}))
        shifts = [self.shift(parent, around, sign * marks) for sign in (1, -1)[: 1 + bool(len(marks))]]
        shift = (weights * sum(shifts)).sum(axis=0) / len(shifts)
        if not self.species[own].feeds:
            return shift
        noise = normals.reshape(*normals.shape[:2], *(1,) * (parent.x.ndim - 3), count, 1)
        node = self.node(own, Site(t, self.advance(parent, wait, parent.x, noise, whole=False), {}, {}))
        return shift + self.offspring(node, rng.random(count), marks, rng)
