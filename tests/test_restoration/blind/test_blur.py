"""`psf="auto"` finds the kind and the size of a blur, and leaves alone what it cannot improve."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scenes import ELBOW, aligned, likeness, page, photo, shot, stamped, to_light, to_stored
from scipy import ndimage, signal
from skimage import data
from support import varying

from restoration import InputError, RestorationWarning, deblur, psnr, restore
from restoration.blind.evidence.grey import encoded_grey
from restoration.blind.fitting.pyramid import long_kernel_from_arcs, long_kernel_from_spot, short_kernel
from restoration.blind.records import Transfer
from restoration.psf.shapes import disk, gaussian, motion, traced
from restoration.steps.frame import Bars, find_bars
from restoration.training.damage import shake
from restoration.training.examples import evidence_of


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


@pytest.mark.parametrize("scene", [data.chelsea, data.coffee, data.immunohistochemistry])
def test_the_shake_that_is_found_under_heavy_noise_is_worth_undoing(scene):
    sharp, gains = scene()[:300, :400].mean(2) / 255, []
    for seed in range(2):
        y = shot(sharp, normalised(shake(np.random.default_rng(seed), 19)), 0.04)
        found = short_kernel(encoded_grey(torch.tensor(y / 255, dtype=torch.float32)[None, None], True), "auto")
        gains.append(psnr(aligned(restore(y, found).image, sharp), sharp) - psnr(aligned(y / 255, sharp), sharp))
    assert np.mean(gains) > 1


@pytest.mark.parametrize("turns", range(2))
def test_a_long_shake_that_bends_is_found(turns):
    along = 2 * np.sin(np.linspace(0, np.pi / 2, 400)) ** 1.5 - 1
    path = np.stack([48 * along, 28 * along**4], 1)
    path -= path.mean(0)
    sharp, psf = data.astronaut().mean(2) / 255, np.rot90(normalised(traced(path, 141)), turns)
    y = signal.fftconvolve(np.pad(sharp, 70, "reflect"), psf, "valid")
    grey = encoded_grey(torch.tensor(y, dtype=torch.float32)[None, None], True)
    rough = [search(grey, "auto") for search in (long_kernel_from_spot, long_kernel_from_arcs)]
    assert max(likeness(one.kernel, np.rot90(traced(path / 2, 71), turns)) for one in rough) > 0.9


def test_noise_that_touches_white_is_no_lamp():
    scene = np.full((120, 120), 0.5)
    scene[:, :50], scene[60, 80:100] = 0.9, 1.2
    usable = encoded_grey(torch.tensor(shot(scene, np.ones((1, 1)), 0.04) / 255)[None, None], True).usable
    assert usable[:, :45].mean() > 0.98 and not usable[60, 80:100].any()


@pytest.mark.slow
def test_the_shake_of_a_page_of_text():
    assert likeness(restore(shot(page(), ELBOW)).psf, ELBOW) > 0.95


@pytest.mark.parametrize("sharp", [data.camera, data.astronaut, data.brick, page])
@pytest.mark.slow
def test_a_sharp_picture_is_unchanged(sharp):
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


def disc(shape):
    rows, columns = np.indices(shape) / np.reshape(shape, (2, 1, 1)) - 0.5
    return np.hypot(rows, columns) < 0.33


def gain(result, y, truth):
    inner = (slice(16, -16),) * 2
    return psnr(result.image[inner], truth[inner]) - psnr(y[inner], truth[inner])


@pytest.mark.slow
def test_a_motion_that_turns_across_the_frame():
    truth = data.camera()[60:380, 100:420] / 255
    psfs = np.array([[motion(15, 30 * row + 35 * column) for column in range(3)] for row in range(3)])
    result = restore(y := shot(varying(truth, psfs, "reflect"), np.ones((1, 1))))
    assert gain(result, y, truth) > 2 and result.changed and result.field is not None
    assert result.confidence.shape == y.shape and 0.5 < result.confidence.mean() <= 1


@pytest.mark.slow
def test_a_moving_subject_on_a_still_background():
    back, thing, cover = data.gravel()[:320, :320] / 255, data.camera()[60:380, 100:420] / 255, 1.0 * disc((320, 320))
    smeared, hidden = (ndimage.uniform_filter1d(layer, 15) for layer in (thing * cover, cover))
    result = restore(y := shot(smeared + back * (1 - hidden), np.ones((1, 1))))
    assert gain(result, y, back + cover * (thing - back)) > 1 and psnr(result.image[:30], y[:30]) > 45


@pytest.mark.slow
def test_a_soft_background_behind_a_sharp_subject_stays():
    back = ndimage.convolve(data.camera()[:360, :360] / 255, normalised(disk(6)))
    result = restore(y := shot(np.where(disc(back.shape), data.gravel()[:360, :360] / 255, back), np.ones((1, 1))))
    assert psnr(result.image, y) > 40 and "intentional" in result.message


@pytest.mark.slow
def test_so_does_one_behind_small_subjects():
    back, cover = ndimage.convolve(data.camera()[60:316, 100:356] / 255, normalised(disk(4))), np.zeros((256, 256))
    cover[:70, :60] = cover[190:, 170:] = 1
    y = shot(back + cover * (data.astronaut()[:256, 100:356, 1] / 255 - back), np.ones((1, 1)))
    assert psnr(restore(y).image, y) > 40


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_defocused_pattern_is_not_taken_for_a_long_shake(seed):
    tones = np.random.default_rng(seed).uniform(0.4, 0.7, (11, 9))
    truth = 0.2 + np.kron(tones - 0.2, np.pad(np.ones((15, 21)), 4))[:250, :250]
    result = restore(y := shot(truth, normalised(disk(8))))
    assert gain(result, y, truth) >= 0 and "shake" not in result.message


@pytest.mark.slow
def test_a_pattern_that_repeats_is_no_blur():
    panes = np.tile(np.pad(np.full((9, 13), 0.2), 4, constant_values=0.8), (15, 12))
    result = restore(y := shot(panes * np.linspace(0.7, 1, panes.shape[1]), normalised(gaussian(0.5))))
    assert psnr(result.image, y) > 40


@pytest.mark.slow
def test_black_bars_stay_and_the_picture_inside_is_restored():
    truth, bars = photo(220), ((40, 40), (0, 0))
    y = np.pad(shot(truth, normalised(motion(13, 30))), bars)
    result = restore(y)
    assert gain(result, y, np.pad(truth, bars)) > 3 and not result.image[:40].any() and not result.image[-40:].any()


def test_black_bars_are_found_under_noise():
    noisy = np.pad(photo(96), ((20, 20), (0, 0))) + np.random.default_rng(0).normal(0, 0.03, (136, 96))
    assert find_bars(torch.tensor(noisy.clip(0, 1))[None, None]) == Bars((20, 116), (0, 96))


def test_a_bars_soft_edge_belongs_to_the_bar():
    framed = np.pad(0.3 + photo(96) / 2, ((20, 20), (0, 0)))
    framed[20] /= 2
    assert find_bars(torch.tensor(framed)[None, None]) == Bars((21, 116), (0, 96))


def has_sharp_subject(plane):
    return evidence_of(torch.tensor(plane).float()[None, None]).has_intentional_blur


def test_a_blown_sky_does_not_make_noise_pass_for_focus():
    soft = ndimage.gaussian_filter(photo(256), 3) + np.random.default_rng(0).normal(0, 0.02, (256, 256))
    soft = ndimage.gaussian_filter(soft, 0.7)  # As demosaicing leaves it.
    assert not has_sharp_subject(np.minimum(soft + np.linspace(3, -3, 256).clip(0)[:, None], 1))


def test_a_cameras_grain_does_not_pass_for_a_subject():
    soft = ndimage.convolve(data.camera() / 255, normalised(disk(7)))
    grain = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(soft.shape), 0.9)
    grainy = (soft + 0.06 * soft**2 * grain).clip(0, 1)
    assert not has_sharp_subject(grainy)
    grainy[150:300, 180:330] = data.camera()[150:300, 180:330] / 255
    assert has_sharp_subject(grainy)


@pytest.mark.slow
def test_a_wide_lens_under_grain_is_undone():
    sharp = ndimage.zoom(data.astronaut() / 255, (2.3, 2.3, 1), order=1)
    soft = to_stored(ndimage.convolve(to_light(sharp), normalised(disk(10))[..., None]))
    grain = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(soft.shape), (0.9, 0.9, 0))
    y = (soft + 0.05 * soft * grain).clip(0, 1)
    result = restore(np.rint(255 * y).astype(np.uint8))
    assert "defocus" in result.message and psnr(result.image, sharp) > psnr(y, sharp) + 2


@pytest.mark.slow
def test_a_light_curve_that_spoils_the_result_is_overruled(monkeypatch):
    def always_linear(_, plan, request, task):
        return plan if task is Transfer.KEEP else plan.with_sensor(gamma="srgb")

    monkeypatch.setattr("restoration.blind.settings.completion.with_transfer", always_linear)
    monkeypatch.setattr("restoration.blind.estimators.camera_shake.applies", lambda _: False)
    monkeypatch.setattr("restoration.blind.estimators.long_shake.applies", lambda _: False)
    sharp = photo(256)
    result = restore(y := shot(sharp, normalised(motion(15, 30))))
    assert result.gamma is None and psnr(aligned(result.image, sharp), sharp) > psnr(y, sharp) + 6


@pytest.mark.slow
def test_a_shake_that_suits_only_a_part_does_not_end_the_search():
    sharp = np.hstack([data.astronaut()[:400], data.coffee()[:, :400]]).mean(2) / 255
    y = np.hstack([shot(sharp, ELBOW)[:, :512], shot(sharp, normalised(motion(17, 120)))[:, 512:]])
    right = np.s_[20:-20, 560:-20]
    assert psnr(restore(y).image[right], sharp[right]) > psnr(y[right], sharp[right]) + 2


@pytest.mark.parametrize("as_mask", [False, True])
def test_a_region_and_an_amount(as_mask):
    y, inside = shot(photo(96), ELBOW), np.zeros((96, 96), bool)
    inside[20:80, 10:] = True
    whole, part = (
        restore(y, ELBOW, gamma=None),
        restore(y, ELBOW, gamma=None, region=inside if as_mask else (20, 10, 60, 86)),
    )
    given, half = y / np.float32(255), restore(y, ELBOW, gamma=None, amount=0.5).image
    assert np.array_equal(part.image[~inside], given[~inside]) and not part.confidence[~inside].any()
    assert psnr(part.image[32:68, 22:], whole.image[32:68, 22:]) > 38 and psnr(part.image[20], given[20]) > 45
    assert np.allclose(half, (whole.image + given) / 2, atol=1e-6) and not restore(y, ELBOW, amount=0).changed


@pytest.mark.slow
def test_the_blur_is_found_in_the_region_alone():
    truth = np.hstack([photo(200)] * 2)
    y = np.hstack([shot(photo(200), normalised(motion(13, angle))) for angle in (0, 90)])
    result = restore(y, region=(0, 200, 200, 200))
    assert (
        psnr(result.image[20:-20, 220:-20], truth[20:-20, 220:-20])
        > psnr(y[20:-20, 220:-20], truth[20:-20, 220:-20]) + 3
    )


@pytest.mark.parametrize(
    "wrong", [{"region": (0, 0, 9, 99)}, {"region": (1, 2, 3)}, {"region": np.ones((3, 3), bool)}, {"amount": 2}]
)
def test_a_bad_region_or_amount_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        restore(np.eye(20), **wrong)


@pytest.mark.parametrize("flags", [(), ("--tile", 64)])
def test_a_jpeg_that_is_found_sharp_is_copied(osga, flags):
    Image.fromarray(data.gravel()[:128, :128]).save("a.jpg", quality=85)
    assert json.loads(osga("restore", "a.jpg", "--json", *flags)[1])["changed"] is False
    assert Path("a-restored.jpg").read_bytes() == Path("a.jpg").read_bytes()


@pytest.mark.parametrize("psf", [ELBOW, pytest.param(normalised(disk(3)), marks=pytest.mark.slow)])
def test_a_black_and_white_page_gets_tv(psf):
    truth = 1.0 * (page()[:128, :160] > 0.5)
    y = shot(truth, psf, 0.01)
    result = restore(y, psf)
    assert result.regularizer == "itv" and result.gamma is None
    assert psnr(result.image, truth) > psnr(restore(y, psf, regularizer="learned").image, truth)


@pytest.mark.slow
def test_a_colour_portrait_is_no_page():
    scene = data.astronaut() / 255
    back = ndimage.convolve(scene[::-1], normalised(disk(6))[..., None])
    y = shot(np.where(disc(scene.shape[:2])[..., None], scene, back), np.ones((1, 1)))
    assert psnr(restore(y).image, y) > 40


@pytest.mark.slow
def test_a_stamp_stays_and_the_photo_under_it_is_restored():
    y, cover = stamped(shot(photo(256), ELBOW))
    result = restore(y)
    assert likeness(result.psf, ELBOW) > 0.9 and psnr(result.image[cover], y[cover]) > 45


@pytest.mark.slow
def test_a_motion_that_varies_and_acted_on_linear_light():
    truth = data.camera()[60:380, 100:420] / 255
    psfs = np.array([[motion(15, 30 * row + 35 * column) for column in range(3)] for row in range(3)])
    result = restore(y := shot(to_stored(varying(to_light(truth), psfs, "reflect")), np.ones((1, 1))))
    assert result.gamma == "srgb" and gain(result, y, truth) > 2


@pytest.mark.slow
def test_clipped_grey_ground_gets_no_coloured_specks():
    scene = 1.9 * data.gravel()[:200, :200, None] / 255 * (1, 0.98, 0.96)
    y = shot(scene, normalised(motion(13, 30)), 0.01)
    result, is_clipped = restore(y), y.max(2) == 255
    assert result.changed and is_clipped.mean() > 0.1 and np.ptp(result.image, axis=2)[is_clipped].max() < 0.15
