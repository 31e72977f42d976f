"""An OME-Zarr image's "multiscales" attribute, in versions 0.1 to 0.6: its axes, and its finest level's placement."""

from collections.abc import Iterator
from typing import Any

import numpy as np

Json = dict[str, Any]


def has_coordinate_systems(multiscale: Json) -> bool:
    """Return whether the image follows version 0.6, which names its coordinate systems and gives each its own axes."""
    return "coordinateSystems" in multiscale


def _system_name(end: Any) -> Any:
    """Return the name of a transformation's input or output, which drafts of version 0.6 give as plain text."""
    return end.get("name") if isinstance(end, dict) else end


def axes_of(multiscale: Json) -> list[Json]:
    """Return the name, type and unit of each axis, as far as they are given."""
    if has_coordinate_systems(multiscale):
        output = _system_name(multiscale["datasets"][0]["coordinateTransformations"][0].get("output"))
        systems = multiscale["coordinateSystems"]
        return list(next((system for system in systems if system["name"] == output), systems[0])["axes"])
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", "tczyx")]


def _steps(transformations: list[Json]) -> Iterator[Json]:
    """Yield the transformations in the order in which they apply, with each sequence taken apart."""
    for step in transformations:
        yield from _steps(step["transformations"]) if step.get("type") == "sequence" else [step]


def placement(multiscale: Json, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the finest level's voxel size and the position of its first voxel, in the axes' own units."""
    # Before 0.6, the image's own transformations follow each level's. From 0.6 on, they lead to other systems.
    shared = [] if has_coordinate_systems(multiscale) else multiscale.get("coordinateTransformations", [])
    scale, origin = np.ones(rank), np.zeros(rank)
    for step in _steps(multiscale["datasets"][0].get("coordinateTransformations", []) + shared):
        scale, origin = scale * step.get("scale", 1), origin * step.get("scale", 1) + step.get("translation", 0)
    return scale, origin


def refers_to_arrays(part: Any) -> bool:
    """Return whether a transformation needs another array of the store, such as a displacement field."""
    if isinstance(part, dict):
        return bool(part.get("path")) or refers_to_arrays(list(part.values()))
    return isinstance(part, list) and any(map(refers_to_arrays, part))


def finest_level_only(multiscale: Json, path: str) -> Json:
    """Return a version 0.6 image with only its finest level, stored at `path`, and without what needs other arrays."""
    level = multiscale["datasets"][0]
    steps = [
        step | {"input": step["input"] | {"path": path} if isinstance(step.get("input"), dict) else path}
        for step in level["coordinateTransformations"]
    ]
    image = multiscale | {"datasets": [level | {"path": path, "coordinateTransformations": steps}]}
    further = [step for step in image.pop("coordinateTransformations", ()) if not refers_to_arrays(step)]
    return image | ({"coordinateTransformations": further} if further else {})
