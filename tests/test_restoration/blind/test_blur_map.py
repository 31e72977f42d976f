"""The blur map: how much of it a large photo gets, and the PSF field that is made from it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scenes import photo, shot
from scipy import ndimage
from skimage import data

from restoration.blind.estimators import local_map
from restoration.blind.evidence import blur_map
from restoration.blind.records import Scores
from restoration.learned.blur_classifier import CLASS_COUNT, DISK_RADII, DISKS, MOTIONS, SHARP
from restoration.psf.shapes import covariance, disk
from restoration.training.examples import evidence_of


@pytest.mark.parametrize("length", [1, 11])
def test_a_large_photo_is_mapped_in_full_only_if_it_is_blurred(monkeypatch, length):
    monkeypatch.setattr(blur_map, "OVERVIEW_PIXELS", 300**2)
    plane = ndimage.uniform_filter1d(data.camera() / 255, length) + np.random.default_rng(0).normal(
        0, 0.003, (512, 512)
    )
    blurs = blur_map.map_blur(torch.tensor(plane).float(), torch.ones(512, 512))
    assert blurs.reduction == 1 and blurs.winners.shape == ((8, 8) if length == 1 else (10, 10))
    assert np.median(blurs.lengths) == pytest.approx(length - (length == 1), abs=1)


@pytest.mark.parametrize("focus", [-0.2, 0.5, "subject"])
def test_a_tilted_plane_is_told_from_a_subject_before_a_background(focus):
    down, across = np.meshgrid(np.linspace(0, 1, 8), np.linspace(0, 1, 11), indexing="ij")
    radii = (
        6.0 * (np.hypot(down - 0.5, across - 0.5) > 0.3) if focus == "subject" else 6 * abs(down + across / 4 - focus)
    )
    winners = np.where(radii < 1.5, SHARP, DISKS.start + abs(radii[..., None] - DISK_RADII).argmin(-1))
    ones = np.ones(winners.shape)
    blurs = blur_map.BlurMap(1, torch.zeros(1, 1), np.eye(CLASS_COUNT)[winners] + 1e-9, 0 * ones, ones, ones)
    assert blurs.is_tilted_plane == (focus != "subject")


def test_windows_that_read_motion_in_a_defocused_photo_get_a_round_kernel():
    evidence = evidence_of(torch.tensor(shot(photo(256), disk(4) / disk(4).sum()) / 255).float()[None, None])
    classified = evidence.map.classified.copy()
    classified[:3, :3] *= 1e-3
    classified[:3, :3, MOTIONS.tolist().index([0, 8])] = 1
    misread = replace(evidence, map=replace(evidence.map, classified=classified))
    assert misread.map.is_motion[1, 1]
    (hypothesis,) = local_map.propose(misread, Scores())
    spreads = np.linalg.eigvalsh(covariance(hypothesis.psf.nodes[0, 1, 1, 0]))
    assert spreads == pytest.approx([4**2 / 4] * 2, rel=0.3)
