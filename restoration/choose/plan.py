"""`Plan`: the record of every choice that a request leaves open, made for one image by a recipe.

A plan is immutable, and its methods only derive other plans. `choose.problems` turns one into a solver's problem.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

from torch import Tensor

from restoration.choose.sensor import Sensor
from restoration.learned.denoising import Denoising
from restoration.learned.fusion_network import Assessment
from restoration.model.regularizers import regularizer_type
from restoration.psf.kernel import Psf
from restoration.steps.base import Step
from restoration.steps.frame import Reduced


class Action(Enum):
    """What the pipeline does with an image."""

    SOLVE = "solve"  # Solve the plan's own problem.
    COPY = "copy"  # Return the input unchanged, except that missing pixels are filled.
    DENOISE = "denoise"  # Return the input after the plan's denoising, with missing pixels filled.
    APPLY_STEPS = "apply steps"  # Return the input after any denoising and the plan's steps, with no solve.
    FUSE = "fuse"  # Solve each of the plan's components, and blend the results with the input.
    BY_REGION = "by region"  # Carry out the first component on the first region, and so on.


class Method(NamedTuple):
    """The regularizer and the solver, with their settings."""

    regularizer: str
    solver: str
    lam: float
    sigma: float = 0.0  # For the learned prior: the noise's standard deviation, in the values that the model fits.
    contrast: float = 0.0  # For the networks: the range of those values.
    outside_credit: float = 0.0  # See `Model`.
    overshoot: float = 0.0  # See `Model`. A job that began without it must end without it, or its tiles would differ.
    accuracy: float = 0.0  # See `Model`. Jobs that were stored without it must finish without it.
    # This is added to the fusion network's logits. It is positive for a trusted PSF, and negative for a runner-up.
    logit_bias: float = 0.0
    balances_haze: bool = False  # See `Model`.
    # The versions of the networks' weights. A stored plan that names none has the first. See `weights_file`.
    fusion_version: int = 1
    prior_version: int = 1
    share: float = 1.0  # For FUSE: the share of the blend's change to the photo that is applied.


class Hints(NamedTuple):
    """Work that planning has done already. It holds only for the pixels that the recipe saw.

    Only `stop_at` is stored. No other hint may change the result, or a record could not repeat it.
    """

    stop_at: int | None = None  # The number of iterations that a hold-out test found best.
    watches_peaks: bool = False  # Whether to warn if the upper bound cuts off the result's peaks.
    assessment: Assessment | None = None  # A component's assessed result, if model selection has solved it already.
    n_iter: int = 0  # The iterations which that result took.
    denoised: Tensor | None = None  # The image after the plan's denoising.


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What to do with one image, and with which PSF, noise model, regularizer and solver."""

    action: Action = Action.SOLVE
    # For FUSE: the plans to solve, each for the image after this plan's steps. For BY_REGION: one plan for each region,
    # in the pixels of that region alone.
    components: "tuple[Plan, ...]" = ()
    psf: Psf
    bounds: tuple[float, float]
    sensor: Sensor
    method: Method
    denoising: Denoising | None = None  # Applied first of all. The rest of the plan is for the denoised image.
    steps: tuple[Step, ...] = ()  # Applied to the encoded values, before the steps that the sensor calls for.
    trust: float | None = None  # The confidence to report if there is no fusion. A measurement reports none.
    expected_gain: float | None = None  # The predicted gain over the input in dB, if anything predicts it.
    motion: tuple[float, float] | None = None  # Length and degrees, if the PSF is an estimated straight motion.
    findings: tuple[str, ...] = ()  # Sentences that tell the user what was found and what was done.
    kind: str | None = None  # "photo", "microscopy" or "astronomy". A model that the user states has none.
    hints: Hints = field(default=Hints(), repr=False)

    @property
    def is_learned(self) -> bool:
        """Return whether the regularizer is the learned prior, which minimises no objective."""
        return not regularizer_type(self.method.regularizer).has_objective

    @property
    def reduction(self) -> int:
        """Return the factor by which the plan's steps reduce the image before its components see it."""
        return math.prod(step.factor for step in self.steps if isinstance(step, Reduced))

    @property
    def for_each_region(self) -> "tuple[Plan, ...]":
        """Return the plan of each region, or only this plan if one serves the whole image."""
        return self.components if self.action is Action.BY_REGION else (self,)

    def with_sensor(self, **facts: Any) -> "Plan":
        """Return the plan with these fields of its `Sensor` replaced."""
        return replace(self, sensor=self.sensor._replace(**facts))

    def with_method(self, **settings: Any) -> "Plan":
        """Return the plan with these fields of its `Method` replaced."""
        return replace(self, method=self.method._replace(**settings))

    def with_step(self, step: Step) -> "Plan":
        """Return the plan with one more step at the end."""
        return replace(self, steps=(*self.steps, step))

    def saying(self, *findings: str) -> "Plan":
        """Return the plan with more sentences for the user."""
        return replace(self, findings=(*self.findings, *findings))

    def within(self, window: Sequence[slice], shape: Sequence[int]) -> "Plan":
        """Return the plan for a window of an image of that (depth, height, width)."""
        if self.action is Action.BY_REGION:
            return self
        factor = self.reduction
        small = (window[0], *(slice(part.start // factor, math.ceil(part.stop / factor)) for part in window[1:]))
        small_shape = (shape[0], *(math.ceil(size / factor) for size in shape[1:]))
        components = tuple(component.within(small, small_shape) for component in self.components)
        steps = tuple(step.within(window) for step in self.steps)
        return replace(self, psf=self.psf.within(window, shape), steps=steps, components=components, hints=Hints())

    def over(self, window: Sequence[slice], shape: Sequence[int]) -> "Plan":
        """Return the plan for a whole image of that shape, given that this one is for that window of it."""
        components = tuple(component.over(window, shape) for component in self.components)
        steps = tuple(step.within([slice(-part.start, None) for part in window]) for step in self.steps)
        return replace(self, psf=self.psf.over(window, shape), steps=steps, components=components, hints=Hints())

    def reduced(self, factor: int) -> "Plan":
        """Return the plan for the image at 1/factor of its size, where white noise is weaker by that factor."""
        steps, psf = tuple(step.reduced(factor) for step in self.steps), self.psf.enlarged(1 / factor)
        plan = replace(self, psf=psf, steps=steps).with_sensor(grain=self.sensor.grain / factor)
        return plan.with_method(sigma=self.method.sigma / factor)
