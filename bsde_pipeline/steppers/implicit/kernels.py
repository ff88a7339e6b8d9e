"""The compiled loops: the difference operator, and the solution of u - k·(A u + rate·u + source) = known.

Arrays run flat over the nodes. Along axis a, neighbours lie `strides[a]` apart, so each line of nodes belongs to one of
`size / (counts[a]·strides[a])` blocks.

A is central, of order 2. Where the drift outweighs the noise across a cell, just enough diffusion is added to keep its
weights positive, and is then taken off again as far as a limiter allows. That is a third-order upwind difference where
u is smooth, and it makes no new extremum where u is not. All levels of a ladder take the blend that the coarsest needs,
so that their errors have one expansion.

The equation is solved by iteration, with one tridiagonal solve along each axis as the approximate inverse:

    (D - k·A₁) D⁻¹ (D - k·A₂) ⋯ δ = residual,   where D = 1 - k·rate.

Mixed derivatives and the limiter enter through the residual alone. Nodes on a Dirichlet face or on an obstacle are
held there, and the set of them is found in the same iteration.
"""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel, subroutine

OPEN, WALL, WRAPPED, ABSORBED = range(4)
"""Kinds of end: where u is taken as linear, where its derivative is given, periodic, and where paths stay."""
LIMITED, LINEAR, MONOTONE = range(3)
"""Kinds of upwinding: of order 3 where the limiter allows, of order 3 everywhere, and of order 1."""
GAMMA = 1 - np.sqrt(0.5)
"""Of Alexander's two-stage scheme, which this makes L-stable and of order 2."""

SLOW = 0.25
"""An iteration that leaves more of the last correction than this has met waves that are stiff along several axes."""
SHIFT, MOST_CYCLES = 6.0, 3
"""Such waves yield to a cycle of iterations in which D grows by this factor, as in Wachspress's ADI iteration."""
_LINES_AT_ONCE = 8
"""Of a factorisation, so that no division waits for the last."""


class Lattice(NamedTuple):
    counts: Array  # (d,)
    strides: Array  # (d,)
    ends: Array  # (d, 2)
    gaps: Array
    """Shape (d, most + 1): entry i is the cell below node i. Beyond an end that does not wrap it is infinite."""
    slopes: Array
    """Shape (2, d, most): the weights of u's differences to the nodes below and above in the first derivative."""
    coarsening: float
    """How much wider the cells of its ladder's coarsest level are."""
    upwinding: Array
    """Shape (d, most): its kind at each place along each axis."""


class Operator(NamedTuple):
    weights: Array
    """Shape (3, d, n): of u's differences to the node below, to the node above, and to what lies beyond an end. That
    is the other end of a periodic axis, or else 0, for the loss through a Robin face."""
    mixed: Array  # (pairs, n)
    pairs: Array  # (pairs, 2)
    upwinded: Array
    """Shape (3, d·n): the axis, the node and its place along the axis, wherever diffusion was added."""
    added: Array
    """Shape (2, d·n): twice that diffusion, for what comes from below and from above."""
    entries: Array
    """One number: how many entries of those two are in use."""
    rate: Array
    source: Array
    loss: Array
    """Shape (d, n): the rate at which the fluxes along each axis take a flat u away. Or empty, if there are none."""
    carried: Array
    """Shape (2, d, n): `added` for the flux through the edge above each node. Or empty, if there is no velocity."""
    stand_ins: Array
    """The node whose mixed derivatives each node takes, since its own may reach across a wall. Or empty."""


class Solver(NamedTuple):
    factors: Array
    """Shape (4, d, n): the scale and the two multipliers of each elimination, and what a periodic seam fills in."""
    bounds: Array
    """Shape (2, n): the least and the greatest u, which are equal on a Dirichlet face."""
    held: Array
    """1 or -1 where u is at the lower or the upper one."""
    push: Array
    """The rate at which the bound then moves u."""
    relevance: Array
    work: Array  # (4, n)


