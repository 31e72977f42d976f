"""PSFs in images, .npy, .mat and text files."""

import codecs
import re
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np

from restoration.errors import InputError
from restoration.formats import table
from restoration.formats.picture import Picture, check_size
from restoration.formats.pixels.depth import Depth
from restoration.formats.reading import first_bytes, format_of, load_pixels, open_picture, reading
from restoration.formats.safety.atomic import atomic_file
from restoration.formats.writing import nearest_type, write_picture

MOST_PSF_SAMPLES = 2**27
TEXT_SUFFIXES, _FOR_ANY_PSF = (".txt", ".csv"), (".tif", ".tiff", ".npy", ".fits", ".npz")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//")  # A spreadsheet's #DIV/0! is no comment.


def read_psf(path: Path) -> Picture:
    """Its axes are as the file has them, but for alpha, and for grey that was saved as colour."""
    with reading(path):
        if (kind := format_of(path)) is None:
            is_mat = first_bytes(path).startswith(b"MATLAB")
            return _bare(_read_mat(path) if is_mat else _read_text(path))
    picture = open_picture(path)
    with reading(path):
        check_size(picture.shape, MOST_PSF_SAMPLES)
    weights = load_pixels(picture, path).pixels
    if kind is table.NPY:
        return _bare(weights)
    if not picture.axes.endswith("S"):
        return picture
    colours = weights[..., : weights.shape[-1] - picture.has_alpha]
    if (colours != colours[..., :1]).any():
        return replace(picture, pixels=colours, axes=picture.axes.replace("S", "C"))
    return replace(picture, pixels=colours[..., 0], axes=picture.axes[:-1])


def _bare(weights: np.ndarray) -> Picture:
    return Picture(weights, ("Q" * weights.ndim + "YX")[-weights.ndim :])


def write_psf(path: Path, psf: Picture) -> None:
    """So that `read_psf` gives it back; in a format of 8 or 16 bits, with its peak as white."""
    if path.suffix.lower() in TEXT_SUFFIXES:
        with atomic_file(path) as file:
            np.savetxt(file, np.atleast_2d(psf.pixels), "%.9g", "," if path.suffix.lower() == ".csv" else " ")
        return
    dtype = nearest_type(path, psf, np.float32)
    write_picture(path, psf.pixels / (1 if dtype.kind == "f" else psf.pixels.max()), psf, Depth.of(dtype))


def check_psf_format(path: Path, is_plane: bool) -> None:
    suffix = path.suffix.lower()
    able = (*TEXT_SUFFIXES, ".png", *_FOR_ANY_PSF) if is_plane else _FOR_ANY_PSF
    if suffix not in able:
        raise InputError(f"cannot write the PSF to {path}: its name must end in one of {', '.join(able)}")


def _read_text(path: Path) -> np.ndarray:
    check_size((path.stat().st_size,), MOST_PSF_SAMPLES)
    return _parse_text(unicodedata.normalize("NFKC", _decode(path.read_bytes())))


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
