"""A caller's own linear operator, checked, on the (channels, depth, height, width) images that the solvers take."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from restoration.arrays.layout import Layout
from restoration.errors import InputError

_LEAST_FAULT = 1e-3  # A relative error that rounding does not reach, even in float32.


def as_real(values: Tensor) -> Tensor:
    """As one image of one row."""
    return (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).reshape(1, 1, 1, -1)


class CallersOperator:
    """A complex image is two real channels. A batch lies along the axis before the spatial ones, which TV skips."""

    def __init__(self, operator: Any, x0: Tensor, y: Tensor, rank: int) -> None:
        self._apply: Callable[[Tensor], Tensor] = getattr(operator, "A", operator)
        self._given_adjoint = getattr(operator, "A_adjoint", None)
        if not callable(self._apply):
            raise InputError("the operator must be a linear function of a tensor, or an object with A and A_adjoint")
        self._x0, self._y, self._layout = x0, y, Layout.of(tuple(x0.shape), rank, None)
        self._batch = math.prod(x0.shape[axis] for axis in self._layout.batch_axes)
        if rank == 3 and self._batch > 1:
            raise InputError(f"x has shape {tuple(x0.shape)}, a batch of volumes; reconstruct one at a time")
        self._graph: tuple[Tensor, Tensor] | None = None

    def inward(self, x: Tensor) -> Tensor:
        batch = self._layout.split(x)
        batch = torch.cat([batch.real, batch.imag], 1) if x.is_complex() else batch
        shape = (1, 1, self._batch, *self._layout.volume[-self._layout.rank :])[-3:]
        return batch.transpose(0, 1).reshape(-1, *shape).contiguous()

    def outward(self, image: Tensor) -> Tensor:
        batch = image.reshape(len(image), self._batch, *self._layout.volume).transpose(0, 1)
        return self._layout.join(torch.complex(*batch.chunk(2, 1)) if self._x0.is_complex() else batch)

    def predict(self, image: Tensor) -> Tensor:
        """Autograd can go through this."""
        x = self.outward(image)
        predicted = self._apply(x if x.data_ptr() != image.data_ptr() else x.clone())  # It might write in place.
        if not isinstance(predicted, Tensor) or predicted.shape != self._y.shape:
            found = f"shape {tuple(predicted.shape)}" if isinstance(predicted, Tensor) else type(predicted).__name__
            raise InputError(
                f"the operator gives {found} for an x of shape {tuple(x.shape)}, but y is a tensor of shape "
                f"{tuple(self._y.shape)}; pass an x0 of the right shape"
            )
        if predicted.is_complex() and not self._y.is_complex():
            raise InputError("the operator gives complex values, but y is real")
        return as_real(predicted.to(self._y.dtype)).to(image.dtype)

    def forward(self, x: Tensor, out: Tensor) -> None:
        out.copy_(self.predict(x))

    def adjoint(self, r: Tensor, out: Tensor) -> None:
        if self._given_adjoint is not None:
            data = torch.view_as_complex(r.view(-1, 2)) if self._y.is_complex() else r
            x = self._given_adjoint(data.reshape(self._y.shape).to(self._y.dtype, copy=True))
            if x.shape != self._x0.shape:
                raise InputError(f"the adjoint gives shape {tuple(x.shape)}, but x has shape {tuple(self._x0.shape)}")
            out.copy_(self.inward(x.to(self._x0.dtype) if self._x0.is_complex() else x.real))
            return
        if self._graph is None:  # A linear map has one graph for every point.
            with torch.enable_grad():
                point = torch.zeros_like(out, requires_grad=True)
                self._graph = self.predict(point), point
            if not self._graph[0].requires_grad:
                raise InputError(
                    "autograd cannot go through the operator, so give its adjoint: an object with A and A_adjoint"
                )
        out.copy_(torch.autograd.grad(*self._graph, r, retain_graph=True)[0])

    def check(self) -> None:
        """On random images of both signs."""
        generator, like = torch.Generator().manual_seed(0), self.inward(self._x0)

        def draw(shaped_as: Tensor) -> Tensor:
            return torch.randn(shaped_as.shape, generator=generator, device="cpu").to(shaped_as)

        x, other = draw(like), draw(like)
        try:
            predicted = self.predict(x)
        except (RuntimeError, IndexError) as error:
            raise InputError(
                f"the operator fails on an x of shape {tuple(self._x0.shape)} and type {self._x0.dtype}; pass an x0 "
                f"that fits ({error})"
            ) from error
        mixed = self.predict(other - 2.5 * x)
        if not (mixed - self.predict(other) + 2.5 * predicted).norm() <= _LEAST_FAULT * mixed.norm():
            raise InputError("the operator is not linear: A(u − 2.5·v) is not A(u) − 2.5·A(v); take any offset from y")
        for r in (predicted, draw(predicted), draw(predicted)):
            self.adjoint(r, other)
            one_way, other_way = ((a.cpu().double() * b.cpu()).sum().item() for a, b in ((predicted, r), (x, other)))
            typical = max(abs(one_way), (predicted.norm() * r.norm()).item() / math.sqrt(r.numel()))
            if not abs(one_way - other_way) <= _LEAST_FAULT * typical:
                raise InputError(
                    f"the adjoint is wrong: ⟨Ax, r⟩ is {one_way:.6g}, but ⟨x, Aᵀr⟩ is {other_way:.6g}. Pass the "
                    "forward function alone, and autograd supplies the adjoint"
                )
