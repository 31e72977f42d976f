"""Loads and saves the networks' weights, which are plain half-precision arrays. Nothing is unpickled."""

import functools
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from restoration.kernels import select_backend
from restoration.learned.layers import Fusable

FOLDER = Path(__file__).parent


def weights_file(network: nn.Module, folder: Path = FOLDER, version: int | None = None) -> Path:
    """Return the path of a network's weights: blur_classifier.npz for a `BlurClassifier`.

    Earlier versions are kept, as in prior_v1.npz. A stored job must end with the weights that it began with, or its
    tiles would differ.
    """
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(network).__name__).lower()
    return folder / (f"{name}.npz" if version is None or version == network.version else f"{name}_v{version}.npz")


def save_weights(network: nn.Module, folder: Path) -> None:
    """Write the network's weights to its file in `folder`."""
    arrays: dict[str, Any] = {name: values.half().numpy() for name, values in network.state_dict().items()}
    np.savez(weights_file(network, folder), **arrays)


def load_weights(network: nn.Module, folder: Path = FOLDER, version: int | None = None) -> None:
    """Read the network's weights from its file in `folder`."""
    with np.load(weights_file(network, folder, version), allow_pickle=False) as arrays:
        network.load_state_dict({name: torch.from_numpy(arrays[name]) for name in arrays.files})


@functools.cache
@torch.inference_mode(False)
def trained(kind: type[nn.Module], device: torch.device, backend: str = "torch", version: int | None = None) -> Any:
    """Return the one shared instance of a network, with its shipped weights, ready for inference on `device`."""
    # Building a network draws random weights, which must not disturb the user's generator.
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        network = kind().float()
    load_weights(network, version=version)
    network.requires_grad_(False).eval().to(device)
    kernels = select_backend(backend, next(network.parameters())).image
    for layer in network.modules():
        if isinstance(layer, Fusable):
            layer.fuse(kernels)
    return network
