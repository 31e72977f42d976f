import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scenes import BELL, ELBOW, beads, counted, photo, shot
from scipy import ndimage

from restoration import InputError, deblur, denoise, inpaint, psnr, restore
from restoration.learned import tiling, weights
from restoration.learned.network import Prior
from restoration.training.loop import train
from restoration.training.prior_loss import prior_loss
from restoration.training.scenes import Scenes

LEARNED = {"regularizer": "learned"}


def noisy(truth):
    return (truth + np.random.default_rng(0).normal(0, 25 / 255, truth.shape)).astype(np.float32)


@pytest.mark.parametrize("colour", [False, True])
def test_it_denoises_better_than_tv_even_at_a_misjudged_level(colour):
    truth = photo(128, colour)
    scores = [psnr(denoise(noisy(truth), lam, **LEARNED).image, truth) for lam in (1, 1.5, 1 / 1.5)]
    assert scores[0] > psnr(denoise(noisy(truth)).image, truth) + 1.2 and min(scores) > scores[0] - 1


def test_it_deblurs_and_inpaints_better_than_tv():
    truth, mask = photo(128), np.random.default_rng(0).random((128, 128)) < 0.5
    y = shot(truth, ELBOW, 0.01)
    assert psnr(deblur(y, ELBOW, **LEARNED).image, truth) > psnr(deblur(y, ELBOW).image, truth) + 0.3
    assert psnr(inpaint(y := truth * ~mask, mask, **LEARNED).image, truth) > psnr(inpaint(y, mask).image, truth)


@pytest.mark.parametrize("psf", [ELBOW, [[1]]])
def test_constants_gains_and_offsets_pass_through(psf):
    assert deblur(np.full((40, 50), 0.3), psf, **LEARNED).image == pytest.approx(0.3)
    y = shot(photo(64), ELBOW, 0.02) / 255
    plain, moved = (deblur(one, psf, bounds=None, **LEARNED).image for one in (y, 700 * y - 90))
    np.testing.assert_allclose((moved + 90) / 700, plain, atol=1e-3)


def test_the_networks_tiles_show_no_seam(monkeypatch):
    y = noisy(photo(150))
    whole = denoise(y, **LEARNED).image
    monkeypatch.setattr(tiling, "_LONGEST_SIDE", 50)
    assert 55 < psnr(denoise(y, **LEARNED).image, whole) < math.inf


def test_it_claims_no_objective_and_says_what_it_cannot_take():
    y = shot(photo(32), ELBOW)
    result = deblur(y, ELBOW, **LEARNED)
    assert math.isnan(result.objective) and result.lower_bound == -math.inf
    for options, words in (({"tol": 1e-3}, "no gap"), ({"solver": "admm"}, "admm")):
        with pytest.raises(InputError, match=words):
            deblur(y, ELBOW, **LEARNED, **options)


def test_restore_picks_it_for_photos_and_never_for_stacks():
    assert restore(shot(photo(48), ELBOW), ELBOW).regularizer == "learned"
    assert restore(counted(beads())[:8, :24, :24], BELL).regularizer != "learned"


def test_the_weights_are_small_and_leave_the_generator_alone():
    assert 0 < sum(path.stat().st_size for path in weights.FOLDER.glob("*.npz")) < 10**7
    weights.trained.cache_clear()
    before = torch.get_rng_state()
    weights.trained(Prior, torch.device("cpu"))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.slow
def test_training_resumes_to_the_same_weights(tmp_path, monkeypatch):
    Image.fromarray(shot(photo(200, colour=True), np.ones((1, 1)))).save(tmp_path / "a.png")
    monkeypatch.setattr("restoration.training.loop._SAVE_EVERY", 2)

    def trained(name, interrupt_at=None):
        def loss_function(prior, scenes, rng, step):
            if step == interrupt_at:
                raise KeyboardInterrupt
            return prior_loss(prior, scenes, rng, step + 10_000)

        torch.manual_seed(0)
        train(network := Prior(), loss_function, Scenes(tmp_path), 4, 0, tmp_path / name)
        return network.state_dict()

    with pytest.raises(KeyboardInterrupt):
        trained("interrupted.pt", 3)
    torch.testing.assert_close(trained("interrupted.pt"), trained("whole.pt"), rtol=0, atol=0)


@pytest.mark.slow
def test_the_script_writes_weights_like_those_in_the_package(tmp_path):
    Image.fromarray(shot(photo(380, colour=True), np.ones((1, 1)))).save(tmp_path / "a.png")
    script = Path(__file__).parents[3] / "scripts" / "train.py"
    subprocess.run(
        [sys.executable, script, tmp_path, "--steps", "2", "--examples", "2", "-o", tmp_path / "out"], check=True
    )
    for name in (path.name for path in weights.FOLDER.glob("*.npz") if "_v1" not in path.name):
        assert np.load(tmp_path / "out" / name).files == np.load(weights.FOLDER / name).files


@pytest.mark.parametrize("shape", [(200, 200), (191, 205)])
def test_a_large_picture_loses_little_by_its_start_at_half_size(monkeypatch, shape):
    truth = ndimage.gaussian_filter(photo(205)[: shape[0], : shape[1]], 0.8)
    y = shot(truth, ELBOW)
    usual = deblur(y, ELBOW, regularizer="learned")
    monkeypatch.setattr("restoration.solvers.unrolled.LARGE_PIXELS", 0)
    halved = deblur(y, ELBOW, regularizer="learned")
    assert halved.n_iter < usual.n_iter and psnr(halved.image, truth) > psnr(usual.image, truth) - 0.3
