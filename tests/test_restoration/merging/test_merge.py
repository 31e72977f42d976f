"""`merge`, on each kind of burst, with its options and its refusals."""

import json

import numpy as np
import pytest
import torch
from bursts import UNRESTORED, eight_bit_burst, error, hand_held, moved, pose, stars
from scenes import ELBOW, aligned, photo, shot
from scipy import ndimage
from skimage import data

from restoration import InputError, RestorationWarning, merge, progress, psnr, restore
from restoration.arrays.layout import Layout
from restoration.merging.interface import merge_frames
from restoration.merging.records import Frames, Setting
from restoration.psf.kernel import no_blur
from restoration.request import Request


def method(result):
    return result.record["merging"]["method"]


def test_a_noisy_burst_is_averaged_and_what_moves_leaves_no_ghost():
    scenes = [photo(128, colour=True) for _ in range(6)]
    for index, scene in enumerate(scenes):
        scene[90:110, 10 + 18 * index : 30 + 18 * index] = 0.1, 0.9, 0.2
    result = merge(hand_held(scenes), reference=0, kind="photo", bounds=(-1, 2), **UNRESTORED)
    assert method(result) == "photo mean" and error(result.image[:85], scenes[0][:85]) < 0.55 * 0.03
    assert np.abs(ndimage.uniform_filter(result.image - scenes[0], (7, 7, 1)))[8:-8, 8:-8].max() < 0.03


@pytest.mark.slow
def test_a_noisy_burst_beats_its_restored_reference():
    frames, truth = eight_bit_burst(8, 128), photo(128, colour=True)
    assert error(merge(frames, reference=0).image, truth) < 0.75 * error(restore(frames[0]).image, truth)


@pytest.mark.slow
def test_a_shaken_burst_beats_its_restored_reference():
    scene, kernels = photo(200), (ELBOW, ELBOW.T[::-1], np.eye(13) / 13, np.ones((1, 15)) / 15)
    scenes = [moved(scene, pose(2.5 * index, -index, 0.4 * index)) for index in range(4)]
    frames = [shot(one, kernel, sigma=0.01) for one, kernel in zip(scenes, kernels, strict=True)]
    result, alone = merge(frames, reference=0), restore(frames[0])
    assert method(result) == "joint" and result.used == (0, 1, 2, 3) and 0.7 < result.checks["residual"] < 1.5
    merged, single = (error(aligned(one.image, scene), scene, 16) for one in (result, alone))
    assert merged < 0.85 * single


def test_a_focus_stack_takes_each_part_where_it_is_sharp():
    scene, depth = data.gravel()[:144, :144] / 255, np.arange(144) // 48
    layers = [ndimage.gaussian_filter(scene, sigma) for sigma in (0, 2, 4)]
    frames = [np.choose(np.abs(depth - focus), layers) for focus in range(3)]
    result = merge(hand_held(frames, sigma=0.003), reference=0, kind="photo", **UNRESTORED)
    assert method(result) == "focus" and error(result.image, scene) < 0.5 * min(error(one, scene) for one in frames)


def test_exposures_of_the_sky_keep_their_flux_lose_their_trails_and_meet_no_network():
    rng, poses = np.random.default_rng(0), [np.eye(3), *(pose(1.7 * n, -2.2 * n, 3 * n) for n in range(1, 5))]
    exposures = zip(poses, (1.5, 1.4, 1.7, 1.6, 1.8), (1, 0.8, 1.3, 1, 0.9), strict=True)
    frames = [rng.poisson(gain * stars(one, width) + 20 * (gain - 1)).astype(float) for one, width, gain in exposures]
    frames[0][70] += 500  # A satellite crosses the reference itself.
    frames[2][40, 40] += 5000
    mean, truth = merge(frames, reference=0, kind="astronomy", **UNRESTORED).image, stars(width=1.6)
    assert (mean - 100).sum() == pytest.approx((truth - 100).sum(), rel=0.02)
    assert abs(np.median((mean - truth)[70])) < 5 and (mean - truth)[truth < 101].std() < 7
    frames[0][70] -= 500
    result = merge(frames, reference=0)
    assert (result.kind, method(result)) == ("astronomy", "measurement mean") and result.regularizer != "learned"
    assert result.checks["flux"] == pytest.approx(result.image.sum() / frames[0].sum()) == pytest.approx(1, abs=0.01)


