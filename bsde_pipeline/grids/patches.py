"""The layout in which a quadratic sparse interpolant is evaluated.

Fix one basis function along each axis but the last two. The basis functions over those two then sum to a piecewise
biquadratic on the finest of their meshes. So one lookup of nine adjacent coefficients, a patch, stands for tens of
scattered surpluses.
"""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.grids.hierarchy import cell_of, level_of
from bsde_pipeline.grids.kernels import PATCH, patch_kernel
from bsde_pipeline.grids.products import product_tree

_MOST_HALVINGS = 8
"""Of a mesh that merges all levels of both axes. A finer one would outgrow the cache, and merges one axis's alone."""


class Patches(NamedTuple):
    tree: tuple[Array, ...]
    """What `hierarchical_kernel` walks: a product tree whose last factor is a mesh, each term's first patch, and how
    often each mesh is halved along its two axes."""
    spans: Array
    """Shape (points, 4): the first patch under a basis function, its rows and columns of them, and a row's stride."""
    parabolas: Array
    """Shape (points, 2, 3): that function along the last two axes, in powers of the coordinate."""
    total: int

    def filled(self, surpluses: Array) -> Array:
        patches = np.zeros((self.total, PATCH))
        patch_kernel(surpluses, self.spans, self.parabolas, patches)
        return patches


def patches_of(nodes: Array) -> Patches:
    """For nodes of shape (points, d). A single axis gets a second one, along which the interpolant is constant."""
    nodes = np.pad(nodes, [(0, 0), (max(2 - nodes.shape[1], 0), 0)])
    levels, cells = level_of(nodes), cell_of(nodes)
    halvings, slots = np.maximum(levels - 1, 0), np.where(levels > 1, levels + 1, nodes)[:, :-2]
    own = halvings[:, -2:]
    merged = _largest_in_group(own, np.column_stack([slots, 0 * own[:, 0]]))
    by_row = _largest_in_group(own, np.column_stack([slots, own[:, 0]]))
    depths = np.where(merged.sum(axis=1, keepdims=True) <= _MOST_HALVINGS, merged, by_row)
    meshes, mesh_of = np.unique(depths, axis=0, return_inverse=True)
    terms, index = np.unique(np.column_stack([slots, 1 + mesh_of.ravel()]), axis=0, return_inverse=True)
    tree = product_tree(terms)
    term_of, lengths = tree.term_of[index.ravel()], np.zeros(len(terms), np.int64)
    lengths[term_of] = 1 << (halvings[:, :-2].sum(axis=1) + depths.sum(axis=1))
    tables, place = np.cumsum(lengths) - lengths, np.zeros(len(nodes), np.int64)
    digits = np.hstack([cells[:, :-2], cells[:, -2:] << (depths - own)])
    for digit, bits in zip(digits.T, np.hstack([halvings[:, :-2], depths]).T, strict=True):
        place = (place << bits) + digit
    spans = np.column_stack([tables[term_of] + place, 1 << (depths - own), 1 << depths[:, 1]])
    return Patches((*tree[:3], tables, meshes), spans, _parabolas(nodes[:, -2:]), int(lengths.sum()))


def _largest_in_group(values: Array, keys: Array) -> Array:
    """For each row of values, the largest in each column among the rows that have the same row of keys."""
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    largest = np.zeros_like(values)
    np.maximum.at(largest, group, values)
    return largest[group]


def _parabolas(nodes: Array) -> Array:
    """1 - ((s - centre)/radius)² on an inner node's support, 1 for the midpoint, and s(s ± 1)/2 for the ends."""
    radius = 2.0 ** (1 - level_of(nodes))
    centre = (2 * cell_of(nodes) + 1) * radius - 1
    inner = np.stack([radius**2 - centre**2, 2 * centre, -np.ones(nodes.shape)], axis=-1) / radius[..., None] ** 2
    first_three = np.array([[1, 0, 0], [0, -0.5, 0.5], [0, 0.5, 0.5]])
    return np.where(nodes[..., None] > 2, inner, first_three[nodes % 3])
