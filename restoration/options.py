"""Values of arguments that have no table of their own. Nothing heavy may be imported here: `osga --help` loads it."""

BOUNDARIES = ("unknown", "periodic", "reflect")
BACKENDS = ("auto", "torch", "numba", "triton")
