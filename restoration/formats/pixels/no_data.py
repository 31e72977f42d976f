"""The values by which a file marks pixels that hold no data, such as GeoTIFF's no-data value or DICOM's padding."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class NoData:
    """The range of stored values, ends included, that stands for "no data". Both ends are NaN where NaN does."""

    low: float
    high: float

    @classmethod
    def of(cls, value: float) -> "NoData":
        """Return the range that holds this one value."""
        return cls(value, value)

    @property
    def is_nan(self) -> bool:
        """Whether NaN is the marker."""
        return math.isnan(self.low)

    def marks(self, stored: np.ndarray) -> np.ndarray:
        """Return True for each stored value that stands for "no data"."""
        if self.is_nan:
            return np.isnan(stored)
        low, high = self._rounded_to(stored.dtype)
        return (stored >= low) & (stored <= high)

    def _rounded_to(self, dtype: np.dtype[Any]) -> tuple[Any, Any]:
        """Return the two ends as a floating-point type stores them, since a header gives them in decimal."""
        if dtype.kind != "f":
            return self.low, self.high
        largest = float(np.finfo(dtype).max)
        low, high = (dtype.type(end if math.isinf(end) else np.clip(end, -largest, largest)) for end in self.ends)
        return low, high

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and the highest marker."""
        return self.low, self.high

    def fits(self, dtype: np.dtype[Any]) -> bool:
        """Return whether this type can store the markers."""
        if dtype.kind == "f":
            return True
        limits = np.iinfo(dtype)
        return all(float(end).is_integer() and limits.min <= end <= limits.max for end in self.ends)

    def converted(self, dtype: np.dtype[Any], factor: float) -> "NoData":
        """Return the markers of a copy whose values are multiplied by `factor` and stored as `dtype`.

        An integer type that cannot store them uses its lowest value instead.
        """
        scaled = NoData(self.low * factor, self.high * factor)
        return scaled if scaled.fits(dtype) else NoData.of(np.iinfo(dtype).min)

    def avoided_by(self, values: np.ndarray, integer_type: np.dtype[Any] | None) -> np.ndarray:
        """Return float64 `values`, with each one that would be stored as a marker moved to the nearest valid value.

        `integer_type` is the type that they may be rounded to, or None if they stay floating point.
        """
        if not math.isfinite(self.low):
            return values
        if integer_type is None:
            low, high = self._rounded_to(np.dtype(np.float32))
            with np.errstate(over="ignore"):
                below, above = float(np.nextafter(low, -np.inf)), float(np.nextafter(high, np.inf))
            lowest, highest = float(np.finfo(np.float32).min), float(np.finfo(np.float32).max)
        else:
            below, above = self.low - 1, self.high + 1
            lowest, highest = np.iinfo(integer_type).min, np.iinfo(integer_type).max
        if below < lowest:
            return np.maximum(values, above)
        goes_down = True if above > highest else values - below < above - values
        return np.where((values > below) & (values < above), np.where(goes_down, below, above), values)
