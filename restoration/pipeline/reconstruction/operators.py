"""Turns whatever `reconstruct` takes as its operator into a `LinearMap`: a function, an object or a matrix."""

import functools
import math
import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.modes import CallerModes
from restoration.errors import InputError
from restoration.model.callers import LinearMap
from restoration.pipeline.reconstruction.measurements import Measurements, as_tensor, is_list_of_arrays


def as_matrix(operator: Any) -> Tensor | None:
    """Return a NumPy, SciPy or torch matrix as a dense or CSR tensor, or None if the operator is not a matrix."""
    sparse = sys.modules.get("scipy.sparse")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")  # torch calls its sparse tensors a beta feature.
        if sparse is not None and sparse.issparse(operator):
            entries = operator.tocoo()
            indices = torch.from_numpy(np.stack(entries.coords).astype(np.int64))
            operator = torch.sparse_coo_tensor(indices, as_tensor(entries.data, "the matrix"), entries.shape)
        if not isinstance(operator, Tensor | np.ndarray):
            return None
        if operator.ndim != 2:
            raise InputError(f"a matrix needs two axes, but the operator has shape {tuple(operator.shape)}")
        matrix = as_tensor(operator, "the matrix")
        return matrix if matrix.layout == torch.strided else matrix.to_sparse_csr()


def matrix_start(matrix: Tensor, y: Tensor, batch_dims: int, channel_axis: int | None) -> Tensor:
    """Return a zero x for the matrix: one vector, or one for each vector that y holds."""
    (rows, columns), shape = matrix.shape, tuple(y.shape)
    if math.prod(shape[batch_dims:]) == rows:
        shape = (*shape[:batch_dims], columns)
    elif shape[-1] == rows and not _is_last(channel_axis, y.ndim):
        shape = (*shape[:-1], columns)
    elif len(shape) == batch_dims + 2 and shape[-2] == rows:
        shape = (*shape[:-2], columns, shape[-1])
    else:
        raise InputError(f"the matrix has {rows} rows, which does not fit a y of shape {shape}")
    return y.new_zeros(shape)


def _is_last(axis: int | None, ndim: int) -> bool:
    return axis is not None and axis in (-1, ndim - 1)


def matrix_map(matrix: Tensor, x: Tensor, y: Tensor, channel_axis: int | None) -> LinearMap:
    """Return the matrix as a map between tensors shaped as x and as y, which are one problem's.

    It acts on x flattened. If x holds several vectors, it acts on each: they are its rows, or else its columns.
    """
    (rows, columns), count = matrix.shape, y.numel() // max(matrix.shape[0], 1)

    def starts_with(shape: Any, size: int) -> bool:
        return size in np.cumprod(shape)

    as_rows = starts_with(x.shape[::-1], columns) and starts_with(y.shape[::-1], rows)
    as_columns = starts_with(x.shape, columns) and starts_with(y.shape, rows)
    if (x.numel(), y.numel()) != (count * columns, count * rows) or not (as_rows or as_columns):
        raise InputError(
            f"a matrix of shape {(rows, columns)} cannot map an x of shape {tuple(x.shape)} "
            f"to a y of shape {tuple(y.shape)}"
        )
    by_columns = as_columns and (not as_rows or _is_last(channel_axis, x.ndim))

    @functools.cache
    def factor(dtype: torch.dtype, is_adjoint: bool) -> Tensor:
        with torch.enable_grad():  # The cached tensor also serves the call that autograd follows.
            own = matrix.to(y.device, dtype)
            if not is_adjoint:
                return own
            return (
                own.mH
                if own.layout == torch.strided
                else own.detach().to_sparse_coo().t().conj_physical().to_sparse_csr()
            )

    def times(values: Tensor, is_adjoint: bool, shape: Any) -> Tensor:
        values = values.to(values.dtype.to_complex()) if matrix.is_complex() else values
        vectors = values.reshape(-1, count) if by_columns else values.reshape(count, -1).T
        product = factor(values.dtype, is_adjoint) @ vectors
        return (product if by_columns else product.T).reshape(shape)

    return LinearMap(lambda v: [times(v, False, y.shape)], lambda parts: times(parts[0], True, x.shape))


def function_map(operator: Any, data: Measurements, modes: CallerModes) -> LinearMap:
    """Return a function, or an object with `A` and perhaps `A_adjoint`, as a map to a list of measurements."""
    apply, given_adjoint = getattr(operator, "A", operator), getattr(operator, "A_adjoint", None)
    if not callable(apply):
        raise InputError(
            "the operator must be a linear function of a tensor, a matrix, or an object with A and A_adjoint"
        )

    def forward(x: Tensor) -> list[Tensor]:
        predicted = modes.call(apply, x)
        if data.container is None and is_list_of_arrays(predicted):
            raise InputError(
                f"the operator gives a list of {len(predicted)} measurements, so y must be such a list too"
            )
        parts = list(predicted) if data.container is not None and hasattr(predicted, "__len__") else [predicted]
        for part in parts:
            if not isinstance(part, Tensor):
                raise InputError(f"the operator must return a tensor, not {type(part).__name__}")
        return parts

    def adjoint(parts: list[Tensor]) -> Tensor:
        assert given_adjoint is not None
        x = given_adjoint(parts[0] if data.container is None else data.container(parts))
        if not isinstance(x, Tensor):
            raise InputError(f"the adjoint must return a tensor, not {type(x).__name__}")
        return x

    return LinearMap(forward, None if given_adjoint is None else adjoint)


def function_start(linear: LinearMap, data: Measurements, batch_dims: int) -> Tensor:
    """Return a zero x of the shape and type that the adjoint gives, or else of those of y."""
    if linear.adjoint is None:
        return torch.zeros_like(data.parts[0])
    batch, failure = data.parts[0].shape[:batch_dims], None
    # The adjoint may take the whole batch, or one problem at a time.
    for index, leading in (((), ()), ((0,) * batch_dims, batch))[: 1 + bool(batch_dims)]:
        try:
            like = linear.adjoint([part[index].nan_to_num() for part in data.parts])
        except (RuntimeError, IndexError) as error:
            failure = failure or error
            continue
        if (*leading, *like.shape)[:batch_dims] == batch:
            return like.new_zeros(*leading, *like.shape)
    shapes = ", ".join(str(tuple(part.shape)) for part in data.parts)
    raise InputError(f"the operator's adjoint fails on a y of shape {shapes} ({failure or 'it drops the batch axes'})")
