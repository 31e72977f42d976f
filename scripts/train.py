"""Trains the networks on a folder of sharp photos. Run it again to resume."""

import argparse
import multiprocessing
from pathlib import Path
from typing import Any

import torch

from restoration.learned.blur_classifier import BlurClassifier
from restoration.learned.blur_segmenter import BlurSegmenter
from restoration.learned.denoiser import Denoiser
from restoration.learned.fusion_network import FusionNetwork
from restoration.learned.network import Prior
from restoration.learned.weights import load_weights, save_weights
from restoration.training.classifier_loss import classifier_loss
from restoration.training.denoiser_loss import denoiser_loss
from restoration.training.fusion_loss import CASES, Cases, fusion_loss
from restoration.training.loop import train
from restoration.training.prior_loss import prior_loss
from restoration.training.scenes import Scenes
from restoration.training.segmenter_loss import segmenter_loss

# Each network, its loss, and the steps that made the weights in the package.
RECIPES: dict[str, tuple[Any, Any, int]] = {
    "denoiser": (Denoiser, denoiser_loss, 27_000),
    "prior": (Prior, prior_loss, 12_000),
    "blur_classifier": (BlurClassifier, classifier_loss, 17_000),
    "blur_segmenter": (BlurSegmenter, segmenter_loss, 24_000),
    "fusion_network": (FusionNetwork, fusion_loss, 96_400),
}


def train_one(name: str, arguments: argparse.Namespace) -> None:
    kind, loss, steps = RECIPES[name]
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(arguments.seed)
    network, checkpoint = kind(), arguments.output / f"{name}-checkpoint.pt"
    if arguments.further:
        load_weights(network)
    material: Any = Scenes(arguments.photos)
    if name == "fusion_network":  # It learns from the package's own restorations of these scenes.
        scenes, material = material, Cases(arguments.output / "cases")
        material.make(scenes, arguments.cases)
    train(network, loss, material, arguments.steps or steps, arguments.seed, checkpoint, arguments.rate)
    save_weights(network, arguments.output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path, help="a folder of sharp photos")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/weights"), help="default: %(default)s")
    parser.add_argument("--only", choices=RECIPES, help="default: all, on one core each")
    parser.add_argument("--steps", type=int, help="default: those of the weights in the package")
    parser.add_argument("--cases", type=int, default=CASES, help="the fusion network's examples (default: %(default)s)")
    parser.add_argument("--further", action="store_true", help="start from the weights in the package")
    parser.add_argument("--rate", type=float, default=1.0, help="scales the learning rates (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if not arguments.photos.is_dir():
        parser.error(f"{arguments.photos} is not a folder")
    arguments.output.mkdir(parents=True, exist_ok=True)
    names = [name for name in RECIPES if arguments.only in (None, name)]
    with multiprocessing.get_context("spawn").Pool(len(names)) as pool:
        pool.starmap(train_one, [(name, arguments) for name in names])
    print(f"Copy the .npz files in {arguments.output} to restoration/learned to use them.")


if __name__ == "__main__":
    main()
