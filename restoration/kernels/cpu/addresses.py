"""Functions that are compiled and cached once, and that kernels call by their address."""

import functools
from collections.abc import Callable
from typing import Any

from numba import types

from osga_torch.kernels.cache import cached
from osga_torch.kernels.threads import subroutine
from restoration.kernels.cpu.lanes import intrinsic


@functools.cache
def _compiled(function: Callable[..., None], *argument_types: Any) -> Any:
    """Return the compiled function. It is cached here because machine code lives only as long as its dispatcher."""
    dispatcher = cached(subroutine(function))
    dispatcher.compile(argument_types)
    return dispatcher


def address_of(function: Callable[..., None], *argument_types: Any) -> int:
    """Compile a function for these Numba types, and return the address of its machine code."""
    result = _compiled(function, *argument_types).overloads[argument_types]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call the function at an address. Nothing checks that the arguments have the types that it was compiled for."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = tuple(arguments)
        function = builder.inttoptr(values[0], context.call_conv.get_function_type(types.none, kinds).as_pointer())
        unpacked = [builder.extract_value(values[1], index) for index in range(len(kinds))]
        context.call_conv.call_function(builder, function, types.none, kinds, unpacked)
        return context.get_dummy_value()

    return types.none(address, arguments), generate
