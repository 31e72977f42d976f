"""Selection decides from scores alone, and the table of estimators is all that a new estimator needs."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scenes import ELBOW, photo, shot

from restoration import psnr, restore
from restoration.blind import search, selection
from restoration.blind.budget import BUDGETS
from restoration.blind.estimators import ESTIMATORS, Round
from restoration.blind.fitting.kernel_shape import estimated_psf
from restoration.blind.records import Facts, Hypothesis, Kind, Screened, Trial, Tuned, Usage
from restoration.choose.plan import Method, Plan
from restoration.choose.sensor import Sensor
from restoration.psf.shapes import disk, motion

BLURRED = Facts(BUDGETS[0], is_document=False, is_slight=False, may_have_long_blur=True)
NEARLY_SHARP = BLURRED._replace(is_slight=True, may_have_long_blur=False)


def screened(kind, kernel, gain=None, support=0.2, at_half_size=None):
    trials = (None if one is None else Trial(one, 1.0) for one in (gain, at_half_size))
    return Screened(Hypothesis(estimated_psf(kernel), kind, ""), support, *trials)


def tuned(kind, gain, kernel=ELBOW, **scores):
    hypothesis = Hypothesis(estimated_psf(kernel), kind, "")
    plan = Plan(psf=hypothesis.psf, bounds=(0, 1), sensor=Sensor("gaussian"), method=Method("learned", "unrolled", 1))
    return Tuned(hypothesis, plan, gain, **scores)


@pytest.mark.parametrize(("shake_gain", "winner"), [(2.1, Kind.DEFOCUS), (2.5, Kind.SHAKE)])
def test_a_close_call_goes_to_the_simpler_blur(shake_gain, winner):
    pool = [screened(Kind.SHAKE, ELBOW, shake_gain), screened(Kind.DEFOCUS, disk(3), 2.0)]
    assert selection.screening_leader(pool, BLURRED).hypothesis.kind is winner


def test_a_nearly_sharp_photo_needs_the_spectrum_to_show_a_shake():
    pool = [screened(Kind.SHAKE, ELBOW, 3.0, support=0.01)]
    assert selection.screening_leader(pool, BLURRED) and not selection.screening_leader(pool, NEARLY_SHARP)


@pytest.mark.parametrize(("gain", "kept"), [(1.0, [0]), (3.0, [0, 1]), (4.0, [1])])
def test_an_object_is_blended_with_a_field_unless_either_is_clearly_better(gain, kept):
    both = [tuned(Kind.VARYING, 3.0), tuned(Kind.OBJECT, gain)]
    assert [*map(id, selection.shortlist(both))] == [id(both[index].plan) for index in kept]


def test_kernels_for_linear_and_encoded_values_are_both_tried():
    encoded = screened(Kind.SHAKE, ELBOW)
    linear = replace(encoded, hypothesis=replace(encoded.hypothesis, gamma="srgb"))
    assert len(selection.contenders([encoded, screened(Kind.SHAKE, ELBOW), linear])) == 2


def test_a_long_kernel_wins_at_half_size_only_where_it_is_plausible():
    long, short = screened(Kind.SHAKE, motion(60), at_half_size=3.0), screened(Kind.SHAKE, ELBOW, 1.0, at_half_size=1.0)
    assert selection.screening_leader([long, short], BLURRED) is long
    assert selection.screening_leader([long, short], NEARLY_SHARP) is short


def test_a_confirmed_kernel_is_not_blended_with_a_lesser_field():
    field = tuned(Kind.VARYING, 3.0)
    assert len(selection.shortlist([tuned(Kind.SHAKE, 5.0), field])) == 2
    (plan,) = selection.shortlist([tuned(Kind.SHAKE, 5.0, is_confirmed=True), field])
    assert plan.method.logit_bias > 0


def test_a_moving_object_that_gains_outweighs_the_light_streaks():
    streaks = screened(Kind.SHAKE, motion(20)).hypothesis
    assert selection.overrules(streaks, [tuned(Kind.SHAKE, 0.1)])
    assert not selection.overrules(streaks, [tuned(Kind.SHAKE, 0.1), tuned(Kind.OBJECT, 2.0)])


def test_the_budget_limits_the_solves_and_an_unused_result_gets_none():
    usages = [Usage(0.4, 0.45), Usage(0.01, 0.0), Usage(0.55, 0.5)]
    assert selection.to_fuse(usages, BLURRED) == [2, 0]
    assert selection.to_fuse(usages, BLURRED._replace(budget=BUDGETS[-1])) == [2]


@pytest.mark.slow
def test_the_estimator_in_the_manual_works_once_it_has_a_row(monkeypatch):
    manual, names = (Path(__file__).parents[3] / "docs" / "architecture.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    monkeypatch.setattr(search, "ESTIMATORS", (*ESTIMATORS, (Round.SHORT_MOTION, SimpleNamespace(**names))))
    dwell = np.diff(np.arcsin((np.arange(-6.5, 7) / 6).clip(-1, 1))) / np.pi
    result = restore(y := shot(photo(256), np.pad([dwell], ((6, 6), (0, 0)))))
    assert "Removed a vibration of 12 pixels" in result.message
    assert psnr(result.image, photo(256)) > psnr(y, photo(256)) + 5
