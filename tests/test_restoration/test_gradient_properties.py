"""Gradients of `deblur` and `reconstruct` on random problems, and under the habits of torch code."""

import contextlib
import random
from types import SimpleNamespace

import pytest
import torch
from support import blocks

from restoration import deblur, reconstruct

F64 = torch.float64
IMAGE = torch.tensor(blocks((6, 7)))


def random_problem(seed):
    """Return a function from named tensors to the minimiser, and those tensors, in random units."""
    choose = random.Random(seed).choice
    torch.manual_seed(seed)
    loss, regularizer = choose(["l2", "l2", "poisson"]), choose(["itv", "atv", "l1", "l2"])
    x_unit, gain, is_blur = choose([1e-4, 1.0, 1e4]), choose([1e-3, 1.0, 1e3]), seed % 3 == 0
    truth, options = x_unit * (IMAGE + 0.2 * torch.rand_like(IMAGE)), {"loss": loss, "regularizer": regularizer}
    if is_blur:
        gain, given = (
            1.0,
            {"psf": torch.rand(2, 3, dtype=F64) + 4 * torch.eye(2, 3).flip(0) * torch.eye(3)[0], "y": truth},
        )
        options["boundary"] = choose(["periodic", "reflect"])
    else:
        matrix = gain * (torch.rand(60, 42, dtype=F64) ** 8 / 10 + torch.eye(60, 42))
        background = 0.1 * gain * x_unit * torch.rand(60, dtype=F64)
        y = (matrix @ truth.flatten() + background) * (0.9 + 0.2 * torch.rand(60))
        given = {"y": y, "operator": matrix, "weights": 0.5 + torch.rand(60, dtype=F64), "background": background}
    lam = 0.04 * gain * (gain * x_unit if loss == "l2" else 2) / (x_unit if regularizer == "l2" else 1)
    given["lam"] = lam * (0.5 + torch.rand(() if is_blur or choose([True, False]) else IMAGE.shape, dtype=F64))
    given["bounds"] = x_unit * torch.tensor(choose([(0.35, 0.7), (0.01, 5.0)]), dtype=F64)

    def minimiser(tensors, **limits):
        start = {} if is_blur else {"x0": torch.zeros_like(IMAGE, dtype=tensors["y"].dtype)}
        return (deblur if is_blur else reconstruct)(**tensors, **start, **options, **limits, differentiable=True).image

    return minimiser, given


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 12))])
def test_gradients_agree_with_finite_differences(seed):
    """Each argument moves in a random direction, in proportion to its own size."""
    minimiser, given = random_problem(seed)
    directions = {name: value * torch.randn_like(value) for name, value in given.items()}
    weights, step = torch.randn_like(IMAGE), 1e-5
    ahead, behind = (
        minimiser({name: value + side * directions[name] for name, value in given.items()}, tol=0, max_iter=600)
        for side in (step, -step)
    )
    expected = (weights * (ahead - behind)).sum().item() / (2 * step)
    for dtype in (torch.float32, F64):
        leaves = {name: value.to(dtype, copy=True).requires_grad_() for name, value in given.items()}
        image = minimiser(leaves)
        (weights * image).sum().backward()
        terms = torch.stack([(leaves[name].grad * directions[name]).sum() for name in given])
        assert image.dtype == dtype and abs(terms.sum() - expected) <= 0.01 * terms.norm()


def test_a_small_unknown_beside_a_huge_one_has_its_gradient():
    y = torch.tensor([1e7, 1.0, 0.3, -1.0], dtype=F64, requires_grad=True)
    options = {"regularizer": "l1", "bounds": (-0.2, None), "max_iter": 300, "differentiable": True}
    reconstruct(y, lambda x: x, 0.5, **options).image.sum().backward()
    assert y.grad.tolist() == pytest.approx([1, 1, 0, 0])


class Masking:
    def __init__(self):
        self.mask = torch.rand(IMAGE.shape, dtype=F64) + 0.5

    def __call__(self, x):
        return self.mask * x


def gradient_after(change, wrap=lambda operator: operator):
    torch.manual_seed(0)
    operator, lam = Masking(), torch.tensor(0.05, dtype=F64, requires_grad=True)
    image = reconstruct(IMAGE, wrap(operator), lam, differentiable=True).image
    change(operator)
    return torch.autograd.grad(image.square().sum(), lam)[0].item()


@pytest.mark.parametrize("change", [Masking.__init__, lambda operator: operator.mask.mul_(3)])
def test_backward_sees_the_operator_as_it_was_or_says_that_it_changed(change):
    def opaque(operator):
        return SimpleNamespace(A=lambda x: operator(x.detach()), A_adjoint=operator)

    right = gradient_after(lambda _: None)
    assert gradient_after(change) == right == pytest.approx(gradient_after(lambda _: None, opaque))
    with pytest.raises(RuntimeError, match="operator has changed"):
        gradient_after(change, opaque)


