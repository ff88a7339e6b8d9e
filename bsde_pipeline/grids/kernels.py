"""The interpolation kernels. Each works on a block of particles at a time, in vector instructions.

Indices are unsigned, which spares Numba's check for negative ones and lets the loops vectorise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic, models, register_jitable, register_model

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel

BLOCK = 128
SERIES_BLOCK = 32
"""Particles whose sums stay in vector registers while a Chebyshev series is summed."""
PATCH, _PADDED_PATCH = 9, 12
"""Coefficients of a polynomial that is quadratic along each of two axes, and the whole registers that hold them."""
SCATTERED_TERM, DENSE_TERM = 0.3, 0.15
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


class _Vector(types.Type):
    """So many floats, which LLVM keeps in vector registers."""

    def __init__(self, width: int) -> None:
        self.width, self.machine_type = width, ir.VectorType(ir.DoubleType(), width)
        super().__init__(f"Vector({width})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.machine_type)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: _Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), kind.machine_type.as_pointer())


def _type_load(context: Any, array: Any, start: Any, width: Any) -> Any:
    """array.flat[start : start + width] as a vector, for a contiguous array and a constant width."""
    kind = _Vector(width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, kind), align=8)

    return kind(array, start, width), generate


def _type_store(context: Any, array: Any, start: Any, vector: Any) -> Any:
    """The reverse of a load."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, vector), align=8)
        return context.get_dummy_value()

    return types.none(array, start, vector), generate


def _type_fused(context: Any, factor: Any, vector: Any, addend: Any) -> Any:
    """factor * vector + addend. The first and the last may be floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def widened(value: Any) -> Any:
            if value.type == vector.machine_type:
                return value
            one = builder.insert_element(vector.machine_type(None), value, ir.IntType(32)(0))
            return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), vector.width)(None))

        first, second, third = map(widened, arguments)
        return builder.fadd(builder.fmul(first, second, flags=["contract"]), third, flags=["contract"])

    return vector(factor, vector, addend), generate


_load: Any = intrinsic(prefer_literal=True)(_type_load)
_store: Any = intrinsic(_type_store)
_fused: Any = intrinsic(_type_fused)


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
    width = SERIES_BLOCK
    basis, products = np.ones((starts[d], width)), np.ones((d + 1, width))
    s, sums, zeros = np.zeros(width), np.empty(width), np.zeros(width)
    for start in range(0, count, width):
        size = min(width, count - start)
        for axis in range(d):
            own, first = unit[axis, start : start + size], starts[axis]
            for limit, stop in ((1.0, starts[axis + 1]), (2.0, min(first + carried, starts[axis + 1]))):
                for p in range(size):
                    s[p] = -limit if own[p] < -limit else (limit if own[p] > limit else own[p])
                for row in range(first, stop):
                    new = _load(s, 0, SERIES_BLOCK)
                    if row > first:
                        older = _load(basis, (row - 2 if row > first + 1 else 0) * width, SERIES_BLOCK)
                        old = _load(basis, (row - 1) * width, SERIES_BLOCK)
                        new = _fused(_fused(2.0, new, -0.0), old, _fused(-1.0, older, -0.0))
                    _store(basis, row * width, new)
        _store(sums, 0, _load(zeros, 0, SERIES_BLOCK))
        for prefix in range(len(prefixes)):
            depth = prefixes[prefix, 0]
            if depth:
                parent = _load(products, (depth - 1) * width, SERIES_BLOCK)
                factor = _load(basis, prefixes[prefix, 1] * width, SERIES_BLOCK)
                _store(products, depth * width, _fused(parent, factor, -0.0))
            total = _load(zeros, 0, SERIES_BLOCK)
            for k in range(uint64(prefixes[prefix, 2]), uint64(prefixes[prefix, 3])):
                total = _fused(coefficients[k], _load(basis, term_rows[k] * width, SERIES_BLOCK), total)
            product = _load(products, depth * width, SERIES_BLOCK)
            _store(sums, 0, _fused(product, total, _load(sums, 0, SERIES_BLOCK)))
        for p in range(size):
            out[start + p] = sums[p]


@register_jitable
def _cell(s: float, width: float) -> tuple[float, float]:
    """Which of `width` equal cells of [-1, 1] holds s, and the share of that cell which lies below s."""
    scaled = (s + 1.0) * (0.5 * width)
    whole = np.floor(scaled if scaled > 0 else 0.0)
    whole = whole if whole < width else width - 1.0
    return whole, scaled - whole


@kernel
def hierarchical_kernel(
    unit: Array,
    starts: Array,
    prefixes: Array,
    term_rows: Array,
    term_tables: Array,
    depths: Array,
    patches: Array,
    out: Array,
) -> None:
    """Sum the quadratic hierarchical basis functions that are non-zero at points of [-1, 1]^d, laid out as `Patches`.

    A leading axis's first two rows are its boundary functions. Each further row is a level, on which a particle lies in
    the support of one function: its cell. Each of the last rows is a mesh over the last two axes, halved `depths`
    times along them. A term's cells, read as digits, index its table of patches.
    """
    d, count = unit.shape
    leading = len(starts) - 2
    basis, cells = np.ones((starts[-1], BLOCK)), np.zeros((starts[-1], BLOCK), np.uint32)
    bits = np.zeros(starts[-1], np.uint32)
    products, indices = np.ones((leading + 1, BLOCK)), np.zeros((leading + 1, BLOCK), np.uint32)
    sums, stride = np.empty((BLOCK, _PADDED_PATCH)), uint64(_PADDED_PATCH)
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        sums[:size] = 0.0
        for axis in range(leading):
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
                        whole, share = _cell(s[p], width)
                        value[p], cell[p] = 4.0 * share * (1.0 - share), np.int32(whole)
        across, along = unit[max(d - 2, 0), start : start + size], unit[d - 1, start : start + size]
        for mesh in range(len(depths)):
            row, rows, columns = starts[leading] + mesh, float(1 << depths[mesh, 0]), float(1 << depths[mesh, 1])
            bits[row], cell = depths[mesh, 0] + depths[mesh, 1], cells[row]
            for p in range(size):
                cell[p] = np.int32(_cell(across[p], rows)[0] * columns + _cell(along[p], columns)[0])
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
            for k in range(prefixes[prefix, 2], prefixes[prefix, 3]):
                table, cell, shift = uint64(term_tables[k]), cells[term_rows[k]], bits[term_rows[k]]
                for q in range(uint64(size)):
                    at, own = (table + uint64(index[q] << shift) + uint64(cell[q])) * uint64(PATCH), q * stride
                    _store(sums, own, _fused(product[q], _load(patches, at, PATCH), _load(sums, own, PATCH)))
        for p in range(size):
            a, b, value = across[p], along[p], sums[p]
            low = value[0] + b * (value[1] + b * value[2])
            middle, high = value[3] + b * (value[4] + b * value[5]), value[6] + b * (value[7] + b * value[8])
            out[start + p] = low + a * (middle + a * high)


@kernel
def patch_kernel(surpluses: Array, spans: Array, parabolas: Array, patches: Array) -> None:
    """Add each point's basis function over the last two axes to the patches that it covers. See `Patches`."""
    for point in range(len(surpluses)):
        first, rows, columns, stride = spans[point]
        across, along = parabolas[point, 0], parabolas[point, 1]
        for row in range(rows):
            for column in range(columns):
                patch = patches[first + row * stride + column]
                for i in range(3):
                    for j in range(3):
                        patch[3 * i + j] += surpluses[point] * across[i] * along[j]
