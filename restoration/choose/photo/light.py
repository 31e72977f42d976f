"""Whether the blur acted on linear light."""

from dataclasses import replace

from torch import Tensor

from restoration import progress
from restoration.arrays.crops import JUDGED_PIXELS, telling_crop
from restoration.choose.photo.pages import is_page
from restoration.choose.plan import Plan
from restoration.choose.shared.strength import with_noise_level
from restoration.choose.shared.weight import HoldOut, for_small_test
from restoration.options import is_auto
from restoration.psf.kernel import normalised
from restoration.request import Request

_SRGB_POWERS = 2.1, 2.5
_ROUNDS_IN_LIGHT = 2  # The shake has settled once already.
_CROP_PIXELS = 192**2
# The test leans against the curve, so that may predict this much worse where it is likely: with lamps, or camera tags.
_IF_LIKELY, _FEWEST_CLIPPED = 1.15, 1e-3
LOST = 0.5  # Of its length. Under noise, a new fit can shrink a shake to nothing.
_ON_A_PAGE = 0.7  # There a wrong curve costs far more than a missing one, and thin strokes lean the test towards it.


def possible_curve(plan: Plan, request: Request) -> str | float | None:
    """The file's own, or sRGB; None where no curve is to be tried."""
    own = request.subject.gamma
    if (
        not is_auto(request.gamma)
        or own == 1
        or plan.bounds != (0, 1)
        or plan.sensor.noise == "poisson"
        or not plan.psf.is_blur
    ):
        return None
    return "srgb" if own is None or (not isinstance(own, str) and _SRGB_POWERS[0] < own < _SRGB_POWERS[1]) else own


def with_curve(screened: Tensor, plan: Plan, request: Request, is_shake: bool) -> Plan:
    """With the curve that is asked for; for "auto", with the file's own or sRGB, if it predicts hidden pixels better.

    `is_shake` says that the PSF is a shake found in the stored values, which is fitted again for linear light.
    """
    if not is_auto(request.gamma):
        return _in_light(screened, plan, is_shake) if plan.sensor.gamma not in (None, 1) else plan
    if (curve := possible_curve(plan, request)) is None:
        return plan
    if isinstance(request.subject.gamma, str):  # No program simulates a blur on the stored values of HDR.
        return plan.with_sensor(gamma=curve)
    if plan.psf.varies and request.finds_psf:  # Its own faults would hide the curve from this test.
        return plan
    progress.advance("judging the light", 0, 2)
    curved = _in_light(screened, plan.with_sensor(gamma=curve), is_shake)
    error = _error(screened, curved, request)
    progress.advance("judging the light", 1, 2)
    clipped = 0 if plan.sensor.white is None else (screened >= plan.sensor.white).count_nonzero()
    has_lamps = clipped > _FEWEST_CLIPPED * screened.numel()
    plain_error = _error(screened, plan, request)
    if _ON_A_PAGE * plain_error < error < _IF_LIKELY * plain_error and is_page(screened):
        return plan
    if has_lamps or request.subject.is_from_camera:
        plain_error *= _IF_LIKELY
    elif is_shake and error < plain_error:
        # The gain may be that of the second fit, and not the curve's.
        plain_error = min(plain_error, _error(screened, replace(plan, psf=curved.psf), request))
    return curved if error < plain_error else plan


def _in_light(screened: Tensor, plan: Plan, is_shake: bool) -> Plan:
    if not is_shake:
        return plan
    from restoration.choose.photo.blur import planes, settling  # SciPy is slow to import.

    in_light = planes.in_light(telling_crop(screened, (1, 1, 1), JUDGED_PIXELS))
    refitted = normalised(settling.settled(plan.psf.centred(), in_light, _ROUNDS_IN_LIGHT))
    if refitted.length < LOST * plan.psf.length:
        return plan
    return replace(plan, psf=replace(refitted, error=plan.psf.error))


def _error(screened: Tensor, plan: Plan, request: Request) -> float:
    # The learned prior's model holds the stored values and the curve apart, as a fair comparison needs.
    trial = with_noise_level(screened, plan.with_sensor(noise="gaussian"), request)
    model = trial.model(replace(for_small_test(request, screened), loss=None), screened)
    return HoldOut(trial.for_model(screened, request), model, _CROP_PIXELS).error_as_stored()
