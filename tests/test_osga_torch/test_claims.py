"""`converged`, `success`, the bound and the warning tell the truth, and the run stops when it is done."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

from benchmarks.random_problems import KINDS, SMOOTH, check_claims, random_problem
from osga_torch import OSGA, minimize

pytestmark = pytest.mark.filterwarnings("error:OSGA's lower model")
DTYPES = [torch.float32, torch.float64]


def least_squares(seed, noise=1.0):
    rng = np.random.default_rng(seed)
    matrix = torch.tensor(rng.normal(size=(40, 6)))
    target = matrix @ torch.tensor(rng.random(6)) + noise * torch.tensor(rng.normal(size=40))
    return lambda x: (matrix.to(x) @ x - target.to(x)).square().sum()


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_of_random_problems(kind):
    problems = [random_problem(10_000 + list(KINDS).index(kind) + 10 * k) for k in range(9 if kind in SMOOTH else 3)]
    verdicts = [check_claims(problem, 1500 if kind in SMOOTH else 300) for problem in problems]
    assert not any(verdict.false_claim or verdict.false_bound or verdict.false_warning for verdict in verdicts)
    assert kind not in SMOOTH or all(verdict.success for verdict in verdicts)


@pytest.mark.parametrize("seed", [608, 1448, 2849, 3469, 3658, 4419, 5709, 10249])
def test_a_point_beside_a_kink_is_not_called_optimal(seed):
    assert not check_claims(random_problem(seed), 400).false_claim


@pytest.mark.parametrize("history_size", [0, None])
@pytest.mark.parametrize(("dtype", "start"), [(torch.float32, 60.0), (torch.float64, 300.0)])
def test_a_poor_start_does_not_loosen_a_claim(dtype, start, history_size):
    x0 = torch.tensor([start, start / 2, -3], dtype=dtype)
    result = minimize(lambda x: (x.exp() - 3 * x).sum(), x0, -400, 400, history_size=history_size, max_eval=2000)
    is_there = result.fun == pytest.approx(9 - 9 * math.log(3), abs=1e-5)
    assert is_there if history_size is None else is_there or not result.success


@pytest.mark.parametrize("history_size", [0, None])
@pytest.mark.parametrize("scale", [1e-28, 1e25])
def test_float32_at_extreme_scales(scale, history_size):
    result = minimize(lambda x: scale * (x - 0.4).square().sum(), torch.zeros(4), 0, 1, history_size=history_size)
    assert result.x == pytest.approx(0.4, abs=1e-3)


@pytest.mark.parametrize("lb", [-math.inf, 0.3])
def test_it_stops_about_as_soon_as_l_bfgs_b(lb):
    loss, x0 = least_squares(0), torch.ones(6, dtype=torch.float64)

    def with_gradient(point):
        gradient, value = torch.func.grad_and_value(loss)(torch.tensor(point))
        return value.item(), gradient.numpy()

    theirs = optimize.minimize(with_gradient, x0, jac=True, method="L-BFGS-B", bounds=[(lb, None)] * 6)
    ours = minimize(loss, x0, lb)
    assert ours.success and ours.n_eval <= 2 * theirs.nfev + 10 and ours.fun <= theirs.fun * (1 + 1e-13)
    assert ("proves the objective" if ours.status == "converged" else "first-order optimal") in ours.message


def test_a_kink_short_of_the_optimum_is_no_success():
    def ridge(x):
        return 1e4 * (x[0] - x[1]).abs() + (x.sum() - 2).abs()

    for budget in (30, 100, 300):
        result = minimize(ridge, torch.tensor([-1.0, -1.1]), max_eval=budget)
        assert not result.success or result.fun < 1e-2


@pytest.mark.parametrize("dtype", DTYPES)
def test_coarse_rounding_inside_the_loss_is_not_called_non_convex(dtype):
    for seed in range(4):
        exact, x0 = least_squares(seed, 1e-3), torch.zeros(6, dtype=dtype)
        for loss in (lambda x, f=exact: (f(x) + 1e4) - 1e4, lambda x, f=exact: f(x.float()).to(x), exact):
            again = minimize(loss, minimize(loss, x0, 0, 1).x, 0, 1)
            assert exact(again.x) < 1e-2


def test_a_wrong_gradient_is_noticed():
    with pytest.warns(RuntimeWarning, match="not convex"):
        result = minimize(lambda x: ((x - 1).square().sum(), 2 * (x + 1)), torch.full((3,), 4.0), -9, 9, jac=True)
    assert not result.success


def test_an_unbounded_loss_is_named():
    result = minimize(lambda x: (x[0] - 1).square() - x[1], torch.zeros(2), 0)
    assert "unbounded" in result.message and not result.success and result.x.isfinite().all()


def test_the_optimizer_takes_tol():
    x, loss = torch.zeros(6, dtype=torch.float64, requires_grad=True), least_squares(1)
    optimizer = OSGA([x], 0, 1, tol=0.1, history_size=0)
    for _ in range(100):
        value = optimizer.step(lambda: (value := loss(x), value.backward())[0]).item()
    assert optimizer.success and optimizer.status == "converged" and "proves" in optimizer.message
    assert 1e-3 * value < value - optimizer.lower_bound <= 0.1 * value


def nearly_flat(kind, dtype):
    """Return a regression that has a direction of almost no curvature, along which the loss still falls far."""
    rng, is_single = np.random.default_rng(5), dtype == torch.float32
    if kind == "decays":
        matrix = np.exp(-np.outer(np.linspace(0, 3, 60), np.linspace(0.2, 4, 8 if is_single else 14)))
        return matrix, np.sin(np.linspace(0, 14, 60)) + 0.05 * rng.normal(size=60)
    matrix, difference = rng.normal(size=(30, 8)), rng.normal(size=30)
    matrix[:, 0] = matrix[:, 1] + (1e-4 if is_single else 1e-8) * difference
    return matrix, difference + rng.normal(size=30)


@pytest.mark.parametrize("batch_dims", [0, 1])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["decays", "twin columns"])
def test_a_nearly_flat_direction_gives_no_false_success(kind, dtype, batch_dims):
    matrix, target = (torch.tensor(part).to(dtype) for part in nearly_flat(kind, dtype))

    def loss(x):
        return (x @ matrix.T - target).square().sum(-1)

    best = loss(torch.as_tensor(np.linalg.lstsq(matrix.double(), target.double(), rcond=1e-15)[0]).to(dtype))
    x = torch.zeros((1,) * batch_dims + matrix.shape[1:], dtype=dtype)
    for _ in range(2):  # A warm start has seen nothing of the curvature.
        result = minimize(loss, x, batch_dims=batch_dims, max_eval=300)
        assert not result.success or result.fun <= 1.01 * best
        x = result.x
