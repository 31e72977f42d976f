"""Drawing figures. This module imports no torch, so that a second process can load it quickly."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from restoration.formats.safety.atomic import checked_file


class Chart(NamedTuple):
    title: str
    curves: Mapping[str, Sequence[float]]  # Each has a value, or NaN, for each iteration. A lone one needs no label.
    log: bool = False


def _draw_image(axes: Any, image: np.ndarray, limits: tuple[float, float]) -> None:
    scaled = np.nan_to_num((image - limits[0]) / (limits[1] - limits[0])).clip(0, 1)
    axes.imshow((255 * scaled).round().astype(np.uint8), cmap="gray", vmin=0, vmax=255)
    axes.set_axis_off()


def _draw_scale_bar(axes: Any, width: int, pixel: float, unit: str) -> None:
    """Draw a bar of a round length, up to a quarter of the `width` of an image whose pixels have that size."""
    longest = width * pixel / 4
    power = 10 ** np.floor(np.log10(longest))
    length = max(factor * power for factor in (1, 2, 5) if factor * power <= longest * (1 + 1e-9))
    label = f"{length:g} {unit}"
    if unit == "µm" and not 0.1 <= length < 1000:
        label = f"{length / 1000:g} mm" if length >= 1000 else f"{length * 1000:g} nm"
    bar = AnchoredSizeBar(axes.transData, length / pixel, label, "upper right", size_vertical=width / 150, sep=3)
    bar.patch.set(alpha=0.7, linewidth=0)
    axes.add_artist(bar)


def _draw_chart(axes: Any, chart: Chart) -> None:
    for index, (label, values) in enumerate(chart.curves.items()):
        known = np.flatnonzero(~np.isnan(values))
        style = {"linestyle": ("-", "--", "-.", ":")[index % 4], "marker": "." if 2 * len(known) < len(values) else ""}
        axes.plot(known, np.take(values, known), label=label, **style)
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
    pixel_sizes: Mapping[str, tuple[float, str]] | None = None,
) -> None:
    """Save rows of titled images above rows of charts. Titles are plain text, never mathtext.

    An image whose pixel size and its unit are in `pixel_sizes` gets a scale bar.
    """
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
        if pixel_sizes and name in pixel_sizes:
            _draw_scale_bar(axes, image.shape[1], *pixel_sizes[name])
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
