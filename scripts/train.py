"""Trains the networks on a folder of sharp photos. Run it again to resume."""

import argparse
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from restoration.learned.blur_classifier import BlurClassifier
from restoration.learned.blur_segmenter import BlurSegmenter
from restoration.learned.denoiser import Denoiser
from restoration.learned.fusion_network import FusionNetwork
from restoration.learned.gain_predictor import GainPredictor
from restoration.learned.network import CameraPrior, Prior
from restoration.learned.weights import FOLDER, load_weights, save_weights, trained, weights_file
from restoration.training.camera_prior_loss import camera_prior_loss
from restoration.training.classifier_loss import classifier_loss
from restoration.training.denoiser_loss import denoiser_loss
from restoration.training.example_store import stored
from restoration.training.examples import make_example
from restoration.training.fusion_loss import fusion_loss, restorations
from restoration.training.gain_loss import gain_loss
from restoration.training.loop import LossFunction, train
from restoration.training.prior_loss import prior_loss
from restoration.training.scenes import Scenes
from restoration.training.searches import outcomes_of_search
from restoration.training.segmenter_loss import segmenter_loss

EXAMPLES = 3000


class Recipe(NamedTuple):
    """How one network is trained."""

    network: type[nn.Module]
    loss: LossFunction
    steps: int
    # Returns the loss's data from the scenes, the output folder and a count of examples. By default it is the scenes.
    prepare: Callable[[Scenes, Path, int], Any] = lambda scenes, folder, count: scenes
    parent: type[nn.Module] | None = None  # The trained network that this one starts from, by its `start_from`.
    rate: float = 1.0  # It scales the learning rates.


def _restorations(scenes: Scenes, folder: Path, count: int) -> Any:
    return restorations(stored(make_example, scenes, folder / "examples", count))


def _searches(scenes: Scenes, folder: Path, count: int) -> Any:
    return list(filter(None, stored(outcomes_of_search, scenes, folder / "searches", count)))


# Each network depends only on those above it.
RECIPES = {
    "denoiser": Recipe(Denoiser, denoiser_loss, 27_000),
    "prior": Recipe(Prior, prior_loss, 36_000),
    "camera_prior": Recipe(CameraPrior, camera_prior_loss, 10_000, parent=Prior, rate=0.6),
    "blur_classifier": Recipe(BlurClassifier, classifier_loss, 18_800),
    "blur_segmenter": Recipe(BlurSegmenter, segmenter_loss, 27_600),
    "fusion_network": Recipe(FusionNetwork, fusion_loss, 99_500, _restorations),
    "gain_predictor": Recipe(GainPredictor, gain_loss, 2_500, _searches, rate=3.0),
}


def train_one(name: str, scenes: Scenes, arguments: argparse.Namespace) -> Path:
    """Train the network of that name, and return the file of its weights."""
    recipe = RECIPES[name]
    torch.manual_seed(arguments.seed)
    network: Any = recipe.network()
    if arguments.further:
        load_weights(network)
    elif recipe.parent:
        network.start_from(trained(recipe.parent, torch.device("cpu")))
    start = {name: values.clone() for name, values in network.state_dict().items()}
    data = recipe.prepare(scenes, arguments.output, arguments.examples)
    steps, checkpoint = arguments.steps or recipe.steps, arguments.output / f"{name}-checkpoint.pt"
    train(network, recipe.loss, data, steps, arguments.seed, checkpoint, arguments.rate or recipe.rate)
    if arguments.average:
        network.load_state_dict({name: (values + start[name]) / 2 for name, values in network.state_dict().items()})
    save_weights(network, arguments.output)
    return weights_file(network, arguments.output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path, help="a folder of sharp photos")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/weights"), help="default: %(default)s")
    parser.add_argument("--only", choices=RECIPES, help="default: all, one after another")
    parser.add_argument("--steps", type=int, help="default: those of the weights in the package")
    parser.add_argument("--examples", type=int, default=EXAMPLES, help="restored photos to learn from (%(default)s)")
    parser.add_argument("--further", action="store_true", help="start from the weights in the package")
    parser.add_argument("--average", action="store_true", help="with --further, keep the mean of old and new weights")
    parser.add_argument("--rate", type=float, help="scales the learning rates (default: the network's own)")
    parser.add_argument("--install", action="store_true", help="put each network in the package before the next trains")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if not arguments.photos.is_dir():
        parser.error(f"{arguments.photos} is not a folder")
    if arguments.average and not arguments.further:
        parser.error("--average needs --further")
    arguments.output.mkdir(parents=True, exist_ok=True)
    torch.set_flush_denormal(True)
    scenes = Scenes(arguments.photos)
    for name in [arguments.only] if arguments.only else RECIPES:
        weights = train_one(name, scenes, arguments)
        if arguments.install:
            shutil.copy(weights, FOLDER)
            trained.cache_clear()
    if not arguments.install:
        print(f"Copy the .npz files in {arguments.output} to restoration/learned to use them.")


if __name__ == "__main__":
    main()
