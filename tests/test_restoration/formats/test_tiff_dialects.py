"""ImageJ's habits, and colour models other than RGB."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from scenes import photo
from skimage import color
from support import UNCHANGED

from restoration import psnr
from restoration.formats.reading import read_picture

PLANES = np.random.default_rng(0).integers(0, 4000, (6, 10, 12), np.uint16)
RGB = photo(160, colour=True)[100:130, 70:110]


def described(pixels, lines, photometric="minisblack", **options):
    text = "\n".join(["ImageJ=1.54f", *lines.split(), ""]).encode("latin1")
    tifffile.imwrite("a.tif", pixels, photometric=photometric, description=text, metadata=None, **options)


@pytest.mark.parametrize(
    ("lines", "voxel"),
    [
        ("unit=µm spacing=0.5", (0.5, 0.1)),
        ("unit=micron", (1, 0.1)),
        ("unit=nm spacing=200", (0.2, 1e-4)),
        ("unit=nm zunit=um spacing=0.2", (0.2, 1e-4)),
    ],
)
def test_lengths_become_micrometres(osga, lines, voxel):
    described(PLANES, f"images=6 slices=6 {lines}", resolution=(10, 10))
    assert osga("deblur", "a.tif", *UNCHANGED)[0] == 0
    with tifffile.TiffFile("a-restored.tif") as file:
        assert file.imagej_metadata["unit"] == "um"
        assert (file.imagej_metadata["spacing"], 1 / file.pages[0].resolution[0]) == pytest.approx(voxel)


@pytest.mark.parametrize(
    ("pixels", "lines", "photometric", "expected"),
    [
        (PLANES, "images=6", "minisblack", PLANES),
        (PLANES[0], "min=0.0 max=200.0", "miniswhite", PLANES[0]),
        (PLANES[:3].T, "channels=3 mode=composite", "rgb", PLANES[:3].T),
    ],
)
def test_odd_imagej_files_keep_their_values(osga, pixels, lines, photometric, expected):
    described(pixels, lines, photometric)
    assert osga("deblur", "a.tif", *UNCHANGED)[0] == 0
    assert np.array_equal(tifffile.imread("a-restored.tif"), expected)


def test_channels_that_are_stored_one_after_another(osga):
    described(PLANES, "images=6 channels=2 slices=3 hyperstack=true order=zct")
    assert osga("deblur", "a.tif", *UNCHANGED)[0] == 0
    with tifffile.TiffFile("a-restored.tif") as file:
        assert file.series[0].axes == "CZYX" and np.array_equal(file.asarray(), PLANES.reshape(2, 3, 10, 12))


@pytest.mark.parametrize("tiled", [(), ("--tile", 8)])
def test_luts_ranges_and_the_interval_are_kept(osga, tiled):
    luts = [np.outer(colour, np.arange(256)).astype(np.uint8) for colour in ((0, 1, 0), (1, 0, 1))]
    notes = {"axes": "TCYX", "finterval": 30, "LUTs": luts, "Ranges": (0, 2000, 5, 100)}
    tifffile.imwrite("a.tif", PLANES.reshape(3, 2, 10, 12), imagej=True, metadata=notes)
    assert osga("deblur", "a.tif", *UNCHANGED, *tiled) == (0, "", "")
    with tifffile.TiffFile("a-restored.tif") as file:
        kept = file.imagej_metadata
    assert np.array_equal(kept["LUTs"], luts) and (kept["finterval"], kept["Ranges"]) == (30, notes["Ranges"])


def test_what_cannot_be_kept_is_named_and_what_cannot_be_written_is_refused_first(osga, monkeypatch):
    described(PLANES, "images=6 slices=6 unit=um", resolution=(10, 10))
    warning = osga("deblur", "a.tif", *UNCHANGED, "-o", "out.npy")[2]
    assert warning.count("warning") == 1 and "voxel size" in warning
    monkeypatch.setattr("restoration.jobs.one.file.restore_whole", None)
    assert osga("deblur", "a.tif", *UNCHANGED, "-o", "out.png")[0] == 2


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (np.rint(color.rgb2lab(RGB) * (2.55, 1, 1)).astype(np.int16).astype(np.uint8), {"photometric": "cielab"}),
        (np.rint(4095 * RGB).astype(np.uint16), {"photometric": "rgb", "bitspersample": 12}),
        (np.rint(np.dstack([255 * (1 - RGB), 0 * RGB[..., 0]])).astype(np.uint8), {"photometric": "separated"}),
        (np.rint(np.dstack([128 * RGB, np.full(RGB.shape[:2], 128)])).astype(np.uint8), {"extrasamples": [1]}),
    ],
)
def test_colour_models_display_as_they_did(osga, pixels, options):
    tifffile.imwrite("a.tif", pixels, **options)
    assert osga("deblur", "a.tif", *UNCHANGED)[0] == 0
    assert psnr(tifffile.imread("a-restored.tif")[..., :3], RGB) > 35


def test_a_grey_png_keeps_its_transparency(osga):
    Image.fromarray(grey := np.uint8(PLANES[0] % 4)).save("a.png", transparency=2)
    assert osga("deblur", "a.png", *UNCHANGED)[0] == 0
    assert np.array_equal(np.asarray(Image.open("a-restored.png"))[..., 1] == 0, grey == 2)


def test_a_bioformats2raw_root_with_a_scale_for_all_levels(osga):
    image = zarr.create_group("a.zarr", attributes={"bioformats2raw.layout": 3}, zarr_format=2).create_group("0")
    image.create_array("0", data=PLANES)
    units = {"z": "micrometer", "y": "angstrom", "x": "nanometer"}
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 325, 65]}]}
    axes = [{"name": name, "type": "space", "unit": unit} for name, unit in units.items()]
    shared = [{"type": "scale", "scale": [0.2, 2, 1]}]
    image.attrs["multiscales"] = [{"axes": axes, "datasets": [level], "coordinateTransformations": shared}]
    picture = read_picture(Path("a.zarr"))
    assert np.array_equal(picture.pixels, PLANES) and picture.voxel == pytest.approx({"Z": 0.2, "Y": 0.065, "X": 0.065})
