"""An output holds no copy of the unedited photo, and all other metadata is carried through."""

import base64
import hashlib
import io
import struct
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, IptcImagePlugin, PngImagePlugin
from support import UNCHANGED

from restoration.formats.photos import tiff_metadata
from restoration.formats.photos.previews import holds_picture
from restoration.formats.reading import read_picture
from restoration.formats.writing import write_picture

PIXELS = np.random.default_rng(0).integers(0, 256, (16, 24, 3), np.uint8)
OUTPUTS = ("b.jpg", "b.png", "b.webp", "b.tif")
NOTICE = "© 2031 Zoë Åström".encode()
XMP_PREFIX, EXTENSION_PREFIX = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
GOOGLE = "http://ns.google.com/photos/1.0/"


def encoded(kind):
    Image.fromarray(PIXELS[::2, ::2]).save(file := io.BytesIO(), kind)
    return file.getvalue()


PREVIEW, BARE_PREVIEW = encoded("JPEG"), PIXELS[::2, ::2].tobytes()
PREVIEW_TEXT = base64.encodebytes(PREVIEW).decode().replace("\n", "&#xA;")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copies(name, outputs=OUTPUTS):
    """Write the picture in a file to each output, and return their names."""
    picture = read_picture(Path(name))
    for output in outputs:
        write_picture(Path(output), picture.pixels / 255, picture)
    return outputs


def directory(entries, at, order, following=0):
    """Return a TIFF directory for offset `at` with its values. Each entry is a tag, a type, a count and bytes."""
    table, values = struct.pack(order + "H", len(entries)), b""
    for tag, kind, count, value in entries:
        if len(value) > 4:
            value, values = struct.pack(order + "I", at + 6 + 12 * len(entries) + len(values)), values + value
        table += struct.pack(order + "HHI4s", tag, kind, count, value)
    return table + struct.pack(order + "I", following) + values


def camera_exif(order="<", orientation=1, in_note=b"lens 50 mm", thumbnail=PREVIEW):
    """Return EXIF with a thumbnail, and with a maker note whose offsets count from the block's start, as Canon's do."""

    def number(tag, *values, kind=3):
        return tag, kind, len(values), struct.pack(order + "HI"[kind - 3] * len(values), *values)

    photo_at, note_at, thumbnail_at = 300, 300 + 6 + 4 * 12 + 8, 2000
    note = directory([(6, 2, 10, b"model ten\0"), (7, 7, len(in_note), in_note)], note_at, order)
    main = [number(274, orientation), (33432, 2, len(NOTICE) + 1, NOTICE + b"\0"), number(34665, photo_at, kind=4)]
    photo = [number(37396, 6, 4, 10, 2), (37500, 7, len(note), note), number(40962, 24), number(40963, 16)]
    offset_tag, size_tag = (513, 514) if thumbnail == PREVIEW else (273, 279)
    small = [number(offset_tag, thumbnail_at + 30, kind=4), number(size_tag, len(thumbnail), kind=4)]
    block = (b"II*\0" if order == "<" else b"MM\0*") + struct.pack(order + "I", 8)
    block = (block + directory(main, 8, order, thumbnail_at)).ljust(photo_at, b"\0") + directory(photo, photo_at, order)
    return b"Exif\0\0" + block.ljust(thumbnail_at, b"\0") + directory(small, thumbnail_at, order) + thumbnail


def xmp(attributes="", elements="", title="<dc:source>Harbour</dc:source>"):
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description xmlns:dc="http://purl.org/dc/elements/1.1/" {attributes}>{title}{elements}'
        "</rdf:Description></rdf:RDF></x:xmpmeta>"
    ).encode()


def segment(marker, content):
    return struct.pack(">BBH", 255, marker, len(content) + 2) + content


def extension(packet):
    """Return a packet as extended XMP, in small segments that are out of order."""
    starts = range(0, len(packet), 300)[::-1]
    parts = (struct.pack(">32sII", b"0" * 32, len(packet), at) + packet[at : at + 300] for at in starts)
    return b"".join(segment(0xE1, EXTENSION_PREFIX + part) for part in parts)


def resource(number, data):
    return b"8BIM" + struct.pack(">H2xI", number, len(data)) + data + bytes(len(data) % 2)


def dataset(number, data):
    return struct.pack(">BBBH", 0x1C, 2, number, len(data)) + data


def png_info(*chunks):
    info = PngImagePlugin.PngInfo()
    for kind, data in chunks:
        info.add(kind, data)
    return info


def raw_profile(kind, data):
    text = f"\n{kind}\n{len(data):8}\n{data.hex(chr(10), -36)}\n".encode()
    return b"zTXt", f"Raw profile type {kind}\0\0".encode() + zlib.compress(text)


