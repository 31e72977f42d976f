"""The blurs that a photo might have. Nothing here decides which it has: the judge does, by their results."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from restoration.arrays.crops import JUDGED_PIXELS, telling_window
from restoration.arrays.noise import quantiles
from restoration.choose.photo.blur import outwards, planes, poses, rolling
from restoration.choose.photo.blur.defocus import estimate_radius
from restoration.choose.photo.blur.local import VERY_SURE, BlurMap
from restoration.choose.photo.blur.motion import estimate_motion
from restoration.choose.photo.blur.page import ink_on_paper, is_colourful
from restoration.choose.photo.blur.settling import settled, thinned
from restoration.choose.photo.blur.shake import (
    extent,
    likeness,
    medium_shake,
    page_shake,
    polished,
    rough_shakes,
    short_shake,
    shrunk,
)
from restoration.choose.photo.blur.spectrum import Spectrum, spectrum_of
from restoration.errors import warn
from restoration.learned.reader import REACH
from restoration.psf.field import Field
from restoration.psf.kernel import Psf, normalised
from restoration.psf.measured import resampled
from restoration.psf.shapes import Array, disk, gaussian, motion

_USUAL_ERROR = 0.007  # See `Psf.error`.
_WORTH_A_SEARCH = 0.35  # The share of the windows that are blurred.
_LIKELY_A_LENS = 0.45  # The mean chance of a round blur. Only a short shake that curls comes near it.
_SIMPLER = 0.85  # A line stands in for a free shape if it has this share of its evidence in the spectrum.
_CURVED = 0.7  # Below this share, a line is only a part of the shake.
_ALIKE = 0.95  # Two PSFs that correlate so well are not both worth a trial.
_MOST_TURNS, _SETTLED = 3, 0.9  # Of polishing; it ends once a turn leaves the PSF so much alike.
_SLIGHT = 5  # Pixels across. Any lens, or the scene's own softness, may be read as such a blur.
# Evidence in the spectrum, in nats a frequency. In sharp photos, a PSF's freedom alone has given up to 0.014.
_MORE_THAN_CHANCE, _CONVINCING = 0.02, 0.1
_NIGHT = 0.5  # Half of the pixels are darker than this.
_ROLLING_PIXELS, _LEAST_ROLLING_SIDE, _CLEAR_ROLL = 720**2, 280, 2.5  # The last is in pixels at the corner.
_LONGEST_ROLLING = 45  # Pixels. A longer shake is found at a smaller size, since its poses grow as the cube.
_ROOM_FOR_PATCHES = 1000  # The shorter side, in pixels.


class Candidate(NamedTuple):
    psf: Psf
    name: str  # It completes "The blur is".
    motion: tuple[float, float] | None = None
    is_shake: bool = False  # Of any shape, so it has taken up some of the light curve's effect.
    is_lens: bool = False
    is_doubtful: bool = False  # It has won no trial.


Pick = Callable[[list[Psf]], int]  # The index of the best, among PSFs for the picture at half its size.


def _found(weights: Array) -> Psf:
    return replace(normalised(weights), error=_USUAL_ERROR)


class Candidates:
    def __init__(self, image: Tensor, blurs: BlurMap, shrink: int, can_clip: bool, backend: str) -> None:
        """`image` is the photo at a size that is `shrink` times smaller, and the PSFs are for that size."""
        self._image, self._map, self._shrink, self._can_clip, self._backend = image, blurs, shrink, can_clip, backend
        self._window = telling_window(image, (1, 1, 1), JUDGED_PIXELS)
        self._part = image[:, *self._window]
        self._likeliest: Psf | None = None  # Of the shakes that were found in that part.

    @cached_property
    def _planes(self) -> planes.Planes:
        return planes.as_stored(self._part, self._can_clip)

    @cached_property
    def _spectrum(self) -> Spectrum | None:
        return spectrum_of(self._planes.grey.cpu().double().numpy())

    @cached_property
    def ink(self) -> Tensor | None:
        """None unless it is a page."""
        return None if is_colourful(self._part) else ink_on_paper(self._planes.grey)

    @cached_property
    def has_soft_background(self) -> bool:
        """Defocus beside a sharp subject is taken to be meant, except on a page."""
        return bool(self._map.is_round.any()) and self._map.has_subject and self.ink is None

    @cached_property
    def wanted(self) -> np.ndarray:
        """The nodes of the map at which there is a blur to undo."""
        return self._map.is_moved if self.has_soft_background else ~self._map.is_sharp

    @property
    def _is_long(self) -> np.ndarray:
        return self._map.shrink * self._map.lengths > _SLIGHT

    @cached_property
    def is_slight(self) -> bool:
        """Whether the map shows no blur of any length in most of the frame."""
        return self._map.share(self.wanted & self._is_long) < _WORTH_A_SEARCH

    @property
    def is_one_lens(self) -> bool:
        return self._map.is_one_lens

    @property
    def is_puzzling(self) -> bool:
        """Whether the map knows neither a blur nor sharpness in most of the frame."""
        return self._map.is_puzzled

    @property
    def has_clear_blur(self) -> bool:
        """Over much of the frame, or in one moving thing."""
        return not self.is_slight or bool(
            (self._map.is_moved & self._is_long & (self._map.certainty > VERY_SURE)).any()
        )

    def is_convincing(self, candidate: Candidate) -> bool:
        return self._spectrum is not None and self._spectrum.evidence(candidate.psf.centred()) > _CONVINCING

    def uniform(self, pick: Pick) -> Iterator[list[Candidate]]:
        """Those with one PSF for the whole frame: the likeliest, and then all, if they are still wanted.

        `pick` says which of the rough shakes is worth refining.
        """
        # Shaken letters can pass for other, sharp ones, so a page is always searched.
        is_suspect = self._map.share(self.wanted) >= _WORTH_A_SEARCH or self._map.is_puzzled or self.ink is not None
        if not is_suspect or (spectrum := self._spectrum) is None:
            return
        roundness = (self._map.is_round * self.wanted * self._map.certainty).mean()
        if roundness > _LIKELY_A_LENS:  # In so soft a pattern, a search finds long shakes that are not there.
            yield (found := self._lenses(spectrum))
            if roundness < VERY_SURE:
                shakes = [self._shake(short_shake(*self._planes, self._backend)), *self._special_shakes()]
                yield self._joined(found, [one for one in shakes if one.psf.length <= REACH], spectrum)
            return
        short, line = short_shake(*self._planes, self._backend), estimate_motion(spectrum)
        is_short = self.ink is None and extent(short) <= REACH
        if is_short and self._map.longest <= REACH * self._shrink:
            yield (found := self._shakes_and_line([short], line, spectrum))
        elif is_short and spectrum.evidence(short) > _CONVINCING:
            yield self._shakes_and_line([short], line, spectrum)
            found = self._shakes_and_line([self._wide_shake(pick), short], line, spectrum)
        else:
            yield (found := self._shakes_and_line([self._wide_shake(pick), short], line, spectrum))
        yield self._joined([*self._lenses(spectrum), *found], self._special_shakes(), spectrum)

    def _shakes_and_line(
        self, tries: list[Array], line: tuple[float, float] | None, spectrum: Spectrum
    ) -> list[Candidate]:
        """The likeliest first. A free shape can owe its evidence to the scene's pattern, so the line always counts."""
        tries = sorted(tries, key=spectrum.evidence, reverse=True)
        self._likeliest, shakes = _found(tries[0]), [self._shake(one) for one in tries]
        lines = self._joined([], [_line(*line, self._shrink)] if line else [], spectrum)
        if line is not None and spectrum.evidence(motion(*line)) > _SIMPLER * spectrum.evidence(tries[0]):
            return self._joined(lines, shakes, spectrum)
        return self._joined([], shakes, spectrum) + lines

    def _joined(self, found: list[Candidate], shakes: Iterable[Candidate], spectrum: Spectrum) -> list[Candidate]:
        """With those of the shakes that are worth a trial."""
        for shake in shakes:
            # A scene's own straight lines can pass for a shake.
            is_chance = self.is_slight and spectrum.evidence(shake.psf.centred()) < _MORE_THAN_CHANCE
            if not is_chance and all(likeness(shake.psf.centred(), other.psf.centred()) < _ALIKE for other in found):
                found = [*found, shake]
        return found

    def _shake(self, weights: Array) -> Candidate:
        return Candidate(_found(weights), f"a shake {self._shrink * extent(weights)} pixels across", is_shake=True)

    def polished(self, shake: Candidate, restore: Callable[[Tensor, Psf], Tensor]) -> Candidate:
        def restored(plane: Tensor, weights: Array) -> Tensor:
            return restore(plane, _found(weights))

        # The edges and the spectra err in different ways, so they take turns.
        psf = polished(shake.psf.centred(), *self._planes, restored, self._backend)
        for _ in range(_MOST_TURNS):
            before, psf = psf, polished(settled(thinned(psf), self._planes), *self._planes, restored, self._backend)
            if likeness(before, psf) > _SETTLED or extent(psf) > REACH:
                break
        return self._shake(psf)

    def _wide_shake(self, pick: Pick) -> Array:
        rough = list(rough_shakes(*self._planes, self._backend))
        is_moot = likeness(rough[0].psf, rough[-1].psf) >= _ALIKE
        return rough[0 if is_moot else pick([_found(one.psf) for one in rough])].refined(*self._planes, self._backend)

    def _special_shakes(self) -> Iterator[Candidate]:
        """For a page, or a night scene."""
        if self.ink is not None:
            known = (~self._part[:, 0].isnan().any(0)).to(self.ink.dtype)
            yield self._shake(page_shake(self.ink, known, self._backend))
        elif self._can_clip and (self._planes.usable == 0).any() and quantiles(self._part, 0.5)[0] < _NIGHT:
            # Streaks of lamps look sharp as they are stored.
            yield self._shake(medium_shake(*planes.in_light(self._part), self._backend))

    def likeliest_lens(self) -> Candidate | None:
        lenses = self._lenses(self._spectrum) if self._spectrum else []
        return lenses[0]._replace(is_doubtful=True) if lenses else None

    def _lenses(self, spectrum: Spectrum) -> list[Candidate]:
        if (self._map.is_round & self.wanted).mean() <= _WORTH_A_SEARCH:
            return []
        lenses = [self._lens(spectrum, *lens) for lens in self._map.usual_lenses()]
        # The disk is first, but no real lens draws a tiny one.
        return lenses[::-1] if lenses and self._shrink * lenses[0].psf.length <= _SLIGHT else lenses

    def _lens(self, spectrum: Spectrum, is_disk: bool, size: float) -> Candidate:
        size /= self._shrink
        if not is_disk:
            return Candidate(_found(gaussian(size)), f"a soft lens (gaussian:{self._shrink * size:.3g})", is_lens=True)
        radius = estimate_radius(spectrum, size)
        return Candidate(_found(disk(radius)), f"defocus (disk:{self._shrink * radius:g})", is_lens=True)

    def mapped(self, best: Candidate | None) -> Candidate | None:
        """The map itself, if it is sure of a blur anywhere, and is more than a rough copy of the best single PSF."""
        blurs, wanted = self._map, self.wanted
        if best is not None and best.is_lens and not best.is_doubtful and blurs.is_one_lens:
            return None
        if not (wanted & (blurs.certainty > VERY_SURE / 2)).any() and wanted.mean() < _WORTH_A_SEARCH:
            return None
        kind = "a motion" if (blurs.is_moved & wanted).sum() >= wanted.sum() / 2 else "defocus"
        longest = blurs.shrink * np.quantile(blurs.lengths[wanted], 0.95)
        name = f"{kind} that varies over the frame, up to {longest:.0f} pixels across"
        return Candidate(blurs.field(wanted, self._shrink), name)

    def _may_roll(self, best: Candidate | None) -> bool:
        if min(self._image.shape[2:]) < _LEAST_ROLLING_SIDE:
            return False
        if self._map.share(self._map.is_moved) >= _WORTH_A_SEARCH and not self.is_slight:
            return True
        return self.ink is None and (self._map.is_puzzled or (best is not None and best.is_shake))

    def _followed_outwards(self, psf: Psf, scale: float) -> Field | None:
        anchor = scale * np.array([(span.start + span.stop) / 2 for span in self._window[1:]])
        start = poses.without_roll(resampled(psf.centred(), [1 / scale] * 2))
        field = outwards.follow_outwards(shrunk(self._image, scale), self._can_clip, start, anchor, self._backend)
        return field and field.enlarged(1 / scale)

    def _rolling_all_over(self, best: Candidate | None) -> Field | None:
        """From the roll that the map shows, or else from the best single shake."""
        shape, (way, roll) = self._image.shape[2:], self._map.rigid_motion()
        length = math.hypot(*way) / self._shrink if best is None else best.psf.length
        scale = min(math.sqrt(_ROLLING_PIXELS / math.prod(shape)), _LONGEST_ROLLING / max(length, 1), 1)
        if best is None or abs(roll) * scale * math.hypot(*shape) / 2 > _CLEAR_ROLL:
            start = poses.straight(way * scale / self._shrink, roll)
        else:
            start = poses.without_roll(resampled(best.psf.centred(), [1 / scale] * 2))
        small = planes.as_stored(shrunk(self._image, scale), self._can_clip)
        field = rolling.find_rolling(*small, start, self._backend)
        return field and field.enlarged(1 / scale)

    def rolling(self, best: Candidate | None) -> Candidate | None:
        if not self._may_roll(best):
            return None
        local = best.psf if best is not None and not best.is_lens else self._likeliest
        scale = min(_LONGEST_ROLLING / max(local.length, 1), 1) if local else 0
        if local and scale * min(self._image.shape[2:]) > _ROOM_FOR_PATCHES:
            field = self._followed_outwards(local, scale)
        else:
            field = self._rolling_all_over(best)
        if field is None:
            return None
        field = replace(field, error=_USUAL_ERROR)
        name = f"a shake that rolls, {self._shrink * extent(field.weights > 0.05 * field.weights.max())} pixels across"
        return Candidate(field, name)


def _line(length: float, degrees: float, shrink: int = 1) -> Candidate:
    line = shrink * length, degrees
    return Candidate(_found(motion(length, degrees)), "a straight motion of {:g} pixels at {:g}°".format(*line), line)


def straight_motion(image: Tensor, can_clip: bool, backend: str) -> Candidate | None:
    """For `motion:auto`."""
    stored = planes.as_stored(image[:, *telling_window(image, (1, 1, 1), JUDGED_PIXELS)], can_clip)
    spectrum = spectrum_of(stored.grey.cpu().double().numpy())
    if spectrum is None or (line := estimate_motion(spectrum)) is None:
        warn("no straight motion blur was found, so the image is only denoised; give the PSF if you know it")
        return None
    curves = next(rough_shakes(*stored, backend)).refined(*stored, backend), short_shake(*stored, backend)
    if spectrum.evidence(motion(*line)) < _CURVED * max(map(spectrum.evidence, curves)):
        warn("no straight motion blur was found: the blur is a curved shake, which --psf auto finds")
        return None
    return _line(*line)
