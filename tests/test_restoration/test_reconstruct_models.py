"""Every regularizer, loss and kind of data of `reconstruct`, against cvxpy and PyWavelets."""

import itertools
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import pywt
import torch
from scipy import sparse
from support import LOPSIDED, as_matrix, blocks, convolve

from restoration import InputError, deblur, psnr, reconstruct
from restoration.kernels import plain
from restoration.model.regularizers import regularizer_type
from restoration.model.regularizers.wavelet import LEVELS

SHAPE, SIZE, COUNT = (8, 8), 64, 50
RANDOM = np.random.default_rng(0)
TRUTH = blocks(SHAPE) + np.linspace(0, 0.3, 8)
MATRIX = RANDOM.random((COUNT, SIZE)) ** 6 * 4
Y = MATRIX @ TRUTH.ravel() + 0.1 * RANDOM.standard_normal(COUNT)
WEIGHTS, BACKGROUND = RANDOM.uniform(0.1, 5, COUNT) * (np.arange(COUNT) > 2), RANDOM.uniform(0.5, 2, COUNT)
LAM_MAP = RANDOM.uniform(0.1, 1, SHAPE)


def matrix_of(function):
    return as_matrix(function, SHAPE)


def difference(values, axis):
    return np.diff(values, axis=axis, append=values.take([-1], axis))


def shift_averaged_details(image):
    """The detail coefficients of the orthonormal transform at every shift, each divided by the number of shifts."""
    shifts = list(itertools.product(range(2**LEVELS), repeat=2))
    coefficients = []
    for shift in shifts:
        coarse = np.roll(image, shift, (0, 1))
        for _ in range(LEVELS):
            coarse, details = pywt.dwt2(coarse, "db2", "periodization")
            coefficients += [band.ravel() for band in details]
    return np.concatenate(coefficients) / len(shifts)


def penalty(name, x, lam):
    """`x` is a flattened image, and `lam` is a number or a flattened map."""
    down, across = (matrix_of(lambda v, axis=axis: difference(v, axis)) @ x for axis in (0, 1))
    if name == "wavelet":
        return lam * cp.norm1(matrix_of(shift_averaged_details) @ x)
    if name == "tgv":
        v, w = cp.Variable((7, 8)), cp.Variable((8, 7))

        def placed(values, top, left):
            return cp.vec(np.eye(8, values.shape[0], -top) @ values @ np.eye(values.shape[1], 8, left), "C")

        shear = (cp.diff(v, axis=1) + cp.diff(w, axis=0)) / np.sqrt(2)
        second = [placed(cp.diff(v, axis=0), 1, 0), placed(cp.diff(w, axis=1), 0, 1), placed(shear, 0, 0)]
        first = [down - placed(v, 0, 0), across - placed(w, 0, 0)]
        terms = cp.norm(cp.vstack(first), axis=0) + 2 * cp.norm(cp.vstack(second), axis=0)
    else:
        terms = {
            "itv": cp.norm(cp.vstack([down, across]), axis=0),
            "atv": cp.abs(down) + cp.abs(across),
            "l1": cp.abs(x),
            "l2": cp.square(x) / 2,
        }[name]
    return cp.sum(cp.multiply(lam, terms))


def optimum(name, lam, y=Y, matrix=MATRIX, loss="l2", weights=1.0, background=0.0, bounds=None):
    x, weights = cp.Variable(SIZE), np.broadcast_to(weights, y.shape)
    z = matrix @ x + background
    terms = (
        z - cp.multiply(y, cp.log(z)) if loss == "poisson" else cp.square(z - y) / 2 if loss == "l2" else cp.abs(z - y)
    )
    box = [side * x >= side * end for side, end in zip((1, -1), bounds or (), strict=False) if end is not None]
    lam = lam.ravel() if isinstance(lam, np.ndarray) else lam
    return cp.Problem(cp.Minimize(weights @ terms + penalty(name, x, lam)), box).solve(cp.CLARABEL)


def assert_solved(result, best, within=0.01):
    assert result.lower_bound <= best + 1e-7 * abs(best) and -1e-7 <= (result.objective - best) / abs(best) <= within


