"""Restoring every image in a user's array. Only the frames of a time-lapse share a plan."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from restoration.arrays.crops import most_informative, spread_over
from restoration.arrays.layout import Layout, as_float, like_input
from restoration.arrays.missing import any_missing, holds_no_data
from restoration.arrays.noise import estimate_sigma, quantiles
from restoration.choose.measurement.time_lapse import suited_to_faintest
from restoration.choose.plan import Hints, Plan
from restoration.choose.planning import make_plan
from restoration.choose.report import reported
from restoration.errors import InputError, naming_channel, warn
from restoration.formats.pixels.depth import full_scale, is_unit_range
from restoration.kernels import select_backend
from restoration.pipeline.extent import by_amount, plan_and_restore
from restoration.provenance.account import Account, without_pixels
from restoration.provenance.checks import Excerpt, Figures, changing_part
from restoration.provenance.repeat import with_account
from restoration.psf.field import PsfField
from restoration.request import Request
from restoration.result import Callback, Restoration, combined
from restoration.steps.padding import is_blank

_MOST_PIXELS_KEPT = 2**21  # Once a batch's excerpts hold this many, further images are checked at once, to save memory.


def warn_of_broken(count: int) -> None:
    """Warn that this many values are not finite, unless there are none."""
    if count:
        warn(f"{count:,} pixel values are NaN or infinite, and are treated as missing")


def observations(y: Any, layout: Layout, mask: Any, quiet: bool = False) -> Tensor:
    """Return the batch of images in `y`, with NaN at every pixel that is masked or not finite."""
    values = layout.as_float(y)
    missing = None if mask is None else layout.fit_mask(as_float(mask, "the mask").to(values.device) != 0)
    if not values.sum().isfinite():
        broken = ~values.isfinite() if missing is None else ~(values.isfinite() | missing)
        warn_of_broken(0 if quiet else int(broken.sum()))
        values.masked_fill_(broken, math.nan)
    if missing is not None:
        values.masked_fill_(missing, math.nan)
    return layout.split(values)


def with_type(request: Request, dtype: Any) -> Request:
    """Return the request with the scale and the bounds that the image's data type implies."""
    return request.about(full_scale=full_scale(dtype), box=(0.0, 1.0)) if is_unit_range(dtype) else request


def check_image(observed: Tensor, request: Request) -> None:
    """Raise `InputError` if the requested backend or loss cannot take this image."""
    select_backend(request.backend, observed)
    if request.counts_photons and request.offset is None and (observed < 0).any():
        # Read noise leaves about half of the darkest pixels below zero once the camera's offset is taken off.
        low, high = quantiles(observed, 0.25, 0.999)
        if high <= 0 or low < -2 * estimate_sigma(observed):
            raise InputError("the poisson loss needs photon counts, but the image has negative values beyond its noise")
        if request.states_model:
            warn("the poisson loss needs photon counts, so the negative values that read noise leaves count as 0")


def in_kind_of(y: Any, used: dict[str, Any], like: Tensor) -> dict[str, Any]:
    """Return the reported fields with each PSF converted to a tensor or a NumPy array, as `y` is."""

    def converted(psf: Any) -> Any:
        return [*map(converted, psf)] if isinstance(psf, list) else like_input(like.new_tensor(psf), y)

    def as_public(field: Any) -> Any:
        return [*map(as_public, field)] if isinstance(field, list) else field and PsfField(converted(field.psfs))

    return used | {"psf": converted(used["psf"]), "field": as_public(used["field"])}


