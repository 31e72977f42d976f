"""Simplex, Ball and the l1 penalty, against cvxpy."""

import io
import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from benchmarks.convex_problems import ConstrainedProblem, constrained_problems
from osga_torch import OSGA, Ball, Simplex, minimize
from osga_torch.batched.space import BatchedSpace
from osga_torch.subproblem import Subproblem, subproblem_method
from osga_torch.variables import Variable, feasible_set

pytestmark = pytest.mark.filterwarnings("error:OSGA's lower model")
F64 = torch.float64
DOMAINS = [None, Simplex(1.5), Ball(1.5, 1), Ball(1.1)]
SIZE = 7


def random_set(domain, rng):
    """Return a feasible set with awkward bounds and weights, and the same set for cvxpy."""
    lb, ub = rng.choice([-5, -0.3, 0, 0.1], SIZE), rng.choice([0.1, 0.6, 5], SIZE)
    lb[0], ub[1], l1 = -5, 5, rng.random(SIZE) * (rng.random(SIZE) < 0.6)
    like = torch.zeros(SIZE, dtype=F64)
    z = cp.Variable(SIZE)
    constraints = [z >= lb, z <= ub]
    if isinstance(domain, Simplex):
        constraints += [z >= 0, cp.sum(z) == domain.total]
    elif domain is not None:
        constraints.append(cp.norm(z, domain.norm) <= domain.radius)
    return feasible_set([Variable(like, lb, ub, domain, l1)], 0, like), z, l1 @ cp.abs(z), constraints


@pytest.mark.parametrize("domain", DOMAINS)
def test_prox_linear_minimum_and_subproblem_match_cvxpy(domain):
    rng = np.random.default_rng(1)
    for _ in range(4):
        feasible, z, penalty, constraints = random_set(domain, rng)
        v, metric = 2 * rng.normal(size=SIZE), 10 ** rng.uniform(-1, 1, SIZE)

        def least(objective, constraints=constraints):
            return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)

        h, space = torch.tensor(v)[None], BatchedSpace(feasible)
        least(penalty + cp.square(z - v) @ (0.5 / metric))
        assert feasible.prox(h, torch.tensor(metric)[None])[0] == pytest.approx(z.value, abs=1e-3)
        assert space.split(0 * h, h, math.inf).slope.item() == pytest.approx(least(penalty + v @ z), abs=1e-6)
        # The maximum e is the one number for which the least of e·Q + model is 0.
        centre, q0 = feasible.project(torch.tensor(rng.normal(size=(1, SIZE)))), space.number(0.3)
        beta = -0.2 - feasible.penalty(centre)
        problem = Subproblem(space, centre, h, q0, space.split(centre, h, 1.0))
        e, step = subproblem_method("active-set")(problem, beta).item(), z - centre[0].numpy()
        assert least(e * (0.3 + cp.sum_squares(step) / 2) + beta.item() + v @ step + penalty) == pytest.approx(
            0, abs=1e-6
        )


@pytest.mark.parametrize("problem", constrained_problems(12), ids=lambda problem: problem.name)
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_reaches_cvxpy_through_feasible_points_with_exact_zeros(problem, dtype):
    best, solution = problem.optimum()
    seen = []

    def recorded(x):
        seen.append(x.detach().double())
        return problem(x)

    budget = {"max_eval": 100} if problem.smooth else {"max_eval": 2000, "f_target": best * (1 + 9e-4)}
    result = minimize(recorded, torch.ones(12, dtype=dtype), **budget, **problem.constraints)
    assert result.fun == pytest.approx(best, rel=1e-6 if problem.smooth else 1e-3)
    assert result.lower_bound <= best * (1 + 1e-9) and result.n_eval == len(seen)
    assert max(map(problem.violation, seen)) <= 4 * torch.finfo(dtype).eps
    if problem.smooth:
        assert result.success and torch.equal(result.x == 0, solution.abs() < 1e-7)
        assert problem.l1 or result.lower_bound > 0.99 * best


@pytest.mark.parametrize("problem", [one for one in constrained_problems(12) if one.smooth], ids=lambda one: one.name)
def test_the_papers_method_alone_converges_on_each_domain(problem):
    best = problem.optimum()[0]
    result = minimize(problem, torch.zeros(12, dtype=F64), history_size=0, max_iter=60, **problem.constraints)
    assert result.lower_bound <= best * (1 + 1e-9) and result.fun - best <= 1e-3 * (result.history[0] - best)


@pytest.mark.parametrize("problem", [one for one in constrained_problems(30) if one.smooth], ids=lambda one: one.name)
def test_the_limited_memory_model(problem):
    result = minimize(problem, torch.zeros(30, dtype=F64), history_size=4, max_eval=200, **problem.constraints)
    assert result.success and result.fun == pytest.approx(problem.optimum()[0], rel=1e-7)


def test_a_simplex_along_any_dimension_with_a_total_for_each_row():
    y, totals = torch.randn(2, 4, 3, dtype=F64), torch.tensor([1.0, 2.0, 0.0], dtype=F64)
    x = minimize(lambda x: (x - y).square().sum(), torch.zeros_like(y), domain=Simplex(totals, dim=1)).x
    torch.testing.assert_close(x.sum(1), totals.expand(2, 3))
    level = (y - x).amax(1, keepdim=True)
    torch.testing.assert_close(x, (y - level).clamp(min=0))


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_a_linear_loss_of_any_scale_ends_at_a_vertex_with_a_proof(scale):
    cost = scale * torch.tensor([3.0, -1.0, 2.0], dtype=F64)
    for domain, vertex in ((Simplex(), [0, 1, 0]), (Ball(2, 1), [-2, 0, 0])):
        result = minimize(lambda x: cost @ x, torch.full((3,), 1e30, dtype=F64), domain=domain)
        assert result.status == "converged" and result.x.tolist() == pytest.approx(vertex, abs=0, rel=1e-14)


