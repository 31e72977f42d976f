"""The two HDR curves of ITU-R BT.2100, on NumPy arrays or tensors. Light is in units of diffuse white."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

_M1, _M2, _C1, _C2, _C3 = 2610 / 16384, 2523 / 32, 107 / 128, 2413 / 128, 2392 / 128
_PQ_PEAK = 10_000 / 203  # In nits, over those of diffuse white.
_A, _B, _C = 0.17883277, 0.28466892, 0.55991073
_HLG_WHITE = (math.exp((0.75 - _C) / _A) + _B) / 12  # Diffuse white is stored as 0.75.


def _pq_to_light(stored: Any) -> Any:
    root = stored.clip(0, 1.5) ** (1 / _M2)
    return _PQ_PEAK * ((root - _C1).clip(min=0) / (_C2 - _C3 * root)) ** (1 / _M1)


def _pq_to_stored(light: Any) -> Any:
    root = (light.clip(min=0) / _PQ_PEAK) ** _M1
    return ((_C1 + _C2 * root) / (1 + _C3 * root)) ** _M2


def _hlg_to_light(stored: Any) -> Any:
    upper = (math.e ** ((stored.clip(0.5, 1.5) - _C) / _A) + _B - 1) / 12
    return (stored.clip(0, 0.5) ** 2 / 3 + upper) / _HLG_WHITE


def _hlg_to_stored(light: Any) -> Any:
    scene = 12 * _HLG_WHITE * light
    return scene.clip(0, 1) ** 0.5 / 2 + _A * (scene.clip(min=1) - _B).log() + _C - 0.5


class Transfer(NamedTuple):
    to_light: Callable[[Any], Any]
    to_stored: Callable[[Any], Any]  # For tensors alone.
    shadows: float  # The stored value that looks as dark as a tenth does in sRGB.


CURVES = {"pq": Transfer(_pq_to_light, _pq_to_stored, 0.19), "hlg": Transfer(_hlg_to_light, _hlg_to_stored, 0.1)}
