"""What a job says and writes about an instrument's channels and axes."""

from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
from scipy import ndimage

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("tiles", [(), ("--tile", 32)])
def test_a_display_range_rises_only_for_the_channel_that_outgrows_it(osga, tiles):
    spots = ndimage.gaussian_filter(9e3 * (RNG.random((48, 48)) > 0.99), 2)
    y, top = RNG.poisson([spots + 5, spots + 5]).astype("u2"), float(spots.max() + 40)
    tifffile.imwrite("a.tif", y, imagej=True, metadata={"axes": "CYX", "Ranges": (2, top, 2, top)})
    flags = "--psf", "gaussian:2", "--psf", "none", "--solver", "richardson-lucy", "--max-iter", 30
    assert osga("deblur", "a.tif", "-o", "b.tif", *flags, *tiles)[0] == 0
    with tifffile.TiffFile("b.tif") as file:
        low, high, *others = file.imagej_metadata["Ranges"]
        assert (low, *others) == (2, 2, top) and 0 < (file.asarray()[0] > high).mean() < 0.002 and high > 1.5 * top


def test_a_warning_names_its_channel(osga):
    y = RNG.poisson(30, (2, 24, 24)).astype("f4")
    y[1, 3, 3] = -1
    tifffile.imwrite("a.ome.tif", y, metadata={"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}})
    message = osga("denoise", "a.ome.tif", "--loss", "poisson", "--lam", 0.1, "--max-iter", 1)[2]
    assert message.startswith("warning: GFP: the poisson loss") and "DAPI" not in message


def test_a_stack_is_denoised_alike_alone_and_in_a_folder(osga):
    Path("in").mkdir()
    tifffile.imwrite("in/a.tif", RNG.random((5, 16, 16), "f4"), imagej=True, metadata={"axes": "ZYX"})
    for arguments in ("in -o out", "in/a.tif -o alone.tif", "in/a.tif -o planes.tif --spatial-dims 2"):
        assert osga("denoise", *arguments.split(), "--lam", 0.1, "--max-iter", 5)[0] == 0
    in_folder, alone, planes = map(tifffile.imread, ("out/a.tif", "alone.tif", "planes.tif"))
    assert np.array_equal(in_folder, alone) and not np.allclose(alone, planes)
    assert osga("denoise", "in", "-o", "out", "--spatial-dims", 2, "--lam", 0.1, "--max-iter", 5)[0] == 2


@pytest.mark.parametrize(("shape", "axes"), [((3, 3), "TYX"), ((3, 3, 3), "ZYX")])
def test_plain_pages_are_written_as_what_they_were_restored_as(osga, shape, axes):
    tifffile.imwrite("a.tif", RNG.random((6, 16, 16), "f4"), metadata=None)
    np.save("psf.npy", np.ones(shape))
    assert osga("deblur", "a.tif", "--psf", "psf.npy", "--lam", 0.1, "--max-iter", 1, "-o", "b.ome.tif")[0] == 0
    with tifffile.TiffFile("b.ome.tif") as file:
        assert file.series[0].axes == axes


@pytest.mark.parametrize("tiles", [(), ("--tile", 32)])
def test_deblur_gives_a_measurement_the_same_peaks_in_any_type(osga, tiles):
    points = np.zeros((64, 64))
    points[8::16, 8::16] = 1e6
    y = np.random.default_rng(1).poisson(ndimage.gaussian_filter(points, 2) + 300)
    for name, values, lam in (("a", y.astype("u2"), 1e-5), ("b", y.astype("f4"), 0.65535)):
        tifffile.imwrite(f"{name}.tif", values, metadata={"axes": "YX", "Channel": {"Name": "GFP"}}, ome=True)
        assert osga("deblur", f"{name}.tif", "--psf", "gaussian:2", "--lam", lam, "--solver", "admm", *tiles)[0] == 0
    whole, floats = (tifffile.imread(f"{name}-restored.tif") for name in "ab")
    assert whole.max() > 2 * 65535 and np.abs(whole - floats).max() < 0.01 * floats.max()


@pytest.mark.parametrize(("angstroms", "is_light"), [(8, False), (800, True)])
def test_only_a_light_microscope_is_asked_for_its_optics(osga, angstroms, is_light):
    scene = ndimage.gaussian_filter(np.random.default_rng(2).random((96, 96)) ** 9, 3)
    mrcfile.write("a.mrc", np.random.default_rng(3).poisson(5e3 * scene).astype("f4"), voxel_size=angstroms)
    printed = osga("restore", "a.mrc", "--noise", "poisson", "--lam", 0.1, "--max-iter", 1)[1]
    assert "--psf" in printed and ("widefield:NA" in printed) == is_light