def test_the_colours_of_a_bayer_mosaic_never_mix():
    colours = np.tile([[1.0, 0.5], [0.5, 0.2]], (64, 64))
    frames = [colours * stars(pose(shift, shift), width=2.5) for shift in (0, 1, 3)]
    options = {name: value for name, value in UNRESTORED.items() if name != "psf"}
    request = Request(psf=no_blur(2), kind="astronomy", **options)
    setting = Setting(Layout.of((128, 128), 2, None), request, torch.empty(0))
    stored = Frames("abc", lambda n: torch.tensor(frames[n]).float()[None, None], lambda _: setting, is_mosaic=True)
    assert error(merge_frames(stored, 0).image.numpy() / colours, frames[0] / colours) < 3


def test_the_sharpest_frame_is_the_reference_but_never_a_stray_picture():
    scene = photo(128)
    frames = [*(ndimage.gaussian_filter(scene, sigma) for sigma in (1.5, 0.8, 1.2)), data.grass()[:128, :128] / 255]
    with pytest.warns(RestorationWarning, match="dropped frame [34]") as caught:
        result = merge([*frames, scene[:100]], kind="photo", **UNRESTORED)
    assert (result.reference, result.used, set(result.dropped), len(caught)) == (1, (0, 1, 2), {3, 4}, 2)
    assert "Merged 3 of 5 frames onto frame 1" in result.message and "frame 4 (its size is 128×100" in result.message


def test_tensors_masks_regions_and_amounts():
    frames = torch.from_numpy(np.stack(eight_bit_burst())).permute(0, 3, 1, 2)
    options, first = {"reference": 0, "channel_axis": 0, "kind": "photo", **UNRESTORED}, frames[0] / 255
    whole = merge(frames, **options)
    assert whole.image.shape == first.shape and isinstance(whole.psf, torch.Tensor)
    assert torch.allclose(merge(frames, amount=0.25, **options).image, first.lerp(whole.image, 0.25), atol=1e-6)
    part = merge(frames, region=(0, 0, 48, 96), **options).image
    assert torch.equal(part[:, 48:], first[:, 48:]) and torch.allclose(part[:, :24], whole.image[:, :24], atol=1e-6)
    mask = torch.zeros(96, 96, dtype=torch.bool)
    mask[40, 40], frames[..., 40, 40] = True, 0
    assert (merge(frames, mask=mask, **options).image - whole.image).abs().max() < 0.15


def test_a_single_frame_is_restored():
    frame, options = shot(photo(64), ELBOW), {"psf": ELBOW, "regularizer": "itv", "lam": 1e-3, "max_iter": 5}
    for frames in ([frame], frame[None], frame):
        result = merge(frames, **options)
        assert result.used == (0,) and np.array_equal(result.image, restore(frame, **options).image)


def test_the_record_repeats_the_merge_and_progress_is_reported():
    frames, stages, seen = eight_bit_burst(), [], []
    listener = progress.Listener()
    listener.advance = lambda *report: stages.append(report)
    with progress.heard_by(listener):
        result = merge(
            frames, reference=2, psf=np.ones((1, 2)), regularizer="itv", lam=1e-3, max_iter=3, callback=seen.append
        )
    assert isinstance(seen[-1].image, np.ndarray) and seen[-1].image.shape == frames[0].shape
    assert {("measuring the frames", 4, 4), ("merging", 3, 3)} <= set(stages)
    assert psnr(merge(frames, like=json.loads(json.dumps(result.record))).image, result.image) > 100


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        ([], {}, "no frames"),
        ("burst/", {}, "use merge_files"),
        (["a.png", "b.png"], {}, "use merge_files"),
        ([photo(64), photo(80)], {}, "its size is 80×80"),
        ([photo(8)] * 2, {}, "less than 32 pixels"),
        ([photo(64), np.full((64, 64), np.nan)], {}, "frame 1 .it holds no data"),
        ([photo(160), data.coins()[:160, :160]], {}, "cannot be merged"),
        (np.zeros((2, 5, 64, 64)), {}, "not that of one grey or colour image"),
        ([photo(64)] * 2, {"reference": 2}, "index from 0 to 1"),
        ([photo(64)] * 2, {"sharpen": 2}, "no option sharpen"),
        ([photo(64)] * 2, {"psf": np.ones((3, 3, 3))}, "2 spatial axes"),
    ],
)
def test_refusals(frames, options, message):
    with pytest.raises(InputError, match=message):
        merge(frames, **options)
