"""Compressed and unusually ordered files from instruments, and those too large to decode whole."""

import gzip
import sys
from pathlib import Path
from types import SimpleNamespace

import imagecodecs
import mrcfile
import numpy as np
import ome_types
import pydicom
import pytest
import tifffile
from builders import BUILDERS, czi, lif
from pydicom import Dataset
from support import UNCHANGED

from restoration.formats.reading import open_picture, read_picture

BYTES = np.random.default_rng(0).integers(0, 256, (20, 24, 3), np.uint8)
WORDS = np.random.default_rng(0).integers(0, 4096, (20, 24, 3), np.uint16)


def optics(*modes):
    channels = "".join(
        f"<Channel><AcquisitionMode>{mode}</AcquisitionMode><EmissionWavelength>520</EmissionWavelength></Channel>"
        for mode in modes
    )
    return (
        f"<Information><Image><Dimensions><Channels>{channels}</Channels></Dimensions></Image><Instrument><Objectives>"
        "<Objective><LensNA>1.4</LensNA></Objective></Objectives></Instrument></Information>"
    )


@pytest.mark.parametrize("compression", [2, 5, 6])
def test_compressed_czi(osga, compression):
    czi("a.czi", WORDS, compression=compression)
    assert np.array_equal(read_picture(Path("a.czi")).pixels, WORDS.transpose(2, 0, 1))


def test_each_channel_has_its_own_mode(osga):
    modes = ["LaserScanningConfocalMicroscopy", "WideField", "WideField"]
    czi("a.czi", BYTES, b"C", xml=optics(*modes))
    for name, output in (("a.czi", "b.ome.tif"), ("b.ome.tif", "c.ome.tif")):
        said = osga("deblur", name, "--lam", 0, "--max-iter", 0, "-o", output)[1]
        assert [spec.split(":")[0] for spec in said.splitlines()[0].split()[-3:]] == ["confocal", *["widefield"] * 2]
    channels = ome_types.from_tiff("c.ome.tif").images[0].pixels.channels
    assert [channel.acquisition_mode.value for channel in channels] == modes


@pytest.mark.parametrize(
    ("name", "build", "meaning"),
    [("a.czi", lambda name: czi(name, BYTES, b"H"), "phase"), ("a.lif", lambda name: lif(name, BYTES, 5), "lambda")],
)
def test_an_extra_axis_keeps_its_meaning_and_is_no_depth(osga, name, build, meaning):
    build(name)
    np.save("psf.npy", np.ones((3, 3, 3)))
    for source, output in ((name, "b.tif"), ("b.tif", "c.tif")):
        assert "not a stack" in osga("deblur", source, "--psf", "psf.npy")[2]
        assert osga("deblur", source, *UNCHANGED, "-o", output) == (0, "", "")
        xml = tifffile.tiffcomment(output)
        assert f'Type="{meaning}"' in xml and ome_types.from_xml(xml, validate=True).images[0].pixels.size_z == 1
        assert np.array_equal(tifffile.imread(output), BYTES.transpose(2, 0, 1))


@pytest.mark.parametrize("name", ["a.mrc", "a.map.gz"])
@pytest.mark.parametrize("order", ["XYZ", "ZXY", "YXZ", "YZX"])
def test_mrc_axes_follow_the_header(osga, order, name):
    volume = WORDS.astype(np.float32)  # Z, Y, X.
    with mrcfile.new(name, compression="gzip" if name.endswith("gz") else None) as file:
        file.set_data(volume.transpose(["ZYX".index(axis) for axis in order[::-1]]).copy())
        file.header.mapc, file.header.mapr, file.header.maps = (" XYZ".index(axis) for axis in order)
        file.header.mz, file.header.my, file.header.mx = volume.shape
        file.voxel_size = 100, 200, 300
    assert osga("deblur", name, *UNCHANGED)[0] == 0
    out = read_picture(Path("a-restored.tif"))
    assert np.array_equal(out.pixels, volume) and out.voxel == {"X": 0.01, "Y": 0.02, "Z": 0.03}


def test_gzipped_fits_is_read_and_other_gzipped_files_are_named(osga):
    for name in ("a.fits", "a.png"):
        BUILDERS[name](name, BYTES)
        Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
    assert osga("deblur", "a.fits.gz", *UNCHANGED)[0] == 0 and "gunzip" in osga("deblur", "a.png.gz")[2]
    assert np.array_equal(*(read_picture(Path(name)).pixels for name in ("a.fits", "a-restored.fits")))


