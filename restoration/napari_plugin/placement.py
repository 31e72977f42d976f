"""A napari layer's voxel size and placement, which the restored layer must share. Nothing here needs a window."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def voxel_of(layer: Any, axes: str) -> dict[str, float]:
    """Return the voxel's size in µm along whichever of Z, Y and X the layer's scale and units give.

    A scale without a unit of length is taken to be in µm, unless it is napari's default of 1 along every spatial axis.
    """
    spatial = {
        axis: (abs(float(step)), unit)
        for axis, step, unit in zip(axes, layer.scale, layer.units, strict=False)
        if axis in "ZYX"
    }
    is_scaled = any(step != 1 for step, _ in spatial.values())
    return {
        axis: float((step * unit).to("micrometer").magnitude) if unit.is_compatible_with("micrometer") else step
        for axis, (step, unit) in spatial.items()
        if is_scaled or unit.is_compatible_with("micrometer")
    }


def placement(layer: Any, axes: str, voxel: dict[str, float], corner: Sequence[int]) -> dict[str, Any]:
    """Return the `add_image` arguments that lay a result over the layer, with its first pixel at the index `corner`.

    If the layer has no voxel size of its own, the result's scale is `voxel`, in µm, and its affine transform undoes
    that scale so that the two still line up.
    """
    if not voxel_of(layer, axes) and voxel["X"]:
        scale = np.array([voxel.get(axis) or step for axis, step in zip(axes, layer.scale, strict=False)])
        origin, affine = np.array(layer.data_to_world(corner)), np.eye(layer.ndim + 1)
        steps = np.array([layer.data_to_world(corner + step) for step in np.eye(layer.ndim)]) - origin
        affine[:-1, :-1], affine[:-1, -1] = steps.T / scale, origin
        return {"scale": scale, "affine": affine, "units": layer.units}
    same = {name: getattr(layer, name) for name in ("scale", "rotate", "shear", "affine", "units")}
    return same | {"translate": layer.affine.inverse(layer.data_to_world(corner))}
