"""The table of losses, and the loss that suits each kind of noise.

Nothing heavy may be imported here, because `osga --help` loads this module.
"""

from typing import NamedTuple


class Loss(NamedTuple):
    """The properties of a data term."""

    kernel: str  # The name of its `LossKind`, which the kernels compute.
    is_robust: bool = False  # Whether it grows only linearly, so that the best λ does not follow the noise's variance.
    counts_photons: bool = False  # Whether it needs y ≥ 0 and x ≥ 0.


LOSSES = {"l2": Loss("L2"), "l1": Loss("L1", is_robust=True), "poisson": Loss("POISSON", counts_photons=True)}
# Salt-and-pepper pixels are left out of the fit, and the noise that remains is Gaussian.
NOISES = {"gaussian": "l2", "salt-pepper": "l2", "poisson": "poisson"}
