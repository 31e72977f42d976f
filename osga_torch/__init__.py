"""The optimal subgradient algorithm for bound-constrained convex problems, in PyTorch."""

from osga_torch.functional import Result, minimize
from osga_torch.optimizer import OSGA
from osga_torch.status import Status
from osga_torch.subproblem import solve_subproblem

__all__ = ["OSGA", "Result", "Status", "minimize", "solve_subproblem"]
