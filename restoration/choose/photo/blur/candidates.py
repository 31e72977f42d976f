"""The blurs that a photo might have. Nothing here decides which it has: the judge does, by their results."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from restoration.arrays.crops import JUDGED_PIXELS, telling_window
from restoration.choose.photo.blur import outwards, planes, poses, rolling
from restoration.choose.photo.blur.defocus import estimate_radius
from restoration.choose.photo.blur.local import MAP_ERROR, OVERVIEW, VERY_SURE
from restoration.choose.photo.blur.motion import estimate_motion
from restoration.choose.photo.blur.page import repeats
from restoration.choose.photo.blur.paths import extent, is_cloud, likeness, squared, without_echoes
from restoration.choose.photo.blur.settling import settled, thinned
from restoration.choose.photo.blur.shake import medium_shake, page_shake, polished, rough_shakes, short_shake, shrunk
from restoration.choose.photo.blur.spectrum import Spectrum, spectrum_of
from restoration.choose.photo.blur.subject import find_subject
from restoration.choose.photo.blur.survey import SLIGHT, WORTH_A_SEARCH, Survey
from restoration.choose.photo.blur.trails import trail_shake
from restoration.errors import warn
from restoration.learned.reader import REACH
from restoration.psf.field import Field
from restoration.psf.kernel import Psf, normalised
from restoration.psf.measured import resampled
from restoration.psf.shapes import Array, disk, gaussian, motion
from restoration.steps.base import Step

_USUAL_ERROR = 0.007  # See `Psf.error`.
_LIKELY_A_LENS = 0.45  # The mean chance of a round blur. Only a short shake that curls comes near it.
_SIMPLER = 0.85  # A line stands in for a free shape if it has this share of its evidence in the spectrum.
_CURVED = 0.7  # Below this share, a line is only a part of the shake.
_ALIKE = 0.95  # Two PSFs that correlate so well are not both worth a trial.
_MOST_TURNS, _SETTLED = 3, 0.9  # Of polishing; it ends once a turn leaves the PSF so much alike.
# Evidence in the spectrum, in nats a frequency. In sharp photos, a PSF's freedom alone has given up to 0.014.
_MORE_THAN_CHANCE, _CONVINCING = 0.02, 0.1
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
    steps: tuple[Step, ...] = ()


Pick = Callable[[list[Psf]], int]  # The index of the best, among PSFs for the picture at half its size.


def _found(weights: Array) -> Psf:
    return replace(normalised(weights), error=_USUAL_ERROR)


def _spectrum_of_plane(plane: Tensor) -> Spectrum | None:
    return spectrum_of(plane.cpu().double().numpy())


class Candidates:
    def __init__(self, survey: Survey, backend: str) -> None:
        """The PSFs are for the size of the survey's image."""
        self._survey, self._map, self._shrink, self._backend = survey, survey.map, survey.shrink, backend
        self._likeliest: Psf | None = None  # Of the shakes that were found in the survey's part.

    @cached_property
    def _spectrum(self) -> Spectrum | None:
        return _spectrum_of_plane(self._survey.planes.grey)

    def is_convincing(self, candidate: Candidate) -> bool:
        return self._spectrum is not None and self._spectrum.evidence(candidate.psf.centred()) > _CONVINCING

    def shows_all_over(self, candidate: Candidate) -> bool:
        """Whether it is plain in the spectrum, and shows in that of each quarter too."""
        quarters = [part for half in self._survey.planes.grey.chunk(2) for part in half.chunk(2, 1)]
        spectra = map(_spectrum_of_plane, quarters)
        psf = candidate.psf.centred()
        return self.is_convincing(candidate) and all(one and one.evidence(psf) > _CONVINCING / 2 for one in spectra)

    def uniform(self, pick: Pick) -> Iterator[list[Candidate]]:
        """Those with one PSF for the whole frame: the likeliest, and then all, if they are still wanted.

        `pick` says which of the rough shakes is worth refining.
        """
        if not self._survey.is_suspect or (spectrum := self._spectrum) is None:
            return
        roundness = (self._map.is_round * self._survey.wanted * self._map.certainty).mean()
        if roundness > _LIKELY_A_LENS:  # In so soft a pattern, a search finds long shakes that are not there.
            yield (found := self._lenses(spectrum))
            if roundness < VERY_SURE:
                shakes = [self._shake(short_shake(*self._survey.planes, self._backend)), *self._special_shakes()]
                is_print = self._survey.ink is not None and not repeats(self._survey.ink)
                yield self._joined(found, [one for one in shakes if is_print or one.psf.length <= REACH], spectrum)
            return
        short, line = short_shake(*self._survey.planes, self._backend), estimate_motion(spectrum)
        is_short = self._survey.ink is None and extent(short) <= REACH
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
        tries = sorted([one for one in tries if not is_cloud(one)] or tries[-1:], key=spectrum.evidence, reverse=True)
        self._likeliest, shakes = _found(tries[0]), [self._shake(one) for one in tries]
        lines = self._joined([], [_line(*line, self._shrink)] if line else [], spectrum)
        if line is not None and spectrum.evidence(motion(*line)) > _SIMPLER * spectrum.evidence(tries[0]):
            return self._joined(lines, shakes, spectrum)
        return self._joined([], shakes, spectrum) + lines

    def _joined(self, found: list[Candidate], shakes: Iterable[Candidate], spectrum: Spectrum) -> list[Candidate]:
        """With those of the shakes that are worth a trial."""
        for shake in shakes:
            # A scene's own straight lines can pass for a shake.
            is_chance = self._survey.is_slight and spectrum.evidence(shake.psf.centred()) < _MORE_THAN_CHANCE
            if not is_chance and all(likeness(shake.psf.centred(), other.psf.centred()) < _ALIKE for other in found):
                found = [*found, shake]
        return found

    def _shake(self, weights: Array) -> Candidate:
        kind = "an uneven spot" if self._survey.is_out_of_focus else "a shake"
        return Candidate(_found(weights), f"{kind} {self._shrink * extent(weights)} pixels across", is_shake=True)

    def polished(self, shake: Candidate, restore: Callable[[Tensor, Psf], Tensor]) -> Candidate:
        def restored(plane: Tensor, weights: Array) -> Tensor:
            return restore(plane, _found(weights))

        # The edges and the spectra err in different ways, so they take turns.
        psf = polished(shake.psf.centred(), *self._survey.planes, restored, self._backend)
        for _ in range(_MOST_TURNS):
            before, psf = (
                psf,
                polished(settled(thinned(psf), self._survey.planes), *self._survey.planes, restored, self._backend),
            )
            if likeness(before, psf) > _SETTLED or extent(psf) > REACH:
                break
        return self._shake(psf)

    def without_echoes(self, shake: Candidate) -> Candidate:
        return self._shake(without_echoes(squared(shake.psf.centred())))

    def _wide_shake(self, pick: Pick) -> Array:
        rough = list(rough_shakes(*self._survey.planes, self._backend))
        is_moot = likeness(rough[0].psf, rough[-1].psf) >= _ALIKE
        return rough[0 if is_moot else pick([_found(one.psf) for one in rough])].refined(
            *self._survey.planes, self._backend
        )

    def _special_shakes(self) -> Iterator[Candidate]:
        """For a page, or a night scene."""
        if self._survey.ink is not None:
            known = (~self._survey.part[:, 0].isnan().any(0)).to(self._survey.ink.dtype)
            yield self._shake(page_shake(self._survey.ink, known, self._backend))
        elif self._survey.is_night:
            # Streaks of lamps look sharp as they are stored.
            yield self._shake(medium_shake(*planes.in_light(self._survey.part), self._backend))

    def from_trails(self) -> Candidate | None:
        survey = self._survey
        if not (survey.is_night and survey.is_dark and survey.looks_shaken):
            return None
        shrink = planes.shrink_to(survey.image[0], OVERVIEW)
        if (path := trail_shake(shrunk(survey.image, 1 / shrink))) is None:
            return None
        psf = replace(_found(path).enlarged(shrink), error=shrink * MAP_ERROR)  # Its faults are enlarged too.
        across = self._shrink * shrink * extent(path)
        return Candidate(psf, f"a shake {across} pixels across, as the lamps' trails show it")

    def likeliest_lens(self) -> Candidate | None:
        lenses = self._lenses(self._spectrum) if self._spectrum else []
        return lenses[0]._replace(is_doubtful=True) if lenses else None

    def _lenses(self, spectrum: Spectrum) -> list[Candidate]:
        if (self._map.is_round & self._survey.wanted).mean() <= WORTH_A_SEARCH:
            return []
        lenses = [self._lens(spectrum, *lens) for lens in self._map.usual_lenses()]
        # The disk is first, but no real lens draws a tiny one.
        return lenses[::-1] if lenses and self._shrink * lenses[0].psf.length <= SLIGHT else lenses

    def _lens(self, spectrum: Spectrum, is_disk: bool, size: float) -> Candidate:
        size /= self._shrink
        if not is_disk:
            return Candidate(_found(gaussian(size)), f"a soft lens (gaussian:{self._shrink * size:.3g})", is_lens=True)
        radius = estimate_radius(spectrum, size)
        return Candidate(_found(disk(radius)), f"defocus (disk:{self._shrink * radius:g})", is_lens=True)

    def mapped(self, best: Candidate | None) -> Candidate | None:
        """The map itself, if it is sure of a blur anywhere, and is more than a rough copy of the best single PSF."""
        blurs, wanted = self._map, self._survey.wanted
        if best is not None and best.is_lens and not best.is_doubtful and blurs.is_one_lens:
            return None
        if not (wanted & (blurs.certainty > VERY_SURE / 2)).any() and wanted.mean() < WORTH_A_SEARCH:
            return None
        kind = "a motion" if (blurs.is_moved & wanted).sum() >= wanted.sum() / 2 else "defocus"
        longest = blurs.shrink * np.quantile(blurs.lengths[wanted], 0.95)
        name = f"{kind} that varies over the frame, up to {longest:.0f} pixels across"
        return Candidate(blurs.field(wanted, self._shrink), name)

    def moving_subject(self) -> Candidate | None:
        if not self._survey.is_partly_moved:
            return None
        field, still = find_subject(self._survey.grey, self._map, self._shrink)
        name = f"that of something that moves by about {self._shrink * field.length:.0f} pixels"
        return Candidate(field, name, steps=(still,))

    def _may_roll(self, best: Candidate | None) -> bool:
        if min(self._survey.image.shape[2:]) < _LEAST_ROLLING_SIDE or self._survey.is_out_of_focus:
            return False
        if self._map.share(self._map.is_moved) >= WORTH_A_SEARCH and not self._survey.is_slight:
            return True
        return self._survey.ink is None and (self._map.is_puzzled or (best is not None and best.is_shake))

    def _followed_outwards(self, psf: Psf, scale: float) -> Field | None:
        anchor = scale * np.array([(span.start + span.stop) / 2 for span in self._survey.window[1:]])
        start = poses.without_roll(resampled(psf.centred(), [1 / scale] * 2))
        field = outwards.follow_outwards(
            shrunk(self._survey.image, scale), self._survey.can_clip, start, anchor, self._backend
        )
        return field and field.enlarged(1 / scale)

    def _rolling_all_over(self, best: Candidate | None) -> Field | None:
        """From the roll that the map shows, or else from the best single shake."""
        shape, (way, roll) = self._survey.image.shape[2:], self._map.rigid_motion()
        length = math.hypot(*way) / self._shrink if best is None else best.psf.length
        scale = min(math.sqrt(_ROLLING_PIXELS / math.prod(shape)), _LONGEST_ROLLING / max(length, 1), 1)
        if best is None or abs(roll) * scale * math.hypot(*shape) / 2 > _CLEAR_ROLL:
            start = poses.straight(way * scale / self._shrink, roll)
        else:
            start = poses.without_roll(resampled(best.psf.centred(), [1 / scale] * 2))
        small = planes.as_stored(shrunk(self._survey.image, scale), self._survey.can_clip)
        field = rolling.find_rolling(*small, start, self._backend)
        return field and field.enlarged(1 / scale)

    def rolling(self, best: Candidate | None) -> Candidate | None:
        if not self._may_roll(best):
            return None
        local = best.psf if best is not None and not best.is_lens else self._likeliest
        scale = min(_LONGEST_ROLLING / max(local.length, 1), 1) if local else 0
        if local and scale * min(self._survey.image.shape[2:]) > _ROOM_FOR_PATCHES:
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
    spectrum = _spectrum_of_plane(stored.grey)
    if spectrum is None or (line := estimate_motion(spectrum)) is None:
        warn("no straight motion blur was found, so the image is only denoised; give the PSF if you know it")
        return None
    curves = next(rough_shakes(*stored, backend)).refined(*stored, backend), short_shake(*stored, backend)
    if spectrum.evidence(motion(*line)) < _CURVED * max(map(spectrum.evidence, curves)):
        warn("no straight motion blur was found: the blur is a curved shake, which --psf auto finds")
        return None
    return _line(*line)
