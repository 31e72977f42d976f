"""Runs Numba kernels on the OpenMP threads that torch already has.

Numba's own threading layers change torch's thread count, break forked workers or abort when two Python
threads call them, and a second pool would fight torch's for the cores. Joining torch's team costs about two
microseconds and has none of those faults. Where torch's runtime is not GNU's or LLVM's, as on Windows, a pool
of Python threads stands in.
"""

import ctypes
import functools
import os
import types as python_types
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from osga_torch.kernels.cache import cached

# A part of the work is given by its index, the number of parts, and the thread's own index into scratch arrays.
Part = tuple[int, int, int]

_OPTIONS: dict[str, Any] = {
    # Reassociation lets sums vectorise; infinities and NaNs must keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    # Kernels allocate nothing, and reference counts shared between threads would cost more than the loops.
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_LAUNCH_OPTIONS: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True}
_ELEMENTS_PER_PART = 16384
_MOST_PARTS = 64
_OMP_PAUSE_SOFT = 1

# These decorate functions that only kernels call. A subroutine is compiled once, and a helper into each caller.
subroutine: Callable[[Callable[..., Any]], Any] = numba.njit(**_OPTIONS)
helper: Callable[[Callable[..., Any]], Any] = numba.njit(forceinline=True, **_OPTIONS)


def _find_openmp() -> int:
    """Return the address of GOMP_parallel in torch's OpenMP runtime, or 0."""
    try:
        runtime = ctypes.CDLL(torch._C.__file__)
        address = ctypes.cast(runtime.GOMP_parallel, ctypes.c_void_p).value
    except (OSError, AttributeError):
        return 0
    if hasattr(runtime, "omp_pause_resource_all") and hasattr(os, "register_at_fork"):
        # A forked child would wait for ever on pool threads that it did not inherit.
        os.register_at_fork(before=lambda: runtime.omp_pause_resource_all(_OMP_PAUSE_SOFT))
    return address or 0


_GOMP_PARALLEL = _find_openmp()


def thread_count() -> int:
    return torch.get_num_threads()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's thread pool. A forked child needs its own, since it inherits no threads."""
    return ThreadPoolExecutor(_MOST_PARTS)


def part_count(elements: int, most: int = _MOST_PARTS) -> int:
    """Return how many parts to cut work into. The thread count plays no part, so results do not depend on it."""
    return max(1, min(elements // _ELEMENTS_PER_PART, most, _MOST_PARTS))


@helper
def share(part: Part, count: int) -> tuple[int, int]:
    """Return the range of `count` items that falls to `part`."""
    index, parts, _ = part
    return count * index // parts, count * (index + 1) // parts


@intrinsic
def _fork_join(_: Any, kernel: Any, openmp: Any, first: Any, end: Any, threads: Any, parts: Any, arguments: Any) -> Any:
    """Call kernel((index, parts, slot), *arguments) for each index in the slots from `first` up to `end`.

    There are `threads` slots, each a run of indices, and each is taken by one thread.
    """
    part_type = types.UniTuple(types.intp, 3)
    kernel_types = (part_type, *arguments)
    kernel.dispatcher.compile(kernel_types)
    compiled = kernel.dispatcher.overloads[kernel_types]
    frame_type = types.Tuple([end, threads, parts, arguments])

    def define_worker(context: Any, module: Any, worker_type: Any, shared_type: Any) -> Any:
        worker = ir.Function(module, worker_type, module.get_unique_name("worker"))
        worker.linkage = "internal"
        builder = ir.IRBuilder(worker.append_basic_block())
        shared = builder.bitcast(worker.args[0], shared_type.as_pointer())
        frame = builder.load(cgutils.gep_inbounds(builder, shared, 0, 1))
        end_slot, slots, count, packed = cgutils.unpack_tuple(builder, frame)
        one = slots.type(1)
        claim, work, done = (worker.append_basic_block() for _ in range(3))
        builder.branch(claim)
        builder.position_at_end(claim)
        slot = builder.atomic_rmw("add", cgutils.gep_inbounds(builder, shared, 0, 0), one, "monotonic")
        builder.cbranch(builder.icmp_signed("<", slot, end_slot), work, done)
        builder.position_at_end(work)
        start, stop = (builder.sdiv(builder.mul(count, edge), slots) for edge in (slot, builder.add(slot, one)))
        with cgutils.for_range_slice(builder, start, stop, one) as (index, _):
            part = context.make_tuple(builder, part_type, (index, count, slot))
            values = [part, *cgutils.unpack_tuple(builder, packed)]
            context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, values)
        builder.branch(claim)
        builder.position_at_end(done)
        builder.ret_void()
        return worker

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        _, address, first_slot, end_slot, slots, count, packed = values
        context.add_linking_libs([compiled.library])
        frame = context.make_tuple(builder, frame_type, (end_slot, slots, count, packed))
        state = cgutils.make_anonymous_struct(builder, (first_slot, frame))
        shared = builder.bitcast(cgutils.alloca_once_value(builder, state), cgutils.voidptr_t)
        worker_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        worker = define_worker(context, builder.module, worker_type, state.type)
        int32 = cgutils.int32_t
        team_type = ir.FunctionType(ir.VoidType(), [worker_type.as_pointer(), cgutils.voidptr_t, int32, int32])
        with builder.if_else(builder.icmp_signed(">", builder.sub(end_slot, first_slot), slots.type(1))) as (
            team,
            alone,
        ):
            with team:
                run_team = builder.inttoptr(address, team_type.as_pointer())
                # Always the whole team, as in ATen: GOMP slows down and leaks when a team's size changes.
                builder.call(run_team, [worker, shared, int32(0), int32(0)])
            with alone:
                builder.call(worker, [shared])
        return context.get_dummy_value()

    return types.none(kernel, openmp, first, end, threads, parts, arguments), generate


def _launcher(openmp: int, first: int, end: int, threads: int, parts: int, *arguments: Any) -> None:
    _fork_join(KERNEL, openmp, first, end, threads, parts, arguments)  # type: ignore[name-defined, call-arg]  # noqa: F821


def parallel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile `function(part, *arguments)`, and return `run(parts, *arguments)`, which takes tensors too.

    `run.body` is the compiled function itself, for other compiled code to call.
    """
    # Numba cannot cache a closure over a kernel, so each kernel gets its own copy of the launcher,
    # filed under the kernel's name and source file: editing that file then invalidates the cache.
    name, source = f"launch_{function.__name__}", function.__code__.co_filename
    code = _launcher.__code__.replace(co_name=name, co_qualname=name, co_filename=source, co_firstlineno=1)
    # Inlined, so that the code that runs after compiling is the very code that is cached, and gives the same bits.
    scope = {"__name__": function.__module__, "_fork_join": _fork_join, "KERNEL": helper(function)}
    launch = cached(numba.njit(**_LAUNCH_OPTIONS)(python_types.FunctionType(code, scope)))

    def run(parts: int, *arguments: Any) -> None:
        arrays = [value.numpy() if isinstance(value, torch.Tensor) else value for value in arguments]
        slots = min(parts, thread_count())
        if _GOMP_PARALLEL or slots == 1:
            launch(_GOMP_PARALLEL, 0, slots, slots, parts, *arrays)
        else:
            list(_pool(os.getpid()).map(lambda slot: launch(0, slot, slot + 1, slots, parts, *arrays), range(slots)))

    run.body = scope["KERNEL"]  # type: ignore[attr-defined]
    return run
