"""An input file with its mask, its pixels that hold no data, and the part that each of its axes plays."""

import functools
import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from restoration.arrays.layout import Layout
from restoration.errors import InputError, printable
from restoration.formats.picture import Origin, Picture
from restoration.formats.pixels.depth import Depth, full_scale
from restoration.formats.reading import read_window
from restoration.jobs.inputs.mask import Mask
from restoration.request import Subject

Window = tuple[slice, ...]
_MOST_SAMPLES_TO_SURVEY = 2**27  # A larger picture is not read whole just to see whether its alpha is in use.


@dataclass(frozen=True)
class Source:
    """An opened input, which is read a window at a time. A window has one slice for each axis of `layout`."""

    path: Path
    picture: Picture
    layout: Layout  # The layout of the picture without its alpha.
    mask: Mask | None = None
    stand_in: np.ndarray | None = None  # Simulated pixels, which are read instead of the file's own colours.
    _last_read: list[tuple[Window, np.ndarray]] = field(default_factory=list, init=False, compare=False, repr=False)

    @classmethod
    def of(cls, path: Path, picture: Picture, layout: Layout, mask_path: Path | None = None) -> "Source":
        """Return the source for an opened picture, with the mask file opened too."""
        if picture.has_alpha and picture.axes.index("S") in layout.spatial_axes:
            # The samples are the planes of a stack, so the last of them is no alpha.
            picture = replace(picture, axes=picture.axes.replace("S", "Q"), has_alpha=False, origin=Origin.UNKNOWN)
        if picture.axes.count("Q") == 1 and picture.axes.index("Q") in layout.batch_axes:
            picture = replace(picture, unknown_names="TZC")  # The pages are restored as frames, so they are no depth.
        return cls(path, picture, layout, None if mask_path is None else Mask.open(mask_path, layout))

    @property
    def whole(self) -> Window:
        """The window that covers the whole image."""
        return tuple(slice(0, size) for size in self.layout.shape)

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the image and its mask are read from."""
        return self.picture.files + (self.mask.picture.files if self.mask else ())

    def read(self, window: Window) -> np.ndarray:
        """Return a window's pixels as they are stored, without alpha."""
        return self._read_file(window) if self.stand_in is None else self.stand_in[window]

    def _read_file(self, window: Window) -> np.ndarray:
        """Return a window of the file. Where alpha or no-data values will need it again, it is decoded only once."""
        if not self.picture.has_alpha and self.picture.no_data is None:
            return read_window(self.picture, self.path, window)
        parts = list(zip(self.picture.axes, window, strict=True))
        all_samples = tuple(slice(None) if axis == "S" else part for axis, part in parts)
        last = self._last_read[0] if self._last_read else None
        if last is None or last[0] != all_samples:
            last = all_samples, read_window(self.picture, self.path, all_samples)
            self._last_read[:] = [last]
        return last[1][tuple(part if axis == "S" else slice(None) for axis, part in parts)]

    def _read_alpha(self, window: Window) -> np.ndarray:
        axis = self.picture.axes.index("S")
        last = slice(self.layout.shape[axis], self.layout.shape[axis] + 1)
        return self._read_file((*window[:axis], last, *window[axis + 1 :]))

    @functools.cached_property
    def _alpha_hides_pixels(self) -> bool:
        """Whether alpha 0 means "no data". Some programs leave an unused alpha at 0 everywhere."""
        is_huge = math.prod(self.picture.shape) > _MOST_SAMPLES_TO_SURVEY
        return self.picture.has_alpha and (is_huge or bool(self._read_alpha(self.whole).any()))

    def _read_transparent(self, window: Window) -> np.ndarray | None:
        return self._read_alpha(window) == 0 if self._alpha_hides_pixels else None

    def read_no_data(self, window: Window) -> np.ndarray | None:
        """Return True where the file itself says that a pixel holds no data, or None if it says so of none.

        Such a pixel is fully transparent, or has one of the format's no-data values. The result broadcasts to the
        window.
        """
        no_data = self.picture.no_data
        return _union(no_data.marks(self._read_file(window)) if no_data else None, self._read_transparent(window))

    def read_mask(self, window: Window) -> np.ndarray | None:
        """Return True at each pixel that the restoration must leave out of the fit, or None if there is none.

        These are the pixels that the mask file marks, and those that hold no data. NaN needs no mark, since the
        pipeline counts it and leaves it out by itself. The result broadcasts to the window.
        """
        is_nan = self.picture.no_data is not None and self.picture.no_data.is_nan
        is_empty = self._read_transparent(window) if is_nan else self.read_no_data(window)
        return _union(self.mask.read(window) if self.mask else None, is_empty)

    def picture_for(self, depth: Depth) -> Picture:
        """Return the picture's metadata for an output of this depth, with a no-data value that the depth can store."""
        if (no_data := self.picture.no_data) is None:
            return self.picture
        factor = depth.scale / full_scale(self.picture.dtype)
        return replace(self.picture, no_data=no_data.converted(depth.dtype, factor))

    def completed(self, restored: np.ndarray, window: Window, depth: Depth) -> np.ndarray:
        """Return a window's restored colours with the file's alpha and its no-data pixels put back as they were.

        Both arrays are floating point, on the scale that `deblur` returns. No valid pixel will have a no-data value
        once it is stored at `depth`. A pixel that the mask file marks keeps its filled-in value.
        """
        scale = full_scale(self.picture.pixels.dtype)
        if no_data := self.picture_for(depth).no_data:
            stored = restored.astype(np.float64) * depth.scale  # Single precision cannot hold every 32-bit marker.
            if depth.dtype.kind != "f":
                stored = stored.clip(np.iinfo(depth.dtype).min, np.iinfo(depth.dtype).max)
            # Tiles of an integer image are stored as floats first, and are rounded afterwards if their peaks allow.
            types = (dtype for dtype in (depth.dtype, self.picture.dtype) if dtype.kind != "f" and no_data.fits(dtype))
            restored = no_data.avoided_by(stored, next(types, None)) / depth.scale
        if (is_empty := self.read_no_data(window)) is not None:
            pixels = self._read_file(window)
            original = pixels.astype(restored.dtype) / scale
            if no_data and self.picture.no_data and no_data != self.picture.no_data:
                original[self.picture.no_data.marks(pixels)] = no_data.low / depth.scale
            restored = np.where(is_empty & ~self.mask.read(window) if self.mask else is_empty, original, restored)
        if not self.picture.has_alpha:
            return restored
        alpha = self._read_alpha(window).astype(restored.dtype) / scale
        return np.concatenate([restored, alpha], self.picture.axes.index("S"))

    def voxel(self) -> list[float | None]:
        """Return the voxel's size along each spatial axis, with None where the file does not give it."""
        return [self.picture.voxel.get(self.picture.axes[axis]) for axis in self.layout.spatial_axes]


