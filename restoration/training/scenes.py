"""Sharp training patches, cut from a folder of photos and from generated drawings."""

from pathlib import Path

import numpy as np
from PIL import Image

from restoration.errors import InputError
from restoration.training.drawings import drawn

_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".tif", ".tiff")
_SCALES = (1.0, 0.75, 0.5, 0.35)  # Shrinking hides a photo's own softness and noise.
_SMALLEST_SIDE = 160
_SCANNED_SHARE = 0.25  # Of the drawings.
_DRAWN_KINDS = "page", "facade", "shapes", "pattern", "page", "bar codes", "matrix code"
_DRAWINGS, _DRAWN_SIDE = 210, 448


class Scenes:
    """The photos of a folder, each at several sizes, and drawings that are made when they are first needed."""

    def __init__(self, folder: Path) -> None:
        self._photos = []
        self._drawings: dict[int, np.ndarray] = {}
        for path in sorted(folder.iterdir()):
            if path.suffix.lower() in _SUFFIXES:
                with Image.open(path) as photo:
                    sizes = [(round(photo.width * scale), round(photo.height * scale)) for scale in _SCALES]
                    colour = photo.convert("RGB")
                self._photos += [
                    np.asarray(colour.resize(size, Image.Resampling.LANCZOS))
                    for size in sizes
                    if min(size) >= _SMALLEST_SIDE
                ]
        if not self._photos:
            raise InputError(f"{folder} holds no photo of at least {_SMALLEST_SIDE} pixels a side")

    def photo(self, rng: np.random.Generator) -> np.ndarray:
        """Return a random photo as (height, width, 3) bytes, turned and mirrored at random."""
        photo = np.rot90(self._photos[rng.integers(len(self._photos))], int(rng.integers(4)))
        return photo[::-1] if rng.random() < 0.5 else photo

    def view(
        self, rng: np.random.Generator, side: int, drawn_share: float = 0.25, drawings: int = _DRAWINGS
    ) -> np.ndarray:
        """Return (side, side, 3) bytes of a photo or, with probability `drawn_share`, of one of the drawings."""
        if rng.random() < drawn_share:
            number = int(rng.integers(drawings))
            if number not in self._drawings:
                kind = _DRAWN_KINDS[number % len(_DRAWN_KINDS)]
                self._drawings[number] = drawn(kind, np.random.default_rng(number), _DRAWN_SIDE)
            view = crop(np.rot90(self._drawings[number], int(rng.choice([0, 0, 1, 2]))), side, rng)
            return _as_scanned(view) if rng.random() < _SCANNED_SHARE else view
        crops: list[np.ndarray] = []
        while len(crops) < 2:
            if min((photo := self.photo(rng)).shape[:2]) >= side:
                crops.append(crop(photo, side, rng))
        return max(crops, key=_busyness)

    def patch(self, rng: np.random.Generator, side: int, drawn_share: float = 0.0) -> np.ndarray:
        """Return a (3, side, side) patch on [0, 1] with a random gamma. Of two crops it is the more detailed."""
        is_drawn = drawn_share and rng.random() < drawn_share
        crops = [self.view(rng, side, 1.0) if is_drawn else crop(self.photo(rng), side, rng) for _ in range(2)]
        busier = max(crops, key=_busyness)
        channels = busier.transpose(2, 0, 1)[rng.permutation(3) if rng.random() < 0.3 else slice(None)]
        return np.ascontiguousarray(channels / np.float32(255)) ** np.float32(log_uniform(rng, 0.65, 1.5))


def _as_scanned(view: np.ndarray) -> np.ndarray:
    """Return the view stretched as a scanner would, so that ink is black and most of the page is white."""
    black, white = np.quantile(view, (0.01, 0.5))
    return view if white - black < 60 else (255 * ((view - black) / (white - black)).clip(0, 1)).astype(np.uint8)


def _busyness(pixels: np.ndarray) -> float:
    return np.abs(np.diff(pixels[::2, ::2, 1].astype(np.int16))).mean()


def crop(photo: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
    top, left = (rng.integers(size - side + 1) for size in photo.shape[:2])
    return photo[top : top + side, left : left + side]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
