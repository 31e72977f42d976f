"""Continuous knapsack problems, which share a total among the coordinates of each row within finite bounds.

The simplex poses them for the coordinates, and the l1 ball for their magnitudes.
"""

import torch
from torch import Tensor


def water_level(v: Tensor, metric: Tensor, lower: Tensor, upper: Tensor, total: Tensor) -> Tensor:
    """Return the ν of each row at which Σ clip(v − ν·metric, lower, upper) equals the total.

    The sum is piecewise linear in ν. One sort of its breakpoints finds the piece that holds the root.
    """
    rate = metric * (upper > lower)
    breakpoints, order = torch.cat([(v - lower) / metric, (v - upper) / metric], -1).sort(descending=True, stable=True)
    rates = torch.cat([rate, -rate], -1).gather(-1, order).cumsum(-1)[..., :-1].clamp_(min=0)
    added = rates * -breakpoints.diff()
    missing = total - lower.sum(-1, keepdim=True) - torch.nn.functional.pad(added.cumsum(-1)[..., :-1], (1, 0))
    piece = (missing[..., 1:] > 0).sum(-1, keepdim=True)
    beyond = (missing.gather(-1, piece) / rates.gather(-1, piece)).nan_to_num_(0.0).clamp_(min=0)
    return (breakpoints.gather(-1, piece) - beyond).maximum(breakpoints.gather(-1, piece + 1))


def fill_cheapest(cost: Tensor, lower: Tensor, upper: Tensor, total: Tensor) -> Tensor:
    """Return the point that starts at `lower`, and raises the cheapest coordinates until it sums to the total."""
    order = cost.argsort(-1)
    capacity = (upper - lower).gather(-1, order)
    missing = total - lower.sum(-1, keepdim=True) - torch.nn.functional.pad(capacity.cumsum(-1)[..., :-1], (1, 0))
    return lower.scatter_add(-1, order, missing.clamp_(min=0).minimum(capacity))
