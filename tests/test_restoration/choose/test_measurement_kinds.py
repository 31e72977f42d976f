"""Recognising a measurement, fitting its PSF, and keeping its brightness and colours."""

import functools
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from scenes import ELBOW, bell, page, photo, shot, to_light, with_lamps
from scipy import ndimage, signal
from skimage import data

from restoration import InputError, RestorationWarning, deblur, restore, restore_file
from restoration.choose.measurement.recognition import recognise
from restoration.choose.shared.sample import Sample
from restoration.psf import parametric
from restoration.psf.kernel import Unknown
from restoration.psf.optics import confocal, widefield
from restoration.psf.power_spectrum import Periodogram
from restoration.request import Request
from restoration.steps.mosaic import shows_mosaic

AIRY = widefield(1.2, 560).weights((0.055, 0.055))[8:-8, 8:-8]
AIRY /= AIRY.sum()


@functools.cache
def fibres(shape=(144, 144), count=26):
    rng, scene = np.random.default_rng(4), np.zeros(shape)
    for _ in range(count):
        heading = rng.normal(size=len(shape)) + 0.03 * rng.normal(size=(400, len(shape))).cumsum(0)
        steps = heading / np.linalg.norm(heading, axis=1, keepdims=True) * (0.1, 0.4, 0.4)[-len(shape) :]
        np.add.at(scene, tuple(((rng.uniform(0, shape) + steps.cumsum(0)).astype(int) % shape).T), rng.uniform(0.3, 1))
    return ndimage.gaussian_filter(scene, 0.7, mode="wrap")


