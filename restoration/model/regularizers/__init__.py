"""The table of regularizers. Nothing heavy may be imported here, because `osga --help` loads this module."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from restoration.model.regularizers.base import Regularizer

REGULARIZERS = {
    "itv": "variation:Isotropic",
    "atv": "variation:Anisotropic",
    "tgv": "generalized_variation:GeneralizedVariation",
    "wavelet": "wavelet:Wavelet",
    "l1": "norms:Absolute",
    "l2": "norms:Square",
    "roughness": "roughness:Roughness",
    "learned": "learned:Learned",
}


def regularizer_type(name: str) -> "type[Regularizer]":
    """Import and return the class of the regularizer with this name."""
    return resolve_name(f"{__name__}.{REGULARIZERS[name]}")
