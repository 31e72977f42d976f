"""Writing OME-XML, through ome-types: the input's own model with the storage edited, or a new one."""

import functools
import math
import re
import uuid
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import ome_types
import tifffile
from ome_types import model

from restoration.formats.photos.previews import holds_picture
from restoration.formats.picture import DESCRIPTION, Picture, positive
from restoration.formats.pixels.axes import EXTRA_AXES, arranged, with_unknown_as
from restoration.formats.tiff.ome import PINHOLE_KEY, XML, Document

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MUST_BE_POSITIVE = re.compile("PhysicalSize[XYZ]|(Emission|Excitation)?Wavelength|Cut(In|Out)|SignificantBits")
_PIXEL_TYPES = {"float32": "float", "float64": "double"}  # The integer types have NumPy's names.
_MODES = {
    "confocal": "LaserScanningConfocalMicroscopy",
    "widefield": "WideField",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "bright-field": "BrightField",
}


def carries_document(picture: Picture) -> bool:
    """Return whether the picture has OME-XML of its own that the schema accepts and that fits its planes."""
    document = picture.extras.get(XML)
    if document is None or (sizes := _stated_sizes(document.xml, document.image)) is None:
        return False
    planes = math.prod(picture.shape) // math.prod(map(picture.size, "YXS"))
    return not _has_extra_axis(picture) or planes * picture.size("S") == math.prod(sizes)


def prepared(picture: Picture) -> tuple[Picture, bytes]:
    """Return the picture with its axes in the order in which they are stored, and the OME-XML that describes it."""
    picture = replace(picture, axes=with_unknown_as(picture.axes, picture.unknown_names))
    if carries_document(picture):
        picture = arranged(picture, "TZC" + "".join(EXTRA_AXES), "Y", "X", "S")
        root = _edited_model(picture, picture.extras[XML])
    else:
        # OME folds an extra axis into the one before it. That is to be time, so that no viewer takes it for depth.
        leading = ("T", "".join(EXTRA_AXES), "ZC") if _has_extra_axis(picture) else ("TZC",)
        picture = arranged(picture, *leading, "Y", "X", "S")
        root = _new_model(picture)
    if text := picture.extras.get(DESCRIPTION):
        text = _NOT_IN_XML.sub("?", text.decode(errors="replace"))
        root.images[0].description = "\n".join(filter(None, (root.images[0].description, text)))
    for axis, step in picture.voxel.items():
        setattr(root.images[0].pixels, f"physical_size_{axis.lower()}", step)
        setattr(root.images[0].pixels, f"physical_size_{axis.lower()}_unit", "µm" if picture.is_calibrated else "pixel")
    xml = root.to_xml(indent=0).strip()
    # A TIFF's description is ASCII.
    return picture, b'<?xml version="1.0" encoding="UTF-8"?>' + xml.encode("ascii", "xmlcharrefreplace")


def _has_extra_axis(picture: Picture) -> bool:
    return bool(set(picture.axes) & set(EXTRA_AXES))


def _repaired(xml: str) -> bytes:
    """Return the XML without the two common faults that the schema forbids: 0 for "unknown", and unsigned colours."""
    root = ElementTree.fromstring(xml)
    for element in root.iter():
        for name, value in list(element.attrib.items()):
            if _MUST_BE_POSITIVE.fullmatch(name) and not positive(value):
                del element.attrib[name]
            elif name == "Color" and value.isdecimal() and int(value) >= 2**31:
                element.set(name, str(int(value) - 2**32))
    return ElementTree.tostring(root)


def _parsed(xml: str) -> model.OME:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ome-types reports each malformed ID that it repairs.
        return ome_types.from_xml(_repaired(xml), validate=False, warn_on_schema_update=False)


@functools.lru_cache(maxsize=1)
def _stated_sizes(xml: str, image: int) -> tuple[int, int, int] | None:
    """Return an image's SizeZ, SizeC and SizeT, or None if ome-types cannot read the XML."""
    try:
        pixels = _parsed(xml).images[image].pixels
    except Exception:  # Its parser, its validator and its schema upgrade each raise their own errors.
        return None
    return pixels.size_z, pixels.size_c, pixels.size_t


