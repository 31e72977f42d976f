"""Stacks and star fields as instruments give them."""

import functools

import numpy as np
import pytest
from scenes import BELL, beads, bell, counted, peak_psnr, photo, shot

from benchmarks import fluorescence
from restoration import RestorationWarning, deblur, restore

TRUTH = beads()


@functools.cache
def control():
    return peak_psnr(restore(counted(TRUTH), BELL).image, TRUTH)


def test_photon_noise_and_the_camera_are_found_and_flux_is_kept():
    result = restore(4 * counted(TRUTH) + 200, BELL)
    assert (result.noise, result.regularizer, result.status) == ("poisson", "roughness", "settled")
    assert result.bounds[0] == pytest.approx(200, abs=12)
    scene = (result.image - 200) / 4
    assert scene.sum() == pytest.approx(TRUTH.sum(), rel=0.03)
    assert peak_psnr(scene, TRUTH) > peak_psnr(counted(TRUTH), TRUTH) + 10


def test_gaussian_noise_and_impulses_are_told_apart():
    y, psf = shot(photo(96), BELL.sum(0), 0.02), BELL.sum(0)
    draw = np.random.default_rng(1).random(y.shape)
    assert restore(y, psf).noise == "gaussian"
    assert restore(np.where(draw < 0.2, 255 * (draw < 0.1), y).astype(np.uint8), psf).noise == "salt-pepper"


def test_hot_pixels():
    y = counted(TRUTH)
    y[:, [5, 20, 33], [40, 7, 22]] += 5000
    assert peak_psnr(restore(y, BELL).image, TRUTH) > control() - 0.5


def test_negatives_from_a_subtracted_offset():
    y = counted(TRUTH) + np.random.default_rng(1).normal(0, 3, TRUTH.shape)
    assert y.min() < 0 and peak_psnr(restore(y, BELL).image, TRUTH) > control() - 1.5
    with pytest.warns(RestorationWarning, match="negative"):
        assert deblur(y, BELL, 0.01, noise="poisson", max_iter=2).image.min() >= 0


@pytest.mark.slow
def test_wedges_of_zeros_are_missing():
    planes, _, columns = np.indices(TRUTH.shape)
    wedges = (columns < planes) | (columns > planes + 32)
    y = (counted(TRUTH) + 100) * ~wedges
    found, told = (restore(y, BELL, mask=mask).image[~wedges] - 100 for mask in (None, wedges))
    assert peak_psnr(found, TRUTH[~wedges]) > max(peak_psnr(told, TRUTH[~wedges]) - 0.3, control() - 4)


def test_a_raw_bead_off_centre():
    bead = np.roll(bell((1.5,) * 3, (17, 29, 29)), (2, -3, 3), (0, 1, 2))
    raw = np.random.default_rng(0).poisson(4000 * bead / bead.max() + 100)
    with pytest.warns(RestorationWarning, match="background.*centred"):
        assert peak_psnr(restore(counted(TRUTH), raw).image, TRUTH) > control() - 2
    with pytest.warns(RestorationWarning, match=r"\(2, -3, 3\) voxels off"):
        deblur(counted(TRUTH), bead, 0.1, max_iter=1)


def test_stars_may_pass_white():
    sky, psf = np.full((96, 96), 400.0), bell((1.8, 1.8), (15, 15))
    sky[12::24, 12::24] += np.geomspace(3e3, 9e5, 16).reshape(4, 4)
    y = counted(sky, psf) / 65535
    result = restore(y, psf, resolution=0)
    assert y.max() < 1 < 8 < result.image.max() and result.regularizer != "learned"
    peak = deblur(y, psf).image.max()
    assert 2 < peak == pytest.approx(deblur(np.rint(65535 * y).astype(np.uint16), psf).image.max(), rel=0.01)


def test_tv_does_not_stop_early_in_a_dark_volume():
    y, options = counted(TRUTH), {"lam": 1e-3, "noise": "poisson"}
    settled, long = deblur(y, BELL, **options), deblur(y, BELL, max_iter=600, **options)
    assert settled.status == "settled" and peak_psnr(settled.image, TRUTH) > peak_psnr(long.image, TRUTH) - 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", fluorescence.SCENES)
def test_no_worse_than_richardson_lucy_at_its_best(kind):
    case, scores = fluorescence.stack(kind, "confocal", 200, seed=5), []
    options = {"solver": "richardson-lucy", "max_iter": 100}
    deblur(
        case.observed, case.psf, callback=lambda so_far: scores.append(peak_psnr(so_far.image, case.truth)), **options
    )
    ours = restore(case.observed, case.psf, spacing=fluorescence.OPTICS["confocal"][1])
    assert peak_psnr(ours.image, case.truth) > max(scores) - 0.3
