import itertools
import math

import numpy as np
import pytest
import torch

from osga_torch import solve_subproblem

METHODS = ("active-set", "breakpoints", "root")
INF = math.inf
HARD_CASES = {
    "h = 0": (-1, [0, 0, 0], [0.2, 0.5, 1], 0, 1),
    "tied breakpoints": (-0.5, [1, 1, -1], [0.5, 0.5, 0.5], 0, 1),
    "lb = ub": (-2, [1, -2, 3], [0.3, 0.3, 0.3], [0.3, 0, 0.3], [0.3, 1, 0.3]),
    "all clipped": (0.9, [1, -1, 2], [0.5, 0.5, 0.5], 0, 1),
    "no bounds": (3, [1, -2, 0], [0.1, 0.2, 0.3], -INF, INF),
    "orthant": (0.4, [1, -2, -0.5], [0, 0, 0], 0, INF),
    "maximum below 0": (5, [1, -1, 0], [0.5, 0.5, 0.5], 0, 1),
    "start outside": (-1, [1e-3, -50, 2], [7, -7, 0.5], 0, 1),
}


def ratio(gamma, h, centre, q0, x):
    return -(gamma + h @ x) / (q0 + np.sum((x - centre) ** 2) / 2)


def brute_force(gamma, h, centre, q0, lb, ub):
    """Tries every choice of lower, upper or free for each coordinate, with the stationary point of each."""
    best = 0
    for choice in map(np.array, itertools.product(range(3), repeat=len(h))):
        corner, free = np.choose(choice, [lb, ub, centre]), h * (choice == 2)
        if np.isfinite(corner).all():
            roots = np.roots([q0 + np.sum((corner - centre) ** 2) / 2, gamma + h @ corner, -free @ free / 2])
            best = max(
                [best, *(ratio(gamma, h, centre, q0, np.clip(corner - free / e, lb, ub)) for e in roots.real if e > 0)]
            )
    return best


def check(method, gamma, h, x0, lb, ub, q0=0.7):
    h, x0, lb, ub = np.array(np.broadcast_arrays(h, x0, lb, ub), float)
    u, e = solve_subproblem(gamma, torch.tensor(h), torch.tensor(x0), q0, torch.tensor(lb), torch.tensor(ub), method)
    centre, u = np.clip(x0, lb, ub), u.numpy()
    assert e == pytest.approx(brute_force(gamma, h, centre, q0, lb, ub), rel=1e-10, abs=1e-14)
    assert (lb <= u).all() and (u <= ub).all()
    assert max(ratio(gamma, h, centre, q0, u), 0) == pytest.approx(e, rel=1e-10, abs=1e-14)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", HARD_CASES)
def test_hard_cases_match_brute_force(method, case):
    check(method, *HARD_CASES[case])


@pytest.mark.parametrize("method", METHODS)
def test_random_cases_match_brute_force(method):
    rng = np.random.default_rng(0)
    for _ in range(40):
        lb, ub = rng.choice([-INF, -1, 0], 4), rng.choice([0, 2, INF], 4)
        check(
            method,
            rng.normal() * 3,
            rng.normal(size=4) * 10.0 ** rng.integers(-3, 3, 4),
            rng.normal(size=4),
            lb,
            ub,
            10 ** rng.uniform(-3, 3),
        )


@pytest.mark.parametrize("change", [{"method": "guess"}, {"q0": 0}, {"h": torch.ones(3)}, {"lb": 2, "ub": 1}])
def test_bad_arguments(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        solve_subproblem(**{"gamma": 0.0, "h": torch.ones(2), "x0": torch.ones(2), "q0": 1.0, **change})
