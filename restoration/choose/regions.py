"""Makes the plan for a request with regions. If the PSF is unknown, each region gets its own estimate of it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from restoration.arrays.crops import Window
from restoration.arrays.region import Region
from restoration.choose.plan import Action, Plan
from restoration.choose.planning import make_plan, make_plan_from_crops
from restoration.kernels.interface import Shape
from restoration.psf.field import Field
from restoration.psf.kernel import Psf
from restoration.request import Request


def plan_for_regions(image: Tensor, request: Request) -> Plan:
    """Return the plan for a whole (channels, depth, height, width) image, estimated from its regions."""
    shape, given = tuple(image.shape[1:]), request.psf
    assert request.region is not None
    if isinstance(given, Psf):  # A given PSF draws on the pixels round the region.
        window = request.region.window(shape, max(given.shape))
        plan = make_plan(image[:, *window].contiguous(), replace(request, psf=given.within(window, shape)))
        return replace(plan.over(window, shape), psf=given) if isinstance(given, Field) else plan.over(window, shape)
    plans = []
    for region in request.regions:
        window = region.window(shape)
        plans.append(make_plan(_masked(image[:, *window], window, region), replace(request, region=region)))
    return _by_region(plans, shape, request)


def plan_for_regions_from_crops(crops: list[Tensor], windows: list[Window], shape: Shape, request: Request) -> Plan:
    """Return the same for an unknown PSF and an image of that shape, from the crops at those windows of it."""
    plans = []
    for region in request.regions:
        whole = region.window(shape)
        inside = [index for index, window in enumerate(windows) if region.overlap(window) == window]
        inside = [windows.index(whole)] if whole in windows else inside
        own_crops = [_masked(crops[index], windows[index], region) for index in inside]
        own_windows, own_shape = [region.own(windows[index]) for index in inside], (shape[0], *region.box[2:])
        plans.append(make_plan_from_crops(own_crops, own_windows, own_shape, replace(request, region=region)))
    return _by_region(plans, shape, request)


def _masked(crop: Tensor, window: Window, region: Region) -> Tensor:
    """Return the crop at that window with NaN outside the region's mask, so that no blur is estimated from there."""
    if region.mask is None:
        return crop.contiguous()
    return crop.masked_fill(torch.as_tensor(~region.mask[window[1:]], device=crop.device), math.nan)


def _by_region(plans: list[Plan], shape: Shape, request: Request) -> Plan:
    """Return the plan that carries out one plan on each region.

    It reports the settings of the first one that changes anything, and the mean of the regions' expected gains.
    """
    first = next((index for index, plan in enumerate(plans) if plan.action is not Action.COPY), 0)
    gains = [0.0 if plan.action is Action.COPY else plan.expected_gain for plan in plans]
    numbered = (f"Region {number}: {text}" for number, plan in enumerate(plans, 1) for text in plan.findings)
    return replace(
        replace(plans[first], components=(), steps=()).over(request.regions[first].window(shape), shape),
        action=Action.BY_REGION,
        components=tuple(plans),
        findings=plans[0].findings if len(plans) == 1 else tuple(numbered),
        expected_gain=None if None in gains else sum(filter(None, gains)) / len(plans),
    )
