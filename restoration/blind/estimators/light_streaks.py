"""Camera shake read from the streaks that small lights leave in a night scene. Each streak is a picture of the kernel.

The fusion network takes thin, bright streaks for sharp detail, so it cannot score this hypothesis.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from torch import Tensor

from restoration.arrays.noise import quantiles
from restoration.blind.budget import OVERVIEW_PIXELS, reduction_to
from restoration.blind.constants import DARK, KERNEL_ERROR, LARGE_AREA
from restoration.blind.evidence.grey import luma, resized
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fitting.kernel_shape import cleaned, estimated_psf, extent, squared, thinned, touching
from restoration.blind.records import Hypothesis, Kind, Scores
from restoration.model.light import SRGB
from restoration.psf.kernel import normalised
from restoration.psf.shapes import Array, covariance

_MAX_WIDTH = 11  # Pixels. Anything wider belongs to the background.
_LENGTHS = (7, 90)  # Pixels. A shorter mark shows no shape, and a longer one is seldom free of other marks.
_LEVELS = (0.1, 0.2, 0.4)  # Fractions of white above the background. A low level joins streaks; a high one breaks them.
_MAX_STREAKS = 96  # Count. Every pair of streaks is correlated, so this bounds the time.
_MIN_MATCHES = 3  # Count. Two marks are often alike by chance.
_MATCH = 0.8  # Correlation above which two streaks count as the same shape.
_MIN_BREADTH = 1.8  # σ in pixels across a path. A straight streak, which is only as wide as its light, has less.
_NEARLY_WHOLE = 0.9  # Fraction of the matching streaks' median length. A shorter one has lost a faint end.
_MIN_BEND = 0.3  # Ratio of the σ across a path to that along it. A path with less is nearly straight.


class _Streak(NamedTuple):
    """One thin, bright mark."""

    light: Array  # Linear values above the background, with a sum of 1, and 0 away from the streak.
    place: Array  # The (row, column) of its centre.
    clarity: float  # Its brightness over the clutter around it.


def applies(evidence: Evidence) -> bool:
    """Return whether the picture is a dark night scene, much of which looks shaken."""
    is_dark = evidence.is_night and quantiles(evidence.image, 0.5)[0] < DARK
    return is_dark and evidence.segmentation.motion_share > LARGE_AREA


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return the kernel that the streaks show, if there is one."""
    reduction = reduction_to(evidence.image[0].numel(), OVERVIEW_PIXELS)
    kernel = streak_kernel(resized(evidence.image, 1 / reduction))
    if kernel is None or not (is_curved(kernel) or _shows_in_spectrum(evidence, kernel, reduction)):
        return []
    # A streak is rougher than a fitted kernel, and its errors are enlarged with it.
    psf = replace(estimated_psf(kernel).enlarged(reduction), error=2 * reduction * KERNEL_ERROR)
    size = evidence.reduction * reduction * extent(kernel)
    return [Hypothesis(psf, Kind.SHAKE, f"camera shake of about {size} pixels, as traced by the light streaks")]


def _shows_in_spectrum(evidence: Evidence, kernel: Array, reduction: int) -> bool:
    """Return whether the whole picture looks shaken, and its spectrum has the zeros of this kernel."""
    if evidence.spectrum is None or not evidence.has_mostly_motion:
        return False
    return evidence.spectrum.support(normalised(kernel).enlarged(reduction).centred()) > 0


def _above_background(plane: Array) -> Array:
    """Return the plane less its morphological opening, which leaves only thin, bright marks."""
    smooth = ndimage.gaussian_filter(plane, 0.7)
    return plane - ndimage.uniform_filter(ndimage.grey_opening(smooth, _MAX_WIDTH), 5)


def _streaks(image: Tensor) -> list[_Streak]:
    """Return the thin, bright marks that stand out most from their surroundings."""
    encoded, light = (_above_background(luma(one).cpu().numpy()) for one in (image, SRGB.to_light(image)))
    found = []
    for level in _LEVELS:
        labels, _ = ndimage.label(encoded > level, touching())
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            length = max(span.stop - span.start for span in box)
            is_cut = any(span.start < 4 or span.stop > size - 4 for span, size in zip(box, labels.shape, strict=True))
            if is_cut or not _LENGTHS[0] <= length <= _LENGTHS[1]:
                continue
            window = tuple(slice(span.start - 4, span.stop + 4) for span in box)
            core = labels[window] == number
            if core.sum() <= length**2 / 2:  # A mark that fills most of its box is a blob.
                own = ndimage.binary_dilation(core, touching(), 2)
                clutter = np.sqrt(np.mean(encoded[window][~own] ** 2)) + 0.02
                place = np.array([span.start + span.stop for span in box]) / 2
                mark = light[window].clip(1e-6) * own
                found.append(_Streak(mark / mark.sum(), place, encoded[window][core].mean() / clutter))
    return sorted(found, key=lambda streak: -streak.clarity)[:_MAX_STREAKS]


def _matching(streaks: list[_Streak], correlations: Array, length: int) -> list[int]:
    """Return the indices of the streaks that correlate well with one streak, each from a separate light."""
    alike: list[int] = []
    for index in np.argsort(-correlations)[: np.count_nonzero(correlations > _MATCH)].tolist():
        if all(np.abs(streaks[index].place - streaks[other].place).max() > length / 2 for other in alike):
            alike.append(index)
    return alike


def is_curved(path: Array) -> bool:
    """Return whether a path bends. Any scene is full of straight marks that are alike."""
    across, along = np.sqrt(np.linalg.eigvalsh(covariance(path)))
    return bool(across > max(_MIN_BREADTH, _MIN_BEND * along))


def streak_kernel(image: Tensor) -> Array | None:
    """Return the mean shape of several marks that are alike, or None if there are none.

    The lit windows of a sharp facade are alike too, so this does not prove a shake.
    """
    if len(streaks := _streaks(image)) < _MIN_MATCHES:
        return None
    side = fft.next_fast_len(3 * max(max(streak.light.shape) for streak in streaks) // 2, True)
    lights = np.array([np.pad(one.light, [(0, side - size) for size in one.light.shape]) for one in streaks])
    spectra = fft.rfft2(np.sqrt(lights))
    best: tuple[float, list[int], np.ndarray] = 0.0, [], np.empty(0)
    for streak, spectrum in zip(streaks, spectra, strict=True):
        matches = fft.irfft2(spectrum * spectra.conj(), (side, side)).reshape(len(streaks), -1)
        alike = _matching(streaks, matches.max(1), max(streak.light.shape))
        # A piece of a streak has as many matches as the whole, so length counts too.
        worth = (matches[alike].max(1) - _MATCH).sum() * normalised(streak.light).length
        if len(alike) >= _MIN_MATCHES and worth > best[0]:
            best = worth, alike, matches.argmax(1)
    _, alike, shifts = best
    if not alike:
        return None
    # A large or bright light draws too wide a streak, so only the thinnest are averaged.
    length = np.median([normalised(lights[index]).length for index in alike])
    whole = [index for index in alike if normalised(lights[index]).length >= _NEARLY_WHOLE * length]
    thinnest = sorted(whole, key=lambda index: -np.square(lights[index]).sum())[: max(len(alike) // 4, 1)]
    total = sum(np.roll(lights[index], np.add(divmod(shifts[index], side), side // 6), (0, 1)) for index in thinnest)
    room = side // 2, side // 2 + 1 - side % 2  # This leaves room to centre the path, and an odd side.
    path = squared(normalised(cleaned(np.pad(total, room), is_one_path=False)).centred())
    return thinned(thinned(path))
