"""All that blind deblurring knows about noise. No other part of it measures noise, or sets a plan's noise level.

Images are (channels, 1, height, width), with NaN where a pixel is missing. If the photo had strong correlated noise,
`choose.photo.noise` has removed it, and the plan's sensor records its level. What is left is taken to be white.
"""

from torch import Tensor
from torch.nn import functional

from restoration.arrays.noise import quietest_sigma
from restoration.choose.plan import Plan
from restoration.choose.shared.strength import with_noise_level
from restoration.request import Request

SIGNIFICANT = 4  # Standard deviations. Noise alone seldom moves a pixel this far.
_MIN_SIGMA = 2e-3  # Grey levels. Rounding to 8 bits and a kernel's own errors leave about this much in any photo.
_MIN_STRUCTURE = 1.5  # Ratio of variances. Block means that vary no more than this over white noise's show no scene.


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


def with_trial_noise(image: Tensor, plan: Plan, request: Request) -> Plan:
    """Return the plan with the learned prior, and with the noise level of `image` plus its kernel's error."""
    return with_noise_level(image, plan, request)
