"""What passes between a merge and its callers: the frames that it takes, and the result that it gives."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from restoration.arrays.layout import Layout
from restoration.errors import InputError
from restoration.options import is_auto
from restoration.request import Request
from restoration.result import Restoration


class Setting(NamedTuple):
    """How one frame would be restored on its own."""

    layout: Layout
    request: Request
    like: Tensor  # The solves run on its device and in its type.


class Frames(NamedTuple):
    """Frames that are loaded on demand, by their index."""

    names: Sequence[str]  # What messages call each of them.
    # It returns a new (channels, 1, height, width) float32 image on the CPU, with NaN where a pixel is missing.
    load: Callable[[int], Tensor]
    setting: Callable[[int], Setting]
    is_mosaic: bool = False  # Whether they are undeveloped Bayer mosaics.


@dataclass(frozen=True, kw_only=True)
class Merged(Restoration):
    """A `Restoration` that was made from several frames. Its `psf` and its `checks` refer to the reference frame.

    Attributes:
        reference: the index of the frame that the image lines up with.
        used: the indices of the frames that went into the image.
        dropped: for the index of each frame that did not fit, the reason.
    """

    reference: int = 0
    used: tuple[int, ...] = (0,)
    dropped: dict[int, str] = dataclasses.field(default_factory=dict)


def as_merged(result: Restoration, **frames: Any) -> Merged:
    """Return the result with the fields that `Merged` adds. Their defaults describe a single frame."""
    return Merged(**{field.name: getattr(result, field.name) for field in dataclasses.fields(Restoration)}, **frames)


def check_reference(reference: Any, count: int) -> int | None:
    """Return the index that the user gave as the reference, counted from 0, or None if it is to be chosen."""
    if is_auto(reference):
        return None
    is_whole = isinstance(reference, numbers.Integral) and not isinstance(reference, bool)
    if not (is_whole and -count <= int(reference) < count):
        raise InputError(f"reference must be 'auto' or a frame's index from 0 to {count - 1}, not {reference!r}")
    return int(reference) % count
