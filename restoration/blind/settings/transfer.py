"""Decides whether the blur acted on linear values, as in a camera, or on the encoded values, as in most simulations."""

from dataclasses import replace

from torch import Tensor

from restoration import progress
from restoration.arrays.crops import ANALYSIS_PIXELS, informative_crop
from restoration.blind.budget import PROBE_SIDE
from restoration.blind.constants import COLLAPSED
from restoration.blind.evidence.document import is_document
from restoration.blind.evidence.grey import linear_grey
from restoration.blind.evidence.noise import with_trial_noise
from restoration.blind.records import Transfer
from restoration.choose.plan import Plan
from restoration.choose.problems import build_model, model_values
from restoration.choose.shared.weight import HoldOut, for_small_test
from restoration.formats.colour import hdr
from restoration.options import is_auto
from restoration.psf.kernel import normalised
from restoration.request import Request

_SRGB_EXPONENTS = (2.1, 2.5)  # Exponents. A file that states a power in this range almost always means sRGB.
_ON_DOCUMENT = 0.7  # Ratio of errors. Thin strokes bias the test towards linear values, so a document must reach this.
_IF_LIKELY = 1.15  # Ratio of errors. The test is biased against linear values, so a camera's file is allowed this.


def likely_transfer(plan: Plan, request: Request) -> str | float | None:
    """Return the file's own transfer function or sRGB, or None if the values cannot be encoded ones."""
    own = request.subject.gamma
    if own == 1 or plan.bounds != (0, 1) or plan.sensor.noise == "poisson":
        return None
    is_srgb = own is None or (not isinstance(own, str) and _SRGB_EXPONENTS[0] < own < _SRGB_EXPONENTS[1])
    return "srgb" if is_srgb else own


def transfers_to_fit(plan: Plan, request: Request) -> tuple[str | float | None, ...]:
    """Return the transfer functions under which to fit a kernel, where None stands for the encoded values.

    The tuple is empty if no transfer function like sRGB can apply, as `linear_grey` knows no other.
    """
    gamma = likely_transfer(plan, request) if is_auto(request.gamma) else request.gamma
    if gamma in (None, 1, *hdr.CURVES):
        return ()
    is_known = not is_auto(request.gamma) or isinstance(request.subject.gamma, str)
    return (gamma,) if is_known else (None, gamma)


def transfer_to_try(plan: Plan, request: Request) -> str | float | None:
    """Return the transfer function that "auto" is to test under the plan's PSF, or None if there is none."""
    return likely_transfer(plan, request) if is_auto(request.gamma) and plan.psf.is_blur else None


def with_transfer(screened: Tensor, plan: Plan, request: Request, task: Transfer) -> Plan:
    """Return the plan with the transfer function that was asked for, or else with one that passes a hold-out test."""
    if task is Transfer.KEEP:
        return plan
    is_shake = task is Transfer.TEST_AND_REFIT
    if not is_auto(request.gamma):
        return _refitted_in_linear(screened, plan, is_shake) if plan.sensor.gamma not in (None, 1) else plan
    if (transfer := transfer_to_try(plan, request)) is None:
        return plan
    if plan.sensor.is_high_iso:  # The test fails under such noise, and so does fitting the kernel again.
        return plan.with_sensor(gamma=transfer)
    if isinstance(request.subject.gamma, str):  # A raw or HDR photo's transfer function is known to apply.
        return _refitted_in_linear(screened, plan.with_sensor(gamma=transfer), is_shake and transfer == "srgb")
    if plan.psf.varies and request.finds_psf:  # An estimated field's errors would swamp this test.
        return plan
    progress.advance("testing the transfer function", 0, 2)
    linear = _refitted_in_linear(screened, plan.with_sensor(gamma=transfer), is_shake)
    error = _hold_out_error(screened, linear, request)
    progress.advance("testing the transfer function", 1, 2)
    plain_error = _hold_out_error(screened, plan, request)
    if _ON_DOCUMENT * plain_error < error < _IF_LIKELY * plain_error and is_document(screened):
        return plan
    return linear if error < (_IF_LIKELY if request.subject.is_from_camera else 1) * plain_error else plan


def _refitted_in_linear(screened: Tensor, plan: Plan, is_shake: bool) -> Plan:
    """Return the plan with its kernel fitted again to linear values, if it is a shake and does not collapse."""
    if not is_shake:
        return plan
    from restoration.blind.fitting.refinement import REFINEMENT_ROUNDS, fitted_to_texture  # SciPy is slow to import.

    grey = linear_grey(informative_crop(screened, (1, 1, 1), ANALYSIS_PIXELS))
    refitted = normalised(fitted_to_texture(plan.psf.centred(), grey, REFINEMENT_ROUNDS // 2))
    if refitted.length < COLLAPSED * plan.psf.length:
        return plan
    return replace(plan, psf=replace(refitted, error=plan.psf.error, is_estimated=True))


def _hold_out_error(screened: Tensor, plan: Plan, request: Request) -> float:
    """Return the error with which the plan predicts hidden pixels of a small crop."""
    # The learned prior's model predicts encoded values with or without a transfer function, so the errors compare.
    trial = with_trial_noise(screened, plan.with_sensor(noise="gaussian"), request)
    model = build_model(trial, replace(for_small_test(request, screened), loss=None), screened)
    return HoldOut(model_values(trial, screened, request), model, PROBE_SIDE**2).error_as_stored()
