"""The fit of a camera's path to the spectra of patches, against pictures that SciPy has turned and shifted."""

import itertools

import numpy as np
import pytest
import torch
from scenes import likeness, shot
from scipy import ndimage
from skimage import data

from restoration.blind.evidence.grey import encoded_grey
from restoration.blind.fitting.patch_spectra import PathCost, patches_of, spread_after_deblurring
from restoration.blind.fitting.path import fit_path, shortest_order
from restoration.psf.shapes import gaussian

SIDE, TIMES = 384, np.linspace(-1, 1, 40)
CENTRE = np.full(2, (SIDE - 1) / 2)
PATH = np.float32([7 * TIMES, 2 * np.sin(3 * TIMES), 3 * np.sin(1.5 * TIMES + 0.5)]).T


def swept(scene):
    total = 0
    for *shift, roll in PATH:
        angle = roll / (SIDE / 6**0.5)
        back = np.array([[1, angle], [-angle, 1]])
        total += ndimage.affine_transform(scene, back, CENTRE - back @ (CENTRE + shift), order=1, mode="reflect")
    return total / len(PATH)


def exposed(scene):
    return shot(swept(scene), np.ones((1, 1)))


def grey(y):
    return encoded_grey(torch.from_numpy(y / np.float32(255))[None, None], True)


@pytest.fixture(scope="module")
def patches():
    return patches_of(grey(exposed(data.astronaut()[:SIDE, :SIDE].mean(2) / 255)), CENTRE)


def test_the_true_path_has_more_support_than_one_with_another_roll(patches):
    true, *others = PathCost(patches, 0.3).support(PATH * np.float32([[[1, 1, roll]] for roll in (1, 0, -1)]), 0.004)
    assert true > max(*others, 0) + 0.02


def test_the_phase_tells_a_path_from_its_point_reflection(patches):
    true, reflected = spread_after_deblurring(patches, np.stack([PATH, -PATH]))
    assert true < reflected


def test_the_gradient_is_that_of_finite_differences(patches):
    cost, rng = PathCost(patches, 0.25), np.random.default_rng(0)
    path = (0.8 * PATH + rng.normal(0, 0.3, PATH.shape)).astype(np.float32)
    envelopes = None
    for _ in range(40):  # Each call fits the scene's spectra a little further.
        (gradient,), envelopes = cost.gradient(path[None], 0.02, envelopes)
    step = 0.03 * gradient / np.abs(gradient).max()
    behind, ahead = cost.support(np.stack([path - step, path + step]), 0.02)
    assert (behind - ahead) / 2 == pytest.approx((gradient * step).sum(), rel=0.05)


def test_shuffled_poses_are_threaded_along_their_path():
    shuffled = np.random.default_rng(0).permutation(len(PATH))
    assert (np.abs(np.diff(shuffled[shortest_order(PATH[shuffled])])) == 1).all()


def test_no_reversal_shortens_the_line_through_scattered_poses():
    poses = np.random.default_rng(1).normal(size=(12, 3))
    line = poses[shortest_order(poses)]

    def length(points):
        return np.linalg.norm(np.diff(points, axis=0), axis=1).sum()

    for start, stop in itertools.combinations(range(len(line) + 1), 2):
        assert length(np.concatenate([line[:start], line[start:stop][::-1], line[stop:]])) > length(line) - 1e-3


def test_a_sharp_photo_has_no_path():
    assert fit_path(grey(shot(data.gravel()[:SIDE, :SIDE] / 255, np.ones((1, 1)))), gaussian(3), CENTRE) is None


@pytest.mark.slow
def test_each_corner_s_kernel_is_found_in_a_texture_from_a_start_that_has_no_roll():
    def true_psf(row, column):
        point = np.zeros((SIDE, SIDE))
        point[row, column] = 1
        return swept(point)[row - 20 : row + 21, column - 20 : column + 21]

    field = fit_path(grey(exposed(data.gravel()[:SIDE, :SIDE] / 255)), middle := true_psf(192, 192), CENTRE)
    for node in itertools.product((1, 7), repeat=2):
        truth = true_psf(*(48 * np.array(node)))
        assert likeness(field.nodes[0, *node, 0], truth) > max(likeness(middle, truth), 0.9)