def test_a_psf_that_is_updated_before_backward_keeps_its_gradient():
    def gradient(factor):
        psf = torch.tensor([[1.0, 5.0, 2.0]], dtype=F64, requires_grad=True)
        image = deblur(IMAGE, psf, 0.02, boundary="periodic", differentiable=True).image
        psf.detach()[0, 0] *= factor
        return torch.autograd.grad(image.square().sum(), psf)[0]

    assert torch.equal(gradient(4), gradient(1))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)])
def test_torchs_modes_change_no_result(mode):
    def results(context):
        with context:
            y, matrix = IMAGE.float(), torch.eye(7) + torch.arange(7) / 9
            spot = torch.tensor([0.0, 0, 0, 0, 1, 3, 1, 0, 0, 0, 0], requires_grad=True)
            psf = 0.1 + spot[:, None] * spot  # It looks like a bead on a background.
            return [
                reconstruct(y, lambda x: x @ matrix, 0.01, max_iter=10),
                reconstruct(y, lambda x: x, 0.01, regularizer=lambda x: (x @ matrix).abs().sum(), max_iter=1),
                deblur(y.repeat(2, 2), psf, 0.01, max_iter=10, backend="torch", differentiable=True),
            ]

    for found, plain in zip(results(mode()), results(contextlib.nullcontext()), strict=True):
        assert torch.equal(found.image, plain.image)


@pytest.mark.parametrize(("loss", "solver"), [("l1", "osga"), ("poisson", "osga"), ("poisson", "auto"), ("l2", "auto")])
def test_units_change_no_result(loss, solver):
    def solution(x_unit, y_unit):
        lam = 0.3 * y_unit / x_unit * (y_unit if loss == "l2" else 1)
        y, gain = (5 * IMAGE.float()).round() * y_unit, y_unit / x_unit
        return reconstruct(y, lambda x: gain * x, lam, loss=loss, solver=solver, tol=0, max_iter=100).image / x_unit

    for units in ((2**20, 1), (2**-20, 1), (1, 2**-20), (2**10, 2**20)):
        assert (solution(*units) - solution(1, 1)).abs().mean() < 0.01


def test_an_inexact_adjoint_is_replaced_or_proves_nothing():
    matrix = torch.randn(50, 42, dtype=F64)
    y, flawed = matrix @ IMAGE.flatten(), matrix + 1e-4 * torch.randn_like(matrix)

    def solved(forward):
        operator = SimpleNamespace(A=forward, A_adjoint=lambda r: (flawed.T @ r).view(6, 7))
        return reconstruct(y, operator, 0.3, bounds=(0, 1), tol=1e-6, max_iter=400)

    replaced, opaque = solved(lambda x: matrix @ x.flatten()), solved(lambda x: matrix @ x.detach().flatten())
    exact = reconstruct(y, matrix, 0.3, x0=0 * IMAGE, bounds=(0, 1), tol=1e-6, max_iter=400)
    assert replaced.lower_bound == pytest.approx(exact.lower_bound, rel=1e-9)
    assert opaque.lower_bound == -torch.inf and "adjoint" in opaque.message and opaque.status == "max_iter"


def test_a_gap_is_proven_for_many_images_without_bounds():
    gains = torch.arange(1, 31, dtype=F64)[:, None, None] / 15
    assert reconstruct(torch.rand(30, 5, 5, dtype=F64), lambda x: gains * x, 0.05, tol=1e-3).status == "converged"


@pytest.mark.slow
def test_an_ill_conditioned_fit_is_not_called_settled_early():
    t = torch.linspace(0, 1, 40, dtype=F64)
    powers, y, lam = t[:, None] ** torch.arange(12), (11 * t).cos(), 1e-12
    exact = torch.linalg.solve(powers.T @ powers + lam * torch.eye(12), powers.T @ y)
    least = ((powers @ exact - y).square().sum() + lam * exact.square().sum()) / 2
    result = reconstruct(y, powers, lam, regularizer="l2")
    assert result.lower_bound <= least and (result.status != "settled" or result.objective <= 1.01 * least)


@pytest.mark.parametrize("shape", [(30, 20), (200, 60), (20, 30)])
def test_rounding_gives_no_false_bound_for_a_perfect_fit(shape):
    matrix = torch.randn(shape)
    y = matrix @ torch.randn(shape[1])
    misfit = matrix.double() @ torch.linalg.pinv(matrix.double()) @ y.double() - y
    assert reconstruct(y, matrix, 0, max_iter=300, tol=0).lower_bound <= misfit.square().sum() / 2
