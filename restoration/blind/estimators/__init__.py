"""The table of blur estimators. To add one, write a module that satisfies `Estimator`, and give it a row."""

from enum import Enum, auto
from typing import Protocol

from restoration.blind.estimators import (
    camera_path,
    camera_rotation,
    camera_shake,
    defocus,
    defocused_object,
    document,
    light_streaks,
    linear_motion,
    local_map,
    long_shake,
    moving_object,
)
from restoration.blind.evidence.scene import Evidence
from restoration.blind.records import Hypothesis, Scores


class Estimator(Protocol):
    """A module with these two functions. Neither may keep any state."""

    def applies(self, evidence: Evidence) -> bool:
        """Return whether the picture could have this kind of blur. The test should be quick."""

    def propose(self, evidence: Evidence, scores: Scores) -> list[Hypothesis]:
        """Return the blurs of this kind that the picture may have, given what has been scored so far."""


class Round(Enum):
    """When an estimator runs, and how its hypotheses are scored."""

    # These propose one kernel for the whole frame. Each round is screened, and the search may stop after any of them.
    DEFOCUS = auto()
    SHORT_MOTION = auto()
    LONG_MOTION = auto()
    # These propose a PSF field. Each hypothesis is tuned at once, and competes with the best uniform one.
    VARYING = auto()
    # These propose a kernel that the fusion network cannot score. It is used only if no scored plan gains clearly.
    UNSCORED = auto()


UNIFORM_ROUNDS = Round.DEFOCUS, Round.SHORT_MOTION, Round.LONG_MOTION

ESTIMATORS: tuple[tuple[Round, Estimator], ...] = (
    (Round.DEFOCUS, defocus),
    (Round.SHORT_MOTION, linear_motion),
    (Round.SHORT_MOTION, camera_shake),
    (Round.SHORT_MOTION, document),
    (Round.LONG_MOTION, long_shake),
    (Round.VARYING, camera_rotation),
    (Round.VARYING, camera_path),
    (Round.VARYING, local_map),
    (Round.VARYING, moving_object),
    (Round.VARYING, defocused_object),
    (Round.UNSCORED, light_streaks),
)
