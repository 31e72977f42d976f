"""XMP metadata: remove its embedded pictures and what it announces of data that no output keeps.

A packet that needs no change is carried through byte for byte.
"""

import contextlib
import re
from collections.abc import Iterator
from typing import Any
from xml.dom import expatbuilder
from xml.parsers.expat import ExpatError

from restoration.formats.photos.metadata import names
from restoration.formats.photos.metadata.display import Display
from restoration.formats.photos.previews import holds_picture

# The properties to remove, as patterns for "namespace prefix:name", and what a warning calls the data that they hold or
# announce. None stands for a mere preview or table of contents, which needs no warning.
_REMOVED = {
    r"/xap/1\.0/ \w+:Thumbnails$|/xap/1\.0/g/img/| xmpGImg:": None,
    r"google\.com/photos/1\.0/container/|:HasExtendedXMP$": None,
    r"google\.com/photos/1\.0/image/| GImage:": names.OTHER_PICTURES,
    r"google\.com/photos/(1\.0/depthmap|dd)/|ns\.xdm\.org/photos/| GDepth:": names.DEPTH_MAP,
    r"google\.com/photos/1\.0/audio/": "embedded sound",
    r":(MotionPhoto|MicroVideo)": names.VIDEO,
    r"hdr-gain-map|HDRGainMap| hdrgm:": names.GAIN_MAP,
    r"(?i):(RawThermal|Radiometric|Tlinear)": names.THERMAL_DATA,
}
_ORIENTATION = re.compile(rb"""tiff:Orientation(?:=["']|>)([1-8])""")


def orientation(packet: bytes) -> int | None:
    """Return the EXIF orientation that a packet states, if it states one."""
    return int(found[1]) if (found := _ORIENTATION.search(packet)) else None


def _parsed(packet: bytes) -> Any:
    """Return a packet's DOM, or None if it is not plain, well-formed XML. Prefixes need not be declared."""
    with contextlib.suppress(ExpatError, LookupError, ValueError):
        document = expatbuilder.parseString(packet.rstrip(b"\0"), namespaces=False)
        return None if document.doctype else document
    return None


def is_well_formed(packet: bytes) -> bool:
    """Return whether a packet can be parsed."""
    return _parsed(packet) is not None


def _serialised(document: Any) -> bytes:
    """Return a DOM as UTF-8, without the XML declaration, which XMP does not have."""
    return "".join(node.toxml() for node in document.childNodes).encode()


def _is_declaration(node: Any) -> bool:
    """Return whether an attribute declares a namespace."""
    return bool(node.nodeName.startswith("xmlns"))


def _children(element: Any) -> list[Any]:
    """Return an element's attributes and child elements. XMP may store a property as either."""
    attributes = [node for node in element.attributes.values() if not _is_declaration(node)]
    return attributes + [node for node in element.childNodes if node.nodeType == node.ELEMENT_NODE]


def _descendants(element: Any) -> Iterator[Any]:
    """Yield every attribute and element within an element."""
    for inner in [element, *element.getElementsByTagName("*")]:
        yield from _children(inner)


def _text(node: Any) -> str:
    """Return the value of an attribute, or the text directly within an element."""
    if node.nodeType == node.ATTRIBUTE_NODE:
        return str(node.value)
    return "".join(child.nodeValue or "" for child in node.childNodes)


def _set_text(node: Any, text: str) -> None:
    """Set the value of an attribute, or of an element that holds text."""
    if node.nodeType == node.ATTRIBUTE_NODE:
        node.value = text
    elif node.firstChild:
        node.firstChild.nodeValue = text


def _remove(node: Any) -> None:
    """Remove an attribute or an element from its parent."""
    if node.nodeType == node.ATTRIBUTE_NODE:
        node.ownerElement.removeAttribute(node.nodeName)
    else:
        node.parentNode.removeChild(node)


def _declarations(document: Any) -> list[Any]:
    """Return all the attributes that declare namespaces."""
    elements = document.getElementsByTagName("*")
    return [node for element in elements for node in element.attributes.values() if _is_declaration(node)]


def _descriptions(document: Any) -> list[Any]:
    """Return the elements that hold a packet's top-level properties."""
    return [one for one in document.getElementsByTagName("rdf:Description") if one.parentNode.nodeName == "rdf:RDF"]


