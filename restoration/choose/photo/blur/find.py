"""Which blur a photo has, if any. Candidates of each kind are proposed, and the spectrum judges among them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.arrays.missing import fill_missing
from restoration.arrays.regions import grown
from restoration.choose.photo.blur.defocus import estimate_radius
from restoration.choose.photo.blur.edges import Reading, read_edges
from restoration.choose.photo.blur.motion import estimate_motion
from restoration.choose.photo.blur.page import ink_on_paper
from restoration.choose.photo.blur.shake import best_shake, extent, medium_shake, page_shake, refitted
from restoration.choose.photo.blur.spectrum import SMALLEST_IMAGE, Spectrum, spectrum_of
from restoration.errors import warn
from restoration.model.light import SRGB
from restoration.model.problem import value_range
from restoration.psf.kernel import Psf, Unknown, no_blur, normalised
from restoration.psf.shapes import Array, disk, gaussian, motion

_TUNED_RANGE, _TUNED_DEVIATION = 0.9, 0.2  # The cartoon's λ suits a picture with such.
_LUMA = (0.299, 0.587, 0.114)
_CLIPPED, _CLIPPED_REACH, _NEAR_LAMP, _LAMP_REACH = 0.98, 2, 0.9, 7
_LEAST_USABLE = 0.4  # With less, it is white paper and not lamps, and its edges are all that there is to go by.
_LEAST_STRUCTURE = 1.5  # The variance of blocks' means, over what noise alone gives them.
# The gauge's chance of no blur, above which no PSF is looked for; and above which, at half the size, one must be clear.
_SURELY_SHARP, _NEARLY_SHARP = 0.85, 0.8
# Evidence, in nats a frequency. In sharp photos, a PSF's freedom alone has given up to 0.014.
_LEAST_FOR_SHAKE, _LEAST_IF_BLURRED, _LEAST_IF_DOUBTED = 0.02, 0.006, 0.09
_CONVINCING, _CLEARLY_MORE = 0.1, 1.5
# A dot with a long faint tail is how a scene's own straight lines pass for a shake.
_DOT_SIDE, _DOT_SHARE, _LONG_TAIL = 5, 0.2, 25
_LEAST_FOR_DISK, _DISK_OVER_GAUSSIAN = 0.004, 1.3
_SIMPLER = 0.85  # A shape with two numbers wins with this share of a free shape's evidence.
_MUCH_LONGER = 1.6  # A shake that is so much longer than a line is more than that line.
_CURVED = 0.7  # Below this share, a line is only a part of the shake.
_LEAST_SIGMA = 0.95  # Any lens is about this soft.
_SAFE_SIGMA = 0.88  # The gauge counts the scene's own softness too, and a σ that is too large rings.
_ROUND, _STROKE = 0.75, 0.6  # The roundness above which a PSF is a spot, and below which it is a stroke.
_SHORTEST_STROKE = 9
_USUAL_ERROR, _UNCONFIRMED_ERROR = 0.007, 0.03
_LEAST_NEAR_LAMPS = 0.005  # Of the pixels.
_DARK_AROUND = 0.6  # Beside a streak it is darker than this share of white; beside a blurred bright wall it is not.


class Blur(NamedTuple):
    psf: Psf
    findings: tuple[str, ...]
    motion: tuple[float, float] | None = None
    is_shake: bool = False  # Of any shape, so it has taken up some of the light curve's effect.
    error: float = 0.0  # The noise that its faults amount to, as a share of the range.


class _Candidate(NamedTuple):
    evidence: float
    weights: Array
    name: str
    motion: tuple[float, float] | None = None
    error: float = _USUAL_ERROR


def _none(finding: str) -> Blur:
    return Blur(no_blur(2), (finding,))


def _luma(planes: Tensor) -> Tensor:
    return (planes * planes.new_tensor(_LUMA)[:, None, None]).sum(0) if len(planes) == 3 else planes.mean(0)


def _clear_of(region: Tensor, reach: int) -> Tensor:
    """1 where a pixel is further from it than that, and else 0."""
    return 1 - grown(region[None].float(), reach)[0]


def _planes(image: Tensor, can_clip: bool) -> tuple[Tensor, Tensor]:
    """The brightness, and 1 where a blur can explain it."""
    filled = fill_missing(image)[:, 0].float()
    plane, usable = _luma(filled), _clear_of((filled.amax(0) >= _CLIPPED) & can_clip, _CLIPPED_REACH)
    usable = usable if usable.mean() > _LEAST_USABLE else torch.ones_like(usable)
    return plane * (_TUNED_RANGE / value_range(plane)), usable * ~image[:, 0].isnan().any(0)


def _is_noise(plane: Tensor) -> bool:
    blocks = functional.avg_pool2d(plane[None], 4)
    return bool(16 * blocks.var() < _LEAST_STRUCTURE * plane.var())


def find_blur(image: Tensor, kind: Unknown, can_clip: bool, backend: str) -> Blur:
    """`image` is (channels, 1, height, width). If it `can_clip`, it does so at 1."""
    progress.advance("finding the blur", 0)
    plane, usable = _planes(image, can_clip)
    spectrum = spectrum_of(plane.cpu().double().numpy())
    if kind is Unknown.MOTION:
        return _straight_motion(spectrum, plane, usable, backend)
    if min(plane.shape) < SMALLEST_IMAGE:
        return _none(f"The picture is too small to show its blur, which takes {SMALLEST_IMAGE} pixels each way.")
    if spectrum is None or _is_noise(plane):
        return _none("The picture is blank or only noise, so it shows no blur.")
    reading, halved = read_edges(plane, usable), read_edges(plane, usable, 2)
    ink, is_surely_sharp = ink_on_paper(plane), reading.chance["none"] > _SURELY_SHARP
    if is_surely_sharp and ink is None:  # Thin letters keep sharp edges under a thin shake.
        return _none("The picture is sharp already.")
    is_nearly_sharp = is_surely_sharp or halved.chance["none"] > _NEARLY_SHARP
    shake = _shake(spectrum, best_shake(plane, usable, spectrum.evidence, backend))
    is_in_doubt = not is_nearly_sharp and shake.evidence < _CONVINCING
    if can_clip and is_in_doubt and reading.chance["shake"] > 0.2:
        shake = _shake_past_lamps(spectrum, image, plane, shake, backend)
    best = None
    if ink is not None:
        inked = _shake(spectrum, page_shake(ink, (~image[:, 0].isnan().any(0)).to(ink.dtype), backend))
        # Lines of text have a spectrum of their own, which can hide a blur's or pass for one.
        if is_in_doubt and reading.chance["none"] < 0.05 and _is_stroke(inked.weights):
            best = shake = inked if inked.evidence > _CONVINCING else inked._replace(error=_UNCONFIRMED_ERROR)
        shake = inked if inked.evidence > shake.evidence else shake
    best = best or _judged(spectrum, reading, shake, is_nearly_sharp)
    if best is not None:
        return Blur(normalised(best.weights), (f"The blur is {best.name}.",), best.motion, best is shake, best.error)
    if is_nearly_sharp or min(reading.chance["none"], halved.chance["none"]) > 0.2:
        return _none("The picture is sharp already, as far as any one PSF can tell.")
    warn("the picture looks blurred, but no PSF explains it, so it is not deblurred; give the PSF if you know it")
    return _none("No PSF explains the picture.")


def _shake(spectrum: Spectrum, weights: Array) -> _Candidate:
    return _Candidate(spectrum.evidence(weights), weights, f"a shake {extent(weights)} pixels across")


def _shake_past_lamps(spectrum: Spectrum, image: Tensor, plane: Tensor, shake: _Candidate, backend: str) -> _Candidate:
    """Streaks look sharp as they are stored, so try again well clear of lamps: in linear light, and if need be not."""
    in_light, clear = _in_light(image)
    has_lamps = clear.mean() < 1 - _LEAST_NEAR_LAMPS
    has_streaks = has_lamps and plane[clear == 0].median() < _DARK_AROUND * plane.max()
    least = _CLEARLY_MORE * max(shake.evidence, _LEAST_IF_BLURRED)
    tries = [_shake(spectrum, medium_shake(one, clear, backend)) for one in (in_light, plane)[: 1 + has_lamps]]
    best = max((one for one in tries if one.evidence > least), default=shake, key=lambda one: one.evidence)
    # Streaks fool the edges too, so here the spectrum must speak for it alone.
    return best._replace(evidence=0.0) if has_streaks and best.evidence < _LEAST_FOR_SHAKE else best


def _in_light(image: Tensor) -> tuple[Tensor, Tensor]:
    """As `_planes`, but in linear light, and well clear of lamps."""
    filled = fill_missing(image)[:, 0].float()
    plane, usable = _luma(SRGB.to_light(filled)), _clear_of(filled.amax(0) >= _NEAR_LAMP, _LAMP_REACH)
    usable = usable if usable.mean() > _LEAST_USABLE else torch.ones_like(usable)
    return plane * (_TUNED_DEVIATION / plane[usable > 0].std().clamp(min=1e-6)), usable


def shake_in_light(image: Tensor, shake: Psf, backend: str) -> Psf:
    """What a shake that was found in the stored values becomes if it acted on linear light."""
    return normalised(refitted(shake.centred(), *_in_light(image), backend))


def _line(spectrum: Spectrum) -> _Candidate | None:
    if (found := estimate_motion(spectrum)) is None:
        return None
    name = "a straight motion of {:g} pixels at {:g}°".format(*found)
    return _Candidate(spectrum.evidence(motion(*found)), motion(*found), name, found)


def _lens(spectrum: Spectrum, reading: Reading) -> _Candidate:
    """The gauge gives either's RMS radius, and only the rings tell a disk."""
    sigma = round(_SAFE_SIGMA * reading.radius["gaussian"] / math.sqrt(2), 2)
    radius = estimate_radius(spectrum, reading.radius["disk"] * math.sqrt(2))
    soft = _Candidate(max(spectrum.evidence(gaussian(sigma)), 0), gaussian(sigma), f"a soft lens (gaussian:{sigma:g})")
    defocus = _Candidate(spectrum.evidence(disk(radius)), disk(radius), f"defocus (disk:{radius:g})")
    return defocus if defocus.evidence > max(_DISK_OVER_GAUSSIAN * soft.evidence, _LEAST_FOR_DISK) else soft


