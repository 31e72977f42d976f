"""The napari widget, which gathers the arguments, runs a worker thread, and adds the result as a layer."""

from typing import Any

import numpy as np

from restoration import progress
from restoration.errors import InputError, require

napari, widgets = require("napari", "napari"), require("magicgui.widgets", "napari")

from napari.qt.threading import create_worker  # noqa: E402
from napari.utils import notifications  # noqa: E402
from qtpy.QtCore import Qt, QTimer  # noqa: E402

from restoration.napari_plugin import layers, placement  # noqa: E402

_FROM_FILE, _FROM_LAYER, _FROM_POINTS = "the file's optics", "a layer", "beads in the image"
_FROM_SPECTRUM = "the image's spectrum"
_MODES = ("widefield", "confocal", "two-photon", "light-sheet")
_POLL_MS = 150


def _number(label: str, most: float, step: float, tooltip: str) -> Any:
    return widgets.FloatSpinBox(label=label, min=0, max=most, step=step, tooltip=tooltip)


class RestoreWidget(widgets.Container):  # type: ignore[name-defined]
    """A form for restoring an image layer, with a preview, a progress bar and a button to cancel."""

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:  # type: ignore[name-defined]
        self._viewer, self._recorded = viewer, []  # type: ignore[var-annotated]
        self._watcher: progress.Watcher | None = None
        self.image = widgets.ComboBox(label="Image", choices=self._images)
        self.axes = widgets.LineEdit(label="Axes", tooltip="One letter for each axis, from T, C, Z, Y and X")
        self.source = widgets.ComboBox(label="PSF from", choices=self._sources)
        self.psf = widgets.ComboBox(label="PSF layer", choices=self._images)
        self.aperture = _number("NA", 2, 0.01, "The objective's numerical aperture")
        self.wavelengths = widgets.LineEdit(
            label="Wavelength, nm", tooltip="The emission wavelength: one for all channels, or one for each"
        )
        self.immersion = _number(
            "Immersion index", 2, 0.001, "The immersion's refractive index; 0 takes the usual one for the NA"
        )
        self.more = widgets.LineEdit(label="More optics", tooltip="Such as sample=1.33, depth=5, pinhole=1, sheet=3")
        self.across = _number("Pixel, µm", 1e4, 0.0001, "The width of a pixel in the sample")
        self.step = _number("Z step, µm", 1e4, 0.0001, "The distance between neighbouring planes")
        self.preview = widgets.PushButton(text="Preview", tooltip="Restore a small region at the middle of the view")
        self.run, self.cancel = widgets.PushButton(text="Restore"), widgets.PushButton(text="Cancel", enabled=False)
        self.bar, self.said = widgets.ProgressBar(label="Progress"), widgets.Label()
        self.said.native.setTextFormat(Qt.TextFormat.PlainText)
        self.said.native.setWordWrap(True)
        self._optics = self.aperture, self.wavelengths, self.immersion, self.more
        form = widgets.Container(
            widgets=[self.image, self.axes, self.source, self.psf, *self._optics, self.across, self.step]
        )
        buttons = widgets.Container(widgets=[self.preview, self.run, self.cancel], layout="horizontal", labels=False)
        form.margins = buttons.margins = 0, 0, 0, 0
        super().__init__(widgets=[form, buttons, self.bar, self.said], labels=False)
        self.native.layout().addStretch()
        self.bar.visible, self._timer = False, QTimer(self.native)
        self._timer.timeout.connect(self._show_progress)
        self.image.changed.connect(self._fill_in)
        self.source.changed.connect(self._show_fields)
        self.preview.clicked.connect(lambda: self._start(is_preview=True))
        self.run.clicked.connect(lambda: self._start(is_preview=False))
        self.cancel.clicked.connect(self._cancel)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self.reset_choices)
        self._fill_in()

    def _images(self, _: Any) -> list[tuple[str, Any]]:
        return [(layer.name, layer) for layer in self._viewer.layers if isinstance(layer, napari.layers.Image)]

    def _sources(self, _: Any) -> list[str]:
        return [*[_FROM_FILE] * bool(self._recorded), *_MODES, _FROM_LAYER, _FROM_POINTS, _FROM_SPECTRUM]

    def _fill_in(self) -> None:
        """Fill in the axes, voxel size and optics from the chosen layer and its file."""
        if (layer := self.image.value) is not None:
            picture = layers.file_of(layer)
            self.axes.value, self._recorded = layers.axes_of(layer, picture), layers.recorded_optics(picture)
            voxel = placement.voxel_of(layer, self.axes.value)
            voxel |= picture.voxel if picture is not None and picture.is_calibrated else {}
            self.across.value, self.step.value = voxel.get("X", 0), voxel.get("Z", 0)
        self.source.reset_choices()
        if known := [optics for optics in self._recorded if optics is not None]:
            self.source.value, self.aperture.value, self.immersion.value = _FROM_FILE, known[0].aperture, known[0].index
            self.wavelengths.value = ", ".join(f"{optics.nanometres:.0f}" for optics in known)
        self._show_fields()

    def _show_fields(self) -> None:
        self.psf.visible = self.source.value == _FROM_LAYER
        for field in self._optics:
            field.visible, field.enabled = self.source.value in (_FROM_FILE, *_MODES), self.source.value in _MODES

    def _psf(self) -> Any:
        """Return the `psf` argument that the form describes."""
        if self.source.value == _FROM_LAYER:
            if self.psf.value is self.image.value:
                raise InputError("the PSF layer is the image itself; choose another")
            return np.asarray(layers.pixels_of(self.psf.value))
        if self.source.value == _FROM_POINTS:
            return "stars"
        if self.source.value == _FROM_SPECTRUM:
            return "auto"
        if self.source.value == _FROM_FILE:
            return ["none" if optics is None else optics.spec for optics in self._recorded]
        if not (self.aperture.value and self.wavelengths.value.strip() and self.across.value):
            raise InputError("give the NA, the wavelength and the voxel's size")
        rest = [f"{self.immersion.value:g}"] * bool(self.immersion.value) + [self.more.value] * bool(self.more.value)
        lengths = self.wavelengths.value.replace(",", " ").split()
        return [f"{self.source.value}:{','.join([f'{self.aperture.value:g}', length, *rest])}" for length in lengths]

    def _start(self, is_preview: bool) -> None:
        try:
            if (layer := self.image.value) is None:
                raise InputError("open an image first")
            psf, axes, pixels = self._psf(), self.axes.value.strip().upper(), layers.pixels_of(layer)
        except InputError as error:
            self._fail(error)
            return
        window = layers.preview_window(pixels.shape, axes, self._place(layer)) if is_preview else ()
        voxel = {"Z": self.step.value, "Y": self.across.value, "X": self.across.value}
        corner = [part.start for part in window[: layer.ndim]] or [0] * layer.ndim
        watcher = self._watcher = progress.Watcher()

        def work() -> layers.Outcome | None:
            try:
                return layers.restored(pixels[window], axes, psf, voxel, watcher)
            except progress.Cancelled:
                return None

        self._set_running(True)
        ends = {
            "returned": lambda outcome: self._finish(outcome, layer, is_preview, axes, voxel, corner),
            "errored": self._fail,
        }
        create_worker(work, _connect=ends, _ignore_errors=True)

    def _place(self, layer: Any) -> np.ndarray:
        """Return the middle of the view, in the layer's own indices."""
        world, shown = list(self._viewer.dims.point), self._viewer.dims.displayed
        for axis, at in zip(shown, self._viewer.camera.center[-len(shown) :], strict=True):
            world[axis] = at
        return np.asarray(layer.world_to_data(world))

    def _set_running(self, is_running: bool) -> None:
        self.run.enabled = self.preview.enabled = not is_running
        self.cancel.enabled = self.bar.visible = is_running
        if is_running:
            self._timer.start(_POLL_MS)
        else:
            self._timer.stop()

    def _show_progress(self) -> None:
        if self._watcher is not None:
            stage, done, total = self._watcher.latest
            self.said.value = f"{stage.capitalize()}…" if total or not done else f"{stage.capitalize()}, step {done}…"
            self.bar.native.setRange(0, total or 0)
            self.bar.native.setValue(done)

    def _cancel(self) -> None:
        if self._watcher is not None:
            self._watcher.is_cancelled = True

    def _fail(self, error: Exception) -> None:
        self._set_running(False)
        self.said.value = str(error)
        notifications.show_error(str(error))

    def _finish(
        self,
        outcome: layers.Outcome | None,
        layer: Any,
        is_preview: bool,
        axes: str,
        voxel: dict[str, float],
        corner: list[int],
    ) -> None:
        """Report the outcome, and add it as a layer that looks like the input and lies over it from `corner` on."""
        self._set_running(False)
        self.said.value = "Cancelled." if outcome is None else outcome.message
        if outcome is None:
            return
        for text in outcome.warnings:
            notifications.show_warning(text)
        name = f"{layer.name} {'preview' if is_preview else 'restored'}"
        if is_preview and name in self._viewer.layers:
            self._viewer.layers.remove(name)
        like = {key: getattr(layer, key) for key in ("rgb", "blending", "axis_labels")}
        like |= {} if layer.rgb else {"colormap": layer.colormap, "gamma": layer.gamma}
        low, high = np.quantile(outcome.pixels, (0, 0.9995))  # A few restored peaks would darken all the rest.
        like |= {"contrast_limits": (low, high)} if high > low and not layer.rgb else {}
        self._viewer.add_image(outcome.pixels, name=name, **like, **placement.placement(layer, axes, voxel, corner))
