"""The table of regularizers. Nothing heavy may be imported here: `osga --help` loads it."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from restoration.model.regularizers.base import Regularizer

REGULARIZERS = {
    "itv": "variation:Isotropic",
    "atv": "variation:Anisotropic",
    "l1": "norms:Absolute",
    "l2": "norms:Square",
    "roughness": "roughness:Roughness",
    "learned": "learned:Learned",
}


def regularizer_type(name: str) -> "type[Regularizer]":
    return resolve_name(f"{__name__}.{REGULARIZERS[name]}")
