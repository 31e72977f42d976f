"""When a solve with no budget and no tolerance stops."""

from torch import Tensor

from restoration.kernels.interface import LossKind
from restoration.model.problem import value_range
from restoration.solvers.base import Solver

_FIRST_CHECK, _LEAST_GAP, _PLATEAU = 24, 8, 50
_RANGE_PER_DEVIATION = 10  # A photo's range is at most about this many of its mean deviations.
_PATIENCE = 150  # Iterations. After them the test loosens, since a real stack's noise can keep a solver busy.
_COSTLY = 10**6  # Values. In a smaller image, an early check would save nothing worth the risk.
_SAMPLES = 1 << 14


def _occupancy(picture: Tensor, spread: float) -> float:
    """1 for a picture that fills its frame; less for one that is mostly empty, whose mean change is always tiny."""
    sample = picture.reshape(-1)[:: picture.numel() // _SAMPLES | 1]
    return min(_RANGE_PER_DEVIATION * (sample - sample.median()).abs().mean().item() / spread, 1.0) or 1.0


class StoppingRule:
    """Tells when the picture has stopped changing visibly: checks come at iterations that grow by a third."""

    def __init__(self, solver: Solver, visible: float) -> None:
        self._solver, self._visible = solver, visible
        self._starts_near = solver.starts_near_optimum
        self.next_check = _FIRST_CHECK
        if self._starts_near and solver.best.numel() > _COSTLY:
            self.next_check = _LEAST_GAP // 2 if solver.best.numel() > 10 * _COSTLY else _LEAST_GAP
        self._value = solver.best_value if self._starts_near else solver.start_value
        start = solver.best if self._starts_near else solver.problem.start
        self._picture: Tensor = solver.problem.picture(start).clone()

    def __call__(self) -> bool:
        solver = self._solver
        picture = solver.problem.picture(solver.best)
        change = self._picture.sub_(picture).abs_().mean().item()
        spread = value_range(self._picture.copy_(picture))
        occupancy = _occupancy(self._picture, spread)
        is_photo = occupancy == 1 and picture.shape[1] == 1
        visible = self._visible * occupancy * (1 if is_photo else max(solver.n_iter / _PATIENCE, 1) ** 3)
        decrease = self._value - solver.best_value
        # An `l2` objective is about the noise's energy, so a tiny share of it is lost in the noise.
        negligible = solver.problem.loss == LossKind.L2 and decrease <= visible / 2 * solver.best_value
        self.next_check, self._value = solver.n_iter + max(solver.n_iter // 3, _LEAST_GAP), solver.best_value
        # A solver that has found nothing better since the last check may be on a plateau; give it longer.
        may_be_stuck = decrease <= 0 and solver.n_iter < _PLATEAU and not self._starts_near
        return (change <= visible * spread or negligible) and not may_be_stuck
