"""The examples from which the fusion network and the gain predictor learn, and their losses."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

from restoration.learned.fusion_network import FusionNetwork
from restoration.learned.gain_predictor import FEATURES, GainPredictor
from restoration.model.light import SRGB
from restoration.model.problem import Model, blur_problem
from restoration.psf.kernel import normalised
from restoration.solvers.data_step import DataStep
from restoration.training import camera_prior_loss, damage
from restoration.training.example_store import aligned, random_crop, stored
from restoration.training.examples import make_example
from restoration.training.fusion_loss import fusion_loss, restorations
from restoration.training.gain_loss import gain_loss
from restoration.training.loop import train
from restoration.training.prior_loss import transfer_of
from restoration.training.scenes import Scenes
from restoration.training.searches import Outcomes, outcomes_of_search


def test_a_shift_is_no_error():
    truth = ndimage.gaussian_filter(data.gravel()[None, :256, :256] / 255, 1)
    shifted = ndimage.shift(truth, (0, 1.4, -2.3), mode="nearest")
    assert np.abs(aligned(shifted, truth) - truth)[:, 8:-8, 8:-8].max() < 0.03 < np.abs(shifted - truth).max() / 5


def test_the_images_of_a_crop_line_up():
    image, rng = np.random.default_rng(0).random((3, 64, 64), np.float32), np.random.default_rng(0)
    for _ in range(20):
        double, single = random_crop(np.stack([image, 0 * image, 2 * image]), [2, 0], 24, rng)
        assert single.shape == (3, 24, 24) and torch.equal(double, 2 * single)


def test_the_camera_prior_trains_through_the_data_step_that_the_solver_takes():
    rng, psf, penalty = np.random.default_rng(0), damage.disk(3), torch.tensor(0.03)
    y, z = torch.from_numpy(ndimage.gaussian_filter(rng.random((2, 1, 1, 64, 64), np.float32), (0, 0, 0, 1, 1)))
    problem = blur_problem(y, Model(normalised(psf.astype(float)), "periodic", curve=SRGB), 1.0)
    trained = camera_prior_loss._linear_data_step(y, z, torch.from_numpy(transfer_of(psf)), penalty)
    assert (trained - z).abs().max() > 0.1
    torch.testing.assert_close(trained, DataStep(problem)(z, penalty, 6), atol=1e-3, rtol=0)


def test_the_gain_predictor_learns_a_known_rule(tmp_path):
    torch.manual_seed(0)
    features = 5 + 3 * torch.randn(600, FEATURES)
    gains, predictor = (features[:, :3] / 2, features[:, 3] / 2), GainPredictor()
    photos = list(map(Outcomes, *(one[:500].split(2) for one in (features, *gains))))
    train(predictor, gain_loss, photos, 300, 0, tmp_path / "checkpoint.pt", 3.0)
    cautious, *medians = (one.mean(0) for one in predictor(features[500:]))
    assert all((found - true[500:]).abs().median() < 0.4 for found, true in zip(medians, gains, strict=True))
    assert (cautious < gains[0][500:]).float().mean() > 0.6


@pytest.mark.slow
def test_examples_are_made_once_and_train_both_networks(tmp_path):
    Image.fromarray(data.astronaut()).save(tmp_path / "photo.png")
    made = list(stored(make_example, scenes := Scenes(tmp_path), tmp_path / "examples", 5))
    examples = list(stored(None, scenes, tmp_path / "examples", 5))
    assert all(torch.equal(first.photo, again.photo) for first, again in zip(made, examples, strict=True))
    shakes = [outcomes_of_search(scenes, number) for number in (2, 15)]
    assert max(one.of_deblurring.max() for one in shakes) > 2
    tasks = ((FusionNetwork(), fusion_loss, restorations(examples)), (GainPredictor(), gain_loss, shakes))
    for network, loss, material in tasks:
        loss(network, material, np.random.default_rng(0), 0)[1].backward()
        assert 0 < torch.nn.utils.get_total_norm([one.grad for one in network.parameters()]) < np.inf
