"""One training loop for all the networks. Each step has its own seed, so a resumed run is the same run."""

import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from restoration.training.muon import Muon

# It takes a network, its training data, a random generator and the step, and returns a task's name and a loss.
LossFunction = Callable[[Any, Any, np.random.Generator, int], tuple[str, Tensor]]

_MATRIX_RATE, _OTHER_RATE, _WEIGHT_DECAY = 1.5e-3, 2e-3, 0.03
_WARM_UP, _COOLING_SHARE = 100, 0.6
_SAVE_EVERY = 200
_SMALLEST_MATRIX = 16  # Rows and columns. Smaller ones are tables of biases, or a last layer.


def _optimizers(network: nn.Module) -> list[torch.optim.Optimizer]:
    """Return Muon for the weight matrices, and Adam for the other parameters."""
    matrices = [p for p in network.parameters() if p.ndim == 2 and min(p.shape) >= _SMALLEST_MATRIX]
    others = [p for p in network.parameters() if all(p is not matrix for matrix in matrices)]
    return [Muon(matrices, _MATRIX_RATE, _WEIGHT_DECAY), torch.optim.Adam(others, _OTHER_RATE, (0.9, 0.99))]


def train(
    network: nn.Module,
    loss_function: LossFunction,
    data: Any,
    steps: int,
    seed: int,
    checkpoint: Path,
    top_pace: float = 1.0,
) -> None:
    """Train the network in place, resuming from `checkpoint` if it exists. `top_pace` scales the learning rates."""
    optimizers, done = _optimizers(network), 0
    parts: list[Any] = [network, *optimizers]
    if checkpoint.exists():
        done, *states = torch.load(checkpoint, weights_only=True)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    losses, begin = defaultdict(list), time.perf_counter()
    for step in range(done, steps):
        pace = top_pace * min((step + 1) / _WARM_UP, 1, (steps - step) / (_COOLING_SHARE * steps))
        task, loss = loss_function(network, data, np.random.default_rng([seed, step]), step)
        network.zero_grad()
        loss.backward()
        if nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            for optimizer, rate in zip(optimizers, (_MATRIX_RATE, _OTHER_RATE), strict=True):
                optimizer.param_groups[0]["lr"] = rate * pace
                optimizer.step()
        losses[task].append(loss.item())
        if (step + 1) % _SAVE_EVERY == 0 or step + 1 == steps:
            torch.save([step + 1, *(part.state_dict() for part in parts)], checkpoint.with_suffix(".partial"))
            checkpoint.with_suffix(".partial").replace(checkpoint)
            means = ", ".join(f"{name} {np.mean(values):.3f}" for name, values in sorted(losses.items()))
            print(f"step {step + 1} of {steps}, {time.perf_counter() - begin:.0f} s: {means}", flush=True)
            losses.clear()
