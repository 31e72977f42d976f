import functools

import numpy as np
import pytest
from support import LOPSIDED, blocks, cvxpy_optimum, photographed

from restoration import InputError, deblur

Y = (1.6 * photographed((9, 11), sigma=0.05)[1].astype(float) - 0.3).clip(0.01)
HOLED = np.where(np.random.default_rng(0).random(Y.shape) < 0.2, np.nan, Y)
BOX, LAM = (0.125, 0.75), {"l2": 0.02, "l1": 0.2, "poisson": 0.05}


@functools.cache
def optimum(loss, regularizer, boundary, masked=False, bounds=BOX):
    return cvxpy_optimum([HOLED if masked else Y], LOPSIDED, LAM[loss], loss, regularizer, boundary, bounds)


def check(result, best, delta):
    assert best - 1e-6 <= result.objective <= best + delta * (result.history[0] - best)
    assert result.lower_bound <= best + 1e-7 * abs(best)
    assert result.bounds[0] <= result.image.min() and result.image.max() <= result.bounds[1]


def solve(loss, regularizer, boundary, bounds=BOX, **options):
    return deblur(
        Y, LOPSIDED, LAM[loss], loss=loss, regularizer=regularizer, boundary=boundary, bounds=bounds, **options
    )


@pytest.mark.parametrize("solver", ["osga", "osga-paper"])
@pytest.mark.parametrize("regularizer", ["itv", "atv", "l1", "l2"])
@pytest.mark.parametrize("loss", ["l2", "l1", "poisson"])
def test_osga_on_every_model(loss, regularizer, solver):
    result = solve(loss, regularizer, "periodic", solver=solver, max_iter=2000)
    check(result, optimum(loss, regularizer, "periodic"), 1e-2)
    assert np.isfinite(result.lower_bound)


@pytest.mark.parametrize(("regularizer", "boundary"), [("itv", "unknown"), ("atv", "reflect")])
@pytest.mark.parametrize(
    ("solver", "loss", "delta"),
    [("psga", "l2", 0.15), ("psga2", "l1", 0.05), ("mfista", "l2", 1e-4), ("osga", "l2", 1e-2)]
    + [(solver, loss, 3e-3) for solver in ("drpd1", "drpd2") for loss in ("l2", "l1")],
)
def test_the_other_solvers(solver, loss, delta, regularizer, boundary):
    result = solve(loss, regularizer, boundary, solver=solver, max_iter=80 if solver == "mfista" else 400)
    check(result, optimum(loss, regularizer, boundary), delta)


@pytest.mark.parametrize(
    ("loss", "regularizer", "boundary", "masked", "bounds"),
    [
        ("l2", "itv", "periodic", False, BOX),
        ("l2", "itv", "unknown", True, BOX),
        ("l2", "atv", "unknown", True, BOX),
        ("l2", "itv", "unknown", False, (None, None)),
        ("l1", "itv", "periodic", True, BOX),
        ("l1", "itv", "unknown", False, BOX),
        ("poisson", "itv", "unknown", False, (0, None)),
    ],
)
def test_admm_proves_the_optimum(loss, regularizer, boundary, masked, bounds):
    result = solve(loss, regularizer, boundary, bounds, solver="admm", tol=1e-5, mask=np.isnan(HOLED) & masked)
    check(result, optimum(loss, regularizer, boundary, masked, bounds), 1e-3)
    assert result.status == "converged" and result.objective - result.lower_bound <= 1e-5 * abs(result.objective)


def test_admm_claims_no_proof_where_its_dual_lags():
    """`l1` with `atv` is a degenerate linear program: the objective arrives long before the bound does."""
    result = solve("l1", "atv", "unknown", (0, None), solver="admm", tol=1e-5, max_iter=1000)
    check(result, optimum("l1", "atv", "unknown", False, (0, None)), 1e-3)
    assert (result.status == "converged") == (result.objective - result.lower_bound <= 1e-5 * result.objective)


@pytest.mark.parametrize("solver", ["osga", "admm"])
def test_coupled_colour_and_unequal_voxels(solver):
    colour, psf = [blocks((4, 5, 6), seed) for seed in range(2)], np.arange(1.0, 13).reshape(2, 2, 3) / 78
    best = cvxpy_optimum(colour, psf, 0.02, weights=(0.25, 1, 1))
    options = {"channel_axis": 0, "spacing": (2, 0.5, 0.5), "boundary": "periodic", "solver": solver, "max_iter": 400}
    check(deblur(np.stack(colour), psf, 0.02, bounds=(0, 1), **options), best, 2e-3)


def test_float32_bounds_are_true_and_a_fine_tol_is_still_proven():
    y = Y.astype(np.float32)
    best = cvxpy_optimum([y], LOPSIDED, 0.02)
    for options in ({"max_iter": 1000}, {"tol": 1e-6}):
        result = deblur(y, LOPSIDED, 0.02, boundary="periodic", bounds=(0, 1), solver="admm", **options)
        assert best * (1 - 1e-3) < result.lower_bound <= best and result.image.dtype == np.float32
    assert result.status == "converged"


def test_osga_short_of_tol_suggests_admm():
    result = deblur(Y, LOPSIDED, 0.02, tol=1e-6, max_iter=20)
    assert result.status == "max_iter" and "admm" in result.message and len(result.history) == 21


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "mfista", "loss": "l1"},
        {"solver": "admm", "boundary": "reflect"},
        {"solver": "drpd1", "regularizer": "l2"},
    ],
)
def test_an_unfit_solver_names_those_that_fit(options):
    with pytest.raises(InputError, match=r"these can: (admm, )?osga"):
        deblur(Y, LOPSIDED, 0.02, **options)
