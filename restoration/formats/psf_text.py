"""Read a PSF from text, as people type it and as spreadsheets, pandas, R, MATLAB and NumPy save it.

Titles and the labels of rows and columns are removed. If the text has two reasonable readings, the error names both.
"""

import itertools
import re

import numpy as np

from restoration.errors import InputError, warn
from restoration.formats.psf_cells import Row, check_commas, is_number, read_numbers, read_rows, value_of

# What programs write for a number that is missing or too wide. Such a cell is neither a title nor a label.
_FAILED_NUMBER = re.compile(r"(?i)[-+]?(na|n/a|nan|inf|null|none)|#.*|[-+$€£(]?\d.*|")


def read_text(data: bytes) -> np.ndarray:
    """Return the weights in a text file, as (height, width) or, if it sets planes apart, as (depth, height, width)."""
    rows, separator = read_rows(data)
    start = next((index for index in range(len(rows)) if not _is_title(rows[index], rows[-1])), len(rows))
    if start == len(rows):
        raise InputError("it holds no rows of numbers")
    header, rows = rows[start - 1] if start else None, rows[start:]
    rows, is_labelled = _without_labels(_without_blank_columns(rows, separator), header)
    _check_cells(rows)
    if separator == "," and header is None and not is_labelled:
        check_commas(rows)
    weights = read_numbers(rows, separator)
    if not is_labelled:
        _check_for_numbering(rows, weights)
    return _as_planes(weights, [row.line for row in rows])


def _is_word(cell: str) -> bool:
    """Return whether a cell is text, and not a number, a failed number or a blank."""
    return not is_number(cell) and not _FAILED_NUMBER.fullmatch(cell)


def _is_title(row: Row, last: Row) -> bool:
    """Return whether a line above the numbers is a title or a header. `last` is the file's last row."""
    words, filled = sum(map(_is_word, row.cells)), sum(map(bool, row.cells))
    if not any(map(is_number, row.cells)):
        return bool(words)
    is_like_last = filled >= sum(map(bool, last.cells)) and any(map(is_number, last.cells))
    return words > 1 or (words == 1 and not is_like_last)


def _without_blank_columns(rows: list[Row], separator: str) -> list[Row]:
    """Return the rows without the empty columns beside the table, nor those of tabs that only align it."""
    width = max(len(row.cells) for row in rows)
    used = [column for column in range(width) if any(row.cells[column : column + 1] > [""] for row in rows)]
    kept = used if separator == "\t" or not used else range(used[0], used[-1] + 1)
    return [Row(line, [cells[column] for column in kept if column < len(cells)]) for line, cells in rows]


def _are_evenly_spaced(cells: list[str]) -> bool:
    """Return whether the cells are numbers that rise or fall in equal steps, as indices and coordinates do."""
    if len(cells) < 3 or not all(map(is_number, cells)):  # Any two numbers are evenly spaced, so those must count.
        return _counts_from(cells) is not None
    steps = np.diff([value_of(cell, "," if "," in cell else ".") for cell in cells])
    return bool(steps.all() and np.allclose(steps, steps[:1], rtol=0.02, atol=0))  # Coordinates may be rounded.


def _without_labels(rows: list[Row], header: Row | None) -> tuple[list[Row], bool]:
    """Return the rows without the labels of rows and columns, and whether there were any that are beyond doubt."""
    corner, width = rows[0].cells[0], len(rows[-1].cells)
    side = [row.cells[0] for row in rows]
    # pandas and spreadsheets number both axes, and leave the corner blank or give it a name.
    has_corner = not corner or (_is_word(corner) and not all(map(_is_word, side)))
    top = rows[0].cells if len(rows[0].cells) == width - 1 else rows[0].cells[1:] if has_corner else []
    are_labels = _are_evenly_spaced(side[1:]) or all(map(_is_word, side[1:]))
    if top and len(rows) > 2 and _are_evenly_spaced(top) and are_labels:
        return [Row(line, cells[1:]) for line, cells in rows[1:]], True
    # R names the columns, and gives no name to the column of row numbers.
    named = [] if header is None else [cell for cell in header.cells if cell]
    named = named if all(map(_is_column_name, named)) else []
    if width > 1 and (all(map(_is_word, side)) or (len(named) == width - 1 and _counts_from(side) is not None)):
        return [Row(line, cells[1:]) for line, cells in rows], True
    if header and len(named) > width > 1:
        raise InputError(f"line {header.line} names {len(named)} columns, but only {width} hold numbers")
    return rows, False


