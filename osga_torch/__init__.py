"""The optimal subgradient algorithm for convex problems with bounds and other simple constraints, in PyTorch."""

from osga_torch.domains import Ball, Simplex
from osga_torch.functional import Result, minimize
from osga_torch.optimizer import OSGA
from osga_torch.status import Status
from osga_torch.subproblem import solve_subproblem

__all__ = ["OSGA", "Ball", "Result", "Simplex", "Status", "minimize", "solve_subproblem"]
