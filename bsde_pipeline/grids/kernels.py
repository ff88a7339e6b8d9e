"""The interpolation kernels. Each works on a block of particles at a time, and its inner loops run across the block.

Indices are unsigned, which spares Numba's check for negative ones and lets the loops vectorise.
"""

import numpy as np
from numba import uint64

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel

BLOCK = 128
FAN = 4
"""Terms that one pass over a block adds."""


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
    out: Array,
) -> None:
    """Sum taps^d tensor products per particle. `bounds`, unless empty, clips each cell's values."""
    d, count = x.shape
    weights = np.empty((d, 4, BLOCK))
    outer = np.ones((d, BLOCK))
    base = np.empty(BLOCK, np.uint64)
    one, two, last = uint64(1), uint64(2), uint64(taps - 1)
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        total = out[start : start + size]
        for p in range(size):
            base[p] = 0
            total[p] = 0.0
        for axis in range(d):
            row, low, high = x[axis, start : start + size], box[axis, 0], box[axis, 1]
            density = (buckets.shape[1] - 2) / (high - low)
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
                s = value - edges[axis, cell]
                for tap in range(4):
                    high_part = powers[axis, cell, tap, 2] + s * powers[axis, cell, tap, 3]
                    weights[axis, tap, p] = powers[axis, cell, tap, 0] + s * (
                        powers[axis, cell, tap, 1] + s * high_part
                    )
        w0, w1, w2, w3 = weights[d - 1, 0], weights[d - 1, 1], weights[d - 1, 2], weights[d - 1, 3]
        for combination in range(taps ** (d - 1)):
            # Count through the taps of all axes but the last, and redo only the products that changed.
            offset, period = uint64(0), taps ** (d - 1)
            for axis in range(d - 1):
                period //= taps
                tap = combination // period % taps
                offset += uint64(tap) * strides[axis]
                if combination % period == 0:
                    before, after, weight = outer[axis], outer[axis + 1], weights[axis, tap]
                    for p in range(size):
                        after[p] = before[p] * weight[p]
            product = outer[d - 1]
            for p in range(size):
                at = base[p] + offset
                near = w0[p] * coefficients[at] + w1[p] * coefficients[at + one]
                total[p] += product[p] * (near + w2[p] * coefficients[at + two] + w3[p] * coefficients[at + last])
        if bounds.shape[1]:
            for p in range(size):
                least, most = bounds[0, base[p]], bounds[1, base[p]]
                total[p] = least if total[p] < least else (most if total[p] > most else total[p])


@kernel
def chebyshev_kernel(
    unit: Array, starts: Array, prefixes: Array, term_rows: Array, coefficients: Array, out: Array
) -> None:
    """Sum products of Chebyshev polynomials at points of [-1, 1]^d, by walking a `ProductTree`."""
    d, count = unit.shape
    basis = np.ones((starts[d], BLOCK))
    products = np.ones((d + 1, BLOCK))
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        total = out[start : start + size]
        for p in range(size):
            total[p] = 0.0
        for axis in range(d):
            s = unit[axis, start : start + size]
            for row in range(starts[axis], starts[axis + 1]):
                new, old, older = basis[row], basis[row - 1], basis[row - 2 if row > starts[axis] + 1 else 0]
                if row == starts[axis]:
                    for p in range(size):
                        new[p] = s[p]
                else:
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
