"""The misfit of the re-blurred result, in units of the noise."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from restoration.arrays.crops import CROP_PIXELS, Window, informative_window
from restoration.arrays.missing import fill_missing
from restoration.choose.shared.photons import fit_photons
from restoration.kernels import select_backend
from restoration.model.light import light_curve
from restoration.model.operators import blur_operator, interior
from restoration.model.problem import Problem
from restoration.noise.estimation import estimate_noise
from restoration.psf.kernel import Psf

_CHECKED_WHOLE = 640**2  # Up to so many pixels, choosing a crop would be a visible share of a short solve.
_FOR_STACKS = 4  # The crop of a stack has this many times the pixels of a plane's.


def checked_window(image: Tensor, psf: Psf) -> Window:
    """Return the window on which a (channels, depth, height, width) image is checked. A small one is checked whole."""
    if image[0].numel() <= _CHECKED_WHOLE:
        return tuple(slice(0, size) for size in image.shape[1:])
    is_stack = image.shape[1] > 1
    return informative_window(image, (1, 1, 1) if is_stack else psf.shape, CROP_PIXELS * _FOR_STACKS**is_stack)


class Fit(NamedTuple):
    """A crop of the data, with NaN at the pixels that were left out, and what the result predicts for it."""

    measured: Tensor
    predicted: Tensor

    @classmethod
    def of_solution(cls, problem: Problem, x: Tensor) -> "Fit":
        """Return the fit of a solver's solution, which includes the light from beyond the image's faces."""
        assert problem.model is not None
        window = checked_window(problem.observed, problem.model.psf)
        return cls(problem.observed[:, *window].clone(), problem.predict(x)[:, *window].clone())

    @classmethod
    def of_picture(
        cls, observed: Tensor, restored: Tensor, psf: Psf, gamma: str | float | None, confidence: Tensor | None
    ) -> "Fit":
        """Return the fit of a finished picture, away from its edges. It counts as sharp where `confidence` is 0."""
        restored, curve = fill_missing(restored), light_curve(gamma)
        blurred = torch.empty_like(restored)
        blur = blur_operator(psf, "reflect", select_backend("torch", restored).image, restored)
        blur.forward(curve.to_light(restored) if curve else restored, blurred)
        blurred = curve.to_stored(blurred) if curve else blurred
        blurred = blurred if confidence is None else restored.lerp(blurred, confidence)
        margins = [
            (min(before, size // 4), min(after, size // 4))
            for (before, after), size in zip(psf.margins, observed.shape[1:], strict=True)
        ]
        return cls(interior(observed, margins), interior(blurred, margins))

    @property
    def misfit(self) -> Tensor:
        """The data minus the prediction."""
        return self.measured - self.predicted

    def in_units_of_noise(self) -> float:
        """Return the RMS of the misfit over the RMS of the noise, or NaN if there is a misfit and no noise."""
        misfit = self.misfit.cpu().double().square().nanmean().item()
        variance = misfit and _noise_variance(self.measured)
        return misfit and (math.sqrt(misfit / variance) if variance > 0 else math.nan)


def _noise_variance(image: Tensor) -> float:
    """Return the mean variance of the pixels' noise, estimated from the image alone."""
    values = image[~image.isnan()].cpu().double().numpy()
    if not len(values) or not (scale := float(np.abs(values).max())):
        return 0.0
    image, values = image / scale, values / scale  # Squares of the image's own units might overflow.
    noise = estimate_noise(image)
    if noise.luma.is_white and (photons := fit_photons(image)) is not None:
        return scale**2 * photons.gain * (values.mean() - photons.offset)
    return scale**2 * noise.per_channel.sigma**2 * float(np.square(noise.gain_at(values)).mean())
