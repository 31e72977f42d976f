"""Telling a measurement from a photo: by its file's metadata or, failing that, by its pixels.

The two mistakes are not equally bad. A photo that is taken for a measurement only gains less, whereas a measurement
that is taken for a photo can be given detail that was never there. So doubtful cases count as measurements.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from restoration.arrays.missing import fill_missing
from restoration.arrays.noise import quantiles
from restoration.choose.shared.photons import FEW_PHOTONS
from restoration.choose.shared.sample import Sample
from restoration.choose.shared.whitening import has_scanner_noise
from restoration.errors import InputError
from restoration.formats.picture import Origin
from restoration.noise.estimation import estimate_noise
from restoration.options import is_auto
from restoration.psf.kernel import Unknown
from restoration.request import Request
from restoration.steps.padding import without_padding

_SMALLEST = 16  # An image with fewer pixels across shows nothing to go by.
# In a dark field, the median lies within this share of the range from the darkest value. The second limit applies if no
# raw photon noise confirms it.
_DARK_FIELD, _BLACK_FIELD = 0.12, 0.06
# Things that emit light are brighter than their surroundings, whereas a photo has about as much dark detail as bright.
# These are the least ratios of the brightest detail to the darkest: for fluorescence that a detector's photon noise
# confirms, that a black field confirms, and that neither does; and for stars.
_EMISSION_WITH_PHOTONS, _EMISSION_ON_BLACK, _EMISSION_ALONE, _STARS = 1.2, 1.35, 1.7, 3.0
_DETAIL_SIGMAS = 1, 4  # Detail is the difference between Gaussian blurs of these widths, in pixels.
# The brightest and the darkest detail are those of the first share of the pixels, if the second share is not dark.
_EXTREME_SHARE, _WELL_FILLED = 0.002, 0.02
_FAINT_SHARE = 0.8  # The noise is examined in the pixels that are brighter than this share of them.
# `_tail_of_detail` is 2.9 for Gaussian noise, and so below the first limit. Above the second, edges are crisper than a
# microscope shows them.
_GAUSSIAN_TAIL, _CRISP_TAIL = 3.5, 5.0
_MOST_CLIPPED = 0.002  # A night photo's highlights clip in a larger share of its pixels than this.
_FEWEST_STARS = 8  # A star field has at least this many isolated stars.
_DISK_PIXELS = 128  # A planet's outline is examined in an image of about this many pixels across.
_SKY_AND_TOP = 0.05, 0.999  # These quantiles stand for the sky and for a planet's brightest part.
_LIMB = 0.3  # A planet's outline lies at this share of the way from the sky to its brightest part.
_ROUND = 0.88  # A planet and the circle of the same area overlap by at least this share of their union.
_LARGEST_DISK = 0.93  # A disk that spans more of the frame than this is a circular field of view.
_SKY_LEVEL = 0.06  # Beyond two radii, and along the frame's edge, the sky stays below this share of a planet's light.


class Recognition(NamedTuple):
    """An image's kind, and a message for the user if that was inferred from the pixels alone."""

    kind: str
    findings: tuple[str, ...] = ()


def recognise(sample: Sample, request: Request) -> Recognition:
    """Return whether the image is a "photo", "microscopy" or "astronomy". Other instruments count as microscopy."""
    subject = request.subject
    if request.kind == "photo" and request.rank != 2:
        raise InputError(
            f"a photo has 2 spatial axes, but the PSF has {request.rank}; leave kind out, or give a 2-D PSF"
        )
    if not is_auto(request.kind):
        return Recognition(request.kind)
    if subject.is_sky:
        return Recognition("astronomy")
    if request.rank != 2 or (subject.origin is Origin.INSTRUMENT and request.psf is not Unknown.STARS):
        return Recognition("microscopy")
    if request.psf is Unknown.STARS:
        return Recognition("astronomy")
    if subject.is_from_camera or (guess := _from_pixels(sample)) is None:
        return Recognition("photo")
    kind, looks_like = guess
    finding = f"The image looks like {looks_like}, so it was treated as a measurement; --kind photo overrides that."
    return Recognition(kind, (finding,))


def _from_pixels(sample: Sample) -> tuple[str, str] | None:
    """Return the kind of a measurement and a phrase for what it shows, or None if the image looks like a photo."""
    from scipy import ndimage  # SciPy is slow to import.

    crop = sample.clean_crop
    if min(crop.shape[2:]) < _SMALLEST or sample.is_dithered:
        return None
    grey = crop.mean(0, keepdim=True)
    is_known = ~without_padding(grey).isnan()[0, 0].cpu().numpy()
    plane = fill_missing(without_padding(grey))[0, 0].cpu().numpy()
    if not is_known.any():
        return None
    smooth = ndimage.gaussian_filter(plane, _DETAIL_SIGMAS[0])
    darkest, median, brightest = np.quantile(smooth[is_known], (0.005, 0.5, 0.9995))
    if not brightest > darkest:
        return None
    if _shows_planet(sample.observed) and not _has_drawn_outline(sample.observed):
        return "astronomy", "a planet"
    is_dark, is_black = (median - darkest < share * (brightest - darkest) for share in (_DARK_FIELD, _BLACK_FIELD))
    is_monochrome = _is_monochrome(crop)
    if not (is_monochrome or is_dark):
        return None
    emission = _emission(smooth, is_known, darkest, brightest)
    if is_dark and emission > _STARS and _shows_stars(np.where(is_known, plane, np.nan)):
        return "astronomy", "a field of stars or other point sources"
    if not is_monochrome:
        return None
    photons = sample.photons
    is_dim = photons is not None and brightest - photons.offset < FEW_PHOTONS * photons.gain
    if photons is not None and _is_rounding(photons.gain * (brightest - photons.offset), plane[is_known]):
        photons = None
    tail = _tail_of_detail(plane, smooth - (darkest if photons is None else min(photons.offset, darkest)))
    if photons is not None and tail < _GAUSSIAN_TAIL and _is_unfiltered(crop):
        is_fluorescence = is_dark or emission > _EMISSION_WITH_PHOTONS
    else:
        is_clipped = np.mean(plane[is_known] >= darkest + 0.98 * (plane.max() - darkest)) > _MOST_CLIPPED
        least_emission = _EMISSION_ON_BLACK if is_black else math.inf if photons is None else _EMISSION_ALONE
        has_crisp_edges = tail > _CRISP_TAIL and emission < _STARS
        is_fluorescence = emission > least_emission and not (is_clipped or has_crisp_edges)
    return ("microscopy", "a fluorescence micrograph") if is_fluorescence or is_dim else None


