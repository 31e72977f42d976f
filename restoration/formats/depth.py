"""How stored integers map to the values that are restored."""

from typing import Any

import numpy as np


def _dtype_name(dtype: Any) -> str:
    """Of a NumPy or a torch type."""
    return str(dtype).removeprefix("torch.") if str(dtype).startswith("torch.") else np.dtype(dtype).name


def full_scale(dtype: Any) -> int:
    """What values of this type are divided by."""
    return {"uint8": 255, "uint16": 65535}.get(_dtype_name(dtype), 1)


def is_unit_range(dtype: Any) -> bool:
    return _dtype_name(dtype) in ("bool", "uint8", "uint16")


def scaled(pixels: np.ndarray) -> np.ndarray:
    """Stored pixels as floating point, on the scale that `deblur` returns."""
    return pixels if pixels.dtype.kind == "f" else pixels / np.float32(full_scale(pixels.dtype))


def quantize(values: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    """The inverse of the scaling that integers get on the way in."""
    if dtype.kind == "f":
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    return np.rint(values * full_scale(dtype)).clip(limits.min, limits.max).astype(dtype)
