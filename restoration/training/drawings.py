"""Drawn scenes: text, codes, facades, patterns and heaps of shapes. They teach that repetition is not blur."""

import functools
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

_FINER = 2  # Scenes are drawn this many times too large and then reduced, which smooths edges as a lens does.
_FACES = ("DejaVuSans", "DejaVuSans-Bold", "DejaVuSerif", "DejaVuSansMono", "DejaVuSerif-Italic", "STIXGeneral")
_LETTERS = list("eeeetttaaooiinnsshhrrdlucmwfgypbvk" + "ABEKMRSTX0123456789,.")

Colour = tuple[int, ...]


@functools.cache
def font(number: int, size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(
        Path(matplotlib.get_data_path(), "fonts/ttf", f"{_FACES[number % len(_FACES)]}.ttf"), size
    )


def words(rng: np.random.Generator, count: int) -> str:
    return " ".join("".join(rng.choice(_LETTERS, size)) for size in rng.integers(1, 10, count))


def random_colour(rng: np.random.Generator, low: float = 0, high: float = 255, tint: float = 30) -> Colour:
    return tuple((rng.uniform(low, high) + rng.normal(0, tint, 3)).clip(0, 255).astype(int).tolist())


def _page(rng: np.random.Generator, pen: ImageDraw.ImageDraw, side: int) -> None:
    paper, ink = random_colour(rng, 170, 260, 6), random_colour(rng, 0, 80, 10)
    paper, ink = (ink, paper) if rng.random() < 0.1 else (paper, ink)
    pen.rectangle((0, 0, side, side), paper)
    size = round(_FINER * 11 * 4 ** rng.random() ** 1.5)
    face, is_ruled, share = font(int(rng.integers(99)), size), rng.random() < 0.3, rng.uniform(0.5, 1.3)
    for top in np.arange(0, side, size * rng.uniform(1.15, 1.9)):
        if is_ruled:
            pen.line((0, top + size, side, top + size), (110, 130, 170), _FINER)
        if rng.random() < share:
            pen.text((rng.uniform(0, size), top), words(rng, int(rng.integers(3, side // size + 4))), ink, face)


def _bar_codes(rng: np.random.Generator, pen: ImageDraw.ImageDraw, side: int) -> None:
    _shapes(rng, pen, side)
    for _ in range(5):
        (left, top), unit, ink = (
            rng.uniform(-0.1, 0.8, 2) * side,
            _FINER * rng.uniform(1.5, 6),
            random_colour(rng, 0, 50, 4),
        )
        edges, bottom = left + unit * (4 + rng.integers(1, 5, 40).cumsum()), top + side * rng.uniform(0.1, 0.35)
        pen.rectangle((left, top - 4 * unit, edges[-1] + 4 * unit, bottom + 12 * unit), random_colour(rng, 200, 255, 4))
        for start, stop in edges.reshape(-1, 2):
            pen.rectangle((start, top, stop - 1, bottom), ink)
        pen.text((edges[0], bottom + unit), words(rng, 3), ink, font(3, round(8 * unit)))


def _matrix_code(rng: np.random.Generator, pen: ImageDraw.ImageDraw, side: int) -> None:
    pen.rectangle((0, 0, side, side), random_colour(rng, 180, 255, 4))
    unit, ink, border = _FINER * rng.uniform(4, 14), random_colour(rng, 0, 60, 4), side * rng.uniform(0.1, 0.3)
    count = int((side - 2 * border) / unit)
    for left, top in border + unit * np.argwhere(rng.random((count, count)) < 0.5):
        pen.rectangle((left, top, left + unit, top + unit), ink)


def _pattern(rng: np.random.Generator, pen: ImageDraw.ImageDraw, side: int) -> None:
    """Draw stripes or a lattice, as a fence or a fabric has, over a plain ground or over shapes."""
    if rng.random() < 0.6:
        _shapes(rng, pen, side)
    period, colour = _FINER * 5 * 8 ** rng.random(), random_colour(rng)
    width, slant = max(round(period * rng.uniform(0.1, 0.5)), 1), side * rng.choice([0, rng.uniform(0, 1)])
    for way in (1, -1)[: rng.integers(1, 3)]:
        for start in np.arange(-side, 2 * side, period):
            pen.line((start, 0, start + way * slant, side), colour, width)


def _facade(rng: np.random.Generator, pen: ImageDraw.ImageDraw, side: int) -> None:
    pen.rectangle((0, 0, side, side), random_colour(rng, 60, 230, 15))
    (across, down), (wide, tall) = _FINER * 8 * 10 ** rng.random(2), rng.uniform(0.3, 0.95, 2)
    glass, frame, variety = np.array(random_colour(rng, 10, 200, 15)), random_colour(rng), rng.uniform(0, 30)
    stagger = across / 2 * (rng.random() < 0.25)
    for row, top in enumerate(np.arange(0, side, down)):
        for left in np.arange(-stagger * (row % 2), side, across):
            pane = tuple((glass + rng.normal(0, variety)).clip(0, 255).astype(int).tolist())
            pen.rectangle((left, top, left + wide * across, top + tall * down), pane, frame, int(across // 14))


def _shapes(rng: np.random.Generator, pen: ImageDraw.ImageDraw, side: int) -> None:
    """Draw ever smaller shapes that occlude each other, as in the dead-leaves model of natural scenes."""
    for size in np.sort(side * 0.008 * rng.uniform(1e-4, 1, 900) ** -0.55)[::-1]:
        (left, top), kind, colour = rng.uniform(0, side, 2) - size / 2, rng.random(), random_colour(rng)
        box = (left, top, left + size * rng.uniform(0.3, 1.5), top + size * rng.uniform(0.3, 1.5))
        if kind < 0.4:
            pen.ellipse(box, colour)
        elif kind < 0.7:
            pen.rectangle(box, colour)
        elif kind < 0.9:
            pen.polygon(((left, top) + size * rng.random((3, 2))).ravel().tolist(), colour)
        else:
            pen.line(
                ((left, top) + 6 * size * rng.normal(size=(2, 2))).ravel().tolist(), colour, int(rng.integers(1, 6))
            )


DRAWINGS: dict[str, Callable[[np.random.Generator, ImageDraw.ImageDraw, int], None]] = {
    "page": _page,
    "bar codes": _bar_codes,
    "matrix code": _matrix_code,
    "facade": _facade,
    "pattern": _pattern,
    "shapes": _shapes,
}


def drawn(kind: str, rng: np.random.Generator, side: int) -> np.ndarray:
    """Return one of `DRAWINGS` as (side, side, 3) bytes, seen square on or from an angle, in uneven light."""
    large = round(1.3 * _FINER * side)
    sheet = Image.new("RGB", (large, large), random_colour(rng))
    DRAWINGS[kind](rng, ImageDraw.Draw(sheet), large)
    corners = large * (np.array([[0, 0], [0, 1], [1, 1], [1, 0]]) * 0.76 + 0.12)
    corners += large * rng.uniform(-0.12, 0.12, (4, 2)) * rng.choice([0, 0.2, 1])
    seen = sheet.transform((_FINER * side,) * 2, Image.Transform.QUAD, corners.ravel(), Image.Resampling.BILINEAR)
    pixels = np.asarray(seen.resize((side, side), Image.Resampling.LANCZOS), np.float32)
    light = Image.fromarray(1 - rng.uniform(0, 0.35) * rng.random((3, 3), np.float32)).resize((side, side))
    return (pixels * np.asarray(light)[..., None]).clip(0, 255).astype(np.uint8)
