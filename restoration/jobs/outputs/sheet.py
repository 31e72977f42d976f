"""The figure of one restoration: the image before and after, the residual, the PSF, and the solver's progress."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from restoration.arrays.layout import Layout, as_float
from restoration.errors import InputError
from restoration.evaluate.drawing import FIGURE_SUFFIXES, Drawer, take_drawer
from restoration.formats.safety.atomic import Output
from restoration.formats.safety.outputs import InputFiles, check_output, real_path
from restoration.request import Request, Subject
from restoration.result import Restoration

_WIDEST_PREVIEW = 1024  # Pixels.
_RESIDUAL_RANGE = 3  # The residual is drawn from this many times its RMS below zero to as many above.
_MOST_NODES = 12  # The most PSFs of a field that are drawn along each axis.


@dataclass(frozen=True)
class Sheet:
    """A figure that is to be drawn, with its file and its title."""

    output: Output
    title: str
    drawer: Drawer = field(default_factory=take_drawer)

    def check(self, image_output: Path, protected: InputFiles) -> None:
        """Raise `InputError`, before the work, if the figure cannot be saved where the user asked."""
        path = self.output.path
        if path.suffix.lower() not in FIGURE_SUFFIXES:
            raise InputError(f"the figure's name must end in one of {', '.join(FIGURE_SUFFIXES)}")
        if real_path(path) == real_path(image_output):
            raise InputError(f"the figure and the result cannot both be {image_output}")
        check_output(path, protected, self.output.may_replace)

    def start(
        self,
        staged: Path,
        images: dict[str, np.ndarray],
        layout: Layout,
        request: Request,
        result: Restoration,
        gains: list[float],
    ) -> None:
        """Start drawing to `staged`; `drawer.finish` waits for the file.

        `gains` is the ISNR at each iteration.
        """
        stretch = request.weights[-1] / request.weights[0] if layout.rank == 3 else None
        first = {name: layout.split(as_float(image))[0].numpy() for name, image in images.items()}
        plane, row = _brightest(first["restored"])
        previews = {name: _preview(image, plane, row, stretch) for name, image in first.items()}
        low, high = np.nanpercentile(previews["restored"], (0.1, 99.9)).tolist()
        limits = (0, 1) if (low >= 0 and 0.25 < high <= 1) or low == high else (low, high)
        if layout.rank == 3 and (top := np.nanpercentile(previews["observed"], 99.9)) > limits[0]:
            # A stack's peaks grow manyfold, which on one scale would leave the observation nearly black.
            previews["observed"] = limits[0] + (previews["observed"] - limits[0]) * (
                (limits[1] - limits[0]) / (top - limits[0])
            )
        step = math.ceil(max(layout.volume[1:]) / _WIDEST_PREVIEW)
        pixel, unit = _pixel_size(request.subject)
        sizes = dict.fromkeys(previews, (step * pixel, unit))
        if result.changed:
            name, residual = _residual(result, layout, stretch)
            previews[name] = limits[0] + (limits[1] - limits[0]) * residual
            sizes[name] = pixel, unit
        psf, field = (one[0] if isinstance(one, list) else one for one in (result.psf, result.field))
        if field is not None:
            previews["PSF field (root of the weights)"] = limits[0] + (limits[1] - limits[0]) * field_mosaic(field.psfs)
        elif psf.size > 1:
            shown = np.sqrt(psf.clip(0) / psf.max()).reshape((1,) * (4 - psf.ndim) + psf.shape)
            preview = _preview(shown, shown.shape[1] // 2, shown.shape[2] // 2, stretch)
            previews["PSF (root of the weights)"] = limits[0] + (limits[1] - limits[0]) * preview
        charts = [("objective", {"": _improvements(result.history)}, False)] if math.isfinite(result.objective) else []
        if gains:
            charts.append(("ISNR, dB", {"": [math.nan, *_improvements(gains)]}, False))
        title = ", ".join(filter(None, (self.title, request.subject.channel_of(0))))
        title += " (a plane, and below it a side view; each on its own grey scale)" * (layout.rank == 3)
        self.drawer.start(staged, staged.suffix[1:].lower(), title, previews, charts, len(previews), limits, sizes)


def _pixel_size(subject: Subject) -> tuple[float, str]:
    """Return the width of a pixel and its unit, for the scale bar."""
    if subject.voxel:
        return subject.voxel[-1], "µm"
    return (subject.angular_pixel, "arcsec") if subject.angular_pixel else (1, "pixels")


def _residual(result: Restoration, layout: Layout, stretch: float | None) -> tuple[str, np.ndarray]:
    """Return a title and a picture, from 0 to 1, of the first image's misfit on the crop where it was checked."""
    excerpt = result.account.images[0]
    fit, size = excerpt.fit(), result.account.figures[0].residual
    misfit = fit.misfit.nan_to_num().cpu().numpy()
    scale = 2 * _RESIDUAL_RANGE * float(np.sqrt(np.square(misfit, dtype=np.float64).mean())) or 1.0
    shown = _preview(0.5 + misfit / scale, *_brightest(fit.predicted.cpu().numpy()), stretch)
    part = " of a crop" * (excerpt.observed.shape[1:] != layout.volume)
    return f"residual{part}" + f", RMS {size:.2f} × the noise" * math.isfinite(size), shown


