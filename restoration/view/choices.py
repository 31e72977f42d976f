"""What the user has chosen for one photo, and the options of `restore` that follow from it."""

import math
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from restoration.errors import InputError
from restoration.psf.shapes import covariance

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_LARGEST_BLUR = 200  # Pixels.


class Box(NamedTuple):
    """A rectangle of the photo, in pixels."""

    top: Annotated[int, Field(ge=0)]
    left: Annotated[int, Field(ge=0)]
    height: Annotated[int, Field(gt=0)]
    width: Annotated[int, Field(gt=0)]

    def __str__(self) -> str:
        return ",".join(map(str, self))

    @property
    def area(self) -> int:
        return self.height * self.width

    def within(self, height: int, width: int, margin: int = 0) -> "Box":
        """Return the box widened by `margin` on each side, and cut to a photo of that size. It is never empty."""
        top, left = min(max(self.top - margin, 0), height - 1), min(max(self.left - margin, 0), width - 1)
        bottom, right = min(self.top + self.height + margin, height), min(self.left + self.width + margin, width)
        return Box(top, left, bottom - top, right - left)


WHOLE_PHOTO = Box(0, 0, 2**31, 2**31)


class Choices(BaseModel):
    """The position of each of the page's controls for one photo. `saved_choices` stores these fields by name."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    decision: Literal["undecided", "keep", "reject"] = "undecided"
    blur: Literal["auto", "motion", "defocus", "soft"] = "auto"
    size: float = Field(default=9, ge=1, le=_LARGEST_BLUR)  # A motion's length, a disc's diameter, a Gaussian's FWHM.
    angle: float = Field(default=0, ge=0, le=180)  # A motion's direction, in degrees anticlockwise from the horizontal.
    regions: tuple[Box, ...] = Field(default=(), max_length=32)
    luminance: float = Field(default=1, ge=0, le=2)
    colour: float = Field(default=1, ge=0, le=2)
    amount: float = Field(default=1, ge=0, le=1)

    def changed(self, changes: dict[str, Any]) -> "Choices":
        """Return the choices with these fields replaced, or raise an `InputError` that names the one that is wrong."""
        try:
            return Choices.model_validate(self.model_dump() | changes)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"cannot set {first['loc'][0]} to {first['input']}: {first['msg'].lower()}") from None

    def psf(self, scale: float = 1) -> str:
        """Return the PSF's spec, for the photo shown at `scale` times its size."""
        size = self.size * scale
        return {
            "auto": "auto",
            "motion": f"motion:{size:g},{self.angle:g}",
            "defocus": f"disk:{size / 2:g}",
            "soft": f"gaussian:{size / _FWHM_PER_SIGMA:.3g}",
        }[self.blur]

    def options(self) -> dict[str, Any]:
        """Return the options of `restore` that differ from its defaults, except the amount, which needs no solve."""
        options: dict[str, Any] = {}
        if self.blur != "auto":
            options["psf"] = self.psf()
        if (self.luminance, self.colour) != (1, 1):
            options["noise_reduction"] = self.luminance, self.colour
        if self.regions:
            options["region"] = list(self.regions)
        return options

    def flags(self) -> list[str]:
        """Return the words that give the same options, and the amount, on the command line."""
        options, words = self.options(), []
        if "psf" in options:
            words += ["--psf", options["psf"]]
        if "noise_reduction" in options:
            words += ["--noise-reduction", f"{self.luminance:g},{self.colour:g}"]
        if self.amount != 1:
            words += ["--amount", f"{self.amount:g}"]
        for region in self.regions:
            words += ["--region", str(region)]
        return words


def fitted_blurs(psf: np.ndarray) -> dict[str, dict[str, float]]:
    """Return, for each type of blur, the size and angle at which it has about the second moments of this 2-D PSF."""
    (vertical, mixed), (_, horizontal) = covariance(psf)
    variances, axes = np.linalg.eigh([[horizontal, -mixed], [-mixed, vertical]])  # The axes point right and up.
    longest, sigma = math.sqrt(variances[1]), math.sqrt(variances.mean())
    angle = round(math.degrees(math.atan2(axes[1, 1], axes[0, 1]))) % 180
    sizes = {"motion": math.sqrt(12) * longest, "defocus": 4 * sigma, "soft": _FWHM_PER_SIGMA * sigma}
    return {
        blur: {"size": min(max(round(2 * size) / 2, 1), _LARGEST_BLUR), "angle": angle} for blur, size in sizes.items()
    }
