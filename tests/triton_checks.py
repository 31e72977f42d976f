"""Run in a process of its own by test_cuda.py, since Triton reads TRITON_INTERPRET when kernels are defined."""

import inspect
import itertools
import sys
import warnings

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from osga_torch.kernels import agreement as vector_agreement
from osga_torch.kernels import cuda as vector
from restoration import deblur
from restoration.kernels import agreement as image_agreement
from restoration.kernels import cuda as image


def interpret():
    warnings.filterwarnings("ignore", category=RuntimeWarning)
    for dtype in (torch.float32, torch.float64):
        vector_agreement.check(vector, torch.device("cpu"), dtype)
        image_agreement.check(image, torch.device("cpu"), dtype)
    image_agreement.check(image, torch.device("cpu"), torch.float32, (9, 1, 6, 7))
    y = torch.rand(20, 24, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    ours, twin = (deblur(y, "disk:2", 0.02, max_iter=8, backend=name) for name in ("triton", "torch"))
    assert ours.backend == "triton"
    torch.testing.assert_close(ours.image, twin.image)


def compile_ahead():
    whole = ("count", "channels", "depth", "height", "width", "is_vector", "kind", "isotropic", "has_slope")
    known = {"sums": "*fp64", "BLOCK": "constexpr"} | dict.fromkeys(whole, "i32")
    kernels = vector.split_kernel, vector.move_kernel, vector.mix_kernel, image.loss_kernel, image.variation_kernel
    for architecture, real in itertools.product((80, 90), ("fp32", "fp64")):
        for kernel in kernels:
            constants = {"BLOCK": vector.BLOCK}
            # Else Triton would compile it again for another size or switch, and that copy would go unchecked.
            assert all(one.do_not_specialize for one in kernel.params if one.name in whole)
            signature = {
                name: known.get(name, "fp64" if parameter.annotation is tl.float64 else f"*{real}")
                for name, parameter in inspect.signature(kernel.fn).parameters.items()
            }
            compiled = triton.compile(ASTSource(kernel, signature, constants), GPUTarget("cuda", architecture, 32))
            assert compiled.asm["cubin"]


if __name__ == "__main__":
    {"interpret": interpret, "compile": compile_ahead}[sys.argv[1]]()
