"""Takes apart and rebuilds a start point that is a tensor, or dicts, lists and tuples of tensors."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor


def _is_container(value: Any) -> bool:
    """Return whether a value holds tensors to optimise. A list of plain numbers counts as one tensor instead."""
    if isinstance(value, list | tuple):
        return any(isinstance(item, Tensor) or _is_container(item) for item in value)
    return isinstance(value, Mapping)


def leaves(structure: Any) -> list[Any]:
    """Return the tensors of a structure, in order."""
    if not _is_container(structure):
        return [structure]
    items = structure.values() if isinstance(structure, Mapping) else structure
    return [leaf for item in items for leaf in leaves(item)]


def rebuild(structure: Any, new_leaves: Sequence[Tensor]) -> Any:
    """Return a structure of the same form that holds the new tensors."""
    return new_leaves[0] if isinstance(structure, Tensor) else _rebuild(structure, iter(new_leaves))


def _rebuild(structure: Any, remaining: Iterator[Tensor]) -> Any:
    if not _is_container(structure):
        return next(remaining)
    if isinstance(structure, Mapping):
        return {key: _rebuild(item, remaining) for key, item in structure.items()}
    items = [_rebuild(item, remaining) for item in structure]
    return type(structure)(*items) if hasattr(structure, "_fields") else type(structure)(items)


def spread(value: Any, structure: Any, name: str) -> list[tuple[Any, str]]:
    """Return the part of `value` that applies to each tensor of the structure, and the path at which it was given.

    A value of the structure's own form gives each tensor its own part, and a dict may leave keys out, which gives
    None. Any other value applies to all the tensors below the place where it stands.
    """
    if not _is_container(structure):
        if isinstance(value, Mapping):
            raise TypeError(f"{name} is a dict, but x0 has a single tensor there")
        return [(value, name)]
    if not isinstance(value, Mapping | list | tuple):
        return [(value, name)] * len(leaves(structure))
    if isinstance(structure, Mapping):
        if not isinstance(value, Mapping):
            raise TypeError(f"{name} is a {type(value).__name__}, but x0 has a dict there")
        if unknown := [key for key in value if key not in structure]:
            raise ValueError(f"{name} has the key {unknown[0]!r}, but the keys of x0 are {list(structure)}")
        parts = [(key, value.get(key), item) for key, item in structure.items()]
    elif isinstance(value, Mapping) or len(value) != len(structure):
        raise ValueError(f"{name} must be one value or a list of {len(structure)}, with one entry for each in x0")
    else:
        parts = list(zip(range(len(value)), value, structure, strict=True))
    return [entry for key, part, item in parts for entry in spread(part, item, f"{name}[{key!r}]")]
