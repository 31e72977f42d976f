"""The tests of searches/stationarity.py for each problem of a batch, applied to the Lagrangian's gradient."""

import math

import torch
from torch import Tensor

from osga_torch.batched.black_box import BatchedBlackBox
from osga_torch.batched.quasi_newton import BatchedQuasiNewton
from osga_torch.domains.block import row_sums
from osga_torch.domains.face import Face
from osga_torch.searches import stationarity
from osga_torch.searches.line_search import SMOOTH
from osga_torch.searches.stationarity import DWARFED, PROBES, SHORTEST_NUDGE


def _random_like(x: Tensor, generator: torch.Generator) -> Tensor:
    """Return one random row for all problems, so that none depends on its place in the batch."""
    return torch.randn(x.shape[1], generator=generator, device="cpu").to(x)


def unsettled(box: BatchedBlackBox, search: BatchedQuasiNewton, mask: Tensor) -> Tensor:
    """Return a mask of the coordinates along which f may still fall by more than rounding, in these problems."""
    feasible, x, g, face = box.space.feasible, search.x, search.g, search.model.gradient_face()
    negligible, rounding = box.negligible(search.roughness < SMOOTH), box.rounding
    slopes, room = feasible.steepest_slopes(x, g, face.terms)
    can_fall = mask & (room * slopes.abs() > negligible / x.shape[1])
    metric = search.hessian.metric / (1 + search.hessian.metric * face.terms.quadratic)
    # Under a constraint on their sum, the other free coordinates must make way for those that are nudged.
    moving = can_fall | (face.is_free & bool(face.normals))
    face = _released(face, x, slopes, moving, metric)
    slopes = face.reduced(slopes) * moving
    suspects = first_suspects = can_fall & (slopes != 0)
    rise = stationarity.nudge_rise(negligible, rounding)
    reach = (metric * rise / row_sums(moving).clamp(min=1)).sqrt_().maximum(SHORTEST_NUDGE * box.resolution * x.abs())
    lower, upper = face.closure(feasible.lower, feasible.upper)
    bounds = lower.where(moving, x), upper.where(moving, x)
    generator, nudged_g, level = torch.Generator().manual_seed(0), torch.empty_like(g), torch.ones_like(mask)
    for probe in range(PROBES):
        asked = suspects.any(1, keepdim=True) & level
        if probe == 2:
            asked &= row_sums(suspects) <= 0.5 * row_sums(first_suspects) + 1
        if not asked.any():
            break
        signs = (probe - 1) * slopes.sign() if probe in (0, 2) else _random_like(x, generator)
        nudged = feasible.project(x + face.tangent(reach * signs / metric), metric, bounds)
        value = box.try_point(nudged, nudged_g, asked).support + feasible.penalty(x)
        step, force = nudged - x, face.terms.quadratic * (nudged - x)
        difference = nudged_g - g + force
        bend, change = value - search.value - row_sums((g - force / 2) * step), row_sums(difference * step)
        if probe == 0:
            level = ~asked | stationarity.is_level(row_sums(slopes * step), bend, change, rise, rounding)
        is_cleared = DWARFED * slopes.abs() <= face.reduced(difference).abs()
        suspects = suspects & ~(is_cleared & stationarity.meets_no_kink(bend, change, rounding))
    return suspects.where(suspects.any(1, keepdim=True) | level, first_suspects)


def _released(face: Face, x: Tensor, slopes: Tensor, moving: Tensor, metric: Tensor) -> Face:
    """Return the face through x on which the `moving` coordinates are free. Zeros count on their downhill side."""
    point = x.where(x != 0, -slopes.sign() * torch.finfo(x.dtype).tiny)
    normals = [
        (block, block.domain.terms.slope(block.rows(point)) * normal.any(-1, keepdim=True))
        for block, normal in face.normals
    ]
    return Face(point, moving, metric * moving, face.terms, normals)


def condition(search: BatchedQuasiNewton) -> Tensor:
    """Return an estimate of the condition number of the scaled model on the present face, by one inverse iteration."""
    face, metric = search.model.gradient_face(), search.hessian.metric
    gradient = _random_like(metric, torch.Generator().manual_seed(0)) * metric.rsqrt()
    step = search.hessian.solve(face, face.tangent(gradient))
    square, gain = row_sums(step.square() / metric), row_sums(step * gradient)
    return (square / gain).where(gain > 0, math.inf).where(square != 0, 1)


def condition_along_x(box: BatchedBlackBox, search: BatchedQuasiNewton, mask: Tensor) -> Tensor:
    """Return the condition number that a step along x shows. It is huge if x has grown along a flat direction."""
    nearer, g = box.space.feasible.nearest(stationarity.TOWARDS_ORIGIN * search.x), torch.empty_like(search.g)
    is_usable = box.try_point(nearer, g, mask).support.isfinite()
    s, metric = nearer - search.x, search.hessian.metric
    y = (g - search.g).where(is_usable & (s != 0), 0)
    return stationarity.condition_of_step(*box.space.dots((s, y), (y, metric * y), (s, s / metric)))


def possible_gains(box: BatchedBlackBox, search: BatchedQuasiNewton) -> tuple[Tensor, Tensor]:
    """Return the most that f could fall by its tangent at x, and the part of that from coordinates free both ways."""
    feasible, x = box.space.feasible, search.x
    gain = feasible.penalty(x) - box.space.split(x, search.g, math.inf).slope
    slopes, _ = feasible.steepest_slopes(x, search.g, search.model.gradient_face().terms)
    room = (x - feasible.lower).minimum(feasible.upper - x)
    if feasible.l1 is not None:  # The penalty rises along a flat direction of the loss once it has passed zero.
        room = room.minimum(x.abs()).where(feasible.l1 > 0, room)
    return gain.nan_to_num(math.inf), (room * slopes.abs()).nansum(1, keepdim=True)