def subject_of(source: Source, channel_axis: int | None) -> Subject:
    """Return what the file itself says about its image. `channel_axis` is the user's."""
    picture, layout, voxel = source.picture, source.layout, source.voxel()
    axis = channel_axis_of(picture, channel_axis)
    count = layout.shape[axis] if axis is not None and axis in layout.batch_axes else 0
    names = [channel.name for channel in picture.channels] if len(picture.channels) == (count or 1) else [None] * count
    return Subject(
        origin=picture.origin,
        full_scale=full_scale(picture.pixels.dtype),
        gamma=picture.gamma,
        is_from_camera="EXIF" in picture.extras,
        is_sky=picture.is_sky,
        is_mosaic=picture.is_mosaic,
        axes=picture.axes,
        voxel=tuple(filter(None, voxel)) if picture.is_calibrated and all(voxel) else (),
        angular_pixel=picture.angular_pixel,
        channel_names=tuple(printable(name or f"channel {number}") for number, name in enumerate(names)),
        channel_stride=math.prod(layout.shape[later] for later in layout.batch_axes if later > (axis or 0)),
        has_mask=source.mask is not None,
        was_restored=picture.found_record is not None,
    )


def _union(*marks: np.ndarray | None) -> np.ndarray | None:
    """Return the logical OR of the boolean arrays, or None if none of them marks anything."""
    found = [one for one in marks if one is not None and one.any()]
    return functools.reduce(np.logical_or, found) if found else None


def has_depth(picture: Picture) -> bool:
    """Return whether the picture is a Z stack. Unnamed pages are taken for planes, unless they are in colour."""
    return picture.size("Z") > 1 or (picture.size("Q") > 1 and "S" not in picture.axes)


def channel_axis_of(picture: Picture, channel_axis: int | None) -> int | None:
    """Return the index of the channel axis: the user's `channel_axis` if it is given, and otherwise the file's own."""
    if channel_axis is not None:
        return Layout.of(picture.shape, 1, channel_axis).channel_axis
    return next((picture.axes.index(axis) for axis in "CS" if axis in picture.axes), None)


def picture_layout(picture: Picture, rank: int, channel_axis: int | None, splits_channels: bool = False) -> Layout:
    """Return the part that each axis plays under a PSF of this rank.

    Colour samples are restored together, unless each has its own PSF (`splits_channels`). Fluorescence channels, time
    points and, for a 2-D PSF, planes are restored separately, as a batch.
    """
    axes = picture.axes
    shape = tuple(size - (axis == "S" and picture.has_alpha) for size, axis in zip(picture.shape, axes, strict=True))
    if channel_axis is not None or len(shape) < 2:
        layout = Layout.of(shape, rank, channel_axis)
        return replace(layout, channel_axis=None) if splits_channels else layout
    spatial, colour = [axes.index("Y"), axes.index("X")][-rank:], axes.index("S") if "S" in axes else None
    if rank == 3:
        depth = next((axes.rindex(axis) for axis in "ZQT" if axis in axes), None)
        # Programs often save a stack of three or four planes as planar RGB or RGBA, or as channels.
        if depth is None and axes in ("SYX", "CYX") and not splits_channels:
            depth, colour, shape = 0, None, picture.shape
        if depth is None:
            raise InputError(f"the PSF has rank 3, but the image, of shape {shape}, is not a stack")
        spatial.insert(0, depth)
    return Layout(shape, tuple(spatial), None if splits_channels else colour)
