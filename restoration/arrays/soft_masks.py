"""Operations on soft masks, which are floating-point tensors with values from 0 to 1."""

from torch import Tensor
from torch.nn import functional


def grown(region: Tensor, reach: int) -> Tensor:
    """Return the mask dilated by `reach` pixels within each plane."""
    side = 2 * reach + 1
    wide = functional.max_pool2d(region, (1, side), 1, (0, reach))
    return functional.max_pool2d(wide, (side, 1), 1, (reach, 0))


def ramp(values: Tensor, start: float, end: float) -> Tensor:
    """Return a linear ramp of the values, which is 0 up to `start` and 1 from `end` on."""
    return ((values - start) / (end - start)).clamp_(0, 1)


def feathered(region: Tensor, reach: int) -> Tensor:
    """Return the mask blurred by a box of radius `reach` pixels within each plane."""
    side = 2 * reach + 1
    wide = functional.avg_pool2d(region, (1, side), 1, (0, reach), count_include_pad=False)
    return functional.avg_pool2d(wide, (side, 1), 1, (reach, 0), count_include_pad=False)
