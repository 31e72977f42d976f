import math

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import signal
from skimage import data, metrics
from support import LOPSIDED, blocks, photographed

from restoration import InputError, RestorationWarning, TotalVariation, deblur, denoise, inpaint, isnr, psnr, ssim
from restoration.evaluate.degrade import add_noise
from restoration.psf.given import make_psf
from restoration.steps.impulses import find_impulses

TRUTH, Y = photographed((60, 70))
DISK = np.pad(make_psf("disk:3").weights[0], 0)


@pytest.mark.parametrize("sigma", [0.004, 0.04])
def test_automatic_lam_is_near_the_best(sigma):
    scene = data.camera()[80:220, 180:320] / 255
    y = signal.convolve(scene, DISK, "valid") + sigma * np.random.default_rng(0).standard_normal((134, 134))
    auto = deblur(y.astype(np.float32), DISK)
    others = [deblur(y.astype(np.float32), DISK, auto.lam * factor, max_iter=200).image for factor in (0.1, 0.3, 3, 10)]
    assert psnr(auto.image, scene[3:-3, 3:-3]) > max(psnr(image, scene[3:-3, 3:-3]) for image in others) - 0.3
    assert auto.status == "settled"


@pytest.mark.parametrize(
    ("options", "level", "gain"),
    [
        ({"noise": "salt-pepper"}, 0.3, 20),
        ({"noise": "salt-pepper", "loss": "l1"}, 0.3, 14),
        ({"noise": "poisson"}, 30, 6),
    ],
)
def test_other_noise_needs_no_lam(options, level, gain):
    y = add_noise(torch.from_numpy(Y), options["noise"], level)
    assert isnr(deblur(y, LOPSIDED, **options).image, y, TRUTH) > gain


def test_saturated_areas_are_not_impulses():
    image = torch.from_numpy(blocks((60, 60)))
    image[10:40, 10:40] = 1
    noisy = add_noise(image, "salt-pepper", 0.3)
    found = find_impulses(noisy[None, None])[0, 0]
    assert found[noisy != image].float().mean() > 0.99 and found[noisy == image].float().mean() < 0.01


def test_denoise_and_inpaint():
    noisy = TRUTH + 0.1 * np.random.default_rng(0).standard_normal(TRUTH.shape)
    assert isnr(denoise(noisy).image, noisy, TRUTH) > 7
    mask = np.random.default_rng(1).random(TRUTH.shape) < 0.3
    filled = inpaint(np.where(mask, 99, TRUTH), mask).image
    assert psnr(filled, TRUTH) > 28 and np.abs(filled - TRUTH)[~mask].max() < 0.02


def test_each_image_of_a_batch_gets_what_it_would_alone():
    batch = np.stack([Y, 40 * Y[::-1]])
    together, alone = deblur(batch, LOPSIDED), [deblur(image, LOPSIDED) for image in batch]
    assert np.array_equal(together.image, [result.image for result in alone])
    assert together.lam == [result.lam for result in alone]


def test_colour_is_found_in_the_last_axis():
    rgb = np.stack([Y, Y[::-1], Y[:, ::-1]])
    first, last = deblur(rgb, LOPSIDED, 1e-3, channel_axis=0), deblur(rgb.transpose(1, 2, 0), LOPSIDED, 1e-3)
    assert np.array_equal(first.image.transpose(1, 2, 0), last.image)


@pytest.mark.parametrize(
    ("scale", "shift", "bounds"), [(1 / 16, 0, (0, 1)), (5000, 0, (0, math.inf)), (3, -1.5, (-math.inf, math.inf))]
)
def test_any_range_is_as_good_as_the_full_one(scale, shift, bounds):
    result = deblur(Y * scale + shift, LOPSIDED)
    assert result.bounds == bounds
    assert psnr((result.image - shift) / scale, TRUTH) == pytest.approx(psnr(deblur(Y, LOPSIDED).image, TRUTH), abs=0.3)


def test_noise_may_overshoot_the_unit_box():
    assert denoise(TRUTH.round() + 0.03 * np.random.default_rng(0).standard_normal(TRUTH.shape), 0.1).bounds == (0, 1)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "y",
    [
        Y.astype(np.float16),
        Y.astype(">f4"),
        read_only(Y.copy())[::-1, ::2],
        (Y * 65535).astype(">u2"),
        torch.tensor(Y).bfloat16(),
        torch.tensor(Y, requires_grad=True).T,
        (torch.tensor(Y) * 255).byte(),
    ],
)
def test_any_array_gives_its_own_kind_and_is_left_alone(y):
    before = y.tolist()
    image = deblur(y, LOPSIDED, 1e-3, max_iter=3).image
    assert type(image) is type(y) and image.shape == y.shape and "float32" in str(image.dtype)
    assert image.mean() == pytest.approx(Y.mean(), abs=0.02) and y.tolist() == before