def _is_dot_with_tail(weights: Array) -> bool:
    dot = ndimage.uniform_filter(weights, _DOT_SIDE, mode="constant").max() * _DOT_SIDE**2
    return extent(weights) > _LONG_TAIL and bool(dot > _DOT_SHARE * weights.sum())


def _roundness(weights: Array) -> float:
    """Its least width over its greatest."""
    least, greatest = np.linalg.eigvalsh(np.cov(np.argwhere(weights).T, aweights=weights[weights > 0], ddof=0))
    return math.sqrt(max(least / greatest, 0))


def _is_round_spot(weights: Array) -> bool:
    centre = weights[len(weights) // 2, len(weights) // 2]
    return extent(weights) > 2 and _roundness(weights) > _ROUND and centre > 0.8 * weights.max()


def _is_stroke(weights: Array) -> bool:
    return extent(weights) >= _SHORTEST_STROKE and _roundness(weights) < _STROKE


def _moved(spectrum: Spectrum, shake: _Candidate) -> _Candidate:
    """The shake, or a line that does nearly as well."""
    line = _line(spectrum)
    if line is None or line.evidence <= _SIMPLER * shake.evidence:
        return shake
    is_part = extent(shake.weights) > _MUCH_LONGER * extent(line.weights) and line.evidence < shake.evidence
    return shake if is_part else line


def _least_evidence(moved: _Candidate, chance: dict[str, float], is_soft: bool, is_nearly_sharp: bool) -> float:
    """The more the edges speak against a shake, the more the spectrum must speak for it."""
    if is_nearly_sharp or (chance["shake"] < 0.03 and moved.motion is None):
        return _LEAST_IF_DOUBTED
    is_blurred = chance["none"] < 0.05 and not is_soft and not _is_dot_with_tail(moved.weights)
    return _LEAST_IF_BLURRED if is_blurred else _LEAST_FOR_SHAKE


def _judged(spectrum: Spectrum, reading: Reading, shake: _Candidate, is_nearly_sharp: bool) -> _Candidate | None:
    chance, moved, lens = reading.chance, _moved(spectrum, shake), _lens(spectrum, reading)
    looks_round = chance["gaussian"] + chance["disk"] > 0.6 or (chance["none"] < 0.05 and _is_round_spot(shake.weights))
    is_soft = looks_round and reading.radius["gaussian"] > _LEAST_SIGMA * math.sqrt(2)
    least = _least_evidence(moved, chance, is_soft, is_nearly_sharp)
    if moved.evidence > max(least, lens.evidence / _SIMPLER + _LEAST_FOR_SHAKE * is_soft):
        return moved
    if is_nearly_sharp:
        return lens if lens.evidence > _LEAST_IF_DOUBTED else None
    return lens if is_soft or lens.evidence > _LEAST_FOR_SHAKE else None


def _straight_motion(spectrum: Spectrum | None, plane: Tensor, usable: Tensor, backend: str) -> Blur:
    line = None if spectrum is None else _line(spectrum)
    if spectrum is None or line is None:
        warn("no straight motion blur was found, so the image is only denoised; give the PSF if you know it")
    elif line.evidence < _CURVED * spectrum.evidence(best_shake(plane, usable, spectrum.evidence, backend)):
        warn("no straight motion blur was found: the blur is a curved shake, which --psf auto finds")
    else:
        return Blur(normalised(line.weights), (), line.motion, error=line.error)
    return Blur(no_blur(2), ())
