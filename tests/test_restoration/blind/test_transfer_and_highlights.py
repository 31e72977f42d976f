import numpy as np
import pytest
from scenes import ELBOW, page, photo, shot, to_light, to_stored, with_lamps
from scipy import ndimage

from restoration import deblur, psnr, restore


@pytest.mark.parametrize("gamma", [None, "srgb"])
def test_the_curve_is_told_from_the_pixels(gamma):
    truth = photo(colour=True)
    y = shot(to_light(truth) if gamma else truth, ELBOW, in_light=bool(gamma))
    result, wrong = restore(y, ELBOW), restore(y, ELBOW, gamma=None if gamma else "srgb")
    assert result.gamma == gamma and psnr(result.image, truth) > max(30, psnr(wrong.image, truth) + 1)


@pytest.mark.slow
def test_lamps_grow_no_rings():
    light = with_lamps(to_light(photo(192, colour=True)), 15)
    y, truth = shot(light, ELBOW, in_light=True), to_stored(light).clip(0, 1)
    assert psnr(restore(y, ELBOW).image, truth) > psnr(deblur(y, ELBOW).image, truth) + 7


@pytest.mark.slow
def test_streaks_that_the_psf_does_not_explain_do_not_ring():
    light = with_lamps(0.3 * to_light(photo(256, colour=True)), 100, count=14)
    y, truth = shot(light, ELBOW, in_light=True), to_stored(light).clip(0, 1)
    result = restore(y, ndimage.gaussian_filter(ELBOW, 0.5), gamma=None)
    plain = deblur(y, ndimage.gaussian_filter(ELBOW, 0.5), regularizer="learned")
    assert "streaks" in result.message and psnr(result.image, truth) > max(psnr(y, truth), psnr(plain.image, truth)) + 2


def test_a_lit_sign_keeps_its_letters_under_a_rough_psf():
    light, is_lit = 0.3 * to_light(photo(192)), page()[:72, :150] < 0.5
    light[60:132, 20:170][is_lit] = 40
    y = shot(light, ELBOW, in_light=True)
    result = restore(y, ndimage.gaussian_filter(ELBOW, 0.5), gamma=None)
    before, after = (np.mean((one[60:132, 20:170] > 0.9) != is_lit) for one in (y / 255, result.image))
    assert "streaks" in result.message and after < before / 2


@pytest.mark.parametrize("sigma", [0.003, 0.05])
@pytest.mark.parametrize("scene", [(1.4 * photo(128)).clip(0, 1), (page()[:128, :128] > 0.5) * 1.0])
def test_noise_and_white_paper_are_not_taken_for_streaks(scene, sigma):
    assert "streaks" not in restore(shot(scene, ELBOW, sigma), ELBOW).message


def test_a_power_is_the_plain_model_on_the_powers_of_the_values():
    y, options = shot(photo(40), ELBOW).clip(40, 240) / 255, {"lam": 1e-3, "max_iter": 2}
    curved, plain = deblur(y, ELBOW, gamma=2, **options).image, deblur(y**2, ELBOW, **options).image
    np.testing.assert_allclose(curved.clip(0.02) ** 2, plain.clip(0.02**2), atol=1e-9)  # The curve has a straight toe.
