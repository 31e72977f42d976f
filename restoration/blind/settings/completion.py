"""Completes a photo's plan once its PSF is known: clipping, transfer function, prior, strength and highlights."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from restoration.blind.evidence.document import is_black_on_white
from restoration.blind.records import Transfer
from restoration.blind.settings.highlights import with_highlights_checked
from restoration.blind.settings.transfer import with_transfer
from restoration.choose.plan import Plan
from restoration.choose.shared.camera import PHOTO_WHITE, with_clipping
from restoration.choose.shared.method import methods
from restoration.choose.shared.sample import Sample
from restoration.choose.shared.strength import with_strength
from restoration.options import is_auto
from restoration.request import Request

# The regularizers in order of preference. The first that goes with the user's options is taken.
PHOTO_REGULARIZERS = ("learned", "itv", "roughness")
_DOCUMENT_REGULARIZERS = ("itv", "learned", "roughness")


def complete_plan(
    screened: Tensor, plan: Plan, request: Request, sample: Sample, transfer: Transfer = Transfer.TEST
) -> Plan:
    """Return the first of `complete_plans`, for a caller that does not try them."""
    return next(complete_plans(screened, plan, request, sample, transfer))


def complete_plans(
    screened: Tensor, plan: Plan, request: Request, sample: Sample, transfer: Transfer
) -> Iterator[Plan]:
    """Yield a complete plan for each model that is worth a trial, the likeliest first.

    `screened` is the image after the plan's steps.
    """
    is_print = plan.psf.is_blur and is_black_on_white(screened, plan.bounds)
    plan = plan if is_print else with_clipping(plan, sample, request, PHOTO_WHITE)
    plan = with_transfer(screened, plan, request, transfer)
    is_prior_open = request.finds_lam and is_auto(request.regularizer)
    if is_print and is_prior_open and not (plan.psf.varies and plan.psf.is_estimated):
        # Ink and paper lie on the bounds, which hold an estimated kernel's errors in check, so λ need not do that.
        exact = replace(plan, psf=replace(plan.psf, error=0.0))
        yield with_strength(
            screened, methods(exact, request, screened, _DOCUMENT_REGULARIZERS), request, sample.is_whole
        )
    plan = with_strength(screened, methods(plan, request, screened, PHOTO_REGULARIZERS), request, sample.is_whole)
    checked = with_highlights_checked(screened, plan, request) if plan.is_learned else plan
    yield checked
    # The steps for highlights work on encoded values, which may not suit a kernel that was fitted to linear ones.
    if transfer is Transfer.KEEP and checked.sensor.gamma != plan.sensor.gamma:
        yield plan
