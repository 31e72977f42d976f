"""Raw, JPEG 2000, Photoshop and GIF files give the picture that their own programs show."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import UNCHANGED

from restoration import InputError
from restoration.formats.photos import others
from restoration.formats.reading import read_picture

PIXELS = np.random.default_rng(0).integers(0, 256, (16, 24, 3), np.uint8)


def grey_dng(path, level, brightest, *tags):
    """Write a raw frame of even grey with one bright spot. Both are shares of the sensor's white level."""
    mosaic = np.full((48, 64), level)
    mosaic[2:4, 2:4] = brightest
    layout = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50706, "B", 4, (1, 4, 0, 0))]
    layout += [(50717, "H", 1, 60000), (50728, "2I", 3, (1, 1) * 3)]
    tifffile.imwrite(path, np.uint16(60000 * mosaic), photometric="cfa", extratags=[*layout, *tags], metadata=None)
    return path


@pytest.mark.parametrize(("level", "brightest", "stops"), [(0.18, 0.18, 0), (0.18, 0.8, 0), (0.18, 1, 0), (0.09, 1, 1)])
def test_mid_grey_in_a_raw_file_is_mid_grey_in_srgb(tmp_path, level, brightest, stops):
    picture = read_picture(grey_dng(tmp_path / "a.dng", level, brightest, (50730, "2i", 1, (stops, 1))))
    assert picture.pixels[24, 32] / 65535 == pytest.approx([1.055 * 0.18 ** (1 / 2.4) - 0.055] * 3, abs=0.003)


@pytest.mark.parametrize("output", ["b.jpg", "b.png", "b.tif"])
def test_a_raw_photo_keeps_its_exif(osga, output):
    grey_dng("a.dng", 0.18, 0.18, (271, "s", 0, "Maker"), (274, "H", 1, 6), (33434, "2I", 1, (1, 250)))
    assert osga("deblur", "a.dng", *UNCHANGED, "-o", output)[0] == 0
    image = Image.open(output)
    exif = image.getexif()
    assert image.size == (48, 64) and exif.get(274, 1) == 1 and image.getpixel((24, 32))[1] == pytest.approx(118, abs=1)
    assert exif[271] == "Maker" and exif.get_ifd(34665)[33434] == 1 / 250 and 50706 not in exif


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_cmyk_jpeg_2000_is_converted(tmp_path, dtype):
    scale = np.iinfo(dtype).max // 255
    inks = np.dstack([255 - PIXELS, np.zeros((16, 24), np.uint8)]).astype(dtype) * dtype(scale)
    data = bytearray(imagecodecs.jpeg2k_encode(inks, codecformat="jp2").replace(b"cdef", b"free"))
    struct.pack_into(">I", data, data.index(b"colr") + 7, 12)  # The number of the CMYK colour space.
    (tmp_path / "a.jp2").write_bytes(data)
    with pytest.warns(match="CMYK"):
        picture = read_picture(tmp_path / "a.jp2")
    assert not picture.has_alpha and np.array_equal(picture.pixels // scale, PIXELS)


def test_a_photoshop_file_without_layers_is_read(tmp_path):
    packet = b"<x:xmpmeta>Harbour</x:xmpmeta>"
    resources = b"8BIM" + struct.pack(">H2xI", 0x0424, len(packet)) + packet
    header = struct.pack(">4sH6xHIIHHII", b"8BPS", 1, 3, 16, 24, 8, 3, 0, len(resources))
    (tmp_path / "a.psd").write_bytes(header + resources + bytes(6) + PIXELS.transpose(2, 0, 1).tobytes())
    picture = read_picture(tmp_path / "a.psd")
    assert np.array_equal(picture.pixels, PIXELS) and picture.extras == {"XMP": packet}


@pytest.mark.parametrize("name", ["a.gif", "a.jp2"])
def test_our_size_limit_holds_in_the_place_of_pillows(tmp_path, monkeypatch, name):
    Image.fromarray(PIXELS).save(tmp_path / name)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert others.read(tmp_path / name, 0).shape == PIXELS.shape and Image.MAX_IMAGE_PIXELS == 10


@pytest.mark.parametrize("side", [20000, 60000])
def test_a_gif_past_the_limit_is_refused(tmp_path, side):
    Image.fromarray(PIXELS).save(path := Path(tmp_path, "a.gif"))
    path.write_bytes(b"GIF87a" + struct.pack("<HH", side, side) + path.read_bytes()[10:])
    with pytest.raises(InputError, match="limit of 1,073,741,824"):
        read_picture(path)
