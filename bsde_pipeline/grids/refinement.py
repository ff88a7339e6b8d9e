"""Grow a sparse grid where its hierarchical surpluses are large."""

import numpy as np

from bsde_pipeline.arrays import Array, root_mean_square
from bsde_pipeline.grids.hierarchy import level_of, nodes_of_levels
from bsde_pipeline.grids.sparse import SparseGrid

_NOISE_MARGIN = 6


def significant_surpluses(grid: SparseGrid, values: Array, replicates: Array) -> Array:
    """The size of each surplus, or 0 where noise could have made it. `replicates` holds draws of that noise."""
    sizes = np.abs(grid.surpluses(values))
    noise = root_mean_square(np.array([grid.surpluses(replicate) for replicate in replicates]))
    return np.where(sizes > _NOISE_MARGIN * noise, sizes, 0.0)


def refine(grid: SparseGrid, marked: Array, manner: str) -> SparseGrid:
    """The grid with the marked points' children added: point by point ("local") or level by level ("dimension")."""
    nodes = _refine_points(grid, marked) if manner == "local" else _refine_levels(grid, marked)
    return type(grid)(grid.axes, nodes)


def _moved(rows: Array, axis: int, values: Array | int) -> Array:
    moved = rows.copy()
    moved[:, axis] = values
    return moved


def _refine_points(grid: SparseGrid, marked: Array) -> Array:
    parents, found = grid.nodes[marked], [grid.nodes]
    for axis, node in enumerate(parents.T):
        for side in (0, 1):
            child = np.select([node == 0, node < 3], [1 + side, node + 2], 2 * node - 1 + side)
            children = _moved(parents, axis, child)
            found.append(children[np.maximum(level_of(children) - 1, 0).sum(axis=1) < grid.deepest])
    nodes = np.unique(np.concatenate(found), axis=0)
    for axis in range(nodes.shape[1]):  # A surplus needs all of a point's ancestors, and both ends.
        found, rest = [nodes], nodes
        while len(rest := rest[rest[:, axis] > 4]):
            rest = np.unique(_moved(rest, axis, (rest[:, axis] + 1) // 2), axis=0)
            found.append(rest)
        found += [_moved(nodes[nodes[:, axis] > 0], axis, root) for root in (0, 1, 2)]
        nodes = np.unique(np.concatenate(found), axis=0)
    return nodes


def _refine_levels(grid: SparseGrid, marked: Array) -> Array:
    """Gerstner and Griebel's rule: a level vector joins once each of its predecessors is marked or lies below one."""
    levels = level_of(grid.nodes)
    active = np.unique(levels[marked], axis=0)
    for axis in range(levels.shape[1]):
        lowered = [_moved(active, axis, np.minimum(active[:, axis], top)) for top in range(levels[:, axis].max() + 1)]
        active = np.unique(np.concatenate(lowered), axis=0)
    known, steps = set(map(tuple, active)), np.eye(levels.shape[1], dtype=int)
    joining = [
        vector
        for vector in np.unique((active[:, None] + steps).reshape(-1, len(steps)), axis=0)
        if np.maximum(vector - 1, 0).sum() < grid.deepest
        and all(tuple(before) in known for before in vector - steps[vector > 0])
    ]
    return nodes_of_levels(np.unique(np.vstack([levels, *joining]), axis=0))