def _has_drawn_outline(image: Tensor) -> bool:
    """Return whether a disk's outline has most of its energy in steps of a third of the range, which optics soften."""
    grey = fill_missing(image.mean(0, keepdim=True))
    sky, top = quantiles(grey, *_SKY_AND_TOP)
    steps = grey.diff()[(grey > sky + _LIMB * (top - sky)).diff()].abs()
    return bool(steps[steps > (grey.max() - grey.min()) / 3].square().sum() > steps.square().sum() / 2)


def _is_rounding(variance: float, values: np.ndarray) -> bool:
    """Return whether noise of that variance is smaller than a step between the values, as in a noiseless gradient."""
    return bool(variance < np.diff(np.unique(values)).min(initial=math.inf) ** 2)


def _emission(smooth: np.ndarray, is_known: np.ndarray, darkest: float, brightest: float) -> float:
    """Return the ratio of a plane's brightest detail to its darkest."""
    from scipy import ndimage  # SciPy is slow to import.

    # In a nearly empty field, a fixed share of the pixels would reach past the few things in it.
    filled = np.mean(smooth[is_known] > darkest + _DARK_FIELD * (brightest - darkest))
    share = _EXTREME_SHARE * min(filled / _WELL_FILLED, 1)
    detail = (smooth - ndimage.gaussian_filter(smooth, _DETAIL_SIGMAS[1]))[is_known]
    dark, bright = np.quantile(detail, (share, 1 - share))
    return float(bright / (-dark or math.inf))


def _is_unfiltered(image: Tensor) -> bool:
    """Return whether the smoothest parts show a detector's raw noise, which is white but for a scanner's rows."""
    spectrum = estimate_noise(image).upper_bound
    return spectrum is None or spectrum.is_white or has_scanner_noise(image)


def _tail_of_detail(plane: np.ndarray, light: np.ndarray) -> float:
    """Return the 95th percentile of the finest detail in the brightest parts, over its median.

    `light` is a blurred copy of the plane, less the offset. A microscope's finest detail is photon noise. A photo's
    also grows with the brightness, but it gathers at edges, and so is far from Gaussian.
    """
    details, light = np.abs(np.diff(np.diff(plane, 2, 0), 2, 1)), light[1:-1, 1:-1]
    is_bright = light >= max(np.quantile(light, _FAINT_SHARE), 1e-3 * light.max())
    usual, large = np.quantile(details[is_bright] / np.sqrt(light[is_bright]), (0.5, 0.95))
    return float(large / usual) if usual > 0 else math.inf


def _is_monochrome(image: Tensor) -> bool:
    """Return whether the image is grey, or has an empty channel, as one that was coloured by a lookup table has."""
    channels = image.nan_to_num(0.0).flatten(1)
    return bool((channels == channels[0]).all() or (channels.amax(1) == channels.amin(1)).any())


def _shows_stars(plane: np.ndarray) -> bool:
    """Return whether the plane holds many isolated points that are alike, and about as tall as they are wide."""
    from restoration.psf.points import average_points  # SciPy is slow to import.

    points = average_points(plane)
    return points is not None and points.used >= _FEWEST_STARS and max(points.widths) < 1.5 * min(points.widths)


def _shows_planet(image: Tensor) -> bool:
    """Return whether the image is one bright, round disk on a black sky."""
    stride = math.ceil(min(image.shape[2:]) / _DISK_PIXELS)
    channels = fill_missing(image[:, :1, ::stride, ::stride])[:, 0].cpu().numpy()
    plane = channels.mean(0)
    sky, top = np.quantile(plane, _SKY_AND_TOP)
    disk = plane > sky + _LIMB * (top - sky)
    if not _SMALLEST**2 <= disk.sum() <= math.pi / 4 * (_LARGEST_DISK * min(plane.shape)) ** 2:
        return False
    rows, columns = np.meshgrid(*map(np.arange, plane.shape), indexing="ij")
    radii = np.hypot(rows - rows[disk].mean(), columns - columns[disk].mean()) / math.sqrt(disk.sum() / math.pi)
    is_outside = radii > 2
    is_outside[[0, -1]] = is_outside[:, [0, -1]] = True
    is_round = (disk & (radii < 1)).sum() > _ROUND * (disk | (radii < 1)).sum()
    if not (is_round and np.quantile(plane[is_outside], 0.9) < sky + _SKY_LEVEL * (top - sky)):
        return False
    # A planet adds light to the sky in every colour, whereas a drawn disk can take a colour away from its ground.
    skies = np.median(channels[:, is_outside], 1)
    return bool(np.all((np.quantile(channels[:, disk], 0.1, 1) > skies) | (np.ptp(channels, (1, 2)) == 0)))
