"""The poses of camera rotation, against pictures that SciPy has turned and shifted."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scenes import aligned, likeness, photo, shot
from scipy import ndimage
from skimage import data

from restoration import psnr, restore
from restoration.blind import scoring, selection
from restoration.blind.evidence.grey import encoded_grey
from restoration.blind.fitting.kernel_shape import estimated_psf
from restoration.blind.fitting.poses import poses_of_line
from restoration.blind.fitting.rotation_whole import fit_rotation
from restoration.blind.records import Hypothesis, Kind
from restoration.blind.scoring import with_support
from restoration.psf.shapes import motion
from restoration.training.examples import evidence_of

WAY, ROLL = np.array([3.0, 9.0]), 0.035


def exposed(scene, roll):
    centre, frames = (np.array(scene.shape) - 1) / 2, []
    for time in np.linspace(-0.5, 0.5, 40):
        cos, sin = np.cos(roll * time), np.sin(roll * time)
        back = np.array([[cos, sin], [-sin, cos]])
        frames.append(
            ndimage.affine_transform(scene, back, centre - back @ (centre + time * WAY), order=1, mode="reflect")
        )
    return np.mean(frames, 0)


def true_psf(side, row, column):
    point = np.zeros((side + 40,) * 2)
    point[row + 20, column + 20] = 1
    return exposed(point, ROLL)[row : row + 41, column : column + 41]


def found(scene, roll):
    y = torch.from_numpy(shot(exposed(scene, roll), np.ones((1, 1))) / np.float32(255))[None, None]
    return fit_rotation(encoded_grey(y, True), poses_of_line(WAY, 0.0), "auto")


def test_the_poses_give_the_psf_of_each_place():
    shake = poses_of_line(WAY, ROLL).on_grid(1, 150)
    for place in ((0, 0), (200, 0), (100, 200)):
        assert likeness(shake.kernels(np.array([place]) - 100.0)[0], true_psf(201, *place)) > 0.97


@pytest.mark.slow
def test_a_roll_is_found_from_a_start_that_has_none():
    field = found(data.astronaut()[:400, :400].mean(2) / 255, ROLL)
    for node, place in (((1, 1), (50, 50)), ((7, 1), (349, 50)), ((7, 7), (349, 349))):
        truth = true_psf(400, *place)
        assert likeness(field.nodes[0, *node, 0], truth) > max(likeness(field.weights[0], truth), 0.9)


@pytest.mark.slow
def test_a_shake_without_a_roll_is_left_to_one_psf():
    assert found(photo(360), 0.0) is None


def large_scene():
    tiles = [data.astronaut().mean(2), data.camera(), data.immunohistochemistry().mean(2)]
    return np.block([[np.rot90(tiles[(row + column) % 3], row) for column in range(4)] for row in range(3)]) / 255


def along_a_curve(scene, roll):
    centre, total, times = (np.array(scene.shape) - 1) / 2, 0, np.linspace(-1, 1, 31)
    for time in times:
        back, shift = np.array([[1, roll * time], [-roll * time, 1]]), (7 * time, 9 * (time**2 - (times**2).mean()))
        total += ndimage.affine_transform(scene, back, centre - back @ (centre + shift), order=1, mode="reflect")
    return shot(total / len(times), np.ones((1, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("roll", [0.006, 0])
def test_a_large_photo_s_curved_shake_is_undone_in_every_corner(roll):
    result = restore(y := along_a_curve(scene := large_scene(), roll))
    assert ("rotation" in result.message) == bool(roll)
    for corner in itertools.product((slice(30, 400), slice(-400, -30)), repeat=2):
        part = scene[corner]
        assert psnr(aligned(result.image[corner], part), part) > psnr(y[corner] / 255, part) + 4


def test_a_kernel_that_fits_only_one_place_loses_its_support_and_its_gain_across_the_frame():
    scene, line = np.tile(data.gravel() / 255, (2, 2)), motion(13) / 13
    along, across = (shot(scene, kernel) for kernel in (line, line.T))

    def across_frame(y):
        evidence = evidence_of(torch.from_numpy(y / np.float32(255))[None, None])
        uniform = scoring.tune(evidence, with_support(evidence, Hypothesis(estimated_psf(line), Kind.SHAKE, "")), ())
        supports = scoring.supports_across_frame(evidence, uniform := replace(uniform, gain=9.0))
        return selection.holds_everywhere(uniform, supports), scoring.averaged_across_frame(evidence, uniform, supports)

    holds, everywhere = across_frame(along)
    holds_in_half, in_half = across_frame(np.hstack([along[:, :512], across[:, 512:]]))
    assert holds and not holds_in_half
    assert in_half.gain < everywhere.gain - 1 and in_half.hypothesis.support < everywhere.hypothesis.support / 2


def test_the_true_field_has_more_support_in_the_spectrum_than_its_mirror_image():
    y = shot(exposed(data.gravel()[:300, :300] / 255, ROLL / 2), np.ones((1, 1)))
    evidence = evidence_of(torch.from_numpy(y / np.float32(255))[None, None])

    def support(roll):
        poses = poses_of_line(WAY, roll).on_grid(1, 212)
        return with_support(evidence, Hypothesis(poses.field(y.shape, 5, np.full(2, 149.5)), Kind.ROTATION, "")).support

    assert support(ROLL / 2) > max(support(-ROLL / 2), 0) + 0.02
