"""Restoring only a region of an image, or only by some amount."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from restoration.arrays.crops import Window
from restoration.arrays.missing import any_missing
from restoration.choose.plan import Plan
from restoration.choose.settle import make_plan
from restoration.kernels.interface import Shape
from restoration.pipeline.image import Callback, as_it_was, restore_image
from restoration.psf.kernel import Psf
from restoration.request import Request
from restoration.result import Restoration


def plan_and_restore(
    image: Tensor, request: Request, callback: Callback | None, plan: Plan | None = None
) -> tuple[Plan, Restoration]:
    """The plan is for the whole image. One that is given is followed."""
    shape, region = tuple(image.shape[1:]), request.region
    if region is None or plan is not None:
        plan = plan or make_plan(image, request)
        return plan, restore_window(image, tuple(slice(0, size) for size in shape), shape, request, plan, callback)
    # A PSF that is given draws on what lies round the region. One that is found is found inside it alone.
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
    return torch.where(before.isnan(), after, before.lerp(after, amount))


def restore_window(
    observed: Tensor, window: Window, shape: Shape, request: Request, plan: Plan, callback: Callback | None = None
) -> Restoration:
    """`observed` is that window of an image of that shape, and the plan is the window's own."""
    if request.region is None and request.amount == 1:
        return restore_image(observed, request, plan, callback)
    inside = (
        observed.new_ones(()) if request.region is None else observed.new_tensor(request.region.shares(window, shape))
    )
    if request.amount == 0 and not any_missing(observed):
        return as_it_was(observed, request, plan.saying("The amount is 0, so it comes back as it was."))
    if not inside.any():
        return as_it_was(observed, request, plan)

    def in_part(result: Restoration) -> Restoration:
        """It is no longer the solver's point, so it has no objective."""
        before = torch.where(observed.isnan(), result.image, observed)
        picture = torch.where(
            inside > 0, by_amount(before, before.lerp(result.image, inside), request.amount), observed
        )
        confidence = None if result.confidence is None else result.confidence * inside
        return replace(result, image=picture, confidence=confidence, objective=math.nan, lower_bound=-math.inf)

    return in_part(restore_image(observed, request, plan, callback and (lambda result: callback(in_part(result)))))