def _improvements(history: list[float]) -> list[float]:
    """Return a curve with NaN wherever it repeats itself, as it does at iterations that were not scored."""
    values = np.array(history)
    values[1:-1][values[1:-1] == values[:-2]] = math.nan
    return list(values.tolist())


def field_mosaic(psfs: np.ndarray) -> np.ndarray:
    """Return a picture of a field's PSFs, laid out as they lie in the frame, each scaled to a peak of 1.

    The square root of the weights is shown. The PSFs of a stack are seen from the side.
    """
    if psfs.ndim == 6:  # Depths go down, unless they alone vary: a single column would be too thin to see.
        psfs = psfs[:, psfs.shape[1] // 2].max(-2)
        psfs = psfs.swapaxes(0, 1) if psfs.shape[1] == 1 else psfs
    rows, columns = (np.linspace(0, count - 1, min(count, _MOST_NODES)).round().astype(int) for count in psfs.shape[:2])
    shown = psfs[np.ix_(rows, columns)].clip(0)
    shown = np.sqrt(shown / shown.max((2, 3), keepdims=True))
    framed = np.pad(shown, ((0, 0), (0, 0), (1, 1), (1, 1)), constant_values=0.25)
    return framed.swapaxes(1, 2).reshape(len(rows) * framed.shape[2], -1)


def _brightest(image: np.ndarray) -> tuple[int, int]:
    """Return the index of the brightest plane, and of the brightest row in it."""
    plane = int(np.nansum(image, (0, 2, 3)).argmax())
    return plane, int(np.nansum(image[:, plane], (0, 2)).argmax())


def _preview(image: np.ndarray, plane: int, row: int, stretch: float | None) -> np.ndarray:
    """Return one plane of a (channels, depth, height, width) image, reduced, and in colour if it has three channels.

    For a stack, a side view through `row` is put below it. `stretch` is then the step in depth over the step across.
    """
    step = math.ceil(max(image.shape[2:]) / _WIDEST_PREVIEW)
    shown = image[:, plane, ::step, ::step]
    if stretch is not None:
        depth = image.shape[1]
        rows = min(max(round(depth * stretch / step), 1), _WIDEST_PREVIEW)
        side = image[:, np.arange(rows) * depth // rows, row, ::step]
        shown = np.concatenate([shown, np.full_like(side[:, :1], np.nanmax(shown)), side], 1)
    return np.moveaxis(shown, 0, -1) if len(shown) == 3 else shown[0]
