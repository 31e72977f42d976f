"""Reads a video clip one frame at a time, through imageio's PyAV plugin. The decoder runs in the isolated process."""

import contextlib
import functools
import itertools
import re
from collections.abc import Generator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from restoration.errors import InputError, require
from restoration.formats import table
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Origin, Picture, check_size
from restoration.formats.reading import first_bytes, reading
from restoration.formats.safety.isolation import isolated

# The first bytes of AVI, MP4 and QuickTime, Matroska and WebM, MPEG streams, SER, GIF and animated PNG. FFmpeg is given
# nothing else, since it also opens playlists, which name other files and addresses.
_VIDEO = rb"RIFF....AVI |....(ftyp|moov|mdat|wide)|\x1aE\xdf\xa3|\0\0\x01\xba|(....)?G.{187}(....)?G|LUCAM-RECORDER"
_ANIMATION = rb"GIF8|\x89PNG.*acTL"
_SLACK = 2  # Frames. A duration, unlike a count, gives the length of a clip only this closely.


def _start(path: Path) -> bytes:
    with reading(path):
        return b"" if table.is_zarr(path) else first_bytes(path)


def is_video(path: Path) -> bool:
    """Return whether the file is a video, by its content. HEIC, AVIF and some raw files only begin as an MP4 does."""
    return bool(re.match(_VIDEO, start := _start(path), re.DOTALL)) and table.recognise(path, start) is None


def is_clip(path: Path) -> bool:
    """Return whether the file is a video, a GIF or an animated PNG."""
    return is_video(path) or bool(re.match(_ANIMATION, _start(path), re.DOTALL))


class Clip(NamedTuple):
    """An opened clip. Reading its frames in rising order is fast, and going back decodes from the start again."""

    path: Path
    length: int  # The number of whole frames that the file holds.
    lost: int  # The number of further frames that its header promises. It is 0 unless the clip is cut short.
    pixel_format: str  # FFmpeg's name for the form in which frames are returned.
    quarter_turns: int  # How far the frames are turned anticlockwise for display, as in a phone's upright clip.

    @classmethod
    def open(cls, path: Path) -> "Clip":
        """Return the clip in a file, or raise `InputError`."""
        for module in ("av", "imageio"):
            require(module, "video")
        with reading(path):
            clip: Clip = isolated(functools.partial(_measured, path))
        return clip

    def picture(self, index: int) -> Picture:
        """Return the frame with that index, counted from 0."""
        with reading(self.path):
            pixels = isolated(functools.partial(_frame, self, index))
        upright = np.rot90(pixels, self.quarter_turns)
        return Picture(upright, "YXS"[: pixels.ndim], files=(self.path.absolute(),), origin=Origin.CAMERA)

    def close(self) -> None:
        """Make the decoder let go of the file."""
        isolated(functools.partial(_close, self))


def _measured(path: Path) -> Clip:
    """Return the clip with its frames counted. imageio tells neither their rotation nor how many really are there."""
    import av

    with path.open("rb") as file, av.open(file, "r") as container:
        if not container.streams.video:
            raise InputError("it holds no video")
        stream, first, length = container.streams.video[0], None, 0
        check_size((stream.height, stream.width, 3), MOST_SAMPLES_AT_ONCE)
        is_counted, packets, last_end = container.format.name.startswith(("avi", "mov")), 0, 0.0
        with contextlib.suppress(av.FFmpegError):  # This is how some containers end if they are cut short.
            for packet in container.demux(stream):
                if packet.is_corrupt:
                    break
                first = first or next(iter(packet.decode()), None)
                length += packet.size > 0 and not packet.is_discard
                # An AVI file counts the frames that the camera skipped too, and shows them only by a gap in time.
                packets = max(packets + (packet.size > 0), 1 + (packet.dts or 0) * (container.format.name == "avi"))
                last_end = max(last_end, float(((packet.pts or 0) + (packet.duration or 0)) * packet.time_base))
        if first is None or not length:
            raise InputError("it holds no frame that can be decoded")
        if is_counted:
            lost = stream.frames - packets
        else:
            lost = round(((container.duration or 0) / av.time_base - last_end) * (stream.average_rate or 0))
            lost *= lost > _SLACK and len(container.streams) == 1  # A sound track may outlast the pictures.
        is_grey, is_deep = first.format.name.startswith("gray"), first.format.components[0].bits > 8
        pixel_format = (("rgb24", "rgb48le"), ("gray", "gray16le"))[is_grey][is_deep]
        return Clip(path, length, max(lost, 0), pixel_format, round(first.rotation / 90))


_Decoder = Generator[np.ndarray, None, None]
_decoders: dict[Clip, tuple[_Decoder, int]] = {}  # In the isolated process: each open clip, and its next frame's index.


def _decoded(clip: Clip) -> _Decoder:
    import imageio.v3

    with clip.path.open("rb") as file:
        yield from imageio.v3.imiter(file, plugin="pyav", format=clip.pixel_format)


def _frame(clip: Clip, index: int) -> np.ndarray:
    if clip in _decoders and _decoders[clip][1] > index:
        _close(clip)
    decoder, position = _decoders.pop(clip) if clip in _decoders else (_decoded(clip), 0)
    if (pixels := next(itertools.islice(decoder, index - position, None), None)) is None:
        raise InputError("it ends before that frame")
    _decoders[clip] = decoder, index + 1
    return np.ascontiguousarray(pixels)


def _close(clip: Clip) -> None:
    if clip in _decoders:
        _decoders.pop(clip)[0].close()
