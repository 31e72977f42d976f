"""`psf="auto"` finds the kind and the size of a blur, and leaves alone what it cannot improve."""

import numpy as np
import pytest
from scenes import ELBOW, likeness, page, photo, shot
from skimage import data

from restoration import RestorationWarning, deblur, psnr, restore
from restoration.psf.shapes import disk, gaussian, motion


def normalised(weights):
    return weights / weights.sum()


@pytest.mark.parametrize(
    ("psf", "name"),
    [
        (ELBOW, "shake"),
        pytest.param(normalised(disk(4)), "defocus", marks=pytest.mark.slow),
        pytest.param(normalised(gaussian(2)), "soft lens", marks=pytest.mark.slow),
        pytest.param(normalised(motion(17, 35)), "motion", marks=pytest.mark.slow),
    ],
)
def test_each_kind_is_found(psf, name):
    result = restore(shot(photo(256), psf))
    assert name in result.message and likeness(result.psf, psf) > 0.95
    assert result.psf.sum() == pytest.approx(1) and result.psf.min() >= 0


@pytest.mark.slow
def test_the_shake_of_a_page_of_text():
    assert likeness(restore(shot(page(), ELBOW)).psf, ELBOW) > 0.95


@pytest.mark.parametrize("sharp", [data.camera, data.astronaut, data.brick, page])
@pytest.mark.slow
def test_a_sharp_picture_comes_back_as_it_was(sharp):
    result = restore(y := sharp()[:300, :300])
    assert psnr(result.image, y) > 100 and result.psf.tolist() == [[1]] and "sharp already" in result.message


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (np.zeros((80, 80)), "blank"),
        (np.full((80, 80, 3), 255, np.uint8), "blank"),
        (np.random.default_rng(0).random((90, 90)), "only noise"),
        (np.eye(5), "too small"),
        (np.ones((1, 1)), "too small"),
    ],
)
def test_a_picture_of_nothing(y, words):
    result = restore(y)
    assert result.image.shape == y.shape and np.isfinite(result.image).all() and words in result.message


@pytest.mark.slow
def test_a_curved_shake_is_not_taken_for_a_line():
    with pytest.warns(RestorationWarning, match="no straight motion"):
        assert deblur(shot(photo(256), ELBOW), "motion:auto").motion is None
