"""Makes the manual's screenshots of the web page and the napari plugin.

It needs the `front` extra, Chromium and a display.
"""

import os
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


def _write_shoot(folder: Path) -> None:
    """Write a small shoot from the sample photos: some shaken, one out of focus, and one sharp."""
    shakes = [cases.shake_kernel(np.random.default_rng(seed), 13) for seed in (1, 2)]
    shots = [
        ("rocket", np.s_[60:340, 110:530], np.ones((1, 1))),
        ("chelsea", np.s_[20:260, 40:400], cases.kernel("disk:3")),
        ("coffee", np.s_[:, :], cases.kernel("motion:13,30")),
        ("astronaut", np.s_[:240, 60:400], shakes[0]),
        ("astronaut", np.s_[4:244, 66:406], shakes[1]),
        ("motorcycle", np.s_[120:360, 220:580], cases.kernel("motion:9,0")),
    ]
    folder.mkdir()
    for number, (name, crop, psf) in enumerate(shots, 1):
        shot = cases.cropped_case(name, cases.sample(name, colour=True)[crop], psf, 0.004, number).observed
        Image.fromarray(cases.eight_bits(shot)).save(folder / f"IMG_{number:04}.png")


def page() -> None:
    """Review a small shoot on the web page, and save a screenshot as view.jpg."""
    from playwright.sync_api import expect, sync_playwright

    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        _write_shoot(Path(folder, "holiday"))
        words = [sys.executable, "-m", "restoration.cli", "view", "holiday", "--no-browser"]
        settings = os.environ | {"XDG_STATE_HOME": folder}
        with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, cwd=folder, env=settings) as server:
            try:
                assert server.stdout is not None
                browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
                tab = browser.new_page(viewport={"width": 1200, "height": 750})
                tab.goto(server.stdout.readline().strip())
                tab.wait_for_selector(".card")
                for key in ("k", "k", "ArrowRight", "Shift+ArrowRight", "m"):
                    tab.keyboard.press(key)
                expect(tab.locator(".card")).to_have_count(7)
                tab.locator(".card").nth(2).click()
                expect(tab.locator("#counts")).not_to_contain_text("to restore", timeout=900_000)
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
