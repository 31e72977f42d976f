"""The contest of a photo's possible blurs. Each is undone, on crops at first, and the judge looks at the results."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from restoration import progress
from restoration.arrays.crops import LARGE_PIXELS
from restoration.arrays.noise import quantiles
from restoration.choose.photo.blur.candidates import Candidate, Candidates
from restoration.choose.photo.blur.local import map_blur
from restoration.choose.photo.blur.planes import luma
from restoration.choose.photo.blur.survey import Survey
from restoration.choose.photo.heats import Heats
from restoration.choose.photo.judging import attempt, judged_as_rival, trusted_shares
from restoration.choose.photo.light import possible_curve
from restoration.choose.photo.trials import (
    CLEARLY_BETTER,
    CROPS,
    FAIRLY_RIGHT,
    PROMISING,
    PROMISING_IF_SLIGHT,
    SURELY_RIGHT,
    Trials,
)
from restoration.choose.plan import Hints, Plan
from restoration.learned.judge import Verdict
from restoration.request import Request
from restoration.steps.base import Passage, Step
from restoration.steps.frame import Reduced
from restoration.steps.overlay import find_overlay

_SMALL = 1100**2  # Pixels. Up to so many, the finalists are judged on the whole picture.
_ONE_CROP = 450**2  # Up to so many, the trials' crops overlap, so one stands for all.
_HURRIED = 900**2  # Above so many, a blur that is fairly right all over ends the search.
_MOSTLY = 0.5  # Of the frame.
_ASSURANCE = 2.0  # See `Method`.
_NO_LEAD = 0.3  # In dB. A field that gains no more over one PSF is only a rougher copy of it.
_LEAST_SHARE = 0.02  # Of the pixels: a rival that leads on fewer is dropped.
_CLEAR_WIN, _WORTH_ANOTHER = 0.5, 0.3  # Shares: that of a clear winner, and that which another must then lead on.
_TV_UNDERRATED = 4.0  # In dB: by so much the judge ranks it too low, in the mean over 17 generated pages.
_DIM = 0.25  # A picture whose white is below this is brightened for the networks.

# From a plan that has a candidate's PSF to a complete one for each prior. The last says whether it is a free shake.
Finish = Callable[[Tensor, Plan, bool], Iterator[Plan]]


def with_blur(plan: Plan, candidate: Candidate) -> Plan:
    plan = replace(plan, psf=candidate.psf, motion=candidate.motion, steps=(*plan.steps, *candidate.steps))
    return plan.saying(f"The blur is {candidate.name}.")


def _fair_gain(tried: tuple[Plan, float]) -> float:
    return tried[1] + (0 if tried[0].is_learned else _TV_UNDERRATED)


class Contest:
    def __init__(self, screened: Tensor, plan: Plan, request: Request, may_blend: bool, may_reduce: bool) -> None:
        top = quantiles(screened.abs() if plan.bounds[0] < 0 else screened, 0.999)[0]
        self.white = 1.0 if _DIM < top <= 1 or not top else top
        overlay = find_overlay(screened, self.white) if may_blend else None
        self.steps: tuple[Step, ...] = (overlay,) if overlay else ()
        model = plan.model(request, screened)
        self._map = map_blur(luma(Passage(self.steps, screened, model).values) / self.white)
        if overlay and self._map.is_sharp.mean() > _MOSTLY:  # Then the band is the photo's own.
            self.steps, self._map = (), map_blur(luma(screened) / self.white)
        self.shrink = self._map.enough_shrink if may_reduce and screened[0].numel() > _SMALL else 1
        self.steps += (Reduced(self.shrink),) * (self.shrink > 1)
        self.values = Passage(self.steps, screened, model).values
        self._is_small = self.values[0].numel() <= _SMALL
        self._is_hurried = self.values[0].numel() > _HURRIED
        self._gains: list[tuple[float, float]] = []  # Of each finalist, with its length.
        self._right_all_over: Plan | None = None
        self._has_no_curve = False  # As shown by one PSF that is fairly right, whose test is surer than the judge.
        self._plan, self._request = replace(plan, steps=(), findings=()), request
        self.survey = Survey(self.values, self._map, self.shrink, self.white, plan.bounds[1] == 1)
        self.candidates = Candidates(self.survey, request.backend)
        self._trials = Trials(self.values, self.white, self.survey.wanted * (self._map.certainty + 0.2), request)
        self.heats = Heats(self.survey, self.candidates, self._trials, self._plan, self._is_hurried)

    def _in_other_light(self, plan: Plan, candidate: Candidate) -> Plan | None:
        """With a curve for a field, whose own faults hide it from the test; without one that the test has chosen."""
        if (curve := possible_curve(plan, self._request)) is None:
            return None
        if plan.sensor.gamma is None:
            return plan.with_sensor(gamma=curve) if plan.psf.varies and not self._has_no_curve else None
        return replace(plan, psf=candidate.psf).with_sensor(gamma=None) if plan.is_learned else None

    def _allowing_for_grain(self, plan: Plan) -> Plan:
        is_as_stored = plan.is_learned and plan.sensor.noise == "gaussian"
        return plan.with_method(sigma=max(plan.method.sigma, self.survey.grain)) if is_as_stored else plan

    def _entered(self, candidate: Candidate, finish: Finish, least: float) -> tuple[Plan, float] | None:
        """Its best plan and that one's gain, if it reaches the `least`."""
        finished = finish(self.values, with_blur(self._plan, candidate), candidate.is_shake)
        if candidate.is_lens:
            finished = map(self._allowing_for_grain, finished)
        tuned = (self._trials.tuned(one, self._in_other_light(one, candidate), least) for one in finished)
        plan, gain = max(tuned, key=_fair_gain)
        self._has_no_curve |= not plan.psf.varies and plan.sensor.gamma is None and gain > FAIRLY_RIGHT
        if gain < least or (gain <= PROMISING_IF_SLIGHT and not self.survey.has_clear_blur):
            return None
        if candidate.is_doubtful and gain <= PROMISING:
            return None
        spared = None if candidate.steps else self.survey.spared(plan.psf.length)
        return plan.with_step(spared) if spared else plan, gain

    def _is_sure(self, plan: Plan, gain: float) -> bool:
        if gain <= (FAIRLY_RIGHT if self._is_hurried else SURELY_RIGHT):
            return False
        return self.values[0].numel() <= _ONE_CROP or self._trials.suits_other_crops(plan)

    def _moves_all(self, candidate: Candidate) -> bool:
        """The judge can hardly tell fur or gravel from rings, so it underrates a right PSF there. Spectra do not."""
        return self._is_small and not candidate.is_lens and self.candidates.shows_all_over(candidate)

    def best_gain(self, shortest: float = 0) -> float:
        """Of the finalists that are at least so long."""
        return max([0.0, *(gain for gain, length in self._gains if length >= shortest)])

    def finalists(self, finish: Finish, may_vary: bool) -> list[Plan]:
        plans: list[Plan] = []
        least = -math.inf  # The gain that the next must reach. Beside one that is surely right, a lesser would blur.

        def enter(candidate: Candidate | None, needed: float) -> None:
            nonlocal least
            if candidate and (entered := self._entered(candidate, finish, needed)):
                plans.append(entered[0])
                self._gains.append((entered[1], entered[0].psf.length))
                if self._is_sure(*entered):
                    least = max(entered[1], SURELY_RIGHT)
                    self._right_all_over = entered[0] if self._is_hurried else None
                elif candidate.is_doubtful:  # The judge is too kind to a smooth map of the same lens.
                    least = entered[1]

        enter(best := self.heats.winner(), least)
        own_gain = self.best_gain()
        moves_all = best is not None and own_gain > PROMISING_IF_SLIGHT and self._moves_all(best)
        if may_vary and self._right_all_over is None:
            # Unlike the map, it claims to explain the whole frame.
            enter(self.candidates.rolling(best), max(least, PROMISING))
        # The map's straight lines beat a shake that is surely right only on a page.
        if may_vary and (least < SURELY_RIGHT or self.survey.ink is not None):
            enter(self.candidates.mapped(best), least)
            subject = None if moves_all else self.candidates.moving_subject()
            if subject and (entered := self._entered(subject, finish, least)):
                # Where it leads, the others only add rings round its outline.
                plans = [entered[0]] if entered[1] > self.best_gain() + CLEARLY_BETTER else [*plans, entered[0]]
        if moves_all and self.best_gain() < own_gain + _NO_LEAD:
            return [plans[0].with_method(assurance=_ASSURANCE)]
        if len(plans) != 1 or plans[0].psf.varies:
            return plans
        is_one_lens = self._is_small and self.shrink == 1 and self._map.is_one_lens
        is_one_lens &= self.best_gain() > PROMISING_IF_SLIGHT
        assurance = _ASSURANCE if least >= SURELY_RIGHT else _ASSURANCE / 2 if is_one_lens else 0.0
        return [plans[0].with_method(assurance=assurance)]

    def winners(self, rivals: list[Plan]) -> list[Plan]:
        """Those that the judge trusts somewhere, the most trusted first."""
        is_small, shape = self._is_small, self.values.shape[1:]
        if not rivals or (not is_small and (rivals[-1] is self._right_all_over or rivals[-1].method.assurance)):
            return rivals[-1:]
        whole = tuple(slice(0, size) for size in shape)
        windows = [whole] if is_small else self._trials.crops(CROPS, max(max(rival.psf.shape) for rival in rivals))
        shares, leads = np.zeros(len(rivals)), np.zeros(len(rivals))
        for number, window in enumerate(windows):
            crop, hints = self.values[:, *window].contiguous(), []
            verdicts: list[Verdict] = []
            request = self._request if is_small else self._trials.request
            for rival in rivals:
                progress.advance("judging", number * len(rivals) + len(verdicts), len(windows) * len(rivals))
                picture, n_iter = attempt(crop, rival.within(window, shape), request)
                verdicts.append(judged_as_rival(crop, picture, rival, self.white, request.backend, math.prod(shape)))
                hints.append(Hints(verdict=verdicts[-1], n_iter=n_iter))
            here = trusted_shares(verdicts).flatten(1)
            shares += here.mean(1).cpu().numpy() / len(windows)
            leads += ((here == here.amax(0)) & (here.sum(0) > 0.5)).float().mean(1).cpu().numpy() / len(windows)
        if is_small:
            rivals = [replace(rival, hints=one) for rival, one in zip(rivals, hints, strict=True)]
        order = [index for index in np.argsort(-shares) if leads[index] > _LEAST_SHARE]
        if math.prod(shape) > LARGE_PIXELS:  # A second would double the time, for little.
            order = order[:1]
        # Where none is right, their mean beats each. But found blurs differ by a shift, so it spoils a clear winner.
        keeps_all = is_small and shares.max() < _CLEAR_WIN
        return [rivals[index] for index in order if keeps_all or index == order[0] or leads[index] > _WORTH_ANOTHER]
