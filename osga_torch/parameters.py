"""Parameters of any shape, layout, dtype and device, seen as one flat vector."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import Box, working_dtype
from osga_torch.distributed import Shard, averaged, is_sharded, sum_combiner
from osga_torch.engine import Engine
from osga_torch.kernels import choose_backend, vector_kernels
from osga_torch.space import Space


class Bounded(NamedTuple):
    tensor: Tensor
    lb: Any
    ub: Any


def check_parameter(tensor: Tensor) -> None:
    if tensor.is_complex() and (tensor.is_conj() or is_sharded(tensor)):
        raise TypeError("OSGA takes complex parameters only as plain tensors: not sharded, nor a view from conj()")
    if tensor.layout != torch.strided:
        raise TypeError("OSGA does not take sparse parameters; make them dense")
    if not (tensor.is_floating_point() or tensor.is_complex()):
        raise TypeError(f"OSGA needs floating-point parameters, not {tensor.dtype}")


class Parameters:
    """The `Function` whose argument is the parameters. Set `closure` before it is evaluated."""

    closure: Callable[[], Any]

    def __init__(self, bounded: Sequence[Bounded], distributed: bool) -> None:
        tensors = [item.tensor for item in bounded]
        self.sharded, self._distributed = any(map(is_sharded, tensors)), distributed
        self._shards = [Shard(tensor, self.sharded) for tensor in tensors]
        self._sizes = [shard.owned_size for shard in self._shards]
        self.size = sum(tensor.numel() * (1 + tensor.is_complex()) for tensor in tensors)
        dtype = functools.reduce(torch.promote_types, [working_dtype(tensor.dtype.to_real()) for tensor in tensors])
        self._like = torch.empty(0, dtype=dtype, device=self._shards[0].local(tensors[0]).device)
        self.precision = self.spacing = max(torch.finfo(tensor.dtype).eps for tensor in tensors)
        self.loss_dtype = dtype
        box = self._join([shard.box(item.lb, item.ub) for shard, item in zip(self._shards, bounded, strict=True)])
        kernels = vector_kernels(choose_backend("auto", self._like))
        self.space = Space(box, kernels, sum_combiner(self.sharded, self._like.device) if distributed else None)

    def _join(self, boxes: list[Box]) -> Box:
        if all(isinstance(box.lower, float) for box in boxes) and len(set(boxes)) == 1:
            return boxes[0]
        lower, upper = (self._like.new_empty(sum(self._sizes)) for _ in range(2))
        for box, size, low, high in zip(
            boxes, self._sizes, lower.split(self._sizes), upper.split(self._sizes), strict=True
        ):
            if size:
                low[:], high[:] = box
        return Box(lower, upper)

    def _pieces(self, x: Tensor) -> list[tuple[Shard, Tensor]]:
        return list(zip(self._shards, x.split(self._sizes) if len(self._sizes) > 1 else [x], strict=True))

    def read(self) -> Tensor:
        x = self._like.new_empty(sum(self._sizes))
        for shard, piece in self._pieces(x):
            shard.read(shard.tensor, piece)
        return x

    def write(self, x: Tensor) -> None:
        for shard, piece in self._pieces(x):
            shard.write(piece)

    def snap(self, x: Tensor) -> None:
        for shard, piece in self._pieces(x):
            if (dtype := shard.tensor.dtype.to_real()) != x.dtype:
                piece.copy_(piece.to(dtype))

    def evaluate(self, x: Tensor) -> float:
        self.write(x)
        for shard in self._shards:
            shard.tensor.grad = None
        torch.clear_autocast_cache()  # It would go on serving half-precision copies of the last point.
        with torch.enable_grad():
            loss = self.closure()
        if isinstance(loss, np.generic | np.ndarray):
            loss = torch.from_numpy(np.array(loss))
        if isinstance(loss, Tensor) and loss.numel() == 1 and loss.is_floating_point():
            self.loss_dtype = loss.dtype
            self.precision = max(self.precision, torch.finfo(loss.dtype).eps)
            loss = (loss.full_tensor() if is_sharded(loss) else loss).item()  # type: ignore[attr-defined]
        elif not isinstance(loss, int | float):
            found = f"a {loss.dtype} tensor of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise TypeError(f"the loss must be one real number, but it is {found}")
        return averaged(loss, self._like.device) if self._distributed else float(loss)

    def gradient(self, out: Tensor) -> None:
        gradients = self.gradients()
        if all(gradient is None for gradient in gradients):
            raise RuntimeError("no parameter has a gradient: the closure must call loss.backward()")
        for (shard, piece), gradient in zip(self._pieces(out), gradients, strict=True):
            if gradient is None:
                piece.zero_()
            else:
                shard.read(gradient.to_dense() if gradient.is_sparse else gradient, piece)

    def gradients(self) -> list[Tensor | None]:
        return [shard.tensor.grad for shard in self._shards]

    def loss(self, value: float) -> Tensor:
        return torch.tensor(value, dtype=self.loss_dtype, device=self._like.device)

    def engine(self, options: dict[str, Any], max_eval: float = math.inf) -> Engine:
        """An engine that starts from the parameters as they are."""
        if self.sharded and options.get("subproblem") == "breakpoints":
            raise ValueError("the breakpoints method cannot sort across processes; use active-set or root")
        start = self.read()
        if start.isnan().any():
            raise ValueError("the start point contains NaN")
        return Engine(self.space, start, self.size, options, max_eval)
