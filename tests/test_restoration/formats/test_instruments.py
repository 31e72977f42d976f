"""Files from phones, cameras, telescopes and microscopes; and damaged copies of them."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from builders import BUILDERS
from PIL import Image
from scenes import photo
from support import UNCHANGED

from restoration import psnr
from restoration.formats.reading import read_picture

PIXELS = np.rint(255 * photo(160, colour=True)[100:140, 70:118]).astype(np.uint8)


def built(name):
    BUILDERS[name](name, PIXELS)
    return name


@pytest.mark.parametrize(("name", "output"), [("a.heic", "jpg"), ("a.avif", "jpg"), ("a.gif", "tif"), ("a.jp2", "tif")])
def test_photos_that_are_not_written_go_to_a_format_that_is(osga, name, output):
    assert osga("deblur", built(name), *UNCHANGED)[0] == 0
    assert psnr(np.asarray(Image.open(f"a-restored.{output}")), PIXELS) > 30


@pytest.mark.parametrize(("name", "voxel"), [("a.czi", (0.3, 0.1)), ("a.lif", (0.3, 0.1)), ("a.mrc", (0.2, 0.065))])
def test_stacks_keep_their_planes_and_voxel(osga, name, voxel):
    assert osga("deblur", built(name), *UNCHANGED)[0] == 0
    described = tifffile.xml2dict(tifffile.tiffcomment("a-restored.tif"))["OME"]["Image"]["Pixels"]
    assert np.array_equal(tifffile.imread("a-restored.tif"), PIXELS.transpose(2, 0, 1))
    assert (described["PhysicalSizeZ"], described["PhysicalSizeX"]) == pytest.approx(voxel)


def test_fits_keeps_its_header_and_serves_as_a_psf(osga):
    fits.writeto("psf.fits", np.ones((1, 1)))
    assert osga("deblur", built("a.fits"), *UNCHANGED[2:], "--psf", "psf.fits")[0] == 0
    pixels, header = fits.getdata("a-restored.fits", header=True)
    assert np.array_equal(pixels, fits.getdata("a.fits")) and (header["OBJECT"], header["CRPIX1"]) == ("M 13", 7.5)


def test_dicom_is_in_its_modalitys_units(osga):
    built("a.dcm")
    picture = read_picture(Path("a.dcm"))
    assert np.array_equal(picture.pixels, 2.0 * PIXELS[..., 0] - 1000) and picture.voxel == {"Y": 500, "X": 250}


@pytest.mark.parametrize("name", ["a.fits", "a.dcm", "a.mrc"])
def test_a_measurement_never_gets_the_learned_prior(osga, name):
    assert "learned" not in json.loads(osga("restore", built(name), "--psf", "disk:1", "--json")[1])["regularizer"]


def test_a_missing_extra_and_a_foreign_format_are_named(osga, monkeypatch):
    monkeypatch.setitem(sys.modules, "czifile", None)
    Path("a.oib").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    built("a.dcm")
    monkeypatch.setitem(sys.modules, "pydicom", None)
    assert "[formats]" in osga("restore", "a.dcm")[2]
    assert "[formats]" in osga("restore", built("a.czi"))[2] and "bfconvert" in osga("restore", "a.oib")[2]


def test_all_series_or_the_one_that_is_picked(osga):
    with tifffile.TiffWriter("a.ome.tif") as file:
        for channel in range(2):
            file.write(PIXELS[channel:, :, channel])
    assert osga("deblur", "a.ome.tif", *UNCHANGED)[0] == osga("deblur", "a.ome.tif", *UNCHANGED, "--series", 1)[0] == 0
    for name, channel in (("-series0", 0), ("-series1", 1), ("", 1)):
        assert np.array_equal(tifffile.imread(f"a-restored{name}.ome.tif"), PIXELS[channel:, :, channel])
    assert "no series 2" in osga("deblur", "a.ome.tif", *UNCHANGED, "--series", 2, "--force")[2]


def test_each_stage_position_keeps_its_own_pixels(osga):
    images = "".join(
        f'<Image ID="Image:{n}"><Pixels ID="Pixels:{n}" DimensionOrder="XYCZT" Type="uint8" SizeX="48" SizeY="40" '
        f'SizeZ="1" SizeC="1" SizeT="1"><TiffData><UUID FileName="{n}.ome.tif">urn:uuid:{n}</UUID></TiffData></Pixels>'
        "</Image>"
        for n in range(2)
    )
    for n in range(2):
        xml = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{n}">{images}</OME>'
        tifffile.imwrite(f"{n}.ome.tif", PIXELS[..., n], description=xml, metadata=None)
    assert osga("deblur", ".", *UNCHANGED, "-o", "out")[0] == 0
    assert all(np.array_equal(tifffile.imread(f"out/{n}.ome.tif"), PIXELS[..., n]) for n in range(2))


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_damaged_copies_give_a_result_or_one_message(osga, name):
    whole, rng = np.fromfile(built(name), np.uint8), np.random.default_rng(0)
    copies = [whole[: int(share * len(whole))] for share in (0.002, 0.02, 0.3, 0.7, 0.98)]
    for reach in (64, 64, 300, 300, 300, 1000, 1000, 3000, len(whole), len(whole)):
        copies.append(whole.copy())
        copies[-1][rng.integers(0, min(reach, len(whole)), 3)] ^= (1 << rng.integers(0, 8, 3)).astype(np.uint8)
    for copy in copies:
        copy.tofile(name)
        status, _, errors = osga("deblur", name, *UNCHANGED, "--force")
        assert (status, errors.count("error:")) in ((0, 0), (2, 1)), errors
