"""`result.checks`: the residual, the flux, and the resolution before and after.

The flux is summed over the whole image. The others are measured on one crop, and only when they are first asked for.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from restoration.arrays.crops import Window
from restoration.arrays.missing import any_missing, fill_missing, holds_no_data
from restoration.choose.plan import Action, Plan
from restoration.provenance.residual import Fit, checked_window
from restoration.provenance.resolution import psf_width, restored_width
from restoration.psf.kernel import Psf
from restoration.request import Request
from restoration.result import Restoration
from restoration.steps.impulses import Impulses, without_impulses

CHECKS = ("residual", "flux", "resolution_before", "resolution_after")


class Figures(NamedTuple):
    """The checks of one image or tile. NaN stands for what could not be measured."""

    input_sum: float = math.nan  # Both sums leave out the pixels that the input lacks.
    result_sum: float = math.nan
    contrast: float = 0.0  # The standard deviation of the crop on which the rest was measured.
    residual: float = math.nan
    resolution_before: float = math.nan
    resolution_after: float = math.nan

    @property
    def flux(self) -> float:
        """The result's sum over the input's."""
        return self.result_sum / self.input_sum if self.input_sum else math.nan


@dataclass(frozen=True, kw_only=True)
class Excerpt:
    """The little that is kept of an image and its result, so that their checks can be computed later."""

    sums: Tensor  # Of the input and of the result.
    observed: Tensor  # This and the next three are for the crop.
    restored: Tensor
    confidence: Tensor | None
    psf: Psf
    gamma: str | float | None
    has_impulses: bool
    solved: Fit | None  # The solver's own fit, if the solver saw the user's data.

    @classmethod
    def of(
        cls, observed: Tensor, result: Restoration, plan: Plan, request: Request, core: Window, checked: Window | None
    ) -> "Excerpt":
        """Return the excerpt of a (channels, depth, height, width) image or tile, with its result and its plan.

        The flux is summed over the window `core`, and the crop is taken from within `checked`, if there is one.
        """
        before, after = observed[:, *core], result.image[:, *core]
        after = after.masked_fill(before.isnan(), 0) if any_missing(before) else after
        checked = checked or (slice(0, 1),) * 3
        inner = checked_window(observed[:, *checked], plan.psf)
        window = tuple(slice(a.start + b.start, a.start + b.stop) for a, b in zip(checked, inner, strict=True))
        is_plain_solve = plan.action is Action.SOLVE and plan.denoising is None and not plan.is_learned
        is_fused = any(one.action is Action.FUSE for one in plan.for_each_region) and result.confidence is not None
        return cls(
            sums=torch.stack([before.nansum(), after.nansum()]),
            observed=observed[:, *window].clone(),
            restored=result.image[:, *window].clone(),
            confidence=result.confidence[window[1:]].clone() if is_fused else None,
            psf=plan.psf.within(window, observed.shape[1:]),
            gamma=plan.sensor.gamma,
            has_impulses=Impulses() in plan.steps,
            solved=result.fit if is_plain_solve and request.amount == 1 else None,
        )

    @property
    def _data(self) -> Tensor:
        return without_impulses(self.observed) if self.has_impulses else self.observed

    @torch.no_grad()
    def fit(self) -> Fit:
        """Return the data and the re-blurred result, on the crop."""
        return self.solved or Fit.of_picture(self._data, self.restored, self.psf, self.gamma, self.confidence)

    @torch.no_grad()
    def figures(self) -> Figures:
        """Return the checks."""
        input_sum, result_sum = self.sums.tolist()
        if holds_no_data(data := self._data):
            return Figures(input_sum, result_sum)
        before, after = (fill_missing(image).mean(0).cpu().double().numpy() for image in (data, self.restored))
        width = psf_width(self.psf)
        new_width = width if (before == after).all() else restored_width(before, after, self.psf)
        return Figures(input_sum, result_sum, float(before.std()), self.fit().in_units_of_noise(), width, new_width)


def changing_part(request: Request, window: Window, shape: tuple[int, ...]) -> Window | None:
    """Return the part of an image's window that lies in the first region, in the window's own pixels, or None.

    Without a region, that is all of the window.
    """
    region = request.regions[0].window(shape) if request.regions else window
    part = tuple(
        slice(max(inner.start, outer.start) - outer.start, min(inner.stop, outer.stop) - outer.start)
        for inner, outer in zip(region, window, strict=True)
    )
    return part if all(one.start < one.stop for one in part) else None


def of_tiles(tiles: list[Figures]) -> Figures:
    """Return the checks of an image from those of its tiles: the sums of all, and the rest from the most detailed."""
    return max(tiles, key=lambda tile: tile.contrast)._replace(
        input_sum=sum(tile.input_sum for tile in tiles), result_sum=sum(tile.result_sum for tile in tiles)
    )


def as_checks(images: tuple[Figures, ...], is_batch: bool) -> dict[str, Any]:
    """Return the public dictionary. In a batch each entry is a list by image, and None stands for "not measured"."""
    columns = {name: [getattr(image, name) for image in images] for name in CHECKS}
    columns = {name: [one if math.isfinite(one) else None for one in values] for name, values in columns.items()}
    return columns if is_batch else {name: values[0] for name, values in columns.items()}
