"""`result.checks` is true of scenes whose noise, flux and point widths are known."""

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from restoration import deblur, denoise, restore, restore_file

FWHM_PER_SIGMA = 2.3548


def blobs(seed=0, side=112):
    scene = ndimage.gaussian_filter(np.random.default_rng(seed).random((side, side)), 3)
    return 0.2 + 0.6 * (scene > np.median(scene))


def noisy(image, sigma=0.01):
    return (image + sigma * np.random.default_rng(1).standard_normal(image.shape)).astype(np.float32)


def test_the_residual_is_the_misfit_over_the_true_noise():
    y = noisy(ndimage.gaussian_filter(blobs(), 1.5, mode="reflect"))
    for sigma, least, most in ((1.5, 0.8, 1.2), (3.5, 2, 20)):
        result = deblur(y, f"gaussian:{sigma}", 1e-3, boundary="reflect", max_iter=40)
        misfit = y - ndimage.convolve(result.image, result.psf, mode="reflect")
        assert result.checks["residual"] == pytest.approx(np.sqrt(np.mean(misfit**2)) / 0.01, rel=0.15)
        assert least < result.checks["residual"] < most
        assert result.checks["resolution_before"] == pytest.approx(FWHM_PER_SIGMA * sigma, rel=0.03)


def test_the_resolution_after_is_the_width_of_the_restored_points():
    rng, points = np.random.default_rng(0), np.zeros((128, 128))
    places = np.mgrid[12:120:18, 12:120:18].reshape(2, -1) + rng.integers(-3, 4, (2, 36))
    points[*places] = 2e4
    y = rng.poisson(ndimage.gaussian_filter(points, 2.5) + 20).astype(np.float32)
    result = restore(y, "gaussian:2.5", kind="microscopy", resolution=3.5)
    spot = np.mean([result.image[row, column - 8 : column + 9] for row, column in places.T], 0) - 20
    width = np.mean(np.interp(np.linspace(0, 16, 1601), np.arange(17), spot) > spot.max() / 2) * 16
    assert result.checks["resolution_after"] == pytest.approx(width, rel=0.15)
    assert result.checks["residual"] == pytest.approx(1, abs=0.2)


def test_the_flux_leaves_out_missing_pixels_and_is_listed_by_image():
    y = np.stack([noisy(blobs(side=32)), noisy(blobs(side=32)) / 2])
    y[1, :9] = np.nan
    with pytest.warns(match="NaN"):
        result = denoise(y, 0.05, bounds=(0, 0.3))
    expected = np.where(np.isnan(y), 0, result.image).sum((1, 2)) / np.nansum(y, (1, 2))
    assert result.checks["flux"] == pytest.approx(expected, rel=1e-5) and expected.max() < 0.9


def test_a_copy_has_perfect_checks():
    checks = restore(noisy(blobs(side=32)), "none").checks
    assert (checks["residual"], checks["flux"]) == (0, 1) and checks["resolution_after"] == checks["resolution_before"]


def test_tiles_and_dask_arrays_report_what_the_whole_image_does(tmp_path):
    y, options = noisy(ndimage.gaussian_filter(blobs(), 1)), {"lam": 1e-3, "max_iter": 20, "solver": "admm"}
    np.save(tmp_path / "y.npy", y)
    whole = deblur(y, "gaussian:1", **options).checks
    stated = {"noise": "gaussian", "regularizer": "itv", "gamma": None}
    tiled = restore_file(tmp_path / "y.npy", psf="gaussian:1", tile=56, **options, **stated)["checks"]
    lazy = deblur(da.from_array(y, 56), "gaussian:1", **options)
    checks, record = dask.compute(lazy.checks, lazy.record, scheduler="synchronous")
    for other in (tiled, checks):
        assert other == pytest.approx(whole, rel=0.15) and other["flux"] == pytest.approx(whole["flux"], abs=1e-4)
    assert np.allclose(restore(da.from_array(y, 56), like=record).image.compute(), lazy.image.compute())
