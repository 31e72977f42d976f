"""The tensors to optimise with their constraints, and how those are laid out along one flat vector per problem."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from osga_torch.distributed import Shard, is_sharded
from osga_torch.domains import Ball, Domain
from osga_torch.domains.base import check_nonnegative
from osga_torch.domains.block import Block, broadcast
from osga_torch.domains.feasible_set import FeasibleSet


class Variable(NamedTuple):
    """One tensor to optimise. Neighbours with the same `group` share a domain that covers whole groups."""

    tensor: Tensor
    lb: Any = None
    ub: Any = None
    domain: Domain | None = None
    l1: Any = 0.0
    group: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor's real numbers. A complex number counts as a pair."""
        return (*self.tensor.shape, 2) if self.tensor.is_complex() else tuple(self.tensor.shape)

    @property
    def is_penalised(self) -> bool:
        return self.l1 is not None and (self.l1 != 0 if isinstance(self.l1, float) else _has_nonzero(self.l1))

    @property
    def has_only_bounds(self) -> bool:
        return self.domain is None and not self.is_penalised


def _has_nonzero(weights: Any) -> bool:
    return bool((weights if isinstance(weights, Tensor) else torch.tensor(weights, device="cpu")).any())


def check_variable(variable: Variable) -> None:
    """Raise an error if OSGA cannot take the tensor, or cannot put its domain or penalty on it."""
    tensor, domain = variable.tensor, variable.domain
    if tensor.is_complex() and (tensor.is_conj() or is_sharded(tensor)):
        raise TypeError("OSGA takes complex parameters only as plain tensors: not sharded, nor a view from conj()")
    if tensor.layout != torch.strided:
        raise TypeError("OSGA does not take sparse parameters; make them dense")
    if not (tensor.is_floating_point() or tensor.is_complex()):
        raise TypeError(f"OSGA needs floating-point parameters, not {tensor.dtype}")
    if not isinstance(domain, Domain | None):
        raise TypeError(f"domain must be None, Simplex(...) or Ball(...), not {domain!r}")
    if variable.l1 is not None and not (isinstance(variable.l1, float) and variable.l1 == 0):
        check_nonnegative(variable.l1, "l1")
    has_kinks = variable.is_penalised or not (domain is None or (isinstance(domain, Ball) and domain.norm == 2))
    if tensor.is_complex() and has_kinks:
        raise TypeError("complex parameters take no l1 penalty, and no domain but a Ball of norm 2")


def join(values: Sequence[Any], variables: Sequence[Variable], batch_dims: int, like: Tensor, name: str) -> Tensor:
    """Return one value for each variable, broadcast to its shape, as a (problems, n) matrix. Gradients pass through."""
    problems = math.prod(variables[0].shape[:batch_dims])
    pieces = [
        broadcast(value, variable.shape, like, name).reshape(problems, math.prod(variable.shape[batch_dims:]))
        for value, variable in zip(values, variables, strict=True)
    ]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)


def l1_weights(variables: Sequence[Variable], batch_dims: int, like: Tensor) -> Tensor:
    """Return the weight of the l1 penalty for every coordinate."""
    return join([0.0 if one.l1 is None else one.l1 for one in variables], variables, batch_dims, like, "l1")


def _blocks(variables: Sequence[Variable], batch_dims: int) -> list[Block]:
    """Return the stretches of the flat vector that have a domain."""
    blocks, start, batch_shape = [], 0, variables[0].shape[:batch_dims]
    for _, group in itertools.groupby(variables, lambda variable: variable.group):
        members = list(group)
        domain, shapes = members[0].domain, [variable.shape[batch_dims:] for variable in members]
        if domain is not None and domain.axis is None:
            shapes = [(sum(math.prod(shape) for shape in shapes),)]
        for shape in shapes:
            length = math.prod(shape)
            if domain is not None and length > 0:
                blocks.append(Block(domain, start, shape, batch_shape))
            start += length
    return blocks


def feasible_set(variables: Sequence[Variable], batch_dims: int, like: Tensor) -> FeasibleSet:
    """Return the variables' constraints and penalty, in the dtype and on the device of `like`."""
    if any(is_sharded(variable.tensor) for variable in variables):
        raise TypeError("DTensor parameters take only lb and ub: no domain, l1, batch_dims or differentiable=True")
    boxes = [Shard(variable.tensor, False).box(variable.lb, variable.ub) for variable in variables]

    def side(index: int) -> Tensor:
        ends = [
            end.view(variable.shape) if isinstance(end := box[index], Tensor) else end
            for box, variable in zip(boxes, variables, strict=True)
        ]
        return join(ends, variables, batch_dims, like, "a bound")

    is_penalised = any(variable.is_penalised for variable in variables)
    l1 = l1_weights(variables, batch_dims, like).detach().clone() if is_penalised else None
    precision = max(torch.finfo(variable.tensor.dtype).eps for variable in variables)
    return FeasibleSet(side(0), side(1), l1, _blocks(variables, batch_dims), precision)
