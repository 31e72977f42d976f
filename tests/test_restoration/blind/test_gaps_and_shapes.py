"""Blind deblurring of pictures with missing pixels or an extreme shape."""

import numpy as np
import pytest
import torch
from scenes import ELBOW, aligned, likeness, photo, shot
from skimage import data
from torch.nn import functional

from restoration import psnr, restore
from restoration.blind.evidence.blur_map import map_blur
from restoration.blind.evidence.grey import encoded_grey, known_pixels, luma
from restoration.blind.fitting.refinement import fitted_to_texture

pytestmark = pytest.mark.filterwarnings("ignore:.*treated as missing")


def cut_out(image, radius):
    return np.where(np.hypot(*(np.indices(image.shape) - len(image) / 2)) < radius, image, np.nan).astype(np.float32)


def test_the_surround_of_a_cut_out_is_not_mapped_as_blur():
    image = torch.from_numpy(cut_out(data.gravel()[:400, :400] / 255, 90))[None, None]
    blurs = map_blur(luma(image), known_pixels(image))
    assert blurs.area(blurs.is_sharp) > 0.9 and not blurs.is_inconclusive


@pytest.mark.slow
def test_the_shake_of_a_cut_out_is_found():
    y = cut_out(shot(photo(256), ELBOW) / 255, 90)
    result, known = restore(y), ~np.isnan(y)
    assert likeness(result.psf, ELBOW) > 0.95
    assert psnr(result.image[known], photo(256)[known]) > psnr(y[known], photo(256)[known]) + 4


def test_a_sharp_photo_with_a_hole_keeps_its_other_pixels_and_says_so():
    y = (data.gravel()[:96, :96] / 255).astype(np.float32)
    y[40:44, 30:60] = np.nan
    result, known = restore(y), ~np.isnan(y)
    assert np.array_equal(result.image[known], y[known]) and np.isfinite(result.image).all()
    assert result.changed and result.message.startswith("Only missing pixels were filled")


def test_a_strip_with_no_room_beside_the_kernel_leaves_it_unrefined():
    kernel = np.pad(ELBOW, (53 - len(ELBOW)) // 2)
    grey = encoded_grey(torch.tensor(data.gravel()[:70] / 255, dtype=torch.float32)[None, None], True)
    assert fitted_to_texture(kernel, grey) is kernel


@pytest.mark.slow
def test_a_shaken_strip_is_restored_without_adaptive_pooling_of_the_image(monkeypatch):
    """Apple's GPUs refuse adaptive pooling to sizes that do not divide, so only tensors moved to the CPU may use it."""
    moved, to_cpu, pool = [], torch.Tensor.cpu, functional.adaptive_avg_pool2d

    class OnCpu(torch.Tensor):
        pass

    def checked_pool(values, size):
        moved.append(isinstance(values, OnCpu))
        return pool(values.as_subclass(torch.Tensor), size)

    monkeypatch.setattr(torch.Tensor, "cpu", lambda values: to_cpu(values).as_subclass(OnCpu))
    monkeypatch.setattr(functional, "adaptive_avg_pool2d", checked_pool)
    sharp = np.hstack([data.astronaut()[top : top + 70].mean(2) / 255 for top in (100, 250, 400)])
    result = restore(y := shot(sharp, ELBOW))
    assert psnr(aligned(result.image, sharp), sharp) > psnr(y, sharp) + 3 and moved and all(moved)
