"""Synthetic images, and references that share no code with the product."""

import cvxpy as cp
import numpy as np
import tifffile
from scipy import ndimage, signal, sparse

LOPSIDED = np.array([[1, 2, 0, 1], [3, 9, 4, 0], [0, 2, 6, 1]]) / 29
UNCHANGED = ("--psf", "uniform:1", "--lam", "0", "--max-iter", "0", "--quiet")  # Flags for a mere copy.


def blocks(shape, seed=0):
    """Overlapping rectangles in [0.1, 0.9]."""
    rng, image = np.random.default_rng(seed), np.full(shape, 0.3)
    for _ in range(10 + max(shape) // 3):
        corner = [rng.integers(size) for size in shape]
        image[tuple(slice(c, c + 1 + rng.integers(size // 2 + 1)) for c, size in zip(corner, shape, strict=True))] = (
            rng.uniform(0.1, 0.9)
        )
    return image


def ome_set(planes):
    """Write 8-bit planes as one OME-TIFF stack in the files z0.ome.tif, z1.ome.tif and so on."""
    (height, width), numbers = planes[0].shape, range(len(planes))
    parts = [f'<TiffData FirstZ="{z}"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>' for z in numbers]
    sizes = f'SizeX="{width}" SizeY="{height}" SizeZ="{len(planes)}" SizeC="1" SizeT="1"'
    pixels = f'<Pixels ID="Pixels:0" Type="uint8" DimensionOrder="XYZCT" {sizes}>{"".join(parts)}</Pixels>'
    for z in numbers:
        root = f'<OME UUID="urn:uuid:{z}" xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        xml = f'<?xml version="1.0"?>{root}<Image ID="Image:0">{pixels}</Image></OME>'
        tifffile.imwrite(f"z{z}.ome.tif", planes[z], description=xml, metadata=None)


def convolve(x, psf, boundary):
    if boundary == "unknown":
        return signal.convolve(x, psf, "valid", "direct")
    return ndimage.convolve(x, psf, mode={"periodic": "wrap", "reflect": "reflect"}[boundary])


def varying(scene, psfs, boundary):
    """Under the unknown boundary, the scene is larger than the result."""
    rank = psfs.ndim // 2
    margins = [((size - 1) // 2, size // 2) for size in psfs.shape[rank:]]
    if boundary == "reflect":
        scene = np.pad(scene, margins, "symmetric")
    margins, total = [(0, 0)] * rank if boundary == "periodic" else margins, 0
    for node in np.ndindex(*psfs.shape[:rank]):
        weighted, psf = scene, psfs[node] / psfs[node].sum()
        for axis, ((before, after), count) in enumerate(zip(margins, psfs.shape, strict=False)):
            size = scene.shape[axis] - before - after
            tent = np.interp(
                np.arange(-before, size + after), np.linspace(0, size - 1, count), np.eye(count)[node[axis]]
            )
            weighted = weighted * tent.reshape(-1, *[1] * (rank - 1 - axis))
        total += (
            ndimage.convolve(weighted, psf, mode="wrap")
            if boundary == "periodic"
            else signal.convolve(weighted, psf, "valid")
        )
    return total


def photographed(shape, psf=LOPSIDED, sigma=0.01, seed=0):
    """The truth and its observation, cropped from a larger scene."""
    scene = blocks(tuple(size + reach - 1 for size, reach in zip(shape, psf.shape, strict=True)), seed)
    truth = scene[
        tuple(slice((reach - 1) // 2, (reach - 1) // 2 + size) for size, reach in zip(shape, psf.shape, strict=True))
    ]
    noise = sigma * np.random.default_rng(seed).standard_normal(shape)
    return truth, (convolve(scene, psf, "unknown") + noise).astype(np.float32)


def as_matrix(function, shape):
    return sparse.csr_array(np.stack([function(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))], 1))


def cvxpy_optimum(channels, psf, lam, loss="l2", regularizer="itv", boundary="periodic", bounds=(0, 1), weights=None):
    """`channels` is a list of images, with NaN at missing pixels."""
    shape = tuple(np.add(channels[0].shape, psf.shape) - 1) if boundary == "unknown" else channels[0].shape
    blur, x = as_matrix(lambda v: convolve(v, psf, boundary), shape), cp.Variable((len(channels), np.prod(shape)))
    differences = [
        weight * as_matrix(lambda v, axis=axis: np.diff(v, axis=axis, append=v.take([-1], axis)), shape)
        for axis, weight in enumerate(weights or [1] * len(shape))
    ]
    fit = 0
    for plane, y in zip(x, channels, strict=True):
        seen = ~np.isnan(y.ravel())
        predicted, y = blur[seen] @ plane, y.ravel()[seen].astype(float)
        if loss == "poisson":
            fit += cp.sum(predicted) - y @ cp.log(predicted)
        else:
            fit += cp.sum_squares(predicted - y) / 2 if loss == "l2" else cp.norm1(predicted - y)
    field = cp.vstack([difference @ plane for difference in differences for plane in x])
    penalty = {
        "itv": cp.sum(cp.norm(field, axis=0)),
        "atv": cp.sum(cp.abs(field)),
        "l1": cp.sum(cp.abs(x)),
        "l2": cp.sum_squares(x) / 2,
    }
    box = [side * x >= side * bound for side, bound in zip((1, -1), bounds, strict=True) if bound is not None]
    return cp.Problem(cp.Minimize(fit + lam * penalty[regularizer]), box).solve(cp.CLARABEL)
