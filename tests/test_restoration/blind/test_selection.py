"""Selection decides from scores alone, and the table of estimators is all that a new estimator needs."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scenes import ELBOW, photo, shot

from restoration import psnr, restore
from restoration.blind import scoring, search, selection
from restoration.blind.comparison import compare
from restoration.blind.estimators import ESTIMATORS, Round
from restoration.blind.fitting.kernel_shape import estimated_psf
from restoration.blind.fusion import assess
from restoration.blind.records import ExpectedGain, Hypothesis, Kind, Screened, Transfer, Tuned
from restoration.blind.trials import deconvolve
from restoration.choose.plan import Method, Plan
from restoration.choose.sensor import Sensor
from restoration.psf.field import PsfField, as_field
from restoration.psf.shapes import disk, motion
from restoration.training.examples import evidence_of


def screened(kernel, full_size=None, half_size=None, kind=Kind.SHAKE, **more):
    return Screened(Hypothesis(estimated_psf(kernel), kind, "", **more), full_size, half_size)


def tuned(kind, gain, kernel=ELBOW, **more):
    hypothesis = Hypothesis(estimated_psf(kernel), kind, "", **more)
    plan = Plan(psf=hypothesis.psf, bounds=(0, 1), sensor=Sensor("gaussian"), method=Method("learned", "unrolled", 1))
    return Tuned(hypothesis, plan, gain)


@pytest.mark.parametrize(
    ("shake", "defocus", "winner"),
    [(1.9, 2, Kind.DEFOCUS), (2.1, 2, Kind.DEFOCUS), (2.4, 2, Kind.SHAKE), (0.1, -1, None), (-1, 0, Kind.DEFOCUS)],
)
def test_a_close_call_goes_to_the_simpler_blur_and_only_defocus_may_win_without_a_gain(shake, defocus, winner):
    found = selection.winner([screened(ELBOW, shake), screened(disk(3), defocus, kind=Kind.DEFOCUS)])
    assert (found and found.kind) is winner


def test_a_kernel_is_tried_once_for_each_kind_of_values():
    earlier = [screened(ELBOW)]
    assert not selection.deserves_trial(screened(ELBOW).hypothesis, earlier, looks_sharp=False)
    assert selection.deserves_trial(screened(ELBOW, gamma="srgb").hypothesis, earlier, looks_sharp=False)
    assert selection.deserves_trial(screened(ELBOW.T[::-1]).hypothesis, earlier, looks_sharp=False)


def test_a_long_kernel_must_win_at_half_size_and_a_short_one_at_full_size():
    short, other = screened(ELBOW, 5.0, 1.0), screened(disk(3), 4.0, 2.0)
    assert selection.leader([long := screened(motion(60), half_size=3.0), short, other]) is long
    assert selection.leader([replace(long, half_size=1.5), short, other]) is short


@pytest.mark.parametrize(("gain", "kept"), [(1.0, [0]), (3.0, [0, 1]), (7.0, [1])])
def test_plans_are_compared_unless_one_gains_twice_as_much(gain, kept):
    both = [tuned(Kind.MAP, 3.0), tuned(Kind.OBJECT, gain)]
    assert [one.hypothesis for one in selection.shortlist(both)] == [both[index].hypothesis for index in kept]


def test_only_the_better_of_two_fits_of_one_blur_is_compared():
    plans = [tuned(Kind.ROTATION, 5.0), tuned(Kind.MAP, 4.0), tuned(Kind.ROTATION, 4.5)]
    assert selection.shortlist(plans) == plans[:2]


@pytest.mark.parametrize(("support", "count"), [(0.04, 2), (0.15, 1)])
def test_one_kernel_is_not_blended_with_a_rotation_that_is_plain_in_the_spectrum(support, count):
    plans = [tuned(Kind.ROTATION, 5.0, support=support), tuned(Kind.SHAKE, 4.0, support=0.03)]
    assert [one.gain for one in selection.shortlist(plans)] == [5.0, 4.0][:count]


def test_only_a_lone_conclusive_kernel_for_encoded_values_is_trusted():
    def biases(*plans):
        return [one.plan.method.logit_bias > 0 for one in selection.shortlist(plans)]

    assert biases(tuned(Kind.SHAKE, 7.0), tuned(Kind.MAP, 3.0)) == [True]
    assert biases(tuned(Kind.SHAKE, 5.0), tuned(Kind.MAP, 3.0)) == [False, False]
    assert biases(tuned(Kind.SHAKE, 3.0)) == biases(tuned(Kind.SHAKE, 7.0, gamma="srgb")) == [False]


def test_only_a_single_kernel_settles_the_transfer_function():
    uniform, field = tuned(Kind.SHAKE, 3, support=0.05), as_field(PsfField(np.array([[ELBOW, ELBOW[::-1]]] * 2)))
    rotation = replace(tuned(Kind.ROTATION, 9, support=0.2), plan=replace(uniform.plan, psf=field))
    assert selection.with_known_transfer([rotation, uniform]) is uniform
    assert selection.with_known_transfer([rotation, replace(uniform, gain=1), tuned(Kind.SHAKE, 3)]) is None


def test_a_risky_gain_is_taken_only_in_a_region():
    risky = ExpectedGain(median=1.0, share=0.5, cautious=-0.5, in_all=1.0)
    assert selection.is_worth_it(risky, is_ordered=True) and not selection.is_worth_it(risky, is_ordered=False)


def test_a_moving_object_that_gains_outweighs_the_light_streaks():
    streaks = screened(motion(20)).hypothesis
    assert selection.overrules(streaks, [tuned(Kind.SHAKE, 0.1)])
    assert selection.overrules(streaks, [tuned(Kind.DEFOCUS, 2.0, disk(1))])
    assert not selection.overrules(streaks, [tuned(Kind.SHAKE, 0.1), tuned(Kind.OBJECT, 2.0)])


@pytest.mark.slow
def test_the_estimator_in_the_manual_works_once_it_has_a_row(monkeypatch):
    manual, names = (Path(__file__).parents[3] / "docs" / "architecture.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    monkeypatch.setattr(search, "ESTIMATORS", (*ESTIMATORS, (Round.SHORT_MOTION, SimpleNamespace(**names))))
    dwell = np.diff(np.arcsin((np.arange(-6.5, 7) / 6).clip(-1, 1))) / np.pi
    result = restore(y := shot(photo(256), np.pad([dwell], ((6, 6), (0, 0)))))
    assert "Removed a vibration of 12 pixels" in result.message
    assert psnr(result.image, photo(256)) > psnr(y, photo(256)) + 5


def test_an_object_is_never_blended_and_a_field_always_may_be():
    line = replace(screened(motion(20)).hypothesis, support=0.5)
    field = as_field(PsfField(np.array([[motion(9, 0), motion(9, 90)]])))
    assert selection.stands_alone(line) and not selection.stands_alone(replace(line, psf=field))
    assert selection.stands_alone(replace(line, psf=field, kind=Kind.OBJECT, support=0.0))


def test_a_runner_up_gets_less_weight_and_its_kept_assessment_is_the_one_that_a_new_solve_gives():
    y = torch.from_numpy(shot(photo()[:160, :160], ELBOW) / np.float32(255)).reshape(160, 160, -1)
    evidence = evidence_of(y.permute(2, 0, 1)[:, None].contiguous())
    twins = [scoring.tune(evidence, Hypothesis(estimated_psf(ELBOW), Kind.SHAKE, "", transfer=Transfer.KEEP), ())] * 2
    best, runner_up = compare(evidence, twins).plans
    assert (runner_up.hints.assessment.logit < best.hints.assessment.logit).all()
    restored = deconvolve(evidence.image, runner_up, evidence.request)[0]
    again = assess(evidence.image, restored, runner_up, evidence.white, "auto")
    torch.testing.assert_close(tuple(again), tuple(runner_up.hints.assessment))