def png_chunks(name):
    data, at = Path(name).read_bytes(), 8
    while at < len(data):
        size, kind = struct.unpack_from(">I4s", data, at)
        yield kind, data[at + 8 : at + 8 + size]
        at += size + 12


def save(name, trailer=b"", **options):
    Image.fromarray(PIXELS).save(name, **options)
    Path(name).write_bytes(Path(name).read_bytes() + trailer)
    return name


THUMBNAIL_XMP = xmp(
    'xmlns:xap="http://ns.adobe.com/xap/1.0/" xmlns:g="http://ns.adobe.com/xap/1.0/g/img/"',
    f'<xap:Thumbnails><rdf:Alt><rdf:li g:image="{PREVIEW_TEXT}"/></rdf:Alt></xap:Thumbnails>',
)
GOOGLE_XMP = xmp(f'xmlns:GImage="{GOOGLE}image/" GImage:Data="{base64.b64encode(BARE_PREVIEW).decode()}"', title="")
RESOURCES = resource(0x040C, bytes(28) + BARE_PREVIEW) + resource(0x0404, dataset(120, b"Quay") + dataset(202, PREVIEW))
# The file's name, the options with which it is saved, and text next to the preview that must survive.
HIDING_PLACES = {
    "EXIF thumbnail": ("a.jpg", {"exif": camera_exif()}, NOTICE),
    "uncompressed EXIF thumbnail": ("a.png", {"exif": camera_exif(">", thumbnail=BARE_PREVIEW)}, NOTICE),
    "maker note": ("a.webp", {"exif": camera_exif(in_note=PREVIEW)}, b"model ten"),
    "Minolta's maker note": ("a.jpg", {"exif": camera_exif(in_note=b"\2" + PREVIEW[1:])}, b"model ten"),
    "XMP thumbnail": ("a.webp", {"xmp": THUMBNAIL_XMP}, b"Harbour"),
    "a private XMP property": ("a.avif", {"xmp": xmp(f'xmlns:z="urn:z" z:Before="{PREVIEW_TEXT}"')}, b"Harbour"),
    "damaged XMP": ("a.jpg", {"xmp": THUMBNAIL_XMP[:-9]}, b""),
    "extended XMP": ("a.jpg", {"xmp": xmp(), "extra": extension(GOOGLE_XMP)}, b"Harbour"),
    "Photoshop resources": ("a.jpg", {"extra": segment(0xED, b"Photoshop 3.0\0" + RESOURCES)}, b""),
    "JFIF thumbnail": ("a.jpg", {"extra": segment(0xE0, b"JFXX\0\x10" + PREVIEW)}, b""),
    "JPEG comment": ("a.jpg", {"comment": base64.b64encode(PREVIEW)}, b""),
    "JPEG trailer": ("a.jpg", {"trailer": PREVIEW}, b""),
    "PNG text": (
        "a.png",
        {"pnginfo": png_info((b"tEXt", b"was\0data:image/jpeg;base64," + PREVIEW_TEXT.encode()))},
        b"",
    ),
    "PNG raw EXIF": ("a.png", {"pnginfo": png_info(raw_profile("exif", camera_exif()))}, NOTICE),
    "PNG raw XMP": ("a.png", {"pnginfo": png_info(raw_profile("xmp", THUMBNAIL_XMP))}, b"Harbour"),
    "PNG raw resources": ("a.png", {"pnginfo": png_info(raw_profile("8bim", RESOURCES))}, b""),
    "private PNG chunk": ("a.png", {"pnginfo": png_info((b"prVw", zlib.compress(PREVIEW)))}, b""),
    "TIFF tags": ("a.tif", {"tiffinfo": {700: THUMBNAIL_XMP, 34377: RESOURCES}}, b"Harbour"),
}


def shows_preview(name):
    """Return whether a file has the middle of either preview in any form in which these tests hide it."""
    data = Path(name).read_bytes()
    if name.endswith(".png"):
        data += "".join(Image.open(name).text.values()).encode().replace(b"\n", b"")
        profiles = [text.split("\n", 3)[3] for key, text in Image.open(name).text.items() if key.startswith("Raw")]
        data += bytes.fromhex("".join(profiles))
    data += data.replace(b"&#xA;", b"").replace(b"\n", b"").replace(b" ", b"")
    pieces = (PREVIEW[630:660], BARE_PREVIEW[90:120])
    forms = [form for piece in pieces for form in (piece, base64.b64encode(piece), piece.hex().encode())]
    return any(form in data for form in [*forms, zlib.compress(PREVIEW)])


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_no_output_holds_a_preview(place):
    name, options, neighbour = HIDING_PLACES[place]
    assert shows_preview(save(name, **options))
    for output in copies(name):
        assert not shows_preview(output), output
        assert neighbour in Path(output).read_bytes(), output


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "GIF", "WEBP", "BMP", "TIFF", "AVIF", "JPEG2000"])
def test_a_picture_is_found_in_any_encoding(kind):
    data = encoded(kind)
    forms = [data, data.hex().encode(), base64.urlsafe_b64encode(data), base64.b64encode(zlib.compress(data))]
    assert all(holds_picture(b"saved" + form) for form in forms)


