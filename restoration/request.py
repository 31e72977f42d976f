"""The arguments of `deblur`, checked once, before any work."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from osga_torch.box import Box
from restoration import options
from restoration.errors import InputError, check_choice
from restoration.model.losses import LOSSES, NOISES
from restoration.model.regularizers import REGULARIZERS
from restoration.psf.kernel import Psf, Unknown
from restoration.solvers import SOLVERS

# Below this, float32's rounding is larger than the gap to be proven.
_FLOAT32_TOL = 1e-4


@dataclass(frozen=True, kw_only=True)
class Request:
    psf: Psf | Unknown
    lam: float | str = "auto"
    noise: str = "gaussian"
    loss: str | None = None
    regularizer: str = "itv"
    boundary: str = "unknown"
    bounds: Any = "auto"
    spacing: Any = None
    solver: str = "osga"
    max_iter: int | None = None
    tol: float | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_choice("noise", self.noise, NOISES)
        check_choice("loss", self.loss_name, LOSSES)
        check_choice("regularizer", self.regularizer, REGULARIZERS)
        check_choice("boundary", self.boundary, options.BOUNDARIES)
        check_choice("solver", self.solver, SOLVERS)
        check_choice("backend", self.backend, options.BACKENDS)
        if not (self.finds_lam or _is_size(self.lam)):
            raise InputError(f"lam (λ) must be 'auto' or a finite number that is not negative, not {self.lam!r}")
        if self.max_iter is not None and not (isinstance(self.max_iter, numbers.Integral) and self.max_iter >= 0):
            raise InputError(f"max_iter must be a whole number that is not negative, not {self.max_iter!r}")
        if self.tol is not None and not _is_size(self.tol):
            raise InputError(f"tol must be a finite number that is not negative, not {self.tol!r}")
        box, _ = self.box, self.weights
        if LOSSES[self.loss_name].counts_photons and box is not None and box.lower < 0:
            raise InputError("the poisson loss needs a lower bound of at least 0")

    @property
    def rank(self) -> int:
        return self.psf.rank

    @property
    def finds_psf(self) -> bool:
        return isinstance(self.psf, Unknown)

    @property
    def finds_lam(self) -> bool:
        return isinstance(self.lam, str) and self.lam == "auto"

    @property
    def loss_name(self) -> str:
        return NOISES[self.noise] if self.loss is None else self.loss

    @property
    def drops_impulses(self) -> bool:
        return self.noise == "salt-pepper" and self.loss is None

    @property
    def needs_float64(self) -> bool:
        return self.tol is not None and 0 < self.tol < _FLOAT32_TOL

    @property
    def box(self) -> Box | None:
        """None if it is to be chosen from the data."""
        if isinstance(self.bounds, str) and self.bounds == "auto":
            return None
        try:
            lb, ub = (None, None) if self.bounds is None else self.bounds
            box = Box(-math.inf if lb is None else float(lb), math.inf if ub is None else float(ub))
        except (TypeError, ValueError):
            box = Box(math.nan, math.nan)
        if isinstance(self.bounds, str) or not (box.lower < math.inf and box.upper > -math.inf):
            raise InputError(f"bounds must be 'auto', None, or two numbers (lb, ub), not {self.bounds!r}")
        if box.lower > box.upper:
            raise InputError(f"lb > ub: the lower bound {box.lower:g} is above the upper bound {box.upper:g}")
        return box

    @property
    def weights(self) -> tuple[float, ...]:
        """What the differences along each axis are multiplied by: 1 for the finest."""
        if self.spacing is None:
            return (1.0,) * self.rank
        steps = list(self.spacing) if hasattr(self.spacing, "__len__") else []
        if len(steps) != self.rank or not all(_is_size(step) and step > 0 for step in steps):
            raise InputError(f"spacing must be {self.rank} positive numbers, one a spatial axis, not {self.spacing!r}")
        return tuple(float(min(steps) / step) for step in steps)


def _is_size(value: Any) -> bool:
    try:
        return not isinstance(value, str) and 0 <= float(value) < math.inf
    except (TypeError, ValueError, RuntimeError):
        return False
