"""The two HDR transfer functions of ITU-R BT.2100, PQ and HLG.

Encoded values run from 0 to 1. Linear values are in units of diffuse white, so highlights exceed 1.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

_M1, _M2, _C1, _C2, _C3 = 2610 / 16384, 2523 / 32, 107 / 128, 2413 / 128, 2392 / 128
_PQ_PEAK = 10_000 / 203  # PQ's peak luminance over that of diffuse white, both in cd/m².
_A, _B, _C = 0.17883277, 0.28466892, 0.55991073
_HLG_WHITE = (math.exp((0.75 - _C) / _A) + _B) / 12  # Diffuse white is encoded as 0.75.


def _pq_decode(encoded: Any) -> Any:
    """Return the linear values for PQ-encoded ones."""
    root = encoded.clip(0, 1.5) ** (1 / _M2)
    return _PQ_PEAK * ((root - _C1).clip(min=0) / (_C2 - _C3 * root)) ** (1 / _M1)


def _pq_encode(linear: Any) -> Any:
    """Return the PQ encoding of linear values."""
    root = (linear.clip(min=0) / _PQ_PEAK) ** _M1
    return ((_C1 + _C2 * root) / (1 + _C3 * root)) ** _M2


def _hlg_decode(encoded: Any) -> Any:
    """Return the scene's linear values for HLG-encoded ones."""
    upper = (math.e ** ((encoded.clip(0.5, 1.5) - _C) / _A) + _B - 1) / 12
    return (encoded.clip(0, 0.5) ** 2 / 3 + upper) / _HLG_WHITE


def _hlg_encode(linear: Any) -> Any:
    """Return the HLG encoding of a tensor of linear values."""
    scene = 12 * _HLG_WHITE * linear
    return scene.clip(0, 1) ** 0.5 / 2 + _A * (scene.clip(min=1) - _B).log() + _C - 0.5


class Transfer(NamedTuple):
    """A transfer function and its inverse."""

    to_light: Callable[[Any], Any]  # It decodes a NumPy array or a tensor to linear values.
    to_stored: Callable[[Any], Any]  # It encodes linear values, and takes only tensors.
    shadows: float  # The encoded value that looks as dark as 0.1 does in sRGB.


CURVES = {"pq": Transfer(_pq_decode, _pq_encode, 0.19), "hlg": Transfer(_hlg_decode, _hlg_encode, 0.1)}
