"""Spatially varying blur: a grid of PSFs, in the form that users give and in the form that solvers take."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from restoration.errors import InputError
from restoration.psf.kernel import Psf, as_weights, check_weights, support
from restoration.psf.measured import resample_psf
from restoration.psf.shapes import Array

MOST_FIELD_VALUES = 2**27
_MOST_NODES = 40  # A field that is extended from a window gets at most this many nodes along an axis.
_SAME = 1e-12  # PSFs that differ by less than this share of the peak are equal but for rounding.


class PsfField:
    """A grid of PSFs, at nodes that are evenly spaced from the first pixel to the last.

    A single node along an axis means that the blur does not change along it.
    A point of the scene spreads by the linear interpolation of its nodes' PSFs: y = Σⱼ kⱼ ∗ (wⱼ·x), with tents wⱼ that
    sum to 1 and stay level beyond the frame.

    Args:
        psfs: (rows, columns, h, w), or (planes, rows, columns, d, h, w) for a stack. Each is scaled to sum to 1, and
            has its centre at index size // 2.

    Examples:
        >>> PsfField([[np.eye(3), np.ones((3, 3))]]).at(0, 0.5).shape
        (3, 3)
    """

    def __init__(self, psfs: Any) -> None:
        weights = as_weights(psfs, "the PSF field")
        if weights.ndim not in (4, 6) or not weights.size:
            raise InputError(
                f"the PSF field has shape {weights.shape}, of rank {weights.ndim}; it needs (rows, columns, h, w), "
                "or (planes, rows, columns, d, h, w) for a stack, with no axis empty"
            )
        if weights.size > MOST_FIELD_VALUES:
            raise InputError(f"the PSF field has {weights.size:,} values, more than the limit of {MOST_FIELD_VALUES:,}")
        rank = weights.ndim // 2
        for node in np.ndindex(*weights.shape[:rank]):
            check_weights(weights[node], f"the PSF field's node {node}")
        self._weights = weights / weights.sum(tuple(range(rank, 2 * rank)), keepdims=True)
        self._weights.flags.writeable = False
        # No gradient reaches a field. Callers read this flag to warn of that.
        self.requires_grad = bool(getattr(psfs, "requires_grad", False))
        self._like = psfs.detach().new_empty(0) if isinstance(psfs, torch.Tensor) and psfs.is_floating_point() else None

    @property
    def psfs(self) -> Any:
        """Return the normalised PSFs, as a tensor if they were given as one."""
        return self._as_given(self._weights)

    def at(self, *node: float) -> Any:
        """Return the PSF at (row, column) or (plane, row, column), counted in nodes and interpolated between them."""
        counts = self._weights.shape[: self._weights.ndim // 2]
        if len(node) != len(counts):
            raise InputError(f"a place in this PSF field takes {len(counts)} numbers, not {len(node)}")
        return self._as_given(_interpolated(self._weights, node))

    def _as_given(self, weights: Array) -> Any:
        return weights if self._like is None else self._like.new_tensor(weights)

    def __repr__(self) -> str:
        return f"PsfField(psfs of shape {self._weights.shape})"


def _interpolated(nodes: Array, place: Sequence[float]) -> Array:
    """Return the linear interpolation of the nodes' PSFs at a place that is counted in nodes."""
    for at in place:
        at = min(max(at, 0), len(nodes) - 1)
        nodes = np.tensordot(np.maximum(1 - np.abs(np.arange(len(nodes)) - at), 0), nodes, 1)
    return nodes


