"""Second-order total generalized variation (TGV; Bredies, Kunisch and Pock, 2010).

TGV(x) is the minimum, over vector fields v, of Σ‖∇x − v‖ + 2·Σ‖Ev‖, where Ev is the symmetrised gradient of v. It keeps
edges as total variation does, but a smooth ramp costs nothing, so ramps do not turn into staircases.

Each component of v lies between two pixels, as that of ∇x does, and E takes only differences between components that
exist. The diagonal entries of Ev therefore lie on pixels, and the others on the corners between four pixels.
"""

import itertools
import math

import torch
from torch import Tensor

from osga_torch.kernels.plain import total
from restoration.kernels.interface import Differences
from restoration.kernels.plain import add_gradient_adjoint, gradient, magnitude
from restoration.model.regularizers.base import Form
from restoration.model.regularizers.convex import WithDual, largest_ratio

SECOND_ORDER_WEIGHT = 2.0  # The usual choice (Knoll, Bredies, Pock and Stollberger, 2011).


class GeneralizedVariation(WithDual):
    """TGV with one 2-norm at each pixel over all entries and channels. Its dual variable pairs with Ev.

    A vector field has the shape (rank, channels, depth, height, width). A symmetric tensor field has its diagonal
    entries first, and then each other entry once, times √2, so that its 2-norm is the Frobenius norm.
    """

    forms, best_form = frozenset({Form.GENERALIZED_VARIATION}), Form.GENERALIZED_VARIATION
    couples_channels = takes_complex = True

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        return 5 * math.sqrt(channels)

    @property
    def square_norm(self) -> float:
        """An upper bound on both ‖∇‖² and ‖E‖²."""
        return Differences(self.weights, True).square_norm

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        """Return the value for v = 0, which is an upper bound. Only a solver that also finds v can do better."""
        assert slope is None
        return self.value_with(x, x.new_zeros(len(self.axes), *x.shape)).expand(2)

    def value_with(self, x: Tensor, v: Tensor) -> Tensor:
        """Return λ·(Σ‖∇x − v‖ + 2·Σ‖Ev‖) as a float64 scalar."""
        first = magnitude(gradient(x, self.weights).sub_(v), True)
        return total(
            first.add_(magnitude(self.symmetric_gradient(v), True), alpha=SECOND_ORDER_WEIGHT) * self.local_lam
        )

    def _differences(self) -> list[tuple[int, int, int, float]]:
        """List the terms of E as (entry of Ev, component of v, axis of the difference, factor)."""
        terms = [(entry, axis, axis, self.weights[axis]) for entry, axis in enumerate(self.axes)]
        for entry, pair in enumerate(itertools.combinations(self.axes, 2), len(self.axes)):
            terms += [(entry, own, other, self.weights[other] / math.sqrt(2)) for own, other in (pair, pair[::-1])]
        return terms

    def symmetric_gradient(self, v: Tensor) -> Tensor:
        """Return Ev. Each component of v must be zero at the last index of its own axis, as that of ∇x is."""
        out = v.new_zeros(math.comb(len(v) + 1, 2), *v.shape[1:])
        for entry, component, axis, factor in self._differences():
            is_diagonal = component == axis
            if (length := v.shape[axis] - 1 - is_diagonal) > 0:
                change = v[component].narrow(axis, 0, length + 1).diff(dim=axis)
                out[entry].narrow(axis, int(is_diagonal), length).add_(change, alpha=factor)
        return out

    def symmetric_gradient_adjoint(self, field: Tensor) -> Tensor:
        """Return Eᵀ applied to a symmetric tensor field."""
        out = field.new_zeros(len(self.axes), *field.shape[1:])
        for entry, component, axis, factor in self._differences():
            is_diagonal = component == axis
            if (length := field.shape[axis] - 1 - is_diagonal) > 0:
                flux = field[entry].narrow(axis, int(is_diagonal), length)
                out[component].narrow(axis, 0, length).sub_(flux, alpha=factor)
                out[component].narrow(axis, 1, length).add_(flux, alpha=factor)
        for axis in self.axes:
            out[axis].select(axis, -1).zero_()
        return out

    def add_adjoint(self, p: Tensor, out: Tensor) -> Tensor:
        return add_gradient_adjoint(self.symmetric_gradient_adjoint(p), self.weights, out)

    def overshoot(self, p: Tensor) -> float:
        first_order = magnitude(self.symmetric_gradient_adjoint(p), True)
        return largest_ratio(first_order.maximum(magnitude(p, True) / SECOND_ORDER_WEIGHT), self.local_lam)

    def unreachable(self, image: Tensor) -> Tensor:
        for axis in self.axes:
            image = _straight_line(image, axis)
        return image

    def cancel(self, p: Tensor, image: Tensor) -> Tensor:
        p = p.clone()
        for entry, axis in enumerate(self.axes):  # Two running sums undo second differences, except for a line.
            line = _straight_line(image, axis)
            if (inner := image.shape[axis] - 2) > 0:
                sums = (image - line).cumsum(axis).cumsum(axis).narrow(axis, 0, inner)
                p[entry].narrow(axis, 1, inner).sub_(sums, alpha=self.weights[axis] ** -2)
            image = line
        return p


def _straight_line(image: Tensor, axis: int) -> Tensor:
    """Return the least-squares straight line through each row of the image along an axis."""
    size = image.shape[axis]
    ramp = (torch.arange(size, device=image.device).to(image) - (size - 1) / 2).view(-1, *[1] * (-1 - axis))
    tilt = (image * ramp).sum(axis, keepdim=True) / (size * (size**2 - 1) / 12 or 1)
    return image.mean(axis, keepdim=True) + tilt * ramp
