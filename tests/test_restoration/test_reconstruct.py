"""`reconstruct` against cvxpy, and its checks on the caller's operator."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import as_matrix, blocks

from restoration import InputError, TotalVariation, reconstruct

SHAPE = 8, 9
TRUTH = torch.tensor(blocks(SHAPE))
RAYS = torch.tensor(np.random.default_rng(0).random((50, 72)) ** 8 * 30)
SAMPLED = torch.tensor(np.random.default_rng(0).random(SHAPE) < 0.5).index_fill(0, torch.tensor(0), True)


def project(x):
    return RAYS @ x.flatten()


def scan(x):
    return torch.fft.fft2(x, norm="ortho") * SAMPLED


def optimum(operator, y, lam, loss, bounds, is_complex):
    matrix = np.stack([operator(unit.view(SHAPE)).numpy().ravel() for unit in torch.eye(72, dtype=torch.float64)], 1)
    x, y = cp.Variable(72, complex=is_complex), y.numpy().ravel()
    slopes = [as_matrix(lambda v, k=k: np.diff(v, axis=k, append=v.take([-1], k)), SHAPE) @ x for k in (0, 1)]
    slopes = [part(one) for one in slopes for part in (cp.real, cp.imag)] if is_complex else slopes
    if not is_complex:
        matrix, y = np.vstack([matrix.real, matrix.imag]), np.concatenate([y.real, y.imag])
    fit = cp.sum_squares(matrix @ x - y) / 2 if loss == "l2" else cp.norm1(matrix @ x - y)
    box = [x >= bounds[0], x <= bounds[1]] if bounds else []
    return cp.Problem(cp.Minimize(fit + lam * cp.sum(cp.norm(cp.vstack(slopes), axis=0))), box).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("operator", "phase", "lam", "loss", "bounds"),
    [
        (project, 1, 3.0, "l2", (0.2, 0.7)),
        (project, 1, 3.0, "l2", None),
        (project, 1, 10.0, "l1", (0, 1)),
        (scan, 1, 0.01, "l2", (0, 1)),
        (scan, 0.6 + 0.8j, 0.01, "l2", None),
        (lambda x: x[::2, ::3], 1, 0.02, "l2", (0, 1)),
    ],
)
def test_optima_and_bounds_agree_with_cvxpy(operator, phase, lam, loss, bounds):
    x0, y = torch.zeros_like(TRUTH * phase), operator(TRUTH * phase)
    y = y + 0.02 * y.abs().mean() * torch.randn_like(y)
    best = optimum(operator, y, lam, loss, bounds, x0.is_complex())
    options = {"x0": x0, "loss": loss, "bounds": bounds}
    proven, rough = (
        reconstruct(y, operator, lam, tol=1e-4, **options),
        reconstruct(y, operator, lam, max_iter=600, solver="osga", **options),
    )
    assert proven.status == "converged" and proven.objective == pytest.approx(best, rel=1.1e-4)
    assert max(proven.lower_bound, rough.lower_bound) <= best * (1 + 1e-6) and rough.objective < 1.03 * best
    misfit = (operator(rough.image) - y).abs()
    fit = misfit.square().sum() / 2 if loss == "l2" else misfit.sum()
    assert rough.objective == pytest.approx((fit + lam * TotalVariation()(rough.image)).item())


def test_an_object_gives_the_shape_and_a_batch_is_not_coupled():
    pool = torch.nn.AvgPool2d(2)
    physics = SimpleNamespace(A=pool, A_adjoint=lambda r: r.repeat_interleave(2, -1).repeat_interleave(2, -2) / 4)
    y = torch.stack([TRUTH, 1 - TRUTH.flip(1)])[:, None]
    together, apart = reconstruct(y, physics, 0.01, tol=1e-5), [reconstruct(one, physics, 0.01, tol=1e-5) for one in y]
    assert together.image.shape == (2, 1, 16, 18)
    assert together.objective == pytest.approx(sum(one.objective for one in apart), rel=1e-4)


@pytest.mark.parametrize(
    ("operator", "cause"),
    [
        (torch.square, "not linear"),
        (torch.relu, "not linear"),
        (lambda x: x + 1, "not linear"),
        (SimpleNamespace(A=lambda x: x.roll(1, 0), A_adjoint=lambda r: r.roll(1, 0)), "adjoint is wrong"),
        (SimpleNamespace(A=lambda x: x, A_adjoint=lambda r: 1.05 * r), "adjoint is wrong"),
        (lambda x: x[1:], r"shape \(7, 9\)"),
        (lambda x: RAYS @ x, "fails on an x of shape"),
        (lambda x: x.detach(), "give its adjoint"),
        ("blur", "must be a linear function"),
        (RAYS, "50 rows"),
    ],
)
def test_a_bad_operator_is_named(operator, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(TRUTH, operator, 0.1)