def test_a_logarithm_on_the_simplex_only_shortens_steps():
    counts = torch.tensor([1.0, 30.0, 969.0], dtype=F64)
    result = minimize(lambda p: -counts @ p.log(), torch.ones(3, dtype=F64), domain=Simplex())
    assert result.success and result.x.tolist() == pytest.approx([0.001, 0.03, 0.969], rel=1e-4)


@pytest.mark.parametrize("loss", [lambda x: (9 * x).cos().sum(), lambda x: (x - torch.rand(5)).square().sum()])
def test_a_loss_that_is_not_convex_or_not_fixed_gets_one_warning_and_no_claim(loss):
    with pytest.warns(RuntimeWarning, match="not convex") as caught:
        result = minimize(loss, torch.linspace(0, 0.1, 5), domain=Ball(2), max_eval=100)
    assert len(caught) == 1 and result.lower_bound == -math.inf and not result.success


def grouped():
    tensors = [torch.ones(shape, dtype=F64, requires_grad=True) for shape in (3, 2, 2, 3, 1)]
    groups = [
        {"params": tensors[:1], "domain": Simplex(), "ub": 0.6},
        {"params": tensors[1:3], "domain": Ball(np.float64(0.5))},
        {"params": tensors[3:4], "l1": 4.0},
        {"params": tensors[4:]},
    ]
    return tensors, groups


def run(optimizer, loss, steps):
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    return [optimizer.step(closure).item() for _ in range(steps)]


def test_each_group_has_its_own_domain_and_penalty():
    (tensors, groups), matrix, target = grouped(), torch.randn(20, 11, dtype=F64), 3 * torch.randn(20, dtype=F64)
    optimizer, z = OSGA(groups), cp.Variable(11)
    constraints = [z[:3] >= 0, z[:3] <= 0.6, cp.sum(z[:3]) == 1, cp.norm(z[3:7]) <= 0.5]
    objective = cp.sum_squares(matrix.numpy() @ z - target.numpy()) + 4 * cp.norm1(z[7:10])
    best = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    assert run(optimizer, lambda: (matrix @ torch.cat(tensors) - target).square().sum(), 5)[-1] == pytest.approx(best)
    assert optimizer.success and torch.cat(tensors).tolist() == pytest.approx(z.value, abs=1e-3)


@pytest.mark.parametrize("history_size", [0, 2, None])
def test_a_checkpoint_carries_the_domains_and_resumes_bit_for_bit(history_size):
    (tensors, groups), (twins, twin_groups) = grouped(), grouped()
    matrix, file = torch.randn(20, 11, dtype=F64), io.BytesIO()
    optimizer = OSGA(groups, history_size=history_size)
    run(optimizer, lambda: (matrix @ torch.cat(tensors) - 1).abs().sum(), 2)
    torch.save(optimizer.state_dict(), file)
    resumed = OSGA([{"params": group["params"]} for group in twin_groups])
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    losses = [
        run(one, lambda own=own: (matrix @ torch.cat(own) - 1).abs().sum(), 3)
        for one, own in ((optimizer, tensors), (resumed, twins))
    ]
    assert losses[0] == losses[1] and torch.equal(torch.cat(tensors), torch.cat(twins))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"domain": Simplex(), "lb": 0.5}, "Simplex is empty"),
        (lambda: {"domain": Simplex(), "ub": 0.2}, "Simplex is empty"),
        (lambda: {"domain": Simplex(-1)}, "total"),
        (lambda: {"domain": Simplex(dim=1)}, "dim=1"),
        (lambda: {"domain": Simplex(torch.ones(2))}, "broadcast"),
        (lambda: {"domain": Ball(1, 1), "lb": 0.4}, "Ball is empty"),
        (lambda: {"domain": Ball(math.nan)}, "radius"),
        (lambda: {"domain": Ball(1, 3)}, "1 or 2"),
        (lambda: {"domain": "simplex"}, "domain must be"),
        (lambda: {"l1": -1}, "l1 must be"),
        (lambda: {"l1": torch.ones(2)}, "l1 has shape"),
        (lambda: {"l1": 1, "subproblem": "root"}, "active-set"),
        (lambda: {"l1": 1, "x0": torch.ones(3) * 1j}, "complex"),
        (lambda: {"l1": 1, "fun": lambda x: x}, "one real number"),
        (lambda: {"l1": 1, "fun": lambda x: x.sum() * math.nan}, "start point"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"fun": torch.sum, "x0": torch.ones(3), **arguments()})


@pytest.mark.parametrize("domain", [Simplex(), Ball(1.0, 1), Ball(0.5)])
def test_columns_whose_scales_span_six_decades(domain):
    rng = np.random.default_rng(8)
    matrices, targets = rng.normal(size=(3, 12, 6)) * np.logspace(-3, 3, 6), rng.normal(size=(3, 12))
    problems = [ConstrainedProblem("", True, *data, domain) for data in zip(matrices, targets, strict=True)]

    def losses(x):
        return torch.stack([problem(row) for problem, row in zip(problems, x, strict=True)])

    result = minimize(losses, torch.zeros(3, 6, dtype=F64), domain=domain, batch_dims=1, max_eval=200)
    assert result.success.all()
    assert result.fun.tolist() == pytest.approx([problem.optimum()[0] for problem in problems], rel=1e-6)
