"""Image quality metrics. Values are taken to lie in [0, 1], and uint8 and uint16 are scaled to that range."""

import math
from typing import Any

import numpy as np

from restoration.arrays.layout import Layout, as_float
from restoration.errors import InputError

_SSIM_WINDOW = 7


def _pair(x: Any, truth: Any) -> tuple[np.ndarray, np.ndarray]:
    first, second = (as_float(image).cpu().numpy() for image in (x, truth))
    if first.shape != second.shape:
        raise InputError(f"the images differ in shape: {first.shape} and {second.shape}")
    return first, second


def psnr(x: Any, truth: Any) -> float:
    """Return the peak signal-to-noise ratio in dB: 20·log10(√N / ‖x − truth‖)."""
    error = np.square(np.subtract(*_pair(x, truth))).mean(dtype=np.float64)
    return -10 * math.log10(error) if error else math.inf


def isnr(x: Any, y: Any, truth: Any) -> float:
    """Return the improvement of x over the observation y in dB: 20·log10(‖y − truth‖ / ‖x − truth‖)."""
    after, before = psnr(x, truth), psnr(y, truth)
    return 0.0 if after == before else after - before


def ssim(x: Any, truth: Any, channel_axis: int | None = None) -> float:
    """Return scikit-image's structural similarity, averaged over channels and planes."""
    first, second = _pair(x, truth)
    return ssim_of_planes(first, second, Layout.of(first.shape, min(first.ndim, 2), channel_axis))


def ssim_of_planes(x: np.ndarray, truth: np.ndarray, layout: Layout) -> float:
    """Return the mean structural similarity of the planes of two arrays with that layout."""
    from skimage.metrics import structural_similarity

    planes = [layout.split(as_float(image).double()).flatten(0, 2).numpy() for image in (x, truth)]
    window = min(_SSIM_WINDOW, (min(planes[0].shape[1:]) - 1) // 2 * 2 + 1)
    options = {"data_range": 1.0, "win_size": window, "use_sample_covariance": window > 1}
    return float(np.mean([structural_similarity(a, b, **options) for a, b in zip(*planes, strict=True)]))
