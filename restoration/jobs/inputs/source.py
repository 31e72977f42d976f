"""An input file with its mask, and the part that each of its axes plays."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from restoration.arrays.layout import Layout, as_float
from restoration.errors import InputError
from restoration.formats.picture import Picture
from restoration.formats.reading import open_picture, read_window


@dataclass(frozen=True)
class Source:
    path: Path
    picture: Picture
    layout: Layout  # Of the picture without its alpha.
    mask_path: Path | None
    mask: Picture | None
    stand_in: np.ndarray | None = None  # Simulated pixels, read in the place of the file's own colours.

    @classmethod
    def of(cls, path: Path, picture: Picture, layout: Layout, mask_path: Path | None = None) -> "Source":
        source = cls(path, picture, layout, mask_path, None)
        if mask_path is None:
            return source
        source = replace(source, mask=open_picture(mask_path))
        source._mask_shape()
        return source

    @property
    def whole(self) -> tuple[slice, ...]:
        return tuple(slice(0, size) for size in self.layout.shape)

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        return self._read_file(window) if self.stand_in is None else self.stand_in[window]

    def _read_file(self, window: tuple[slice, ...]) -> np.ndarray:
        return read_window(self.picture, self.path, window)

    def _mask_shape(self) -> tuple[int, ...]:
        assert self.mask is not None
        shape = tuple(size for size, axis in zip(self.mask.shape, self.mask.axes, strict=True) if axis != "S")
        return tuple(self.layout.fit_mask(np.broadcast_to(False, shape)).shape)

    def read_mask(self, window: tuple[slice, ...]) -> np.ndarray | None:
        """True where the mask file is not black."""
        if self.mask is None or self.mask_path is None:
            return None
        window = tuple(part if size > 1 else slice(0, 1) for part, size in zip(window, self._mask_shape(), strict=True))
        long_parts = (part for part, size in zip(window, self._mask_shape(), strict=True) if size > 1)
        key = tuple(
            slice(0, size - self.mask.has_alpha) if axis == "S" else next(long_parts) if size > 1 else slice(0, 1)
            for size, axis in zip(self.mask.shape, self.mask.axes, strict=True)
        )
        marked = read_window(self.mask, self.mask_path, key) != 0
        if "S" in self.mask.axes:
            marked = marked.any(self.mask.axes.index("S"))
        return marked.reshape([part.stop - part.start for part in window])

    def with_alpha(self, restored: np.ndarray, window: tuple[slice, ...]) -> np.ndarray:
        """The restored colours of a window, with the file's own alpha after them."""
        if not self.picture.has_alpha:
            return restored
        axis = self.picture.axes.index("S")
        last = slice(self.layout.shape[axis], self.layout.shape[axis] + 1)
        return np.concatenate(
            [restored, as_float(self._read_file((*window[:axis], last, *window[axis + 1 :]))).numpy()], axis
        )

    def voxel(self) -> list[float | None]:
        """Its size along each spatial axis, where the file gives it."""
        return [self.picture.voxel.get(self.picture.axes[axis]) for axis in self.layout.spatial_axes]


def has_depth(picture: Picture) -> bool:
    """Whether it is a stack. Pages with no name are taken for planes, unless they are in colour."""
    return picture.size("Z") > 1 or (picture.size("Q") > 1 and "S" not in picture.axes)


def channel_axis_of(picture: Picture, channel_axis: int | None) -> int | None:
    if channel_axis is not None:
        return Layout.of(picture.shape, 1, channel_axis).channel_axis
    return next((picture.axes.index(axis) for axis in "CS" if axis in picture.axes), None)


def picture_layout(picture: Picture, rank: int, channel_axis: int | None, splits_channels: bool = False) -> Layout:
    """Colour samples are coupled, unless each has its own PSF.

    Fluorescence channels, time points and, for a 2-D PSF, planes are a batch.
    """
    axes = picture.axes
    shape = tuple(size - (axis == "S" and picture.has_alpha) for size, axis in zip(picture.shape, axes, strict=True))
    if channel_axis is not None or len(shape) < 2:
        layout = Layout.of(shape, rank, channel_axis)
        return replace(layout, channel_axis=None) if splits_channels else layout
    spatial, colour = [axes.index("Y"), axes.index("X")][-rank:], axes.index("S") if "S" in axes else None
    if rank == 3:
        depth = next((axes.rindex(axis) for axis in "ZQT" if axis in axes), None)
        # Programs often save a stack of three planes as planar RGB, or as channels.
        if depth is None and axes in ("SYX", "CYX") and not splits_channels:
            depth, colour = 0, None
        if depth is None:
            raise InputError(f"the PSF has rank 3, but the image, of shape {shape}, is not a stack")
        spatial.insert(0, depth)
    return Layout(shape, tuple(spatial), None if splits_channels else colour)
