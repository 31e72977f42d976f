"""Limiting a restoration: to a region of the image, to the pixels that were measured, or to some amount."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from restoration.arrays.crops import Window, relative_to
from restoration.arrays.missing import holds_no_data
from restoration.choose.plan import Action, Plan
from restoration.choose.planning import make_plan
from restoration.choose.regions import plan_for_regions
from restoration.choose.report import reported
from restoration.kernels.interface import Shape
from restoration.pipeline.image import copy_image, restore_image
from restoration.request import Request
from restoration.result import Callback, Restoration
from restoration.steps.mosaic import Mosaic, on_colour_grid


def plan_and_restore(
    image: Tensor, request: Request, callback: Callback | None, plan: Plan | None = None
) -> tuple[Plan, Restoration]:
    """Return a plan for the whole (channels, depth, height, width) image, and the result. A given plan is followed."""
    shape, region = tuple(image.shape[1:]), request.region
    whole = tuple(slice(0, size) for size in shape)
    plan = plan or (make_plan(image, request) if region is None else plan_for_regions(image, request))
    if region is None or plan.action is Action.BY_REGION:
        return plan, restore_window(image, whole, shape, request, plan, callback)
    window = region.window(shape, max(plan.psf.shape))  # The blur draws on the pixels round the region.
    watch = callback and (lambda result: callback(_pasted(result, image, None, window)))
    result = restore_window(image[:, *window].contiguous(), window, shape, request, plan.within(window, shape), watch)
    return plan, _pasted(result, image, None, window)


def _pasted(result: Restoration, image: Tensor, confidence: Tensor | None, window: Window) -> Restoration:
    """Return the result of a window of the image, set into copies of that image and of its confidence map."""
    picture = image.clone()
    picture[:, *window] = result.image
    if result.confidence is not None:
        confidence = image.new_zeros(image.shape[2:]) if confidence is None else confidence.clone()
        confidence[window[1:]].clamp_(min=result.confidence)
    return replace(result, image=picture, confidence=confidence)


def _restore_regions(
    observed: Tensor, window: Window, shape: Shape, request: Request, plan: Plan, callback: Callback | None
) -> Restoration:
    """Restore each region that meets the window by its own plan. Where two overlap, the later fades in on top."""
    total = copy_image(observed, request, plan)
    for region, own in zip(request.regions, plan.components, strict=True):
        if (overlap := region.overlap(window)) is not None:
            own = (
                own if overlap == region.window(shape) else own.within(region.own(overlap), (shape[0], *region.box[2:]))
            )
            total = _with_region(
                total, observed, window, overlap, shape, replace(request, region=region), own, callback
            )
    return replace(total, **reported([plan], request, is_batch=False))


def _with_region(
    total: Restoration,
    observed: Tensor,
    window: Window,
    overlap: Window,
    shape: Shape,
    request: Request,
    plan: Plan,
    callback: Callback | None,
) -> Restoration:
    """Return the window's result so far with the request's one region restored too, where it overlaps the window."""
    assert request.region is not None
    place = relative_to(overlap, window)
    part, outside = observed[:, *place].contiguous(), 1 - observed.new_tensor(request.region.shares(overlap, shape))
    earlier = (total.image[:, *place] - part).nan_to_num_(0.0) * outside

    def on_top(result: Restoration) -> Restoration:
        pasted = _pasted(replace(result, image=result.image + earlier), total.image, total.confidence, place)
        return pasted if result.changed or not total.changed else total

    return on_top(restore_window(part, overlap, shape, request, plan, callback and (lambda r: callback(on_top(r)))))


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
    if plan.action is Action.BY_REGION:
        return _restore_regions(observed, window, shape, request, plan, callback)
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
