"""An output carries the input's own TIFF tags, OME-XML and OME-Zarr attributes, and no copy of its pixels."""

import base64
import io
from pathlib import Path

import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from PIL import Image
from support import UNCHANGED

from restoration.formats.reading import files_of, read_picture

PLANES = np.random.default_rng(0).integers(0, 4096, (2, 10, 12), np.uint16)


def thumbnail():
    Image.fromarray(np.uint8(PLANES[0] >> 4)).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


def ome_xml(body, uuid=0):
    namespace = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    identifier = f"urn:uuid:00000000-0000-0000-0000-00000000000{uuid}"
    return f'<?xml version="1.0" encoding="UTF-8"?><OME xmlns="{namespace}" UUID="{identifier}">{body}</OME>'.encode()


def image_xml(number, head="", inside="<TiffData/>", tail="", sizes='SizeZ="2" SizeC="1" SizeT="1"'):
    return (
        f'<Image ID="Image:{number}" Name="well {number}">{head}<Pixels ID="Pixels:{number}" DimensionOrder="XYZCT" '
        f'Type="uint16" SignificantBits="12" SizeX="12" SizeY="10" {sizes}>{inside}</Pixels>{tail}</Image>'
    )


def write_ome(name, body, pixels=PLANES, uuid=0):
    tifffile.imwrite(name, pixels, description=ome_xml(body, uuid), metadata=None, photometric="minisblack")


@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize("output", ["b.tif", "b.ome.tif"])
def test_text_numbers_and_georeferencing_are_carried_over(osga, byte_order, output):
    kept = {33550: (30.0, 30.0, 0.0), 34735: (1, 1, 0, 1, 1024, 0, 1, 1), 65001: "gain=4", 65002: (3, 7)}
    gdal = '<GDALMetadata><Item name="UNITS">m</Item><Item name="STATISTICS_MAXIMUM" sample="0">9</Item></GDALMetadata>'
    tags = [
        (33550, "d", 3, kept[33550]),
        (34735, "H", 8, kept[34735]),
        (65001, "s", 0, "gain=4"),
        (42112, "s", 0, gdal),
    ]
    tags += [(65002, "2I", 1, (3, 7)), (65003, "B", 0, thumbnail()), (65004, "s", 0, base64.b64encode(thumbnail()))]
    options = {"description": "Probe 3, 20 µs".encode(), "software": "scope 2", "metadata": None}
    tifffile.imwrite("a.tif", PLANES[0], byteorder=byte_order, extratags=tags, **options)
    status, _, warning = osga("deblur", "a.tif", *UNCHANGED, "-o", output)
    assert status == 0 and "65003 65004" in warning
    with tifffile.TiffFile(output) as file:
        page = file.pages[0]
        assert {code: page.tags.valueof(code) for code in kept} == kept and page.software == "scope 2"
        described = ome_types.from_xml(file.ome_metadata).images[0] if ".ome" in output else page
        assert described.description == "Probe 3, 20 µs"
        assert page.tags.valueof(42112) == '<GDALMetadata><Item name="UNITS">m</Item></GDALMetadata>'
        assert 65003 not in page.tags and 65004 not in page.tags


def test_tifffiles_own_notes_are_carried_over(osga):
    tifffile.imwrite("a.tif", PLANES, description="two frames", metadata={"exposure": 0.02})
    assert osga("deblur", "a.tif", *UNCHANGED) == (0, "", "")
    with tifffile.TiffFile("a-restored.tif") as file:
        assert file.shaped_metadata[0]["exposure"] == 0.02 and file.pages[0].description == "two frames"


def test_exif_goes_from_a_jpeg_through_a_tiff_and_back(osga):
    exif = Image.Exif()
    exif[0x010F], exif.get_ifd(0x8769)[0x8827] = "maker", 800
    Image.new("RGB", (12, 10)).save("a.jpg", exif=exif)
    for source, output in (("a.jpg", "b.tif"), ("b.tif", "c.jpg")):
        assert osga("deblur", source, *UNCHANGED, "-o", output) == (0, "", "")
        kept = Image.open(output).getexif()
        assert (kept[0x010F], kept.get_ifd(0x8769)[0x8827]) == ("maker", 800)


