"""A sum of products of one-dimensional functions, arranged so that products with a common start share it."""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array


class ProductTree(NamedTuple):
    """What a kernel walks. It keeps one row of values per axis and function; row 0 is the constant 1.

    A term is a prefix, which is a product of rows, times one more row and a coefficient.
    """

    starts: Array  # (d + 1,): the row of each axis's first function
    prefixes: Array  # (m, 4), depth first: factors, the last factor's row, first term, end of terms
    term_rows: Array  # (terms,)
    term_of: Array  # (n,): the term of each multi-index


def product_tree(indices: Array) -> ProductTree:
    """The tree of multi-indices of shape (n, d), in which 0 means no factor."""
    starts = np.concatenate([[1], 1 + np.cumsum(indices.max(axis=0))]).astype(np.int64)
    children: dict[tuple[int, ...], list[tuple[int, int]]] = {(): []}
    for position, row in enumerate(np.where(indices > 0, indices + starts[:-1] - 1, 0).tolist()):
        factors = tuple(filter(None, row)) or (0,)
        for length in range(1, len(factors)):
            children.setdefault(factors[:length], [])
        children[factors[:-1]].append((factors[-1], position))
    prefixes: list[tuple[int, int, int, int]] = []
    term_rows: list[int] = []
    term_of = np.empty(len(indices), np.int64)
    for prefix in sorted(children):
        first = len(term_rows)
        for row, position in sorted(children[prefix]):
            term_of[position] = len(term_rows)
            term_rows.append(row)
        prefixes.append((len(prefix), prefix[-1] if prefix else 0, first, len(term_rows)))
    return ProductTree(starts, np.array(prefixes, np.int64), np.array(term_rows, np.int64), term_of)
