"""The figure of one restoration: before, after, and how the solve went."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from restoration.arrays.layout import Layout, as_float
from restoration.errors import InputError
from restoration.evaluate.drawing import FIGURE_SUFFIXES, Drawer, take_drawer
from restoration.formats.outputs import check_output
from restoration.result import Restoration

_WIDEST_PREVIEW = 1024


@dataclass(frozen=True)
class Sheet:
    path: Path
    title: str
    drawer: Drawer = field(default_factory=take_drawer)

    def check(self, output: Path, protected: list[Path], force: bool) -> None:
        if self.path.suffix.lower() not in FIGURE_SUFFIXES:
            raise InputError(f"the figure's name must end in one of {', '.join(FIGURE_SUFFIXES)}")
        if self.path.resolve() == output.resolve():
            raise InputError(f"the figure and the result cannot both be {output}")
        check_output(self.path, protected, force)

    def start(
        self, temporary: Path, images: dict[str, np.ndarray], layout: Layout, result: Restoration, gains: list[float]
    ) -> None:
        """Begin to draw; `drawer.finish` waits for the file."""
        previews = {name: _preview(image, layout) for name, image in images.items()}
        low, high = np.percentile(previews["restored"], (0.1, 99.9)).tolist()
        limits = (0, 1) if (low >= 0 and 0.25 < high <= 1) or low == high else (low, high)
        charts = [("objective", {"": result.history}, False)]
        if gains:
            charts.append(("ISNR, dB", {"": [math.nan, *gains]}, False))
        self.drawer.start(temporary, self.path.suffix[1:].lower(), self.title, previews, charts, len(previews), limits)


def _preview(image: np.ndarray, layout: Layout) -> np.ndarray:
    """The middle plane of the first image, in colour if it has three channels."""
    first = layout.split(as_float(image))[0].numpy()
    step = math.ceil(max(first.shape[2:]) / _WIDEST_PREVIEW)
    plane = first[:, first.shape[1] // 2, ::step, ::step]
    return np.moveaxis(plane, 0, -1) if len(plane) == 3 else plane[0]
