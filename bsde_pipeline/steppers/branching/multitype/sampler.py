"""Sample one step of multi-type trees at a chunk of grid points, and carry its noise along.

As in `reduced`, the first branching is forced, and each expectation is sampled on its own. Jumps add a fourth: the mean
over their marks at the root, which is most of their effect and needs no path.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bsde_pipeline.analysis.coupling import slope
from bsde_pipeline.arrays import Array, Function, fixed_generator
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.steppers.branching.interval import BATCH, ERROR_REPLICATES
from bsde_pipeline.steppers.branching.multitype.trees import Birth, Site, TypedForest, TypedParticle
from bsde_pipeline.steppers.branching.rules import Draw, Rule
from bsde_pipeline.steppers.branching.sampler import gauss_rule
from bsde_pipeline.steppers.branching.terms import Samples, Term, sample_terms
from bsde_pipeline.steppers.branching.trees import ROOT_DELAY
from bsde_pipeline.streams import Streams

_GUESS_MARKS = 8
_LEAST_LANDINGS = 128
"""A smaller first sample of the marks could miss a rare large one, and pass for zero variance."""
_MOST_EXPONENT = 50


@cache
def _even_marks(count: int) -> Array:
    """Normals of shape (count, samples) that are spread evenly in each row."""
    quantiles = ndtri((np.arange(_GUESS_MARKS) + 0.5) / _GUESS_MARKS)
    return fixed_generator().permuted(np.tile(quantiles, (count, 1)), axis=1)


def _root_site(forest: TypedForest, x: Array) -> Site:
    return Site(np.full((1, 1), forest.start + ROOT_DELAY * (forest.end - forest.start)), x[:, None], {}, {})


def _root(forest: TypedForest, node: Birth) -> TypedParticle:
    return forest.particle(node)._replace(t=np.full((1, 1), forest.start))


def _jump_pushes(forest: TypedForest, nodes: Sequence[Birth]) -> Array:
    pushes = np.zeros(forest.trends.shape)
    for own, node in enumerate(nodes):
        if forest.system.equations[own].jumps:
            pushes[own] = forest.jump_push(node, _even_marks(forest.mark_count(own))).mean(axis=0)
    return pushes


def guessed(forest: TypedForest, site: Site) -> TypedForest:
    """With its guesses at the roots, from a midpoint step whose means are taken by small fixed rules."""
    blank, duration = np.zeros((len(forest.species), site.x.shape[-1])), forest.end - forest.start
    forest, rates, leaves = replace(forest, rates=blank, trends=blank, jump_pushes=blank), blank.copy(), blank.copy()
    for own, species in enumerate(forest.species):
        node = forest.node(own, site)
        rows = [row[0] for row in forest.rows(node, {})]
        rates[own] = slope(partial(forest.evaluate, node), rows, own, species.size) - forest.jump_rate(own, site)
        leaves[own] = forest.leaves(_root(forest, node), species.paths.to_branchings.cubature()).mean(axis=0)
    guess = blank
    for _ in range(2):
        halfway = replace(forest, trends=guess / (2 * duration))
        nodes = [halfway.node(own, site) for own in range(len(blank))]
        pushes = np.concatenate([node.value for node in nodes]) + _jump_pushes(halfway, nodes)
        guess = leaves + (pushes + rates * (leaves - guess / 2)) * (duration * growth_ratio(rates * duration))
    forest = replace(forest, rates=rates, trends=guess / duration)
    return replace(forest, jump_pushes=_jump_pushes(forest, [forest.node(own, site) for own in range(len(blank))]))


class _Roots(NamedTuple):
    """One unknown's, with a function of them and of the random numbers."""

    function: "_Function"
    forest: TypedForest
    node: Birth

    def only(self, points: Array | slice) -> "_Roots":
        def cut(rows: Mapping[int, Array]) -> dict[int, Array]:
            return {number: values[..., points] for number, values in rows.items()}

        node, (t, x, levels, gradients) = self.node, self.node.site
        site = Site(t, x[..., points], cut(levels), cut(gradients))
        node = node._replace(origin=site, site=site, centres=cut(node.centres), value=node.value[..., points])
        return _Roots(self.function, self.forest.only(points), node)

    def __call__(self, draw: Draw, trees: Streams) -> Array:
        return self.function(self, draw, trees)

    @property
    def particle(self) -> TypedParticle:
        return _root(self.forest, self.node)

    def jump_surplus(self, normals: Array) -> Array:
        """What the jumps add at the root for these marks, beyond the guess."""
        return self.forest.jump_push(self.node, normals) - self.forest.jump_pushes[self.node.own]


_Function = Callable[[_Roots, Draw, Streams], Array]


def _leaves(roots: _Roots, draw: Draw, trees: Streams) -> Array:
    forest = roots.forest
    growth = np.exp(forest.rates[roots.node.own] * (forest.end - forest.start))
    return growth * forest.leaves(roots.particle, draw.normals, whole=True)


def _landings(roots: _Roots, draw: Draw, trees: Streams) -> Array:
    duration = roots.forest.end - roots.forest.start
    weight = duration * growth_ratio(roots.forest.rates[roots.node.own] * duration)
    surplus = (roots.jump_surplus(draw.marks) + roots.jump_surplus(-draw.marks)) * (weight / 2)
    return np.broadcast_to(surplus, (draw.marks.shape[1], len(weight)))


