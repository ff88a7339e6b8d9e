"""The interpolation kernels. Each works on a block of particles at a time, in vector instructions.

Indices are unsigned, which spares Numba's check for negative ones and lets the loops vectorise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import uint64
from numba.extending import intrinsic, register_jitable

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel

BLOCK = 128
FAN = 4
"""Terms that one pass over a block adds."""
SCATTERED_TERM, DENSE_TERM = 0.8, 0.15
"""Nanoseconds for a term whose coefficient differs between particles, and for one that they share."""
TENSOR_TERM = 0.45
"""The same on a full grid, whose terms come four at a time."""


def _type_add_four(context: Any, total: Any, factor: Any, array: Any, start: Any) -> tuple[Any, Any]:
    """total + factor * array[start : start + 4], on tuples of four, as one vector instruction. `array` may be one too.

    A full grid's coefficients are scattered across particles, which defeats LLVM's loop vectoriser, but adjacent
    across taps, which Numba does not vectorise by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.DoubleType(), 4)
        lanes = [ir.IntType(32)(lane) for lane in range(4)]

        def vector(entry: Callable[[int], Any]) -> Any:
            packed = kind(None)
            for lane in lanes:
                packed = builder.insert_element(packed, entry(lane.constant), lane)
            return packed

        if array == total:
            loaded = vector(partial(builder.extract_value, arguments[2]))
        else:
            data = context.make_array(signature.args[2])(context, builder, arguments[2]).data
            loaded = builder.load(builder.bitcast(builder.gep(data, [arguments[3]]), kind.as_pointer()), align=8)
        sums, factors = vector(partial(builder.extract_value, arguments[0])), vector(lambda lane: arguments[1])
        sums = builder.fadd(sums, builder.fmul(factors, loaded, flags=["contract"]), flags=["contract"])
        return context.make_tuple(builder, signature.return_type, [builder.extract_element(sums, at) for at in lanes])

    return total(total, factor, array, start), generate


_add_four: Any = intrinsic(_type_add_four)


@register_jitable(inline="always")
def _plane(weights: tuple[float, ...], table: Array, start: Any, stride: Any, last: Any) -> Any:
    """The weighted sum of four lines of taps. Where there are three, the `last` is read twice, with no weight."""
    four = _add_four(_add_four((0.0, 0.0, 0.0, 0.0), weights[0], table, start), weights[1], table, start + stride)
    four = _add_four(four, weights[2], table, start + stride + stride)
    return _add_four(four, weights[3], table, start + last * stride)


