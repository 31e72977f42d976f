"""The data step of half-quadratic splitting, which the learned prior alternates with its network.

It is solved by conjugate gradients, with a Wiener filter as the preconditioner. The filter alone would be exact for a
periodic image with no missing pixels and no transfer function.
"""

import torch
from torch import Tensor

from restoration.arrays.crops import LARGE_PIXELS
from restoration.arrays.missing import may_have_missing
from restoration.model.problem import Problem
from restoration.solvers.grid import PeriodicGrid


class DataStep:
    """Minimises ‖predict(x) − y‖² + α‖x − z‖² over x, where the transfer function is linearised at z."""

    def __init__(self, problem: Problem) -> None:
        assert problem.model is not None
        self._problem, self._curve, self._white = problem, problem.model.curve, problem.model.white
        grid = PeriodicGrid(problem)
        self._fourier, self._blur_power, self._inverse = grid.fourier, grid.blur_power, grid.blur.zero_()
        # Touching newly allocated memory costs more than a pass over it. The buffers are therefore kept between
        # calls, and a large image goes through them one channel at a time.
        self._at_once = 1 if problem.observed[0].numel() > LARGE_PIXELS else len(problem.observed)
        self._images = [torch.empty_like(problem.observed[: self._at_once]) for _ in range(2)]
        self._scenes = [torch.empty_like(problem.start[: self._at_once]) for _ in range(3)]
        self._weights, self._result = torch.empty_like(self._images[0]), torch.empty_like(problem.start)
        self._has_gaps = may_have_missing(problem.observed)

    def _linearise(self, y: Tensor, z: Tensor, misfit: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """Linearise the model at z, and write the weighted residual, in linear values, to `misfit`.

        Returns the squared weight of each pixel and the transfer function's slope at z; None stands for all ones.
        """
        curve, weights = self._curve, None
        self._problem.operator.forward(z if curve is None else curve.to_light(z), misfit)
        predicted = misfit if curve is None else curve.to_stored(misfit)
        per_linear = None if curve is None else curve.slope(predicted).reciprocal_()
        torch.sub(y, predicted, out=misfit)
        if self._white is not None:
            # A saturated pixel counts only if the prediction is darker than it. NaN fails both comparisons.
            weights = torch.lt(y, self._white, out=self._weights)
            torch.maximum(weights, torch.ge(misfit, 0, out=self._images[1]), out=weights)
        elif self._has_gaps:
            weights = torch.eq(y, y, out=self._weights)
        if self._has_gaps:
            misfit.nan_to_num_(0.0)
        if curve is None or per_linear is None:
            if weights is not None:
                misfit.mul_(weights)
            return weights, None
        if weights is not None:
            per_linear.mul_(weights)
        misfit.mul_(per_linear)
        return per_linear.square_(), curve.slope(z)

    def __call__(self, z: Tensor, penalty: Tensor, steps: int) -> Tensor:
        """Return x after `steps` iterations from z, with α = `penalty`. The next call overwrites the result.

        The step sizes stay on the device, so that the host never has to wait for it.
        """
        penalty = penalty.reshape(()).to(z.dtype)
        torch.add(self._blur_power, penalty, out=self._inverse.real).reciprocal_()
        parts = (image.split(self._at_once) for image in (self._problem.observed, z, self._result))
        for y, start, out in zip(*parts, strict=True):
            self._solve(y, start, out, penalty, steps)
        return self._result

    def _solve(self, y: Tensor, z: Tensor, out: Tensor, penalty: Tensor, steps: int) -> None:
        operator, (image, spare), (residual, direction, work) = self._problem.operator, self._images, self._scenes
        weights, gain = self._linearise(y, z, image)

        def back_project(to: Tensor) -> Tensor:
            operator.adjoint(image, to)
            return to if gain is None else to.mul_(gain)

        back_project(residual)
        x, last_size = z, None
        for count in range(1, steps + 1):
            self._fourier.filter(residual, self._inverse, work)
            size = _dot(residual, work)
            if last_size is not None:
                work.addcmul_(direction, _ratio(size, last_size))
            direction, work = work, direction
            operator.forward(direction if gain is None else torch.mul(direction, gain, out=work), image)
            curvature = _dot(image, image if weights is None else torch.mul(image, weights, out=spare))
            step = _ratio(size, curvature.addcmul_(penalty, _dot(direction, direction)))
            x = torch.addcmul(x, direction, step, out=out)
            if count == steps:
                break
            last_size = size
            if weights is not None:
                image.mul_(weights)
            residual.addcmul_(back_project(work).addcmul_(direction, penalty), step, value=-1)
        if x is z:
            out.copy_(z)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return first.view(-1).dot(second.view(-1))


def _ratio(size: Tensor, other: Tensor) -> Tensor:
    """Return size / other, or 0 if the residual has vanished, so that the remaining iterations change nothing."""
    return (size / other).nan_to_num_(0.0, 0.0, 0.0).clamp_(min=0)
