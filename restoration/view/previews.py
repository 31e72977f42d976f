"""Quick restorations of the part in view, which stand in until the photo's own result is ready."""

import threading
from typing import Any

import torch
from PIL import Image

from restoration.api import deblur, restore
from restoration.arrays.layout import as_float
from restoration.arrays.noise import estimate_sigma
from restoration.view.choices import WHOLE_PHOTO, Box, Choices
from restoration.view.display import Encoded, Part

_AUTOMATIC_PIXELS, _GIVEN_BLUR_PIXELS = 420**2, 640**2
_ITERATIONS = 8  # By then ADMM shows whether the blur fits: a wrong one leaves echoes.
_LAM_PER_VARIANCE, _LEAST_LAM = 12, 3e-4  # A rule for λ, since searching for it would take four times as long.

PREVIEWING = threading.Lock()  # Held during a slider's preview. The restoration in the background waits meanwhile.


def automatic_preview(photo: Image.Image, box: Box, **options: Any) -> Encoded:
    """Return a blind restoration of that part of the photo, at a reduced size."""
    part = Part.of(photo, box, _AUTOMATIC_PIXELS)
    return part.showing(restore(part.values(), channel_axis=-1, **options).image).encoded()


def given_blur_preview(photo: Image.Image, box: Box, choices: Choices) -> Encoded:
    """Return that part of the photo with the chosen blur removed by total variation, quickly enough for a slider."""
    with PREVIEWING:
        part = Part.of(photo, box, _GIVEN_BLUR_PIXELS, margin=round(choices.size))
        sigma = estimate_sigma(torch.movedim(as_float(part.values()), -1, 0)[:, None])
        lam = max(_LAM_PER_VARIANCE * sigma**2, _LEAST_LAM)
        psf = choices.psf(part.scale)
        result = deblur(part.values(), psf, lam, bounds=(0, 1), channel_axis=-1, solver="admm", max_iter=_ITERATIONS)
        return part.showing(result.image).encoded()


def load_preview_kernels() -> None:
    """Make a tiny preview, so that the first real one does not have to wait for its compute kernels."""
    given_blur_preview(Image.linear_gradient("L").resize((48, 48)), WHOLE_PHOTO, Choices(blur="motion", angle=30))
