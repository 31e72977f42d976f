"""All that a request leaves open, settled for one image; and the way from its pixels to the model's, and back."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from osga_torch.box import Box, make_box
from restoration.choose.shared.box import enclosing
from restoration.model.light import Curve, light_curve
from restoration.model.losses import LOSSES, NOISES
from restoration.model.problem import Model
from restoration.model.regularizers import regularizer_type
from restoration.psf.kernel import ChannelPsfs, Psf
from restoration.request import Request
from restoration.steps.defects import without_hot_pixels, without_padding
from restoration.steps.impulses import without_impulses

_MOST_FINDINGS = 6
_SQUARE = 2.0  # Under its root, photon noise is as strong everywhere.


@functools.lru_cache(maxsize=16)
def _rounded_box(lower: float, upper: float, dtype: torch.dtype) -> Box:
    """Cached, since each trial model asks for it, and it costs as much as an iteration on a small image."""
    return make_box(lower, upper, torch.empty((), dtype=dtype, device="cpu"))


@dataclass(frozen=True, kw_only=True)
class Choices:
    """A job's record stores every field but the last two. One that is added needs a default that changes nothing."""

    psf: Psf
    motion: tuple[float, float] | None = None  # Length and degrees, if the PSF is a straight motion that was found.
    psf_error: float = 0.0  # The noise that a found PSF's faults amount to, as a share of the range.
    bounds: tuple[float, float]
    noise: str
    regularizer: str
    solver: str
    lam: float
    gamma: str | float | None = None
    offset: float = 0.0  # Taken off before the solve, and put back after it.
    white: float | None = None  # Pixels from this value up are clipped.
    drops_defects: bool = False
    drops_streaks: bool = False
    leaves_as_is: bool = False
    outside_credit: float = 0.0
    # For the learned prior: the noise's σ, and the range of the values, as the model sees them.
    sigma: float = 0.0
    contrast: float = 0.0
    findings: tuple[str, ...] = ()
    # What the search for λ learned about the solve. Both hold only for the very pixels that it saw.
    start: Tensor | None = field(default=None, repr=False)
    stop_at: int | None = None

    @property
    def has_objective(self) -> bool:
        return regularizer_type(self.regularizer).has_objective

    @property
    def _evens_noise(self) -> bool:
        """The learned prior knows only Gaussian noise, so it sees the root of photon counts."""
        return self.noise == "poisson" and not self.has_objective

    def _loss(self, request: Request) -> str:
        return request.loss or ("l2" if self._evens_noise else NOISES[self.noise])

    def _curve(self) -> Curve | None:
        return light_curve(_SQUARE, self.contrast or 1.0) if self._evens_noise else light_curve(self.gamma)

    def screened(self, observed: Tensor, request: Request) -> Tensor:
        """With NaN at the pixels that say nothing of the scene."""
        if self.noise == "salt-pepper" and request.loss is None:
            observed = without_impulses(observed)
        return without_hot_pixels(without_padding(observed), self.psf) if self.drops_defects else observed

    def for_model(self, screened: Tensor, request: Request) -> Tensor:
        """The values that the model is to fit."""
        if self.white is not None and self.has_objective and (screened < self.white).any():
            screened = screened.masked_fill(screened >= self.white, math.nan)
        values = self._converted(screened)
        return values.clamp(min=0) if LOSSES[self._loss(request)].counts_photons else values

    def _converted(self, stored: Tensor) -> Tensor:
        values, curve = stored - self.offset if self.offset else stored, self._curve()
        if curve is not None and self._evens_noise:
            return curve.to_stored(values.clamp(min=0))
        return curve.to_light(values) if curve is not None and self.has_objective else values

    def from_model(self, x: Tensor) -> Tensor:
        """In place or not; within the bounds."""
        curve = self._curve()
        if curve is not None and self._evens_noise:
            x = curve.to_light(x)
        elif curve is not None and self.has_objective:
            x = curve.to_stored(x)
        is_plain = curve is None and not self.offset and self.white is None
        return x if is_plain else make_box(*self.bounds, x).clip_(x.add_(self.offset))

    def model(self, request: Request, like: Tensor) -> Model:
        lower, upper = self.bounds
        if self.offset or self._curve() is not None:
            lower, upper = self._converted(torch.tensor(self.bounds, dtype=torch.float64, device="cpu")).tolist()
        loss = self._loss(request)
        if LOSSES[loss].counts_photons or regularizer_type(self.regularizer).needs_light:
            lower = max(lower, 0.0)
        white = None if self.white is None else self._converted(like.new_tensor([self.white])).item()
        return Model(
            psf=self.psf,
            boundary=request.boundary,
            loss=loss,
            regularizer=self.regularizer,
            box=_rounded_box(lower, max(upper, lower) if white is None else math.inf, like.dtype),
            weights=request.weights,
            backend=request.backend,
            outside_credit=self.outside_credit,
            sigma=self.sigma,
            contrast=self.contrast,
            curve=None if self.has_objective else self._curve(),
            white=None if self.has_objective else white,
        )


def reported(choices: list[Choices], request: Request, is_batch: bool) -> dict[str, Any]:
    """The fields of a result that say what was used. For a batch, what was estimated is a list by image."""

    def each(name: str, estimated: bool) -> Any:
        values = [getattr(one, name) for one in choices]
        return values if estimated and is_batch else values[0]

    def shared(name: str) -> Any:
        return each(name, len({getattr(one, name) for one in choices}) > 1)

    psf = each("psf", request.finds_psf or isinstance(request.psf, ChannelPsfs))
    findings = dict.fromkeys(sentence for one in choices for sentence in one.findings)
    return {
        "lam": each("lam", request.finds_lam),
        "bounds": enclosing([one.bounds for one in choices]),
        "motion": each("motion", request.finds_psf),
        "psf": [one.centred() for one in psf] if isinstance(psf, list) else psf.centred(),
        "findings": " ".join(list(findings)[:_MOST_FINDINGS]),
        **{name: shared(name) for name in ("solver", "noise", "regularizer", "gamma")},
    }
