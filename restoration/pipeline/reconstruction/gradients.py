"""Ties the solution of one problem of `reconstruct` to the caller's tensors, for `differentiable=True`.

The backward pass must see the operator as it was during the solve. Where autograd can follow the operator twice, the
recorded graph holds a copy of all that it uses. Any other operator has to be called again, so the backward pass first
checks that it has not changed.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from osga_torch import implicit
from restoration.arrays.layout import needs_gradients
from restoration.errors import InputError
from restoration.model.autograd import Linear
from restoration.model.callers import noise_like
from restoration.pipeline.reconstruction.solving import Inputs, Prepared, Settings, is_map, lam_image
from restoration.solvers.base import Solver
from restoration.solvers.sensitivity import Ingredients, with_gradients

Predict = Callable[[Tensor], Tensor]
_SAME_OPERATOR = 1e-3  # The relative difference within which autograd's version of AᵀA counts as the solver's.
_ROUNDING = 100  # Machine epsilons by which an unchanged operator may differ between two calls.


def operator_needs_gradients(prepared: Prepared) -> bool:
    """Return whether the operator uses a tensor that autograd is following."""
    return torch.is_grad_enabled() and prepared.operator.predict(prepared.problem.start).requires_grad


def inputs_need_gradients(inputs: Inputs, bounds: Any) -> bool:
    """Return whether autograd is following the data, λ or a bound."""
    return needs_gradients(inputs.data.tensors, inputs.lam, bounds)


def tied_image(
    image: Tensor, solver: Solver, inputs: Inputs, prepared: Prepared, settings: Settings, bounds: Any
) -> Tensor:
    """Return `image` with the derivatives of the minimiser. `bounds` are those that the caller gave."""
    predict, check_unchanged = _recordable_operator(prepared)
    observed, weights, background = inputs.data.rows(solver.best.dtype)
    lam = lam_image(inputs.lam, prepared.unknowns, settings.regularizer_type) if is_map(inputs.lam) else inputs.lam
    expect = predict if background is None else lambda x: predict(x) + background
    ends = (None, None) if bounds is None else (bounds[0], bounds[1])
    tied = with_gradients(solver, Ingredients(expect, observed, lam, ends, weights))
    tied.register_hook(check_unchanged)
    return image + prepared.unknowns.outward(tied - tied.detach()).to(image.dtype)


def _recordable_operator(prepared: Prepared) -> tuple[Predict, Callable[[Tensor], None]]:
    """Return Ax as a function that autograd can differentiate twice, and a check that its record is still valid."""
    problem = prepared.problem
    probe = noise_like(problem.start)
    with torch.no_grad():
        reference = problem.back_project(problem.predict(probe))

    def by_calls(x: Tensor) -> Tensor:
        return Linear.apply(x, problem.predict, problem.back_project)

    def recorded(predict: Predict) -> tuple[implicit.Linearisation, Tensor]:
        record = implicit.Linearisation(probe, implicit.slope_of(lambda x: predict(x).square().sum() / 2))
        return record, record.hessian_times(probe)

    predict: Predict = prepared.operator.predict
    try:
        record, response = recorded(predict)
        is_recorded = _difference(response, reference) <= _SAME_OPERATOR
    except RuntimeError:
        is_recorded = False
    if not is_recorded:
        if operator_needs_gradients(prepared):
            raise InputError(
                "gradients by the operator's own tensors need its second derivatives, which autograd does not have; "
                "detach those tensors"
            )
        predict, (record, response) = by_calls, recorded(by_calls)

    def check_unchanged(_: Tensor) -> None:
        try:
            is_same = _difference(record.hessian_times(probe), response) <= _ROUNDING * torch.finfo(probe.dtype).eps
        except (RuntimeError, InputError):
            is_same = False
        if not is_same:
            raise RuntimeError(
                "the operator has changed since reconstruct solved with it, and autograd could not record it; call "
                "backward before changing it, or give each call an operator of its own"
            )

    return predict, check_unchanged


def _difference(found: Tensor, wanted: Tensor) -> float:
    return (found - wanted).abs().max().item() / (wanted.abs().max().item() or 1.0)
