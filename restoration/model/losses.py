"""The table of losses, and the noise that each suits. Nothing heavy may be imported here: `osga --help` loads it."""

from typing import NamedTuple


class Loss(NamedTuple):
    kernel: str  # Its `LossKind`, which the kernels compute.
    is_robust: bool = False  # It grows as the residual does, so λ does not follow the noise's variance.
    counts_photons: bool = False  # It needs y ≥ 0 and x ≥ 0.


LOSSES = {"l2": Loss("L2"), "l1": Loss("L1", is_robust=True), "poisson": Loss("POISSON", counts_photons=True)}
# Each noise's loss. Impulses are left out of the fit, so what remains of them is Gaussian.
NOISES = {"gaussian": "l2", "salt-pepper": "l2", "poisson": "poisson"}
