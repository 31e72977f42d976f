"""Copies between the host and an accelerator that keep the host from waiting for it more than it must.

An ordinary copy in either direction first waits until the device has finished all its queued work.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def uploaded(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return a copy of an array or a list on the device of `like`, in its type unless `dtype` is given."""
    on_host = torch.tensor(values, dtype=dtype or like.dtype, device="cpu")
    # CUDA takes its own copy of unpinned memory before it returns. Apple's GPUs might read it after it is freed.
    return on_host.to(like.device, non_blocking=not like.is_mps)


def downloaded(*tensors: Tensor) -> list[np.ndarray]:
    """Return tensors of one type and device as NumPy arrays, with a single wait for them all."""
    joined = torch.cat([one.reshape(-1) for one in tensors]).cpu()
    parts = joined.split([one.numel() for one in tensors])
    return [part.numpy().reshape(one.shape) for part, one in zip(parts, tensors, strict=True)]
