"""An output shows the colours that its input did, and one warning names what it cannot keep."""

import io
import itertools
import json
import struct
from pathlib import Path

import imagecodecs
import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from builders import BUILDERS
from PIL import Image, ImageCms
from scenes import photo, to_light, to_stored
from scipy import ndimage
from support import UNCHANGED

from restoration import psnr, restore
from restoration.formats.reading import read_picture

CHART = 0.1 + 0.8 * np.random.default_rng(0).random((4, 4, 3)).repeat(8, 0).repeat(8, 1)
BYTES = np.rint(255 * CHART).astype(np.uint8)
# These matrices convert linear sRGB to the primaries of each ITU-T H.273 number.
GAMUTS = {
    9: [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]],
    12: [[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]],
}


def pq(light):
    root = (light * 0.0203) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * root) / (1 + 18.6875 * root)) ** 78.84375


def hlg(light):
    scene = light * 0.26496
    return np.where(scene < 1 / 12, (3 * scene) ** 0.5, 0.17883277 * np.log(abs(12 * scene - 0.28466892)) + 0.55991073)


def as_displayed(image):
    profile = ImageCms.ImageCmsProfile(io.BytesIO(image.info["icc_profile"]))
    return np.asarray(ImageCms.profileToProfile(image, profile, ImageCms.createProfile("sRGB"), outputMode="RGB")) / 255


@pytest.mark.parametrize(
    ("primaries", "transfer", "curve", "gamma"),
    [(12, 13, to_stored, None), (9, 13, to_stored, None), (12, 16, pq, "pq"), (9, 18, hlg, "hlg")],
)
def test_colour_tags(osga, primaries, transfer, curve, gamma):
    stored = np.rint(1023 * curve(to_light(CHART) @ np.transpose(GAMUTS[primaries]))).astype(np.uint16)
    tags = {"primaries": primaries, "transfer": transfer}
    Path("a.avif").write_bytes(imagecodecs.avif_encode(stored, 100, bitspersample=10, speed=10, **tags))
    assert (
        osga("deblur", "a.avif", *UNCHANGED)
        == osga("deblur", "a-restored.png", *UNCHANGED, "-o", "b.png")
        == (0, "", "")
    )
    assert b"cICP" + bytes([primaries, transfer, 0, 1]) in Path("b.png").read_bytes()
    assert psnr(as_displayed(Image.open("b.png")), CHART) > 37
    assert ("HDR colour tags" in osga("deblur", "a.avif", *UNCHANGED, "-o", "c.tif")[2]) == bool(gamma)
    if gamma:
        assert json.loads(osga("restore", "a.avif", "--psf", "disk:1", "--json", "--force")[1])["gamma"] == gamma


@pytest.mark.parametrize("curve", [pq, hlg])
def test_a_blur_of_hdr_light_is_undone_best_under_its_own_curve(curve):
    light = 0.01 + 3 * to_light(photo(96))
    y = curve(ndimage.uniform_filter(light, 7)) + np.random.default_rng(0).normal(0, 0.002, light.shape)
    own, none = (psnr(restore(y, "uniform:7", gamma=gamma).image, curve(light)) for gamma in (curve.__name__, None))
    assert own > none + 1


def press_profile():
    """Return the ICC profile of a press with weak inks, as a table from CMYK to Lab."""
    corners = [(240 - 50 * c - 60 * m - 15 * y - 100 * k, 128 - 25 * c + 45 * m, 128 - 30 * c + 50 * y)
               for c, m, y, k in itertools.product((0, 1), repeat=4)]  # fmt: skip
    ramp, identity = bytes(range(256)), struct.pack(">9i", *(65536 * np.eye(3, dtype=int).ravel()))
    table = b"mft1" + bytes([0, 0, 0, 0, 4, 3, 2, 0]) + identity + 4 * ramp + bytes(np.uint8(corners)) + 3 * ramp
    header = struct.pack(">I4xI4s4s4s12x4s", 144 + len(table), 0x2100000, b"prtr", b"CMYK", b"Lab ", b"acsp")
    return header.ljust(128, b"\0") + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_cmyk_goes_through_its_profile(osga, name):
    Image.fromarray(BYTES).convert("CMYK").save(name, icc_profile=press_profile())
    assert osga("deblur", name, *UNCHANGED, "-o", "b.png")[0] == 0
    out = Image.open("b.png")
    assert psnr(np.asarray(out), as_displayed(Image.open(name))) > 40 > psnr(np.asarray(out), CHART) + 20
    assert "icc_profile" not in out.info


