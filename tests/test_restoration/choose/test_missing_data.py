"""Pixels that hold no data must not change what is estimated from, or done to, the rest of the image."""

import numpy as np
import pytest
import tifffile
import torch
from scenes import BELL, beads, bell, counted, peak_psnr
from scipy import ndimage

from restoration import deblur, restore, restore_file
from restoration.arrays.crops import most_informative
from restoration.arrays.noise import estimate_sigma, quietest_sigma
from restoration.choose.shared.box import choose_box
from restoration.choose.shared.photons import fit_photons
from restoration.psf.kernel import normalised
from restoration.psf.points import average_points
from restoration.steps.detector import stripe_offsets
from restoration.steps.impulses import has_impulses
from restoration.steps.outliers import without_cosmic_rays
from restoration.steps.padding import find_padding, without_padding

SEEING = bell((1.7, 1.7), (15, 15))


def as_image(array):
    return torch.as_tensor(array, dtype=torch.float32).reshape(1, -1, *array.shape[-2:])


def star_field(seed=0, sky=200):
    rng, scene = np.random.default_rng(seed), np.full((144, 144), float(sky))
    scene[18:130:27, 18:130:27] += rng.uniform(8e3, 6e4, (5, 5))
    return rng.poisson(ndimage.convolve(scene, SEEING)).astype("f4")


def tracks(shape, thickness, count=24):
    rng, charge = np.random.default_rng(2), np.zeros(shape)
    for start, heading in zip(rng.uniform(10, 130, (count, 2)), rng.normal(size=(count, 2)), strict=True):
        path = (start + np.outer(np.arange(rng.integers(3, 9)), heading / np.abs(heading).max())).astype(int)
        charge[*path.T] = rng.uniform(900, 4000, len(path))
    return ndimage.maximum_filter(charge, thickness)


def with_holes(y, layout):
    rows, columns = np.indices(y.shape)
    scattered = np.random.default_rng(3).random(y.shape) < 0.03
    return np.where({"most": rows + 0.4 * columns > 0.62 * len(y), "scattered": scattered}[layout], np.nan, y)


@pytest.mark.parametrize("layout", ["most", "scattered"])
def test_statistics_come_from_the_known_pixels(layout):
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 0.1, (160, 160))
    holed = as_image(with_holes(noise, layout))
    assert estimate_sigma(holed) == pytest.approx(0.1, rel=0.1) == quietest_sigma(holed)
    assert choose_box(holed).lower < 0

    counts = 3 * rng.poisson(np.broadcast_to(np.geomspace(5, 900, 160), (160, 160))) + 50.0
    assert fit_photons(as_image(with_holes(counts, layout))).gain == pytest.approx(3, rel=0.2)

    stripes = np.resize([1.0, -0.7, 0.2, -0.9, 0.4], 160)
    found = stripe_offsets(as_image(with_holes(noise + stripes, layout)), 3).ravel()
    assert np.abs(found.numpy() - stripes)[5:100].mean() < 0.1 and stripe_offsets(holed, 3) is None

    draw = rng.random(noise.shape)
    assert has_impulses(as_image(with_holes(np.where(draw < 0.004, draw < 0.002, 0.5 + noise / 5), layout)))


def test_a_crop_that_is_mostly_missing_is_not_chosen():
    crops = [as_image(np.random.default_rng(0).normal(0, level, (32, 32))) for level in (1, 2, 9)]
    crops[2][..., 2:, :] = np.nan
    assert most_informative(crops) == 1


def test_stars_beside_a_hole_give_the_same_psf():
    y = star_field()
    whole, holed = average_points(y), average_points(np.where(np.arange(144) > 72, np.nan, y))
    assert 8 <= holed.used <= 10 and holed.widths == pytest.approx(whole.widths, rel=0.03)


