"""The wall of a region, where it cuts the lines of a mesh.

A node next to the wall takes its differences to the wall itself, as Shortley and Weller did (J. Appl. Phys. 9, 1938).
That keeps order 2. The nodes beyond hold a smooth extension of u, so that interpolants and wider stencils meet no kink,
and so that a node which a moving wall uncovers has a value to start from.
"""

import math

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel, subroutine
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.steppers.implicit.kernels import WRAPPED, Lattice, Operator

_BITS, _FREE_POINTS = 30, 512
"""The wall is placed to so many bits of a cell. Each try takes about so many points, which cost no more than one."""
_NEAREST = 1e-7
"""Of a cell. A node closer to the wall is taken to lie this far from it."""
_TOO_CLOSE = 0.3
"""Of a cell. An extrapolation through the wall and a node this near would magnify that node's error."""
_CURVED_LAYERS, _LAYERS = 3, 12
"""Of the extension: those that are quadratic in several dimensions, where more would amplify a zigzag along the
wall; and all. A spline's ripple falls by 2 - √3 from each to the next."""


class Wall:
    def __init__(self, conditions: Conditions, lattice: Lattice, x: Array, noisy: Array) -> None:
        """Along an axis that is not `noisy`, u need not tend to the wall's value, so its extension ignores that."""
        self._noisy = noisy
        self._conditions, self._lattice, self._x, self._time = conditions, lattice, x, math.nan
        problem, (d, n) = conditions.problem, x.shape
        assert problem.inside is not None and problem.outside is not None
        self._moves = "t" in problem.inside.uses
        self.steady = not any(
            one and "t" in one.uses
            for one in (problem.inside, problem.outside, problem.obstacle, problem.upper_obstacle)
        )
        places = np.arange(n) // lattice.strides[:, None] % lattice.counts[:, None]
        further = places + np.array([-1, 1])[:, None, None]
        beyond = (further % lattice.counts[:, None] != further) & (lattice.ends[:, :1] != WRAPPED)
        self._neighbours = np.where(
            beyond, -1, np.arange(n) + (further % lattice.counts[:, None] - places) * lattice.strides[:, None]
        )
        """Shape (2, d, n): the node below and above along each axis, or -1."""
        self._gaps = np.array([np.take_along_axis(lattice.gaps, places + side, axis=1) for side in (0, 1)])
        self._shares, self._values = np.ones((2, d, n)), np.zeros((2, d, n))
        """In the same shape: how much of the way to each neighbour lies inside, and u on the wall there."""
        self.inside = np.ones(n, bool)

    def read(self, t: float) -> None:
        if t == self._time or (self.steady and not math.isnan(self._time)):
            return
        if self._moves or math.isnan(self._time):
            self._locate(t)
        problem, self._time = self._conditions.problem, t
        assert problem.outside is not None
        self._values[self._cuts] = self._conditions.wall_value(t, self._points)
        self._far_values = finite_or_zero(problem.outside(t, self._x[:, self._far]))

    def _locate(self, t: float) -> None:
        self.inside = inside = np.array(self._conditions.inside(t, self._x))
        self._cuts = sides, axes, nodes = np.nonzero(inside & (self._neighbours >= 0) & ~inside[self._neighbours])
        ways = np.zeros((len(self._x), len(nodes)))
        ways[axes, np.arange(len(nodes))] = (2 * sides - 1) * self._gaps[self._cuts]
        bits = max(int(math.log2(_FREE_POINTS / max(len(nodes), 1))), 1)
        shares, width, start = np.zeros(len(nodes)), 1.0, self._x[:, nodes]
        for _ in range(math.ceil(_BITS / bits) * bool(len(nodes))):
            width /= 2**bits
            tried = shares + width * np.arange(1, 2**bits)[:, None]
            shares += width * self._conditions.inside(t, start[:, None] + tried * ways[:, None]).cumprod(axis=0).sum(
                axis=0
            )
        self._shares[...], self._points = 1.0, start + (shares + width) * ways
        self._shares[self._cuts] = np.maximum(shares + width / 2, _NEAREST)
        # Along a single axis the extension costs little, and a moving wall crosses more cells in a step.
        self._layers, self._order = _layered(
            self._neighbours, inside, _LAYERS + math.isqrt(len(inside)) * (len(ways) == 1)
        )
        self._far = np.flatnonzero(self._layers < 0)

    def extend(self, u: Array) -> None:
        """Fill in the nodes outside, in place. Far from the wall they take the value `outside`."""
        u[self._far] = self._far_values
        _extend(self._neighbours, self._gaps, self._shares, self._values, self._noisy, self._layers, self._order, u)

    def _stand_ins(self) -> Array:
        """For each node, one nearby that has only nodes of the region about it; or else itself."""
        nodes, clear = np.arange(len(self.inside)), self.inside
        neighbours = np.where(self._neighbours < 0, nodes, self._neighbours)
        for pair in neighbours.swapaxes(0, 1):
            clear = clear & clear[pair].all(axis=0)
        found, left = np.where(clear, nodes, -1), np.flatnonzero(self.inside & ~clear)
        for _ in range(len(self._x) + 1):
            found[left] = found[neighbours[..., left]].max(axis=(0, 1), initial=-1)
            left = left[found[left] < 0]
        return np.where(found < 0, nodes, found)

    def cut(self, operator: Operator) -> None:
        """Shorten the differences that cross the wall. Their weights keep the first two moments that they had."""
        if operator.stand_ins.size:
            operator.stand_ins[...] = self._stand_ins()
        for axis in range(len(self._x)):
            nodes = np.unique(self._cuts[2][self._cuts[1] == axis])
            neighbours, gaps, shares = (table[:, axis, nodes] for table in (self._neighbours, self._gaps, self._shares))
            wraps = (neighbours >= 0) & ((neighbours > nodes) != [[False], [True]])
            kinds = np.where(wraps, 2, [[0], [1]])
            weights, ended = operator.weights[kinds, axis, nodes], (neighbours < 0).any(axis=0)
            gaps = np.where(neighbours < 0, 0, gaps)
            drift, variance, short = (
                (weights * gaps * [[-1], [1]]).sum(axis=0),
                (weights * gaps**2).sum(axis=0),
                gaps * shares,
            )
            new = (variance + drift * short[::-1] * [[-1], [1]]) / (short * short.sum(axis=0))
            new, walled = np.where(ended, weights / shares**2, np.maximum(new, 0)), shares < 1
            operator.weights[kinds, axis, nodes] = np.where(walled, 0, new)
            operator.rate[nodes] -= (new * walled).sum(axis=0)
            operator.source[nodes] += (new * walled * self._values[:, axis, nodes]).sum(axis=0)


