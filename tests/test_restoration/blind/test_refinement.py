"""Refinement by power and phase brings a rough kernel close to the truth."""

import numpy as np
import pytest
import torch
from scenes import likeness, shot
from scipy import ndimage, signal
from skimage import data

from restoration.blind.evidence.grey import GreyImage, encoded_grey
from restoration.blind.fitting.phase_cost import PhaseCost
from restoration.blind.fitting.power_cost import PowerCost
from restoration.blind.fitting.refinement import fitted_to_texture
from restoration.psf.shapes import convolved
from restoration.training.damage import shake


def shaken(scene, seed=0):
    psf = shake(np.random.default_rng(seed), 15, 23)
    y = shot(scene[:288, :288] / 255, psf / psf.sum())
    return psf / psf.sum(), encoded_grey(torch.tensor(y / 255, dtype=torch.float32)[None, None], True)


def measures(planes, psf):
    powers, phases = PowerCost(planes, 75, 0.005), PhaseCost(planes, len(psf), 0.005)
    powers.fit_scenes(psf, 8)
    phases.fix_gains(psf)
    return powers, phases


def test_the_gradients_are_those_of_the_costs():
    psf, planes = shaken(data.camera()[100:, 150:])
    psf = torch.from_numpy(ndimage.gaussian_filter(psf, 0.7)).double()
    step = 1e-7 * torch.randn(psf.shape, generator=torch.Generator().manual_seed(0), dtype=psf.dtype)
    for measure in measures(GreyImage(*(plane.double() for plane in planes)), psf):
        change = (measure.terms(psf + step)[0] - measure.terms(psf - step)[0]).sum().item() / 2
        assert (measure.terms(psf)[1] * step).sum().item() == pytest.approx(change, rel=1e-3)


def test_only_the_phase_tells_a_shake_from_its_mirror_image():
    psf, planes = shaken(data.camera()[100:, 150:])
    right = torch.from_numpy(psf).float()
    powers, phases = measures(planes, right)
    kernels = right, right.flip(0, 1), right.T
    true, mirrored, transposed = (powers.terms(one)[0].double().sum().item() for one in kernels)
    assert true == pytest.approx(mirrored, rel=1e-5) and true < transposed - 100
    assert phases.terms(right)[0].sum() < phases.terms(right.flip(0, 1))[0].sum() - 100


@pytest.mark.parametrize("scene", [data.grass, data.gravel])
@pytest.mark.parametrize("seed", range(2))
def test_a_dotted_shake_is_evened_out_in_a_scene_of_texture(scene, seed):
    psf, planes = shaken(scene(), seed)
    rough = psf * np.random.default_rng(seed).lognormal(0, 1, psf.shape)
    assert 1 - likeness(fitted_to_texture(rough / rough.sum(), planes), psf) < (1 - likeness(rough, psf)) / 2


def test_a_picture_that_is_too_small_leaves_it_as_it_is():
    psf, planes = shaken(data.grass())
    assert fitted_to_texture(psf, GreyImage(*(plane[:50] for plane in planes))) is psf


def test_a_blank_picture_gives_a_psf():
    psf = shaken(data.grass())[0]
    found = fitted_to_texture(psf, GreyImage(torch.zeros(128, 128), torch.ones(128, 128)))
    assert found.sum() == pytest.approx(1) and found.min() >= 0


def test_the_full_convolution_is_scipys():
    first, second = np.random.default_rng(0).random((7, 12)), np.random.default_rng(1).random((9, 4))
    np.testing.assert_allclose(convolved(first, second), signal.convolve2d(first, second))
