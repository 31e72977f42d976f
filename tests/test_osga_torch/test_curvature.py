import numpy as np
import pytest
import torch

from osga_torch.box import Box
from osga_torch.kernels import cpu_curvature, cpu_short, plain, plain_curvature
from osga_torch.kernels.agreement import check, compare
from osga_torch.searches.curvature import Curvature
from osga_torch.space import Space


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [7, 40_000])
def test_numba_equals_plain(dtype, size, two_threads):
    x, g, next_x, next_g, diagonal, direction = torch.rand(6, size, dtype=dtype) + 0.1
    steps, changes = torch.randn(2, 4, size, dtype=dtype) / size**0.5
    z, free = torch.randn(6, dtype=torch.float64).numpy(), torch.rand(size) < 0.7
    box = Box(0.0, 1.5) if size == 7 else Box(x - 0.4, x + 0.4)
    for name, *arguments in (
        ("hold", x, g, diagonal, box, free, direction),
        ("newton_system", steps, changes, 3, 2, diagonal, free, direction),
        ("newton_system", steps, changes, 4, 1, diagonal, free, direction),
        ("newton_step", steps, changes, z, x, g, diagonal, 0.5, box, free, next_x - 0.6, direction),
        ("secant", x, g, next_x, next_g, diagonal),
        ("absorb", x, g, next_x, next_g, (0.3, 2.0, 5.0), steps, changes, 1, diagonal),
        ("advance", direction, x, 0.7, g, box),
        ("divide", diagonal, 3.0),
    ):
        compare(cpu_curvature, plain_curvature, name, *arguments)
        if size == 7 and name != "newton_system":
            compare(cpu_short.ShortVectorKernels(), plain_curvature, name, *arguments)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernels_for_short_vectors_equal_plain(dtype):
    kernels = cpu_short.ShortVectorKernels()
    check(kernels, torch.device("cpu"), dtype, 50)
    (diagonal, step), free = torch.rand(2, 50, dtype=dtype) + 0.1, torch.rand(50) < 0.7
    assert kernels.checksum(step) == plain.checksum(step)
    steps = torch.randn(4, 50, dtype=dtype) / 7
    for pairs in (3, 4, 4):
        compare(
            kernels,
            plain_curvature,
            "newton_weights",
            steps,
            steps * diagonal,
            pairs,
            1,
            diagonal,
            free,
            step,
            lambda sums: sums,
        )


def test_the_direction_is_that_of_the_dense_bfgs_formula():
    root, points = torch.randn(6, 6).double(), torch.randn(6, 6).double()
    slopes = points @ (root @ root.T + torch.eye(6))
    curvature = Curvature(Space(Box(-np.inf, np.inf), plain), points[0], 3)
    for k in range(5):
        curvature.learn(points[k], slopes[k], points[k + 1], slopes[k + 1])
    inverse, direction = curvature.diagonal.diag(), torch.empty(6).double()
    for s, y in zip(points.diff(dim=0)[-3:], slopes.diff(dim=0)[-3:], strict=True):
        left = torch.eye(6) - s.outer(y) / (s @ y)
        inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
    curvature.aim(points[-1], slopes[-1], 0.0, direction)
    torch.testing.assert_close(direction, -inverse @ slopes[-1])
