"""Read and write PSFs as images and as .npy, .mat and text files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from restoration.errors import InputError
from restoration.formats import table
from restoration.formats.picture import Picture, check_size
from restoration.formats.pixels.depth import Depth
from restoration.formats.psf_text import read_text
from restoration.formats.reading import count_series, first_bytes, format_of, load_pixels, open_picture, reading
from restoration.formats.safety.atomic import checked_file
from restoration.formats.writing import nearest_type, write_picture

MOST_PSF_SAMPLES = 2**27
TEXT_SUFFIXES, _FOR_ANY_PSF = (".txt", ".csv"), (".tif", ".tiff", ".npy", ".fits", ".npz")


def read_psf(path: Path) -> Picture:
    """Return the PSF in a file, not yet normalised.

    It has the file's axes, except that alpha is dropped, and that RGB becomes grey or, if its colours differ, channels.
    """
    with reading(path):
        if (kind := format_of(path)) is None:
            if first_bytes(path).startswith((b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")):
                return _bare(_read_mat(path))
            check_size((path.stat().st_size,), MOST_PSF_SAMPLES)
            return _bare(read_text(path.read_bytes()))
    picture = _open_for_detector(path)
    with reading(path):
        check_size(picture.shape, MOST_PSF_SAMPLES)
    weights = load_pixels(picture, path).pixels
    if kind is table.NPY:
        return _bare(weights)
    if not picture.axes.endswith("S"):
        return picture
    colours = weights[..., : weights.shape[-1] - picture.has_alpha]
    if (colours != colours[..., :1]).any():
        return replace(picture, pixels=colours, axes=picture.axes.replace("S", "C"))
    return replace(picture, pixels=colours[..., 0], axes=picture.axes[:-1])


def _open_for_detector(path: Path) -> Picture:
    """Return a file's only image or, if it holds one PSF at several samplings, the one at the detector's pixels.

    Telescope simulators write an oversampled PSF first and the detector's own after it, with the most complete last.
    """
    if (count := count_series(path)) > 1:
        pictures = [open_picture(path, series) for series in reversed(range(count))]
        for steps in (
            [picture.angular_pixel or 0 for picture in pictures],
            [1 / (picture.oversampling or 1) for picture in pictures],
        ):
            if min(steps) and min(steps) < max(steps):
                return pictures[steps.index(max(steps))]
    return open_picture(path)


def _bare(weights: np.ndarray) -> Picture:
    """Return a picture for an array whose axes have no names."""
    return Picture(weights, ("Q" * weights.ndim + "YX")[-weights.ndim :])


def write_psf(path: Path, psf: Picture) -> None:
    """Write a PSF so that `read_psf` gives it back. In a format of 8 or 16 bits, its peak becomes white."""
    if path.suffix.lower() in TEXT_SUFFIXES:
        with checked_file(path) as file:
            np.savetxt(file, np.atleast_2d(psf.pixels), "%.8e", "," if path.suffix.lower() == ".csv" else " ")
        return
    dtype = nearest_type(path, psf, np.float32)
    write_picture(path, psf.pixels / (1 if dtype.kind == "f" else psf.pixels.max()), psf, Depth.of(dtype))


def check_psf_format(path: Path, is_plane: bool) -> None:
    """Raise an InputError unless the suffix of `path` names a format that holds a 2-D PSF, or else any PSF."""
    suffix = path.suffix.lower()
    able = (*TEXT_SUFFIXES, ".png", *_FOR_ANY_PSF) if is_plane else _FOR_ANY_PSF
    if suffix not in able:
        raise InputError(f"cannot write the PSF to {path}: its name must end in one of {', '.join(able)}")


def _read_mat(path: Path) -> np.ndarray:
    """Return the one numeric array of a MATLAB file, with depth as its first axis."""
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            raise InputError("it is a version 7.3 .mat file; save it again with -v7")
    other = ("char", "cell", "struct", "object", "function", "sparse")
    arrays = {name: shape for name, shape, kind in whosmat(path) if kind not in other and np.prod(shape) > 1}
    if len(arrays) != 1:
        raise InputError(f"it must hold exactly one numeric array, but holds {', '.join(arrays) or 'none'}")
    ((name, shape),) = arrays.items()
    check_size(shape, MOST_PSF_SAMPLES)
    weights = loadmat(path, variable_names=[name])[name]
    return np.moveaxis(weights, 2, 0) if weights.ndim == 3 else weights  # MATLAB puts depth last.
