"""Cut the range of y into pieces, each with a kernel φ_j."""

from collections.abc import Sequence

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel

OVERLAP = 0.02
"""How far a kernel φ_j reaches into its neighbour, as a share of the narrower piece."""


class Partition:
    """Pieces between increasing edges, with trapezoidal kernels. The outermost pieces go on for ever."""

    def __init__(self, edges: Array) -> None:
        self.edges = edges
        widths = np.diff(edges)
        self._reach = np.concatenate([[0], OVERLAP * np.minimum(widths[:-1], widths[1:]), [0]])

    def locate(self, level: Array) -> tuple[Array, Array, Array, Array]:
        """For levels of shape (n,): each one's piece; then the few in an overlap, their other piece and its φ_j."""
        piece, shared, other = np.empty((3, len(level)), np.int64)
        weight = np.empty(len(level))
        count = _locate(level, self.edges, self._reach, piece, shared, other, weight)
        return piece, shared[:count], other[:count], weight[:count]

    def kernels(self, level: Array) -> Array:
        """φ_j(level), of shape (pieces, n)."""
        piece, shared, other, weight = self.locate(level)
        values = np.zeros((len(self.edges) - 1, len(level)))
        values[piece, np.arange(len(level))] = 1
        values[piece[shared], shared], values[other, shared] = 1 - weight, weight
        return values


def partition(core: tuple[float, float], whole: tuple[float, float], pieces: int, cuts: Sequence[float]) -> Partition:
    """Equal pieces over `core`, ever wider ones out to `whole`, and an edge at each of `cuts`."""
    width = (core[1] - core[0]) / pieces
    edges = list(np.linspace(*core, pieces + 1))
    for way, start, stop in ((-1, core[0], whole[0]), (1, core[1], whole[1])):
        edge = start
        while way * (stop - edge) > 0:
            stride = width * (1 + abs(edge - start) / (core[1] - core[0]))
            if way * (stop - edge) < stride / 2:
                edges.remove(edge)  # A sliver's high coefficients would be rounding noise.
            edge = stop if way * (stop - edge) < stride else edge + way * stride
            edges.append(edge)
    ends = min(edges), max(edges)
    inside = [cut for cut in cuts if ends[0] + width / 1000 < cut < ends[1] - width / 1000]
    kept = [edge for edge in edges if edge in ends or all(abs(edge - cut) > width / 3 for cut in inside)]
    return Partition(np.unique([*kept, *inside]))


def load_kernels() -> None:
    """Have Numba start up now, and not in the middle of a first task."""
    Partition(np.arange(2.0)).locate(np.zeros(1))


@kernel
def _locate(level: Array, edges: Array, reach: Array, piece: Array, shared: Array, other: Array, weight: Array) -> int:
    count, low = 0, 0
    for p in range(len(level)):
        y = level[p]
        if not edges[low] <= y < edges[low + 1]:  # Neighbouring particles often share a piece.
            low, span = 0, len(edges) - 1
            while span > 1:
                half = span >> 1
                low += half * (y >= edges[low + half])
                span -= half
        piece[p] = low
        for side in range(2):
            distance = abs(y - edges[low + side])
            if distance < reach[low + side]:
                shared[count], other[count] = p, low + 2 * side - 1
                weight[count] = 0.5 - 0.5 * distance / reach[low + side]
                count += 1
    return count