@pytest.mark.parametrize(("planes", "value"), [([7], 0), ([0, 15], 0), ([9], 4095)])
def test_dropped_planes_are_left_out_and_written_back(planes, value):
    truth, y = beads(), counted(beads()) + 100
    y[planes], is_dropped = value, np.isin(np.arange(16), planes)
    x = restore(y, BELL, lam=0.01).image
    assert (x[is_dropped] == value).all()
    assert peak_psnr(x[~is_dropped] - 100, truth[~is_dropped]) > peak_psnr(y[~is_dropped] - 100, truth[~is_dropped]) + 9


@pytest.mark.parametrize("level", [0, -200])
@pytest.mark.parametrize("degrees", [0, 7])
def test_a_border_of_zeros_is_found_with_its_interpolated_rim(level, degrees):
    def registered(image):
        moved = ndimage.shift(image, (1, -9.5), order=1, mode="grid-constant")
        return ndimage.rotate(moved, degrees, reshape=False, order=1, mode="grid-constant")

    y, coverage = as_image(registered(star_field() + level + 0.37)), as_image(registered(np.ones((144, 144))))
    assert find_padding(y)[coverage == 0].float().mean() > 0.99 and not find_padding(y)[coverage > 0.99].any()
    if level == 0:
        assert without_padding(y)[coverage < 0.9].isnan().float().mean() > 0.97


def test_true_darkness_is_not_padding():
    assert find_padding(as_image(counted(beads(60) - 0.24 + 1e-3))) is None
    assert find_padding(as_image((star_field() - 260).clip(0))) is None


@pytest.mark.parametrize("tile", [None, pytest.param(64, marks=pytest.mark.slow)])
def test_a_stacked_images_border_stays_zero(osga, tile):
    y = star_field()
    tifffile.imwrite("a.ome.tif", np.pad(y, ((0, 3), (120, 0))))
    x = tifffile.imread(restore_file("a.ome.tif", psf=SEEING, tile=tile)["output"])
    assert not x[-3:].any() and not x[:, :120].any()
    assert x[:144, 120:124].mean() == pytest.approx(200, rel=0.02) and x.max() > 2 * y.max()


@pytest.mark.parametrize("blank", [0, pytest.param(np.nan, marks=pytest.mark.filterwarnings("ignore:.*NaN"))])
def test_a_dropped_frame_changes_no_other_frame(osga, blank):
    frames = np.stack([counted(beads()[6 + shift], BELL.sum(0)) + 20 for shift in range(3)])

    def restored(name, frames):
        tifffile.imwrite(name, frames.astype("f4"), imagej=True, metadata={"axes": "TYX"})
        return tifffile.imread(restore_file(name, psf=BELL.sum(0))["output"])

    x = restored("dropped.tif", np.insert(frames, 3, blank, 0))
    np.testing.assert_array_equal(x[3], blank)
    np.testing.assert_allclose(x[:3], restored("whole.tif", frames), rtol=1e-4)


@pytest.mark.parametrize("thickness", [1, 2])
def test_cosmic_rays_are_left_out_of_the_psf_and_the_fit(thickness):
    clean, charge = star_field(), tracks((144, 144), thickness)
    assert not without_cosmic_rays(as_image(clean), normalised(SEEING)).isnan().any()
    result = restore(clean + charge.astype("f4"), "stars")
    assert result.psf.max() == pytest.approx(SEEING.max(), rel=0.06)
    on_sky = (charge > 0) & (ndimage.maximum_filter(clean, 7) < 280)
    assert np.quantile(result.image[on_sky], 0.97) < 260


@pytest.mark.filterwarnings("ignore:.*NaN")
def test_an_amount_of_zero_returns_the_input_with_its_missing_pixels():
    y = np.random.default_rng(0).random((2, 24, 24))
    y[0, 3, 4], y[1, 5, 6] = np.nan, np.inf
    result = deblur(y, "gaussian:1", 0.01, mask=y > 0.9, amount=0)
    np.testing.assert_array_equal(result.image, y)
    assert not result.changed
