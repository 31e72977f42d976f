"""`batch_dims`, a start that is a dict or a list, and `args`."""

import math

import pytest
import torch
from scipy import optimize

from osga_torch import Ball, Simplex, minimize

pytestmark = pytest.mark.filterwarnings("error:OSGA's lower model")
F64 = torch.float64


def squares(x, matrix, target):
    return ((matrix @ x[..., None])[..., 0] - target).square().sum(-1)


def regressions(*shape):
    """Return matrices and targets whose scales run from 1e-2 to 1e2."""
    scales = 10 ** (4 * torch.rand(*shape, 1, dtype=F64) - 2)
    matrix = torch.rand(*shape, 15, 6, dtype=F64)
    target = (matrix @ (torch.rand(*shape, 6, 1, dtype=F64) - 0.25))[..., 0] + 0.1 * torch.randn(*shape, 15)
    return matrix * scales[..., None], target * scales


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_each_problem_reaches_nnls_at_its_own_scale(dtype):
    matrix, target = regressions(10, 20)
    best = torch.tensor(
        [optimize.nnls(a, b)[1] ** 2 for a, b in zip(matrix.flatten(0, 1), target.flatten(0, 1), strict=True)]
    )
    start, args = torch.zeros(10, 20, 6, dtype=dtype), (matrix.to(dtype), target.to(dtype))
    result = minimize(squares, start, 0, 9, batch_dims=2, args=args)
    assert result.fun.shape == result.lower_bound.shape == result.success.shape == (10, 20)
    assert result.success.all() and result.n_eval <= 100 and result.x.dtype == dtype
    reached = squares(result.x.double(), matrix, target).flatten()
    assert (reached <= best * (1 + (1e-7 if dtype == F64 else 1e-5))).all()
    assert (result.lower_bound.flatten() <= best * (1 + 1e-7)).all() and result.lower_bound.isfinite().all()


def test_the_recurrence_of_a_batch_is_that_of_each_problem_alone():
    (matrix, target), start = regressions(3), torch.full((3, 6), 0.3, dtype=F64)
    options = {"lb": 0, "ub": 1, "history_size": 0, "max_iter": 12}
    together = minimize(squares, start, batch_dims=1, args=(matrix, target), **options)
    for i in range(3):
        alone = minimize(squares, start[i], args=(matrix[i], target[i]), **options)
        assert torch.stack(together.history)[:, i].tolist() == pytest.approx(alone.history, rel=1e-7)
        assert together.eta[i].item() == pytest.approx(alone.eta, rel=1e-6)


@pytest.mark.parametrize("constraints", [{"lb": 0}, {"domain": Simplex()}, {"domain": Ball(1)}, {"l1": 0.01}])
def test_a_problem_that_gives_nan_fails_alone(constraints):
    (matrix, target), start = regressions(5), torch.zeros(5, 6, dtype=F64)
    clean = minimize(squares, start, batch_dims=1, args=(matrix, target), **constraints)
    target[1, 0], start[3, 2] = math.nan, math.nan
    result = minimize(squares, start, batch_dims=1, args=(matrix, target), **constraints)
    assert result.success.tolist() == [True, False, True, False, True] and "2 NaN" in result.message
    assert result.fun[1::2].isnan().all() and (result.lower_bound[1::2] == -math.inf).all()
    torch.testing.assert_close(result.fun[::2], clean.fun[::2], rtol=1e-9, atol=0)


def test_problems_of_different_kinds_share_a_batch():
    def fun(x):
        kinked, smooth = (x[0] - torch.tensor([1.0, 2.0])).abs().sum(), (x[1].exp() - 2 * x[1]).sum()
        return torch.stack([kinked, smooth, -x[2].sum(), x[3].square().sum(), (20 * x[4] - x[4].log()).sum()])

    result = minimize(fun, torch.full((5, 2), 0.4), 0, batch_dims=1, max_eval=600)
    assert result.x[[0, 1, 3, 4]].flatten().tolist() == pytest.approx(
        [1, 2, *[math.log(2)] * 2, 0, 0, 0.05, 0.05], abs=1e-3
    )
    assert result.success[1:].tolist() == [True, False, True, True] and "1 seemingly unbounded" in result.message


