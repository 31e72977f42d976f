"""Steps that give back to the result some of what the solution leaves unexplained."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from restoration.arrays.soft_masks import feathered
from restoration.model.problem import Solution
from restoration.steps.base import Step


@dataclass(frozen=True)
class KeptResidual(Step):
    """Adds y − Ax to the solution x, so that the result is the input plus the sharpening x − Ax.

    Processed data have been denoised already, and their noise cannot be told from their finest detail. This step keeps
    a cautious, strong regularizer from removing any of that detail.
    """

    def after(self, picture: Tensor, kept: Any, solution: Solution | None) -> Tensor:
        return picture if solution is None else picture.add_(solution.misfit().to(picture.dtype))


@dataclass(frozen=True)
class KeptFlux(Step):
    """Scales the solution so that, averaged over a wide neighbourhood, it explains as much light as was measured.

    Under the Poisson loss a regularizer dims the solution, by several per cent where photons are few.
    """

    dark: float  # The camera's offset, which is not scaled.
    reach: int  # The neighbourhood is a box of this radius in pixels, applied twice.

    def after(self, picture: Tensor, kept: Any, solution: Solution | None) -> Tensor:
        if solution is None:
            return picture
        observed = solution.problem.observed
        predicted = solution.problem.predict(solution.x).masked_fill_(observed.isnan(), 0)
        measured, explained = (
            feathered(feathered(part, self.reach), self.reach) for part in (observed.nan_to_num(0.0), predicted)
        )
        ratio = torch.where(explained > solution.problem.poisson_floor, measured / explained, 1)
        return picture.sub_(self.dark).mul_(ratio.to(picture.dtype)).add_(self.dark)
