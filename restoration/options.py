"""The names that arguments may take. Nothing heavy may be imported here: `osga --help` loads it."""

NOISES = ("gaussian", "salt-pepper", "poisson")
LOSSES = ("l2", "l1", "poisson")
REGULARIZERS = ("itv", "atv", "l1", "l2")
BOUNDARIES = ("unknown", "periodic", "reflect")
SOLVER_NAMES = ("osga", "admm", "mfista", "psga", "psga2", "drpd1", "drpd2", "osga-paper")
PSF_FORMS = "uniform:SIZE, gaussian:SIGMA, gaussian:SIGMA,SIZE, disk:RADIUS, motion:LENGTH,DEGREES or motion:auto"
BACKENDS = ("auto", "torch", "numba", "triton")


def solver_without_blur(regularizer: str) -> str:
    """The default for denoising and inpainting, where TV's kinks are all of the difficulty."""
    return "admm" if regularizer in ("itv", "atv") else "osga"
