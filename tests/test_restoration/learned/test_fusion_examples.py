"""The cases that the fusion network learns from."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from restoration import psnr
from restoration.training import damage, fusion_examples
from restoration.training.fusion_loss import Cases
from restoration.training.synthetic_photos import Shot


@pytest.mark.slow
def test_model_selection_gives_its_own_restorations_each_once():
    truth = np.float32(data.camera()[None, 60:316, 150:406] / 255)
    psf = damage.disk(3)
    photo = np.float32(np.rint(255 * ndimage.convolve(truth, psf[None, 26:37, 26:37])) / 255)
    looks = fusion_examples._by_selection(Shot(photo, truth, psf, truth))
    found = fusion_examples._restorations_of(photo, truth, looks)
    assert max(psnr(one, truth) for one in found) > psnr(photo, truth) + 3
    assert len(fusion_examples._restorations_of(photo, truth, looks + looks)) == len(found)
    assert not fusion_examples._restorations_of(1 - photo, truth, looks)


@pytest.mark.parametrize(("side", "count"), [(256, 5), (128, 1)])
def test_a_batch_draws_on_every_restoration_of_an_example(tmp_path, side, count):
    levels = np.arange(2 + count, dtype=np.float16)
    np.save(tmp_path / "0.npy", np.broadcast_to(levels[:, None, None, None], (len(levels), 1, side, side)))
    rng, cases = np.random.default_rng(0), Cases(tmp_path)
    truths, photos, *tried = np.concatenate([cases.crops(rng)[:, :, 0, 0, 0] for _ in range(8)], 1)
    assert set(truths) == {0} and set(photos) == {1}
    assert set(np.ravel(tried)) == set(levels[2:])
    assert count == 1 or (tried[0] != tried[1]).all()
