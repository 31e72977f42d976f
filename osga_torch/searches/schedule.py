"""The rules that share evaluations between the two searches, for one problem or for each problem of a batch.

Lists hold the quasi-Newton search first and the momentum search second. A search's payoff is its recent gain in one
burst of evaluations, and is infinite until it has run.
"""

import math

from osga_torch.elementwise import Condition, Number, where

BURST = 20  # The number of evaluations that the searches make between two iterations of the recurrence.
FIRST_RESTART = 4  # The iteration at which the model is first recentred. Later intervals double.

_RETRY_AFTER = 8  # A search that has been idle for so many bursts is tried again.
_MOMENTUM_CREDIT = 4  # The momentum search gains in fits as its steps shorten, so its payoff counts this many times.
_FAR_BEHIND = 100  # The momentum search leaves its own path if it would need more bursts than this to catch up.


def prefers_momentum(is_smooth: Condition, payoffs: list[Number], idle: list[Number]) -> Condition:
    """Return whether the momentum search gets the next burst.

    While f looks smooth and quasi-Newton steps gain, nothing else is worth an evaluation. Otherwise the larger payoff
    wins, unless a search has been idle for long.
    """
    pays_more = _MOMENTUM_CREDIT * payoffs[1] >= payoffs[0]
    is_due = (idle[1] >= _RETRY_AFTER) | ((idle[0] < _RETRY_AFTER) & pays_more)
    return where(is_smooth & (payoffs[0] > 0), False, is_due)


def can_catch_up(behind: Number, payoff: Number) -> Condition:
    """Return whether the momentum search should stay on its own path, which needs time before it leads."""
    return behind < _FAR_BEHIND * payoff


def next_payoff(payoff: Number, gain: Number, is_outdated: Condition) -> Number:
    """Return a search's payoff after a burst with that gain."""
    return where(is_outdated | (payoff == math.inf), gain, (gain + payoff) / 2)


def next_test(requests: int, is_smooth: Condition) -> Number:
    """Return the number of requests from which a point that failed the test of optimality may be tested again."""
    return where(is_smooth, requests + 3, requests + requests // 8 + 3)
