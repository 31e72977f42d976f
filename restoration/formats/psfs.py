"""PSFs from images, .npy, .mat and text files."""

import codecs
import re
import unicodedata
from pathlib import Path

import numpy as np

from restoration.errors import InputError
from restoration.formats.picture import check_size
from restoration.formats.reading import NPY_MAGIC, TIFF_MAGIC, first_bytes, load_pixels, open_picture, reading
from restoration.formats.zarr_store import is_zarr

MOST_PSF_SAMPLES = 2**27
_IMAGE_MAGIC = re.compile(rb"\x89PNG|\xff\xd8\xff|RIFF|BM....\0\0|P[1-6]\s", re.DOTALL)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//")  # A spreadsheet's #DIV/0! is no comment.


def read_psf(path: Path) -> np.ndarray:
    with reading(path):
        start = NPY_MAGIC if is_zarr(path) else first_bytes(path)
        if start.startswith(b"MATLAB"):
            return _read_mat(path)
        if not (start.startswith((NPY_MAGIC, *TIFF_MAGIC)) or _IMAGE_MAGIC.match(start)):
            check_size((path.stat().st_size,), MOST_PSF_SAMPLES)
            return _parse_text(unicodedata.normalize("NFKC", _decode(path.read_bytes())))
    picture = open_picture(path)
    with reading(path):
        check_size(picture.shape, MOST_PSF_SAMPLES)
    weights = load_pixels(picture, path).pixels
    # A bare array, or a TIFF of three separate planes, is a volume rather than colour.
    if picture.axes.endswith("S") and not start.startswith(NPY_MAGIC):
        colours = weights[..., : weights.shape[-1] - picture.has_alpha]
        if (colours != colours[..., :1]).any():
            raise InputError(f"the PSF in {path} has colours that differ; one grey PSF serves all channels")
        return colours[..., 0]
    return weights


def _read_mat(path: Path) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            raise InputError("it is a version 7.3 .mat file; save it again with -v7")
    other = ("char", "cell", "struct", "object", "function", "sparse")
    arrays = {name: shape for name, shape, kind in whosmat(path) if kind not in other and np.prod(shape) > 1}
    if len(arrays) != 1:
        raise InputError(f"it must hold exactly one numeric array, but holds {', '.join(arrays) or 'none'}")
    ((name, shape),) = arrays.items()
    check_size(shape, MOST_PSF_SAMPLES)
    weights = loadmat(path, variable_names=[name])[name]
    return np.moveaxis(weights, 2, 0) if weights.ndim == 3 else weights  # MATLAB puts depth last.


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:64]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode("utf-8-sig", errors="replace")  # Only a title can be in another code page.


def _cells(line: str, separator: str | None) -> list[str]:
    cells = [cell.strip().strip("\"'").strip() for cell in line.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def _parse_text(text: str) -> np.ndarray:
    lines = [(number, _COMMENT.split(line)[0]) for number, line in enumerate(text.rstrip("\x1a").splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line.strip().strip(",;\t \"'")]
    # Titles come first and hold a word; the e of an exponent, nan and inf are not words.
    titles = []
    while lines and re.search(r"[^\W\d]", re.sub(r"(?i)(?<=[\d.])e(?=[-+]?\d)|\b(nan|inf)\b", "", lines[0][1])):
        titles.append(lines.pop(0))
    if not lines:
        raise InputError("it holds no rows of numbers")
    body = "\n".join(line for _, line in lines)
    spaced = re.search(r"[\d\"'][^\S\n]+[-+\d\"'.]", body)
    separator = ";" if ";" in body else "," if "," in body and not spaced else None
    if separator == "," and all(re.fullmatch(r"\s*-?0,\d+\s*", line) for _, line in lines):
        raise InputError("its commas could be decimal marks or separators; write decimal points")
    rows = [(number, _cells(line, separator)) for number, line in lines]
    for number, line in titles[-1:]:
        cells = _cells(line, separator)
        if len(cells) >= max(len(rows[0][1]), 2) and [*map(_number, cells)].count(None) == 1:
            rows.insert(0, (number, cells))  # Not a title, but a row with a bad cell.
    while all(cells[0] == "" for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    for number, cells in rows:
        if bad := [cell for cell in cells if _number(cell) is None]:
            raise InputError(f"line {number} has {bad[0]!r} where a number should be")
        if len(cells) != len(rows[0][1]):
            raise InputError(f"line {number} has {len(cells)} numbers, but line {rows[0][0]} has {len(rows[0][1])}")
    weights = np.array([[_number(cell) for cell in cells] for _, cells in rows])
    if weights.shape[1] > 2 and (np.diff(weights[0]) == 1).all() and 0 < weights[1:].sum() < 1.01:
        raise InputError(f"line {rows[0][0]} looks like column numbers; remove it, or start it with #")
    return weights