def _remove_embedded_data(document: Any) -> set[str]:
    """Remove the properties that hold or announce embedded data, and return what a warning calls that data."""
    namespaces = {node.nodeName.removeprefix("xmlns:"): node.value for node in _declarations(document)}
    lost, emptied_prefixes = set(), set()
    for node in list(_descendants(document.documentElement)):
        prefix, text = node.nodeName.partition(":")[0], _text(node)
        full_name = f"{namespaces.get(prefix, '')} {node.nodeName}"
        matches = [name for pattern, name in _REMOVED.items() if re.search(pattern, full_name)]
        if matches or holds_picture(text.encode()):
            _remove(node)
            emptied_prefixes.add(prefix)
            if (name := matches[0] if matches else names.OTHER_PICTURES) and text != "0":
                lost.add(name)
    root = document.documentElement
    emptied_prefixes -= {node.nodeName.partition(":")[0] for node in [root, *_descendants(root)]}
    for declaration in _declarations(document):
        if declaration.nodeName.removeprefix("xmlns:") in emptied_prefixes:
            _remove(declaration)
    return lost


def _make_upright(document: Any, display: Display) -> None:
    """Make the orientation, the size, and tagged regions such as faces describe the photo as it is displayed."""
    numbers = {"tiff:Orientation": 1, "tiff:ImageWidth": display.width, "tiff:ImageLength": display.height}
    numbers |= {"exif:PixelXDimension": display.width, "exif:PixelYDimension": display.height}
    for element in document.getElementsByTagName("*"):
        fields = {node.nodeName: node for node in _children(element)}
        for name in fields.keys() & numbers.keys():
            _set_text(fields[name], str(numbers[name]))
        if display.orientation == 1:
            continue
        pairs = {("stArea:x", "stArea:y"): display.point, ("stArea:w", "stArea:h"): display.size}
        if element.nodeName == "mwg-rs:AppliedToDimensions":
            pairs["stDim:w", "stDim:h"] = display.size
        for pair, turn in pairs.items():
            with contextlib.suppress(KeyError, ValueError):
                for name, number in zip(pair, turn(*(float(_text(fields[name])) for name in pair)), strict=True):
                    _set_text(fields[name], f"{number:.9g}")


def cleaned(packet: bytes, display: Display) -> tuple[bytes, set[str]]:
    """Return a packet as an output is to hold it, and the names of what was removed from it.

    A packet that cannot be parsed is kept whole, or is dropped whole if it has anything to remove.
    """
    lost: set[str] = set()
    if (document := _parsed(packet)) is not None:
        before = _serialised(document)
        lost = _remove_embedded_data(document)
        _make_upright(document, display)
        packet = packet if (after := _serialised(document)) == before else after
    is_untrue = document is None and any(re.search(pattern, packet.decode("latin-1")) for pattern in _REMOVED)
    return (b"", lost | {names.DAMAGED_XMP}) if is_untrue or holds_picture(packet) else (packet, lost)


def merged(packet: bytes, extension: bytes) -> bytes | None:
    """Return one packet with the properties of a JPEG's standard and extended XMP, or None if either has none."""
    document, other = _parsed(packet), _parsed(extension)
    if document is None or other is None or not _descriptions(document) or not _descriptions(other):
        return None
    for description in _descriptions(other):
        for ancestor in (description.parentNode, other.documentElement):
            for node in filter(_is_declaration, ancestor.attributes.values()):
                description.setAttribute(node.nodeName, description.getAttribute(node.nodeName) or node.value)
        _descriptions(document)[0].parentNode.appendChild(document.importNode(description, deep=True))
    return _serialised(document)


def split(packet: bytes, limit: int, digest: str) -> tuple[bytes, bytes] | None:
    """Return a standard packet of at most `limit` bytes, and an extension with the largest properties.

    The standard packet refers to the extension by `digest`. The result is None if the packet cannot be split.
    """
    standard, extension = _parsed(packet), _parsed(packet)
    if standard is None or not _descriptions(standard):
        return None
    kept, moved = (
        [node for one in _descriptions(document) for node in _children(one) if node.nodeName != "rdf:about"]
        for document in (standard, extension)
    )
    _descriptions(standard)[0].setAttribute("xmlns:xmpNote", "http://ns.adobe.com/xmp/note/")
    _descriptions(standard)[0].setAttribute("xmpNote:HasExtendedXMP", digest)
    sizes = [len((_text(node) if node.nodeType == node.ATTRIBUTE_NODE else node.toxml()).encode()) for node in kept]
    excess = len(_serialised(standard)) - limit
    for index in sorted(range(len(kept)), key=lambda index: -sizes[index]):
        _remove(kept[index] if excess > 0 else moved[index])
        excess -= sizes[index]
    packet = _serialised(standard)
    return (packet, extension.documentElement.toxml().encode()) if len(packet) <= limit else None
