"""Split the text of a PSF file into cells, and read the cells as numbers in the file's own notation."""

import contextlib
import csv
import re
import unicodedata
from typing import NamedTuple

import charset_normalizer
import numpy as np

from restoration.errors import InputError

# A spreadsheet's #DIV/0! is no comment, and neither is the sign of a percentage.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])|//|^\s*%|\s%(?=\s*[^\W\d])).*")
_QUOTED = re.compile(r'"[^"]*"')
_GAP_BETWEEN_NUMBERS = re.compile(r'[\d%."]\s+[-+\d."]')
_SPACE_BETWEEN_NUMBERS = re.compile(r"[\d.] +(?!\d{3}\b)[-+\d.]")  # A space before three digits may mark thousands.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]


class Row(NamedTuple):
    """The cells of one line."""

    line: int  # It counts from 1.
    cells: list[str]


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and this mark, a space or ' between its thousands."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][-+]?\d+)?( ?%|/[1-9]\d*)?")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def value_of(cell: str, decimal: str) -> float:
    """Return the value of a number, a percentage or a fraction that is written with this decimal mark."""
    digits, _, denominator = cell.lower().replace("%", "/100").partition("/")
    digits = re.sub(rf"[^-+\ded{decimal}]", "", digits).replace(decimal, ".").replace("d", "e")
    return float(digits) / float(denominator or 1)


def read_rows(data: bytes) -> tuple[list[Row], str]:
    """Return the lines of a file that hold more than blanks and comments, and the separator of their cells."""
    text = str(charset_normalizer.from_bytes(data, threshold=1, cp_isolation=_ENCODINGS).best() or "")
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    text = re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", text)  # These marks are invisible in an editor.
    lines = {number: _COMMENT.sub("", line) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1)}
    lines = {number: line for number, line in lines.items() if line.strip(",;|\t \"'")}
    if all(line.count(";") == line.rstrip().endswith(";") for line in lines.values()):  # MATLAB ends rows so.
        lines = {number: line.replace(";", "") for number, line in lines.items()}
    separator, rows = _separator(list(lines.values())), []
    for number, line in lines.items():
        line = " ".join(line.split()) if separator == " " else line
        cells = [line]
        with contextlib.suppress(csv.Error):  # The line then counts as one cell that is no number.
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        rows.append(Row(number, [cell.strip().lstrip("=").strip("\"'").strip() for cell in cells]))
    return rows, separator


def _separator(lines: list[str]) -> str:
    """Return the character between the cells, judged by the lines that hold no words. A space stands for any blanks."""
    lines = [line for line in lines if not re.search(r"(?<![\d.])[^\W\d]", line)] or lines[-1:]
    lines = [_QUOTED.sub('""', line) for line in lines]
    if found := [mark for mark in ";|" if any(mark in line for line in lines)]:
        return found[0]
    if not any(map(_GAP_BETWEEN_NUMBERS.search, lines)) and any("," in line for line in lines):
        return ","
    return "\t" if all("\t" in line and not _SPACE_BETWEEN_NUMBERS.search(line) for line in lines) else " "


def read_numbers(rows: list[Row], separator: str) -> np.ndarray:
    """Return the values of equally long rows, or raise an InputError if their decimal mark is in doubt."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    misfits = {
        decimal: next(((line, cell) for line, cell in cells if not pattern.fullmatch(cell)), None)
        for decimal, pattern in _NUMBERS.items()
    }
    if misfits["."] and misfits[","]:
        (line, cell), (other_line, other) = misfits["."], misfits[","]
        raise InputError(
            f"line {line} has {cell!r} and line {other_line} has {other!r}, which mix decimal commas with decimal "
            "points; use one of them throughout"
        )
    has_marks = {mark: any(mark in cell for _, cell in cells) for mark in ".,"}
    # A file whose cells are separated by commas, and hold none, is from a country that writes decimal points.
    is_plain = not has_marks[","] and (separator == "," or not has_marks["."])
    decimals = ["."] if is_plain else [decimal for decimal in _NUMBERS if not misfits[decimal]]
    first, *others = (np.array([value_of(cell, decimal) for _, cell in cells]) for decimal in decimals)
    # A PSF is scaled to sum to 1, so two readings that differ by one common factor are the same PSF.
    if others and not np.allclose(first * others[0].max(), others[0] * first.max(), rtol=1e-9, atol=0):
        index = int(np.argmax(first != others[0]))
        line, cell = cells[index]
        raise InputError(
            f"line {line} has {cell!r}, which is ambiguous: it could mean {first[index]:g} or {others[0][index]:g}; "
            "write the numbers without thousands separators, or with four decimals"
        )
    return first.reshape(len(rows), -1)


def check_commas(rows: list[Row]) -> None:
    """Raise an InputError if the commas between these cells could as well be the decimal marks of half as many."""
    cells = [cell for row in rows for cell in row.cells]
    wholes, fractions = cells[::2], cells[1::2]
    if len(rows[0].cells) % 2 or not all(re.fullmatch(r"-?\d+", cell) for cell in wholes):
        return
    if not all(re.fullmatch(r"\d+([eE][-+]\d+)?%?", cell) for cell in fractions):
        return
    are_below_one = set(wholes) == {"0"} and fractions.count("0") < len(fractions) / 2
    if len(rows[0].cells) == 2 or are_below_one or any(re.match(r"0\d", cell) for cell in fractions):
        raise InputError(
            f"line {rows[0].line} has '{wholes[0]},{fractions[0]}', which is ambiguous: the comma could be a decimal "
            "mark or a separator; write decimal points, or separate the numbers with spaces"
        )
