"""Salt and pepper."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from restoration.arrays.missing import fill_missing
from restoration.model.problem import Model
from restoration.steps.base import Step

_WILD = 0.3  # Of the image's range.
_FEWEST_IMPULSES, _LEAST_AT_EXTREMES = 0.002, 0.7
_MOST_CLUSTERED = 0.08  # Thin black lines are wild and extreme too, but a quarter of their pixels' neighbours are.


@dataclass(frozen=True)
class Impulses(Step):
    """They count as missing."""

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, None]:
        return without_impulses(values), None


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


def without_impulses(image: Tensor) -> Tensor:
    """With NaN in their place, unless that would leave nothing."""
    kept = image.masked_fill(find_impulses(image), math.nan)
    return image if kept.isnan().all() else kept


def _sorted_threes(image: Tensor, axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """The least, the middle and the greatest of each three neighbours along an axis."""
    return _sorted(*(image.narrow(axis, start, image.shape[axis] - 2) for start in range(3)))


def _sorted(first: Tensor, second: Tensor, third: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    low, high = first.minimum(second), first.maximum(second)
    return low.minimum(third), third.clamp(low, high), high.maximum(third)


def _medians(plane: Tensor) -> Tensor:
    """Of 3×3 pixels, by Paeth's rule, which is many times as fast as a sort."""
    lows, middles, highs = (_sorted_threes(part, 3) for part in _sorted_threes(plane, 2))
    return _sorted(lows[2], middles[1], highs[0])[1]


def has_impulses(image: Tensor) -> bool:
    """Whether the pixels that differ wildly from their neighbours lie at the extremes, and are strewn at random."""
    if min(image.shape[2:]) < 3:
        return False
    plane = fill_missing(image[:, image.shape[1] // 2, None])
    low, high = plane.aminmax()
    inner = plane[..., 1:-1, 1:-1]
    wild = ((inner - _medians(plane)).abs() > _WILD * (high - low)).to(image.dtype)
    share = wild.mean().item()
    if share < _FEWEST_IMPULSES or wild.sum() < 5:
        return False
    extreme = (_extreme(plane, -1, 0.0) | _extreme(plane, 1, 1.0))[..., 1:-1, 1:-1]
    wild_neighbours = (9 * functional.avg_pool2d(wild, 3, 1, 1) - wild) / 8
    at_extremes, clustered = (((part * wild).sum() / wild.sum()).item() for part in (extreme, wild_neighbours))
    return at_extremes > _LEAST_AT_EXTREMES and clustered < 1.5 * share + _MOST_CLUSTERED
