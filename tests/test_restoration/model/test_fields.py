"""A blur that varies, against SciPy's convolutions of the tents, and against cvxpy."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import as_matrix, blocks, varying

from restoration import InputError, PsfField, deblur, transforms
from restoration.kernels import select_backend
from restoration.model.operators import blur_operator
from restoration.psf.given import make_psf

SHAPES = [
    ((37, 45), (3, 4, 5, 6)),
    ((20, 33), (1, 3, 9, 1)),
    ((21, 18), (2, 1, 4, 4)),
    ((9, 11), (12, 5, 7, 7)),
    ((600, 70), (2, 2, 3, 19)),
    ((9, 12, 14), (3, 1, 1, 5, 3, 3)),
    ((6, 9, 8), (2, 2, 3, 2, 3, 4)),
]


@pytest.mark.parametrize(
    ("backend", "boundary"), list(itertools.product(("torch", "numba"), ("unknown", "periodic", "reflect")))
)
@pytest.mark.usefixtures("two_threads")
def test_the_operator_and_its_adjoint(backend, boundary):
    rng = np.random.default_rng(0)
    for shape, grid in SHAPES:
        psfs = rng.random(grid) + 0.01
        scene = np.add(shape, grid[len(shape) :]) - 1 if boundary == "unknown" else shape
        x, r = (
            torch.tensor(rng.random((2, *[1] * (3 - len(size)), *size)), dtype=torch.float32) for size in (scene, shape)
        )
        operator = blur_operator(make_psf(PsfField(psfs)), boundary, select_backend(backend, x).image, r)
        blurred, gathered = torch.full_like(r, torch.nan), torch.full_like(x, torch.nan)
        operator.forward(x, blurred)
        operator.adjoint(r, gathered)
        expected = varying(x[1].numpy().reshape(scene), psfs, boundary)
        np.testing.assert_allclose(blurred[1].reshape(shape), expected, atol=2e-6, err_msg=str(grid))
        assert (blurred.double() * r).sum().item() == pytest.approx((gathered.double() * x).sum().item(), rel=1e-6)


@pytest.mark.parametrize("boundary", ["unknown", "periodic", "reflect"])
@pytest.mark.parametrize("loss", ["l2", "l1"])
def test_osgas_minimum_and_bound_agree_with_cvxpy(boundary, loss):
    rng = np.random.default_rng(1)
    psfs, shape = rng.random((2, 3, 3, 3)) ** 3, (12, 13) if boundary == "unknown" else (10, 11)
    y = varying(blocks(shape), psfs, boundary) + rng.normal(0, 0.02, (10, 11))
    x, matrix = cp.Variable(np.prod(shape)), as_matrix(lambda unit: varying(unit, psfs, boundary), shape)
    slopes = [as_matrix(lambda v, k=k: np.diff(v, axis=k, append=v.take([-1], k)), shape) @ x for k in (0, 1)]
    fit = cp.sum_squares(matrix @ x - y.ravel()) / 2 if loss == "l2" else cp.norm1(matrix @ x - y.ravel())
    optimum = cp.Problem(cp.Minimize(fit + 0.02 * cp.sum(cp.norm(cp.vstack(slopes), axis=0))), [x >= 0, x <= 1]).solve()
    result = deblur(y, PsfField(psfs), 0.02, loss=loss, boundary=boundary, bounds=(0, 1), max_iter=2000)
    assert 0.5 * optimum < result.lower_bound <= optimum * (1 + 1e-7) <= result.objective * (1 + 2e-7) < 1.01 * optimum


def test_the_transform_blurs_by_a_field():
    psfs, image = np.random.default_rng(0).random((2, 2, 3, 3)), torch.rand(3, 12, 14)
    np.testing.assert_allclose(
        transforms.Blur(PsfField(psfs))(image)[2], varying(image[2].numpy(), psfs, "reflect"), atol=1e-6
    )


def test_a_fields_own_interface():
    field = PsfField(torch.stack([torch.eye(3), torch.ones(3, 3)])[None])
    assert field.psfs.shape == (1, 2, 3, 3) and torch.equal(field.at(0, 1), field.psfs[0, 1])
    assert torch.allclose(field.at(0, 0.25), torch.eye(3) / 4 + 1 / 36)


@pytest.mark.parametrize(
    ("psfs", "cause"),
    [
        (np.ones((3, 3, 3)), "rank 3"),
        (np.ones((0, 2, 3, 3)), "empty"),
        (np.ones((2, 2, 3, 3)) * np.array([1, np.nan])[:, None, None], r"node \(0, 1\) contains NaN"),
        (np.ones((2, 2, 3, 3)) * np.array([1, 0])[:, None, None, None], r"node \(1, 0\) is empty"),
        ([[np.ones((3, 3)), np.ones((5, 5))]], "ragged"),
    ],
)
def test_a_malformed_field_is_named(psfs, cause):
    with pytest.raises(InputError, match=cause):
        PsfField(psfs)


def test_a_solver_that_cannot_names_one_that_can():
    with pytest.raises(InputError, match="admm solver cannot take a PSF field; these can: osga"):
        deblur(np.eye(9), PsfField([[np.eye(3), np.ones((3, 3))]]), solver="admm")
