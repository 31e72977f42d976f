"""What a recipe gives: all that a request leaves open, settled for one image."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from osga_torch.box import Box, has_float64, make_box
from restoration.choose.sensor import Footing, Sensor
from restoration.learned.judge import Verdict
from restoration.model.losses import LOSSES
from restoration.model.problem import Model, Problem, blur_problem
from restoration.model.regularizers import regularizer_type
from restoration.psf.kernel import Psf
from restoration.request import Request
from restoration.steps.base import Passage, Step


class Action(Enum):
    """What the pipeline does with an image."""

    SOLVE = "solve"  # Solve the plan's own problem.
    COPY = "copy"  # Return the input unchanged, except that missing pixels are filled.
    FUSE = "fuse"  # Solve each of the plan's components, and blend the results with the input.


class Method(NamedTuple):
    regularizer: str
    solver: str
    lam: float
    # For the learned prior: the noise's σ, and the range of the values, as the model sees them.
    sigma: float = 0.0
    contrast: float = 0.0
    outside_credit: float = 0.0  # See `Model`.
    overshoot: float = 0.0  # Likewise. A job that was begun with none must end with none, or its tiles would differ.
    noise_reach: int = 0  # How many pixels away the noise is still shared.
    assurance: float = 0.0  # Added to the judge's logits, which see only what is near, if the PSF is surely right.


class Hints(NamedTuple):
    """For the very pixels that the recipe saw, so no record stores them."""

    start: Tensor | None = None
    stop_at: int | None = None
    watches_peaks: bool = False  # Warn if the upper bound cuts them off.
    verdict: Verdict | None = None  # The judge's, on this rival's result.
    n_iter: int = 0  # The iterations that that result took.


@dataclass(frozen=True, kw_only=True)
class Plan:
    psf: Psf
    bounds: tuple[float, float]
    sensor: Sensor
    method: Method
    steps: tuple[Step, ...] = ()  # On the stored values. Those that the sensor calls for follow them.
    rivals: "tuple[Plan, ...] | None" = None  # To be solved in its place, and blended. With none, nothing is done.
    trust: float | None = None  # The confidence to report where no judge has a say. A measurement has none.
    motion: tuple[float, float] | None = None  # Length and degrees, if the PSF is a straight motion that was found.
    findings: tuple[str, ...] = ()
    kind: str | None = None
    hints: Hints = field(default=Hints(), repr=False)

    @property
    def action(self) -> Action:
        return Action.SOLVE if self.rivals is None else Action.FUSE if self.rivals else Action.COPY

    @property
    def components(self) -> "tuple[Plan, ...]":
        return self.rivals or ()

    def summary(self) -> "Plan":
        return replace(self, hints=Hints(), rivals=self.rivals and None)

    def with_sensor(self, **facts: Any) -> "Plan":
        return replace(self, sensor=self.sensor._replace(**facts))

    def with_method(self, **settings: Any) -> "Plan":
        return replace(self, method=self.method._replace(**settings))

    def with_step(self, step: Step) -> "Plan":
        return replace(self, steps=(*self.steps, step))

    def within(self, window: Sequence[slice], shape: Sequence[int]) -> "Plan":
        """For that part of a (depth, height, width) image."""
        rivals = self.rivals and tuple(rival.within(window, shape) for rival in self.rivals)
        steps = tuple(step.within(window) for step in self.steps)
        return replace(self, psf=self.psf.within(window, shape), steps=steps, rivals=rivals, hints=Hints())

    def over(self, window: Sequence[slice], shape: Sequence[int]) -> "Plan":
        """From the plan for that part of an image to one for all of it."""
        rivals = self.rivals and tuple(rival.over(window, shape) for rival in self.rivals)
        steps = tuple(step.within([slice(-part.start, None) for part in window]) for step in self.steps)
        return replace(self, psf=self.psf.over(window, shape), steps=steps, rivals=rivals, hints=Hints())

    def reduced(self, shrink: int) -> "Plan":
        """For the image at a size that is `shrink` times smaller."""
        steps = tuple(step.reduced(shrink) for step in self.steps)
        return replace(self, psf=self.psf.enlarged(1 / shrink), steps=steps).with_method(
            sigma=self.method.sigma / shrink
        )

    def leaning(self, like: Tensor) -> Tensor | None:
        """See `Step`. At most one step has any."""
        return next((leaning for step in self.steps if (leaning := step.leaning(like)) is not None), None)

    def saying(self, *findings: str) -> "Plan":
        return replace(self, findings=(*self.findings, *findings))

    @property
    def is_learned(self) -> bool:
        return not regularizer_type(self.method.regularizer).has_objective

    def _footing(self, request: Request) -> Footing:
        if self.is_learned:
            return self.sensor.for_network(request.loss, self.method.contrast)
        return self.sensor.for_objective(request.loss)

    def passage(self, observed: Tensor, request: Request) -> Passage:
        return Passage([*self.steps, *self._footing(request).steps], observed, self.model(request, observed))

    def screened(self, observed: Tensor, request: Request) -> Tensor:
        """After its own steps: still the stored values, with NaN at the pixels that say nothing of the scene."""
        return Passage(self.steps, observed, self.model(request, observed)).values

    def for_model(self, screened: Tensor, request: Request) -> Tensor:
        """The values that the model is to fit."""
        return replace(self, steps=()).passage(screened, request).values

    def problem(self, passage: Passage, request: Request) -> Problem:
        values = passage.values
        needs_float64 = request.needs_float64 and has_float64(values.device)
        model, hints = self.model(request, values), self.hints
        problem = blur_problem(values.double() if needs_float64 else values, model, self.method.lam, hints.start)
        problem.keep_start |= hints.stop_at is not None
        problem.wants_head_start = request.runs_until_settled
        return problem

    def picture(self, x: Tensor, passage: Passage, problem: Problem) -> Tensor:
        """From a solution of the problem, back through the steps."""
        problem.solution = x
        picture = passage.back(problem.picture(x).to(passage.values.dtype, copy=True), problem)
        return rounded_box(*self.bounds, picture.dtype).clip_(picture)

    def model(self, request: Request, like: Tensor) -> Model:
        footing, method = self._footing(request), self.method

        def converted(*levels: float) -> list[float]:
            values = torch.tensor(levels, dtype=torch.float64, device="cpu")
            return functools.reduce(lambda so_far, step: step.converted(so_far), footing.steps, values).tolist()

        lower, upper = converted(max([self.bounds[0], *(step.floor for step in self.steps)]), self.bounds[1])
        if LOSSES[footing.loss].counts_photons or regularizer_type(method.regularizer).needs_light:
            lower = max(lower, 0.0)
        # Under clipped pixels the scene may be any brighter.
        upper = max(upper, lower) if self.sensor.white is None else math.inf
        return Model(
            psf=self.psf if self.psf.varies else self.psf.at_centre(),
            boundary=request.boundary,
            loss=footing.loss,
            regularizer=method.regularizer,
            box=rounded_box(lower, upper, like.dtype),
            weights=request.weights,
            backend=request.backend,
            outside_credit=method.outside_credit,
            overshoot=method.overshoot,
            sigma=method.sigma,
            contrast=method.contrast,
            curve=footing.curve,
            white=None if footing.white is None else like.new_tensor(converted(footing.white)).item(),
        )


@functools.lru_cache(maxsize=16)
def rounded_box(lower: float, upper: float, dtype: torch.dtype) -> Box:
    """Cached, since each trial model asks for it, and it costs as much as an iteration on a small image."""
    return make_box(lower, upper, torch.empty((), dtype=dtype, device="cpu"))