def _is_column_name(cell: str) -> bool:
    """Return whether a header's cell looks like a name that a program gives a column, such as V1, X2 or [,3]."""
    return bool(re.fullmatch(r"\D+\d+\]?|\w", cell))


def _counts_from(cells: list[str]) -> int | None:
    """Return the first number if the cells count up in ones from 0, from 1, or about a central 0; else return None."""
    for first in (0, 1, -(len(cells) // 2)):
        if cells == [str(number) for number in range(first, first + len(cells))]:
            return first
    return None


def _check_cells(rows: list[Row]) -> None:
    """Raise an InputError unless the rows are equally long and hold only numbers."""
    for line, cells in rows:
        for column, cell in enumerate(cells, 1):
            if not cell:
                raise InputError(
                    f"line {line} has a blank in column {column}, which is ambiguous: it could be a zero or a missing "
                    "value; write the number"
                )
            if not is_number(cell):
                raise InputError(f"line {line} has {cell[:40]!r} where a number should be")
        if len(cells) != len(rows[0].cells):
            raise InputError(f"line {line} has {len(cells)} numbers, but line {rows[0].line} has {len(rows[0].cells)}")


def _check_for_numbering(rows: list[Row], weights: np.ndarray) -> None:
    """Raise an InputError if the first row or column may hold indices or coordinates rather than weights."""
    height, width = weights.shape
    if width == 3 and height >= 4:
        xs, ys = (np.unique(column) for column in weights.T[:2])
        if min(len(xs), len(ys)) > 1 and len(np.unique(weights[:, :2], axis=0)) == height == len(xs) * len(ys):
            raise InputError("it looks like a list of x, y and weight; save the weights as a grid, one line a row")
    top, side = rows[0].cells, [row.cells[0] for row in rows]
    if min(height, width) > 3 and _are_evenly_spaced(top[1:]) and _are_evenly_spaced(side[1:]) and top[0] == "0":
        raise InputError(
            f"line {rows[0].line} and the first column are ambiguous: they could be row and column numbers, or "
            "weights; remove them, or leave their corner blank"
        )
    doubts = (f"line {rows[0].line} could hold column numbers", "the first column could hold row numbers")
    for cells, doubt in zip((top, side), doubts, strict=True):
        if min(height, width) < 2 or (first := _counts_from(cells)) is None or height == width == 2:
            continue
        if height == width and first == 1 and not (weights % 1).any():  # Typed kernels often start 1 2 3.
            warn(f"in the PSF's file, {doubt}; they were taken for weights, since the table is square with them")
        else:
            raise InputError(
                f"it is ambiguous: {doubt} or weights; remove them or, if they are weights, write {first} as {first}.0"
            )


def _as_planes(weights: np.ndarray, lines: list[int]) -> np.ndarray:
    """Return the weights as a stack if blank or comment lines divide them into equal blocks of several rows."""
    starts = [0, *(index for index in range(1, len(lines)) if lines[index] > lines[index - 1] + 1)]
    heights = {end - start for start, end in itertools.pairwise([*starts, len(lines)])}
    if len(starts) == 1 or len(heights) > 1 or heights == {1}:
        return weights
    planes = weights.reshape(len(starts), -1, weights.shape[1])
    if planes.shape[1] != planes.shape[2]:
        raise InputError(
            f"the gap before line {lines[starts[1]]} is ambiguous: it could set planes apart, or be a stray blank "
            "line; remove it, or save a stack as .npy or TIFF"
        )
    return planes
