"""Whether the blur acted on linear light, and whether the brightest pixels are clipped."""

from dataclasses import replace

from torch import Tensor

from restoration import progress
from restoration.choose.choices import Choices
from restoration.choose.weight import HoldOut
from restoration.request import Request

_PHOTO_WHITE = 250 / 255  # Noise and JPEG pull clipped pixels a little below white.
_SRGB_POWERS = 2.1, 2.5
_CROP_PIXELS = 192**2
_CLEARLY_BETTER = 0.995


def clipping_level(request: Request, bounds: tuple[float, float], is_measurement: bool) -> float | None:
    """Plain `deblur` takes pixels at their word, and so does a box that is given."""
    is_wanted = request.seeks_best_picture or request.gamma is not None
    if not is_wanted or request.box is not None or bounds[1] != 1:
        return None
    return _PHOTO_WHITE if not is_measurement else 1.0 if request.subject.full_scale > 1 else None


def choose_gamma(screened: Tensor, choices: Choices, request: Request) -> str | float | None:
    """The file's own curve, or else sRGB, if the blur predicts hidden pixels better with it than without."""
    own = request.subject.gamma
    if own == 1 or choices.bounds != (0, 1) or not choices.psf.is_blur or choices.noise == "poisson":
        return None
    curve = "srgb" if own is None or _SRGB_POWERS[0] < own < _SRGB_POWERS[1] else own
    errors = []
    for gamma in (None, curve):
        progress.advance("judging the light", len(errors), 2)
        # The learned prior weighs the errors as stored whatever the curve, so it judges for every regularizer.
        trial = replace(choices, gamma=gamma, regularizer="learned", noise="gaussian")
        model = trial.model(replace(request, loss=None), screened)
        errors.append(HoldOut(trial.for_model(screened, request), model, _CROP_PIXELS).learned_error())
    return curve if errors[1] < _CLEARLY_BETTER * errors[0] else None
