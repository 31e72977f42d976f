"""Fits a frame's kernels to an estimate of the sharp scene, by non-negative least squares.

Images are grey. Both sides of y = k ∗ x are whitened first, which makes the problem well conditioned. The normal
equations are Toeplitz and only as large as the kernel, so the iterations never touch the image.
"""

import torch
from torch import Tensor, fft
from torch.nn import functional

from restoration.arrays.missing import block_means
from restoration.kernels.interface import fast_length
from restoration.merging.filters import grey, reduction, resized, smoothed
from restoration.merging.frame_blur import tents, unwrapped, wrapped

_KNEE = 0.25  # Cycles a pixel. The whitening filter rises with the frequency up to here, and is then level.
_PADDING = 16  # Pixels by which an image is extended before it is whitened.
_SEARCH_SIDE, _SEARCH_REACH = (
    256,
    1 / 8,
)  # A kernel is first sought at this size, within this share of the shorter side.
_WIDEST_TENT = 192  # Pixels. The scene further from a node than this would add only time to its fit.
_ITERATIONS = 50
_TOWARDS_MEAN = 0.05  # The pull of each node towards the mean kernel, as a share of an average node's evidence.
_FAINT_AT_FIRST, _FAINT = 0.08, 0.02  # Shares of the peak, below which a kernel's parts are taken for noise.
_ROOM = 3  # Pixels by which a kernel may grow in one fit.


def _whitening(grid: list[int]) -> Tensor:
    frequency = torch.hypot(fft.fftfreq(grid[0], device="cpu")[:, None], fft.rfftfreq(grid[1], device="cpu"))
    return frequency / (1 + (frequency / _KNEE) ** 2).sqrt()


def whitened(plane: Tensor) -> Tensor:
    """Return the image filtered so that a natural scene's spectrum becomes about flat."""
    height, width = plane.shape[2:]
    grid = [fast_length(size + 2 * _PADDING) for size in (height, width)]
    padding = _PADDING, grid[1] - width - _PADDING, _PADDING, grid[0] - height - _PADDING
    spectrum = fft.rfft2(functional.pad(plane, padding, mode="replicate")).mul_(_whitening(grid))
    return fft.irfft2(spectrum, grid)[..., _PADDING : _PADDING + height, _PADDING : _PADDING + width]


