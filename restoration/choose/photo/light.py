"""Whether the blur acted on linear light, and whether the brightest pixels are clipped."""

from dataclasses import replace

from torch import Tensor

from restoration import progress
from restoration.arrays.crops import JUDGED_PIXELS, telling_crop
from restoration.choose.plan import Choices
from restoration.choose.shared.strength import with_noise_level
from restoration.choose.shared.weight import HoldOut
from restoration.options import is_auto
from restoration.request import Request

_PHOTO_WHITE = 250 / 255  # Noise and JPEG pull clipped pixels a little below white.
_SRGB_POWERS = 2.1, 2.5
_CROP_PIXELS = 192**2
# The test leans against the curve, so that may predict this much worse where it is likely: with lamps, or camera tags.
_IF_LIKELY, _FEWEST_CLIPPED = 1.15, 1e-3


def clipping_level(request: Request, bounds: tuple[float, float], is_measurement: bool) -> float | None:
    """Plain `deblur` takes pixels at their word, and so does a box that is given."""
    is_wanted = request.seeks_best_picture or request.gamma is not None
    if not is_wanted or request.box is not None or bounds[1] != 1:
        return None
    return _PHOTO_WHITE if not is_measurement else 1.0 if request.subject.full_scale > 1 else None


def with_curve(screened: Tensor, choices: Choices, request: Request, is_shake: bool) -> Choices:
    """With the curve that is asked for; for "auto", with the file's own or sRGB, if it predicts hidden pixels better.

    `is_shake` says that the PSF is a shake found in the stored values, which is fitted again for linear light.
    """
    own = request.subject.gamma
    if not is_auto(request.gamma):
        return _in_light(screened, choices, request, is_shake) if choices.gamma not in (None, 1) else choices
    if own == 1 or choices.bounds != (0, 1) or not choices.psf.is_blur or choices.noise == "poisson":
        return choices
    if isinstance(own, str):  # No program simulates a blur on the stored values of HDR.
        return replace(choices, gamma=own)
    curve = "srgb" if own is None or _SRGB_POWERS[0] < own < _SRGB_POWERS[1] else own
    progress.advance("judging the light", 0, 2)
    curved = _in_light(screened, replace(choices, gamma=curve), request, is_shake)
    error = _error(screened, curved, request)
    progress.advance("judging the light", 1, 2)
    has_lamps = choices.white is not None and (screened >= choices.white).sum() > _FEWEST_CLIPPED * screened.numel()
    plain_error = _error(screened, choices, request)
    if has_lamps or request.subject.is_from_camera:
        plain_error *= _IF_LIKELY
    elif is_shake and error < plain_error:
        # The gain may be that of the second fit, and not the curve's.
        plain_error = min(plain_error, _error(screened, replace(choices, psf=curved.psf), request))
    return curved if error < plain_error else choices


def _in_light(screened: Tensor, choices: Choices, request: Request, is_shake: bool) -> Choices:
    if not is_shake:
        return choices
    from restoration.choose.photo.blur.find import shake_in_light  # SciPy is slow to import.

    return replace(
        choices, psf=shake_in_light(telling_crop(screened, (1, 1, 1), JUDGED_PIXELS), choices.psf, request.backend)
    )


def _error(screened: Tensor, choices: Choices, request: Request) -> float:
    # The learned prior's model holds the stored values and the curve apart, as a fair comparison needs.
    trial = with_noise_level(screened, replace(choices, noise="gaussian"), request)
    model = trial.model(replace(request, loss=None), screened)
    return HoldOut(trial.for_model(screened, request), model, _CROP_PIXELS).error_as_stored()
