"""Matrix products for tasks, which may not call BLAS.

Each entry is summed in the order of its terms, so its bits depend neither on threads nor on the width of the machine's
vectors.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel

_ROWS, _BYTES = 4, 64
"""A tile of the result. Its sums fill half of the vector registers of AVX2."""


@intrinsic
def _tile(typing_context: Any, left: Any, right: Any, out: Any, row: Any, column: Any) -> Any:
    """Set the tile of `out` at (row, column). Numba itself would not keep its sums in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, c = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in range(3))
        (rows, terms), (_, columns) = (cgutils.unpack_tuple(builder, array.shape) for array in (a, b))
        first, start, bits = arguments[3], arguments[4], out.dtype.bitwidth
        lanes = 8 * _BYTES // bits
        vector = ir.VectorType(context.get_value_type(out.dtype), lanes)
        name, zero = f"llvm.fmuladd.v{lanes}f{bits}", ir.Constant(vector, None)
        fused = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * 3), name)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)

        def entry(array: Any, i: Any, width: Any, j: Any) -> Any:
            return builder.gep(array.data, [builder.add(builder.mul(i, width), j)])

        def strip(array: Any, i: Any) -> Any:
            return builder.bitcast(entry(array, i, columns, start), vector.as_pointer())

        below = (builder.add(first, first.type(offset)) for offset in range(_ROWS))
        own = [builder.select(builder.icmp_signed("<", i, rows), i, first) for i in below]
        sums = [cgutils.alloca_once_value(builder, zero) for _ in own]
        with cgutils.for_range(builder, terms) as loop:
            values = builder.load(strip(b, loop.index), align=bits // 8)
            for i, total in zip(own, sums, strict=True):
                factor = builder.insert_element(zero, builder.load(entry(a, i, terms, loop.index)), ir.IntType(32)(0))
                factors = builder.shuffle_vector(factor, zero, everywhere)
                builder.store(builder.call(fused, [factors, values, builder.load(total)]), total)
        for i, total in zip(own, sums, strict=True):
            builder.store(builder.load(total), strip(c, i), align=bits // 8)

    return types.void(left, right, out, types.intp, types.intp), generate


@kernel
def _product(left: Array, right: Array, out: Array) -> None:
    lanes = _BYTES // out.itemsize
    for column in range(0, out.shape[1], lanes):
        for row in range(0, out.shape[0], _ROWS):
            _tile(left, right, out, row, min(column, out.shape[1] - lanes))  # type: ignore[call-arg]


def product(left: Array, right: Array) -> Array:
    """left·right, for shapes (m, k) and (k, ...). It is in single precision if both are."""
    kind = np.float32 if left.dtype == right.dtype == np.float32 else np.float64
    shape, left = (len(left), *right.shape[1:]), _plain(left, kind)
    right = _plain(right, kind).reshape(left.shape[1], -1)
    columns, lanes = right.shape[1], _BYTES // right.itemsize
    if columns < lanes:
        right = np.hstack([right, np.zeros((len(right), lanes - columns), kind)])
    out = np.empty((len(left), right.shape[1]), kind)
    _product(left, right, out)
    return np.ascontiguousarray(out[:, :columns]).reshape(shape)


def _plain(values: Array, kind: type) -> Array:
    """Contiguous and writable, so that the kernel is compiled only once for each precision."""
    return values if values.flags.carray and values.dtype == kind else np.array(values, kind, order="C")
