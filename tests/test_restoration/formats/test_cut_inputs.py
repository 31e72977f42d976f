"""A truncated file is refused by name, or else gives all of its pixels."""

import gzip
import struct
import warnings
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from builders import BUILDERS
from PIL import Image, ImageFile
from support import UNCHANGED

from restoration import InputError
from restoration.formats.reading import count_series, read_picture

PIXELS = np.random.default_rng(0).integers(0, 256, (40, 48, 3), np.uint8)
PLANES = np.random.default_rng(0).integers(0, 256, (8, 40, 48), np.uint8)


def pages(name, _, **options):
    Image.fromarray(PLANES[0]).save(name, save_all=True, append_images=[*map(Image.fromarray, PLANES[1:])], **options)


def extensions(name, _):
    fits.HDUList([fits.PrimaryHDU(PLANES[0]), *map(fits.ImageHDU, PLANES[1:3])]).writeto(name)


def gzipped(name, pixels):
    BUILDERS[name[:-3]](name[:-3], pixels)
    Path(name).write_bytes(gzip.compress(Path(name[:-3]).read_bytes()))


FILES = BUILDERS | {
    "pages.tif": pages,
    "lzw-pages.tif": lambda *given: pages(*given, compression="tiff_lzw"),
    "big.tif": lambda name, _: tifffile.imwrite(name, PLANES, bigtiff=True, metadata=None, compression="zlib"),
    "planes.ome.tif": lambda name, _: tifffile.imwrite(name, PLANES, metadata={"axes": "ZYX", "PhysicalSizeZ": 2}),
    "frames.gif": pages,
    "extensions.fits": extensions,
    "a.fits.gz": gzipped,
    "a.mrc.gz": gzipped,
}


def everything(path):
    last = read_picture(path, count_series(path) - 1)
    return last.pixels.tobytes(), last.axes, last.voxel, last.series_count


@pytest.mark.parametrize("name", FILES)
def test_a_cut_file_is_refused_or_read_whole(osga, monkeypatch, name):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    FILES[name](name, PIXELS)
    path, data = Path(name), Path(name).read_bytes()
    whole, refused = everything(path), 0
    for share in (0.21, 0.41, 0.6, 0.75, 0.9, 0.98):
        path.write_bytes(data[: int(share * len(data))])
        try:
            assert everything(path) == whole, share
        except InputError as error:
            refused += name in str(error)
    assert refused >= 4


def test_a_deep_animated_avif_gives_its_first_frame(osga):
    frames = np.stack([PIXELS[:32, :32] * np.uint16(16 - 4 * n) for n in range(3)])
    Path("a.avif").write_bytes(imagecodecs.avif_encode(frames, 100, bitspersample=12, speed=10))
    status, _, errors = osga("deblur", "a.avif", *UNCHANGED)
    assert status == 0 and errors.count("warning") == 1 and "frames after the first" in errors
    assert np.abs(imagecodecs.imread("a-restored.png") / 65535 - frames[0] / 4095).max() < 1e-3


@pytest.mark.parametrize("side", [9000, 16000])
def test_an_avif_that_overstates_its_size_is_never_decoded(osga, monkeypatch, side):
    BUILDERS["a.avif"]("a.avif", PIXELS)
    sizes = [b"ispe" + struct.pack(">4xII", *size) for size in ((48, 40), (side, side))]
    Path("a.avif").write_bytes(Path("a.avif").read_bytes().replace(*sizes))
    monkeypatch.setattr("PIL.AvifImagePlugin.AvifImageFile._open", None)
    with pytest.raises(InputError, match=f"declares {side} × {side} pixels"), warnings.catch_warnings(action="error"):
        read_picture(Path("a.avif"))