@kernel
def tensor_kernel(
    x: Array,
    box: Array,
    edges: Array,
    buckets: Array,
    first: Array,
    powers: Array,
    strides: Array,
    taps: int,
    coefficients: Array,
    bounds: Array,
    defects: Array,
    fourths: Array,
    out: Array,
) -> None:
    """Sum taps^d tensor products per particle, for each row of `coefficients` and `out`.

    Taps are read four at a time, so a row needs one spare entry at its end. `bounds`, unless empty, clips each cell's
    values in the first row. `fourths`, unless empty, has each row's fourth derivative at each knot along each axis.
    Those at the nearest knot then multiply the axes' `defects`, which is added.
    """
    d, count = x.shape
    weights, outer = np.empty((d, BLOCK, 4)), np.ones((d, BLOCK))
    base, nearest, missed = np.empty(BLOCK, np.uint64), np.empty(BLOCK, np.uint64), np.empty((d, BLOCK))
    corrected = fourths.size > 0
    one, zeros, table = uint64(1), (0.0, 0.0, 0.0, 0.0), powers.ravel()
    stride, last = strides[max(d - 2, 0)], uint64(taps - 1)
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        for p in range(size):
            base[p] = nearest[p] = 0
        for axis in range(d):
            row, low, high = x[axis, start : start + size], box[axis, 0], box[axis, 1]
            density, own = (buckets.shape[1] - 2) / (high - low), weights[axis]
            for p in range(size):
                value = low if row[p] < low else (high if row[p] > high else row[p])
                scaled = (value - low) * density
                bucket = uint64(np.int64(scaled if scaled > 0 else 0.0))
                cell, top = uint64(buckets[axis, bucket]), uint64(buckets[axis, bucket + one])
                while cell < top:
                    middle = (cell + top + one) >> one
                    if value >= edges[axis, middle]:
                        cell = middle
                    else:
                        top = middle - one
                base[p] += first[axis, cell]
                s, at = value - edges[axis, cell], 16 * (axis * powers.shape[1] + np.int64(cell))
                four = _add_four(_add_four(zeros, 1.0, table, at), s, table, at + 4)
                four = _add_four(_add_four(four, s * s, table, at + 8), s * s * s, table, at + 12)
                own[p, 0], own[p, 1], own[p, 2], own[p, 3] = four
                if corrected:
                    cubic = defects[axis, cell, 2] + s * (1 / 24)
                    missed[axis, p] = s * (defects[axis, cell, 0] + s * (defects[axis, cell, 1] + s * cubic))
                    nearest[p] += (cell + one + uint64(s > defects[axis, cell, 3])) * strides[axis]
        across, along = weights[max(d - 2, 0)], weights[d - 1]
        for field in range(len(out) if d == 1 else 0):
            total, own = out[field, start : start + size], coefficients[field]
            for p in range(size):
                four = _add_four(zeros, 1.0, own, base[p])
                near = four[0] * along[p, 0] + four[1] * along[p, 1]
                total[p] = near + (four[2] * along[p, 2] + four[3] * along[p, 3])
        combinations = taps ** max(d - 3, 0) if d > 1 else 0
        for combination in range(combinations):
            # Count through the taps of all axes but the last three, and redo only the products that changed.
            offset, period = uint64(0), combinations
            for axis in range(d - 3):
                period //= taps
                tap = combination // period % taps
                offset += uint64(tap) * strides[axis]
                if combination % period == 0:
                    for p in range(size):
                        outer[axis + 1, p] = outer[axis, p] * weights[axis, p, tap]
            product, deep, depth = outer[max(d - 3, 0)], weights[max(d - 3, 0)], strides[max(d - 3, 0)]
            for field in range(len(out)):
                total, own = out[field, start : start + size], coefficients[field]
                for p in range(size):
                    line, sheet = base[p] + offset, (across[p, 0], across[p, 1], across[p, 2], across[p, 3])
                    four = _plane(sheet, own, line, stride, last)
                    if d > 2:
                        four = _add_four(zeros, deep[p, 0], four, 0)
                        four = _add_four(four, deep[p, 1], _plane(sheet, own, line + depth, stride, last), 0)
                        four = _add_four(four, deep[p, 2], _plane(sheet, own, line + depth + depth, stride, last), 0)
                        four = _add_four(four, deep[p, 3], _plane(sheet, own, line + last * depth, stride, last), 0)
                    near = four[0] * along[p, 0] + four[1] * along[p, 1]
                    term = product[p] * (near + (four[2] * along[p, 2] + four[3] * along[p, 3]))
                    total[p] = total[p] + term if combination else term
        for field in range(len(fourths)):
            total = out[field, start : start + size]
            for axis in range(d):
                own, row = fourths[field, axis], missed[axis]
                for p in range(size):
                    total[p] += row[p] * own[nearest[p]]
        if bounds.shape[1]:
            total = out[0, start : start + size]
            for p in range(size):
                least, most = bounds[0, base[p]], bounds[1, base[p]]
                total[p] = least if total[p] < least else (most if total[p] > most else total[p])


