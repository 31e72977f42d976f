"""Drawing figures. This module imports no torch, so that a second process can load it quickly."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from restoration.formats.safety.atomic import checked_file


class Chart(NamedTuple):
    title: str
    curves: Mapping[str, Sequence[float]]  # Each has one value for each iteration. A single curve needs no label.
    log: bool = False


def _draw_image(axes: Any, image: np.ndarray, limits: tuple[float, float]) -> None:
    scaled = np.nan_to_num((image - limits[0]) / (limits[1] - limits[0])).clip(0, 1)
    axes.imshow((255 * scaled).round().astype(np.uint8), cmap="gray", vmin=0, vmax=255)
    axes.set_axis_off()


def _draw_chart(axes: Any, chart: Chart) -> None:
    for index, (label, values) in enumerate(chart.curves.items()):
        axes.plot(values, label=label, linestyle=("-", "--", "-.", ":")[index % 4])
    axes.set_xlabel("iteration")
    axes.grid(alpha=0.3)
    if chart.log:
        axes.set_yscale("log")
    if len(chart.curves) > 1:
        axes.legend()


def save_figure(
    path: Path,
    file_format: str,
    title: str,
    images: Mapping[str, np.ndarray],
    charts: Sequence[tuple[Any, ...]] = (),
    columns: int = 3,
    limits: tuple[float, float] = (0, 1),
) -> None:
    """Save rows of titled images above rows of charts. Titles are plain text, never mathtext."""
    chart_columns = min(len(charts), 2)
    image_rows, chart_rows = -(-len(images) // columns), -(-len(charts) // 2)
    width, height = max(4.0 * columns * bool(images), 10.0), 4.2 * image_rows + 3.4 * chart_rows + 0.5
    figure = Figure(figsize=(width, height), dpi=100)
    FigureCanvasAgg(figure)
    figure.suptitle(title, y=1 - 0.12 / height, parse_math=False)
    # The panels have fixed places, because a layout engine would draw the whole figure twice.
    for index, (name, image) in enumerate(images.items()):
        row, column = divmod(index, columns)
        axes = figure.add_axes(
            ((column + 0.02) / columns, 1 - (4.2 * row + 4.6) / height, 0.96 / columns, 3.8 / height)
        )
        _draw_image(axes, image, limits)
        axes.set_title(name, fontsize=11, parse_math=False)
    for index, chart in enumerate(map(Chart._make, charts)):
        row, column = divmod(index, 2)
        bottom = 3.4 * (chart_rows - 1 - row) + 0.55
        axes = figure.add_axes(((column + 0.15) / chart_columns, bottom / height, 0.8 / chart_columns, 2.45 / height))
        _draw_chart(axes, chart)
        axes.set_title(chart.title, fontsize=11, parse_math=False)
    options = {"pil_kwargs": {"compress_level": 3}} if file_format == "png" else {}
    with checked_file(path) as file:
        figure.savefig(file, format=file_format, **options)  # type: ignore[arg-type]
