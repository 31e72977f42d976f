"""Feasible sets beyond the box. Each is one file that implements `Domain`, and one entry in `DOMAINS`."""

from osga_torch.domains.ball import Ball
from osga_torch.domains.base import Domain
from osga_torch.domains.simplex import Simplex

DOMAINS: dict[str, type[Domain]] = {"Simplex": Simplex, "Ball": Ball}  # Checkpoints store these names.

__all__ = ["DOMAINS", "Ball", "Domain", "Simplex"]