@dataclass(frozen=True, eq=False, kw_only=True)
class Field(Psf):
    """A spatially varying PSF as the solvers take it.

    The inherited `weights` are those at the image's centre, which serve wherever a rough idea of the blur is enough.
    """

    nodes: Array = field(repr=False)  # Its shape is (planes, rows, columns, *shape).
    # The pixels at which the first and the last node lie along each axis. None means the image's first and last.
    spans: tuple[tuple[float, float], ...] | None = None

    @property
    def each(self) -> Array:
        return self.nodes.reshape(-1, *self.shape)

    def _spans(self, shape: Sequence[int]) -> tuple[tuple[float, float], ...]:
        return self.spans or tuple((0.0, size - 1.0) for size in shape)

    def places(self, shape: Sequence[int], margins: Sequence[tuple[int, int]] = ((0, 0),) * 3) -> list[Array]:
        """Return each pixel's position in nodes, along each axis of an image of that shape with those margins."""
        axes = zip(shape, margins, self._spans(shape), self.nodes.shape, strict=False)
        return [
            np.interp(np.arange(-before, size + after), span, (0, count - 1)) if span[1] > span[0]
            else np.full(before + size + after, (count - 1) / 2)
            for size, (before, after), span, count in axes
        ]  # fmt: skip

    def within(self, window: Sequence[slice], shape: Sequence[int]) -> "Field":
        """Return the field for that window, with only the nodes that the window and its margins touch."""
        kept, spans = [], []
        axes = zip(window, self._spans(shape), self.nodes.shape, self.shape, strict=False)
        for part, (first, last), count, reach in axes:
            pixels = np.linspace(first, last, count) - part.start
            start = max(int(np.searchsorted(pixels, -reach, "right")) - 1, 0) if last > first else 0
            stop = min(int(np.searchsorted(pixels, part.stop - part.start + reach)) + 1, count)
            kept.append(slice(start, stop if last > first else count))
            spans.append((float(pixels[start]), float(pixels[kept[-1].stop - 1])))
        field = replace(self, nodes=self.nodes[tuple(kept)], spans=tuple(spans))
        middle = [places[len(places) // 2] for places in field.places([one.stop - one.start for one in window])]
        return replace(field, weights=_interpolated(field.nodes, middle))

    def at_centre(self) -> Psf:
        return Psf(self.weights, self.centre, self.rank, error=self.error, is_estimated=self.is_estimated)

    def enlarged(self, ratio: float) -> "Field":
        if ratio == 1:
            return self
        nodes = resample_psf(self.public().psfs, [1, 1, 1 / ratio, 1 / ratio])
        spans = self.spans and (self.spans[0], *((first * ratio, last * ratio) for first, last in self.spans[1:]))
        return replace(as_field(PsfField(nodes)), error=self.error, is_estimated=self.is_estimated, spans=spans)

    def over(self, window: Sequence[slice], shape: Sequence[int]) -> "Field":
        """Return the field for the whole image from this one for that window, with about the same node spacing."""
        for axis, (part, size, count) in enumerate(zip(window, shape, self.nodes.shape, strict=False)):
            if count > 1 and part.stop - part.start < size:
                pixels = np.linspace(0, size - 1, min(count * size // (part.stop - part.start) + 1, _MOST_NODES))
                places = np.interp(pixels, (part.start, part.stop - 1), (0, count - 1))
                tents = np.maximum(1 - np.abs(places[:, None] - np.arange(count)), 0)
                self = replace(self, nodes=np.moveaxis(np.tensordot(tents, self.nodes, (1, axis)), 0, axis))
        return self

    def absolute(self) -> "Field":
        return replace(self, nodes=np.abs(self.nodes))

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.each, axis=0).max() > _SAME * self.weights.max())

    def public(self) -> PsfField:
        """Return the field as the `PsfField` that users see."""
        centred = np.array([replace(self.at_centre(), weights=one).centred() for one in self.each])
        return PsfField(centred.reshape(self.nodes.shape[3 - self.rank : 3] + centred.shape[1:]))


def as_field(given: PsfField) -> Field:
    """Return a user's field in the solvers' form, without the margin that is zero at every node."""
    weights = given._weights
    rank, lift = weights.ndim // 2, (1,) * (3 - weights.ndim // 2)
    nodes = weights.reshape(lift + weights.shape[:rank] + lift + weights.shape[rank:])
    kept, centre = support((nodes != 0).any((0, 1, 2)))
    nodes = np.ascontiguousarray(nodes[..., *kept])
    return Field(_interpolated(nodes, [(count - 1) / 2 for count in nodes.shape[:3]]), centre, rank, nodes=nodes)
