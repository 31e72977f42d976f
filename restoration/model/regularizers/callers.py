"""The caller's own regularizer in `reconstruct`: a convex function, or an object with a proximal operator.

Neither its convexity nor the accuracy of its proximal operator can be checked, so no lower bound is claimed with it.
"""

import inspect
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from osga_torch.modes import CallerModes
from restoration.errors import InputError
from restoration.kernels.interface import ImageKernels
from restoration.model.regularizers.base import Form, Regularizer
from restoration.model.unknowns import Unknowns

_JITTER = 10  # The size of the step off a point where autograd gives NaN, in units of the rounding error of x.


class CallersRegularizer(Regularizer):
    """Wraps the object `given`, which is always shown x in the caller's own shape and type."""

    takes_complex, is_known_convex = True, False

    def __init__(
        self,
        lam: float,
        weights: tuple[float, ...],
        kernels: ImageKernels,
        like: Tensor,
        given: Any,
        unknowns: Unknowns,
        modes: CallerModes,
    ) -> None:
        super().__init__(lam, weights, kernels, like)
        self._given, self._unknowns, self._modes = given, unknowns, modes

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        raise TypeError("nothing is known of the scale of the caller's regularizer")

    def _value(self, image: Tensor) -> Tensor:
        value = self._modes.call(self._given, self._unknowns.outward(image).clone())
        if isinstance(value, int | float):
            return image.new_tensor(value)
        # A deepinv prior returns one value for each index of the first axis.
        shapes = [(), (1,), *([self._unknowns.shape[:1]] if isinstance(self, CallersProx) else [])]
        if not isinstance(value, Tensor) or value.is_complex() or value.shape not in shapes:
            found = (
                f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise InputError(f"the regularizer must return one real number, but it returned {found}")
        return value.sum()

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        if not self.has_objective:
            return _twice(math.nan)
        return _twice(self.lam and self.lam * self._value(x).item())


class CallersFunction(CallersRegularizer):
    """A convex function of x that returns a scalar. Autograd supplies its subgradients."""

    forms, best_form = frozenset({Form.BLACK_BOX, Form.SUBGRADIENT}), Form.BLACK_BOX

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        if slope is None or not self.lam:
            return super().evaluate(x, smoothing, None)
        value, gradient = self._value_and_gradient(x)
        if not gradient.isfinite().all():
            # Autograd gives NaN at the kink of sqrt(a² + b²), for one. A gradient from just beside the kink will do.
            size = _JITTER * torch.finfo(x.dtype).eps * (x.abs().max().item() or 1.0)
            gradient = self._value_and_gradient(x + size * self._jitter)[1].nan_to_num(0.0, 0.0, 0.0)
        slope.add_(gradient, alpha=self.lam)
        return _twice(self.lam * value)

    @cached_property
    def _jitter(self) -> Tensor:
        """Positive random numbers, so that a point on the bound x ≥ 0 stays feasible."""
        return torch.rand(self.like.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(self.like)

    def _value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            point = x.detach().requires_grad_()
            value = self._value(point)
        gradient = torch.autograd.grad(value, point, allow_unused=True)[0] if value.requires_grad else None
        if gradient is None:
            raise InputError("autograd cannot go through the regularizer; write it in torch, or give it a prox method")
        return value.item(), gradient


class CallersProx(CallersRegularizer):
    """An object with a `prox` method that also gives its value when it is called, as a deepinv prior does."""

    forms, best_form = frozenset({Form.PROX}), Form.PROX

    @cached_property
    def _parameters(self) -> list[str]:
        return list(inspect.signature(self._given.prox).parameters)

    def prox(self, image: Tensor, step: float) -> Tensor:
        """Return the minimiser z of step·λ·R(z) + ½‖z − image‖², in a new tensor."""
        x, weight = self._unknowns.outward(image).clone(), step * self.lam
        if not weight:
            return image.clone()
        if "gamma" in self._parameters:
            # Some of deepinv's priors multiply gamma by `ths`, whose default is not always 1.
            result = self._given.prox(x, gamma=weight, **({"ths": 1.0} if "ths" in self._parameters else {}))
        else:
            # A denoiser for Gaussian noise of variance t stands for the proximal operator with the weight t.
            result = self._given.prox(x, math.sqrt(weight) if "sigma_denoiser" in self._parameters else weight)
        if not isinstance(result, Tensor) or result.shape != x.shape:
            found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"the regularizer's prox must return a tensor of shape {tuple(x.shape)}, not {found}")
        if not result.isfinite().all():
            raise InputError("the regularizer's prox returned NaN or infinite values")
        return self._unknowns.inward(result.detach()).clone()


class CallersProxOnly(CallersProx):
    """An object with a `prox` method and no value, such as a plug-and-play denoiser."""

    has_objective = False


def _twice(value: float) -> Tensor:
    """Return what `Regularizer.evaluate` returns when nothing is smoothed."""
    return torch.full((2,), value, dtype=torch.float64, device="cpu")


def callers_regularizer_type(given: Any) -> type[CallersRegularizer]:
    """Return the class that wraps this object."""
    if callable(getattr(given, "prox", None)):
        return CallersProx if callable(given) and getattr(given, "explicit_prior", True) else CallersProxOnly
    if callable(given):
        return CallersFunction
    raise InputError(f"regularizer must be a name, a function or an object with a prox method, not {given!r}")
