"""`restore` on photos whose noise has passed through a camera. The simulation here is not the one of the training."""

import io

import numpy as np
import pytest
from PIL import Image
from scenes import ELBOW
from scipy import ndimage
from skimage import color, data

from restoration import RestorationWarning, denoise, psnr, restore, restore_file

SCENE = data.astronaut()[30:222, 130:322] / 255
NO_BLUR = [[1]]


def eight_bits(image):
    return np.rint(255 * image.clip(0, 1)).astype(np.uint8)


def grainy(image, sigma=0.06):
    """Adds noise that is smoothed a little in luma and much in chroma."""
    noise = np.random.default_rng(0).normal(0, sigma, image.shape)
    planes = [ndimage.gaussian_filter(noise[..., index], width) for index, width in enumerate((0.6, 1.6, 1.6))]
    return eight_bits(image + color.yuv2rgb(np.dstack(planes)))


def luma_and_chroma_errors(image):
    squares = color.rgb2yuv(image - SCENE) ** 2
    return np.sqrt([squares[..., 0].mean(), squares[..., 1:].mean()])


def test_a_sharp_noisy_photo_is_denoised_and_the_message_says_so():
    result = restore(photo := grainy(SCENE))
    assert psnr(result.image, SCENE) > psnr(photo, SCENE) + 3
    assert result.changed and "Removed noise" in result.message and "in colour" in result.message


def test_luminance_and_colour_are_reduced_apart():
    photo = grainy(SCENE)
    before = luma_and_chroma_errors(photo / 255)
    only_luma, only_colour = (
        luma_and_chroma_errors(restore(photo, NO_BLUR, noise_reduction=one).image) / before for one in ((1, 0), (0, 1))
    )
    assert only_luma[0] < 0.8 and only_luma[1] == pytest.approx(1, abs=0.05)
    assert only_colour[1] < 0.8 and only_colour[0] == pytest.approx(1, abs=0.05)


def test_the_strength_runs_from_no_change_to_extra_smoothing():
    photo = grainy(SCENE)[:96, :96]
    results = [restore(photo, NO_BLUR, noise_reduction=strength) for strength in (0, 0.5, 1, 2)]
    assert not results[0].changed and np.all(
        np.diff([np.abs(np.diff(one.image, axis=0)).mean() for one in results]) < 0
    )


def test_a_strength_that_the_model_cannot_use_gets_a_warning():
    with pytest.warns(RestorationWarning, match="noise_reduction"):
        denoise(grainy(SCENE)[:32, :32], 0.1, max_iter=1, noise_reduction=0.5)


def test_jpeg_blocks_are_removed():
    Image.fromarray(eight_bits(SCENE)).save(file := io.BytesIO(), "JPEG", quality=15)
    result = denoise(photo := np.asarray(Image.open(file)), regularizer="learned")
    assert psnr(result.image, SCENE) > psnr(photo, SCENE) + 0.5 and "JPEG blocks" in result.message


@pytest.mark.parametrize("texture", [data.gravel, data.grass])
def test_a_texture_that_fills_the_frame_is_not_taken_for_noise(texture):
    assert not restore(texture()[:128, :128], kind="photo").changed


def test_a_given_psf_does_not_amplify_the_grain():
    blurred = ndimage.convolve(SCENE**2.2, np.asarray(ELBOW)[..., None] / np.sum(ELBOW)) ** (1 / 2.2)
    result = restore(photo := grainy(blurred, 0.04), ELBOW)
    assert psnr(result.image, SCENE) > psnr(photo, SCENE) + 3


def test_black_bars_stay_black_and_a_hole_does_not_spoil_the_rest():
    photo, hole = grainy(SCENE), np.zeros(SCENE.shape[:2], bool)
    photo[:20], hole[100:130, 60:90] = 0, True
    whole, holed = (denoise(photo, regularizer="learned", mask=mask).image for mask in (None, hole))
    assert not whole[:20].any() and psnr(holed[140:], SCENE[140:]) > psnr(whole[140:], SCENE[140:]) - 0.1


@pytest.mark.slow
def test_tiles_are_denoised_like_the_whole(tmp_path):
    Image.fromarray(grainy(SCENE)).save(tmp_path / "a.png")
    whole, tiled = (
        np.asarray(Image.open(restore_file(tmp_path / "a.png", tmp_path / f"{tile}.png", tile=tile)["output"]))
        for tile in (None, 96)
    )
    assert psnr(tiled, whole) > 45 and psnr(tiled, SCENE) > psnr(grainy(SCENE), SCENE) + 3