def photons(scene, psf, peak, seed=0):
    light = signal.fftconvolve(np.pad(scene, [(size // 2,) * 2 for size in psf.shape], "wrap"), psf, "valid").clip(0)
    return np.random.default_rng(seed).poisson(peak * (light / light.max() + 0.02)).astype("f4")


def correlation(x, truth):
    return np.corrcoef(np.ravel(x), truth.ravel())[0, 1]


def planet():
    rows, columns = np.indices((128, 150))
    disk = (np.hypot(rows - 60, columns - 80) < 38) * (1 + 0.2 * np.sin(rows / 3))
    noisy = ndimage.gaussian_filter(disk, 2)[..., None] * (1, 0.9, 0.7)
    return noisy + np.random.default_rng(0).normal(0, 0.004, noisy.shape)


def kind_of(y, **subject):
    image = torch.as_tensor(np.atleast_3d(y), dtype=torch.float32).permute(2, 0, 1)[:, None].contiguous()
    request = Request(psf=Unknown.ANY, noise="auto").about(**subject)
    return recognise(Sample([image], request, True), request).kind


def test_the_kind_is_read_from_the_pixels_in_any_units():
    y, stars = photons(fibres(), AIRY, 200), np.zeros((144, 144))
    stars[20:130:26, 20:130:26] = np.linspace(0.2, 1, 25).reshape(5, 5)
    assert {kind_of(one) for one in (y, y / 999, y * 37 + 500, np.dstack([0 * y, y, 0 * y]))} == {"microscopy"}
    assert kind_of(photons(stars, bell((1.5, 1.5), (11, 11)), 3000)) == kind_of(planet()) == "astronomy"
    night = shot(with_lamps(0.03 * to_light(photo()), 30), ELBOW, in_light=True)
    assert {kind_of(one) for one in (shot(photo(), ELBOW), shot(photo(colour=True), ELBOW), night)} == {"photo"}
    assert kind_of(y, is_from_camera=True) == "photo"


def test_crisp_things_on_black_are_a_photo_and_a_nearly_empty_field_is_not():
    rng, empty = np.random.default_rng(0), np.zeros((256, 256))
    lettering = (page().max() - page())[:200, :300]
    assert kind_of(lettering * np.linspace(0.3, 1, 300) + rng.normal(0.02, 0.002, lettering.shape)) == "photo"
    empty[60, 70], empty[170, 200] = 1, 0.6
    assert kind_of(ndimage.gaussian_filter(empty, 1) + rng.normal(0, 1e-4, empty.shape)) != "photo"


def test_a_drawn_disk_is_no_planet():
    rows, columns = np.indices((128, 128))
    radii = np.hypot(rows - 64, columns - 64) / 48
    glow = (1 - radii).clip(0)
    assert kind_of(np.dstack([1 - glow / 3, glow, np.ones_like(glow)])) == "photo"
    assert kind_of((radii < 1) * (0.75 + 0.25 * np.sin(columns))) == "photo"
    assert kind_of(planet() * (1, 1, 0) + (0.1, 0.3, 0)) == "astronomy"


def test_the_rounding_of_a_gradient_is_no_photon_noise():
    rows, columns = np.indices((256, 256))
    ramps = [np.rint(slope * (columns + 0.37 * rows) - 165 * slope).clip(0, 255) for slope in np.arange(1.5, 2, 0.05)]
    assert {kind_of(ramp) for ramp in ramps} == {"photo"}


def test_white_lettering_is_a_photo_and_sparse_photons_are_not():
    lettering = np.pad(page()[:100, :200] < 0.5, ((0, 60), (0, 0))).astype("u1") * 255
    assert kind_of(lettering) == "photo" and not restore(lettering).changed
    assert {kind_of(photons(fibres(), AIRY, peak)) for peak in (1, 3, 10)} == {"microscopy"}


@pytest.mark.parametrize("name", ["brick", "grass", "gravel", "camera"])
def test_a_grey_texture_is_a_photo(name):
    assert kind_of(getattr(data, name)()[:300, :300]) == "photo"


def test_a_kind_that_is_given_wins():
    result = restore(shot(photo(64), ELBOW), kind="microscopy", max_iter=2)
    assert result.kind == "microscopy" and result.regularizer != "learned"
    assert np.allclose(result.psf, result.psf[::-1, ::-1]) and np.allclose(result.psf, result.psf.T)
    assert restore(photons(fibres(), AIRY, 200)[:48, :48], AIRY, kind="photo").regularizer == "learned"
    with pytest.raises(InputError, match="a photo has 2 spatial axes"):
        restore(np.ones((4, 8, 8)), np.ones((3, 3, 3)), kind="photo")


def test_the_periodogram_of_filtered_noise_is_as_predicted():
    noise = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 3, (60, 96, 96)), 1.5, 0)[25:33]
    periodogram = Periodogram.of(noise)
    true_power = 9 * np.exp(-((2 * np.pi * 1.5 * np.linspace(0, 0.5, 17)) ** 2))[:, None]
    measured = np.average(periodogram.power, 1, periodogram.counts)
    assert measured == pytest.approx(periodogram.as_observed(true_power)[:, 0], rel=0.05)


def test_a_fitted_psf_gives_most_of_the_true_psfs_gain():
    y = photons(fibres(), AIRY, 300)
    result = restore(y)
    before, fitted, known = (1 - correlation(x, fibres()) for x in (y, result.image, restore(y, AIRY).image))
    assert np.log(before / fitted) > 0.75 * np.log(before / known) > 0
    assert result.kind == "microscopy" and "treated as a measurement" in result.message and "fitted" in result.message
    assert np.array_equal(deblur(y, lam=1, max_iter=0).psf, result.psf)


@pytest.mark.parametrize(("width", "peak", "is_analogue"), [(16, 150, False), (8, 60, True)])
def test_an_oversampled_confocal_image_comes_nearer_to_a_sharper_twin(width, peak, is_analogue):
    scene = fibres((176, 176), 12)
    y = photons(scene, bell((width / 2.355,) * 2, (45, 45)), peak)
    y = ndimage.convolve1d(y, [0.15, 0.7, 0.15], 1) if is_analogue else y
    result, twin = restore(y), ndimage.gaussian_filter(scene, width / 9)
    assert result.kind == "microscopy" and result.checks["resolution_before"] == pytest.approx(width, rel=0.2)
    assert correlation(result.image, twin) > correlation(ndimage.gaussian_filter(y, 1.5), twin) + 0.05


@pytest.mark.slow
def test_a_planet_gets_no_terraces():
    rows, columns = np.indices((128, 128))
    truth = (np.hypot(rows - 64, columns - 64) < 44) * (1 + 0.15 * np.sin(rows / 7))
    x = restore(photons(truth, psf := bell((2, 2), (15, 15)), 3000), psf, kind="astronomy").image
    slopes = np.abs(np.diff(x[40:88, 40:88], axis=0))
    assert np.mean(slopes < 0.05 * slopes.mean()) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("optics", [widefield(1.3, 520), confocal(1.2, 520)])
def test_a_stacks_psf_is_fitted_with_its_type(optics):
    psf = optics.weights((0.25, 0.09, 0.09))
    psf = psf[
        tuple(
            slice(max(size // 2 - half, 0), size // 2 + half + 1)
            for size, half in zip(psf.shape, (12, 24, 24), strict=True)
        )
    ]
    fit = parametric.fit_psf(photons(fibres((24, 72, 72), 30), psf, 500), parametric.MICROSCOPES)
    true_widths = parametric.widths_at(psf, tuple(size // 2 for size in psf.shape))
    assert (fit.family is parametric.WIDEFIELD) == (optics.mode == "widefield")
    assert fit.widths == pytest.approx(true_widths, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("optics", [widefield(1.2, 520), confocal(1.2, 520)])
def test_a_stacks_file_may_lack_its_mode_or_all_its_optics(osga, optics):
    truth, psf = fibres((20, 64, 64), 20), optics.weights((0.3, 0.1, 0.1))
    voxel = {"axes": "ZYX", "PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    y = photons(truth, psf, 900)
    tifffile.imwrite("a.ome.tif", y, metadata=voxel | {"Channel": {"EmissionWavelength": 520}})
    fitted = restore_file("a.ome.tif", "fitted.tif")
    assert "was fitted" in fitted["message"]
    assert 1 - correlation(tifffile.imread("fitted.tif"), truth) < 0.7 * (1 - correlation(y, truth))
    lens = '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.2"/></Instrument><Image'
    tifffile.tiffcomment("a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace("<Image", lens).encode())
    assert f"a {optics.mode} PSF was used" in restore_file("a.ome.tif", lam=0, max_iter=0)["message"]


@pytest.mark.parametrize("smoothness", [0, 2.5, 7])
def test_noise_and_smooth_terrain_show_no_psf(smoothness):
    noise, terrain = np.random.default_rng(0).normal(size=(2, 128, 128))
    y = noise + 300 * ndimage.gaussian_filter(terrain, smoothness)
    assert parametric.fit_psf(y[None], [parametric.COMPACT, parametric.SEEING]) is None


@pytest.mark.filterwarnings("ignore:the image was processed")
@pytest.mark.parametrize("process", ["deconvolved", "shifted", pytest.param("smoothed", marks=pytest.mark.slow)])
def test_processed_data_end_no_further_from_the_truth(process):
    y, truth = photons(fibres(), AIRY, 150), fibres()
    if process == "deconvolved":
        transfer = np.abs(np.fft.fft2(AIRY, y.shape))
        y = np.fft.ifft2(np.fft.fft2(y) * transfer / (transfer**2 + 0.01)).real + 100
    elif process == "shifted":
        y, truth = (ndimage.shift(one, 0.5, order=1, mode="grid-wrap") for one in (y, truth))
    else:
        y = ndimage.gaussian_filter(y, 1)
    result = restore(y, AIRY, kind="microscopy")
    assert result.changed == (process != "deconvolved")
    assert correlation(result.image, truth) >= correlation(y, truth) + 0.04 * result.changed


@pytest.mark.slow
def test_a_psf_that_is_too_wide_for_processed_data_is_narrowed():
    y = ndimage.shift(photons(fibres(), AIRY, 400), 0.5, order=1, mode="grid-wrap")
    with pytest.warns(RestorationWarning, match="narrowed"):
        x = restore(y, bell((4, 4), (25, 25)), kind="microscopy").image
    truth = ndimage.shift(fibres(), 0.5, order=1, mode="grid-wrap")
    assert correlation(x, truth) > correlation(y, truth)


@pytest.mark.slow
def test_correlated_noise_raises_a_stated_models_lam_and_sharp_texture_does_not():
    noise, psf = np.random.default_rng(0).normal(0, 0.02, (160, 160)), bell((2, 2), (13, 13))
    blurred = ndimage.convolve(photo(), psf)
    white, smoothed = (deblur(blurred + one, psf, max_iter=0).lam for one in (noise, ndimage.uniform_filter(noise, 2)))
    assert white / 5 < smoothed < 2 * white
    grass = data.grass()[:160, :160] / 255
    y = ndimage.uniform_filter1d(grass, 5) + noise / 10
    assert np.std(deblur(y, np.ones((1, 5))).image - grass) < 0.4 * np.std(y - grass)


@pytest.mark.slow
def test_a_settled_widefield_stack_is_near_the_solvers_limit():
    psf = widefield(1.3, 520).weights((0.25, 0.1, 0.1))[22:-22, 46:-46, 46:-46]
    y, options = photons(fibres((20, 64, 64), 20), psf, 4000), {"lam": 4e-4, "regularizer": "roughness"}
    settled, limit = restore(y, psf, **options), restore(y, psf, max_iter=600, **options)
    assert settled.status == "settled" and settled.n_iter < 300
    assert np.linalg.norm(settled.image - limit.image) < 0.04 * np.linalg.norm(limit.image)


def test_a_dim_movie_keeps_its_brightness(osga):
    frames = np.stack([30 * photons(fibres(), AIRY, 4, seed)[:80, :80] for seed in range(4)]).astype("u2")
    tifffile.imwrite("a.tif", frames, metadata=None, photometric="minisblack")
    restored = tifffile.imread(restore_file("a.tif", psf=AIRY)["output"])
    assert restored.mean((1, 2)) == pytest.approx(frames.mean((1, 2)), rel=0.01)


@pytest.mark.parametrize("call", [restore, deblur])
def test_a_measurements_result_does_not_depend_on_its_units(call):
    y = photons(fibres(), AIRY, 300)[:96, :96]
    y /= 1.1 * y.max()
    first, *others = (call(y * np.float32(unit), AIRY).image / unit for unit in (1, 4000, 1e-9))
    assert first.max() > 1.2
    for other in others:
        assert np.linalg.norm(other - first) < 0.01 * np.linalg.norm(first)


def test_a_resolution_widens_a_point_to_that_width():
    y = np.pad(bell((2, 2), (21, 21)), 10)
    full, wide = (deblur(y, bell((2, 2), (21, 21)), 0, max_iter=30, resolution=width).image for width in (0, 5))
    assert wide == pytest.approx(ndimage.gaussian_filter(full, 5 / 2.3548), abs=1e-5)


def test_only_a_bayer_pattern_counts_as_a_mosaic():
    y = torch.as_tensor(photons(fibres(), AIRY, 200) + 300)[None, None]
    patterns = {
        ((1, 0.6), (0.6, 0.3)): True,
        ((0.6, 1), (1, 0.6)): True,
        ((1, 0.8), (1, 0.8)): False,
        ((1, 1),) * 2: False,
    }
    assert [shows_mosaic(y * torch.tensor(pattern).tile(72, 72)) for pattern in patterns] == list(patterns.values())


@pytest.mark.slow
def test_a_stacks_figure_has_a_scale_bar_and_unnamed_pages_can_be_a_stack(osga):
    y = photons(fibres((8, 40, 48), 6), bell((1.5,) * 3, (7, 7, 7)), 300)
    tifffile.imwrite(
        "a.tif", y, imagej=True, resolution=(10, 10), metadata={"axes": "ZYX", "spacing": 0.2, "unit": "um"}
    )
    restore_file("a.tif", lam=0.01, max_iter=3, figure="a.svg")
    assert Path("a.svg").read_text().count("<!-- 1 µm -->") == 3

    tifffile.imwrite("pages.tif", y, metadata=None)
    for spacing, rank in (None, 2), ((0.2, 0.1, 0.1), 3):
        lam = restore_file("pages.tif", spacing=spacing, max_iter=0, force=True)["lam"]
        assert np.ndim(lam) == 3 - rank
