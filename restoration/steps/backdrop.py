"""An even glow behind the sample of a stack."""

from dataclasses import dataclass

from torch import Tensor

from restoration.arrays.missing import block_means
from restoration.arrays.noise import quantiles
from restoration.model.problem import Model, Solution
from restoration.steps.base import Step

BLOCK = 8  # The glow is measured in cubes of this side, in voxels.
DARKEST = 0.05  # Its level is this quantile of the cubes' means.


def block_levels(stack: Tensor, *shares: float) -> list[float]:
    """Return quantiles of the means of small cubes, which have little noise. Missing voxels are ignored."""
    depth, height, width = (min(size, BLOCK) for size in stack.shape[1:])
    planes = block_means(stack, (height, width), least_known=0.5).unfold(1, depth, depth)
    return quantiles(planes.nanmean(-1), *shares)


@dataclass(frozen=True)
class Backdrop(Step):
    """Makes an even glow the lower bound. Otherwise the solver would explain it by light from beyond the stack.

    A frame of a time-lapse that is darker than the one that gave the level is lifted to that level for the solve.
    """

    level: float

    @property
    def floor(self) -> float:
        return self.level

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, Tensor]:
        lift = values.new_tensor(max(self.level - block_levels(values, DARKEST)[0], 0))
        return values + lift, lift

    def after(self, picture: Tensor, lift: Tensor, solution: Solution | None) -> Tensor:
        return picture.sub_(lift)
