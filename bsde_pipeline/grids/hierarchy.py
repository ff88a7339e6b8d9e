"""The nested one-dimensional nodes that sparse grids are made of, and sets of their multi-indices.

Node 0 is the midpoint (level 0), nodes 1 and 2 are the ends (level 1), and level l > 1 holds nodes 2^(l-1) + 1 to 2^l,
which halve the gaps between all earlier ones. A set of nodes has shape (n, d).
"""

import math
from collections.abc import Iterator

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator

DEEPEST = 16


def level_of(node: Array) -> Array:
    return np.where(node < 2, node, np.frexp(node - 1)[1])


def cell_of(node: Array) -> Array:
    """A node's position among those of its level, from level 2 on."""
    return np.where(node > 2, node - 1 - (1 << np.maximum(level_of(node) - 1, 0)), 0)


def fraction_of(node: Array) -> Array:
    """A node's position in [0, 1]."""
    return np.where(node > 2, (2 * cell_of(node) + 1) / 2.0 ** level_of(node), np.array([0.5, 0, 1])[node % 3])


def node_at(fraction: Array) -> Array:
    ticks = np.rint(fraction * 2**DEEPEST).astype(np.int64)
    stride = np.maximum(ticks & -ticks, 1)
    deep = 2**DEEPEST // (2 * stride) + 1 + ticks // (2 * stride)
    return np.select([ticks == 2 ** (DEEPEST - 1), ticks == 0, ticks == 2**DEEPEST], [0, 1, 2], deep)


def _level_size(level: int) -> int:
    return (1, 2)[level] if level < 2 else 2 ** (level - 1)


def regular_size(dimension: int, budget: int, free: int) -> int:
    """The number of nodes in `regular_nodes`, without building them."""
    counts = [1] + [0] * budget  # by cost
    for _ in range(dimension):
        counts = [
            sum(_level_size(level) * counts[cost - max(level - free, 0)] for level in range(cost + free + 1))
            for cost in range(budget + 1)
        ]
    return sum(counts)


def regular_nodes(dimension: int, budget: int, free: int) -> Array:
    """All nodes whose levels, each less `free`, sum to at most `budget`."""

    def levels(axes: int, left: int) -> Iterator[tuple[int, ...]]:
        if axes == 0:
            yield ()
            return
        for level in range(left + free + 1):
            for rest in levels(axes - 1, left - max(level - free, 0)):
                yield (level, *rest)

    return nodes_of_levels(np.array(list(levels(dimension, budget))))


def nodes_of_levels(levels: Array) -> Array:
    """Every node of the given level vectors, of shape (m, d)."""
    blocks = []
    for vector in levels:
        active = np.flatnonzero(vector)
        sizes = [_level_size(level) for level in vector[active]]
        block = np.zeros((math.prod(sizes), len(vector)), np.int64)
        first = np.where(vector[active] > 1, 2 ** (vector[active] - 1) + 1, 1)
        block[:, active] = np.indices(sizes).reshape(len(sizes), len(block)).T + first
        blocks.append(block)
    return np.concatenate(blocks)


class NodeIndex:
    """Finds nodes in a set, through 64-bit hashes."""

    def __init__(self, nodes: Array) -> None:
        self._nodes = nodes
        self._factors = fixed_generator().integers(1, 2**63, len(nodes.T), dtype=np.int64)
        self._keys: Array = (nodes * self._factors).sum(axis=1)
        self._order = np.argsort(self._keys)
        self._sorted = self._keys[self._order]

    def along(self, rows: Array, axis: int, node: Array) -> Array:
        """The rows that equal `rows` but have `node` on one axis, or -1 where the set has none."""
        keys = self._keys[rows] + (node - self._nodes[rows, axis]) * self._factors[axis]
        found = np.minimum(np.searchsorted(self._sorted, keys), len(self._sorted) - 1)
        return np.where(self._sorted[found] == keys, self._order[found], -1)
