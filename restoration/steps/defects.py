"""The step that leaves out the pixels of a measurement that hold no light from the scene."""

from dataclasses import dataclass

from torch import Tensor

from restoration.arrays.missing import any_missing
from restoration.arrays.noise import quantiles
from restoration.model.problem import Model, Solution
from restoration.steps.base import Step
from restoration.steps.outliers import without_cosmic_rays, without_hot_pixels
from restoration.steps.padding import find_padding, without_padding

_WELL_SEEN = 0.1  # The data determine a voxel if at least this share of its light reaches known pixels.


@dataclass(frozen=True)
class Defects(Step):
    """Treats padding, dropped planes and, if asked, hot pixels and cosmic rays as missing.

    Deep inside a gap the regularizer would only smear the gap's rim, so there the result fades to the background.
    """

    hot_pixels: bool = True
    cosmic_rays: bool = False

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, float]:
        values = without_padding(values)
        if self.cosmic_rays:
            values = without_cosmic_rays(values, model.psf)
        if self.hot_pixels:
            values = without_hot_pixels(values, model.psf)
        return values, quantiles(values, 0.5)[0]

    def after(self, picture: Tensor, background: float, solution: Solution | None) -> Tensor:
        if solution is None:
            return picture
        problem = solution.problem
        if problem.model is None or not problem.model.psf.is_blur or not any_missing(problem.observed):
            return picture
        seen = problem.picture(problem.back_project((~problem.observed.isnan()).to(problem.observed.dtype)))
        return picture.sub_(background).mul_(seen.div_(_WELL_SEEN).clamp_(0, 1)).add_(background)

    def unmeasured(self, observed: Tensor) -> Tensor | None:
        return find_padding(observed)