@pytest.mark.parametrize("options", [{}, {"solver": "admm"}, {"noise": "poisson"}, {"noise": "salt-pepper"}])
@pytest.mark.parametrize(
    "y", [Y[:1], Y[:, :1], Y[:1, :1], Y[:2, :3], np.zeros((20, 23), "f"), np.full((19, 20), 0.4, "f")]
)
def test_degenerate_images(y, options):
    image = deblur(y, "disk:3", **options).image
    assert image.shape == y.shape and np.isfinite(image).all()
    assert np.ptp(y) > 0 or image == pytest.approx(y, abs=1e-3)


def test_nan_and_infinite_pixels_are_missing():
    y = Y.copy()
    y[5, 5], y[20, 30:32] = np.nan, np.inf
    with pytest.warns(RestorationWarning, match="3 pixel"):
        result = deblur(y, LOPSIDED, 1e-3)
    assert np.array_equal(result.image, deblur(Y, LOPSIDED, 1e-3, mask=~np.isfinite(y)).image)


@pytest.mark.parametrize(("length", "degrees"), [(12, 30), (27, -65)])
def test_motion_auto(length, degrees):
    y = signal.fftconvolve(
        data.camera()[50:350, 100:400] / 255, make_psf(f"motion:{length},{degrees}").weights[0], "valid"
    )
    y = add_noise(torch.tensor(y).float(), "gaussian", 0.01)
    assert deblur(y, "motion:auto", 1e-3, max_iter=0).motion == pytest.approx((length, degrees), abs=2)


@pytest.mark.slow
def test_motion_auto_on_a_jpeg(tmp_path):
    y = signal.fftconvolve(data.camera(), make_psf("motion:17,-20").weights[0], "valid")
    Image.fromarray(y.round().astype(np.uint8)).save(tmp_path / "a.jpg", quality=80)
    found = deblur(np.asarray(Image.open(tmp_path / "a.jpg")), "motion:auto", 1e-3, max_iter=0).motion
    assert found == pytest.approx((17, -20), abs=2)


@pytest.mark.parametrize("psf", ["uniform:1", "disk:5"])
def test_motion_auto_says_when_there_is_none(psf):
    y = signal.fftconvolve(data.camera()[:300, :300], make_psf(psf).weights[0], "valid").round().astype(np.uint8)
    with pytest.warns(RestorationWarning, match="no straight motion"):
        assert deblur(y, "motion:auto", 1e-3, max_iter=0).motion is None


def test_a_callback_sees_the_picture_and_can_stop():
    result = deblur(Y, LOPSIDED, 1e-3, callback=lambda so_far: so_far.image.shape == Y.shape and so_far.n_iter == 4)
    assert (result.status, result.n_iter) == ("callback", 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lam": -1}, "lam"),
        ({"bounds": (1, 0)}, "lb > ub"),
        ({"solver": "magic"}, "choose from"),
        ({"psf": np.ones((2, 2, 2))}, "rank 3"),
        ({"mask": np.ones((3, 3))}, "mask has shape"),
        ({"mask": np.ones(Y.shape)}, "every pixel"),
        ({"y": Y - 1, "noise": "poisson"}, "negative"),
        ({"y": Y + 1j}, "real numbers"),
        ({"spacing": (1, 0)}, "spacing"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        deblur(**{"y": Y, "psf": LOPSIDED, **arguments})


def test_metrics_equal_scikit_images():
    y = Y.astype(float)
    assert psnr(y, TRUTH) == pytest.approx(metrics.peak_signal_noise_ratio(TRUTH, y, data_range=1))
    assert ssim(y, TRUTH) == pytest.approx(metrics.structural_similarity(y, TRUTH, data_range=1))
    assert isnr((y + TRUTH) / 2, y, TRUTH) == pytest.approx(20 * math.log10(2))


@pytest.mark.parametrize("kind", ["itv", "atv"])
def test_the_tv_module_has_true_and_finite_gradients(kind):
    variation = TotalVariation(kind, channel_axis=1)
    assert torch.autograd.gradcheck(variation, torch.rand(2, 2, 4, 5, dtype=torch.float64, requires_grad=True))
    flat = torch.ones(1, 1, 4, 5, requires_grad=True)
    assert (torch.autograd.grad(variation(flat), flat)[0] == 0).all()
