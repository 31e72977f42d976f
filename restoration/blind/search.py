"""Runs the table of estimators in order, and scores what they propose. `selection` makes every decision."""

from restoration.blind import scoring, selection
from restoration.blind.estimators import ESTIMATORS, UNIFORM_ROUNDS, Round, camera_shake
from restoration.blind.evidence.scene import Evidence
from restoration.blind.records import Hypothesis, Scores, Screened


def proposals(evidence: Evidence, scores: Scores, round_: Round) -> list[Hypothesis]:
    """Return the hypotheses of all estimators of that round that apply to the picture."""
    applicable = (
        estimator for own_round, estimator in ESTIMATORS if own_round is round_ and estimator.applies(evidence)
    )
    return [hypothesis for estimator in applicable for hypothesis in estimator.propose(evidence, scores)]


def screen_uniform(evidence: Evidence) -> Scores:
    """Return the screened uniform hypotheses and their winner, which is refined if it is a shake."""
    screened: tuple[Screened, ...] = ()
    for round_ in UNIFORM_ROUNDS if evidence.may_have_uniform_blur else ():
        if new := proposals(evidence, Scores(screened), round_):
            screened = scoring.screen(evidence, [*screened, *(scoring.with_support(evidence, one) for one in new)])
            if selection.is_screening_over(screened, evidence.facts):
                break
    leader = selection.screening_leader(screened, evidence.facts)
    # Refinement reads the fine texture, which the noise of a high ISO has buried.
    if leader and (shake := selection.to_refine(screened, evidence.facts)) and not evidence.plan.sensor.is_high_iso:
        refined = scoring.with_support(evidence, camera_shake.refine(evidence, shake.hypothesis))
        if shake.full_size:
            refined = scoring.tried_at_full_size(evidence, refined)
        leader = selection.after_refinement(leader, shake, refined)
    if leader and selection.is_worth_tuning(leader):
        return Scores(screened, camera_shake.without_scene_echoes(evidence, leader.hypothesis))
    return Scores(screened)


def tune_all(evidence: Evidence, scores: Scores) -> Scores:
    """Return the scores with tuned plans for the uniform winner and for each hypothesis that varies over the frame."""
    if scores.winner:
        scores = scores._replace(tuned=(scoring.tune(evidence, scores.winner, ()),))
    if len(evidence.sample.parts) > 1:  # A sample of separate crops cannot show how the blur varies.
        return scores
    for round_, estimator in ESTIMATORS:
        if round_ is Round.VARYING and estimator.applies(evidence):
            for hypothesis in estimator.propose(evidence, scores):
                scores = scores._replace(tuned=(*scores.tuned, scoring.tune(evidence, hypothesis, scores.tuned)))
    return scores
