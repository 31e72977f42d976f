"""Computer graphics, exact to the pixel: codes, screenshots, gradients, pixel art and dithering.

No lens has blurred them, so the networks must learn to leave them alone. Each is (side, side, 3) bytes.
"""

from collections.abc import Callable

import matplotlib
import numpy as np
from PIL import Image, ImageDraw

from restoration.training.drawings import DRAWINGS, drawn, font, random_colour, words


def _blocks(cells: np.ndarray, size: int, side: int, ground: np.ndarray) -> np.ndarray:
    """Return the (rows, columns, 3) cells enlarged to squares of that size, in the middle of a plain ground."""
    picture = np.broadcast_to(ground, (side, side, 3)).copy()
    enlarged = cells.repeat(size, 0).repeat(size, 1)[:side, :side]
    inside = slice((side - len(enlarged)) // 2, (side + len(enlarged)) // 2)
    picture[inside, inside] = enlarged
    return picture.astype(np.uint8)


def _matrix_code(rng: np.random.Generator, side: int) -> np.ndarray:
    size, tones = int(rng.integers(2, 12)), np.array([[0] * 3, [255] * 3])
    if rng.random() < 0.4:
        tones = np.array([random_colour(rng, 0, 60, 5), random_colour(rng, 190, 255, 5)])
    return _blocks(tones[rng.integers(2, size=(int(side * rng.uniform(0.5, 1)) // size,) * 2)], size, side, tones[1])


def _pixel_art(rng: np.random.Generator, side: int) -> np.ndarray:
    size, palette = int(rng.integers(2, 10)), rng.integers(0, 256, (int(rng.integers(2, 12)), 3))
    palette = 255 * (palette > 127) if rng.random() < 0.3 else palette
    coarse = Image.fromarray(rng.random((side // size // int(rng.integers(1, 5)),) * 2, np.float32))
    levels = np.asarray(coarse.resize((side // size,) * 2)).clip(0, 0.999)
    return _blocks(palette[(levels * len(palette)).astype(int)], size, side, palette[0])


def _gradient(rng: np.random.Generator, side: int) -> np.ndarray:
    """Return a linear, radial, conical or wavy run of colours. It is smooth, but not because of any blur."""
    down, across = np.indices((side, side)) / side - rng.uniform(0.3, 0.7, (2, 1, 1))
    radius, slope = np.hypot(down, across), rng.normal(size=2)
    ramp = slope[0] * down + slope[1] * across
    waves = 0.5 + 0.5 * np.sin(rng.uniform(5, 50) * (ramp + rng.uniform(0, 0.3) * np.sin(rng.uniform(2, 9) * across)))
    runs = ramp + 0.5, 2 * radius, np.arctan2(down, across) / (2 * np.pi) + 0.5, waves
    scale = matplotlib.colormaps[str(rng.choice(["hsv", "hsv", "gray", "inferno", "viridis", "cool", "twilight"]))]
    colours = scale.resampled(2048)(runs[rng.integers(len(runs))].clip(0, 1))[..., :3]
    if rng.random() < 0.5:
        colours += (rng.integers(2) - colours) * (1 - 2 * radius).clip(0)[..., None]
    if rng.random() < 0.5:
        colours[radius > rng.uniform(0.3, 0.55)] = rng.choice([0, 1, rng.random()])
    return np.rint(255 * colours).astype(np.uint8)


def _screenshot(rng: np.random.Generator, side: int) -> np.ndarray:
    """Return flat panels with small text, which is anti-aliased or not, over a plain ground or a gradient."""
    ground = _gradient(rng, side) if rng.random() < 0.3 else np.full((side, side, 3), rng.integers(256), np.uint8)
    screen = Image.fromarray(ground)
    pen = ImageDraw.Draw(screen)
    pen.fontmode = str(rng.choice(["L", "L", "1"]))
    for _ in range(rng.integers(2, 9)):
        (left, top), (width, height) = rng.uniform(-0.1, 0.8, 2) * side, rng.uniform(0.1, 0.8, 2) * side
        tones = [random_colour(rng, 200, 280, 8), random_colour(rng, -20, 70, 8)]
        (paper, ink), size = tones[:: rng.choice([1, 1, -1])], int(rng.integers(9, 22))
        pen.rounded_rectangle((left, top, left + width, top + height), int(rng.integers(9)), paper, random_colour(rng))
        for row in np.arange(top + 4, top + height - size, 1.5 * size):
            pen.text((left + 6, row), words(rng, int(width / size / 3) + 1), ink, font(int(rng.integers(3)), size))
    return np.asarray(screen)


def _one_bit(rng: np.random.Generator, side: int) -> np.ndarray:
    """Return a drawing in black and white, by a threshold or by dithering."""
    drawing = Image.fromarray(drawn(str(rng.choice(["page", *DRAWINGS])), rng, side))
    dither = Image.Dither.FLOYDSTEINBERG if rng.random() < 0.5 else Image.Dither.NONE
    return np.asarray(drawing.convert("L").convert("1", dither=dither).convert("RGB"))


_GRAPHICS: tuple[Callable[[np.random.Generator, int], np.ndarray], ...] = (
    _matrix_code,
    _pixel_art,
    _gradient,
    _gradient,
    _screenshot,
    _one_bit,
)


def graphic(rng: np.random.Generator, side: int) -> np.ndarray:
    """Return a graphic of a random kind."""
    return _GRAPHICS[rng.integers(len(_GRAPHICS))](rng, side)
