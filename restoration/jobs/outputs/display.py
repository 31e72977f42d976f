"""Raising a channel's display range where sharpening has pushed the result far past it."""

from dataclasses import replace
from typing import Any

import numpy as np

from restoration.arrays.crops import Window, candidate_windows, spread_over
from restoration.formats.picture import Picture
from restoration.jobs.inputs.source import Source
from restoration.jobs.tiled.tiles import image_windows

_CROP_PIXELS = 2**18  # A large channel is sampled in up to 27 crops of this size, in up to three frames.
_LEAST_SATURATED = 0.001  # This share of the pixels may always lie above the range.
_LEAST_RISE = 0.1  # A range is kept unless its top would rise by this share of its width.


def with_display_ranges(picture: Picture, source: Source, restored: Any, scale: float) -> Picture:
    """Return the output's metadata with ranges that saturate no more of the result than they did of the input.

    `restored` slices like the image, and its values times `scale` are in the file's units.
    """
    channels = list(picture.channels)
    for number, channel in enumerate(channels):
        if channel.shown is None:
            continue
        (low, high), windows = channel.shown, _windows(source, number)
        before = np.concatenate([source.read(window).ravel() for window in windows])
        after = np.concatenate([np.ravel(restored[window]) for window in windows])
        after = after[np.isfinite(after)]
        saturated = max(float((before > high).mean()), _LEAST_SATURATED)
        top = scale * float(np.quantile(after, 1 - saturated)) if len(after) else high
        if top - max(high, np.nanquantile(before, 1 - saturated)) > _LEAST_RISE * (high - low):
            channels[number] = replace(channel, shown=(low, top))
    return replace(picture, channels=channels)


def _windows(source: Source, channel: int) -> list[Window]:
    """Return the windows in which one channel is sampled."""
    layout, axes = source.layout, source.picture.axes
    windows = [
        window
        for window in image_windows(layout)
        if "C" not in axes or window[axes.index("C")].start <= channel < window[axes.index("C")].stop
    ]
    crops = candidate_windows(layout.volume, (1, 1, 1), _CROP_PIXELS)
    own = {axes.index("C"): slice(channel, channel + 1)} if "C" in axes else {}
    placed = [dict(zip(layout.spatial_axes, crop[-layout.rank :], strict=True)) | own for crop in crops]
    frames = [windows[index] for index in spread_over([*range(len(windows))])]
    return [tuple(parts.get(axis, whole) for axis, whole in enumerate(frame)) for frame in frames for parts in placed]