@kernel
def assemble(
    lattice: Lattice, variances: Array, drifts: Array, slack: Array, flux: Array, most_growth: float, operator: Operator
) -> None:
    """Fill in A from each coordinate's variance and drift, of shape (d, n), and add the ends' terms to rate and source.

    `slack` is how far the drift may differ between the two sides of a node, if it depends on the gradient. `flux` has
    shape (2, d, n): on an end, the outward derivative is the first plus the second times u. Where an open end lets
    paths out, nothing comes in to check a growth, so that is capped.
    """
    lower, upper, seam = operator.weights[0], operator.weights[1], operator.weights[2]
    entries = 0
    for a in range(len(lattice.counts)):
        count, stride, wraps = lattice.counts[a], lattice.strides[a], lattice.ends[a, 0] == WRAPPED
        p = 0
        for _ in range(len(operator.rate) // (count * stride)):
            for i in range(count):
                below, above = lattice.gaps[a, i], lattice.gaps[a, i + 1]
                to_below, to_above = 1 / (below * (below + above)), 1 / (above * (below + above))
                at_end, side = not wraps and (i == 0 or i == count - 1), min(i, 1)
                for _ in range(stride):
                    variance, drift = variances[a, p], drifts[a, p]
                    if at_end:
                        kind, gap = lattice.ends[a, side], below if side else above
                        inward = 0.0 if kind == ABSORBED else -drift if side else drift
                        noise = variance / gap if kind == WALL else 0.0
                        speed = max(noise, inward)
                        down, up = (speed / gap, 0.0) if side else (0.0, speed / gap)
                        from_below, from_above = ((speed - noise) * gap, 0.0) if side else (0.0, (speed - noise) * gap)
                        operator.source[p] += (speed - inward) * flux[0, a, p]
                        operator.rate[p] += (speed - inward) * max(flux[1, a, p], 0.0)
                        seam[a, p] = (speed - inward) * max(-flux[1, a, p], 0.0)
                        if kind == OPEN and inward < 0:
                            operator.rate[p] = min(operator.rate[p], most_growth)
                    else:
                        fastest = abs(drift) + (slack[a, p] if len(slack) else 0.0)
                        from_below, from_above = (fastest - drift) * below / 2, (fastest + drift) * above / 2
                        upwind = from_below + from_above
                        coarsest = upwind * lattice.coarsening
                        share = 1 - variance / coarsest if coarsest > variance else 0.0
                        from_below, from_above, variance = (
                            share * from_below,
                            share * from_above,
                            variance + share * upwind,
                        )
                        down, up = (variance - drift * above) * to_below, (variance + drift * below) * to_above
                    if wraps:
                        seam[a, p] = down if i == 0 else up if i == count - 1 else 0.0
                    lower[a, p], upper[a, p] = down if i else 0.0, up if i < count - 1 else 0.0
                    if from_below + from_above > 0:
                        operator.upwinded[0, entries], operator.upwinded[1, entries] = a, p
                        operator.upwinded[2, entries] = i
                        operator.added[0, entries], operator.added[1, entries] = from_below, from_above
                        entries += 1
                    p += 1
    operator.entries[0] = entries


@subroutine
def differentiate(lattice: Lattice, a: int, u: Array, out: Array) -> None:
    """∂u/∂x along an axis: central, or one-sided at an end."""
    count, stride, wraps = lattice.counts[a], lattice.strides[a], lattice.ends[a, 0] == WRAPPED
    down, up = lattice.slopes[0, a], lattice.slopes[1, a]
    for first in range(0, len(u), count * stride):
        if stride == 1:
            line, slope = u[first : first + count], out[first : first + count]
            for i in range(count - 2):
                slope[i + 1] = down[i + 1] * (line[i] - line[i + 1]) + up[i + 1] * (line[i + 2] - line[i + 1])
            slope[0] = down[0] * (line[count - 1] - line[0]) + up[0] * (line[1] - line[0])
            last = count - 1
            slope[last] = down[last] * (line[last - 1] - line[last]) + up[last] * (line[0] - line[last])
            continue
        for i in range(count):
            before = i - 1 if i else count - 1 if wraps else 0
            after = i + 1 if i < count - 1 else 0 if wraps else i
            here, slope = u[first + i * stride : first + (i + 1) * stride], out[first + i * stride :]
            behind, ahead, low, high = u[first + before * stride :], u[first + after * stride :], down[i], up[i]
            for b in range(stride):
                slope[b] = low * (behind[b] - here[b]) + high * (ahead[b] - here[b])


@kernel
def gradient(lattice: Lattice, u: Array, slopes: Array, spreads: Array) -> None:
    """∇u, and half the gap between the differences ahead and behind, each of shape (d, n)."""
    for a in range(len(lattice.counts)):
        differentiate(lattice, a, u, slopes[a])
        count, stride, p = lattice.counts[a], lattice.strides[a], 0
        for _ in range(len(u) // (count * stride)):
            for i in range(count):
                half = (lattice.gaps[a, i] + lattice.gaps[a, i + 1]) / 2
                inner = half < np.inf
                for _ in range(stride):
                    spreads[a, p] = abs(_bend(u, lattice.gaps, a, count, stride, p, i)) * half if inner else 0.0
                    p += 1


@subroutine
def _bend(u: Array, gaps: Array, a: int, count: int, stride: int, p: int, i: int) -> float:
    """u''/2 at the node p, which is the i-th of its line. It is 0 at an end that does not wrap."""
    below, above = gaps[a, i], gaps[a, i + 1]
    if below + above == np.inf:
        return 0.0
    behind = u[p - stride if i else p + (count - 1) * stride]
    ahead = u[p + stride if i < count - 1 else p - (count - 1) * stride]
    return ((ahead - u[p]) * below + (behind - u[p]) * above) / (below * above * (below + above))


@subroutine
def _limited(own: float, upwind: float, upwinding: int) -> float:
    """Koren's limiter."""
    if upwinding != LIMITED:
        return (2 * own + upwind) / 3 if upwinding == LINEAR else 0.0
    return np.copysign(min(2 * abs(own), abs(2 * own + upwind) / 3, 2 * abs(upwind)), own) if own * upwind > 0 else 0.0


@kernel
def stencil(lattice: Lattice, pairs: Array, flux: Array, u: Array, table: Array, twists: Array) -> None:
    """Write A u, limiter and ends included, out in each axis's variance v and drift μ, with t = table[axis], as

    v·t[0] + μ·t[1] + max(μ - v·t[4], 0)·t[2] + max(-μ - v·t[5], 0)·t[3].
    """
    gaps = lattice.gaps
    for a in range(len(lattice.counts)):
        count, stride, t, p = lattice.counts[a], lattice.strides[a], table[a], 0
        differentiate(lattice, a, u, t[1])
        for _ in range(len(u) // (count * stride)):
            for i in range(count):
                below, above = gaps[a, i], gaps[a, i + 1]
                inwards = 0 if below + above < np.inf else -1 if i else 1
                for _ in range(stride):
                    own = _bend(u, gaps, a, count, stride, p + inwards * stride, i + inwards)
                    t[0, p] = own
                    for side in range(2):
                        j = i + inwards + 1 - 2 * side
                        j = count - 1 if j < 0 else 0 if j == count else j
                        gap, limited = (
                            below if side else above,
                            _limited(
                                own, _bend(u, gaps, a, count, stride, p + (j - i) * stride, j), lattice.upwinding[a, i]
                            ),
                        )
                        t[2 + side, p], t[4 + side, p] = gap * (own - limited), 1 / (gap * lattice.coarsening)
                        if inwards == 1 - 2 * side:
                            kind, outward = lattice.ends[a, side], flux[0, a, p] + flux[1, a, p] * u[p]
                            rise = ((u[p + inwards * stride] - u[p]) / gap + outward) * (kind != ABSORBED)
                            t[4 + side, p] = (kind == WALL) / gap
                            t[0, p], t[1, p] = rise * t[4 + side, p], -inwards * outward * (kind != ABSORBED)
                            t[2 + side, p] = rise - gap * limited * (kind != ABSORBED)
                        elif inwards:
                            t[2 + side, p] = 0.0
                    p += 1
    slope = np.empty(len(u))
    for pair in range(len(pairs)):
        differentiate(lattice, pairs[pair, 0], u, slope)
        differentiate(lattice, pairs[pair, 1], slope, twists[pair])


@subroutine
def _add_mixed(lattice: Lattice, operator: Operator, u: Array, out: Array, slope: Array, twist: Array) -> None:
    for pair in range(len(operator.pairs)):
        if pair == 0 or operator.pairs[pair, 0] != operator.pairs[pair - 1, 0]:
            differentiate(lattice, operator.pairs[pair, 0], u, slope)
        differentiate(lattice, operator.pairs[pair, 1], slope, twist)
        mixed = operator.mixed[pair]
        for p, stand_in in enumerate(operator.stand_ins):
            twist[p] = twist[stand_in]
        for p in range(len(u)):
            out[p] += mixed[p] * twist[p]


@kernel
def add_mixed(lattice: Lattice, operator: Operator, u: Array, out: Array, slope: Array, twist: Array) -> None:
    _add_mixed(lattice, operator, u, out, slope, twist)


@subroutine
def _add_limited_flux(
    lattice: Lattice, a: int, from_below: Array, from_above: Array, u: Array, out: Array, slope: Array
) -> None:
    """Take off the diffusion that was added to the fluxes along one axis, as far as the limiter allows."""
    count, stride, wraps, gaps = lattice.counts[a], lattice.strides[a], lattice.ends[a, 0] == WRAPPED, lattice.gaps[a]
    edges, span = count - 1 + wraps, (count - 1) * stride
    for first in range(0, len(u), count * stride):
        for i in range(edges):
            up = stride if i < count - 1 else -span
            for p in range(first + i * stride, first + (i + 1) * stride):
                slope[p] = (u[p + up] - u[p]) / gaps[i + 1]
        for i in range(edges):
            up, down, h = stride if i < count - 1 else -span, -stride if i else span * wraps, gaps[i + 1]
            ahead = up if wraps or i < count - 2 else 0
            below = gaps[i] if i or wraps else 0.0
            above = gaps[i + 2] if i < count - 2 + wraps and i < count - 1 else gaps[1] if wraps else 0.0
            for p in range(first + i * stride, first + (i + 1) * stride):
                if from_below[p] + from_above[p] > 0:
                    flux = from_below[p] * _limited(slope[p], slope[p + down], lattice.upwinding[a, i])
                    flux += from_above[p] * _limited(slope[p], slope[p + ahead], lattice.upwinding[a, i])
                    out[p] -= flux * h / (below + h)
                    out[p + up] += flux * h / (above + h)


@subroutine
def _add_limited(lattice: Lattice, operator: Operator, u: Array, out: Array, slope: Array) -> None:
    """Take off all the diffusion that was added, as far as the limiter allows."""
    gaps = lattice.gaps
    for a in range(operator.carried.shape[1]):
        _add_limited_flux(lattice, a, operator.carried[0, a], operator.carried[1, a], u, out, slope)
    for entry in range(operator.entries[0]):
        a, p, i = operator.upwinded[0, entry], operator.upwinded[1, entry], operator.upwinded[2, entry]
        count, stride = lattice.counts[a], lattice.strides[a]
        inwards = 0 if gaps[a, i] + gaps[a, i + 1] < np.inf else -1 if i else 1  # An end borrows its neighbour's bend.
        own = _bend(u, gaps, a, count, stride, p + inwards * stride, i + inwards)
        for side in range(2):
            if operator.added[side, entry] > 0:
                j = i + inwards + 2 * side - 1
                j = count - 1 if j < 0 else 0 if j == count else j
                upwind = _bend(u, gaps, a, count, stride, p + (j - i) * stride, j)
                out[p] -= operator.added[side, entry] * _limited(own, upwind, lattice.upwinding[a, i])


@kernel
def add_limited(lattice: Lattice, operator: Operator, u: Array, out: Array, slope: Array) -> None:
    _add_limited(lattice, operator, u, out, slope)


@subroutine
def _apply(lattice: Lattice, operator: Operator, u: Array, out: Array, slope: Array, twist: Array) -> None:
    """out = A u + rate·u + source."""
    n, rate, source = len(u), operator.rate, operator.source
    for p in range(n):
        out[p] = source[p] + rate[p] * u[p]
    for a in range(len(lattice.counts)):
        count, stride = lattice.counts[a], lattice.strides[a]
        later, total, lower, upper = u[stride:], out[stride:], operator.weights[0, a, stride:], operator.weights[1, a]
        for p in range(n - stride):
            total[p] += lower[p] * (u[p] - later[p])
        for p in range(n - stride):
            out[p] += upper[p] * (later[p] - u[p])
        if lattice.ends[a, 0] == WRAPPED:
            span = (count - 1) * stride
            for first in range(0, n, count * stride):
                for p in range(first, first + stride):
                    out[p] += operator.weights[2, a, p] * (u[p + span] - u[p])
                    out[p + span] += operator.weights[2, a, p + span] * (u[p] - u[p + span])
        elif lattice.ends[a, 0] == WALL or lattice.ends[a, 1] == WALL:
            for first in range(0, n, count * stride):
                for p in range(first, first + stride):
                    last = p + (count - 1) * stride
                    out[p] -= operator.weights[2, a, p] * u[p]
                    out[last] -= operator.weights[2, a, last] * u[last]
    for loss in operator.loss:
        for p in range(n):
            out[p] -= loss[p] * u[p]
    _add_limited(lattice, operator, u, out, slope)
    _add_mixed(lattice, operator, u, out, slope, twist)


@subroutine
def _factor(lattice: Lattice, operator: Operator, solver: Solver, k: float, shift: float) -> bool:
    """False if the step is too long for the driver's growth, so that the solution would change sign."""
    d, n, held, rate, sound = len(lattice.counts), len(operator.rate), solver.held, operator.rate, True
    loss, lossy = operator.loss, len(operator.loss) > 0
    for a in range(d):
        count, stride, wraps = lattice.counts[a], lattice.strides[a], lattice.ends[a, 0] == WRAPPED
        lower, upper, seam = operator.weights[0, a], operator.weights[1, a], operator.weights[2, a]
        scale, forward, backward, fill = (
            solver.factors[0, a],
            solver.factors[1, a],
            solver.factors[2, a],
            solver.factors[3, a],
        )
        block, group, rows = count * stride, _LINES_AT_ONCE if stride == 1 else 1, count - wraps
        for start in range(0, n, group * block):
            for i in range(rows):
                first = start + i * stride
                for p in (
                    range(first, min(start + group * block, n), block)
                    if stride == 1
                    else range(first, first + stride, 1)
                ):
                    decay, down, up = shift * (1 - k * min(rate[p], 0.0)), k * lower[p], k * upper[p]
                    across = k * seam[p]
                    pivot = (
                        decay
                        - k * max(rate[p], 0.0) / d
                        + down
                        + up
                        + across
                        + (k * loss[a, p] if lossy else 0.0)
                        - (down * backward[p - stride] if i else 0.0)
                    )
                    inverse = 0.0 if held[p] else 1 / pivot
                    sound &= inverse >= 0
                    scale[p] = 1.0 if held[p] else inverse * (decay if a else 1.0)
                    forward[p], backward[p] = down * inverse, up * inverse
                    if wraps:  # The line's last node borders the rest.
                        fill[p] = (across + (up if i == rows - 1 else 0.0)) * inverse
                        backward[p] *= i < rows - 1
        if wraps:
            span = rows * stride
            for first in range(span, n, block):
                forward[first : first + stride], backward[first : first + stride], fill[first : first + stride] = (
                    0,
                    0,
                    0,
                )
            _substitute(forward, backward, stride, fill)
            for first in range(span, n, block):
                for p in range(first, first + stride):
                    decay, down, up = shift * (1 - k * min(rate[p], 0.0)), k * lower[p], k * seam[p]
                    pivot = (
                        decay - k * max(rate[p], 0.0) / d + down * (1 - fill[p - stride]) + up * (1 - fill[p - span])
                    )
                    pivot += k * loss[a, p] if lossy else 0.0
                    inverse = 0.0 if held[p] else 1 / pivot
                    sound &= inverse >= 0
                    scale[p], fill[p] = 1.0 if held[p] else inverse * (decay if a else 1.0), k * inverse
    return sound


@subroutine
def _substitute(forward: Array, backward: Array, stride: int, y: Array) -> None:
    """The multipliers vanish at each line's ends, so one loop runs through all the lines."""
    n = len(y)
    if stride == 1:
        carried = 0.0
        for p in range(n):
            carried = y[p] = y[p] + forward[p] * carried
        for p in range(n - 1, -1, -1):
            carried = y[p] = y[p] + backward[p] * carried
        return
    for first in range(stride, n, stride):
        row, earlier, factor = y[first : first + stride], y[first - stride : first], forward[first:]
        for b in range(stride):
            row[b] += factor[b] * earlier[b]
    for first in range(n - 2 * stride, -1, -stride):
        row, later, factor = y[first : first + stride], y[first + stride : first + 2 * stride], backward[first:]
        for b in range(stride):
            row[b] += factor[b] * later[b]


@subroutine
def _correct(lattice: Lattice, operator: Operator, solver: Solver, residual: Array, u: Array) -> float:
    """Turn the residual into its correction, add that to u, and give its largest size where it matters."""
    n = len(u)
    for a in range(len(lattice.counts)):
        count, stride, scale, fill = lattice.counts[a], lattice.strides[a], solver.factors[0, a], solver.factors[3, a]
        for p in range(n):
            residual[p] *= scale[p]
        _substitute(solver.factors[1, a], solver.factors[2, a], stride, residual)
        if lattice.ends[a, 0] == WRAPPED:
            span = (count - 1) * stride
            for first in range(span, n, count * stride):
                for p in range(first, first + stride):
                    pull = (
                        operator.weights[0, a, p] * residual[p - stride]
                        + operator.weights[2, a, p] * residual[p - span]
                    )
                    residual[p] += fill[p] * pull
                    for q in range(p - span, p, stride):
                        residual[q] += fill[q] * residual[p]
    largest, relevance = 0.0, solver.relevance
    for p in range(n):
        u[p] += residual[p]
        size = abs(residual[p]) * relevance[p]
        largest = size if size > largest else largest
    return largest


@subroutine
def _residual(
    lattice: Lattice, operator: Operator, solver: Solver, known: Array, k: float, slight: float, u: Array
) -> bool:
    """Put it into work[0], and say whether any node has met or left its bound by more than is `slight`."""
    residual, changed, n = solver.work[0], False, len(u)
    _apply(lattice, operator, u, residual, solver.work[1], solver.work[2])
    for p in range(n):
        residual[p] = known[p] - u[p] + k * residual[p]
    for p in range(solver.bounds.shape[1]):
        low, high, state, own = solver.bounds[0, p], solver.bounds[1, p], solver.held[p], residual[p]
        if low >= high:
            state = -1
        elif state == 0:
            state = 1 if u[p] < low - slight else -1 if u[p] > high + slight else 0
            state = 1 if u[p] <= low and own < -slight else -1 if u[p] >= high and own > slight else state
        elif state * own > slight or abs(low if state > 0 else high) == np.inf:
            state = 0
        changed |= state != solver.held[p]
        solver.held[p], solver.push[p] = state, -own / k if state and low < high else 0.0
        if state:
            residual[p] = (low if state > 0 else high) - u[p]
    return changed


@kernel
def residual(
    lattice: Lattice, operator: Operator, solver: Solver, known: Array, k: float, slight: float, u: Array
) -> bool:
    return _residual(lattice, operator, solver, known, k, slight, u)


@subroutine
def _stiffest(operator: Operator, solver: Solver, k: float) -> tuple[float, float]:
    """The largest error that the residual proves, which is its size over the diagonal; and the diagonal there."""
    largest, stiffness, residual, weights = 0.0, 1.0, solver.work[0], operator.weights
    for p in range(len(residual)):
        size = abs(residual[p]) * solver.relevance[p]
        if size > largest:
            diagonal = 1 - k * min(operator.rate[p], 0.0)
            for a in range(weights.shape[1]):
                diagonal += k * (weights[0, a, p] + weights[1, a, p] + weights[2, a, p])
                diagonal += k * max(operator.loss[a, p], 0.0) if len(operator.loss) else 0.0
            if size > largest * diagonal:
                largest, stiffness = size / diagonal, diagonal
    return largest, stiffness


@kernel
def solve(
    lattice: Lattice,
    operator: Operator,
    solver: Solver,
    known: Array,
    k: float,
    slight: float,
    sweeps: int,
    stale: bool,
    u: Array,
) -> int:
    """Improve u by some `sweeps`, and by more until the held nodes have settled. Gives their number, or 0 on failure.

    The factors are made anew if they are `stale`. An error below `slight` is not pursued.
    """
    d, residual, bounded = len(lattice.counts), solver.work[0], solver.bounds.shape[1] > 0
    done, cycles, before, last, most = 0, 0, np.inf, np.inf, sweeps + 2 * lattice.slopes.shape[2]
    while done < most:
        checking = done >= sweeps
        if checking and not (bounded or (d > 1 and sweeps > 1)):
            break
        changed = _residual(lattice, operator, solver, known, k, slight, u)
        if checking and not changed:
            if d == 1 or sweeps == 1 or cycles == MOST_CYCLES:
                break
            proven, stiffness = _stiffest(operator, solver, k)
            if proven <= max(slight, SLOW * last) and last <= max(slight, SLOW * before):
                break
            shift, cycles = SHIFT, cycles + 1
            while shift < max(stiffness, 2 * SHIFT):
                _factor(lattice, operator, solver, k, shift)
                _correct(lattice, operator, solver, residual, u)
                _residual(lattice, operator, solver, known, k, slight, u)
                shift, done, most, stale = shift * SHIFT, done + 1, most + 1, True
        if (stale or changed) and not _factor(lattice, operator, solver, k, 1.0):
            return 0
        before, last, done, stale = (
            max(last, before) if cycles else last,
            _correct(lattice, operator, solver, residual, u),
            done + 1,
            False,
        )
    for p in range(solver.bounds.shape[1]):
        u[p] = min(max(u[p], solver.bounds[0, p]), solver.bounds[1, p])
    return done


@kernel
def march(
    lattice: Lattice, operator: Operator, solver: Solver, lengths: Array, slight: float, sweeps: int, u: Array
) -> tuple[int, int]:
    """Steps of an equation that is linear and constant in time. Gives how many succeeded, and their sweeps.

    `slight` is per unit of time.
    """
    known, start, total = solver.work[3], np.empty(len(u)), 0
    for step in range(len(lengths)):
        k, least = GAMMA * lengths[step], slight * lengths[step]
        for stage in range(2):
            for p in range(len(u)):
                start[p] = start[p] if stage else u[p]
                known[p] = start[p] + (1 / GAMMA - 1) * (u[p] - start[p])
            done = solve(lattice, operator, solver, known, k, least, sweeps, stage == 0, u)
            if not done:
                for p in range(len(u)):
                    u[p] = start[p]
                return step, total
            total += done
    return len(lengths), total
