"""Sharpening stars to a narrower PSF that is still well sampled, rather than to single pixels.

A full deconvolution is a set of near points, and some of them are only noise. The result is therefore not the solution
itself, but the input in which each significant source's light has been gathered from the PSF into a narrow Gaussian.
All the rest, faint stars included, stays as it came, and no flux is lost.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from restoration.arrays.noise import MAD_TO_SIGMA, estimate_sigma
from restoration.arrays.soft_masks import feathered, grown, ramp
from restoration.model.problem import Solution
from restoration.steps.resolution import gaussian_blur
from restoration.steps.sky import Sky, background

SIDE_PER_WIDTH = 6  # The background is smooth over this many times the PSF's FWHM.
_SIGNIFICANT = 4.0, 8.0  # Sources come to be sharpened between these signal-to-noise ratios.


def matched_filter(above_sky: Tensor, side: int) -> Tensor:
    """Return a background-free image smoothed over the PSF's width, which is where a faint point stands out best."""
    return gaussian_blur(above_sky.nan_to_num(0.0), side / SIDE_PER_WIDTH)


@dataclass(frozen=True)
class Stars(Sky):
    """Levels the sky for the solve, and builds the result from the input and the sources that the solve found."""

    resolution: float  # A point's FWHM in the result, in pixels.
    noise: float  # The sky's standard deviation after `matched_filter`. With 0, every source is significant.
    saturation: float | None  # Stars that pass this value have flat tops, and are left as they came.

    def after(self, picture: Tensor, kept: tuple[Tensor, Tensor], solution: Solution | None) -> Tensor:
        assert solution is not None
        (values, unevenness), light = kept, (picture - self.level).clamp_(min=0)
        is_missing = solution.problem.observed.isnan()
        above_sky = (values - unevenness).sub_(self.level)
        modelled = _blurred(light, solution)
        above_sky = above_sky.where(~above_sky.isnan(), modelled)
        sharpened, is_saturated = self._sharpened_share(above_sky, values)
        above_sky = above_sky.where(is_saturated | ~is_missing, modelled)
        noise = max(estimate_sigma(above_sky), _SIGNIFICANT[0] * self.noise)  # The second holds for correlated noise.
        # In an undersampled image, light in excess of the model is a star's own peak, which must stay where it is.
        is_undersampled = self.side <= 2 * SIDE_PER_WIDTH
        absorbed = sharpened * (above_sky < modelled) if is_undersampled else sharpened
        sources, rest = _with_misfit_absorbed(light * sharpened, above_sky, absorbed, noise, solution)
        return (gaussian_blur(sources, self.resolution) + rest).add_(unevenness).add_(self.level)

    def _sharpened_share(self, above_sky: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return how much of the light at each pixel is to be sharpened, and a mask of the saturated stars' cores."""
        width = round(self.side / SIDE_PER_WIDTH)
        share, is_saturated = torch.ones_like(above_sky), torch.zeros_like(above_sky, dtype=torch.bool)
        if self.noise:
            # In a nebula or a galaxy's arm, a source must also stand out from the structure round it.
            filtered = matched_filter(above_sky, self.side)
            clutter = background(filtered.abs(), self.side).mul_(MAD_TO_SIGMA).clamp_(min=self.noise)
            share = feathered(ramp(grown(filtered / clutter, width), *_SIGNIFICANT), width // 2)
        if self.saturation is not None:
            is_saturated = values > self.saturation
            share *= 1 - feathered(grown(is_saturated.to(share.dtype), 3 * width), width)
        return share, is_saturated


def _with_misfit_absorbed(
    sources: Tensor, above_sky: Tensor, share: Tensor, noise: float, solution: Solution
) -> tuple[Tensor, Tensor]:
    """Return the sources with the misfit under them added to their flux, and the light that is still unexplained.

    No PSF is exact, and its error would show as a ring beside a bright star. So wherever the sources' own light exceeds
    the noise, that `share` of the misfit is handed back to them by one Richardson–Lucy step, which conserves flux.
    """
    light = _blurred(sources, solution).clamp_(min=0)
    misfit = above_sky - light
    size = light.hypot(light.new_tensor(max(noise, torch.finfo(light.dtype).eps * solution.problem.scale)))
    per_light = misfit / size * (light / size) * share
    gains = solution.problem.picture(solution.problem.back_project(per_light.to(solution.x.dtype)))
    return sources + sources * gains.to(sources.dtype), misfit - per_light * light


def _blurred(image: Tensor, solution: Solution) -> Tensor:
    """Return the image blurred by the problem's PSF, with no light from beyond the frame."""
    scene = torch.zeros_like(solution.x)
    solution.problem.picture(scene).copy_(image)
    return solution.problem.predict(scene).to(image.dtype)
