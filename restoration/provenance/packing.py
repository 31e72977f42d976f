"""Storing arrays as short JSON objects, and reading them back without trusting what they declare."""

import base64
import math
import zlib
from typing import Any

import numpy as np

MOST_VALUES = 2**28  # The limit for all the arrays of one record together.
_LARGEST_EXACT = 2**16  # An array of more values than this is rounded to single precision, in which solvers use it.
_SYMMETRIC = 1e-12  # Mirrored values are equal but for rounding if they differ by less than this share of the peak.
_TYPES = {"float64": "<f8", "float32": "<f4", "bool": "?"}


def pack(array: np.ndarray) -> dict[str, Any]:
    """Return a real or boolean array as its shape, its type, and its values under zlib and base64.

    Of a large array, such as a microscope's PSF, only the first half is kept along each axis that is `mirrored`.
    """
    dtype = "bool" if array.dtype == bool else "float64" if array.size <= _LARGEST_EXACT else "float32"
    mirrored = [axis for axis in range(array.ndim) if dtype == "float32" and _is_symmetric(array, axis)]
    kept = array[tuple(map(slice, _stored_shape(array.shape, mirrored)))].astype(_TYPES[dtype])
    data = base64.b64encode(zlib.compress(kept.tobytes())).decode()
    return {"shape": list(array.shape), "type": dtype, "mirrored": mirrored, "data": data}


def unpack_all(packed: list[dict[str, Any]]) -> list[np.ndarray]:
    """Return the arrays that `pack` stored. Their sizes are checked before anything is inflated."""
    if not all(type(size) is int and size > 0 for one in packed for size in one["shape"]):
        raise ValueError("an array's shape is not made of positive whole numbers")
    if sum(math.prod(one["shape"]) for one in packed) > MOST_VALUES:
        raise ValueError(f"its arrays declare more than the limit of {MOST_VALUES:,} values")
    return [*map(_unpack, packed)]


def _unpack(packed: dict[str, Any]) -> np.ndarray:
    shape, mirrored, dtype = packed["shape"], set(packed["mirrored"]), np.dtype(_TYPES[packed["type"]])
    stored_shape = _stored_shape(shape, list(mirrored))
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(packed["data"]), math.prod(shape) * dtype.itemsize)
        array = np.frombuffer(data, dtype).reshape(stored_shape)
    except (zlib.error, ValueError):
        raise ValueError(f"an array of shape {tuple(shape)} does not hold that many values") from None
    for axis in mirrored:
        indices = np.arange(shape[axis])
        array = array.take(np.minimum(indices, indices[::-1]), axis)
    return array != 0 if dtype.kind == "b" else array.astype(np.float64)


def _stored_shape(shape: Any, mirrored: list[int]) -> list[int]:
    return [(size + 1) // 2 if axis in mirrored else size for axis, size in enumerate(shape)]


def _is_symmetric(array: np.ndarray, axis: int) -> bool:
    return bool(np.abs(array - np.flip(array, axis)).max() <= _SYMMETRIC * np.abs(array).max())