def _edited_model(picture: Picture, document: Document) -> model.OME:
    """Return the input's model, reduced to the picture's own image and describing the output's storage."""
    root = _parsed(document.xml)
    image = root.images[document.image]
    root.uuid = f"urn:uuid:{uuid.uuid4()}"
    _keep_only(root, image)
    pixels, samples = image.pixels, picture.size("S")
    pixels.size_x, pixels.size_y = picture.size("X"), picture.size("Y")
    pixels.type = model.PixelType(_PIXEL_TYPES.get(picture.dtype.name, picture.dtype.name))
    pixels.significant_bits = None  # Restored peaks may pass the camera's range.
    pixels.big_endian, pixels.interleaved = None, samples > 1 or None
    pixels.bin_data_blocks, pixels.metadata_only = [], None
    pixels.tiff_data_blocks = [model.TiffData(ifd=0, plane_count=_plane_count(picture))]
    if not _has_extra_axis(picture):  # With one, the pixels keep the input's order and its folded sizes.
        pixels.size_z, pixels.size_c, pixels.size_t = picture.size("Z"), picture.size("C") * samples, picture.size("T")
        order = [axis for axis in picture.axes[::-1] if axis in "ZCT"]
        if order != [axis for axis in pixels.dimension_order.value if axis in order]:
            pixels.dimension_order = model.Pixels_DimensionOrder("XY" + "".join(dict.fromkeys([*order, *"ZCT"])))
        _keep_own_planes(pixels, picture, document.first.get("C", 0), document.first.get("T", 0))
    return root


def _plane_count(picture: Picture) -> int:
    return math.prod(picture.shape[: picture.axes.index("Y")])


def _keep_own_planes(pixels: model.Pixels, picture: Picture, first_channel: int, first_time: int) -> None:
    """Drop the channels and planes that other files of the input's set hold, and renumber the rest."""
    pixels.channels = pixels.channels[first_channel:][: picture.size("C")]
    for channel in pixels.channels:
        channel.samples_per_pixel = picture.size("S")
    channels, times = range(first_channel, first_channel + pixels.size_c), range(first_time, first_time + pixels.size_t)
    pixels.planes = [plane for plane in pixels.planes if plane.the_c in channels and plane.the_t in times]
    for plane in pixels.planes:
        plane.the_c, plane.the_t = plane.the_c - first_channel, plane.the_t - first_time
        plane.hash_sha1 = None


def _parts(part: Any) -> Iterator[Any]:
    """Yield a part of the model, and all the parts within it."""
    yield part
    for name in type(part).model_fields:
        value = getattr(part, name)
        for child in value if isinstance(value, list) else [value]:
            if hasattr(type(child), "model_fields"):
                yield from _parts(child)


def _keep_only(root: model.OME, image: model.Image) -> None:
    """Remove the other images with their regions, each annotation that embeds a picture, and all references to them."""
    others = [other for other in root.images if other is not image]
    own_regions = {reference.id for reference in image.roi_refs}
    dropped = {other.id for other in others} | {ref.id for other in others for ref in other.roi_refs} - own_regions
    for note in root.structured_annotations or ():
        is_pyramid = note.namespace == "openmicroscopy.org/PyramidResolution"  # The output has only the finest level.
        dropped |= {note.id} if is_pyramid or holds_picture(note.to_xml().encode()) else set()
    root.images = [image]
    for part in _parts(root):
        if isinstance(part, model.WellSample) and part.image_ref and part.image_ref.id in dropped:
            part.image_ref = None
        if holds_picture((getattr(part, "description", None) or "").encode()):
            part.description = None
        for name in type(part).model_fields:
            if isinstance(children := getattr(part, name), list):
                children[:] = [child for child in children if getattr(child, "id", None) not in dropped]


def _new_model(picture: Picture) -> model.OME:
    """Return a model with the picture's axes, frame interval, channels and optics."""
    layout = tifffile.OmeXml()
    stored_shape = (_plane_count(picture), 1, 1, picture.size("Y"), picture.size("X"), picture.size("S"))
    layout.addimage(picture.dtype, picture.shape, stored_shape, axes=picture.axes.replace("L", "Q"))
    root, microscope = _parsed(layout.tostring()), picture.microscope
    image = root.images[0]
    image.pixels.time_increment = picture.interval
    for element, channel in zip(image.pixels.channels, picture.channels, strict=False):
        element.name = channel.name and _NOT_IN_XML.sub("?", channel.name)
        element.emission_wavelength, element.excitation_wavelength = channel.nanometres, channel.excitation
        if mode := _MODES.get(channel.mode or microscope.mode or ""):
            element.acquisition_mode = model.Channel_AcquisitionMode(mode)
        if channel.colour:
            element.color = model.Color(f"#{bytes(channel.colour).hex()}")
        if channel.pinhole:
            value = model.Map(ms=[model.Map.M(k=PINHOLE_KEY, value=str(channel.pinhole))])
            note = model.MapAnnotation(id=f"Annotation:Pinhole:{element.id}", value=value)
            root.structured_annotations = root.structured_annotations or model.StructuredAnnotations()
            root.structured_annotations.append(note)
            element.annotation_refs.append(model.AnnotationRef(id=note.id))
    if microscope.aperture:
        objective = model.Objective(id="Objective:0", lens_na=microscope.aperture)
        root.instruments.append(model.Instrument(id="Instrument:0", objectives=[objective]))
        image.instrument_ref = model.InstrumentRef(id="Instrument:0")
        image.objective_settings = model.ObjectiveSettings(id=objective.id, refractive_index=microscope.index)
    return root
