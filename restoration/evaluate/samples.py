"""Clean sample images for experiments, by name. All are on disk once the package is installed."""

import importlib.util
from pathlib import Path

import numpy as np

from restoration.errors import InputError
from restoration.formats.picture import Picture
from restoration.formats.reading import read_picture

_IN_SCIKIT_IMAGE = {
    **{name: f"{name}.png" for name in ("astronaut", "brick", "camera", "cell", "chelsea", "coffee", "coins")},
    **{name: f"{name}.png" for name in ("grass", "gravel", "microaneurysms", "moon", "page", "text")},
    **{name: f"{name}.jpg" for name in ("hubble_deep_field", "retina", "rocket")},
    "cat": "chelsea.png",
    "clock": "clock_motion.png",
    "immunohistochemistry": "ihc.png",
    "motorcycle": "motorcycle_left.png",
}
NAMES = ("barbara", "ridges", *sorted(_IN_SCIKIT_IMAGE))


def ridges(size: int = 256) -> np.ndarray:
    """Return a synthetic whorl with ridges about seven pixels apart, which stands in for a fingerprint."""
    down, across = np.mgrid[:size, :size] - size / 2
    rng = np.random.default_rng(0)
    phase = 2 * np.pi * np.hypot(1.1 * across + 6 * np.sin(down / 35), 0.85 * down + 5 * np.cos(across / 28)) / 7
    for y, x in rng.uniform(-size / 2, size / 2, (size // 8, 2)):
        phase += rng.choice([-1, 1]) * np.arctan2(down - y, across - x)  # Each turn of phase ends a ridge.
    return np.rint(255 * (0.55 + 0.35 * np.tanh(1.2 * np.cos(phase)))).astype(np.uint8)


def load_sample(name: str) -> Picture:
    """Return the sample image with that name, or else the picture in the file of that name."""
    if name == "ridges":
        return Picture(ridges(), "YX")
    if name == "barbara":
        return read_picture(Path(__file__).parent / "sample_data" / "barbara.png")
    if name in _IN_SCIKIT_IMAGE:
        spec = importlib.util.find_spec("skimage")
        assert spec is not None and spec.origin is not None
        return read_picture(Path(spec.origin).parent / "data" / _IN_SCIKIT_IMAGE[name])
    if not Path(name).exists():
        raise InputError(f"{name!r} is neither a file nor a known image; the known ones are {', '.join(NAMES)}")
    return read_picture(Path(name))
