"""The learned prior's step towards the data, by conjugate gradients with a Wiener filter as the preconditioner.

The filter alone would be exact for a periodic image with no holes and no light curve.
"""

import torch
from torch import Tensor

from restoration.arrays.missing import any_missing
from restoration.model.problem import Problem
from restoration.solvers.grid import PeriodicGrid


class DataStep:
    def __init__(self, problem: Problem) -> None:
        assert problem.model is not None
        self._problem, self._curve, white = problem, problem.model.curve, problem.model.white
        grid = PeriodicGrid(problem)
        self._fourier, self._blur_power, self._inverse = grid.fourier, grid.blur_power, grid.blur
        y = problem.observed
        self._seen = (~y.isnan()).to(y.dtype) if any_missing(y) else None
        self._y = y if self._seen is None else y.nan_to_num(0.0)
        self._clipped = None if white is None else self._y >= white
        # Kept from one stage to the next, since the first touch of new memory costs more than a pass over it.
        self._image, self._spares = torch.empty_like(y), [torch.empty_like(problem.start) for _ in range(4)]

    def exchange(self, scene: Tensor) -> Tensor:
        """A tensor that is not the last result, for one that the next step may overwrite."""
        spare, self._spares[0] = self._spares[0], scene
        return spare

    def _linearise(self, z: Tensor, misfit: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """Write the weighted misfit in light. Returns the squared weights, and the curve's slope at z."""
        problem, curve, weights = self._problem, self._curve, self._seen
        problem.operator.forward(z if curve is None else curve.to_light(z), misfit)
        predicted = misfit if curve is None else curve.to_stored(misfit)
        per_light = None if curve is None else curve.slope(predicted).reciprocal_()
        torch.sub(self._y, predicted, out=misfit)
        if self._clipped is not None:
            # A clipped pixel only says that the light was at least so bright.
            binding = (self._clipped & (misfit < 0)).logical_not_().to(misfit.dtype)
            weights = binding if weights is None else binding.mul_(weights)
        if curve is None or per_light is None:
            if weights is not None:
                misfit.mul_(weights)
            return weights, None
        if weights is not None:
            per_light.mul_(weights)
        misfit.mul_(per_light)
        return per_light.square_(), curve.slope(z)

    def __call__(self, z: Tensor, stiffness: float, steps: int) -> Tensor:
        """The next call overwrites the result."""
        operator, image = self._problem.operator, self._image
        weights, gain = self._linearise(z, image)
        self._inverse.copy_((self._blur_power + stiffness).reciprocal_())
        (residual, direction, work, result), x = self._spares, z
        spare = image if weights is None else torch.empty_like(image)

        def back_project(out: Tensor) -> Tensor:
            operator.adjoint(image, out)
            return out if gain is None else out.mul_(gain)

        back_project(residual)
        last_size = 1.0
        for count in range(1, steps + 1):
            self._fourier.filter(residual, self._inverse, work)
            size = _dot(residual, work)
            if not size > 0:
                break
            if count > 1:
                work.add_(direction, alpha=size / last_size)
            direction, work = work, direction
            operator.forward(direction if gain is None else torch.mul(direction, gain, out=work), image)
            bend = _dot(image, image if weights is None else torch.mul(image, weights, out=spare))
            bend += stiffness * _dot(direction, direction)
            x = torch.add(x, direction, alpha=size / bend, out=result)
            if count == steps:
                break
            last_size = size
            if weights is not None:
                image.mul_(weights)
            residual.sub_(back_project(work).add_(direction, alpha=stiffness), alpha=size / bend)
        return x


def _dot(first: Tensor, second: Tensor) -> float:
    return first.view(-1).dot(second.view(-1)).item()
