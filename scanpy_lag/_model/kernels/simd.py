"""A fused multiply-add on short rows, which numba's loop vectoriser would leave scalar."""

from collections.abc import Callable

from llvmlite import ir
from numba import config, types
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
        pointers = []
        for array, start in ((0, 1), (3, 4)):
            data = context.make_array(signature.args[array])(
                context, builder, arguments[array]
            ).data
            offset = context.cast(builder, arguments[start], signature.args[start], types.int64)
            pointers.append(builder.bitcast(builder.gep(data, [offset]), vector.as_pointer()))
        scalar = context.cast(builder, arguments[2], factor, target.dtype)
        first = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))
        old, row = (builder.load(pointer, align=1) for pointer in pointers)
        product = builder.fmul(spread, row, flags=("contract",))
        builder.store(builder.fadd(old, product, flags=("contract",)), pointers[0], align=1)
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
