"""Limiting a restoration: to a region of the image, to the pixels that were measured, or to some amount."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from restoration.arrays.crops import Window
from restoration.arrays.missing import holds_no_data
from restoration.choose.plan import Plan
from restoration.choose.planning import make_plan
from restoration.kernels.interface import Shape
from restoration.pipeline.image import copy_image, restore_image
from restoration.psf.kernel import Psf
from restoration.request import Request
from restoration.result import Callback, Restoration
from restoration.steps.mosaic import Mosaic, on_colour_grid


def plan_and_restore(
    image: Tensor, request: Request, callback: Callback | None, plan: Plan | None = None
) -> tuple[Plan, Restoration]:
    """Return a plan for the whole (channels, depth, height, width) image, and the result. A given plan is followed."""
    shape, region = tuple(image.shape[1:]), request.region
    if region is None or plan is not None:
        plan = plan or make_plan(image, request)
        return plan, restore_window(image, tuple(slice(0, size) for size in shape), shape, request, plan, callback)
    # A given PSF draws on the pixels round the region. An unknown one is estimated inside the region alone.
    window = region.window(shape, max(request.psf.shape) if isinstance(request.psf, Psf) else 0)
    part = seen = image[:, *window].contiguous()
    if isinstance(request.psf, Psf):
        plan = make_plan(part, replace(request, psf=request.psf.within(window, shape)))
    else:
        if region.mask is not None:
            seen = part.masked_fill(torch.as_tensor(~region.mask[window[1:]], device=part.device), math.nan)
        plan = make_plan(seen, request)

    def in_place(result: Restoration) -> Restoration:
        picture, confidence = image.clone(), result.confidence
        picture[:, *window] = result.image
        if confidence is not None:
            confidence = confidence.new_zeros(shape[1:])
            confidence[window[1:]] = result.confidence
        return replace(result, image=picture, confidence=confidence)

    watch = callback and (lambda result: callback(in_place(result)))
    result = in_place(restore_window(part, window, shape, request, plan, watch))
    return replace(plan, psf=request.psf) if isinstance(request.psf, Psf) else plan.over(window, shape), result


def by_amount(before: Tensor, after: Tensor, amount: float) -> Tensor:
    """Return the blend that goes `amount` of the way from `before` to `after`. Missing pixels take `after`."""
    return torch.where(before.isnan(), after, before.lerp(after, amount))


def restore_window(
    observed: Tensor, window: Window, shape: Shape, request: Request, plan: Plan, callback: Callback | None = None
) -> Restoration:
    """Restore `observed`, which is that window of an image of that shape, by a plan for the window.

    Pixels that are not to change keep their values, even NaN: those outside the region, padding, and all of them if the
    amount is 0 or the window holds no data.
    """
    if request.amount == 0:
        return copy_image(observed, request, plan.saying("Unchanged: the amount is 0."))
    inside = None if request.region is None else observed.new_tensor(request.region.shares(window, shape))
    masks = (step.unmeasured(observed) for step in plan.steps)
    unmeasured = next((mask for mask in masks if mask is not None), None)
    is_empty = holds_no_data(observed) or (unmeasured is not None and bool(unmeasured.all()))
    if is_empty or (inside is not None and not inside.any()):
        return copy_image(observed, request, plan)
    if Mosaic() in plan.steps:
        plan = replace(plan, psf=on_colour_grid(plan.psf))
    if inside is None and unmeasured is None and request.amount == 1:
        return restore_image(observed, request, plan, callback)

    def in_part(result: Restoration) -> Restoration:
        if unmeasured is not None:
            result = replace(result, image=torch.where(unmeasured, observed, result.image))
        return result if inside is None and request.amount == 1 else _blended(observed, result, inside, request.amount)

    return in_part(restore_image(observed, request, plan, callback and (lambda result: callback(in_part(result)))))


def _blended(observed: Tensor, result: Restoration, inside: Tensor | None, amount: float) -> Restoration:
    """Return the result blended with the input. That is no longer the solver's solution, so it has no objective."""
    inside = observed.new_ones(()) if inside is None else inside
    before = torch.where(observed.isnan(), result.image, observed)
    picture = torch.where(inside > 0, by_amount(before, before.lerp(result.image, inside), amount), observed)
    confidence = None if result.confidence is None else result.confidence * inside
    return replace(result, image=picture, confidence=confidence, objective=math.nan, lower_bound=-math.inf)
