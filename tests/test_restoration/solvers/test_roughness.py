import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage
from support import LOPSIDED, as_matrix, blocks, convolve

from osga_torch.box import Box
from osga_torch.kernels.agreement import compare
from restoration import InputError, deblur
from restoration.kernels import cpu, plain

LAM = 0.05


def optimum(y, psf, boundary, weights):
    """(√a − √b)² is a + b less twice their geometric mean, which a cone bounds."""
    shape = tuple(np.add(y.shape, psf.shape) - 1) if boundary == "unknown" else y.shape
    x, numbers, seen = cp.Variable(np.prod(shape), nonneg=True), np.arange(np.prod(shape)).reshape(shape), ~np.isnan(y)
    predicted = as_matrix(lambda v: convolve(v, psf, boundary), shape)[seen.ravel()] @ x
    objective, cones = cp.sum(predicted) - y[seen] @ cp.log(predicted), []
    for axis, weight in enumerate(weights):
        a, b = (x[np.delete(numbers, end, axis).ravel()] for end in (0, -1))
        mean = cp.Variable(a.size)
        cones.append(cp.SOC(a + b, cp.vstack([2 * mean, a - b])))
        objective += LAM * weight**2 * cp.sum(a + b - 2 * mean)
    return cp.Problem(cp.Minimize(objective), cones).solve(cp.CLARABEL)


@pytest.mark.parametrize(("solver", "delta"), [("multiplicative", 1e-4), ("osga", 2e-2)])
@pytest.mark.parametrize(
    ("shape", "psf", "boundary", "spacing"),
    [((9, 11), LOPSIDED, "periodic", (1, 1)), ((4, 5, 6), np.ones((2, 2, 3)) / 12, "unknown", (2, 1, 1))],
)
def test_it_approaches_cvxpys_optimum(shape, psf, boundary, spacing, solver, delta):
    rng = np.random.default_rng(0)
    y = np.where(rng.random(shape) < 0.1, np.nan, rng.poisson(40 * blocks(shape)))
    options = {"loss": "poisson", "regularizer": "roughness", "boundary": boundary, "spacing": spacing}
    result = deblur(np.nan_to_num(y), psf, LAM, mask=np.isnan(y), solver=solver, max_iter=1500, **options)
    best = optimum(y, psf, boundary, 1 / np.array(spacing))
    assert best - 1e-3 <= result.objective <= best + delta * (result.history[0] - best) + 1e-3
    assert result.lower_bound <= best + 1e-3


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", [(2, 3, 101, 90), (1, 1, 203, 170), (1, 1, 1, 7), (1, 2, 5, 1)])
def test_numba_equals_plain(dtype, shape):
    x, z, pull, seen = torch.rand(4, *shape, dtype=dtype) + 0.05
    for weights in ((0.5, 1.0, 0.8), (1.0, 0.7)):
        for slope in (None, pull):
            compare(cpu, plain, "roughness", x, weights, 0.3, 0.01, slope)
        compare(cpu, plain, "multiply", z, pull, seen, weights, 0.3, Box(0.1, 1.5), (0.6, 0.4), x)


def test_richardson_lucy_is_the_textbooks():
    y = np.random.default_rng(0).poisson(100 * blocks((20, 24))).astype(float)
    psf = np.pad(LOPSIDED, ((0, 0), (0, 1)))
    x = np.ones_like(y)
    for _ in range(8):
        x *= ndimage.correlate(y / ndimage.convolve(x, psf, mode="wrap"), psf, mode="wrap")
    # Ours starts from the first step from a flat scene.
    ours = deblur(y, psf, solver="richardson-lucy", boundary="periodic", max_iter=7)
    np.testing.assert_allclose(ours.image, x, rtol=2e-3)
    with pytest.raises(InputError, match="takes no λ"):
        deblur(y, psf, 0.1, solver="richardson-lucy")
