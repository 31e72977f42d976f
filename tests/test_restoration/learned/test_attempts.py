"""The cases that the judge learns from."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from restoration import psnr
from restoration.training import attempts, damage
from restoration.training.judge_lessons import Cases
from restoration.training.shots import Shot


@pytest.mark.slow
def test_the_contest_gives_its_own_attempts_each_once():
    truth = np.float32(data.camera()[None, 60:316, 150:406] / 255)
    psf = damage.disk(3)
    photo = np.float32(np.rint(255 * ndimage.convolve(truth, psf[None, 26:37, 26:37])) / 255)
    looks = attempts._by_contest(Shot(photo, truth, psf, truth))
    found = attempts._attempts_on(photo, truth, looks)
    assert max(psnr(one, truth) for one in found) > psnr(photo, truth) + 3
    assert len(attempts._attempts_on(photo, truth, looks + looks)) == len(found)
    assert not attempts._attempts_on(1 - photo, truth, looks)


@pytest.mark.parametrize(("side", "count"), [(256, 5), (128, 1)])
def test_a_lesson_draws_on_every_attempt_of_a_case(tmp_path, side, count):
    levels = np.arange(2 + count, dtype=np.float16)
    np.save(tmp_path / "0.npy", np.broadcast_to(levels[:, None, None, None], (len(levels), 1, side, side)))
    rng, cases = np.random.default_rng(0), Cases(tmp_path)
    truths, photos, *tried = np.concatenate([cases.crops(rng)[:, :, 0, 0, 0] for _ in range(8)], 1)
    assert set(truths) == {0} and set(photos) == {1}
    assert set(np.ravel(tried)) == set(levels[2:])
    assert count == 1 or (tried[0] != tried[1]).all()