def test_a_jpegs_extended_xmp_is_kept_and_its_gain_map_named(osga):
    extension = b"http://ns.adobe.com/xmp/extension/\0" + bytes(40) + b"<more/>"
    segment = b"\xff\xe1" + struct.pack(">H", len(extension) + 2) + extension
    Image.fromarray(BYTES).save("a.jpg", xmp=b'<x hdrgm:Version="1.0"/>', extra=segment, comment=b"mine")
    assert osga("deblur", "a.jpg", *UNCHANGED)[2].endswith("cannot hold the input's gain map\n")
    assert segment in Path("a-restored.jpg").read_bytes() and Image.open("a-restored.jpg").info["comment"] == b"mine"
    (warning,) = osga("deblur", "a.jpg", *UNCHANGED, "-o", "b.png")[2].splitlines()
    assert all(name in warning for name in ("gain map", "extended XMP", "comment"))


def test_an_avifs_gain_map_is_named(osga):
    Image.fromarray(BYTES).save("a.avif")
    Path("a.avif").write_bytes(Path("a.avif").read_bytes().replace(b"av01Color", b"av01tmap "))
    assert "gain map" in osga("deblur", "a.avif", *UNCHANGED)[2]


def test_a_zarrs_labels_levels_and_bare_time_step_are_named(osga):
    image = ngff_zarr.to_ngff_image(BYTES.transpose(2, 0, 1), list("tyx"), {"t": 5, "y": 1, "x": 1})
    ngff_zarr.to_ngff_zarr("a.ome.zarr", ngff_zarr.to_multiscales(image, [2], ngff_zarr.Methods.DASK_BIN_SHRINK))
    zarr.open_group("a.ome.zarr", mode="r+", use_consolidated=False).create_group("labels")
    (warning,) = osga("deblur", "a.ome.zarr", *UNCHANGED)[2].splitlines()
    assert all(name in warning for name in ("labels", "coarser levels", "time step"))


def test_an_interval_that_only_time_stamps_give_is_kept_or_named(osga):
    stamps = {"DeltaT": [0, 1500, 3000], "DeltaTUnit": ["ms"] * 3}
    tifffile.imwrite("a.ome.tif", BYTES.transpose(2, 0, 1), metadata={"axes": "TYX", "Plane": stamps})
    assert osga("deblur", "a.ome.tif", *UNCHANGED)[0] == 0 and read_picture(Path("a-restored.ome.tif")).interval == 1.5
    assert "frame interval" in osga("deblur", "a.ome.tif", *UNCHANGED, "-o", "b.npy")[2]


def test_a_folder_goes_by_content_and_names_what_it_passes_over(osga):
    Path("in/deeper").mkdir(parents=True)
    for name, like in (("IM0001", "a.dcm"), ("1.2.840.7", "a.dcm"), ("b.map", "a.mrc")):
        BUILDERS[like](f"in/{name}", BYTES)
    for name in ("notes.txt", "c.oib", ".hidden.png"):
        Path("in", name).write_text("P1 was the first")
    status, _, errors = osga("deblur", "in", *UNCHANGED, "-o", "out")
    assert status == 0 and {path.name for path in Path("out").glob("*.tif")} == {
        "IM0001.tif",
        "1.2.840.7.tif",
        "b.map.tif",
    }
    assert "read here: .hidden.png, c.oib, deeper, notes.txt\n" in errors
