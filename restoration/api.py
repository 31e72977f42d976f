"""`deblur`, `denoise` and `inpaint`."""

from typing import Any

import numpy as np
from torch import Tensor

from restoration.arrays.layout import Layout, is_dask
from restoration.errors import InputError
from restoration.model.regularizers import fastest_solver
from restoration.pipeline.batch import restore_array
from restoration.pipeline.image import Callback
from restoration.psf.kernel import no_blur, parse_psf
from restoration.request import Request
from restoration.result import Restoration


def deblur(
    y: Any,
    psf: Any,
    lam: float | str = "auto",
    *,
    noise: str = "gaussian",
    loss: str | None = None,
    regularizer: str = "itv",
    boundary: str = "unknown",
    mask: Any = None,
    bounds: Any = "auto",
    channel_axis: int | None = None,
    spacing: Any = None,
    solver: str = "osga",
    max_iter: int | None = None,
    tol: float | None = None,
    backend: str = "auto",
    callback: Callback | None = None,
) -> Restoration:
    """Minimise loss(psf * x − y) + lam·regularizer(x) over a box.

    Args:
        y: a tensor, NumPy array or Dask array. uint8 and uint16 are divided by their maximum.
        psf: an array, or a spec such as "gaussian:2" or "motion:15,30". Its rank is the number of spatial
            axes, which are the last ones; the others, `channel_axis` aside, are a batch.
        lam: the regularizer's weight, or "auto".
        noise: "gaussian", "salt-pepper" or "poisson"; picks the best model for it.
        loss: "l2", "l1" or "poisson", to ask for exactly that plain model instead.
        regularizer: "itv", "atv", "l1" or "l2".
        boundary: "unknown", "periodic" or "reflect".
        mask: true where a pixel is missing.
        bounds: "auto", None, or (lb, ub), where either may be None.
        channel_axis: the colour axis. A last axis of length 3 or 4 is taken for one.
        spacing: the voxel's size along each spatial axis.
        solver: "osga", "admm", "mfista", "psga", "psga2", "drpd1", "drpd2" or "osga-paper".
        max_iter: alone, runs this many iterations.
        tol: stop once objective − lower_bound ≤ tol·|objective| is proven.
            With neither, it stops when more work would not show in the picture.
        backend: "auto", "torch", "numba" or "triton".
        callback: gets the result so far after each iteration, and may return True to stop.
            In a batch it gets one image at a time.
    """
    request = Request(
        psf=parse_psf(psf),
        lam=lam,
        noise=noise,
        loss=loss,
        regularizer=regularizer,
        boundary=boundary,
        bounds=bounds,
        spacing=spacing,
        solver=solver,
        max_iter=max_iter,
        tol=tol,
        backend=backend,
    )
    y = y if is_dask(y) or isinstance(y, Tensor) else np.asanyarray(y)
    if not isinstance(y, Tensor) and y.dtype.kind not in "buif":
        raise InputError(f"the image must be an array of real numbers, not of {y.dtype}")
    layout = Layout.of(tuple(y.shape), request.rank, channel_axis)
    if is_dask(y):
        from restoration.jobs.tiled.lazy import deblur_lazily

        if callback is not None:
            raise InputError("a callback cannot follow the tiles of a Dask array")
        return deblur_lazily(y, layout, request, mask)
    return restore_array(y, layout, request, mask, callback)


def denoise(
    y: Any, lam: float | str = "auto", *, spatial_dims: int = 2, solver: str | None = None, **options: Any
) -> Restoration:
    """`deblur` without a blur. Pass `spatial_dims=3` for a volume, or 1 for a signal."""
    if spatial_dims not in (1, 2, 3):
        raise InputError(f"spatial_dims must be 1, 2 or 3, not {spatial_dims!r}")
    solver = solver or fastest_solver(options.get("regularizer", "itv"))
    return deblur(y, no_blur(1 if np.ndim(y) == 1 else spatial_dims), lam, solver=solver, **options)


def inpaint(y: Any, mask: Any, lam: float | str = "auto", **options: Any) -> Restoration:
    """Fill in the pixels where `mask` is true. The options are those of `denoise`."""
    if mask is None:
        raise InputError("inpaint needs a mask that is true where a pixel is missing")
    return denoise(y, lam, mask=mask, **options)