def restore_array(
    y: Any,
    layout: Layout,
    request: Request,
    mask: Any = None,
    callback: Callback | None = None,
    restore_one: Callable[[Tensor, Request, Callback | None, Plan | None], tuple[Plan, Restoration]] = plan_and_restore,
) -> Restoration:
    """Restore each image of the array `y` with `restore_one`, and return one result in the shape and type of `y`."""
    with torch.no_grad():
        batch = observations(y, layout, mask)
        if (any if request.differentiable else all)(map(holds_no_data, batch)):
            raise InputError("every pixel of the image is masked, NaN or infinite, so there is nothing to restore")
        request = with_type(request, y.dtype)
        one = layout.single()

        def watch(result: Restoration) -> bool | None:
            shown = replace(
                result,
                image=like_input(one.join(result.image), y),
                confidence=_confidence([result], one, y),
                **in_kind_of(y, {"psf": result.psf, "field": result.field}, batch),
            )
            return callback(shown) if callback else None

        results, plans, images, shared = [], [], [], _shared_plans(batch, layout, request)
        for index, image in enumerate(batch):
            own, given = request.for_image(index), shared.get(index)
            with naming_channel(request.subject.channel_of(index)):
                check_image(image, request)
                plan, result = restore_one(image, own, watch if callback else None, given)
            images.append(_for_checks(index, image, result, plan, request))
            results.append(replace(result, image=image.copy_(result.image), fit=None))
            plans.append(plan if plan is given else without_pixels(plan))
        merged = combined(results) if layout.batch_axes else results[0]
        used = reported(plans, request, is_batch=bool(layout.batch_axes))
        used["findings"] = used["findings"] if layout.batch_axes else merged.findings
        confidence = _confidence(results, layout, y)
        image = layout.join(batch)
        if any_missing(image):  # Masked pixels that were not restored keep their values.
            image = torch.where(image.isnan(), as_float(y), image)
        merged = replace(merged, image=like_input(image, y), confidence=confidence, **in_kind_of(y, used, batch))
        outcome: dict[str, Any] = {"images": images, "n_iter": merged.n_iter, "status": merged.status}
        return with_account(merged, Account(layout=layout, request=request, plans=plans, **outcome))


def _for_checks(index: int, image: Tensor, result: Restoration, plan: Plan, request: Request) -> Excerpt | Figures:
    """Return what is kept for the checks of a batch's image: an excerpt, or in a large batch the checks themselves."""
    whole = tuple(slice(0, size) for size in image.shape[1:])
    excerpt = Excerpt.of(image, result, plan, request, whole, changing_part(request, whole, image.shape[1:]))
    return excerpt if index * excerpt.observed.numel() < _MOST_PIXELS_KEPT else excerpt.figures()


def with_amount(y: Any, mask: Any, result: Restoration, amount: float) -> Restoration:
    """Return a full-strength result of the NumPy array y as if it had been made with this amount, without a solve."""
    if amount == 1:
        return result
    layout, request = result.account.layout, replace(result.account.request, amount=amount)
    batch = observations(y, layout, mask, quiet=True)
    blended, images = by_amount(batch, layout.split(as_float(result.image)), amount), []
    maps = None if result.confidence is None else torch.as_tensor(result.confidence).reshape(-1, *layout.volume[1:])
    for index, plan in enumerate(result.account.plans):
        own = replace(result, image=blended[index], confidence=None if maps is None else maps[index])
        images.append(_for_checks(index, batch[index], own, plan, request))
    account = replace(result.account, request=request, images=images)
    return replace(result, image=layout.join(blended).numpy(), changed=result.changed and amount > 0, account=account)


def _shared_plans(batch: Tensor, layout: Layout, request: Request) -> dict[int, Plan]:
    """Return the plans that are fixed in advance, by image index.

    These are a record's, or else one for all the frames of each time-lapse, so that the frames stay comparable.
    """
    if request.like is not None:
        return dict(enumerate(request.like.each_plan))
    plans: dict[int, Plan] = {}
    for frames in layout.groups(request.subject.time_axis):
        if len(frames) > 1:
            some = spread_over([index for index in frames if not is_blank(batch[index])] or frames)
            chosen = some[most_informative([batch[index] for index in some])]
            with naming_channel(request.subject.channel_of(chosen)):
                plan = replace(make_plan(batch[chosen], request.for_image(chosen)), hints=Hints())
            plans |= dict.fromkeys(frames, suited_to_faintest(plan, request, [[batch[index]] for index in some]))
    return plans


def _confidence(results: list[Restoration], layout: Layout, y: Any) -> Any:
    """Return the confidence maps with the batch's axes first, or None if any image has none."""
    if any(result.confidence is None for result in results):
        return None
    maps = torch.stack([result.confidence for result in results])
    return like_input(maps.view(*(layout.shape[axis] for axis in layout.batch_axes), *maps.shape[1:]), y)
