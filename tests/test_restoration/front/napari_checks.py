"""Run by test_napari.py under Xvfb, in a process of its own, so that no other test loads Qt."""

import time

import napari
import numpy as np
import tifffile
from napari.layers import Image
from napari.utils.notifications import notification_manager
from qtpy.QtWidgets import QApplication
from scenes import BELL, beads, counted, peak_psnr

from restoration.napari_plugin.placement import placement, voxel_of


def finished(widget):
    while not widget.run.enabled:
        QApplication.processEvents()
        time.sleep(0.02)
    return widget.said.value


truth = beads(shape=(12, 40, 112))
channel = {"EmissionWavelength": [460, 520], "AcquisitionMode": ["LaserScanningConfocalMicroscopy", "BrightField"]}
voxel = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.08, "PhysicalSizeX": 0.08}
lapse = np.stack([np.stack([counted(truth * level)] * 2, 1) for level in (1, 0.5)])
tifffile.imwrite("a.ome.tif", lapse, metadata={"axes": "TZCYX", "Channel": channel, **voxel})
lens = '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.2"/></Instrument><Image'
tifffile.tiffcomment("a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace("<Image", lens).encode())

viewer = napari.Viewer()
(layer,) = viewer.open("a.ome.tif", scale=(1, 0.3, 1, 0.08, 0.08), translate=(0, 1, 0, 2, 3), colormap="magma")
widget = viewer.window.add_plugin_dock_widget("osga-torch", "Restore")[1]
assert (widget.axes.value, widget.aperture.value, widget.step.value) == ("TZCYX", 1.2, 0.3)

widget.run.clicked.emit(True)
widget.cancel.clicked.emit(True)
assert finished(widget) == "Cancelled." and len(viewer.layers) == 1

widget.preview.clicked.emit(True)
finished(widget)
preview = viewer.layers[-1]
assert preview.data.shape == (1, 12, 2, 40, 96), widget.said.value
corner = np.rint(layer.world_to_data(preview.data_to_world([0] * 5))).astype(int)
assert np.allclose(preview.data[0, :, 1], lapse[corner[0], :, 1, :, corner[4] :][..., :96])  # Bright-field is copied.

# The bead has a background, which makes a warning.
widget.source.value, widget.psf.value = "a layer", viewer.add_image(np.pad(BELL, 3) + 0.1 * BELL.max(), name="bead")
widget.run.clicked.emit(True)
finished(widget)
result = viewer.layers[-1]
assert result.data.shape == lapse.shape and result.colormap.name == "magma", widget.said.value
assert np.allclose(result.scale, layer.scale) and np.allclose(result.translate, layer.translate)
assert peak_psnr(result.data[1, :, 0], truth / 2) > peak_psnr(lapse[1, :, 0], truth / 2) + 5
assert any("background" in note.message for note in notification_manager.records)

widget.axes.value = "ZYX"
widget.run.clicked.emit(True)
assert "5 different letters" in finished(widget)

# A flipped and sheared layer in nm.
viewer.layers.clear()
plain = counted(truth)
skewed = viewer.add_image(plain, scale=(1000, -65, 65), units="nm", shear=(0.5, 0.3, 0.4), translate=(5, 60, 700))
assert (widget.image.value, widget.across.value, widget.step.value) == (skewed, 0.065, 1)
assert voxel_of(Image(plain, scale=(1, 0.1, 0.1)), "ZYX")["Z"] == 1 and not voxel_of(Image(plain), "ZYX")

# Results lie over their layers from any corner, and have a voxel size even if only the file gave one.
for layer, size in (skewed, 0.065), (Image(plain, translate=(1, 2, 3), rotate=20), 0.08):
    placed = Image(plain, **placement(layer, "ZYX", {"Z": 0.3, "Y": 0.08, "X": 0.08}, [2, 7, 16]))
    assert np.allclose(placed.data_to_world((1, 3, 5)), layer.data_to_world((3, 10, 21)))
    assert np.isclose(voxel_of(placed, "ZYX")["X"], size)
viewer.close()