@kernel
def _layered(neighbours: Array, inside: Array, most: int) -> tuple[Array, Array]:
    """Each node's steps from the region, or -1 beyond the `most`; and the nodes outside, from the nearest on."""
    layers, queue, count = np.full(len(inside), -1), np.empty(len(inside), np.int64), 0
    for p in range(len(inside)):
        if inside[p]:
            layers[p], queue[count], count = 0, p, count + 1
    first, done = count, 0
    while done < count:
        p, done = queue[done], done + 1
        for side in range(2 * (layers[p] < most)):
            for axis in range(neighbours.shape[1]):
                q = neighbours[side, axis, p]
                if q >= 0 and layers[q] < 0:
                    layers[q], queue[count], count = layers[p] + 1, q, count + 1
    return layers, queue[first:count]


@subroutine
def _at_zero(places: Array, values: Array, count: int) -> float:
    """The polynomial through the first few points."""
    total = 0.0
    for own in range(count):
        term = values[own]
        for other in range(count):
            term *= places[other] / (places[other] - places[own]) if other != own else 1.0
        total += term
    return total


@kernel
def _extend(
    neighbours: Array, gaps: Array, shares: Array, on_wall: Array, noisy: Array, layers: Array, order: Array, u: Array
) -> None:
    """Each node takes the mean of the extrapolations of highest degree along the lines that lead to nearer layers."""
    places, values = np.empty(3), np.empty(3)
    for p in order:
        total, lines, best, most = 0.0, 0, 0, 3 if layers[p] <= _CURVED_LAYERS or len(noisy) == 1 else 2
        for side in range(2):
            for axis in range(neighbours.shape[1]):
                last, q, distance, count = p, neighbours[side, axis, p], 0.0, 0
                while count < most and q >= 0 and 0 <= layers[q] < layers[p] and (layers[last] > 0 or layers[q] == 0):
                    distance += gaps[side, axis, last]
                    share = shares[1 - side, axis, q] if layers[q] == 0 and noisy[axis] else 1.0
                    if share < 1:  # The wall stands in for the node before it.
                        count = max(count - 1, 0)
                        places[count] = distance - share * gaps[side, axis, last]
                        values[count], count = on_wall[1 - side, axis, q], count + 1
                    if share >= _TOO_CLOSE and count < most:
                        places[count], values[count], count = distance, u[q], count + 1
                    last, q = q, neighbours[side, axis, q]
                if count > best:
                    total, lines, best = 0.0, 0, count
                if count == best:
                    total, lines = total + _at_zero(places, values, count), lines + 1
        u[p] = total / lines
