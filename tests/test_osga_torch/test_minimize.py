import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from osga_torch import minimize, solve_subproblem

pytestmark = pytest.mark.filterwarnings("error:OSGA's lower model")
RNG = np.random.default_rng(0)
A, B = torch.tensor(RNG.normal(size=(30, 12))), torch.tensor(3 * RNG.normal(size=30))
ZERO = torch.zeros(12, dtype=torch.float64)


def squares(x):
    return (A.to(x) @ x - B.to(x)).square().sum()


def deviations(x):
    return (A.to(x) @ x - B.to(x)).abs().sum()


def optimum(fun, lb, ub):
    x = cp.Variable(12)
    norm = cp.sum_squares if fun is squares else cp.norm1
    return cp.Problem(cp.Minimize(norm(A.numpy() @ x - B.numpy())), [x >= lb, x <= ub]).solve(cp.CLARABEL)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("history_size", [0, None])
@pytest.mark.parametrize("fun", [squares, deviations])
def test_reaches_cvxpy_and_the_bound_stays_below(fun, history_size, dtype):
    best, seen = optimum(fun, -0.25, 0.5), []

    def recorded(x):
        seen.append(tuple(x.tolist()))
        return fun(x)

    result = minimize(recorded, ZERO.to(dtype), -0.25, 0.5, max_eval=600, history_size=history_size)
    assert result.fun == pytest.approx(best, rel=2e-3 if history_size == 0 else 1e-6 if fun is squares else 1e-4)
    assert 0.9 * best < result.lower_bound <= best * (1 + 1e-8)
    assert result.fun == fun(result.x).item() == result.history[-1]
    assert len(set(seen)) == len(seen) == result.n_eval <= 600
    assert np.min(seen) >= -0.25 and np.max(seen) <= 0.5


@pytest.mark.parametrize("subproblem", ["active-set", "breakpoints", "root"])
@pytest.mark.parametrize("mu", [0, 0.5])
def test_iterates_are_those_of_the_papers_algorithm(subproblem, mu):
    def f(x):
        return (deviations(x) + x @ x).item()

    def cut(x):
        g = A.T @ (A @ x - B).sign() + 2 * x - mu * (x - centre)
        return g, f(x) - mu * (q0 + (x - centre).square().sum().item() / 2) - (g @ x).item()

    centre = best = ZERO + 0.3
    q0, alpha, expected = centre.norm().item() / 2, 0.7, []
    h, gamma = cut(centre)
    u, e = solve_subproblem(gamma - f(best), h, centre, q0, -1, 1)
    for _ in range(15):
        x = best + alpha * (u - best)
        g, level = cut(x)
        new_h, new_gamma = h + alpha * (g - h), gamma + alpha * (level - gamma)
        second = best + alpha * (solve_subproblem(new_gamma - min(f(best), f(x)), new_h, centre, q0, -1, 1)[0] - best)
        best = min(best, x, second, key=f)
        new_u, new_e = solve_subproblem(new_gamma - f(best), new_h, centre, q0, -1, 1)
        ratio = (e - new_e) / (0.9 * alpha * (e - mu))
        alpha = alpha * math.exp(-0.5) if ratio < 1 else min(alpha * math.exp(0.5 * (ratio - 1)), 0.7)
        if new_e < e:
            h, gamma, e, u = new_h, new_gamma, new_e, new_u
        expected.append(f(best))
    result = minimize(
        lambda x: deviations(x) + x @ x, centre, -1, 1, max_iter=15, history_size=0, mu=mu, subproblem=subproblem
    )
    assert result.history[1:] == pytest.approx(expected, rel=1e-9)
    assert result.eta == pytest.approx(e - mu, rel=1e-7)


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
@pytest.mark.parametrize("history_size", [0, None])
def test_any_scale_from_zero_without_bounds(size, history_size):
    result = minimize(lambda x: squares(x / size), ZERO, history_size=history_size)
    assert result.x / size == pytest.approx(np.linalg.lstsq(A, B)[0], abs=1e-3)
    assert result.status == "stalled" and result.lower_bound == -math.inf


def test_a_long_float32_vector():
    target, weight = torch.rand(150_000) * 1.4 - 0.2, 0.05 + torch.rand(150_000)
    result = minimize(lambda x: (weight * (x - target).square()).sum(), torch.zeros_like(target), 0, 1, max_eval=40)
    assert (result.x - target.clamp(0, 1)).abs().max() < 0.01


def test_strong_convexity_gives_a_bound_without_a_box():
    result = minimize(squares, ZERO, mu=2 * torch.linalg.svdvals(A)[-1].item() ** 2, tol=1e-8)
    assert result.status == "converged" and result.lower_bound <= np.linalg.lstsq(A, B)[1][0]


def test_each_status():
    proven = minimize(squares, ZERO, 0, 1, tol=1e-6)
    assert proven.status == "converged" and proven.fun - proven.lower_bound <= 1e-6 * proven.fun
    assert minimize(squares, ZERO, f_target=0.9 * squares(ZERO).item()).status == "target"
    assert minimize(deviations, ZERO, callback=lambda so_far: so_far.n_iter == 3).n_iter == 3
    assert minimize(deviations, ZERO, max_iter=2).status == "max_iter"
    for budget in (1, 2, 3, 25, 700):
        spent = minimize(deviations, ZERO, max_eval=budget, tol=0)
        assert (spent.status, spent.n_eval) == ("max_eval", budget)


@pytest.mark.parametrize("history_size", [0, None])
def test_a_log_at_the_bound_only_shortens_steps(history_size):
    result = minimize(lambda x: (50 * x - x.log()).sum(), ZERO + 0.9, 0, 1, history_size=history_size)
    assert result.x == pytest.approx(0.02, rel=1e-3)


def test_own_subgradient_and_tensor_bounds():
    x0, ub = torch.full((2, 3), 9.0), torch.tensor([0.1, 1.0, math.inf])
    result = minimize(lambda x: ((x - 2).square().sum().item(), 2 * (x - 2)), x0, None, ub, jac=True)
    assert result.x == pytest.approx(np.array([[0.1, 1, 2]] * 2), abs=1e-3)
    assert (result.x <= ub).all() and (x0 == 9).all()


def test_a_zero_gradient_and_a_pinned_box_are_optimal_at_once():
    assert minimize(lambda x: x.square().sum(), ZERO).status == "converged"
    pinned = minimize(squares, ZERO, 0.1, 0.1)
    assert pinned.status == "converged" and (pinned.x == 0.1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lb": 1, "ub": 0}, "lb > ub"),
        ({"lb": math.nan}, "NaN"),
        ({"ub": torch.ones(5)}, "broadcast"),
        ({"x0": ZERO + 1j, "lb": 0}, "complex"),
        ({"x0": ZERO.to_sparse()}, "sparse"),
        ({"fun": lambda x: x.sum() * math.nan}, "start point"),
        ({"fun": lambda x: x}, "one real number"),
        ({"lr": 0.1}, "unknown option"),
        ({"delta": 2}, "delta"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"fun": squares, "x0": ZERO, **arguments})
