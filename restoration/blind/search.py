"""Runs the table of estimators in order, and scores what they propose. `selection` makes every decision."""

from collections.abc import Iterator

from restoration.blind import scoring, selection
from restoration.blind.estimators import ESTIMATORS, UNIFORM_ROUNDS, Estimator, Round, camera_shake
from restoration.blind.evidence.scene import Evidence
from restoration.blind.records import Hypothesis, Scores, Screened


def _estimators(evidence: Evidence, round_: Round) -> Iterator[Estimator]:
    return (estimator for own_round, estimator in ESTIMATORS if own_round is round_ and estimator.applies(evidence))


def proposals(evidence: Evidence, scores: Scores, round_: Round) -> list[Hypothesis]:
    """Return the hypotheses of all estimators of that round that apply to the picture."""
    return [hypothesis for one in _estimators(evidence, round_) for hypothesis in one.propose(evidence, scores)]


def screen_uniform(evidence: Evidence) -> Scores:
    """Return the screened uniform hypotheses and their winner. The best shake also competes in a refined form."""
    screened: list[Screened] = []
    for round_ in UNIFORM_ROUNDS if evidence.may_have_uniform_blur else ():
        for hypothesis in proposals(evidence, Scores(tuple(screened)), round_):
            hypothesis = scoring.with_support(evidence, hypothesis)
            if selection.deserves_trial(hypothesis, screened, looks_sharp=evidence.is_slight):
                screened.append(Screened(hypothesis))
        if selection.is_screening_over(screened := scoring.screen(evidence, screened)):
            break
    refined = filter(None, (camera_shake.refine(evidence, shake) for shake in selection.to_refine(screened)))
    screened = scoring.screen(
        evidence, [*screened, *(Screened(scoring.with_support(evidence, one)) for one in refined)]
    )
    winner = selection.winner(screened)
    return Scores(tuple(screened), winner and camera_shake.without_scene_echoes(evidence, winner))


def tune_all(evidence: Evidence, scores: Scores) -> Scores:
    """Return the scores with tuned plans for the uniform winner and for each hypothesis that varies over the frame."""
    if scores.winner:
        scores = scores._replace(tuned=(scoring.tune(evidence, scores.winner, ()),))
    if len(evidence.sample.parts) > 1:  # A sample of separate crops cannot show how the blur varies.
        return scores
    if scores.tuned and not evidence.budget.compares_whole:
        (uniform,) = scores.tuned
        supports = scoring.supports_across_frame(evidence, uniform)
        if selection.holds_everywhere(uniform, supports):
            return scores
        scores = scores._replace(tuned=(scoring.averaged_across_frame(evidence, uniform, supports),))
    for estimator in _estimators(evidence, Round.VARYING):
        for field in estimator.propose(evidence, scores):
            tuned = scoring.tune(evidence, scoring.with_support(evidence, field), scores.tuned)
            scores = scores._replace(tuned=(*scores.tuned, tuned))
    return scores
