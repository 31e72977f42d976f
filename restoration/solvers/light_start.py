"""A rough TV solution in linear light. The learned prior's data step linearises the curve, and needs such a start."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from osga_torch.box import Box
from restoration.model.operators import pad_edges
from restoration.model.problem import Model, blur_problem
from restoration.solvers.loop import solve
from restoration.solvers.rough import quickest_solver

_LAM_PER_VARIANCE = 14  # As for TV on one channel, raised for the curve's slope and since the network adds detail.
_LEAST_NOISE = 0.002  # Of the range.
# A lamp is far brighter than white. It starts so many times as bright, and ADMM takes it for a picture of such a range.
_LAMP, _LAMP_RANGE = 3, 10


def light_start(observed: Tensor, model: Model, iterations: int) -> Tensor:
    """The scene in light, one channel at a time to spare memory. `observed` holds stored values."""
    return torch.cat([_one_channel(channel[None], model, iterations) for channel in observed])


def _one_channel(stored: Tensor, model: Model, iterations: int) -> Tensor:
    def to_light(values: Tensor) -> Tensor:
        return values if model.curve is None else model.curve.to_light(values)

    contrast, clipped = model.contrast or 1.0, stored >= (model.white or math.inf)
    has_lamps = bool(clipped.any()) and not clipped.all()
    lower, upper = to_light(stored.new_tensor([float(end) for end in model.box])).tolist()
    boundary = "periodic" if model.boundary == "periodic" else "unknown"
    plain = replace(model, regularizer="itv", boundary=boundary, box=Box(lower, upper))
    lam = _LAM_PER_VARIANCE * max(model.sigma, _LEAST_NOISE * contrast) ** 2 / contrast
    light = to_light(stored)
    problem = blur_problem(light.masked_fill(clipped, math.nan) if has_lamps else light, plain, lam)
    usual_scale = problem.scale
    if has_lamps:
        lamps = pad_edges(clipped.to(light.dtype), plain.margins)
        start = problem.box.clip_(problem.start.lerp(torch.full_like(lamps, _LAMP), lamps))
        problem = replace(problem, start=start, keep_start=True, scale=_LAMP_RANGE * usual_scale)
    solver, pace = quickest_solver(problem)
    iterations *= pace
    solve(solver, 3 * iterations // 4)
    solver.rescale(usual_scale)
    scene = solve(solver, iterations).solver.best
    return problem.picture(scene) if model.boundary == "reflect" else scene
