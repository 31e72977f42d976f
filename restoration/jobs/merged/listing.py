"""Finds the frames in the inputs of a merge, without reading their pixels."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from restoration.errors import InputError, warn
from restoration.formats.picture import Picture
from restoration.formats.reading import open_picture, read_window
from restoration.formats.video import Clip, is_clip, is_video


class StoredFrame(NamedTuple):
    """One frame in a file."""

    name: str  # What messages call it.
    path: Path
    open: Callable[[], Picture]  # It returns the frame as one grey or colour image, with its file's metadata.


@contextlib.contextmanager
def frames_in(files: list[Path]) -> Iterator[list[StoredFrame]]:
    """Yield the frames of these files, in their order.

    A single file may be a clip or have many pages. Of several files, each is one frame.
    """
    if len(files) > 1:
        are_distinct = len({file.name for file in files}) == len(files)
        names = [file.name if are_distinct else str(file) for file in files]
        yield [
            StoredFrame(name, file, functools.partial(_whole, file)) for name, file in zip(names, files, strict=True)
        ]
    elif is_clip(path := files[0]):
        with contextlib.closing(Clip.open(path)) as clip:
            if clip.lost:
                warn(f"{path} is cut short: dropped its frames {clip.length} to {clip.length + clip.lost - 1}")
            yield [_numbered(path, index, clip.picture) for index in range(clip.length)]
    else:
        yield _pages(path)


def _numbered(path: Path, index: int, open_frame: Callable[[int], Picture]) -> StoredFrame:
    return StoredFrame(f"frame {index}", path, functools.partial(open_frame, index))


def _pages(path: Path) -> list[StoredFrame]:
    """Return the separate images of a file, or else the planes of its one image."""
    picture = open_picture(path, 0)
    if picture.series_count > 1:
        return [_numbered(path, index, functools.partial(_whole, path)) for index in range(picture.series_count)]
    if not (axes := _axes_of_frames(picture)):
        return [StoredFrame(path.name, path, lambda: picture)]
    if len(axes) > 1:
        raise InputError(f"{path} has the axes {picture.axes}, and a merge takes only one axis of frames")
    plane = functools.partial(_plane, picture, path, axes[0])
    return [_numbered(path, index, plane) for index in range(picture.shape[axes[0]])]


def _axes_of_frames(picture: Picture) -> list[int]:
    """Return the axes along which the picture holds several frames. Channels and colours belong to one frame."""
    return [axis for axis, letter in enumerate(picture.axes) if letter not in "CYXS" and picture.shape[axis] > 1]


def _whole(path: Path, series: int = 0) -> Picture:
    if is_video(path):
        raise InputError(f"{path} is a clip, which must be the only input of a merge")
    if _axes_of_frames(picture := open_picture(path, series)):
        raise InputError(f"{path} holds several frames, so it must be the only input of a merge")
    return picture


def _plane(picture: Picture, path: Path, axis: int, index: int) -> Picture:
    window = [slice(0, size) for size in picture.shape]
    window[axis] = slice(index, index + 1)
    pixels = read_window(picture, path, tuple(window)).squeeze(axis)
    return replace(picture, pixels=pixels, axes=picture.axes[:axis] + picture.axes[axis + 1 :])
