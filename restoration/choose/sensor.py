"""How light became the stored values, and the two ways in which a solver can be made to allow for that."""

from typing import NamedTuple

from restoration.model.light import Curve, light_curve
from restoration.model.losses import LOSSES, NOISES
from restoration.steps.base import Step
from restoration.steps.light import Clipped, Counts, LinearLight, Offset, RootOfCounts


class Footing(NamedTuple):
    """The steps that bring the data to a solver, and what its model must know of the rest."""

    steps: list[Step]
    loss: str
    curve: Curve | None = None
    white: float | None = None


class Sensor(NamedTuple):
    noise: str
    offset: float = 0.0  # The dark level.
    gamma: str | float | None = None  # The curve, if the blur acted on the light before it.
    white: float | None = None  # Pixels from this value up are clipped.

    def for_objective(self, loss: str | None) -> Footing:
        """A convex model is linear in the light, so the steps undo all else."""
        loss, steps = loss or NOISES[self.noise], self._offset
        if self.white is not None:
            steps.insert(0, Clipped(self.white))
        if self.gamma is not None and self.gamma != 1:
            steps.append(LinearLight(self.gamma))
        return Footing([*steps, Counts()] if LOSSES[loss].counts_photons else steps, loss)

    def for_network(self, loss: str | None, contrast: float) -> Footing:
        """The learned prior knows stored values with Gaussian noise. Its solver sees to the curve and the clipping."""
        if self.noise == "poisson":
            root = RootOfCounts(contrast or 1.0)
            return Footing([*self._offset, root], loss or "l2", root.curve, self.white)
        return Footing(self._offset, loss or NOISES[self.noise], light_curve(self.gamma), self.white)

    @property
    def _offset(self) -> list[Step]:
        return [Offset(self.offset)] if self.offset else []