def test_an_imagej_overlay_that_holds_pixels_is_dropped(osga):
    outline, picture = b"Iout" + bytes(60), b"Iout" + bytes(44) + b"\0\4" + bytes(14) + PLANES.tobytes()
    tifffile.imwrite("a.tif", PLANES[0], imagej=True, metadata={"ROI": outline, "Overlays": [picture]})
    assert "Overlays" in osga("deblur", "a.tif", *UNCHANGED, "--dtype", "float32")[2]
    with tifffile.TiffFile("a-restored.tif") as file:
        assert file.imagej_metadata["ROI"] == outline and "Overlays" not in file.imagej_metadata


@pytest.mark.parametrize("more", [(), ("--tile", 8, "--dtype", "float32")])
def test_ome_xml_is_the_inputs_own_less_the_other_images_and_previews(osga, more):
    head = "<AcquisitionDate>2021-03-04T05:06:07</AcquisitionDate><Description>Maus &#252;</Description>"
    inside = '<Channel ID="Channel:{0}:0" Fluor="mCherry" EmissionWavelength="0"/><TiffData IFD="{1}" PlaneCount="2"/>'
    inside += '<Plane TheZ="1" TheC="0" TheT="0" PositionX="{0}.5"/>'
    tail = '<ROIRef ID="ROI:{0}"/><AnnotationRef ID="Annotation:0"/><AnnotationRef ID="Annotation:1"/>'
    body = "".join(image_xml(n, head, inside.format(n, 2 * n), tail.format(n)) for n in range(2))
    body += '<StructuredAnnotations><CommentAnnotation ID="Annotation:0"><Value>fixed</Value></CommentAnnotation>'
    body += f'<XMLAnnotation ID="Annotation:1"><Value><a>{base64.b64encode(thumbnail()).decode()}</a></Value>'
    body += "</XMLAnnotation></StructuredAnnotations>"
    body += "".join(f'<ROI ID="ROI:{n}"><Union><Point ID="Shape:{n}" X="{n}" Y="2"/></Union></ROI>' for n in range(2))
    write_ome("a.ome.tif", body, np.concatenate([PLANES // 2, PLANES]))
    assert osga("deblur", "a.ome.tif", *UNCHANGED, "--series", 1, "-o", "b.ome.tif", *more)[0] == 0
    root = ome_types.from_xml(tifffile.tiffcomment("b.ome.tif"), validate=True)
    (image,), (note,), (region,) = root.images, root.structured_annotations, root.rois
    assert (image.name, image.description, image.acquisition_date.year) == ("well 1", "Maus ü", 2021)
    assert (image.pixels.channels[0].fluor, image.pixels.planes[0].position_x) == ("mCherry", 1.5)
    assert (note.value, region.id, len(image.annotation_refs)) == ("fixed", "ROI:1", 1)
    assert np.allclose(tifffile.imread("b.ome.tif"), PLANES, atol=0.01)


def test_one_channel_of_a_set_keeps_its_own_description_and_lists_the_sets_files(osga):
    inside = '<Channel ID="Channel:0:0" Name="DAPI"/><Channel ID="Channel:0:1" Name="GFP"/>'
    for c in range(2):
        own = f'<UUID FileName="c{c}.ome.tif">urn:uuid:00000000-0000-0000-0000-00000000000{c}</UUID>'
        inside += f'<TiffData FirstC="{c}" PlaneCount="2">{own}</TiffData>'
    inside += "".join(f'<Plane TheZ="0" TheC="{c}" TheT="0" ExposureTime="{c + 1}"/>' for c in range(2))
    for c in range(2):
        write_ome(f"c{c}.ome.tif", image_xml(0, inside=inside, sizes='SizeZ="2" SizeC="2" SizeT="1"'), PLANES + c, c)
    assert [file.name for file in files_of(Path("c1.ome.tif"))] == ["c1.ome.tif", "c0.ome.tif"]
    assert osga("deblur", "c1.ome.tif", *UNCHANGED, "-o", "out.ome.tif") == (0, "", "")
    pixels = ome_types.from_xml(xml := tifffile.tiffcomment("out.ome.tif"), validate=True).images[0].pixels
    assert [channel.name for channel in pixels.channels] == ["GFP"] and "c0.ome.tif" not in xml
    assert [(plane.the_c, plane.exposure_time) for plane in pixels.planes] == [(0, 2)]
    assert np.array_equal(tifffile.imread("out.ome.tif"), PLANES + 1)


def test_ome_xml_that_breaks_the_schema_is_read_and_its_loss_is_named(osga):
    write_ome(
        "a.ome.tif", image_xml(0, inside='<Channel ID="Channel:0" Name="GFP" AcquisitionMode="ours"/><TiffData/>')
    )
    status, _, warning = osga("deblur", "a.ome.tif", *UNCHANGED)
    assert status == 0 and "OME-XML" in warning and read_picture(Path("a-restored.ome.tif")).channels[0].name == "GFP"


def test_the_medium_and_the_pinhole_are_read(osga):
    lens = '<Objective ID="Objective:0" LensNA="1.22" NominalMagnification="60" Immersion="Multi"/>'
    channel = '<Channel ID="Channel:0:0" EmissionWavelength="500" PinholeSize="45"/><TiffData/>'
    settings = '<ObjectiveSettings ID="Objective:0" Medium="Water"/>'
    write_ome("a.ome.tif", f'<Instrument ID="Instrument:0">{lens}</Instrument>{image_xml(0, settings, channel)}')
    picture = read_picture(Path("a.ome.tif"))
    assert (picture.microscope.index, picture.channels[0].pinhole) == pytest.approx((1.333, 1.5))


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
def test_ome_zarr_keeps_its_version_name_and_placement(osga, version):
    scale, place = {"z": 0.5, "y": 0.1, "x": 0.2}, {"z": 1.0, "y": 20.0, "x": 30.0}
    image = ngff_zarr.to_ngff_image(PLANES, list(scale), scale, place, "embryo", dict.fromkeys(scale, "micrometer"))
    ngff_zarr.to_ngff_zarr("a.ome.zarr", ngff_zarr.to_multiscales(image, []), version=version)
    picture = read_picture(Path("a.ome.zarr"))
    assert (picture.axes, picture.voxel) == ("ZYX", {"Z": 0.5, "Y": 0.1, "X": 0.2})
    assert osga("deblur", "a.ome.zarr", *UNCHANGED) == (0, "", "")
    out = ngff_zarr.from_ngff_zarr("a-restored.ome.zarr", validate=True)
    assert (out.metadata.name, out.images[0].scale, out.images[0].translation) == ("embryo", scale, place)
    assert np.array_equal(out.images[0].data.compute(), PLANES)
    assert read_picture(Path("a-restored.ome.zarr")).dialect == picture.dialect


def test_ome_zarr_keeps_its_rendering_settings_and_no_preview(osga):
    channel = {"label": "GFP", "color": "00FF00", "family": "linear", "active": False}
    omero = {"rdefs": {"defaultZ": 1}, "channels": [channel | {"window": {"min": 0, "max": 99, "start": 5, "end": 9}}]}
    scales = [{"axes": list("zyx"), "datasets": [{"path": "s0"}]}]
    attributes = {"multiscales": scales, "omero": omero, "icon": base64.b64encode(thumbnail()).decode(), "lab": "B2"}
    zarr.create_group("a.zarr", attributes=attributes).create_array("s0", data=PLANES)
    assert osga("deblur", "a.zarr", *UNCHANGED)[0] == 0
    kept = zarr.open("a-restored.zarr").attrs
    assert (kept["omero"], kept["lab"]) == (omero, "B2") and "icon" not in kept