def search_kernel(frame: Tensor, scene: Tensor) -> Tensor:
    """Return one rough kernel for the whole frame, with no first guess. It is found at a reduced size."""
    factor = reduction(scene, _SEARCH_SIDE)
    frame, scene = block_means(frame, factor), grey(scene, factor)
    radius = int(_SEARCH_REACH * min(scene.shape[2:]))
    inside = functional.pad(
        (~frame.isnan()).float()[..., radius // 2 : -radius // 2, radius // 2 : -radius // 2],
        (radius // 2, -(-radius // 2)) * 2,
    )
    weight = smoothed(inside, 2.0)
    nothing = scene.new_zeros(1, 1, 2 * radius + 1, 2 * radius + 1)
    residual = grey(frame)
    residual = (residual - smoothed(residual, radius)) * weight
    kernel = _solved(nothing, nothing + 1, whitened(scene - smoothed(scene, radius)), residual, weight, 2 * _ITERATIONS)
    return enlarged(_cleaned(kernel, _FAINT_AT_FIRST), factor)


def refitted(kernels: Tensor, whitened_scene: Tensor, residual: Tensor, weight: Tensor) -> Tensor:
    """Return kernels that fit the frame better, given its residual under these ones and the weight of each pixel."""
    kernels = functional.pad(kernels, (_ROOM,) * 4)
    support = functional.max_pool2d((kernels.sum((0, 1), keepdim=True) > 0).float(), 2 * _ROOM + 1, 1, _ROOM)
    return _cleaned(_solved(kernels, support, whitened_scene, residual * weight, weight, _ITERATIONS), _FAINT)


def _solved(start: Tensor, support: Tensor, scene: Tensor, residual: Tensor, weight: Tensor, steps: int) -> Tensor:
    """Return the kernels after accelerated projected gradient steps (FISTA), for all nodes at once."""
    height, width = start.shape[2:]
    radii, gradients, autocorrelations = [height // 2, width // 2], [], []
    residual = functional.pad(residual[0, 0], (radii[1], radii[1], radii[0], radii[0]))
    for rows, columns, tent in tents(start.shape[:2], scene.shape[2:], max(_WIDEST_TENT, 2 * height, 2 * width)):
        grid = [
            fast_length(max(size, 2 * reach) + 2 * reach + 1) for size, reach in zip(tent.shape, radii, strict=True)
        ]
        part, near = (
            scene[0, 0, rows, columns],
            residual[rows.start : rows.stop + height, columns.start : columns.stop + width],
        )
        cross = fft.rfft2(near, grid).mul_(_whitening(grid)).mul_(fft.rfft2(part * tent, grid).conj())
        gradients.append(fft.irfft2(cross, grid)[:height, :width])
        spectrum = fft.rfft2(part * (tent * weight[0, 0, rows, columns]).sqrt_(), grid)
        autocorrelations.append(unwrapped(fft.irfft2(spectrum * spectrum.conj(), grid), [height - 1, width - 1]))
    gradient, autocorrelation = (
        torch.stack(each).unflatten(0, start.shape[:2]) for each in (gradients, autocorrelations)
    )
    grid = [fast_length(2 * size - 1) for size in (height, width)]
    curvature = fft.rfft2(wrapped(autocorrelation, grid)).real
    pull = _TOWARDS_MEAN * autocorrelation[..., height - 1, width - 1].mean() * (len(gradients) > 1)
    gradient = gradient + pull * (start.mean((0, 1)) - start)
    curvature = curvature + pull
    step = support / curvature.amax((2, 3), keepdim=True).clamp(min=torch.finfo(start.dtype).tiny)
    ahead = kernels = start
    for count in range(steps):
        slope = fft.irfft2(fft.rfft2(ahead - start, grid).mul_(curvature), grid)[..., :height, :width] - gradient
        kernels, before = ahead.addcmul(slope, step, value=-1).clamp_(min=0), kernels
        ahead = before.lerp(kernels, 1 + count / (count + 3))
    return kernels


def _cleaned(kernels: Tensor, faint: float) -> Tensor:
    """Return the kernels without their faint parts and their empty margins, each scaled to sum to 1."""
    smooth = smoothed(kernels.flatten(0, 1)[:, None], 1.0).view(kernels.shape)
    kernels = kernels * (smooth > faint * smooth.amax((2, 3), keepdim=True))
    middle = torch.tensor(kernels.shape[2:], device="cpu") // 2
    kernels[..., middle[0], middle[1]] += kernels.sum((2, 3)) == 0  # A blank scene shows no blur.
    top, left = (middle - (kernels.sum((0, 1)).nonzero() - middle).abs().amax(0)).tolist()
    return functional.pad(kernels / kernels.sum((2, 3), keepdim=True), (-left, -left, -top, -top))


def enlarged(kernel: Tensor, factor: int) -> Tensor:
    """Return a single kernel for the picture enlarged by that factor."""
    if factor == 1:
        return kernel
    kernel = functional.pad(kernel, (1,) * 4)
    kernel = resized(kernel, tuple(factor * size for size in kernel.shape[2:]))
    return _cleaned(kernel if factor % 2 else functional.avg_pool2d(kernel, 2, 1, 1), _FAINT_AT_FIRST)


def centred(kernel: Tensor) -> tuple[Tensor, list[int]]:
    """Return a single kernel with the middle of its extent at its centre, and the (down, across) offset removed."""
    used, middle = kernel[0, 0].nonzero(), torch.tensor(kernel.shape[2:], device="cpu") // 2
    offset = ((used.amin(0) + used.amax(0)) // 2 - middle).tolist()
    return _cleaned(kernel.roll([-part for part in offset], (2, 3)), 0), offset