@pytest.mark.parametrize(
    ("name", "lam", "options"),
    [
        pytest.param("tgv", 0.5, {}, marks=pytest.mark.slow),
        ("tgv", LAM_MAP, {"bounds": (0.3, 0.8), "weights": WEIGHTS}),
        ("wavelet", 1.0, {}),
        ("wavelet", 2.0, {"bounds": (0.3, 0.8), "background": BACKGROUND}),
        ("itv", LAM_MAP, {"weights": WEIGHTS, "background": BACKGROUND}),
        ("itv", 0.1, {"loss": "poisson", "bounds": (0, None), "weights": WEIGHTS, "background": BACKGROUND}),
        ("itv", 4 * LAM_MAP, {"loss": "l1", "bounds": (0, 1), "weights": WEIGHTS, "background": -BACKGROUND}),
        ("atv", LAM_MAP, {"bounds": (None, 0.8)}),
        ("l1", LAM_MAP * (np.arange(8) > 0), {}),
        ("l1", 3.0, {"bounds": (0.1, None)}),
        ("l2", LAM_MAP, {"weights": WEIGHTS}),
    ],
)
def test_the_default_run_settles_at_the_optimum_and_its_bound_is_true(name, lam, options):
    best, options = optimum(name, lam, **options), options | {"x0": np.zeros(SHAPE), "regularizer": name}
    result = reconstruct(Y, MATRIX, lam, **options)
    assert_solved(result, best)
    assert result.status == "settled" and isinstance(result.image, np.ndarray)
    if name != "tgv":
        assert_solved(reconstruct(Y, MATRIX, lam, solver="osga", max_iter=300, **options), best, 1)


@pytest.mark.parametrize("name", ["tgv", "wavelet"])
def test_deblur_proves_the_optimum_with_tgv_and_wavelets(name):
    blur = matrix_of(lambda v: convolve(v, LOPSIDED, "reflect"))
    y = blur @ TRUTH.ravel() + 0.02 * np.random.default_rng(1).standard_normal(SIZE)
    result = deblur(y.reshape(SHAPE), LOPSIDED, 0.01, regularizer=name, boundary="reflect", bounds=(0, 1), tol=1e-3)
    assert result.status == "converged"
    assert_solved(result, optimum(name, 0.01, y, blur, bounds=(0, 1)), 1.1e-3)