def _shift(roots: _Roots, draw: Draw, trees: Streams) -> Array:
    """Less what `_landings` covers, for the same marks, so that little of their noise is left."""
    forest, root = roots.forest, roots.particle
    node, weight = forest.branch(root, draw.fraction, draw.normals)
    return (forest.shift(root, node, draw.marks).mean(axis=0) - roots.jump_surplus(draw.marks)) * weight


def _offspring(roots: _Roots, draw: Draw, trees: Streams) -> Array:
    node, weight = roots.forest.branch(roots.particle, draw.fraction, draw.normals)
    choices, marks = ndtr(draw.marks[0]), draw.marks[1:]
    return roots.forest.offspring(node, choices, marks, trees.generator(), draw.child_normals).mean(axis=0) * weight


@dataclass(frozen=True)
class SystemSampler:
    """All that a step's tasks share."""

    forest: TypedForest
    leaves: Samples
    driver: Samples
    streams: Streams
    tracks_noise: bool
    later_errors: Sequence[Function]
    """For each unknown, draws of the Monte Carlo error in φ, of shape (replicates, *batch). There may be none."""

    def __call__(self, x: Array, drifts: Mapping[int, Array], targets: Array) -> Array:
        """The value, its standard error, the samples, the effort and any replicates: each of shape (unknowns, n)."""
        parts = []
        for first in range(0, x.shape[1], BATCH):
            batch = slice(first, first + BATCH)
            forest = replace(self.forest, drifts={own: drift[:, batch] for own, drift in drifts.items()})
            site = _root_site(forest, np.ascontiguousarray(x[:, batch]))
            parts.append(self._sample(guessed(forest, site), site, targets[:, batch]))
        return np.concatenate(parts, axis=-1)

    def _sample(self, forest: TypedForest, site: Site, targets: Array) -> Array:
        nodes, rows = [forest.node(own, site) for own in range(len(targets))], []
        for node, target in zip(nodes, targets, strict=True):
            root = _root(forest, node)
            found = sample_terms(
                (root.centre + forest.linear(root, np.zeros(())))[0], self._terms(forest, node), target
            )
            rows.append([*found[:4], *(found.replicates if self.tracks_noise else ())])
        result = np.swapaxes(rows, 0, 1)
        if self.later_errors:
            result[4:] += self._carried(forest, nodes).swapaxes(0, 1)
        return result

    def _terms(self, forest: TypedForest, node: Birth) -> Iterator[Term]:
        own, species, marks = node.own, forest.species[node.own], forest.mark_count(node.own)
        paths, inner, jumps = species.paths, species.paths.to_branchings, len(forest.system.equations[own].jumps)
        reads = max(len(forest.reads(node)), 1) + jumps
        landings = self.leaves._replace(first=max(self.leaves.first, _LEAST_LANDINGS))

        def term(number: int, function: _Function, rule: Rule, samples: Samples, cost: float, share: float) -> Term:
            roots, streams = _Roots(function, forest, node), self.streams.under(own, number)
            return Term(roots, rule, streams, samples, cost, share, skewed=function is not _leaves)

        yield term(0, _leaves, Rule(paths, timed=False, controlled=True), self.leaves, 0.6, 0.25)
        if marks:
            rule = Rule(paths, timed=False, controlled=False, marks=marks, still=True)
            yield term(1, _landings, rule, landings, 0.6 * jumps, 0.3)
        yield term(
            2, _shift, Rule(inner, timed=True, controlled=True, marks=marks), self.driver, 0.8 + 0.7 * reads, 0.4
        )
        if species.feeds:
            rule = Rule(inner, timed=True, controlled=False, child=True, marks=1 + marks)
            yield term(3, _offspring, rule, self.driver, 6 + reads, 1)

    def _carried(self, forest: TypedForest, nodes: Sequence[Birth]) -> Array:
        """The later error replicates, moved as errors are: averaged over the paths, grown at the rate λ, and fed by
        those of the other unknowns and of the places where jumps land. Shape (unknowns, replicates, points)."""
        duration, moved, landed = forest.end - forest.start, [], []
        exponents = np.minimum(forest.rates[:, None] * duration, _MOST_EXPONENT)
        for own, node in enumerate(nodes):
            normals, weights = gauss_rule(forest.species[own].paths)
            ends = forest.advance(_root(forest, node), duration, node.site.x, normals, whole=True)
            moved.append((weights * self.later_errors[own](ends)).sum(axis=1))
            landed.append(np.zeros((ERROR_REPLICATES, ends.shape[-1])))
            for jump in forest.system.equations[own].jumps:
                birth = forest.landed(own, jump, node.site, _even_marks(forest.mark_count(own)))
                errors = {number: self.later_errors[number](birth.site.x) for number in forest.reads(birth)}
                landed[own] += (jump.rate_at(*node.site[:2]) * _response(forest, birth, errors)).mean(axis=1)
        carried = later = np.array(moved)
        for _ in range(2):
            halfway, fed = (later + carried)[:, :, None] / 2, np.array(landed)
            for own, node in enumerate(nodes):
                others = {number: halfway[number] for number in forest.reads(node) if number != own}
                fed[own] += _response(forest, node, others)[:, 0]
            carried = np.exp(exponents) * later + duration * growth_ratio(exponents) * fed
        return carried


def _response(forest: TypedForest, birth: Birth, errors: Mapping[int, Array]) -> Array:
    """What replicates of small errors in some unknowns change of a driver or a jump's value."""
    changed = forest.evaluate(birth, forest.rows(birth, errors)) if errors else birth.value[None]
    return finite_or_zero(changed - birth.value[None])
