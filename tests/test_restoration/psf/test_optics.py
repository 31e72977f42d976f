import numpy as np
import psfmodels
import pytest
from scenes import ELBOW, bell

from restoration import InputError, deblur
from restoration.psf.measured import resample_psf, without_background
from restoration.psf.optics import confocal, light_sheet, two_photon, widefield
from restoration.psf.shapes import disk, gaussian


def middle(weights, shape):
    part = weights[
        tuple(slice((size - kept) // 2, (size + kept) // 2) for size, kept in zip(weights.shape, shape, strict=True))
    ]
    return part / part.sum()


def independent(aperture, nanometres, index, voxel, shape):
    indices = {"ni": index, "ni0": index, "ns": index, "ng": index, "ng0": index}
    optics = {"NA": aperture, "wvl": nanometres / 1000, **indices}
    return psfmodels.make_psf(shape[0], shape[1], dz=voxel[0], dxy=voxel[1], model="vectorial", **optics)


@pytest.mark.parametrize(
    ("numbers", "voxel"), [((1.4, 520, 1.515), (0.2, 0.08, 0.08)), ((0.75, 610, 1.0), (0.6, 0.16, 0.16))]
)
def test_widefield_agrees_with_psfmodels(numbers, voxel):
    shape = (13, 31, 31)
    ours, theirs = middle(widefield(*numbers).weights(voxel), shape), middle(independent(*numbers, voxel, shape), shape)
    assert np.linalg.norm(ours - theirs) < 0.06 * np.linalg.norm(theirs)


def test_confocal_is_the_excitation_times_what_passes_the_pinhole():
    from scipy.signal import fftconvolve

    voxel, shape = (0.2, 0.03, 0.03), (7, 61, 61)
    emission, excitation = (independent(1.2, length, 1.333, voxel, shape) for length in (520, 478))
    pinhole = np.hypot(*np.ogrid[-30:31, -30:31]) * voxel[1] <= 0.61 * 0.52 / 1.2
    theirs = middle(excitation * fftconvolve(emission, pinhole[None], "same"), shape)
    ours = middle(confocal(1.2, 520, 1.333).weights(voxel), shape)
    assert np.linalg.norm(ours - theirs) < 0.06 * np.linalg.norm(theirs)


@pytest.mark.parametrize(
    ("spec", "spacing", "words"),
    [
        ("widefield:1.4,520", None, "spacing"),
        ("widefield:1.4,520", (200, 65000, 65000), "µm"),
        ("widefield:1.4,0.52", (0.2, 0.1, 0.1), "in nm"),
        ("confocal:1.4,520,1.33", (0.2, 0.1, 0.1), "above the NA"),
    ],
)
def test_optics_that_make_no_sense(spec, spacing, words):
    with pytest.raises(InputError, match=words):
        deblur(np.ones((4, 8, 8)), spec, spacing=spacing)


def test_resampling_gives_the_psf_of_the_other_voxel():
    coarse = resample_psf(bell((4, 2, 2), (33, 15, 15)), (2, 1, 1))
    np.testing.assert_allclose(coarse, bell((2, 2, 2), (17, 15, 15)), atol=0.015 * coarse.max())


@pytest.mark.parametrize("psf", [disk(4), disk(9), gaussian(3), ELBOW, widefield(1.4, 520).weights((0.2, 0.1, 0.1))])
def test_a_computed_psf_is_not_cleaned(psf):
    assert without_background(psf) is None


@pytest.mark.parametrize("depth", [2, 8])
def test_a_sample_of_another_index_agrees_with_psfmodels(depth):
    indices = {"ni": 1.515, "ni0": 1.515, "ng": 1.515, "ng0": 1.515, "ns": 1.33}
    options = {"pz": depth, "NA": 1.25, "wvl": 0.52, "model": "vectorial", **indices}
    stages = np.arange(0, 2 * depth, 0.02)
    focus = stages[psfmodels.make_psf(stages, 3, dxy=0.02, **options)[:, 1, 1].argmax()]
    theirs = psfmodels.make_psf(focus + 0.25 * np.arange(-8, 9), 31, dxy=0.09, **options)
    ours = middle(widefield(1.25, 520, 1.515, sample=1.33, depth=depth).weights((0.25, 0.09, 0.09)), theirs.shape)
    assert np.linalg.norm(ours - theirs / theirs.sum()) < 0.1 * np.linalg.norm(ours)


def test_two_photon_a_light_sheet_and_an_open_pinhole():
    voxel, shape = (0.3, 0.05, 0.05), (7, 41, 41)
    plain, sheet = (
        independent(1.0, 900, 1.333, voxel, shape),
        np.exp(-4 * np.log(2) * (0.3 * np.arange(-3, 4) / 2) ** 2),
    )
    for optics, theirs in (
        (two_photon(1.0, 900, 1.333), plain**2),
        (light_sheet(1.0, 900, 1.333, sheet=2), plain * sheet[:, None, None]),
        (confocal(1.0, 900 / 0.92, 1.333, pinhole=6), plain),
    ):
        assert np.linalg.norm(middle(optics.weights(voxel), shape) - middle(theirs, shape)) < 0.06 * np.linalg.norm(
            middle(theirs, shape)
        )
