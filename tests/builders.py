"""Writers of a small file of each format, by libraries or by hand. Each takes a name and 8-bit RGB pixels."""

import struct
from pathlib import Path

import imagecodecs
import mrcfile
import numpy as np
import pillow_heif
import pydicom
import tifffile
from astropy.io import fits
from PIL import Image


def by_pillow(name, pixels):
    Image.fromarray(pixels).save(name)


def heic(name, pixels):
    pillow_heif.from_pillow(Image.fromarray(pixels)).save(name, quality=95, chroma=444)


def dng(name, pixels):
    mosaic = np.repeat(np.repeat(pixels[..., 1], 2, 0), 2, 1).astype(np.uint16) * 200
    tags = [
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50717, "H", 1, 65535),
    ]
    tifffile.imwrite(name, mosaic, photometric="cfa", extratags=tags, metadata=None)


def as_fits(name, pixels):
    fits.writeto(name, pixels[..., 0].astype(np.uint16) * 200, fits.Header({"OBJECT": "M 13", "CRPIX1": 7.5}))


def mrc(name, pixels):
    mrcfile.write(name, pixels.transpose(2, 0, 1).astype(np.float32), voxel_size=(650, 650, 2000))


def dicom(name, pixels):
    tags = pydicom.Dataset()
    tags.SOPClassUID, tags.PixelSpacing = pydicom.uid.CTImageStorage, [0.5, 0.25]
    tags.set_pixel_data(pixels[..., 0].astype(np.uint16), "MONOCHROME2", 12)
    tags.RescaleSlope, tags.RescaleIntercept = 2, -1000
    tags.save_as(name, enforce_file_format=True)


def lif(name, pixels, third=3):
    """Leica's container: a block of XML, then a block of pixels. The three colours become planes, or `third`."""
    height, width, planes = pixels.shape
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{size}" Origin="0" Length="{(size - 1) * step}" '
        f'Unit="m" BytesInc="{stride}" BitInc="0"/>'
        for number, size, step, stride in (
            (1, width, 1e-7, 1),
            (2, height, 1e-7, width),
            (third, planes, 3e-7, width * height),
        )
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project" UniqueID="0"><Data><Experiment/></Data><Children>'
        '<Element Name="cells" UniqueID="1"><Data><Image><ImageDescription><Channels><ChannelDescription DataType="0" '
        'ChannelTag="0" Resolution="8" NameOfMeasuredQuantity="" Min="0" Max="255" Unit="" LUTName="Green" '
        f'IsLUTInverted="0" BytesInc="0" BitInc="0"/></Channels><Dimensions>{dimensions}</Dimensions>'
        f'</ImageDescription></Image></Data><Memory Size="{pixels.size}" MemoryBlockID="MemBlock_1"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 34, 0x2A, pixels.size, 0x2A, 10) + "MemBlock_1".encode("utf-16-le")
    Path(name).write_bytes(header + block + pixels.transpose(2, 0, 1).tobytes())


def _czi_plane(plane, compression):
    data = plane.tobytes()
    if compression == 6:
        return b"\x03\x01\x01" + imagecodecs.zstd_encode(data[::2] + data[1::2])
    return {0: bytes, 2: imagecodecs.lzw_encode, 5: imagecodecs.zstd_encode}[compression](data)


def czi(name, pixels, third=b"Z", compression=0, xml=""):
    """Zeiss's container: a header, XML, one block a plane, and their directory. The three colours become planes."""

    def segment(kind, data):
        return struct.pack("<16sqq", kind, len(data), len(data)) + data

    steps = "".join(
        f'<Distance Id="{axis}"><Value>{step}</Value></Distance>'
        for axis, step in zip("XYZ", (1e-7, 1e-7, 3e-7), strict=True)
    )
    xml = f"<ImageDocument><Metadata>{xml}<Scaling><Items>{steps}</Items></Scaling></Metadata></ImageDocument>".encode()
    body, directory, start = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml), b"", 32 + 512
    for depth, plane in enumerate(pixels.transpose(2, 0, 1)):
        entry = struct.pack("<2siqiiB5xi", b"DV", plane.itemsize - 1, start + len(body), 0, compression, 0, 3)
        for axis, first, size in ((b"X", 0, plane.shape[1]), (b"Y", 0, plane.shape[0]), (third, depth, 1)):
            entry += struct.pack("<4siifi", axis, first, size, 0, size)
        data = _czi_plane(plane, compression)
        body += segment(b"ZISRAWSUBBLOCK", (struct.pack("<iiq", 0, 0, len(data)) + entry).ljust(256, b"\0") + data)
        directory += entry
    header = struct.pack("<4i32xiqqiq", 1, 0, 0, 0, 0, start + len(body), start, 0, 0).ljust(512, b"\0")
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", pixels.shape[2]) + directory)
    Path(name).write_bytes(segment(b"ZISRAWFILE", header) + body + directory)


def hyperstack(name, pixels):
    tifffile.imwrite(name, pixels.transpose(2, 0, 1), imagej=".ome" not in name, metadata={"axes": "ZYX"})


BUILDERS = {
    **{f"a.{suffix}": by_pillow for suffix in ("png", "jpg", "bmp", "webp", "ppm", "tif", "gif", "jp2", "avif", "tga")},
    "a.npy": np.save,
    "a.heic": heic,
    "a.dng": dng,
    "a.fits": as_fits,
    "a.mrc": mrc,
    "a.dcm": dicom,
    "a.lif": lif,
    "a.czi": czi,
    "imagej.tif": hyperstack,
    "a.ome.tif": hyperstack,
}
