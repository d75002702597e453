"""Vector instructions for `target += factor * source` on short rows of a fixed width.

numba vectorises long loops, but leaves these short ones scalar. So each function here makes a numba
intrinsic, which emits the LLVM vector instructions directly. Each has three parts:

- `interpreted` is the same operation in NumPy. Read it to see what the intrinsic does. It runs in
  its place under NUMBA_DISABLE_JIT=1.
- `generate` emits the instructions.
- The function that is passed to `intrinsic` checks the types of the arguments.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from ..types import Floats


def vector_adder(width: int) -> Callable[..., None]:
    """Make `add(target, at, factor, source, start)` for use inside kernels.

    It does `target[at:at + width] += factor * source[start:start + width]` on contiguous vectors
    of one dtype, without checking bounds.
    """

    def interpreted(target: Floats, at: int, factor: float, source: Floats, start: int) -> None:
        target[at : at + width] += factor * source[start : start + width]

    def generate(context, builder, signature, arguments):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202
        target, _, factor, _, _ = signature.args
        vector = ir.VectorType(context.get_value_type(target.dtype), width)
        pointers = [
            _vector_pointer(context, builder, signature, arguments, array, start, vector)
            for array, start in ((0, 1), (3, 4))
        ]
        scalar = context.cast(builder, arguments[2], factor, target.dtype)
        _add_multiple(builder, pointers[0], scalar, pointers[1])
        return context.get_dummy_value()

    def add(
        _: object,
        target: types.Array,
        at: types.Integer,
        factor: types.Float,
        source: types.Array,
        start: types.Integer,
    ) -> object:
        if target.dtype != source.dtype or {target.layout, source.layout} != {"C"}:
            return None
        return types.void(target, at, factor, source, start), generate

    return interpreted if config.DISABLE_JIT else intrinsic(add)  # type: ignore[attr-defined]


def vector_product_subtracter(width: int) -> Callable[..., None]:
    """Make `subtract(target, at, source, left, right)` for use inside kernels.

    It does `target[at:][:width] -= source[left:][:width] * source[right:][:width]` on contiguous
    vectors of one dtype, without checking bounds.
    """

    def interpreted(target: Floats, at: int, source: Floats, left: int, right: int) -> None:
        target[at : at + width] -= source[left : left + width] * source[right : right + width]

    def generate(context, builder, signature, arguments):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202
        vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), width)
        pointers = [
            _vector_pointer(context, builder, signature, arguments, array, start, vector)
            for array, start in ((0, 1), (2, 3), (2, 4))
        ]
        old, left, right = (builder.load(pointer, align=1) for pointer in pointers)
        product = builder.fmul(left, right, flags=("contract",))
        builder.store(builder.fsub(old, product, flags=("contract",)), pointers[0], align=1)
        return context.get_dummy_value()

    def typed(_, target, at, source, left, right):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202
        if target.dtype != source.dtype or {target.layout, source.layout} != {"C"}:
            return None
        return types.void(target, at, source, left, right), generate

    return interpreted if config.DISABLE_JIT else intrinsic(typed)  # type: ignore[attr-defined]


def row_gatherer(width: int) -> Callable[..., int]:
    """Make `gather(indices, data, start, stop, limit, by_column, by_row, row)` for kernels.

    It multiplies part of one sparse row by a dense matrix. For each entry k from `start` on, it
    does

        by_row[row] += data[k] * by_column[indices[k]]

    where both are flattened float32 matrices with `width` columns. It ends at `stop`, or at the
    first index that reaches `limit`, and returns that position. The sum stays in registers
    meanwhile.
    """
    return _sparse_row(width, scatter=False)


def row_scatterer(width: int) -> Callable[..., int]:
    """Make the transpose of `row_gatherer`: `by_column[indices[k]] += data[k] * by_row[row]`."""
    return _sparse_row(width, scatter=True)


def _sparse_row(width: int, *, scatter: bool) -> Callable[..., int]:
    def interpreted(*arguments: Any) -> int:  # noqa: ANN401
        indices, data, start, stop, limit, by_column, by_row, row = arguments
        span = slice(start, start + np.searchsorted(indices[start:stop], limit))
        columns, own = by_column.reshape(-1, width), by_row.reshape(-1, width)[row]
        if scatter:
            np.add.at(columns, indices[span], np.outer(data[span], own))
        else:
            own += data[span] @ columns[indices[span]]
        return span.stop

    def generate(context, builder, signature, arguments):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202
        def unpack(k: int) -> ir.Value:
            kind = signature.args[k]
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, arguments[k]).data
            return context.cast(builder, arguments[k], kind, types.int64)

        def row_of(array: ir.Value, index: ir.Value) -> ir.Value:
            start = builder.gep(array, [builder.mul(index, integer(width))])
            return builder.bitcast(start, vector.as_pointer())

        indices, data, start, stop, limit, by_column, by_row, row = map(unpack, range(8))
        vector, integer = ir.VectorType(ir.FloatType(), width), ir.IntType(64)
        own = cgutils.alloca_once_value(builder, builder.load(row_of(by_row, row), align=4))
        position = cgutils.alloca_once_value(builder, start)
        test, peek, body, end = (builder.append_basic_block() for _ in range(4))
        builder.branch(test)
        builder.position_at_end(test)
        at = builder.load(position)
        builder.cbranch(builder.icmp_signed("<", at, stop), peek, end)
        builder.position_at_end(peek)
        index = builder.load(builder.gep(indices, [at]))
        index = context.cast(builder, index, signature.args[0].dtype, types.int64)
        builder.cbranch(builder.icmp_signed("<", index, limit), body, end)
        builder.position_at_end(body)
        other = row_of(by_column, index)
        target, source = (other, own) if scatter else (own, other)
        _add_multiple(builder, target, builder.load(builder.gep(data, [at])), source)
        builder.store(builder.add(at, integer(1)), position)
        builder.branch(test)
        builder.position_at_end(end)
        if not scatter:
            builder.store(builder.load(own), row_of(by_row, row), align=4)
        return builder.load(position)

    def typed(_, indices, data, start, stop, limit, by_column, by_row, row):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202
        if any(each.dtype != types.float32 for each in (data, by_column, by_row)):
            return None
        return types.int64(indices, data, start, stop, limit, by_column, by_row, row), generate

    return interpreted if config.DISABLE_JIT else intrinsic(typed)  # type: ignore[attr-defined]


def _add_multiple(
    builder: ir.IRBuilder, target: ir.Value, factor: ir.Value, source: ir.Value
) -> None:
    """Emit `*target += factor * *source` for two pointers to vectors."""
    old, row = (builder.load(pointer, align=1) for pointer in (target, source))
    first = builder.insert_element(row.type(ir.Undefined), factor, ir.IntType(32)(0))
    lanes = ir.VectorType(ir.IntType(32), row.type.count)
    product = builder.fmul(
        builder.shuffle_vector(first, first, lanes(None)), row, flags=("contract",)
    )
    builder.store(builder.fadd(old, product, flags=("contract",)), target, align=1)


def _vector_pointer(context, builder, signature, arguments, array, start, vector):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202
    """Emit a pointer to the `vector` at `arguments[array][arguments[start]]`."""
    data = context.make_array(signature.args[array])(context, builder, arguments[array]).data
    offset = context.cast(builder, arguments[start], signature.args[start], types.int64)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())
