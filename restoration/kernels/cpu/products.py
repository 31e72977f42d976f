"""The inner loop of a matrix product, with all its sums in registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from restoration.kernels.cpu.lanes import FUSED, WIDTH, Lanes, as_vector, intrinsic

ROWS = 12


@intrinsic
def multiply_block(_: Any, data: Any, at: Any, to: Any, weights: Any, first: Any, inputs: Any) -> Any:
    """Multiply a (ROWS, inputs) block at data[at:] by (inputs, WIDTH) weights at weights[first:].

    The (ROWS, WIDTH) result is written to data[to:]. The left factor is stored as (groups, ROWS, WIDTH), in groups of
    WIDTH columns, and the last group overlaps the one before.
    """
    lanes = Lanes(data.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (context.make_array(signature.args[i])(context, builder, values[i]).data for i in (0, 3))
        source, target = (builder.gep(left, [values[i]]) for i in (1, 2))
        right, count, vector = builder.gep(right, [values[4]]), values[5], context.get_value_type(lanes)
        number = count.type

        def as_lanes(pointer: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(pointer, [index]), vector.as_pointer())

        whole = builder.and_(count, number(-WIDTH))
        overlap = builder.and_(builder.neg(count), number(WIDTH - 1))
        # Without AVX-512, each value takes two or four registers.
        at_once = ROWS if "+avx512f" in context.codegen().magic_tuple()[2] else ROWS // 2
        for rows in (range(start, start + at_once) for start in range(0, ROWS, at_once)):
            sums = [cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for _ in rows]
            with cgutils.for_range(builder, count) as loop:
                is_last = builder.icmp_signed(">=", loop.index, whole)
                column = builder.add(loop.index, builder.select(is_last, overlap, number(0)))
                skipped = builder.mul(builder.and_(column, number(-WIDTH)), number(ROWS - 1))
                factors = builder.gep(source, [builder.add(column, skipped)])
                weight = builder.load(as_lanes(right, builder.mul(loop.index, number(WIDTH))), align=4)
                for row, total in zip(rows, sums, strict=True):
                    factor = builder.load(builder.gep(factors, [number(row * WIDTH)]))
                    product = builder.fmul(weight, as_vector(context, builder, factor, data.dtype, lanes), flags=FUSED)
                    builder.store(builder.fadd(builder.load(total), product, flags=FUSED), total)
            for row, total in zip(rows, sums, strict=True):
                builder.store(builder.load(total), as_lanes(target, number(row * WIDTH)), align=4)
        return context.get_dummy_value()

    return types.none(data, types.intp, types.intp, weights, types.intp, types.intp), generate