def test_other_data_is_not_taken_for_a_picture():
    noise = np.random.default_rng(0).bytes(50_000)
    prose = b"Converted from GIF89a to PNG, and then from that to a JPEG."
    assert not any(map(holds_picture, (noise, base64.b64encode(noise), prose, camera_exif()[:2000])))


def test_exif_without_a_thumbnail_is_kept_byte_for_byte():
    block = camera_exif()[:2006].rstrip(b"\0").replace(struct.pack("<I", 2000), bytes(4))
    assert all(block[6:] in Path(name).read_bytes() for name in copies(save("a.jpg", exif=block), OUTPUTS[:3]))


@pytest.mark.parametrize("order", "<>")
def test_a_maker_notes_offsets_stay_valid_also_through_a_tiff(order):
    outputs = [*copies(save("a.jpg", exif=camera_exif(order))), *copies("b.tif", ["c.jpg"])]
    for name in outputs:
        image = Image.open(name)
        block = Path(name).read_bytes() if name == "b.tif" else image.info["exif"].removeprefix(b"Exif\0\0")
        note = image.getexif().get_ifd(34665)[37500]
        (offset,) = struct.unpack_from(order + "I", note, 10)
        assert block[offset : offset + 9] == b"model ten" and NOTICE in block, name


@pytest.mark.parametrize("orientation", range(2, 9))
def test_sizes_and_positions_describe_the_upright_photo(orientation):
    area = 'xmlns:stArea="urn:a" stArea:x="0.25" stArea:y="0.25" stArea:w="0.5" stArea:h="0.125"'
    packet = xmp(f'xmlns:tiff="urn:t" tiff:Orientation="{orientation}" tiff:ImageWidth="24"', f"<dc:area {area}/>")
    copies(save("a.jpg", exif=camera_exif(orientation=orientation), xmp=packet), ["b.jpg"])
    marked = Image.new("L", (24, 16))
    marked.paste(255, (1, 3, 11, 5))  # The subject area of the EXIF.
    marked.getexif()[274] = orientation
    left, top, right, bottom = (upright := ImageOps.exif_transpose(marked)).getbbox()
    image = Image.open("b.jpg")
    photo, root = image.getexif().get_ifd(34665), ElementTree.fromstring(image.info["xmp"])
    assert image.getexif()[274] == 1 and (photo[40962], photo[40963]) == image.size == upright.size
    assert photo[37396] == ((left + right) / 2, (top + bottom) / 2, right - left, bottom - top)
    assert root[0][0].attrib == {"{urn:t}Orientation": "1", "{urn:t}ImageWidth": str(image.width)}
    centre = [float(root[0][0][1].get(f"{{urn:a}}{axis}")) for axis in "xy"]
    assert np.multiply(centre, image.size).tolist() == list(photo[37396][:2])


@pytest.mark.parametrize("options", [{"bigtiff": True}, {"byteorder": ">"}, {"imagej": True}, {"description": "Dock"}])
def test_exif_is_added_to_a_stack_without_harming_it(options):
    picture, stack = read_picture(Path(save("a.jpg", exif=camera_exif()))), PIXELS.reshape(6, 8, 24)
    with open("b.tif", "w+b") as file:
        tifffile.imwrite(file, stack, metadata={"axes": "ZYX"}, **options)
        tiff_metadata.append_exif(file, picture)
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.series[0].axes == "ZYX" and np.array_equal(tiff.asarray(), stack)
        assert tiff.pages[0].tags["ExifTag"].value["PixelXDimension"] == 24
        assert tiff.pages[0].description.startswith(options.get("description", ""))


def test_captions_go_through_png_and_tiff():
    copies(save("a.jpg", extra=segment(0xED, b"Photoshop 3.0\0" + RESOURCES)), ["b.png"])
    copies("b.png", ["c.tif"])
    copies("c.tif", ["d.jpg"])
    assert IptcImagePlugin.getiptcinfo(Image.open("d.jpg")) == {(2, 120): b"Quay"}
    assert tifffile.TiffFile("c.tif").pages[0].tags[33723].value == dataset(120, b"Quay")


