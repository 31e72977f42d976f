"""The part of a picture that the user wants restored, and how the change fades in inside its border."""

import hashlib
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from restoration.arrays.crops import relative_to
from restoration.errors import InputError

_FADE_SHARE = 0.15  # The change fades in over this share of the region's shorter side,
_WIDEST_FADE = 16  # but over no more than this many pixels.
_MOST_BOXES = 32


@dataclass(frozen=True, eq=False)
class Region:
    """A rectangle of the picture, or else a boolean mask or several rectangles with their bounding box."""

    rows: slice
    columns: slice
    mask: np.ndarray | None = None  # It covers the whole picture. The rows and columns are its bounding box.
    boxes: "tuple[Region, ...]" = ()  # The rectangles, if there are several.

    @classmethod
    def of(cls, given: Any) -> "Region":
        """Return the region for a (top, left, height, width) box, a list of boxes, or a 2-D boolean mask."""
        array = _as_array(given)
        if array.ndim == 2 and array.dtype.kind in "bu":
            if not array.any():
                raise InputError("the region's mask is false everywhere, so there is nothing to restore")
            rows, columns = (np.flatnonzero(array.any(axis))[[0, -1]].tolist() for axis in (1, 0))
            return cls(slice(rows[0], rows[1] + 1), slice(columns[0], columns[1] + 1), array != 0)
        if array.shape[1:] != (4,) and not (isinstance(given, list | tuple) and any(map(np.iterable, given))):
            return _box(array, "region must be a boolean mask of (height, width), a list of boxes, or one box:")
        if not 0 < len(given) <= _MOST_BOXES:
            raise InputError(f"a list of regions must hold from 1 to {_MOST_BOXES} boxes, not {len(given)}")
        boxes = [_box(_as_array(one), f"region {n} of {len(given)} must be") for n, one in enumerate(given, 1)]
        if len(boxes) == 1:
            return boxes[0]
        down = slice(min(box.rows.start for box in boxes), max(box.rows.stop for box in boxes))
        across = slice(min(box.columns.start for box in boxes), max(box.columns.stop for box in boxes))
        return cls(down, across, boxes=tuple(boxes))

    @property
    def parts(self) -> "tuple[Region, ...]":
        """Return the regions that the user gave: each of several boxes, or else this one."""
        return self.boxes or (self,)

    @property
    def box(self) -> tuple[int, int, int, int]:
        """Return the bounding box as (top, left, height, width)."""
        rows, columns = self.rows, self.columns
        return rows.start, columns.start, rows.stop - rows.start, columns.stop - columns.start

    @property
    def identity(self) -> list[Any]:
        """Return JSON values that identify the region, so that a job can tell whether it has changed."""
        if self.boxes:
            return [box.identity for box in self.boxes]
        ends = [self.rows.start, self.rows.stop, self.columns.start, self.columns.stop]
        return ends if self.mask is None else [*ends, hashlib.sha256(np.packbits(self.mask).data).hexdigest()[:32]]

    def window(self, shape: Sequence[int], margin: int = 0) -> tuple[slice, ...]:
        """Return the region's bounding box, widened by `margin` pixels, in an image of (depth, height, width)."""
        depth, height, width = shape
        if self.mask is not None and self.mask.shape != (height, width):
            raise InputError(f"the region's mask has shape {self.mask.shape}, but the picture has {(height, width)}")
        if self.rows.stop > height or self.columns.stop > width:
            raise InputError(f"the region reaches outside the picture, which has {height} rows and {width} columns")
        pairs = (self.rows, height), (self.columns, width)
        return slice(0, depth), *(
            slice(max(one.start - margin, 0), min(one.stop + margin, size)) for one, size in pairs
        )

    def overlap(self, window: Sequence[slice]) -> tuple[slice, ...] | None:
        """Return the part of a (depth, height, width) window that lies in the bounding box, or None if none does."""
        pairs = zip(window[1:], (self.rows, self.columns), strict=True)
        spans = [slice(max(one.start, own.start), min(one.stop, own.stop)) for one, own in pairs]
        return (window[0], *spans) if all(span.start < span.stop for span in spans) else None

    def own(self, window: Sequence[slice]) -> tuple[slice, ...]:
        """Return a (depth, height, width) window of the picture, counted from the bounding box's corner instead."""
        return relative_to(window, (slice(0, None), self.rows, self.columns))

    def shares(self, window: Sequence[slice], shape: Sequence[int]) -> np.ndarray:
        """Return the weight of the restoration at each pixel of the window: 0 outside the region, rising to 1 inside.

        The weight does not fade where the region meets the edge of the picture.
        """
        from scipy import ndimage  # SciPy is slow to import.

        fade = min(_WIDEST_FADE, _FADE_SHARE * min(min(part.box[2:]) for part in self.parts))
        rows, columns = (np.arange(one.start - _WIDEST_FADE, one.stop + _WIDEST_FADE) for one in window[1:])
        rows, columns = rows.clip(0, shape[1] - 1)[:, None], columns.clip(0, shape[2] - 1)
        inside = np.any([part._contains(rows, columns) for part in self.parts], 0)
        depth = np.full(inside.shape, np.inf) if inside.all() else ndimage.distance_transform_edt(inside)
        inner = slice(_WIDEST_FADE, -_WIDEST_FADE)
        return np.sin(np.pi / 2 * np.minimum(depth[inner, inner] / max(fade, 1), 1)) ** 2

    def _contains(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return whether each pixel lies in this one box or mask. The indices are broadcast against each other."""
        if self.mask is not None:
            return self.mask[rows, columns]
        in_rows = (rows >= self.rows.start) & (rows < self.rows.stop)
        return in_rows & (columns >= self.columns.start) & (columns < self.columns.stop)


def _as_array(given: Any) -> np.ndarray:
    """Return the argument as an array. A ragged list gives an empty one, which is no valid region."""
    try:
        return np.asarray(given.cpu() if isinstance(given, Tensor) else given)
    except ValueError:
        return np.empty(0)


def _box(array: np.ndarray, complaint: str) -> Region:
    """Return the region for one box, or raise an `InputError` that starts with `complaint`."""
    is_whole = array.shape == (4,) and all(isinstance(n, numbers.Real) and float(n).is_integer() for n in array)
    if not (is_whole and min(array[:2]) >= 0 and min(array[2:]) > 0):
        raise InputError(
            f"{complaint} (top, left, height, width) in whole pixels, none negative and the last two not 0"
        )
    top, left, height, width = map(int, array)
    return Region(slice(top, top + height), slice(left, left + width))
