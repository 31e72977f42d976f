"""The options of `deblur` with their defaults, and the values that an option without a table of its own may take.

Nothing heavy may be imported here, because `osga --help` loads this module.
"""

from dataclasses import dataclass
from typing import Any

BOUNDARIES = ("unknown", "periodic", "reflect")
BACKENDS = ("auto", "torch", "numba", "triton")
CURVES = ("srgb", "pq", "hlg")
KINDS = ("photo", "microscopy", "astronomy")
DTYPES = ("uint8", "uint16", "float32", "float64")

# The value of `solver` that stands for OSGA, or for the regularizer's own solver if it has one.
DEFAULT_SOLVER = "default"
# The options in which `restore` differs from `deblur`.
AUTOMATIC = {"noise": "auto", "regularizer": "auto", "gamma": "auto", "solver": "auto"}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that describe the model and the solver. Their defaults stand here alone; `deblur` describes them."""

    lam: float | str = "auto"
    noise: str = "gaussian"
    loss: str | None = None
    regularizer: str = "itv"
    boundary: str = "unknown"
    bounds: Any = "auto"
    spacing: Any = None
    solver: str = DEFAULT_SOLVER
    max_iter: int | None = None
    tol: float | None = None
    backend: str = "auto"
    gamma: str | float | None = None
    offset: str | float | None = None
    region: Any = None
    amount: float = 1.0
    noise_reduction: Any = (1.0, 1.0)  # For luminance and for colour.
    kind: str = "auto"
    resolution: float | str = "auto"


def is_auto(value: object) -> bool:
    """Return whether an option is "auto". Unlike `==`, this is safe for arrays."""
    return isinstance(value, str) and value == "auto"
