"""Regions of an image, as floating-point tensors of 0 and 1."""

from torch import Tensor
from torch.nn import functional


def grown(region: Tensor, reach: int) -> Tensor:
    """By so many pixels each way, within each plane."""
    side = 2 * reach + 1
    wide = functional.max_pool2d(region, (1, side), 1, (0, reach))
    return functional.max_pool2d(wide, (side, 1), 1, (reach, 0))


def ramp(values: Tensor, start: float, end: float) -> Tensor:
    """0 up to the start, and 1 from the end on."""
    return ((values - start) / (end - start)).clamp_(0, 1)


def feathered(region: Tensor, reach: int) -> Tensor:
    """With a rim that fades over so many pixels each way."""
    side = 2 * reach + 1
    wide = functional.avg_pool2d(region, (1, side), 1, (0, reach), count_include_pad=False)
    return functional.avg_pool2d(wide, (side, 1), 1, (reach, 0), count_include_pad=False)
