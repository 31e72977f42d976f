import importlib.util
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from support import UNCHANGED, blocks

from restoration import deblur
from restoration.formats.reading import read_picture
from restoration.formats.safety.atomic import atomic
from restoration.formats.table import FORMATS

RNG = np.random.default_rng(0)
GREY8, RGB8, RGBA8 = (RNG.integers(0, 256, (12, 14, *samples), np.uint8) for samples in ((), (3,), (4,)))
GREY16, RGB16, RGBA16 = (RNG.integers(0, 65536, (12, 14, *samples), np.uint16) for samples in ((), (3,), (4,)))


def pillow(path, pixels, **options):
    Image.fromarray(pixels).save(path, **options)


def png(path, pixels):
    Path(path).write_bytes(imagecodecs.png_encode(pixels))


def tiff(**options):
    return lambda path, pixels: tifffile.imwrite(path, pixels, **options)


@pytest.mark.parametrize(
    ("name", "write", "pixels"),
    [
        ("café photo.PNG", pillow, GREY8),
        ("a.png", pillow, RGBA8),
        ("a.png", pillow, GREY16),
        ("a.png", png, RGB16),
        ("a.png", png, RGBA16[..., :2].copy()),
        ("a.bmp", pillow, RGB8),
        ("a.webp", lambda *given: pillow(*given, lossless=True), RGB8),
        ("a.pgm", pillow, GREY16),
        (
            "a.ppm",
            lambda path, pixels: Path(path).write_bytes(b"P6 14 12 65535\n" + pixels.astype(">u2").tobytes()),
            RGB16,
        ),
        ("a.npy", np.save, GREY16.astype(np.float32) - 50000),
        ("a.TIF", tiff(byteorder=">"), RGB16),
        ("a.tif", tiff(compression="lzw"), RGBA16),
        ("a.tif", tiff(compression="deflate"), GREY16.view(np.int16)),
        ("a.tif", tiff(photometric="rgb", planarconfig="separate"), RGB8.transpose(2, 0, 1)),
        ("a.tif", tiff(photometric="minisblack"), RGB16.transpose(2, 0, 1) / 7.0),
        ("png in disguise.tif", png, RGB16),
    ],
)
def test_every_bit_is_read_and_written(osga, name, write, pixels):
    write(name, pixels)
    assert osga("deblur", name, *UNCHANGED) == (0, "", "")
    for path in (Path(name), Path(name).with_stem(f"{Path(name).stem}-restored")):
        np.testing.assert_array_equal(read_picture(path).pixels, pixels, strict=True)


def test_one_bit_palette_and_inverted_files(tmp_path):
    palette = Image.fromarray(RGB8).quantize(16)
    for name in ("p.png", "p.tif"):
        palette.save(tmp_path / name)
        assert np.array_equal(read_picture(tmp_path / name).pixels, palette.convert("RGB"))
        pillow(tmp_path / name, GREY8 > 99)
        assert np.array_equal(read_picture(tmp_path / name).pixels > 0, GREY8 > 99)
    tifffile.imwrite(tmp_path / "w.tif", GREY8, photometric="miniswhite")
    assert np.array_equal(read_picture(tmp_path / "w.tif").pixels, 255 - GREY8)


