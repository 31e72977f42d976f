"""Reading the calibration and the optics of an image from OME-XML.

The XML is read leniently, without validation, since acquisition programs often depart from the schema. It is also kept
whole, so that `ome_writing` can write it back.
"""

from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from restoration.formats.instruments import units
from restoration.formats.instruments.units import immersion_index, micrometres, mode_of, seconds, usual_step
from restoration.formats.picture import Channel, Microscope, Origin, Picture, positive, ramp

XML = "OME-XML"  # The name of a `Document` in `Picture.extras`.
PINHOLE_KEY = "PinholeSizeAiry"  # OME has no field for a pinhole in Airy units, so a key-value annotation holds it.


@dataclass(frozen=True)
class Document:
    """An input's OME-XML, and the part of it that describes the picture."""

    xml: str
    image: int  # The index of the picture's Image element.
    first: dict[str, int] = field(default_factory=dict)  # The first C and T that it holds, if it is part of a set.


def describe(picture: Picture, document: Document) -> None:
    """Fill in the picture's voxel size, frame interval, channels and optics."""
    root = ElementTree.fromstring(document.xml)
    images = root.findall("{*}Image")
    if document.image >= len(images) or (pixels := images[document.image].find("{*}Pixels")) is None:
        return
    sizes = {axis: pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"}
    lengths = {axis: micrometres(size, pixels.get(f"PhysicalSize{axis}Unit", "µm")) for axis, size in sizes.items()}
    picture.is_calibrated = any(lengths.values())
    picture.voxel = {axis: positive(step) or 0 for axis, step in (lengths if picture.is_calibrated else sizes).items()}
    picture.dialect, picture.origin = "ome", Origin.INSTRUMENT
    picture.interval = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    picture.interval = picture.interval or _stamped_interval(pixels)
    settings = next((one.attrib for one in images[document.image].findall("{*}ObjectiveSettings")), {})
    objective = _objective(root, settings.get("ID"))
    # A multi-immersion objective's settings say which medium it was used with.
    index = immersion_index(settings.get("Medium")) or immersion_index(objective.get("Immersion"))
    picture.microscope = Microscope(
        positive(objective.get("LensNA")), positive(settings.get("RefractiveIndex")) or index
    )
    channels = pixels.findall("{*}Channel")[document.first.get("C", 0) :][: picture.size("C")]
    picture.channels = [_channel(channel, root, objective) for channel in channels]
    picture.extras[XML] = document


def _stamped_interval(pixels: Element) -> float | None:
    """Return the usual number of seconds between the time stamps of the first plane."""
    first = [plane for plane in pixels.findall("{*}Plane[@DeltaT]") if plane.get("TheZ") == plane.get("TheC") == "0"]
    step = usual_step(sorted(float(plane.attrib["DeltaT"]) for plane in first))
    return step and seconds(step, first[0].get("DeltaTUnit", "s"))


def _objective(root: Element, identifier: str | None) -> dict[str, str]:
    """Return the attributes of the objective that has this ID, or that is the only one."""
    objectives = [one.attrib for one in root.findall("{*}Instrument/{*}Objective")]
    return next((one for one in objectives if one.get("ID") == identifier or len(objectives) == 1), {})


def _nanometres(channel: Element, name: str) -> float | None:
    length = micrometres(channel.get(name), channel.get(f"{name}Unit", "nm"))
    return length and round(1000 * length, 6)


def _channel(element: Element, root: Element, objective: dict[str, str]) -> Channel:
    colour = element.get("Color")
    channel = Channel(
        element.get("Name"),
        None if colour is None else ramp(list((int(colour) % 2**32).to_bytes(4, "big")[:3])),
        nanometres=_nanometres(element, "EmissionWavelength"),
        mode=mode_of(*map(element.get, ("AcquisitionMode", "ContrastMethod", "IlluminationType"))),
        excitation=_nanometres(element, "ExcitationWavelength"),
    )
    channel.pinhole = _annotated_pinhole(element, root) or units.airy_units(
        micrometres(element.get("PinholeSize"), element.get("PinholeSizeUnit", "µm")),
        channel.nanometres,
        positive(objective.get("LensNA")),
        positive(objective.get("CalibratedMagnification")) or positive(objective.get("NominalMagnification")),
        maker=[objective.get("Manufacturer"), *(one.get("Manufacturer") for one in root.iterfind("*/{*}Microscope"))],
    )
    if channel.mode is None and channel.pinhole:
        channel.mode = "confocal"
    return channel


def _annotated_pinhole(channel: Element, root: Element) -> float | None:
    own = {reference.get("ID") for reference in channel.findall("{*}AnnotationRef")}
    notes = (note for note in root.iterfind("{*}StructuredAnnotations/{*}MapAnnotation") if note.get("ID") in own)
    return next(filter(None, (positive(note.findtext(f".//{{*}}M[@K='{PINHOLE_KEY}']")) for note in notes)), None)
