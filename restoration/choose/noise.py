"""Adding noise, measuring it, and finding impulses."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from restoration.errors import InputError, check_choice
from restoration.options import NOISES

_MEDIAN_OF_NORMAL = 0.6745
_MOST_SAMPLES = 1 << 18


def add_noise(image: Tensor, kind: str, level: float, generator: torch.Generator | None = None) -> Tensor:
    """`level` is σ for `gaussian`, the share of pixels hit for `salt-pepper`, the photons at 1 for `poisson`."""
    check_choice("noise", kind, NOISES)
    check_level(kind, level)
    # Drawn on the CPU, so that a seed means the same on every device.
    if kind == "poisson":
        return torch.poisson(image.cpu().clamp(min=0) * level, generator).to(image) / level
    if kind == "gaussian":
        return image + level * torch.randn(image.shape, generator=generator, device="cpu").to(image)
    draw = torch.rand(image.shape, generator=generator, device="cpu").to(image.device)
    return torch.where(draw < level, (draw < level / 2).to(image.dtype), image)


def check_level(kind: str, level: float) -> None:
    if not 0 <= level < math.inf or (kind == "salt-pepper" and level > 1) or (kind == "poisson" and level == 0):
        allowed = {"gaussian": "at least 0", "salt-pepper": "from 0 to 1", "poisson": "positive"}[kind]
        raise InputError(f"the level of {kind} noise must be {allowed}, not {level}")


def estimate_sigma(image: Tensor) -> float:
    """The noise's standard deviation, from the median size of second differences taken along every axis.

    Missing pixels and perfectly flat areas, which are clipped or synthetic, do not count.
    """
    details, gain = image, 1.0
    for axis in (3, 2, 1):
        if image.shape[axis] >= 3 and gain < 6:
            shorter = details.diff(n=2, dim=axis)
            # Among many missing pixels, few whole stencils are left.
            if gain == 1 or (~shorter.isnan()).sum() >= min(500, shorter.numel()):
                details, gain = shorter, gain * math.sqrt(6)
    sizes = details.reshape(-1)[:: details.numel() // _MOST_SAMPLES | 1].abs()
    sizes = sizes[~sizes.isnan()]
    varying = sizes[sizes > 0]
    if gain == 1 or len(varying) <= len(sizes) // 4:
        return 0.0
    return varying.median().item() / gain / _MEDIAN_OF_NORMAL


def find_impulses(image: Tensor) -> Tensor:
    """Pixels at either extreme, but for those of areas that are truly saturated."""
    pepper, salt = _extreme(image, -1, 0.0), _extreme(image, 1, 1.0)
    ordinary = (~(pepper | salt | image.isnan())).to(image.dtype)
    # The smallest window that chance leaves without an ordinary pixel less than once in a million.
    density = min(max(1 - ordinary.mean().item(), 0.01), 0.9)
    reach = min(math.ceil((math.sqrt(math.log(1e-6) / math.log(density)) - 1) / 2), 5)

    def local_mean(values: Tensor) -> Tensor:
        padded = functional.pad(values, (reach,) * 4, mode="reflect" if min(values.shape[2:]) > reach else "replicate")
        return functional.avg_pool2d(functional.avg_pool2d(padded, (1, 2 * reach + 1), 1), (2 * reach + 1, 1), 1)

    saturated = local_mean(ordinary) == 0
    if not saturated.any():
        return pepper | salt
    whiteness = local_mean(salt.to(image.dtype) - pepper.to(image.dtype))
    white, black = (local_mean((saturated & side).to(image.dtype)) for side in (whiteness > 0, whiteness <= 0))
    return (salt & (white <= black)) | (pepper & (black <= white))


def _extreme(image: Tensor, sign: int, nominal: float) -> Tensor:
    """The pixels at the far end of the data; or at the nominal end, if other noise has carried a few beyond it."""
    farthest = image == sign * (sign * image).nan_to_num(-math.inf).max()
    at_nominal = image == nominal
    return at_nominal if at_nominal.sum() > farthest.sum() and image.abs().nan_to_num().max() < 2 else farthest
