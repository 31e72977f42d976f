"""A shake, read off the trails that small lamps leave in a night scene. Each trail is a picture of the PSF."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from torch import Tensor

from restoration.choose.photo.blur.paths import TOUCHING, squared, tidied
from restoration.choose.photo.blur.planes import luma
from restoration.choose.photo.blur.settling import thinned
from restoration.model.light import SRGB
from restoration.psf.kernel import normalised
from restoration.psf.shapes import Array

_WIDEST, _SHORTEST, _LONGEST = 11, 7, 90  # Pixels.
_LEVELS = (0.1, 0.2, 0.4)  # By so much of white a trail stands above its ground. A low one joins, a high one breaks.
_STANDS_OUT = 1.5  # Its peak, over that level.
_MOST_FILLED = 0.5  # Of the square on its length. A blob is no trail.
_MOST_TRAILS, _FEWEST_ALIKE, _ALIKE = 96, 3, 0.8
_LEAST_BREADTH, _LEAST_BEND = 1.8, 0.3  # Of the σ across a path: in pixels, and over that along it.
_NEARLY_WHOLE = 0.9  # Of the usual length.


class _Trail(NamedTuple):
    light: Array  # Above its ground, and 0 away from it.
    place: Array
    clarity: float


def _above_ground(plane: Array) -> Array:
    smooth = ndimage.gaussian_filter(plane, 0.7)
    return plane - ndimage.uniform_filter(ndimage.grey_opening(smooth, _WIDEST), 5)


def _trails(image: Tensor) -> list[_Trail]:
    """The thin, bright marks that stand most alone."""
    stored, light = (_above_ground(luma(one).cpu().numpy()) for one in (image, SRGB.to_light(image)))
    found = []
    for level in _LEVELS:
        labels, _ = ndimage.label(stored > level, TOUCHING)
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            length = max(span.stop - span.start for span in box)
            is_cut = any(span.start < 4 or span.stop > size - 4 for span, size in zip(box, labels.shape, strict=True))
            if is_cut or not _SHORTEST <= length <= _LONGEST or stored[box].max() < _STANDS_OUT * level:
                continue
            window = tuple(slice(span.start - 4, span.stop + 4) for span in box)
            core = labels[window] == number
            if core.sum() <= _MOST_FILLED * length**2:
                own = ndimage.binary_dilation(core, TOUCHING, 2)
                clutter = np.sqrt(np.mean(stored[window][~own] ** 2)) + 0.02
                place = np.array([span.start + span.stop for span in box]) / 2
                mark = light[window].clip(1e-6) * own
                found.append(_Trail(mark / mark.sum(), place, stored[window][core].mean() / clutter))
    return sorted(found, key=lambda trail: -trail.clarity)[:_MOST_TRAILS]


def _kin(trails: list[_Trail], likeness: Array, length: int) -> list[int]:
    """Those that are like one trail, each from a lamp of its own."""
    kin: list[int] = []
    for index in np.argsort(-likeness)[: np.count_nonzero(likeness > _ALIKE)].tolist():
        if all(np.abs(trails[index].place - trails[other].place).max() > length / 2 for other in kin):
            kin.append(index)
    return kin


def _bends(path: Array) -> bool:
    """Any scene is full of straight marks that are alike."""
    across, along = np.sqrt(np.linalg.eigvalsh(np.cov(np.indices(path.shape).reshape(2, -1), aweights=path.ravel())))
    return bool(across > max(_LEAST_BREADTH, _LEAST_BEND * along))


def trail_shake(image: Tensor) -> Array | None:
    """If several lamps have left the same mark. So do a sharp facade's panes, so it is no proof of a shake."""
    if len(trails := _trails(image)) < _FEWEST_ALIKE:
        return None
    side = fft.next_fast_len(3 * max(max(trail.light.shape) for trail in trails) // 2, True)
    lights = np.array([np.pad(one.light, [(0, side - size) for size in one.light.shape]) for one in trails])
    spectra = fft.rfft2(np.sqrt(lights))
    best: tuple[float, list[int], np.ndarray] = 0.0, [], np.empty(0)
    for trail, spectrum in zip(trails, spectra, strict=True):
        matches = fft.irfft2(spectrum * spectra.conj(), (side, side)).reshape(len(trails), -1)
        kin = _kin(trails, matches.max(1), max(trail.light.shape))
        # A piece of a trail has as many kin as the whole.
        worth = (matches[kin].max(1) - _ALIKE).sum() * normalised(trail.light).length
        if len(kin) >= _FEWEST_ALIKE and worth > best[0]:
            best = worth, kin, matches.argmax(1)
    _, kin, shifts = best
    if not kin:
        return None
    # A large or bright lamp draws too wide a trail.
    length = np.median([normalised(lights[index]).length for index in kin])
    whole = [index for index in kin if normalised(lights[index]).length >= _NEARLY_WHOLE * length]
    thinnest = sorted(whole, key=lambda index: -np.square(lights[index]).sum())[: max(len(kin) // 4, 1)]
    total = sum(np.roll(lights[index], np.add(divmod(shifts[index], side), side // 6), (0, 1)) for index in thinnest)
    room = side // 2, side // 2 + 1 - side % 2  # To be centred in, with an odd side.
    path = squared(normalised(tidied(np.pad(total, room), is_one_path=False)).centred())
    return thinned(thinned(path)) if _bends(path) else None
