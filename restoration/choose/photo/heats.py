"""The contest's first round: the single PSFs compete on one crop, and the best shake is polished."""

import functools
import math

import numpy as np

from restoration.choose.photo.blur.candidates import Candidate, Candidates
from restoration.choose.photo.blur.page import repeats
from restoration.choose.photo.blur.survey import Survey
from restoration.choose.photo.judging import LONG
from restoration.choose.photo.light import LOST
from restoration.choose.photo.trials import FAIRLY_RIGHT, PROMISING, PROMISING_IF_SLIGHT, SURELY_RIGHT, Trial, Trials
from restoration.choose.plan import Plan
from restoration.psf.kernel import Psf

_CLOSE_CALL = 0.2  # In dB. The judge cannot tell such gains apart, so the likelier candidate wins.
_SPOILT = 1.0  # In dB. Polishing nearly always helps, so it is undone only if it loses so much.
_FEWER_EDGES = 0.95  # A wrong PSF adds rings, and so takes this share above 1.
_PER_EDGES = 8  # In dB, for each e-fold. From 3 to 12 did alike on generated shakes.


class Heats:
    def __init__(self, survey: Survey, candidates: Candidates, trials: Trials, plan: Plan, is_hurried: bool) -> None:
        self._survey, self._candidates, self._trials = survey, candidates, trials
        self._plan, self._is_hurried = plan, is_hurried
        self._tried: list[tuple[Trial, Candidate]] = []

    def _best_at_half_size(self, psfs: list[Psf]) -> int:
        """A part of a long shake can look right from near by, but only all of it gathers the edges."""
        trials = self._trials.of_psfs(psfs, self._plan, 2)
        return int(np.argmax([trial.gain - _PER_EDGES * math.log(trial.edges or 1) for trial in trials]))

    def winner(self) -> Candidate | None:
        """The one PSF whose result looks best, if it looks any better than the photo."""
        gain, best, is_page = -math.inf, None, self._survey.ink is not None
        for is_all, candidates in enumerate(self._candidates.uniform(self._best_at_half_size)):
            # A long shake, or one on a page, has to beat all the others, whatever its gain.
            if is_all or not any(one.is_shake and (one.psf.length > LONG or is_page) for one in candidates):
                gain, best = self._best_of(candidates)
                if gain > SURELY_RIGHT or self._is_proven(best, gain):
                    break
        if not is_page and (shake := self._worth_polishing(best, gain)):
            gain, best = self._after_polishing(shake, best, gain)
        if best is not None and best.is_shake:
            best = self._candidates.without_echoes(best)
        if gain <= PROMISING_IF_SLIGHT and self._survey.map.is_one_lens and not self._survey.is_slight:
            # A real lens rings until it has its light curve and its strength, which only the finalists get.
            return self._candidates.likeliest_lens() or (best if gain > PROMISING else None)
        return best if gain > PROMISING else None

    def _is_proven(self, best: Candidate | None, gain: float) -> bool:
        """In a large photo, where time counts, a fair result will do if the spectrum agrees with it."""
        if best is None or not self._is_hurried or self._survey.ink is not None:
            return False
        return gain > FAIRLY_RIGHT and self._candidates.is_convincing(best)

    def _best_of(self, candidates: list[Candidate]) -> tuple[float, Candidate | None]:
        """With its gain. That of a long shake that leads is left to the finalists' trials, and is given as infinite."""
        if len(candidates) > 1 and any(one.psf.length > LONG for one in candidates):
            leader = candidates[self._best_at_half_size([one.psf.enlarged(0.5) for one in candidates])]
            is_credible = self._survey.ink is None or self._survey.looks_shaken_from_afar
            if leader.psf.length > LONG and not self._survey.is_slight and is_credible:
                return math.inf, leader
            candidates = [one for one in candidates if one is leader or one.psf.length <= LONG]
        if not candidates:
            return -math.inf, None
        trials = list(zip(self._trials.of_psfs([one.psf for one in candidates], self._plan), candidates, strict=True))
        self._tried = trials
        most = max(trial.gain for trial, _ in trials)
        return most, next(one for trial, one in trials if trial.gain >= most - _CLOSE_CALL)

    def _worth_polishing(self, best: Candidate | None, gain: float) -> Candidate | None:
        """A rough shake or a line may lose to a simpler blur, or to the photo, and yet be near the truth."""
        if best is not None and best.is_shake:
            return best
        if gain > SURELY_RIGHT or self._survey.is_slight:
            return None
        shakes = [(trial.gain, one) for trial, one in self._tried if not one.is_lens]
        return max(shakes, key=lambda tried: tried[0])[1] if shakes else None

    def _after_polishing(self, shake: Candidate, best: Candidate | None, gain: float) -> tuple[float, Candidate | None]:
        polished = self._candidates.polished(shake, functools.partial(self._trials.restored_plane, self._plan))
        if polished.psf.length < LOST * shake.psf.length:
            return gain, best
        if best is None or gain == math.inf:
            return gain, polished
        before, after = (trial.gain for trial in self._trials.of_psfs([best.psf, polished.psf], self._plan))
        margin = -_SPOILT if shake is best else _CLOSE_CALL
        return (after, polished) if after > before + margin else (gain, best)

    def clearest_ink(self) -> Candidate | None:
        """On a page the judge can take ghosts for letters. The right PSF, of those tried, leaves fewer edges."""
        if (ink := self._survey.ink) is None:
            return None
        convincing = [(trial.edges, one) for trial, one in self._tried if self._candidates.is_convincing(one)]
        share, candidate = min(convincing, key=lambda tried: tried[0], default=(1, None))
        return candidate if share < _FEWER_EDGES and not repeats(ink) else None
