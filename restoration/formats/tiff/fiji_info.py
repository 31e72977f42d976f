"""Reading the optics from the Info tag, where Fiji keeps the metadata of the file that a stack was imported from."""

import re

from restoration.formats.instruments.units import immersion_index, mode_of, zeiss_channel
from restoration.formats.picture import Channel, Microscope, Picture, positive

_LINE = re.compile(r"^\s*(.*?)(?: #(\d+))? = (.*?)\s*$", re.MULTILINE)
_ZEISS_CHANNEL = "Information|Image|Channel|"
# The endings of the keys that come from Zeiss's, Leica's, Nikon's and Olympus's files.
_APERTURE = ("LensNA", "NumericalAperture", "Numerical Aperture", "dObjectiveNA", "ObjectiveLens NAValue")
_INDEX = ("RefractiveIndex", "RefractionIndex", "Refractive Index", "dRefractIndex1")
_EMISSION = ("EmissionWavelength", "Emission wavelength")


def add_optics(picture: Picture, info: str) -> None:
    """Fill in the picture's microscope and its channels' wavelengths from the "key = value" lines of `info`."""
    notes: dict[str, dict[int, str]] = {}
    for key, number, value in _LINE.findall(info):
        notes.setdefault(key, {})[int(number or 0)] = value

    def values(*ends: str) -> dict[int, str]:
        return next((found for key, found in notes.items() if key.endswith(ends)), {})

    def first(*ends: str) -> str | None:
        return next(iter(values(*ends).values()), None)

    def of_channel(found: dict[int, str], number: int) -> str | None:
        """Return a channel's value. A stack that kept only some of the original's channels gets shared values only."""
        is_shared = len(set(found.values())) == 1
        return next(iter(found.values())) if is_shared else found.get(number) if len(found) == count else None

    count, aperture = picture.size("C"), positive(first(*_APERTURE))
    if aperture is None or "S" in picture.axes:
        return
    mode = mode_of(first("Modality")) or ("confocal" if any("ATLConfocal" in key for key in notes) else None)
    picture.microscope = Microscope(aperture, positive(first(*_INDEX)) or immersion_index(first("Immersion")), mode)
    picture.channels = picture.channels or [Channel() for _ in range(count)]
    for number, shown in enumerate(picture.channels, 1):
        own = zeiss_channel(lambda name, number=number: of_channel(notes.get(_ZEISS_CHANNEL + name, {}), number))  # type: ignore[misc]
        shown.nanometres = own.nanometres or positive(of_channel(values(*_EMISSION), number))
        shown.mode, shown.excitation, shown.pinhole = own.mode, own.excitation, own.pinhole
