"""How stored integers map to the values that are restored."""

from typing import Any, NamedTuple

import numpy as np


def _dtype_name(dtype: Any) -> str:
    """Return the name of a NumPy or a torch type, such as "uint8"."""
    return str(dtype).removeprefix("torch.") if str(dtype).startswith("torch.") else np.dtype(dtype).name


def full_scale(dtype: Any) -> int:
    """Return the number that stored values of this type are divided by before they are restored."""
    return {"uint8": 255, "uint16": 65535}.get(_dtype_name(dtype), 1)


def is_unit_range(dtype: Any) -> bool:
    """Return whether values of this type lie in [0, 1] after that division."""
    return _dtype_name(dtype) in ("bool", "uint8", "uint16")


class Depth(NamedTuple):
    """How restored values are stored: they are multiplied by `scale` and converted to `dtype`."""

    dtype: np.dtype[Any]
    scale: float

    @classmethod
    def of(cls, dtype: Any) -> "Depth":
        """Return the depth that undoes the scaling which this type gets when it is read."""
        return cls(np.dtype(dtype), full_scale(dtype))

    def holds(self, peak: float) -> bool:
        """Return whether a restored value of `peak` can be stored without clipping."""
        return self.dtype.kind == "f" or not peak * self.scale > np.iinfo(self.dtype).max + 0.5

    def quantize(self, values: np.ndarray) -> np.ndarray:
        """Return restored values as they are stored. An integer type rounds and clips them, and stores NaN as 0."""
        stored = values if self.scale == 1 else values * self.scale
        if self.dtype.kind == "f":
            return stored.astype(self.dtype, copy=False)
        limits = np.iinfo(self.dtype)
        # Single precision would round the limits of a wide type outwards.
        stored = stored.astype(
            np.float64 if self.dtype.itemsize > 2 else np.result_type(stored, np.float32), copy=stored is values
        )
        np.rint(stored, out=stored).clip(limits.min, limits.max, out=stored)
        stored[np.isnan(stored)] = 0
        return stored.astype(self.dtype)
