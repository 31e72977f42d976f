"""The examples from which the fusion network and the gain predictor learn, and their losses."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

from restoration.learned.fusion_network import FusionNetwork
from restoration.learned.gain_predictor import FEATURES, GainPredictor
from restoration.training import example_store
from restoration.training.example_store import aligned, random_crop, stored_examples
from restoration.training.fusion_loss import fusion_loss, restorations
from restoration.training.gain_loss import Outcomes, gain_loss, outcomes
from restoration.training.loop import train
from restoration.training.scenes import Scenes


def test_a_shift_is_no_error():
    truth = ndimage.gaussian_filter(data.gravel()[None, :256, :256] / 255, 1)
    shifted = ndimage.shift(truth, (0, 1.4, -2.3), mode="nearest")
    assert np.abs(aligned(shifted, truth) - truth)[:, 8:-8, 8:-8].max() < 0.03 < np.abs(shifted - truth).max() / 5


def test_the_images_of_a_crop_line_up():
    image, rng = np.random.default_rng(0).random((3, 64, 64), np.float32), np.random.default_rng(0)
    for _ in range(20):
        double, single = random_crop(np.stack([image, 0 * image, 2 * image]), [2, 0], 24, rng)
        assert single.shape == (3, 24, 24) and torch.equal(double, 2 * single)


def test_the_gain_predictor_learns_a_known_rule(tmp_path):
    torch.manual_seed(0)
    features = 5 + 3 * torch.randn(600, FEATURES)
    gains, predictor = features[:, :2] / 2, GainPredictor()
    known = Outcomes(features[:500], gains[:500], torch.ones(500))
    train(predictor, gain_loss, known, 300, 0, tmp_path / "checkpoint.pt", 3.0)
    assert (predictor(features[500:]).mean(0) - gains[500:]).abs().median() < 0.4


@pytest.mark.slow
def test_examples_are_made_once_and_train_both_networks(tmp_path, monkeypatch):
    Image.fromarray(data.astronaut()).save(tmp_path / "photo.png")
    made = list(stored_examples(scenes := Scenes(tmp_path), tmp_path / "examples", 5))
    monkeypatch.delattr(example_store, "make_example")
    examples = list(stored_examples(scenes, tmp_path / "examples", 5))
    assert all(torch.equal(first.photo, again.photo) for first, again in zip(made, examples, strict=True))
    assert (found := outcomes(examples)).gains[:, 0].max() > 2
    tasks = ((FusionNetwork(), fusion_loss, restorations(examples)), (GainPredictor(), gain_loss, found))
    for network, loss, material in tasks:
        loss(network, material, np.random.default_rng(0), 0)[1].backward()
        assert 0 < torch.nn.utils.get_total_norm([one.grad for one in network.parameters()]) < np.inf
