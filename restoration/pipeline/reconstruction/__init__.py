"""`reconstruct`: regularized inversion of the caller's own linear operator.

`interface` takes the arguments. `measurements`, `operators` and `batches` bring them into one form, `solving` solves
one problem, and `gradients` ties its solution to the caller's tensors.
"""

from restoration.pipeline.reconstruction.interface import reconstruct

__all__ = ["reconstruct"]
