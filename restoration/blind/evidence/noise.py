"""All that blind deblurring knows about noise. No other part of it measures noise, or sets a plan's noise level.

Images are (channels, 1, height, width), with NaN where a pixel is missing. The noise is taken to be white, except in
`with_coarse_noise`.
"""

from torch import Tensor
from torch.nn import functional

from restoration.arrays.noise import estimate_sigma, quietest_sigma
from restoration.choose.plan import Plan
from restoration.choose.shared.strength import with_noise_level
from restoration.model.problem import value_range
from restoration.request import Request

SIGNIFICANT = 4  # Standard deviations. Noise alone seldom moves a pixel this far.
_MIN_SIGMA = 2e-3  # Grey levels. Rounding to 8 bits and a kernel's own errors leave about this much in any photo.
_MIN_STRUCTURE = 1.5  # Ratio of variances. Block means that vary no more than this over white noise's show no scene.
_HALVED_NOISE = 0.8  # Ratio of the level at half size to that at full size. White noise has 0.5, and texture about 1.
_GRAIN = 1.6  # Ratio of the grain to its level at half size. It is 2 for white noise, but some of that level is scene.
_VISIBLE_NOISE = 0.02  # Fraction of the value range. Weaker noise is not worth changing a sharp photo for.


def noise_sigma(plane: Tensor) -> float:
    """Return the noise's standard deviation in an image or a (height, width) plane, from its smoothest patches."""
    return quietest_sigma(plane[None, None] if plane.ndim == 2 else plane)


def floored_sigma(plane: Tensor) -> float:
    """Return `noise_sigma`, but never so little that a filter which divides by it becomes unstable."""
    return max(noise_sigma(plane), _MIN_SIGMA)


def is_only_noise(plane: Tensor) -> bool:
    """Return whether a (height, width) plane is blank, or varies over 4×4 blocks no more than white noise does."""
    block_variance = 16 * functional.avg_pool2d(plane[None], 4).var()
    return bool(plane.amin() == plane.amax() or block_variance < _MIN_STRUCTURE * plane.var())


def is_visibly_noisy(image: Tensor) -> bool:
    """Return whether an image has enough noise to be worth denoising.

    Fine texture can pass for noise. But noise is weaker at half size, and texture is not.
    """
    sigma = noise_sigma(image)
    if min(image.shape[2:]) < 2 or sigma <= _VISIBLE_NOISE * value_range(image):
        return False
    return noise_sigma(functional.avg_pool2d(image, 2)) < _HALVED_NOISE * sigma


def with_trial_noise(image: Tensor, plan: Plan, request: Request) -> Plan:
    """Return the plan with the learned prior, and with the noise level of `image` plus its kernel's error."""
    return with_noise_level(image, plan, request)


def with_coarse_noise(image: Tensor, plan: Plan) -> Plan:
    """Return the plan with its noise level raised to that which the image shows at half size.

    Compression and in-camera denoising remove the finest noise and leave a coarser grain. Defocus leaves little else
    at that scale, so the grain can be measured there.
    """
    if not plan.is_learned or plan.sensor.noise != "gaussian":
        return plan
    coarse = _GRAIN * estimate_sigma(functional.avg_pool2d(image, 2))
    return plan.with_method(sigma=max(plan.method.sigma, coarse))
