"""Presents parameters of any shape, layout, dtype and device as one flat vector, and chooses the engine for them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.batched.engine import BatchedEngine
from osga_torch.box import Box, widest_dtype, working_dtype
from osga_torch.distributed import Shard, averaged, is_sharded, sum_combiner
from osga_torch.elementwise import Number
from osga_torch.engine import Engine
from osga_torch.kernels import optimizer_kernels
from osga_torch.run import Run
from osga_torch.space import Space
from osga_torch.variables import Variable, feasible_set


class Parameters:
    """The `Function` whose argument is the parameters. Set `closure` before it is evaluated.

    One problem in a box is a flat vector in the parameters' working dtype. A batch, or a problem with a domain or an
    l1 penalty, is a float64 matrix with one row for each problem.
    """

    closure: Callable[[], Any]

    def __init__(self, variables: Sequence[Variable], distributed: bool, batch_dims: int = 0) -> None:
        tensors = [variable.tensor for variable in variables]
        self.variables, self.batch_dims, self.batch_shape = variables, batch_dims, tensors[0].shape[:batch_dims]
        self.sharded, self._distributed = any(map(is_sharded, tensors)), distributed
        self._shards = [Shard(tensor, self.sharded) for tensor in tensors]
        self._sizes = [shard.owned_size // self.batch_shape.numel() for shard in self._shards]
        self.precision = self.spacing = max(torch.finfo(tensor.dtype).eps for tensor in tensors)
        dtypes, device = [tensor.dtype.to_real() for tensor in tensors], self._shards[0].local(tensors[0]).device
        self.loss_dtype = functools.reduce(torch.promote_types, map(working_dtype, dtypes))
        self.has_rows = batch_dims > 0 or not all(variable.has_only_bounds for variable in variables)
        self._like = torch.empty(0, dtype=widest_dtype(device) if self.has_rows else self.loss_dtype, device=device)
        self._needs_rounding = any(dtype != self._like.dtype for dtype in dtypes)
        self._is_alone = not (batch_dims or distributed)
        self._combine = sum_combiner(self.sharded, device) if distributed else None

    def engine(self, options: dict[str, Any], max_eval: float = math.inf) -> Run:
        """Return an engine that starts from the parameters as they are."""
        method, start = options.get("subproblem", "active-set"), self.read()
        if self.sharded and method == "breakpoints":
            raise ValueError("the breakpoints method cannot sort across processes; use active-set or root")
        if not self.batch_dims and start.isnan().any():
            raise ValueError("the start point contains NaN")
        if self.has_rows:
            if method != "active-set":
                raise ValueError(f"with a domain, l1 or batch_dims, subproblem must be 'active-set', not {method!r}")
            feasible = feasible_set(self.variables, self.batch_dims, self._like)
            return BatchedEngine(feasible, start, options, max_eval, is_batch=self.batch_dims > 0)
        space = Space(self._box(), optimizer_kernels(self._like, len(start), self._distributed), self._combine)
        return Engine(space, start, sum(math.prod(variable.shape) for variable in self.variables), options, max_eval)

    def _box(self) -> Box:
        """Return the bounds of the flat vector. They stay two numbers if all parameters share them."""
        boxes = [shard.box(one.lb, one.ub) for shard, one in zip(self._shards, self.variables, strict=True)]
        if all(isinstance(box.lower, float) for box in boxes) and len(set(boxes)) == 1:
            return boxes[0]
        lower, upper = (self._like.new_empty(sum(self._sizes)) for _ in range(2))
        for box, size, low, high in zip(
            boxes, self._sizes, lower.split(self._sizes), upper.split(self._sizes), strict=True
        ):
            if size:
                low[:], high[:] = box
        return Box(lower, upper)

    def pieces(self, x: Tensor) -> Sequence[Tensor]:
        """Return views of the parts of x that belong to each parameter."""
        return x.split(self._sizes, -1) if len(self._sizes) > 1 else [x]

    def read(self) -> Tensor:
        """Return the parameters' values as a new vector."""
        x = self._like.new_empty(*[self.batch_shape.numel()] * self.has_rows, sum(self._sizes))
        for shard, piece in zip(self._shards, self.pieces(x), strict=True):
            shard.read(shard.tensor, piece)
        return x

    def write(self, x: Tensor) -> None:
        """Set the parameters to x."""
        for shard, piece in zip(self._shards, self.pieces(x), strict=True):
            shard.write(piece)

    def equal(self, x: Tensor) -> bool:
        """Return whether the parameters hold x. All processes get the same answer."""
        differences = torch.tensor([float(not torch.equal(self.read(), x))], device="cpu")
        return not (differences if self._combine is None else self._combine(differences)).item()

    def snap(self, x: Tensor) -> None:
        if self._needs_rounding:
            for shard, piece in zip(self._shards, self.pieces(x), strict=True):
                piece.copy_(piece.to(shard.tensor.dtype.to_real()))

    def evaluate(self, x: Tensor) -> Number:
        self.write(x)
        for shard in self._shards:
            shard.tensor.grad = None
        torch.clear_autocast_cache()  # It would go on serving half-precision copies of the last point.
        with torch.enable_grad():
            return self._checked(self.closure())

    def note_loss_dtype(self, dtype: torch.dtype) -> None:
        """Record the dtype of the loss, which may be coarser than that of the parameters."""
        self.loss_dtype, self.precision = dtype, max(self.precision, torch.finfo(dtype).eps)

    def _checked(self, loss: Any) -> Number:
        """Return the loss as a float, or as a tensor for a batch. Note its precision, and refuse a wrong shape."""
        if type(loss) is Tensor and loss.dtype == self.loss_dtype and self._is_alone and not loss.ndim:
            return loss.item()  # This is the usual case, and on a small problem the checks below are felt.
        if isinstance(loss, np.generic | np.ndarray):
            loss = torch.from_numpy(np.array(loss))
        is_real_tensor = isinstance(loss, Tensor) and loss.is_floating_point()
        if is_real_tensor and loss.dtype != self.loss_dtype:
            self.note_loss_dtype(loss.dtype)
        if self.batch_dims:
            if is_real_tensor and loss.shape == self.batch_shape:
                return loss.detach()
            wanted = f"a real tensor of shape {tuple(self.batch_shape)}, with one value for each problem"
            raise TypeError(f"with batch_dims={self.batch_dims} the loss must be {wanted}, but it is {_describe(loss)}")
        if is_real_tensor and loss.numel() == 1:
            loss = (loss.full_tensor() if is_sharded(loss) else loss).item()
        elif not isinstance(loss, int | float):
            raise TypeError(f"the loss must be one real number, but it is {_describe(loss)}")
        return averaged(loss, self._like.device) if self._distributed else float(loss)

    def gradient(self, out: Tensor) -> None:
        self.gather(self.gradients(), out)

    def gather(self, gradients: Sequence[Tensor | None], out: Tensor) -> None:
        """Write one gradient for each parameter to the flat vector `out`. None stands for zeros."""
        if all(gradient is None for gradient in gradients):
            raise RuntimeError("no parameter has a gradient: the closure must call loss.backward()")
        for shard, piece, gradient in zip(self._shards, self.pieces(out), gradients, strict=True):
            if gradient is None:
                piece.zero_()
            else:
                shard.read(gradient.to_dense() if gradient.is_sparse else gradient, piece)

    def gradients(self) -> Sequence[Tensor | None]:
        """Return the gradient by each parameter at the point last evaluated."""
        return [shard.tensor.grad for shard in self._shards]

    def loss(self, value: Number) -> Tensor:
        """Return one problem's value as a tensor like those that the closure returns."""
        return torch.tensor(float(value), dtype=self.loss_dtype, device=self._like.device)


def _describe(loss: Any) -> str:
    return f"a {loss.dtype} tensor of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
