"""The function that is given to `minimize`, seen as a function of one flat vector."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from osga_torch import structure
from osga_torch.distributed import in_process_group, is_sharded
from osga_torch.elementwise import Number
from osga_torch.parameters import Parameters
from osga_torch.variables import Variable, check_variable


def make_variables(x0: Any, lb: Any, ub: Any, domain: Any, l1: Any, batch_dims: int) -> list[Variable]:
    """Return a copy of each tensor of x0, with its part of the constraints."""
    tensors = [(leaf.detach() if isinstance(leaf, Tensor) else torch.as_tensor(leaf)) for leaf in structure.leaves(x0)]
    tensors = [
        x.clone() if x.is_floating_point() or x.is_complex() else x.to(torch.get_default_dtype()) for x in tensors
    ]
    if not tensors:
        raise ValueError("x0 holds no tensor")
    if not isinstance(batch_dims, int) or not 0 <= batch_dims <= min(tensor.ndim for tensor in tensors):
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in tensors)
        raise ValueError(f"batch_dims must count leading dimensions of x0, of shape {shapes}; it is {batch_dims!r}")
    if len(batch_shapes := {tuple(tensor.shape[:batch_dims]) for tensor in tensors}) > 1:
        raise ValueError(f"the tensors of x0 must all start with the batch's shape, but they have {batch_shapes}")
    if batch_dims and not sum(tensor.numel() for tensor in tensors):
        raise ValueError(f"the batch is empty: x0 has shape {tuple(tensors[0].shape)}")
    given = {"lb": lb, "ub": ub, "domain": domain, "l1": l1}
    lbs, ubs, domains, weights = (structure.spread(value, x0, name) for name, value in given.items())
    paths = [path for _, path in domains]
    variables = [
        Variable(tensor, lbs[i][0], ubs[i][0], domains[i][0], weights[i][0], group=paths.index(paths[i]))
        for i, tensor in enumerate(tensors)
    ]
    for variable in variables:
        check_variable(variable)
    return variables


class Objective(Parameters):
    """Calls `fun` on copies of the variables, in the form of x0. Autograd runs only where a gradient is wanted."""

    def __init__(
        self, fun: Callable[[Any], Any], jac: bool, x0: Any, variables: Sequence[Variable], batch_dims: int
    ) -> None:
        sharded = any(is_sharded(variable.tensor) for variable in variables)
        super().__init__(variables, sharded and in_process_group(), batch_dims)
        self._fun, self._jac, self._x0 = fun, jac, x0
        # A single tensor in the engine's own dtype is a view of the flat vector, which saves time on small problems.
        first = variables[0].tensor
        self._is_view = len(variables) == 1 and not sharded and first.dtype == self._like.dtype
        self._needs_reshaping = self.has_rows or first.ndim != 1

    def tensors(self, x: Tensor) -> list[Tensor]:
        """Return new tensors that hold the point x."""
        if self._is_view:
            return [(x.view(self.variables[0].shape) if self._needs_reshaping else x).clone()]
        self.write(x)
        return [variable.tensor.clone() for variable in self.variables]

    def structured(self, tensors: Sequence[Tensor]) -> Any:
        """Return the tensors in the form of x0."""
        return structure.rebuild(self._x0, tensors)

    def call(self, tensors: Sequence[Tensor]) -> tuple[Any, Any]:
        """Return the value of `fun`, and its own subgradient if it gives one."""
        output = self._fun(self.structured(tensors))
        if not self._jac:
            return output, None
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("with jac=True, fun must return (value, subgradient)")
        return output[0], output[1]

    def evaluate(self, x: Tensor) -> Number:
        self._tensors = self.tensors(x)
        if not self._jac:
            for tensor in self._tensors:
                tensor.requires_grad_()
        with torch.enable_grad():
            self._total, self._subgradient = self.call(self._tensors)
            checked = self._checked(self._total)
            if self.batch_dims and isinstance(self._total, Tensor):
                self._total = self._total.sum()  # The problems are independent, so its gradient holds each one's own.
        return checked

    def subgradients(self, given: Any, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return the subgradient that `fun` gave as one tensor for each variable."""
        gradients = []
        for (part, name), tensor in zip(structure.spread(given, self._x0, "the subgradient"), tensors, strict=True):
            if part is None:
                raise TypeError(f"{name} is missing; with jac=True it must have the form of x0")
            gradients.append(torch.as_tensor(part, dtype=tensor.dtype, device=tensor.device))
            if gradients[-1].shape != tensor.shape:
                raise ValueError(f"{name} has shape {tuple(gradients[-1].shape)}, but x has {tuple(tensor.shape)}")
        return gradients

    def gradients(self) -> Sequence[Tensor | None]:
        if self._jac:
            return self.subgradients(self._subgradient, self._tensors)
        if not getattr(self._total, "requires_grad", False):
            raise TypeError("fun's value has no gradient: compute it with torch operations, or pass jac=True")
        return torch.autograd.grad(self._total, self._tensors, allow_unused=True)

    def gradient(self, out: Tensor) -> None:
        gradients = self.gradients()
        if self._is_view and (gradient := gradients[0]) is not None and not gradient.is_sparse:
            (out.view(gradient.shape) if self._needs_reshaping else out).copy_(gradient)
        elif any(gradient is not None for gradient in gradients):
            self.gather(gradients, out)
        else:
            out.zero_()

    def uses_other_tensors(self) -> bool:
        """Return whether the last value depends on any tensor but x that needs gradients."""
        own, seen = {id(tensor) for tensor in self._tensors}, {None}
        waiting = [getattr(self._total, "grad_fn", None)]
        while waiting:
            if (node := waiting.pop()) not in seen:
                seen.add(node)
                if hasattr(node, "variable") and id(node.variable) not in own:  # type: ignore[union-attr]
                    return True
                waiting += [following for following, _ in node.next_functions]  # type: ignore[union-attr]
        return False
