"""The caller's own linear operator in `reconstruct`: its adjoint, and the checks that it is linear and exact."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from restoration.errors import InputError
from restoration.model.unknowns import Unknowns

_WRONG = 1e-3  # A relative error above this is a mistake in the operator, and is refused.
_ROUNDING = 100  # A relative error up to so many machine epsilons is rounding. A larger one rules out a proof.


class LinearMap(NamedTuple):
    """A linear operator from the caller's x to a list of measurement tensors, and its adjoint if that is known."""

    forward: Callable[[Tensor], list[Tensor]]
    adjoint: Callable[[list[Tensor]], Tensor] | None


def as_row(parts: Sequence[Tensor]) -> Tensor:
    """Return measurement tensors as one real (1, 1, 1, n) image. A complex number takes two adjacent entries."""
    rows = [(torch.view_as_real(part.resolve_conj()) if part.is_complex() else part).reshape(-1) for part in parts]
    return (rows[0] if len(rows) == 1 else torch.cat(rows)).reshape(1, 1, 1, -1).contiguous()


def noise_like(like: Tensor, seed: int = 0) -> Tensor:
    """Return Gaussian noise of the shape, type and device of `like`, without touching torch's global generator."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


class CallersOperator:
    """A `LinearMap` as an operator from a solver's image to one row of measurements.

    Making one checks it on random inputs, and raises `InputError` if it is not linear or its adjoint is wrong. If the
    given adjoint is only approximate, that of autograd is used instead. `is_exact` tells whether the adjoint in use is
    exact to rounding, which every lower bound relies on.
    """

    def __init__(self, linear: LinearMap, unknowns: Unknowns, like: Tensor, measured: Sequence[Tensor]) -> None:
        """`like` is an image of the unknowns, and `measured` gives the shapes and types of the measurements."""
        self._linear, self._unknowns, self._measured = linear, unknowns, measured
        x = noise_like(like)
        predicted = self._check_linearity(x)
        self._adjoint, self.is_exact = self._best_adjoint(x, predicted)

    def predict(self, image: Tensor) -> Tensor:
        """Return Ax as a row. Autograd can follow this if it can follow the caller's operator."""
        x = self._unknowns.outward(image)
        parts = self._linear.forward(x.clone() if x.data_ptr() == image.data_ptr() else x)  # It might write to x.
        found, wanted = ([tuple(part.shape) for part in one] for one in (parts, self._measured))
        if found != wanted:
            raise InputError(
                f"the operator gives {_shapes(found)} for an x of shape {tuple(x.shape)}, but y has {_shapes(wanted)}; "
                "pass an x0 of the right shape"
            )
        pairs = list(zip(parts, self._measured, strict=True))
        if any(part.is_complex() and not y.is_complex() for part, y in pairs):
            raise InputError("the operator gives complex values, but y is real")
        return as_row([part.to(y.dtype) for part, y in pairs]).to(image.dtype)

    def forward(self, x: Tensor, out: Tensor) -> None:
        out.copy_(self.predict(x))

    def adjoint(self, r: Tensor, out: Tensor) -> None:
        out.copy_(self._adjoint(r))

    def _given_adjoint(self, r: Tensor) -> Tensor:
        assert self._linear.adjoint is not None
        rows = r.view(-1).split([y.numel() * (1 + y.is_complex()) for y in self._measured])
        parts = [
            (torch.view_as_complex(row.clone().view(-1, 2)) if y.is_complex() else row.clone())
            .view(y.shape)
            .to(y.dtype)
            for row, y in zip(rows, self._measured, strict=True)
        ]
        x = self._linear.adjoint(parts)
        if tuple(x.shape) != self._unknowns.shape:
            raise InputError(f"the adjoint gives shape {tuple(x.shape)}, but x has shape {self._unknowns.shape}")
        return self._unknowns.inward(x)

    def _autograd_adjoint(self, r: Tensor, like: Tensor) -> Callable[[Tensor], Tensor] | None:
        """Return the adjoint that autograd gives, or None if it cannot go through the operator, tried on r."""
        try:
            with torch.enable_grad():
                point = torch.zeros_like(like, requires_grad=True)
                predicted = self.predict(point)  # A linear map has the same graph at every point.
            torch.autograd.grad(predicted, point, r, retain_graph=True)
        except RuntimeError:
            return None
        return lambda r: torch.autograd.grad(predicted, point, r, retain_graph=True)[0]

    def _check_linearity(self, x: Tensor) -> Tensor:
        """Raise `InputError` unless the operator is linear, and return Ax."""
        try:
            predicted = self.predict(x).clone()
        except (RuntimeError, IndexError) as error:
            raise InputError(
                f"the operator fails on an x of shape {self._unknowns.shape} and type {self._unknowns.dtype}; pass an "
                f"x0 that fits ({error})"
            ) from error
        if not predicted.isfinite().all():
            raise InputError("the operator gives NaN or infinite values for a finite x")
        other = noise_like(x, 1)
        mixed = self.predict(other - 2.5 * x).clone()
        if not (mixed - self.predict(other) + 2.5 * predicted).abs().sum() <= _WRONG * mixed.abs().sum():
            raise InputError(
                "the operator is not linear: A(u − 2.5·v) is not A(u) − 2.5·A(v); pass any offset as background"
            )
        return predicted

    def _best_adjoint(self, x: Tensor, predicted: Tensor) -> tuple[Callable[[Tensor], Tensor], bool]:
        """Return the adjoint to use, and whether it is exact to rounding. `predicted` is Ax."""
        probe, rounding = noise_like(predicted, 2), _ROUNDING * torch.finfo(x.dtype).eps
        automatic = self._autograd_adjoint(probe, x)
        first = automatic if self._linear.adjoint is None else self._given_adjoint
        if first is None:
            raise InputError(
                "autograd cannot go through the operator, so give its adjoint: an object with A and A_adjoint"
            )
        error = _adjoint_error(first, x, predicted)
        if not error <= _WRONG:
            advice = (
                "Give the exact one in an object with A and A_adjoint"
                if first is automatic
                else "Pass the forward function alone, and autograd supplies the adjoint"
            )
            raise InputError(f"the adjoint is wrong: ⟨Ax, r⟩ and ⟨x, Aᵀr⟩ differ by {error:.1%}. {advice}")
        if automatic is not None and first is not automatic and _adjoint_error(automatic, x, predicted) <= rounding:
            # Comparing every entry finds a local error that the inner products would average away.
            reference = automatic(probe)
            agrees = error <= rounding and (first(probe) - reference).abs().max() <= rounding * reference.abs().max()
            return first if agrees else automatic, True
        return first, error <= rounding


def _adjoint_error(adjoint: Callable[[Tensor], Tensor], x: Tensor, predicted: Tensor) -> float:
    """Return the largest relative difference between ⟨Ax, r⟩ and ⟨x, Aᵀr⟩ for three vectors r. `predicted` is Ax."""

    def dot(first: Tensor, second: Tensor) -> float:
        return (first.cpu().double() * second.cpu()).sum().item()

    errors = []
    for r in (predicted, noise_like(predicted, 3), noise_like(predicted, 4)):
        typical = max(abs(dot(predicted, r)), math.sqrt(dot(predicted, predicted) * dot(r, r) / r.numel()))
        errors.append(abs(dot(predicted, r) - dot(x, adjoint(r))) / (typical or 1.0))
    return math.nan if any(map(math.isnan, errors)) else max(errors)


def _shapes(shapes: list[tuple[int, ...]]) -> str:
    return f"shape {shapes[0]}" if len(shapes) == 1 else f"the shapes {shapes}"