def dataset(**values):
    tags = Dataset()
    tags.update(values)
    return tags


def ct(pixels, **values):
    tags = dataset(SOPClassUID=pydicom.uid.EnhancedCTImageStorage, **values)
    tags.set_pixel_data(pixels, "RGB" if pixels.shape[-1] == 3 else "MONOCHROME2", 8 * pixels.itemsize)
    return tags


def test_enhanced_dicom_has_its_units_and_voxel(osga):
    frames = [
        dataset(
            PlanePositionSequence=[dataset(ImagePositionPatient=[1, 2, 7 - 2.5 * n])],
            PixelValueTransformationSequence=[dataset(RescaleSlope=n + 1, RescaleIntercept=-1024)],
        )
        for n in range(3)
    ]
    shared = dataset(PixelMeasuresSequence=[dataset(PixelSpacing=[0.5, 0.25], SliceThickness=5)])
    planes = WORDS.transpose(2, 0, 1).copy()
    tags = ct(planes, PerFrameFunctionalGroupsSequence=frames, SharedFunctionalGroupsSequence=[shared])
    tags.save_as("a.dcm", enforce_file_format=True)
    picture = read_picture(Path("a.dcm"))
    assert np.array_equal(picture.pixels, planes * np.c_[1:4][..., None] - 1024)
    assert (picture.axes, picture.voxel) == ("ZYX", {"Z": 2500, "Y": 500, "X": 250})


@pytest.mark.parametrize("pixels", [WORDS[..., 0].copy(), BYTES], ids=["grey", "colour"])
@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        ("JPEGLosslessSV1", lambda x: imagecodecs.jpeg8_encode(x, lossless=True, bitspersample=8 * x.itemsize)),
        ("JPEGLSLossless", imagecodecs.jpegls_encode),
        ("HTJ2KLossless", lambda x: imagecodecs.htj2k_encode(x, reversible=True)),
    ],
)
def test_compressed_dicom(osga, pixels, syntax, encode):
    tags = ct(pixels)
    tags.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)
    tags.PixelData = pydicom.encaps.encapsulate([bytes(encode(pixels))])
    tags.save_as("a.dcm", enforce_file_format=True)
    assert np.array_equal(read_picture(Path("a.dcm")).pixels, pixels)


@pytest.mark.parametrize("name", ["a.czi", "a.lif", "a.mrc"])
def test_stacks_stay_on_disk_and_go_in_tiles(osga, monkeypatch, name):
    BUILDERS[name](name, BYTES)
    monkeypatch.setattr("restoration.jobs.one.file.fits_in_memory", lambda *_: False)
    pixels = open_picture(Path(name)).pixels
    assert not isinstance(pixels, np.ndarray)
    assert np.array_equal(pixels[1:, 3:9, 5:], BYTES.transpose(2, 0, 1)[1:, 3:9, 5:])
    assert osga("deblur", name, *UNCHANGED)[0] == 0
    assert np.array_equal(tifffile.imread("a-restored.tif"), BYTES.transpose(2, 0, 1))


def test_nd2_reads_only_the_frames_of_a_window(osga, monkeypatch):
    """No library writes ND2, so a stand-in plays the one that reads it."""
    scan = np.arange(2 * 3 * 4 * 2 * 5 * 6, dtype="u2").reshape(2, 3, 4, 2, 5, 6)
    timing = SimpleNamespace(periods=[SimpleNamespace(periodMs=0, periodDiff=SimpleNamespace(avg=250))])
    asked = []

    class File:
        sizes, dtype = dict(zip("TPZCYX", scan.shape, strict=True)), scan.dtype
        metadata, experiment = SimpleNamespace(channels=[]), [SimpleNamespace(parameters=timing)]
        __init__, __enter__, __exit__ = (lambda *_: None), (lambda self: self), (lambda *_: None)

        def read_frame(self, number):
            asked.append(number)
            return scan.reshape(-1, 2, 5, 6)[number]

    monkeypatch.setitem(sys.modules, "nd2", SimpleNamespace(ND2File=File))
    monkeypatch.setattr("restoration.formats.reading.isolated", lambda task: task())
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(99))
    picture = open_picture(Path("a.nd2"), 2)
    assert np.array_equal(picture.pixels[1:, 1:3, :, 2:], scan[1:, 2, 1:3, :, 2:]) and len(asked) == 2
    assert (picture.axes, picture.interval) == ("TZCYX", 0.25)
