"""A rough total-variation deconvolution in linear values, as the start for the learned prior.

The learned prior's data step linearises the transfer function, so it needs a start that is near the solution.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from osga_torch.box import Box
from restoration.model.operators import pad_edges
from restoration.model.problem import Model, blur_problem
from restoration.solvers.loop import solve
from restoration.solvers.rough import quickest_solver

# λ over the noise's variance. It is higher than TV's usual value for one channel, because the transfer function
# amplifies the noise in bright areas, and because the network restores fine detail afterwards.
_LAM_PER_VARIANCE = 14
_LEAST_NOISE = 0.002  # The lowest noise level that is assumed, as a share of the image's range.
# A saturated highlight is far brighter than white, so its pixels start at this multiple of white.
_HIGHLIGHT_START = 3
# While highlights are forming, the solver's steps are sized for an image with this multiple of the usual range.
_HIGHLIGHT_RANGE = 10


def light_start(observed: Tensor, model: Model, iterations: int) -> Tensor:
    """Return a rough estimate of the scene in linear values, as a (channels, depth, height, width) tensor.

    `observed` holds encoded values, and saturated pixels count as missing. `iterations` counts those of ADMM. The
    channels are solved one at a time, to save memory.
    """
    return torch.cat([_one_channel(channel[None], model, iterations) for channel in observed])


def _one_channel(encoded: Tensor, model: Model, iterations: int) -> Tensor:
    def to_linear(values: Tensor) -> Tensor:
        return values if model.curve is None else model.curve.to_light(values)

    contrast, saturated = model.contrast or 1.0, encoded >= (model.white or math.inf)
    has_highlights = bool(saturated.any() & ~saturated.all())
    lower, upper = to_linear(encoded.new_tensor([float(end) for end in model.box], device="cpu")).tolist()
    boundary = "periodic" if model.boundary == "periodic" else "unknown"
    tv_model = replace(model, regularizer="itv", boundary=boundary, box=Box(lower, upper))
    lam = _LAM_PER_VARIANCE * max(model.sigma, _LEAST_NOISE * contrast) ** 2 / contrast
    linear = to_linear(encoded)
    problem = blur_problem(linear.masked_fill(saturated, math.nan) if has_highlights else linear, tv_model, lam)
    usual_scale = problem.scale
    if has_highlights:
        highlights = pad_edges(saturated.to(linear.dtype), tv_model.margins)
        start = problem.box.clip_(problem.start.lerp(torch.full_like(highlights, _HIGHLIGHT_START), highlights))
        problem = replace(problem, start=start, keep_start=True, scale=_HIGHLIGHT_RANGE * usual_scale)
    solver, pace = quickest_solver(problem)
    iterations *= pace
    solve(solver, 3 * iterations // 4)
    solver.rescale(usual_scale)
    scene = solve(solver, iterations).solver.best
    return problem.picture(scene) if model.boundary == "reflect" else scene
