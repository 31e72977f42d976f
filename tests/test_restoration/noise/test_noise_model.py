import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

from restoration.noise.estimation import estimate_noise
from restoration.noise.model import BAND_CENTRES

SCENE = ndimage.gaussian_filter(data.camera() / 255, 1)


def model_of(*channels):
    return estimate_noise(torch.tensor(np.stack(channels))[:, None])


def white(sigma, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, SCENE.shape)


@pytest.mark.parametrize("unit", [1e-6, 1, 6e4])
def test_white_noise_is_found_in_any_units(unit):
    noise = model_of(unit * (SCENE + white(0.02))).luma
    assert noise.is_white and noise.sigma == pytest.approx(0.02 * unit, rel=0.06)


def test_filtered_noise_follows_the_filters_transfer_function():
    grain = ndimage.gaussian_filter(white(0.05), 0.7)
    noise = model_of(SCENE + grain).luma
    expected = 0.05 * np.exp(-2 * (np.pi * 0.7 * np.array(BAND_CENTRES)) ** 2)
    np.testing.assert_allclose(noise.levels[1:], expected[1:], rtol=0.2)
    assert noise.sigma == pytest.approx(grain.std(), rel=0.1)


def test_photon_noise_grows_with_the_root_of_the_brightness():
    model = model_of(np.random.default_rng(0).poisson(300 * SCENE + 20) * 1.0)
    for counts in (60, 250):
        assert model.luma.sigma * model.gain_at(counts) == pytest.approx(counts**0.5, rel=0.15)


def test_luma_and_chroma_are_told_apart():
    shared, opposed = white(0.01), white(0.04, seed=1)
    model = model_of(SCENE + shared + opposed, SCENE + shared, SCENE + shared - opposed)
    assert (model.luma.sigma, model.chroma.sigma) == pytest.approx((0.01 * 3**0.5, 0.04), rel=0.1)


def test_missing_and_clipped_areas_do_not_count():
    image = SCENE + white(0.02)
    image[:150], image[-150:] = np.nan, 1.2
    assert model_of(image).luma.sigma == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("shape", [(1, 1, 1, 50), (3, 1, 5, 5), (1, 4, 64, 64)])
def test_a_blank_or_tiny_image_has_no_noise(shape):
    assert estimate_noise(torch.zeros(shape)).per_channel.sigma == 0
