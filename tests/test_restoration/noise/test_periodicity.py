"""The peakiness of a spectrum, against the theory of Gaussian noise."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from restoration.arrays.periodicity import peakiness, power_spectra

NOISE = np.random.default_rng(0).standard_normal((256, 200))


def of(plane):
    return peakiness(power_spectra(torch.tensor(plane)[None])).item()


@pytest.mark.parametrize("grain", [0, 1])
def test_noise_has_the_peakiness_of_an_exponential_distribution(grain):
    assert of(3 + ndimage.gaussian_filter(NOISE, grain)) == pytest.approx(1 - np.euler_gamma, abs=0.04)


def test_stripes_that_are_as_strong_as_the_noise_stand_out():
    assert of(NOISE + 2**0.5 * np.cos(0.7 * np.indices(NOISE.shape).sum(0))) > 1.5


@pytest.mark.parametrize("shape", [(64, 64), (3, 2), (1, 40)])
def test_a_blank_image_of_any_size_has_no_peaks(shape):
    assert abs(of(np.zeros(shape))) < 0.01
