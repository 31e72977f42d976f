"""Pixels that hold no data are left out of the fit, and are written back as they were."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from PIL import Image
from support import UNCHANGED

from restoration.formats.pixels.depth import Depth
from restoration.formats.reading import open_picture, read_picture
from restoration.jobs.inputs.source import Source, picture_layout

HOLE = np.zeros((20, 24), bool)
HOLE[5:9, 6:15] = True
BLURRED = ("--psf", "gaussian:1", "--lam", 0.01, "--max-iter", 5, "--backend", "torch")


def geotiff(pixels, marker, **options):
    tifffile.imwrite("a.tif", pixels, extratags=[(42113, "s", 0, str(marker), True)], **options)


def opened(name, mask=None):
    picture = open_picture(Path(name))
    return Source.of(Path(name), picture, picture_layout(picture, 2, None), mask and Path(mask))


@pytest.mark.parametrize(
    ("dtype", "marker", "more"),
    [
        ("f4", "-3.40282346639e+38", ()),
        ("f4", "nan", ()),
        ("f4", "-9999.9", ("--tile", 12)),
        ("i2", "-32768", ()),
        ("u2", "65535", ("--tile", 12)),
        ("i4", "-2147483647", ()),
    ],
)
def test_a_flat_map_stays_flat_round_its_holes(osga, dtype, marker, more):
    pixels = np.where(HOLE, float(marker), 100).astype(dtype)
    geotiff(pixels, marker)
    assert osga("deblur", "a.tif", *BLURRED, *more)[0] == 0
    with tifffile.TiffFile("a-restored.tif") as file:
        np.testing.assert_equal(float(file.pages[0].tags.valueof(42113)), float(marker))
        np.testing.assert_array_equal(file.asarray()[HOLE], pixels[HOLE])
        np.testing.assert_allclose(file.asarray()[~HOLE], 100, atol=0.5)


@pytest.mark.parametrize("stored_as", ["u1", "i2", "f4"])
@pytest.mark.parametrize("marker", [0, 7, 255])
def test_no_valid_pixel_lands_on_the_marker(osga, marker, stored_as):
    geotiff(np.where(HOLE, marker, 100).astype(np.uint8), marker)
    source, depth = opened("a.tif"), Depth(np.dtype(stored_as), 255)
    wanted = marker + np.linspace(-2, 2, HOLE.size).reshape(HOLE.shape).round(1)
    stored = depth.quantize(source.completed(wanted / 255, source.whole, depth))
    assert np.array_equal(stored == marker, HOLE) and np.abs(stored - wanted.clip(0, 255))[~HOLE].max() <= 2


def test_a_type_that_cannot_hold_the_marker_gets_another(osga):
    geotiff(np.where(HOLE, -9999, 100).astype(np.float32), -9999)
    assert osga("deblur", "a.tif", *BLURRED, "--dtype", "uint16")[0] == 0
    out = read_picture(Path("a-restored.tif"))
    assert out.no_data.low == 0 and np.array_equal(out.pixels, 100 * ~HOLE)


def test_a_mask_fills_in_the_holes_that_it_marks(osga):
    geotiff(np.where(HOLE, -9999, 100).astype(np.float32), -9999)
    Image.fromarray(marked := HOLE & (np.arange(24) < 10)).save("mask.png")
    assert osga("deblur", "a.tif", *BLURRED, "--mask", "mask.png")[0] == 0
    assert np.allclose(tifffile.imread("a-restored.tif"), np.where(HOLE & ~marked, -9999, 100), atol=0.5)


def test_gdals_mask_page_and_a_zarr_fill_value_mark_no_data(osga):
    pixels = np.where(HOLE, 7, 100).astype(np.uint8)
    with tifffile.TiffWriter("a.tif") as file:
        file.write(pixels, metadata=None)
        file.write(~HOLE, photometric="mask", subfiletype=4, metadata=None)
    zarr.create_array("a.zarr", data=pixels, attributes={"_FillValue": 7})
    for source in map(opened, ("a.tif", "a.zarr")):
        assert np.array_equal(source.read_mask(source.whole).squeeze(), HOLE)


@pytest.mark.parametrize("padding", [(-2000,), (-1990, -2010), (65536 - 2000,)], ids=["value", "range", "unsigned"])
def test_dicom_padding_is_no_tissue(osga, padding):
    tags = pydicom.Dataset()
    tags.SOPClassUID = pydicom.uid.CTImageStorage
    stored = np.where(HOLE, -2000 + np.arange(24) % len(padding), 224).astype(np.int16)
    tags.set_pixel_data(stored, "MONOCHROME2", 16)
    tags.RescaleSlope, tags.RescaleIntercept = 1, -1024
    for code, value in zip((0x00280120, 0x00280121), padding, strict=False):
        tags.add_new(code, "SS" if value < 0 else "US", value)
    tags.save_as("a.dcm", enforce_file_format=True)
    assert osga("deblur", "a.dcm", *BLURRED)[0] == 0
    assert np.allclose(tifffile.imread("a-restored.tif"), stored - 1024, atol=0.5)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_the_colour_under_alpha_0_is_left_out(osga, name):
    pixels = np.where(HOLE[..., None], (255, 255, 255, 0), (60, 90, 120, 200)).astype(np.uint8)
    Image.fromarray(pixels).save(name)
    assert osga("deblur", name, *BLURRED, "-o", "out.png")[0] == 0
    assert np.array_equal(Image.open("out.png"), pixels)


def test_an_alpha_that_is_0_everywhere_hides_nothing(osga):
    Image.new("RGBA", (24, 20), (60, 90, 120, 0)).save("a.png")
    source = opened("a.png")
    assert source.read_mask(source.whole) is None


@pytest.mark.parametrize(
    ("marked", "rest"),
    [
        ((0, 0, 0, 255), (0, 0, 0, 0)),
        ((0, 0, 0, 255), (255, 255, 255, 0)),
        ((255, 255, 255, 255), (255, 255, 255, 0)),
        ((255, 0, 0, 128), (0, 0, 0, 0)),
        ((255, 255, 255, 255), (0, 0, 0, 255)),
        ((0, 0, 0, 0), (0, 0, 0, 255)),
        ((0, 0, 0, 0), np.random.default_rng(0).integers((1, 1, 1, 255), 256, (20, 24, 4))),
    ],
)
def test_a_mask_may_be_painted_on_a_layer_or_erased_from_one(osga, marked, rest):
    Image.fromarray(np.where(HOLE[..., None], marked, rest).astype(np.uint8)).save("mask.png")
    np.save("a.npy", np.ones(HOLE.shape))
    source = opened("a.npy", "mask.png")
    assert np.array_equal(source.read_mask(source.whole), HOLE)
    assert np.array_equal(source.read_mask(np.s_[4:7, 9:20]), HOLE[4:7, 9:20])


def test_an_empty_mask_is_named(osga):
    Image.new("L", (24, 20)).save("mask.png")
    np.save("a.npy", np.ones(HOLE.shape))
    assert "marks no pixel" in osga("deblur", "a.npy", *UNCHANGED, "--mask", "mask.png")[2]
