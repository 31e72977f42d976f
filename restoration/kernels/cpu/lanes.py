"""A SIMD value of sixteen reals for Numba, for loops that its vectoriser cannot see through.

The FFT reads one as eight complex numbers: eight real parts, then eight imaginary parts.
Indices count reals from the start of a contiguous array, and are not checked.
"""

import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 16
HALF = WIDTH // 2
_INDEX = ir.IntType(32)
FUSED = ("contract", "nsz")
intrinsic: Any = extending.intrinsic  # Numba's own types keep the typing context among the caller's arguments.


class Lanes(types.Type):
    """The Numba type of a SIMD value."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), WIDTH))


def _shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, WIDTH), list(order)))


def as_vector(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """Return a SIMD value unchanged, or a number repeated in every lane."""
    if isinstance(kind, Lanes):
        return value
    blank = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, lanes.dtype), _INDEX(0))
    return _shuffle(builder, first, blank, [0] * WIDTH)


def _define_operator(function: Any, instruction: str) -> None:
    @type_callable(function)
    def infer(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, Lanes) else None

    @lower_builtin(function, Lanes, Lanes)
    @lower_builtin(function, Lanes, types.Number)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        right = as_vector(context, builder, values[1], signature.args[1], signature.args[0])
        return getattr(builder, instruction)(values[0], right, flags=FUSED)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _rearrangement(order: Sequence[int]) -> Any:
    """Return a function that picks lanes by `order`, where WIDTH + i stands for lane i negated."""

    @intrinsic
    def rearrange(_: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _shuffle(builder, values[0], builder.fneg(values[0]), order)

        return lanes(lanes), generate

    return rearrange


times_i = _rearrangement([*range(WIDTH + HALF, 2 * WIDTH), *range(HALF)])
conjugate = _rearrangement([*range(HALF), *range(WIDTH + HALF, 2 * WIDTH)])
# These two spread eight interleaved complex numbers, as torch stores them, over both halves.
real_parts = _rearrangement([*range(0, WIDTH, 2)] * 2)
imaginary_parts = _rearrangement([*range(1, WIDTH, 2)] * 2)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    lanes = Lanes(array.dtype)
    return lanes(array), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def at_least(_: Any, lanes: Any, floor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floors = as_vector(context, builder, values[1], floor, lanes)
        return builder.select(builder.fcmp_ordered(">", floors, values[0]), floors, values[0])

    return lanes(lanes, floor), generate


def _of_each_lane(name: str) -> Any:
    @intrinsic
    def function(_: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind, full_name = values[0].type, f"llvm.{name}.v{WIDTH}f{lanes.dtype.bitwidth}"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), full_name), values
            )

        return lanes(lanes), generate

    return function


absolute, square_root = _of_each_lane("fabs"), _of_each_lane("sqrt")


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = context.get_value_type(signature.return_type).as_pointer()
        return builder.load(builder.bitcast(_address(context, builder, signature, values), pointer), align=4)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), values[2].type.as_pointer())
        builder.store(values[2], address, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Tell the processor that this place will soon be read. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


def _across(builder: Any, first: Any) -> list[Any]:
    """Return the addresses of one complex lane in each of eight consecutive values: a column of an 8×8 block."""
    return [builder.gep(first, [_INDEX(lane % HALF * WIDTH + lane // HALF * HALF)]) for lane in range(WIDTH)]


@intrinsic
def load_across(_: Any, array: Any, index: Any) -> Any:
    """Load a column of an 8×8 block of complex numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        for lane, address in enumerate(_across(builder, _address(context, builder, signature, values))):
            lanes = builder.insert_element(lanes, builder.load(address), _INDEX(lane))
        return lanes

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store_across(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Store a column of an 8×8 block of complex numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for lane, address in enumerate(_across(builder, _address(context, builder, signature, values))):
            builder.store(builder.extract_element(values[2], _INDEX(lane)), address)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), generate