def test_a_shallower_format_warns_and_does_not_stretch(osga):
    png("dark.png", np.full((9, 9), 4095, np.uint16))
    status, _, warning = osga("deblur", "dark.png", *UNCHANGED, "-o", "out.bmp")
    assert status == 0 and "cannot hold uint16" in warning and (np.asarray(Image.open("out.bmp")) == 16).all()


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_profile_and_resolution(osga, orientation):
    exif = Image.Exif()
    exif[0x0112], exif[0x010F] = orientation, "maker"
    pillow("a.jpg", RGB8, exif=exif, icc_profile=b"profile", dpi=(300, 150))
    osga("deblur", "a.jpg", *UNCHANGED, "-o", "out.png")
    out = Image.open("out.png")
    assert np.array_equal(ImageOps.exif_transpose(out), ImageOps.exif_transpose(Image.open("a.jpg")))
    assert out.info["icc_profile"] == b"profile" and out.getexif()[0x010F] == "maker"
    assert out.info["dpi"] == pytest.approx((150, 300) if orientation > 4 else (300, 150), abs=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (4, 4), "metadata": {"axes": "ZCYX", "spacing": 1.0, "unit": "um"}},
        {"ome": True, "metadata": {"axes": "ZCYX", "PhysicalSizeZ": 1.0, "PhysicalSizeY": 0.25, "PhysicalSizeX": 0.25}},
    ],
)
def test_a_hyperstack_keeps_its_axes_and_uses_its_voxel_size(osga, options):
    stack, psf = blocks((3, 2, 12, 14)).astype(np.float32), np.ones((3, 3, 3))
    tifffile.imwrite("a.tif", stack, **options)
    np.save("psf.npy", psf)
    assert osga("deblur", "a.tif", "--psf", "psf.npy", "--lam", "0.01", "--max-iter", "3", "-o", "out.tif")[0] == 0
    expected = deblur(stack.swapaxes(0, 1), psf, 0.01, spacing=(1, 0.25, 0.25), max_iter=3).image.swapaxes(0, 1)
    out = read_picture(Path("out.tif"))
    assert np.array_equal(out.pixels, expected) and (out.axes, out.voxel) == ("ZCYX", {"Z": 1, "Y": 0.25, "X": 0.25})


def test_three_pages_are_frames_not_colour(osga):
    frames = RGB8.transpose(2, 0, 1)
    Image.fromarray(frames[0]).save("a.tif", save_all=True, append_images=[Image.fromarray(f) for f in frames[1:]])
    osga("deblur", "a.tif", "--psf", "disk:1", "--lam", "0.1", "--max-iter", "3", "-o", "out.tif")
    assert np.array_equal(tifffile.imread("out.tif"), np.rint(255 * deblur(frames, "disk:1", 0.1, max_iter=3).image))


@pytest.mark.parametrize("kept", [0, 0.01, 0.6])
@pytest.mark.parametrize(
    ("name", "write"),
    [("a.png", pillow), ("a.jpg", pillow), ("a.npy", np.save), ("a.tif", tiff()), ("a.tif", tiff(compression="lzw"))],
)
def test_a_truncated_file_gets_one_message(osga, name, write, kept):
    write(name, np.tile(GREY8, (5, 5)))
    Path(name).write_bytes(Path(name).read_bytes()[: int(kept * Path(name).stat().st_size)])
    status, _, message = osga("deblur", name, *UNCHANGED)
    assert status == 2 and message.count("\n") == 1 and name in message and list(Path().iterdir()) == [Path(name)]


def test_pickles_are_not_opened(osga):
    np.save("a.npy", np.array([{}, {}]), allow_pickle=True)
    assert osga("deblur", "a.npy", *UNCHANGED)[0] == 2


@pytest.mark.skipif(sys.platform != "linux", reason="sets an address-space limit")
def test_huge_headers_are_refused_under_a_memory_cap(tmp_path):
    pillow(tmp_path / "a.png", GREY8)
    data = bytearray((tmp_path / "a.png").read_bytes())
    data[16:24] = struct.pack(">II", 60000, 60000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    for name, compression in (("raw.tif", None), ("packed.tif", "deflate")):
        tifffile.imwrite(tmp_path / name, GREY8, compression=compression, metadata=None)
        with tifffile.TiffFile(tmp_path / name, mode="r+b") as file:
            for tag in ("ImageWidth", "ImageLength"):
                file.pages[0].tags[tag].overwrite(60000)
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)})
    program = """
import resource, sys, psutil, restoration.cli.commands
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29,) * 2)
sys.exit(restoration.cli.run(["deblur", ".", "--psf", "disk:2", "-o", "out"]))
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count("error: cannot read") == 4 and "memory" not in done.stderr


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(OSError), atomic(tmp_path / "out") as temporary:
        temporary.write_text("half")
        raise OSError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_each_formats_library_is_one_that_can_be_imported():
    assert all(importlib.util.find_spec(one.library) for one in FORMATS if one.library)
