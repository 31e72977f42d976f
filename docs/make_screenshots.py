"""Makes the README's screenshots of the web page and the napari plugin.

It needs the `front` extra, Chromium and a display.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve

from restoration.choose.measurement.given_psf import sampled
from restoration.psf.optics import widefield

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks import cases  # noqa: E402

_FOLDER = Path(__file__).parent / "images"
_VOXEL = 0.25, 0.1, 0.1


def page() -> None:
    """Restore a motion-blurred sample photo on the web page, and save a screenshot as view.jpg."""
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        blurred = cases.cropped_case(
            "coffee", cases.sample("coffee", colour=True), cases.kernel("motion:13,30"), 0.004
        ).observed
        Image.fromarray(cases.eight_bits(blurred)).save(Path(folder, "coffee.png"))
        words = [sys.executable, "-m", "restoration.cli", "view", "coffee.png", "--no-browser"]
        with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, cwd=folder) as server:
            try:
                assert server.stdout is not None
                browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
                tab = browser.new_page(viewport={"width": 1100, "height": 660})
                tab.goto(server.stdout.readline().strip())
                tab.wait_for_selector("#save:enabled", timeout=300_000)
                tab.wait_for_timeout(2000)
                tab.screenshot(path=_FOLDER / "view.jpg", quality=88)
            finally:
                server.terminate()


def plugin() -> None:
    """Preview a simulated widefield stack in napari, and save a screenshot as napari.jpg."""
    import napari
    from qtpy.QtWidgets import QApplication

    rng, truth = np.random.default_rng(0), np.zeros((16, 128, 160))
    for _ in range(14):
        turns = rng.uniform(0, 7) + rng.normal(0, 0.05, 300).cumsum()
        path = rng.uniform((6.5, 0, 0), (9, 128, 160)) + 0.5 * np.stack(
            [0 * turns, np.sin(turns), np.cos(turns)], 1
        ).cumsum(0)
        np.add.at(truth, tuple((path % truth.shape).astype(int).T), 1)
    light = fftconvolve(truth, sampled(widefield(1.3, 520), _VOXEL, len(truth)).weights, "same")
    viewer = napari.Viewer()
    viewer.window.resize(1200, 720)
    viewer.add_image(
        rng.poisson(5 + 400 * light / light.max()).astype("u2"), name="filaments", scale=_VOXEL, colormap="magma"
    )
    widget = viewer.window.add_plugin_dock_widget("osga-torch", "Restore")[1]
    widget.aperture.value, widget.wavelengths.value = 1.3, "520"
    widget.preview.clicked.emit(True)
    while not widget.run.enabled:
        QApplication.processEvents()
        time.sleep(0.02)
    viewer.reset_view()
    QApplication.processEvents()
    Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB").save(
        _FOLDER / "napari.jpg", quality=88
    )
    viewer.close()


if __name__ == "__main__":
    plugin()
    page()