def test_budgets_a_target_and_a_callback():
    args, start = regressions(4), torch.zeros(4, 6, dtype=F64)
    for budget in (1, 2, 9):
        spent = minimize(squares, start, 0, batch_dims=1, args=args, max_eval=budget)
        assert (spent.status, spent.n_eval) == ("max_eval", budget)
    assert minimize(squares, start, 0, batch_dims=1, args=args, callback=lambda so_far: True).n_iter == 1
    assert minimize(squares, start, 0, batch_dims=1, args=args, f_target=1e9).status == "target"
    proven = minimize(squares, start, 0, 9, batch_dims=1, args=args, tol=1e-3)
    assert proven.status == "converged" and (proven.fun - proven.lower_bound <= 1e-3 * proven.fun).all()


def test_no_tensor_is_made_on_the_default_device():
    (matrix, target), start = regressions(2), torch.zeros(2, 6, dtype=F64)
    for domain, history_size in ((Simplex(), None), (Ball(1, 1), 1), (Ball(0.1), None)):
        options = {"domain": domain, "l1": 1e-3, "history_size": history_size, "differentiable": True}
        expected = minimize(squares, start, batch_dims=1, args=(matrix, target), **options).x
        with torch.device("meta"):
            assert torch.equal(minimize(squares, start, batch_dims=1, args=(matrix, target), **options).x, expected)


@pytest.mark.parametrize("batch_dims", [0, 1])
def test_a_dict_of_tensors_with_constraints_of_its_form(batch_dims):
    def fun(x, centre):
        parts = x["shares"], x["rest"][0][:, None], x["rest"][1]
        values = sum((part - centre).square().sum(1) for part in parts)
        return values if batch_dims else values.sum()

    start = {"shares": torch.zeros(2, 4), "rest": [torch.zeros(2, dtype=F64), torch.zeros(2, 3)]}
    constraints = {"ub": {"rest": [0.5, None]}, "domain": {"shares": Simplex()}, "l1": {"rest": [0, 2.0]}}
    x = minimize(fun, start, batch_dims=batch_dims, args=(3.0,), **constraints).x
    expected = {"shares": start["shares"] + 0.25, "rest": [start["rest"][0] + 0.5, start["rest"][1] + 2]}
    torch.testing.assert_close(x, expected, atol=2e-3, rtol=0)


def test_a_list_of_tensors_with_its_own_subgradient():
    def fun(x):
        return sum((part - 2).square().sum() for part in x), [2 * (part - 2) for part in x]

    x = minimize(fun, (torch.zeros(2), torch.zeros(3)), ub=[1, torch.tensor([0.0, 1, 5])], jac=True).x
    assert isinstance(x, tuple) and torch.cat(x).tolist() == pytest.approx([1, 1, 0, 1, 2], abs=1e-3)
    assert minimize(lambda x: (x - 2).square().sum(), [0.0, 1.0], ub=[1, 5]).x.tolist() == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fun": torch.sum}, r"shape \(2,\), with one value for each problem"),
        ({"fun": lambda x: x}, "one value for each problem"),
        ({"batch_dims": 3}, "batch_dims"),
        ({"x0": torch.ones(0, 3)}, "empty"),
        ({"x0": [torch.ones(2, 3), torch.ones(4)]}, "batch's shape"),
        ({"x0": {"a": torch.ones(2)}, "lb": {"b": 0}}, "key 'b'"),
        ({"x0": [torch.ones(2)], "lb": [0, 0]}, "list of 1"),
        ({"x0": {}}, "no tensor"),
        ({"lb": {"a": 0}}, "single tensor"),
        ({"domain": Simplex(dim=0)}, "not one of the batch"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"fun": lambda x: x.sum(1), "x0": torch.ones(2, 3), "batch_dims": 1, **arguments})
