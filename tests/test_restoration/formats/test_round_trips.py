"""What goes in comes out, as a reader that is not ours sees it."""

import itertools

import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
from support import UNCHANGED

AXES = ("YX", "ZYX", "CYX", "ZCYX", "TZCYX", "TYX")
UNITS = {"nm": ("nanometer", 1e3), "µm": ("micrometer", 1), "mm": ("millimeter", 1e-3)}
SIZES, VOXEL = {"T": 2, "Z": 5, "C": 2, "Y": 18, "X": 21}, {"Z": 0.3, "Y": 0.065, "X": 0.07}
NAMES = ["=DAPI <&>", "GFP µ"]


def write_imagej(pixels, axes, unit):
    steps = {axis: step * UNITS[unit][1] for axis, step in VOXEL.items()}
    metadata = {"axes": axes, "unit": unit.replace("µ", "u"), "spacing": steps["Z"]}
    tifffile.imwrite("in.tif", pixels, imagej=True, resolution=(1 / steps["X"], 1 / steps["Y"]), metadata=metadata)
    return "in.tif"


def write_ome(pixels, axes, unit):
    metadata = {"axes": axes} | ({"Channel": {"Name": NAMES}} if "C" in axes else {})
    for axis in set(axes) & set(VOXEL):
        metadata |= {f"PhysicalSize{axis}": VOXEL[axis] * UNITS[unit][1], f"PhysicalSize{axis}Unit": unit}
    tifffile.imwrite("in.ome.tif", pixels, metadata=metadata, photometric="minisblack")
    return "in.ome.tif"


def write_ngff(pixels, axes, unit):
    pixels, axes = in_order(pixels, axes), [axis.lower() for axis in "TCZYX" if axis in axes]
    scale = {axis: VOXEL[axis.upper()] * UNITS[unit][1] for axis in axes if axis in "zyx"}
    image = ngff_zarr.to_ngff_image(pixels, axes, scale, axes_units=dict.fromkeys(scale, UNITS[unit][0]))
    ngff_zarr.to_ngff_zarr("in.ome.zarr", ngff_zarr.to_multiscales(image, []))
    return "in.ome.zarr"


def in_order(pixels, axes):
    return pixels.transpose([axes.index(axis) for axis in "TCZYX" if axis in axes])


def read_ome(name):
    described = ome_types.from_xml(tifffile.tiffcomment(name), validate=True).images[0].pixels
    steps = {axis: getattr(described, f"physical_size_{axis.lower()}") for axis in VOXEL}
    assert described.physical_size_x_unit.value == described.physical_size_z_unit.value == "µm"
    with tifffile.TiffFile(name) as file:
        pixels, axes = file.asarray(), file.series[0].axes
    voxel = {axis: step for axis, step in steps.items() if step is not None}
    return in_order(pixels, axes), set(axes), voxel, [channel.name for channel in described.channels]


def read_ngff(name):
    scales = ngff_zarr.from_ngff_zarr(name, validate=True)
    image, omero = scales.images[0], scales.metadata.omero
    assert {image.axes_units[axis] for axis in image.dims if axis in "zyx"} == {"micrometer"}
    voxel = {axis.upper(): step for axis, step in image.scale.items() if axis in "zyx"}
    return (
        np.asarray(image.data),
        set("".join(image.dims).upper()),
        voxel,
        omero and [one.label for one in omero.channels],
    )


def samples():
    """Every input, output and way of working, each with a seeded choice of the rest."""
    rng = np.random.default_rng(0)
    ways = itertools.product(AXES, (write_imagej, write_ome, write_ngff), ("out.ome.tif", "out.ome.zarr"), (0, 12))
    for axes, write, output, tile in ways:
        dtype, unit = str(rng.choice(["uint8", "uint16", "float32"])), str(rng.choice(list(UNITS)))
        yield pytest.param(axes, dtype, unit, write, output, tile, marks=[pytest.mark.slow] * (axes != "ZCYX"))


@pytest.mark.parametrize(("axes", "dtype", "unit", "write", "output", "tile"), list(samples()))
def test_values_axes_voxel_and_names(osga, axes, dtype, unit, write, output, tile):
    pixels = np.random.default_rng(0).uniform(0, 250, [SIZES[axis] for axis in axes]).astype(dtype)
    status, _, errors = osga(
        "deblur", write(pixels, axes, unit), *UNCHANGED, "-o", output, *["--tile", tile] * bool(tile)
    )
    assert status == 0, errors
    values, own_axes, voxel, names = (read_ome if output.endswith(".tif") else read_ngff)(output)
    np.testing.assert_array_equal(values, in_order(pixels, axes), strict=True)
    assert own_axes == set(axes) and voxel == pytest.approx({axis: VOXEL[axis] for axis in VOXEL if axis in axes}, 1e-4)
    assert names == NAMES or write is not write_ome or "C" not in axes
