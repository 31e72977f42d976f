"""Good's roughness, Σ‖∇√x‖², in plain torch: the definition that the fused kernels are tested against."""

import torch
from torch import Tensor

from osga_torch.box import Box
from osga_torch.kernels.plain import total
from restoration.kernels.interface import TINY

LARGEST_RATIO = 2.0  # The largest ratio between successive iterates that the momentum follows.


def _neighbour_sum(root: Tensor, weights: tuple[float, ...]) -> Tensor:
    """Return the sum of each pixel's neighbours, times the squared weights. Past an edge, it is its own neighbour."""
    summed = torch.zeros_like(root)
    for axis, weight in enumerate(weights, -len(weights)):
        inner = root.shape[axis] - 1
        for target, source, count in ((0, 1, inner), (1, 0, inner), (0, 0, 1), (inner, inner, 1)):
            summed.narrow(axis, target, count).add_(root.narrow(axis, source, count), alpha=weight**2)
    return summed


def roughness(x: Tensor, weights: tuple[float, ...], lam: float, smoothing: float, slope: Tensor | None) -> Tensor:
    """Return λ·R(x) and the support ⟨p, x⟩, and add p to `slope`, where p is λ times R's gradient at x + smoothing.

    R is convex and of degree 1, so its gradient at any point gives a linear function below it.
    """
    root = x.clamp(min=0).sqrt_()
    axes = enumerate(weights, -len(weights))
    value = lam * torch.stack([weight**2 * total(root.diff(dim=axis).square_()) for axis, weight in axes]).sum()
    if slope is None:
        return value.expand(2)
    root = (x.clamp(min=0) + max(smoothing, TINY)).sqrt_()
    p = lam * (2 * sum(weight**2 for weight in weights) - _neighbour_sum(root, weights) / root)
    slope.add_(p)
    return torch.stack([value, total(p * x)])


def multiply(
    z: Tensor,
    pull: Tensor,
    seen: Tensor,
    weights: tuple[float, ...],
    lam: float,
    box: Box,
    momenta: tuple[float, float],
    x: Tensor,
) -> None:
    """Take one multiplicative update from z, with momentum.

    x becomes √z·(√z·pull + λ·neighbours) / (seen + λ·Σweights²), and `pull` is overwritten with the next z. That is x
    times Padé approximations of (x / the old x) and of (x / z), each to the power of one of the momenta. The second
    ratio is that of Kim and Fessler's optimized gradient method (2016).
    """
    root = z.sqrt()
    step = root * (root * pull + lam * _neighbour_sum(root, weights)) / (seen + 2 * lam * sum(w**2 for w in weights))
    ratios = ((box.clip_(step) / before).clamp_(1 / LARGEST_RATIO, LARGEST_RATIO) for before in (x, z))
    onward, beyond = ((ratio - 1) / (ratio + 1) for ratio in ratios)
    push = momenta[0] * onward + momenta[1] * beyond
    x.copy_(step)
    box.clip_(torch.mul(step, (1 + push) / (1 - push), out=pull))
