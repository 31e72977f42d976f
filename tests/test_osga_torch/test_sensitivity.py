"""Gradients through `minimize`, against finite differences and closed forms."""

import contextlib

import numpy as np
import pytest
import torch

from osga_torch import Ball, Simplex, minimize

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
F64 = torch.float64
LOSSES = [lambda r: r.square().sum(-1), lambda r: r.cosh().sum(-1), lambda r: (r.exp() - r).sum(-1)]
KINDS = ["open", "box", "l1", "simplex", "l1 ball", "l2 ball"]


def random_solution(kind, seed):
    """Return a function from a problem's ingredients to its minimiser, and random ingredients of order 1.

    The loss has a random scale, and each coordinate has its own unit wherever the constraint allows that.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    size, batch = int(rng.choice([3, 6, 40], p=[0.45, 0.45, 0.1])), (2,) * (seed % 3 == 2)
    scale, loss = 10 ** rng.uniform(-6, 6), LOSSES[rng.integers(3)]
    spread = rng.uniform(-3, 3, size if kind in KINDS[:3] else 1)
    shapes = (*batch, 3 * size, size), (*batch, 3 * size), (size,), (size,), ()
    ingredients = [torch.tensor(rng.normal(size=shape)) for shape in shapes]

    def solution(matrix, target, low, high, level):
        units = torch.tensor(10**spread).to(matrix)
        lb, ub, level = (-0.2 + 0.05 * low) * units, (0.3 + 0.05 * high) * units, 0.5 + 0.1 * level
        constraints = {
            "open": {},
            "box": {"lb": lb, "ub": ub},
            "l1": {"l1": scale * level / units, "ub": ub},
            "simplex": {"domain": Simplex(level * units[0]), "lb": lb, "ub": 1.3 * ub},
            "l1 ball": {"domain": Ball(level * units[0], 1), "ub": ub},
            "l2 ball": {"domain": Ball(0.5 * level * units[0]), "lb": lb},
        }

        def fun(x):
            return scale * loss((matrix @ (x / units)[..., None])[..., 0] / size**0.5 - target / 2)

        start = matrix.new_zeros(*batch, size)
        return minimize(fun, start, batch_dims=len(batch), differentiable=True, **constraints[kind]).x / units

    return solution, ingredients


def check_against_differences(kind, seed):
    solution, ingredients = random_solution(kind, seed)
    torch.manual_seed(seed)
    directions, step = [torch.randn_like(one) for one in ingredients], 3e-4
    with torch.no_grad():
        ends = [solution(*(a + t * d for a, d in zip(ingredients, directions, strict=True))) for t in (step, -step)]
    weights = torch.randn_like(ends[0])
    expected = (weights * (ends[0] - ends[1])).sum().item() / (2 * step)
    for dtype in (F64, torch.float32):
        leaves = [one.to(dtype, copy=True).requires_grad_() for one in ingredients]
        gradients = torch.autograd.grad((weights * solution(*leaves)).sum(), leaves, materialize_grads=True)
        found = sum(
            (gradient * direction).sum().item() for gradient, direction in zip(gradients, directions, strict=True)
        )
        assert found == pytest.approx(expected, rel=0.01, abs=0.005), dtype


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_finite_differences(kind, seed):
    check_against_differences(kind, seed)


@pytest.mark.parametrize("change", ["rebind", "in place", "through numpy"])
def test_the_problem_is_differentiated_as_it_was_solved(change):
    pull, state = torch.ones(2, dtype=F64, requires_grad=True), {"curvature": torch.tensor([2.0, 4.0], dtype=F64)}

    def fun(x):
        return (state["curvature"] * x * x / 2 - pull * x).sum()

    x = minimize(fun, torch.zeros(2, dtype=F64), differentiable=True).x
    if change == "rebind":
        state["curvature"] = 10 * state["curvature"]
    elif change == "in place":
        state["curvature"].mul_(10)
    else:
        state["curvature"].numpy()[:] = 7
    x.sum().backward()
    assert pull.grad.tolist() == pytest.approx([0.5, 0.25])


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_tiny_coordinate_beside_a_huge_one_is_free(dtype):
    centre = torch.tensor([3e6, 2e-3, -1e-3], dtype=dtype, requires_grad=True)
    x = minimize(lambda x: (x - centre).square().sum(), torch.ones(3, dtype=dtype), 0, differentiable=True).x
    x.sum().backward()
    assert centre.grad.tolist() == pytest.approx([1, 1, 0])


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("large", [1.0, 1e4])
def test_a_kink_in_a_small_coordinate_is_named_and_l1_is_exact(dtype, large):
    y, start = torch.tensor([large, 0.01], dtype=dtype, requires_grad=True), torch.ones(2, dtype=dtype)
    with pytest.warns(RuntimeWarning, match="kink"):
        minimize(lambda x: (x - y).square().sum() + 0.1 * x.abs().sum(), start, differentiable=True)
    minimize(lambda x: (x - y).square().sum(), start, l1=0.1, differentiable=True).x.sum().backward()
    assert y.grad.tolist() == pytest.approx([1, 0])


def test_a_sum_that_the_simplex_fixes_has_no_gradient():
    y = torch.tensor([[0.5, 0.3, -2.0], [9.0, 0.0, 0.0]], dtype=F64, requires_grad=True)
    x = minimize(lambda x: (x - y).square().sum(), torch.zeros_like(y), domain=Simplex(), differentiable=True).x
    x.sum().backward()
    assert y.grad.abs().max() < 1e-12


def test_a_linear_loss_on_a_ball_and_a_structured_start():
    c = torch.tensor([3.0, 4.0], dtype=F64, requires_grad=True)
    start = {"a": torch.zeros((), dtype=F64), "b": torch.zeros(1, dtype=F64)}
    x = minimize(lambda x, c: -c[0] * x["a"] - c[1] * x["b"][0], start, domain=Ball(1), args=c, differentiable=True).x
    x["a"].backward()
    assert c.grad.tolist() == pytest.approx(torch.autograd.grad(c[0] / c.norm(), c)[0].tolist())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize("domain", [None, Simplex()])
def test_the_surrounding_mode_changes_nothing(mode, domain):
    matrix, target, outcomes = torch.randn(12, 4), torch.randn(12, requires_grad=True), []
    for context in (contextlib.nullcontext, mode):
        with context():
            a, b = matrix + 0, target + 0  # Under inference_mode, these are inference tensors.
            result = minimize(
                lambda x, a, b: (a @ x - b).square().sum(),
                torch.zeros(4),
                domain=domain,
                args=(a, b),
                differentiable=True,
            )
            gradient = torch.autograd.grad(result.x[0], target)[0] if result.x.requires_grad else None
        outcomes.append((result.x.detach(), gradient))
    assert torch.equal(outcomes[0][0], outcomes[1][0])
    if outcomes[1][1] is not None:
        torch.testing.assert_close(outcomes[0][1], outcomes[1][1])


def test_a_loss_that_mixes_dtypes_keeps_its_autocast():
    features = torch.eye(3, dtype=torch.bfloat16)
    with torch.autocast("cpu"):
        x = minimize(lambda x: (features @ x[:, None] - 0.5).float().square().sum(), torch.zeros(3), max_eval=50).x
    assert x.tolist() == pytest.approx([0.5] * 3, abs=0.01)
