"""Values of arguments that have no table of their own. Nothing heavy may be imported here: `osga --help` loads it."""

BOUNDARIES = ("unknown", "periodic", "reflect")
BACKENDS = ("auto", "torch", "numba", "triton")
CURVES = ("srgb", "pq", "hlg")
DTYPES = ("uint8", "uint16", "float32", "float64")


class Unnamed(str):
    """A default that can be told from the same word given by the user."""


# It gives way to a regularizer that has a solver of its own.
DEFAULT_SOLVER = Unnamed("osga")
# What `restore` lays over the defaults of `deblur`.
AUTOMATIC = {"noise": "auto", "regularizer": "auto", "gamma": "auto", "solver": "auto"}


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"
