"""Apertures that are no ideal disk, blur that differs by colour, and defocus inside a region."""

import matplotlib
import numpy as np
import pytest
import torch
from scenes import photo, shot, to_light
from scipy import ndimage
from skimage import data

from restoration import psnr, restore
from restoration.blind.evidence.grey import encoded_grey
from restoration.blind.fitting.aperture import fit_aperture
from restoration.psf.shapes import disk, gaussian, motion
from restoration.steps.colour_blur import find_colour_blur
from restoration.steps.halos import DarkHalos


def unit(kernel):
    return kernel / kernel.sum()


def as_image(y):
    return torch.tensor(np.atleast_3d(y) / 255).float().permute(2, 0, 1)[:, None].contiguous()


@pytest.mark.parametrize("is_tall", [True, False])
def test_an_oval_aperture_is_fitted_from_a_round_start(is_tall):
    down, across = np.indices((15, 15)) - 7
    oval = unit((5.5 - np.hypot(down / 1.08, across * 1.08)).clip(0, 1))
    oval = oval if is_tall else oval.T
    fitted = fit_aperture(5, encoded_grey(as_image(shot(data.gravel() / 255, oval, 0.002)), can_clip=True))

    def error(kernel):
        return np.abs(np.pad(kernel, (31 - len(kernel)) // 2) - np.pad(oval, 8)).sum()

    assert error(fitted) < 0.7 * error(unit(disk(5)))


def blurred_by_colour(truth, kernels):
    return np.dstack([shot(truth[..., channel], unit(kernel), 0.003) for channel, kernel in enumerate(kernels)])


def test_each_colour_s_blur_is_found_and_undone():
    y = blurred_by_colour(truth := photo(256, colour=True), (disk(4), np.ones((1, 1)), gaussian(1.5)))
    step = find_colour_blur(as_image(y))
    assert step.sharpest == 1 and step.blurs[0] == ("disk", pytest.approx(4, rel=0.2)) and step.blurs[2]
    result = restore(y)
    assert psnr(result.image, truth) > psnr(y, truth) + 5 and "red and blue" in result.message


@pytest.mark.parametrize("kernel", [np.ones((1, 1)), disk(4)])
@pytest.mark.parametrize("scene", [data.astronaut, data.coffee, data.colorwheel])
def test_channels_with_the_same_blur_are_left_alone(scene, kernel):
    assert find_colour_blur(as_image(blurred_by_colour(scene()[:300, :300] / 255, [kernel] * 3))) is None


@pytest.mark.parametrize("palette", ["viridis", "inferno", "twilight"])
def test_waves_of_colour_show_no_colour_blur(palette):
    rows, columns = np.indices((192, 192))
    for period in range(14, 60, 5):
        waves = np.sin(2 * np.pi * (columns + 0.3 * rows + 8 * np.sin(rows / 25)) / period)
        assert find_colour_blur(as_image(matplotlib.colormaps[palette](0.5 + waves / 2, bytes=True)[..., :3])) is None


def test_the_noise_of_a_flat_channel_is_no_detail_to_share():
    detail = photo(192) - 0.5
    soft = 128 + 200 * ndimage.gaussian_filter(detail, 2)
    assert find_colour_blur(as_image(np.dstack([soft, soft, 250 + 4 * detail]))) is None


@pytest.mark.slow
def test_a_loose_region_sharpens_a_subject_whose_background_is_in_focus():
    subject, ground = photo(320, colour=True), data.coffee()[40:360, 200:520] / 255
    mask, lens = (np.hypot(*(np.indices((320, 320)) - 160)) < 95)[..., None] * 1.0, unit(disk(4))[..., None]
    light = ndimage.convolve(to_light(subject) * mask, lens) + to_light(ground) * (1 - ndimage.convolve(mask, lens))
    y, truth = shot(light, np.ones((1, 1)), 0.003, in_light=True), subject * mask + ground * (1 - mask)
    assert psnr(restore(y, region=(30, 30, 260, 260)).image, truth) > psnr(y, truth) + 0.7


@pytest.mark.slow
def test_each_region_gets_its_own_blur():
    truth = np.hstack([photo(200)] * 2)
    y = np.hstack([shot(photo(200), unit(motion(13, degrees))) for degrees in (0, 90)])
    result = restore(y, region=[(0, 0, 200, 195), (0, 205, 200, 195)])
    for half in np.s_[20:-20, 20:180], np.s_[20:-20, 220:380]:
        assert psnr(result.image[half], truth[half]) > psnr(y[half], truth[half]) + 3
    assert np.allclose(255 * result.image[:, 195:205], y[:, 195:205], atol=1e-3) and "Region 2" in result.message


def test_a_dark_halo_beside_an_edge_is_removed_and_a_dark_line_is_kept():
    scene = np.full((61, 203), 0.2, np.float32)
    scene[:, 60:], scene[:, 140:144] = 0.9, 0.05
    with_halo = scene.copy()
    with_halo[:, 54:60] = 0
    y, x = (torch.from_numpy(one)[None, None] for one in (ndimage.convolve(scene, unit(disk(8))), with_halo))
    y[..., 0, 0] = torch.nan
    step = DarkHalos(8)
    result = step.after(x, step.before(y, None)[1], None)[0, 0].numpy()
    assert np.abs(result - scene).max() < 0.06 and np.array_equal(result[:, 100:], scene[:, 100:])