def test_long_xmp_becomes_valid_extended_xmp_and_one_packet_again():
    history = "<dc:history>" + "a long step; " * 6000 + "</dc:history>"
    copies(save("a.webp", xmp=xmp(elements=history)), ["b.jpg"])
    image = Image.open("b.jpg")
    parts = [data.removeprefix(EXTENSION_PREFIX) for _, data in image.applist if data.startswith(EXTENSION_PREFIX)]
    digest = hashlib.md5(b"".join(part[40:] for part in parts)).hexdigest().upper().encode()
    assert len(parts) == 2 and parts[0].startswith(digest) and digest in image.info["xmp"]
    assert b"Harbour" in image.info["xmp"]
    packet = Image.open(copies("b.jpg", ["c.webp"])[0]).info["xmp"]
    assert history.encode() in packet and packet.count(b"Harbour") == 1 and b"HasExtendedXMP" not in packet


VIDEO = b"\0\0\0\x18ftypmp42" + bytes(40)
MOTION_XMP = xmp(
    f'xmlns:Camera="{GOOGLE}camera/" xmlns:Container="{GOOGLE}container/" Camera:MotionPhoto="1"',
    "<Container:Directory><rdf:Seq><rdf:li>MotionPhoto</rdf:li></rdf:Seq></Container:Directory>",
)


@pytest.mark.parametrize(
    ("name", "options", "lost"),
    [
        ("a.jpg", {"xmp": MOTION_XMP, "trailer": VIDEO}, "embedded video"),
        ("a.jpg", {"xmp": xmp(), "trailer": b"MotionPhoto_Data" + VIDEO}, "embedded video"),
        ("a.heic", {"xmp": MOTION_XMP}, "embedded video"),
        ("a.jpg", {"xmp": xmp(), "extra": segment(0xE1, b"FLIR\0\1\0\0FFF\0" + BARE_PREVIEW)}, "thermal data"),
        ("a.jpg", {"xmp": xmp(f'xmlns:d="{GOOGLE}depthmap/" d:Near="1"')}, "depth map"),
    ],
)
def test_dropped_companions_are_named_and_no_longer_announced(osga, name, options, lost):
    if name == "a.heic":
        pillow_heif.from_pillow(Image.fromarray(PIXELS)).save(name, **options)
    else:
        save(name, **options)
    status, _, errors = osga("deblur", name, *UNCHANGED, "-o", "b.jpg")
    assert status == 0 and errors.endswith(f"input's {lost}\n")
    (description,) = ElementTree.fromstring(Image.open("b.jpg").info["xmp"])[0]
    assert not description.attrib and [child.text for child in description] == ["Harbour"]


def test_a_pngs_chunks_are_kept_as_they_are():
    keys = (b"gamma", b"transparency", b"xmp", b"exif", b"icc_profile", b"dpi", b"interlace")
    chunks = [(b"tEXt", key + b"\0" + b"2.2") for key in keys] + [
        (b"tEXt", b"gamma\0a second one"),
        (b"iTXt", "Title\0\0\0de\0Titel\0Größe".encode()),
        (b"cICP", bytes([1, 1, 0, 0])),
        (b"cHRM", struct.pack(">8I", *range(20000, 60000, 5000))),
        (b"bKGD", struct.pack(">3H", 10, 200, 255)),
        (b"myTg", b"private"),
    ]
    written = set(png_chunks(save("a.png", pnginfo=png_info(*chunks))))
    assert np.array_equal(read_picture(Path("a.png")).pixels, PIXELS) and len(written) >= len(chunks)
    assert set(png_chunks(copies("a.png", ["b.png"])[0])) == written


def in_srgb(name):
    image = Image.open(name)
    profile = ImageCms.ImageCmsProfile(io.BytesIO(image.info["icc_profile"]))
    return np.asarray(ImageCms.profileToProfile(image, profile, ImageCms.createProfile("sRGB"))).astype(int)


def test_a_pngs_narrow_range_and_primaries_hold_in_other_formats():
    copies(save("a.png", pnginfo=png_info((b"cICP", bytes([1, 13, 0, 0])))), ["b.webp"])
    assert np.abs(in_srgb("b.webp") - ((PIXELS - 16.0) * 255 / 219).clip(0, 255)).mean() < 1
    red_and_blue_swapped = struct.pack(">8I", 31270, 32900, 15000, 6000, 30000, 60000, 64000, 33000)
    copies(save("c.png", pnginfo=png_info((b"cHRM", red_and_blue_swapped))), ["d.webp"])
    assert np.abs(in_srgb("d.webp") - PIXELS[..., ::-1]).mean() < 1
