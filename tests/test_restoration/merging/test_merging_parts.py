"""The parts of a merge, against a known answer: registration, exposure, kernels, the fold, and the noise's bias."""

import numpy as np
import pytest
import torch
from bursts import error, moved, pose, stars
from scenes import ELBOW, likeness, photo, to_light, to_stored
from scipy import ndimage
from skimage import data

from restoration.merging import kernel_fit
from restoration.merging.exposure import matched
from restoration.merging.folding import Fold
from restoration.merging.frame_blur import FrameBlur
from restoration.merging.registration import Target, residual_flow, warped
from restoration.merging.shadows import without_noise_bias
from restoration.model.light import light_curve

CORNERS = np.array([[20, 20, 1], [108, 20, 1], [20, 108, 1], [108, 108, 1]]).T


def image(plane):
    return torch.tensor(plane, dtype=torch.float32)[None, None]


def noisy(plane, sigma, seed):
    return image(np.random.default_rng(seed).normal(plane, sigma))


def distance(found, true):
    """Return the largest distance in pixels between the places to which two homographies take the corners."""
    first, second = found @ CORNERS, true @ CORNERS
    return np.hypot(*(first[:2] / first[2] - second[:2] / second[2])).max()


@pytest.mark.parametrize("true", [pose(0.4, -0.3), pose(-17.6, 9.2, 4, 2e-4), pose(3, 1, 181)])
def test_photos_and_stars_are_registered_to_a_fraction_of_a_pixel_at_another_exposure(true):
    scene = photo(128)
    found = Target(noisy(scene, 0.01, 0)).locate(noisy(0.5 * moved(scene, true), 0.01, 1))
    assert distance(found, true) < 0.25
    found = Target(noisy(stars(), 10, 0)).locate(noisy(2 * stars(true, width=1.9) + 50, 14, 1))
    assert distance(found, true) < 0.25


def test_another_scene_is_not_registered():
    target = Target(image(photo(160)))
    assert all(target.locate(image(other[:160, :160] / 255)) is None for other in (data.coins(), data.brick()))


def test_parallax_is_followed():
    scene, (rows, columns) = photo(160), np.indices((160, 160))
    frame = image(ndimage.map_coordinates(scene, [rows, columns - 2.5 * (rows > 100)], mode="mirror"))
    followed = warped(frame, np.eye(3), residual_flow(frame, image(scene)))[0, 0]
    assert error(followed[104:], scene[104:]) < 0.3 * error(frame[0, 0, 104:], scene[104:])
    assert error(followed[:90], scene[:90]) < 0.005


def test_exposure_is_matched_past_a_moving_object_and_noise_costs_no_contrast():
    scene = photo(160)
    darker = to_stored(0.4 * to_light(scene))
    darker[:30, :30] = 1
    assert error(matched(image(darker), image(scene), is_linear=False)[0][0, 0, 30:], scene[30:]) < 0.004
    faint = 0.4 + 0.2 * scene
    frame = noisy(faint, 0.15, 0)
    assert 0.92 < matched(frame.clone(), noisy(faint, 0.15, 1), is_linear=False)[0].std() / frame.std() < 1.08


def test_a_frames_kernel_is_found_from_the_sharp_scene():
    scene, frame = image(photo(160)), noisy(ndimage.convolve(photo(160), ELBOW, mode="nearest"), 0.005, 0)
    kernel = kernel_fit.search_kernel(frame, scene)
    residual = frame - FrameBlur(kernel, scene, "auto").forward(scene)
    kernel = kernel_fit.refitted(kernel, kernel_fit.whitened(scene), residual, torch.ones_like(scene))
    assert likeness(kernel[0, 0].numpy(), ELBOW) > 0.97


def test_folded_problems_lead_to_the_solution_of_the_joint_one():
    scene, weights, ridge = photo(128), (0.5, 0.3, 0.2), 0.003
    kernels, estimate = (ELBOW, ELBOW.T[::-1].copy(), np.eye(15) / 15), ndimage.gaussian_filter(photo(128), 1.5)
    frames = [ndimage.convolve(scene, kernel, mode="nearest") for kernel in kernels]

    def step(images, psfs, shares):
        """Return the d that minimises Σ share·‖psf ∗ (estimate + d) − image‖² + ridge·‖d‖², by NumPy's FFT."""
        top = bottom = 0
        for one, psf, share in zip(images, psfs, shares, strict=True):
            spectrum = np.fft.fft2(ndimage.convolve(np.outer(*[np.eye(128)[0]] * 2), psf, mode="wrap"))
            residual = np.fft.fft2(one - ndimage.convolve(estimate, psf, mode="nearest"))
            top, bottom = top + share * spectrum.conj() * residual, bottom + share * np.abs(spectrum) ** 2
        return np.fft.ifft2(top / (bottom + ridge)).real

    joint, so_far = step(frames, kernels, weights), image(estimate)
    for _ in range(3):
        fold = Fold(so_far, (1, 1))
        for frame, kernel, weight in zip(frames, kernels, weights, strict=True):
            blur = FrameBlur(image(kernel), so_far, "auto")
            fold.add(image(kernel), blur.adjoint(image(frame) - blur.forward(so_far)), weight)
        folded, psf = fold.folded("auto")
        so_far = image(estimate + step([folded[0, 0].numpy()], [psf.centred()], [1]))
    assert error(so_far[0, 0], estimate + joint, 32) < 0.25 * error(joint, 0, 32)


def test_the_veil_that_clipped_noise_lays_over_the_blacks_is_removed():
    scene = np.repeat([0.0, 0.1, 0.25, 0.6], 40) * np.ones((160, 1))
    frames = to_stored(np.random.default_rng(0).normal(to_light(scene), 0.02, (16, 160, 160)).clip(0, 1))
    mean = frames.mean(0)
    corrected = without_noise_bias(image(mean), image(frames[0] - mean), light_curve("srgb"))[0, 0].numpy()
    before, after = (np.abs((one - scene).reshape(160, 4, 40)[..., 5:-5].mean((0, 2))) for one in (mean, corrected))
    assert before[0] > 0.05 and after.max() < 0.5 * before.max() and after[2] < 0.5 * before[2]
