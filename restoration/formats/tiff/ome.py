"""OME-XML, both ways."""

import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from restoration.formats.instruments.units import immersion_index, micrometres, mode_of, seconds, usual_step
from restoration.formats.picture import Channel, Microscope, Origin, Picture, positive, ramp
from restoration.formats.pixels.axes import EXTRA_AXES, arranged, with_unknown_as

KEPT = {"axis names", "voxel size", "frame interval", "channel names", "channel colours", "optics"}
_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MODES = {
    "confocal": "LaserScanningConfocalMicroscopy",
    "widefield": "WideField",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "bright-field": "BrightField",
}


def describe(picture: Picture, xml: str, number: int) -> None:
    """From the image of that number."""
    root = ElementTree.fromstring(xml)
    images = root.findall("{*}Image")
    if number >= len(images) or (pixels := images[number].find("{*}Pixels")) is None:
        return
    sizes = {axis: pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"}
    lengths = {axis: micrometres(size, pixels.get(f"PhysicalSize{axis}Unit", "µm")) for axis, size in sizes.items()}
    picture.is_calibrated = any(lengths.values())
    picture.voxel = {axis: positive(step) or 0 for axis, step in (lengths if picture.is_calibrated else sizes).items()}
    picture.dialect, picture.origin = "ome", Origin.INSTRUMENT
    picture.interval = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    picture.interval = picture.interval or _stamped_interval(pixels)
    channels = pixels.findall("{*}Channel")
    picture.channels = [_channel(channel) for channel in channels]
    picture.microscope = _microscope(root, images[number])
    notes = [note for note in root.findall("{*}StructuredAnnotations/*") if note.find(".//{*}Modulo") is None]
    picture.extras["OME annotations and stage positions"] = bool(
        notes or root.findall("{*}ROI") or root.findall(".//{*}Plane")
    )


def _stamped_interval(pixels: Element) -> float | None:
    first = [plane for plane in pixels.findall("{*}Plane[@DeltaT]") if plane.get("TheZ") == plane.get("TheC") == "0"]
    step = usual_step(sorted(float(plane.attrib["DeltaT"]) for plane in first))
    return step and seconds(step, first[0].get("DeltaTUnit", "s"))


def _nanometres(channel: Element, name: str) -> float | None:
    length = micrometres(channel.get(name), channel.get(f"{name}Unit", "nm"))
    return length and round(1000 * length, 6)


def _channel(channel: Element) -> Channel:
    colour = channel.get("Color")
    return Channel(
        channel.get("Name"),
        None if colour is None else ramp(list((int(colour) % 2**32).to_bytes(4, "big")[:3])),
        nanometres=_nanometres(channel, "EmissionWavelength"),
        mode=mode_of(*map(channel.get, ("AcquisitionMode", "ContrastMethod", "IlluminationType"))),
        excitation=_nanometres(channel, "ExcitationWavelength"),
    )


def _microscope(root: Element, image: Element) -> Microscope:
    settings = next((one.attrib for one in image.findall("{*}ObjectiveSettings")), {})
    objectives = [one.attrib for one in root.findall("{*}Instrument/{*}Objective")]
    chosen = [one for one in objectives if one.get("ID") == settings.get("ID") or len(objectives) == 1]
    objective = chosen[0] if chosen else {}
    return Microscope(
        aperture=positive(objective.get("LensNA")),
        index=positive(settings.get("RefractiveIndex")) or immersion_index(objective.get("Immersion")),
    )


def _element(name: str, **attributes: Any) -> Element:
    return _with(Element(f"{{{_NAMESPACE}}}{name}"), **attributes)


def _with(element: Element, **attributes: Any) -> Element:
    element.attrib |= {key: _NOT_IN_XML.sub("?", str(value)) for key, value in attributes.items() if value is not None}
    return element


def can_hold(picture: Picture) -> bool:
    axes = with_unknown_as(picture.axes, "ZTC")
    return "Q" not in axes and "Y" in axes and sum(axis in EXTRA_AXES for axis in axes) <= 1


def as_stored(picture: Picture) -> Picture:
    """OME folds an extra axis into the one before it. That is to be time, so that no viewer takes it for depth."""
    picture = replace(picture, axes=with_unknown_as(picture.axes, "ZTC"))
    leading = ("T", "".join(EXTRA_AXES), "ZC") if set(picture.axes) & set(EXTRA_AXES) else ("TZC",)
    return arranged(picture, *leading, "Y", "X", "S")


def description(picture: Picture) -> bytes:
    """Of a picture as `as_stored` gives it."""
    planes, (height, width, samples) = picture.shape[: picture.axes.index("Y")], map(picture.size, "YXS")
    layout = tifffile.OmeXml()
    stored_shape = (int(tifffile.product(planes)), 1, 1, height, width, samples)
    layout.addimage(picture.dtype, picture.shape, stored_shape, axes=picture.axes.replace("L", "Q"))
    root, microscope = ElementTree.fromstring(layout.tostring()), picture.microscope
    (image,), (pixels,) = root.findall("{*}Image"), root.findall(".//{*}Pixels")
    for axis, step in picture.voxel.items():
        _with(
            pixels,
            **{f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": "µm" if picture.is_calibrated else "pixel"},
        )
    _with(pixels, TimeIncrement=picture.interval, TimeIncrementUnit=picture.interval and "s")
    for element, channel in zip(pixels.findall("{*}Channel"), picture.channels, strict=False):
        colour = channel.colour and int.from_bytes(bytes([*channel.colour, 255]), "big", signed=True)
        mode = _MODES.get(channel.mode or microscope.mode or "")
        _with(element, Name=channel.name, Color=colour, EmissionWavelength=channel.nanometres, AcquisitionMode=mode)
        _with(element, ExcitationWavelength=channel.excitation)
    if microscope.aperture:
        root.insert(0, _element("Instrument", ID="Instrument:0"))
        root[0].append(_element("Objective", ID="Objective:0", LensNA=microscope.aperture))
        image.insert(0, _element("InstrumentRef", ID="Instrument:0"))
        image.insert(1, _element("ObjectiveSettings", ID="Objective:0", RefractiveIndex=microscope.index))
    ElementTree.register_namespace("", _NAMESPACE)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root)
