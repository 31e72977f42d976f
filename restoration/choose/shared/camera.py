"""What kind of image this is and what noise it has: a photo or a measurement; photons, impulses or plain noise."""

import math
from typing import NamedTuple

from torch import Tensor

from restoration.arrays.noise import quantiles
from restoration.choose.shared.photons import Photons, darkest, fit_photons
from restoration.options import is_auto
from restoration.request import Request
from restoration.steps.impulses import has_impulses

# Fine texture is strongest where a photo is bright, and passes for weak photon noise. So in anything that may be a
# photo, the noise at the brightest values must be this share of the range.
_LEAST_PHOTON_NOISE = 0.03
_DARK_FIELD = 0.12  # Half of the pixels of a star field or a fluorescence image are within this share of the range.


class Camera(NamedTuple):
    is_measurement: bool
    noise: str
    offset: float
    findings: tuple[str, ...]


def is_surely_measurement(request: Request) -> bool:
    return bool(request.subject.is_measurement) or request.rank != 2


def _is_dark_field(observed: Tensor) -> bool:
    low, middle, high = quantiles(observed, 0.005, 0.5, 0.9995)
    return middle - low < _DARK_FIELD * (high - low)


def _is_strong(photons: Photons, observed: Tensor) -> bool:
    bright = quantiles(observed, 0.99)[0] - photons.offset
    return math.sqrt(photons.gain * max(bright, 0)) > _LEAST_PHOTON_NOISE * bright


def read_camera(observed: Tensor, request: Request, noise: str) -> Camera:
    """`noise` is the kind that is asked for, or "auto"."""
    is_open = request.seeks_best_picture or is_auto(request.offset)
    photons = fit_photons(observed) if is_open else None
    may_be_measurement = request.subject.is_measurement is None and len(observed) == 1 and photons is not None
    is_measurement = is_surely_measurement(request) or (may_be_measurement and _is_dark_field(observed))
    finds_offset = is_auto(request.offset) or (request.offset is None and is_auto(request.noise))
    if is_auto(noise):
        counts = photons is not None and (is_measurement or _is_strong(photons, observed))
        noise = "salt-pepper" if has_impulses(observed) else "poisson" if counts else "gaussian"
    unit, offset, findings = request.subject.full_scale, 0.0, []
    if request.offset is not None and not is_auto(request.offset):
        offset = float(request.offset) / unit
    elif finds_offset and (noise == "poisson" or is_auto(request.offset)):
        lowest = darkest(observed)
        offset = lowest if photons is None else max(photons.offset, min(lowest, 0.0))
        gain = "" if photons is None else f"a gain of about {photons.gain * unit:.3g} a photon and "
        findings.append(f"The camera has {gain}an offset of about {offset * unit:.3g}.")
    return Camera(is_measurement, noise, offset, tuple(findings))
