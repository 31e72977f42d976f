"""A plan with the blur that the picture shows."""

from dataclasses import replace

from torch import Tensor
from torch.nn import functional

from restoration.arrays.crops import JUDGED_PIXELS, telling_crop
from restoration.arrays.missing import fill_missing
from restoration.arrays.noise import quietest_sigma
from restoration.choose.plan import Plan
from restoration.model.problem import value_range
from restoration.psf.kernel import Unknown
from restoration.request import Request

_VISIBLE_NOISE = 0.02  # Of the range. A sharp picture with more is denoised.
_HALVED_NOISE = 0.8  # At half the size, white noise is half as strong, and texture as strong as before.


def with_found_psf(screened: Tensor, plan: Plan, request: Request) -> tuple[Plan, bool]:
    """And whether it is a shake of any shape."""
    from restoration.choose.photo.blur.find import find_blur  # SciPy is slow to import.

    assert isinstance(request.psf, Unknown)
    part = telling_crop(screened, (1, 1, 1), JUDGED_PIXELS)
    blur = find_blur(part, request.psf, plan.bounds[1] == 1, request.backend)
    plan = replace(plan, psf=replace(blur.psf, error=blur.error), motion=blur.motion).saying(*blur.findings)
    if blur.psf.is_blur or request.psf is Unknown.MOTION:
        return plan, blur.is_shake
    if request.finds_lam and plan.sensor.noise == "gaussian" and not _is_visibly_noisy(fill_missing(part)):
        return replace(plan, rivals=()).saying("It comes back as it was."), False
    return plan.saying("It is only denoised."), False


def _is_visibly_noisy(image: Tensor) -> bool:
    sigma = quietest_sigma(image)
    if min(image.shape[2:]) < 2 or sigma <= _VISIBLE_NOISE * value_range(image):
        return False
    return quietest_sigma(functional.avg_pool2d(image, 2)) < _HALVED_NOISE * sigma
