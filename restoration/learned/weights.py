"""The trained networks. Their weights are plain arrays of half-precision numbers; nothing is unpickled."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from restoration.kernels import select_backend
from restoration.learned.layers import Fusable

FOLDER = Path(__file__).parent


def weights_file(network: nn.Module, folder: Path = FOLDER) -> Path:
    return folder / f"{type(network).__name__.lower()}.npz"


def save_weights(network: nn.Module, folder: Path) -> None:
    arrays: dict[str, Any] = {name: values.half().numpy() for name, values in network.state_dict().items()}
    np.savez(weights_file(network, folder), **arrays)


def load_weights(network: nn.Module, folder: Path = FOLDER) -> None:
    with np.load(weights_file(network, folder), allow_pickle=False) as arrays:
        network.load_state_dict({name: torch.from_numpy(arrays[name]) for name in arrays.files})


@functools.cache
@torch.inference_mode(False)
def trained(kind: type[nn.Module], device: torch.device, backend: str = "torch") -> Any:
    # Building a network draws random weights, which must not disturb the user's generator.
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        network = kind().float()
    load_weights(network)
    network.requires_grad_(False).eval().to(device)
    kernels = select_backend(backend, next(network.parameters())).image
    for layer in network.modules():
        if isinstance(layer, Fusable):
            layer.fuse(kernels)
    return network