@pytest.mark.parametrize("name", ["itv", "tgv", "wavelet", "l1"])
@pytest.mark.parametrize(
    ("shape", "rank"), [((2, 3, 4, 5), 3), ((1, 2, 2, 7), 2), ((1, 1, 1, 9), 1), ((1, 1, 1, 5), 2)]
)
def test_a_dual_correction_cancels_all_that_it_claims_to(name, shape, rank):
    image = torch.randn(shape, dtype=torch.float64)
    own = regularizer_type(name)(1.0, (0.4, 0.7, 1.0)[-rank:], plain, image)
    bands = {"itv": (rank,), "tgv": (rank * (rank + 1) // 2,), "wavelet": (LEVELS * (2**rank - 1),), "l1": ()}[name]
    left = own.add_adjoint(own.cancel(image.new_zeros(*bands, *shape), image), image.clone())
    assert torch.allclose(left, own.unreachable(image), atol=1e-10)


def total_variation(x):
    down, across = (x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in (0, 1))
    return (down.square() + across.square()).sqrt().sum()  # Autograd gives NaN wherever x is flat.


class Shrinkage:
    def __call__(self, x):
        return x.abs().flatten(1).sum(1)

    def prox(self, x, *, ths=0.1, gamma=1.0):
        return torch.nn.functional.softshrink(x, ths * gamma)


@pytest.mark.parametrize(
    ("name", "own", "bounds"),
    [
        pytest.param("itv", total_variation, (0.3, 0.8), marks=pytest.mark.slow),
        ("l1", Shrinkage(), None),
        ("l1", Shrinkage(), (0.1, 0.6)),
    ],
)
def test_a_regularizer_of_ones_own_reaches_the_optimum_and_claims_no_bound(name, own, bounds):
    result = reconstruct(Y, MATRIX, 1.0, x0=np.zeros(SHAPE), regularizer=own, bounds=bounds)
    assert_solved(result, optimum(name, 1.0, bounds=bounds))
    assert result.lower_bound == -np.inf


def test_a_prox_without_a_value_finds_the_same_image():
    shrinks = SimpleNamespace(prox=lambda x, weight: x / (1 + weight))
    result = reconstruct(Y, MATRIX, 2.0, regularizer=shrinks)
    assert np.isnan(result.objective) and result.status == "settled"
    assert result.image == pytest.approx(np.linalg.solve(MATRIX.T @ MATRIX + 2 * np.eye(SIZE), MATRIX.T @ Y), abs=1e-3)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("kind", [torch.tensor, sparse.csc_array, lambda m: torch.tensor(m).to_sparse()])
@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_any_matrix_gives_the_ridge_solution(kind, phase):
    matrix, y = MATRIX * phase, np.stack([Y, Y[::-1]], 1) * phase**2
    expected = np.linalg.solve(matrix.conj().T @ matrix + 9 * np.eye(SIZE), matrix.conj().T @ y)
    result = reconstruct(y, kind(matrix), 9, regularizer="l2", channel_axis=-1, tol=1e-9)
    assert result.image == pytest.approx(expected, abs=1e-3)


def test_stacked_operators_equal_their_concatenation():
    top, bottom = torch.tensor(MATRIX).split([20, 30])
    stacked = SimpleNamespace(
        A=lambda x: [(top @ x.flatten()).view(4, 5), bottom @ x.flatten()],
        A_adjoint=lambda r: (top.T @ r[0].flatten() + bottom.T @ r[1]).view(SHAPE),
    )
    result = reconstruct([Y[:20].reshape(4, 5), Y[20:]], stacked, 0.5, weights=[3, WEIGHTS[20:]])
    assert_solved(result, optimum("itv", 0.5, weights=np.concatenate([[3] * 20, WEIGHTS[20:]])))


MASKS = torch.rand(2, *SHAPE, generator=torch.Generator().manual_seed(0)) < 0.7


@pytest.mark.parametrize(
    ("operator", "alone"),
    [
        (lambda x: x.cumsum(-1), [lambda x: x.cumsum(-1)] * 2),
        (lambda x: x.cumsum(0), [lambda x: x.cumsum(0)] * 2),
        (lambda x: x * MASKS, [lambda x: x * MASKS[0], lambda x: x * MASKS[1]]),
    ],
    ids=["takes any batch", "takes one problem", "differs between problems"],
)
def test_each_problem_of_a_batch_comes_out_as_it_does_alone(operator, alone):
    y, lams = torch.stack([alone[0](torch.tensor(TRUTH)), alone[1](1e3 * torch.tensor(TRUTH.T))]), [0.02, 50.0]
    together = reconstruct(y, operator, lams, batch_dims=1, max_iter=20)
    apart = [reconstruct(*one, max_iter=20) for one in zip(y, alone, lams, strict=True)]
    assert torch.allclose(together.image, torch.stack([one.image for one in apart]), rtol=1e-5)
    assert together.objective == pytest.approx(sum(one.objective for one in apart))


def test_channels_share_the_norm_of_total_variation():
    grey = reconstruct(TRUTH, lambda x: x, 0.1, tol=1e-6)
    colour = reconstruct(np.stack([0.6 * TRUTH, 0.8 * TRUTH]), lambda x: x, 0.1, channel_axis=0, tol=1e-6)
    assert colour.objective == pytest.approx(grey.objective, rel=1e-5)


def test_a_callback_sees_each_iteration_and_can_stop():
    seen = []
    result = reconstruct(Y, MATRIX, 0.5, callback=lambda now: seen.append(now) or now.n_iter == 3)
    assert result.status == "callback" and [now.n_iter for now in seen] == [1, 2, 3]
    assert np.array_equal(seen[-1].image, result.image)


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_the_automatic_lam_is_nearly_the_best(unit):
    truth, gaps = torch.tensor(blocks((56, 56))), torch.rand(56, 56) < 0.3
    y = (truth + 0.05 * torch.randn_like(truth)).masked_fill(gaps, torch.nan) * unit

    def score(lam):
        return psnr(reconstruct(y, lambda x: unit * x, lam, max_iter=100).image, truth)

    assert score("auto") > max(score(lam * unit**2) for lam in (0.015, 0.03, 0.06)) - 0.7


@pytest.mark.slow
def test_the_learned_prior_fills_gaps_and_removes_noise():
    truth, sampled = torch.tensor(blocks((32, 32))).float(), torch.rand(32, 32) < 0.6
    y = (truth + 0.03 * torch.randn_like(truth))[sampled]
    result = reconstruct(y, lambda x: x[sampled], "auto", x0=torch.zeros(32, 32), regularizer="learned")
    assert result.lower_bound == -np.inf and psnr(result.image, truth) > 22
    assert (result.image - truth)[sampled].std() < 0.8 * 0.03


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": -WEIGHTS}, "not negative"),
        ({"weights": 0}, "nothing to fit"),
        ({"background": np.ones(3)}, "does not broadcast"),
        ({"lam": LAM_MAP.ravel(), "regularizer": "roughness"}, "not a map"),
        ({"lam": -1}, "not negative"),
        ({"regularizer": lambda x: x.abs()}, "one real number"),
        ({"regularizer": lambda x: x.detach().sum()}, "autograd cannot"),
        ({"regularizer": 3}, "a name, a function"),
        ({"regularizer": "tgv", "solver": "osga"}, "these can: primal-dual"),
        ({"regularizer": "learned"}, "only 2-D"),
        ({"solver": "admm"}, "an operator other than a blur"),
        ({"batch_dims": 1}, "batch_dims must"),
        ({"y": np.arange(1e4), "operator": lambda x: x, "lam": "auto", "regularizer": "l1"}, "give a number"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(**{"y": Y, "operator": MATRIX, "lam": 1.0} | options)
