"""Pictures that deblurring would harm are left alone, and the predicted gain is near the true one."""

import numpy as np
import pytest
from PIL import Image
from scenes import ELBOW, aligned, page, photo, shot
from skimage import color, data

from restoration import psnr, restore
from restoration.blind import selection


def blocks(channels, size):
    return np.kron(np.random.default_rng(3).integers(0, 2, (40, 40, channels)), np.ones((size, size, 1))).squeeze()


def colour_wheel():
    down, across = np.indices((200, 200)) / 100 - 1
    radius = np.hypot(down, across)
    return color.hsv2rgb(np.dstack([np.arctan2(down, across) / (2 * np.pi) % 1, radius.clip(0, 1), radius < 1]))


GRAPHICS = {
    "matrix code": lambda: np.pad(blocks(1, 5), 20, constant_values=1),
    "pixel art": lambda: blocks(3, 3),
    "pixel art on JPEG's grid": lambda: np.random.default_rng(3).random((6, 3))[
        (5 * blocks(3, 8)[:256, :256]).astype(int).sum(2) % 6
    ],
    "bilevel text": lambda: page() > 0.5,
    "dithered photo": lambda: np.asarray(Image.fromarray(np.uint8(255 * photo(200))).convert("1")),
    "dithered blocks": lambda: np.asarray(Image.fromarray(np.uint8(40 + 130 * blocks(1, 8))).convert("1")),
    "colour wheel": colour_wheel,
    "colour wheel on black": lambda: np.pad(colour_wheel(), ((30, 30), (30, 30), (0, 0))),
}


@pytest.mark.parametrize("name", GRAPHICS)
def test_a_graphic_is_copied(name):
    result = restore(y := np.uint8(np.rint(255.0 * GRAPHICS[name]())))
    assert not result.changed and result.expected_gain == 0 and np.allclose(255 * result.image, y, atol=1e-3)


def test_an_enlarged_face_gets_no_worse():
    face = Image.fromarray(np.uint8(255 * (truth := photo(240, colour=True))))
    y = np.asarray(face.resize((48, 48), Image.Resampling.BOX).resize((240, 240), Image.Resampling.BILINEAR))
    assert psnr(restore(y).image, truth) > psnr(y, truth) - 0.1


@pytest.mark.slow
def test_the_expected_gain_is_usually_near_the_true_one():
    errors, inner = [], np.s_[16:-16, 16:-16]
    for scene in data.astronaut, data.coffee, data.chelsea, data.immunohistochemistry, data.rocket:
        truth = scene()[40:296, 130:386].mean(2) / 255
        result = restore(y := shot(truth, ELBOW, 0.01))
        after, before = (psnr(aligned(one, truth)[inner], truth[inner]) for one in (result.image, y / 255))
        errors.append(abs(result.expected_gain - (after - before)))
    assert np.median(errors) < 2, errors


def test_a_photo_below_the_margin_is_left_alone(monkeypatch):
    result = restore(y := shot(photo(160), ELBOW))
    monkeypatch.setattr(selection, "MARGIN", result.expected_gain + 1)
    assert result.changed and not restore(y).changed


def test_a_fine_mesh_is_not_removed_as_noise():
    down, across = np.indices((256, 256))
    mesh = 0.3 * (np.cos(1.3 * down + 0.9 * across) > 0.5) * (np.cos(1.3 * down - 0.9 * across) > 0.5)
    y = shot(truth := 0.3 + 0.6 * photo(256) - mesh, np.ones((1, 1)), 0.01)
    assert psnr(restore(y).image, truth) > psnr(y, truth) - 0.5