@kernel
def chebyshev_kernel(
    unit: Array, starts: Array, prefixes: Array, term_rows: Array, coefficients: Array, carried: int, out: Array
) -> None:
    """Sum products of Chebyshev polynomials by walking a `ProductTree`.

    Beyond [-1, 1], the polynomials up to degree `carried` go on, and the others keep their edge value.
    """
    d, count = unit.shape
    basis, s = np.ones((starts[d], BLOCK)), np.empty(BLOCK)
    products = np.ones((d + 1, BLOCK))
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        total = out[start : start + size]
        for p in range(size):
            total[p] = 0.0
        for axis in range(d):
            own, first = unit[axis, start : start + size], starts[axis]
            for limit, stop in ((1.0, starts[axis + 1]), (2.0, min(first + carried, starts[axis + 1]))):
                if stop > first:
                    new = basis[first]
                    for p in range(size):
                        new[p] = s[p] = -limit if own[p] < -limit else (limit if own[p] > limit else own[p])
                for row in range(first + 1, stop):
                    new, old, older = basis[row], basis[row - 1], basis[row - 2 if row > first + 1 else 0]
                    for p in range(size):
                        new[p] = 2 * s[p] * old[p] - older[p]
        for prefix in range(len(prefixes)):
            depth = prefixes[prefix, 0]
            product = products[depth]
            if depth:
                parent, factor = products[depth - 1], basis[prefixes[prefix, 1]]
                for p in range(size):
                    product[p] = parent[p] * factor[p]
            for k in range(prefixes[prefix, 2], prefixes[prefix, 3], FAN):
                b0, b1 = basis[term_rows[k]], basis[term_rows[k + 1]]
                b2, b3 = basis[term_rows[k + 2]], basis[term_rows[k + 3]]
                c0, c1, c2, c3 = coefficients[k], coefficients[k + 1], coefficients[k + 2], coefficients[k + 3]
                for p in range(size):
                    total[p] += product[p] * (c0 * b0[p] + c1 * b1[p] + c2 * b2[p] + c3 * b3[p])


@kernel
def hierarchical_kernel(
    unit: Array,
    starts: Array,
    prefixes: Array,
    term_rows: Array,
    term_tables: Array,
    surpluses: Array,
    out: Array,
) -> None:
    """Sum the quadratic hierarchical basis functions that are non-zero at points of [-1, 1]^d.

    An axis's first two rows are its boundary functions. Each further row is a level, on which a particle lies in the
    support of one function: its cell. A product's cells, read as digits, index that product's table of surpluses.
    """
    d, count = unit.shape
    basis = np.ones((starts[d], BLOCK))
    cells = np.zeros((starts[d], BLOCK), np.uint32)
    bits = np.zeros(starts[d], np.uint32)
    products = np.ones((d + 1, BLOCK))
    indices = np.zeros((d + 1, BLOCK), np.uint32)
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        total = out[start : start + size]
        for p in range(size):
            total[p] = 0.0
        for axis in range(d):
            s = unit[axis, start : start + size]
            for row in range(starts[axis], starts[axis + 1]):
                slot, value, cell = row - starts[axis], basis[row], cells[row]
                if slot < 2:
                    side = 2.0 * slot - 1.0
                    for p in range(size):
                        value[p] = 0.5 * s[p] * (s[p] + side)
                else:
                    bits[row] = slot - 1
                    width = float(1 << (slot - 1))
                    for p in range(size):
                        scaled = (s[p] + 1.0) * (0.5 * width)
                        whole = np.floor(scaled if scaled > 0 else 0.0)
                        whole = whole if whole < width else width - 1.0
                        value[p] = 4.0 * (scaled - whole) * (1.0 + whole - scaled)
                        cell[p] = np.int32(whole)
        for prefix in range(len(prefixes)):
            depth, row = prefixes[prefix, 0], prefixes[prefix, 1]
            product, index = products[depth], indices[depth]
            if depth:
                parent, parent_index, shift = products[depth - 1], indices[depth - 1], bits[row]
                factor, cell = basis[row], cells[row]
                for p in range(size):
                    product[p] = parent[p] * factor[p]
                for p in range(size):
                    index[p] = (parent_index[p] << shift) + cell[p]
            k, stop = prefixes[prefix, 2], prefixes[prefix, 3]
            while k < stop:
                row, table = term_rows[k], surpluses[term_tables[k] :]
                value, cell, shift = basis[row], cells[row], bits[row]
                if shift == 0 and k + 1 < stop and bits[term_rows[k + 1]] == 0:
                    other, other_table = basis[term_rows[k + 1]], surpluses[term_tables[k + 1] :]
                    for p in range(size):
                        total[p] += product[p] * (value[p] * table[index[p]] + other[p] * other_table[index[p]])
                    k += 2
                else:
                    for p in range(size):
                        total[p] += product[p] * value[p] * table[uint64(index[p] << shift) + uint64(cell[p])]
                    k += 1
