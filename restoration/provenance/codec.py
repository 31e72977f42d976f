"""Converts plans, and whatever else is made of dataclasses, to JSON values and back.

The conversion follows each class's own fields and annotations, so a new field needs no code here. It needs a default
that means what was done before the field existed. Only annotated classes and those in `STEPS` are ever constructed.
"""

import dataclasses
import functools
import math
import types
import typing
from enum import Enum
from pkgutil import resolve_name
from typing import Any

import numpy as np

from restoration.arrays.region import Region
from restoration.choose.plan import Hints, Method
from restoration.choose.sensor import Sensor
from restoration.model.losses import NOISES
from restoration.model.regularizers import REGULARIZERS
from restoration.provenance.packing import pack, unpack_all
from restoration.psf.field import Field
from restoration.psf.kernel import Psf
from restoration.solvers import SOLVERS
from restoration.steps import STEPS
from restoration.steps.base import Step

Json = dict[str, Any]
# What `decoded` raises for values that are not what `encoded` writes.
MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)
_NOT_FINITE = ("inf", "-inf", "nan")  # JSON has no such numbers, so they are stored as text.


class UnknownName(ValueError):
    """The stored values name a field, a step or a solver that this release does not have."""


def encoded(value: Any) -> tuple[Any, list[Json]]:
    """Return the value in JSON's types, and the packed arrays to which it refers by index. Each is stored once."""
    encoder = _Encoder()
    return encoder.encode(value), encoder.arrays


def decoded(kind: Any, stored: Any, arrays: list[Json]) -> Any:
    """Return the value of the type `kind` that `encoded` gave these for, or raise one of `MALFORMED`."""
    return _decode(kind, stored, unpack_all(arrays))


@functools.cache
def _stored_fields(kind: type) -> dict[str, Any]:
    """Return the annotation of each field of a dataclass or named tuple that is stored."""
    hints = typing.get_type_hints(kind)
    if kind is Hints:  # The other hints only save work.
        return {"stop_at": hints["stop_at"]}
    return {one.name: hints[one.name] for one in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else hints


class _Encoder:
    """Converts values to JSON's types, and collects their arrays."""

    def __init__(self) -> None:
        self.arrays: list[Json] = []
        self._by_identity: dict[int, int] = {}
        self._by_content: dict[str, int] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, Enum):
            return value.value
        if isinstance(value, np.ndarray) and value.ndim:
            return {"array": self._index_of(value)}
        if isinstance(value, Region):
            return {"boxes": [list(box.box) for box in value.parts]} if value.mask is None else self.encode(value.mask)
        if isinstance(value, Step):
            name = next(name for name, home in STEPS.items() if home.endswith(f":{type(value).__name__}"))
            return {"step": name} | self._fields(value, type(value))
        if isinstance(value, Psf):
            return self._fields(value, Field if isinstance(value, Field) else Psf)
        if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
            return self._fields(value, type(value))
        if isinstance(value, dict):
            return {key: self.encode(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [*map(self.encode, value)]
        if hasattr(value, "tolist"):
            return self.encode(value.tolist())
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    def _fields(self, value: Any, kind: type) -> Json:
        return {name: self.encode(getattr(value, name)) for name in _stored_fields(kind)}

    def _index_of(self, array: np.ndarray) -> int:
        if id(array) not in self._by_identity:
            packed = pack(array)
            self._by_identity[id(array)] = index = self._by_content.setdefault(repr(packed), len(self.arrays))
            self.arrays[index : index + 1] = [packed]
        return self._by_identity[id(array)]


def _decode(kind: Any, stored: Any, arrays: list[np.ndarray]) -> Any:
    kind = getattr(kind, "__value__", kind)  # This resolves a type alias.
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if kind is Any:
        return stored
    if origin in (types.UnionType, typing.Union):
        return _first_that_fits(parts, stored, arrays)
    if getattr(origin, "__name__", "").lower() == "ndarray":
        return arrays[stored["array"]]
    if kind is Region:
        return Region.of(stored["boxes"] if "boxes" in stored else arrays[stored["array"]])
    if origin is dict:
        return {key: _decode(parts[1], item, arrays) for key, item in stored.items()}
    if parts:
        items = _scalar(list, stored)
        kinds = parts if origin is tuple and ... not in parts else parts[:1] * len(items)
        if len(kinds) != len(items):
            raise ValueError(f"a list of {len(items)} values stands where {len(kinds)} belong")
        return tuple(_decode(one, item, arrays) for one, item in zip(kinds, items, strict=True))
    if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
        return _instance(kind, dict(_scalar(dict, stored)), arrays)
    return kind(stored) if issubclass(kind, Enum) else _scalar(kind, stored)


def _first_that_fits(kinds: tuple[Any, ...], stored: Any, arrays: list[np.ndarray]) -> Any:
    if stored is None and types.NoneType in kinds:
        return None
    *earlier, last = (kind for kind in kinds if kind is not types.NoneType)
    for kind in earlier:
        try:
            return _decode(kind, stored, arrays)
        except MALFORMED:
            continue
    return _decode(last, stored, arrays)


def _scalar(kind: type, stored: Any) -> Any:
    """Return a JSON value as that type. Programs that rewrite JSON may turn 1.0 into 1, or the reverse."""
    is_number = isinstance(stored, int | float)
    if kind is float and (is_number or stored in _NOT_FINITE) or kind is int and is_number and stored == int(stored):
        return kind(stored)
    if not isinstance(stored, kind):
        raise TypeError(f"a {type(stored).__name__} stands where a {kind.__name__} belongs")
    return stored


def _instance(kind: Any, stored: Json, arrays: list[np.ndarray]) -> Any:
    """Return the dataclass or named tuple with these fields."""
    if kind is Step:
        name = stored.pop("step")
        _check_known("step", [name], STEPS)
        kind = resolve_name(STEPS[name])
    elif kind is Psf and "nodes" in stored:
        kind = Field
    fields = _stored_fields(kind)
    _check_known("setting", stored, fields)
    value = kind(**{name: _decode(fields[name], item, arrays) for name, item in stored.items()})
    if isinstance(value, Psf):
        _check_psf(value)
    elif isinstance(value, Method):
        _check_known("regularizer", [value.regularizer], REGULARIZERS)
        _check_known("solver", [value.solver], [*SOLVERS, "auto", "default"])
    elif isinstance(value, Sensor):
        _check_known("noise model", [value.noise], NOISES)
    return value


def _check_known(what: str, names: Any, known: Any) -> None:
    for name in names:
        if name not in known:
            raise UnknownName(f"the {what} {name[:40]!r}")


def _check_psf(psf: Psf) -> None:
    """Raise `ValueError` unless the PSF is consistent. The compiled kernels trust its shape and its centre."""
    is_sound = psf.weights.ndim == len(psf.centre) == 3 and psf.rank in (1, 2, 3)
    is_sound = is_sound and all(0 <= at < size for at, size in zip(psf.centre, psf.shape, strict=True))
    if isinstance(psf, Field):
        is_sound &= psf.nodes.shape[3:] == psf.shape and (psf.spans is None or np.isfinite(psf.spans).shape == (3, 2))
        is_sound &= bool(np.isfinite(psf.spans or 0).all())
    if not (is_sound and psf.weights.dtype.kind == "f" and np.isfinite(psf.each).all()):
        raise ValueError("a PSF's weights, centre and rank do not agree")
