"""The public functions for arrays: `restore`, `deblur`, `denoise` and `inpaint`."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from restoration.arrays.layout import Layout, detached, is_dask, needs_gradients
from restoration.arrays.lists import checked_stride, listed_lams, listed_psfs
from restoration.choose.measurement.given_psf import corrected, sampled
from restoration.errors import InputError, warn_of_cut_graph
from restoration.formats.picture import Origin
from restoration.formats.pixels.depth import full_scale
from restoration.model.autograd import full_precision
from restoration.options import AUTOMATIC, Options, is_auto
from restoration.pipeline.batch import restore_array
from restoration.pipeline.gradients import Leaves, restore_with_gradients
from restoration.provenance.record import Record, psf_spec
from restoration.provenance.repeat import check_fits, load_record, recorded_options, repeated_request
from restoration.psf.given import check_psf_suits, in_one_rank, parse_psf, shows_instrument
from restoration.psf.kernel import ChannelPsfs, LeftAlone, Psf, Unknown, no_blur
from restoration.psf.optics import Optics
from restoration.request import Request, Subject
from restoration.result import Callback, Restoration


def deblur(
    y: Any,
    psf: Any = "auto",
    lam: Any = Options.lam,
    *,
    noise: str = Options.noise,
    loss: str | None = Options.loss,
    regularizer: str = Options.regularizer,
    boundary: str = Options.boundary,
    mask: Any = None,
    bounds: Any = Options.bounds,
    channel_axis: int | None = None,
    spacing: Any = Options.spacing,
    solver: str = Options.solver,
    max_iter: int | None = Options.max_iter,
    tol: float | None = Options.tol,
    backend: str = Options.backend,
    callback: Callback | None = None,
    gamma: str | float | None = Options.gamma,
    offset: str | float | None = Options.offset,
    region: Any = Options.region,
    amount: float = Options.amount,
    noise_reduction: Any = Options.noise_reduction[0],
    kind: str = Options.kind,
    resolution: float | str = Options.resolution,
    differentiable: bool = False,
) -> Restoration:
    """Deconvolve an image by minimising loss(psf * x, y) + lam·regularizer(x) over a box.

    Args:
        y: the image, as a tensor, a NumPy array or a Dask array. uint8 and uint16 are divided by their maximum.
        psf: the point spread function: an array, a `PsfField`, or a spec. The specs are "uniform:SIZE",
            "gaussian:SIGMA[,SIZE]", "disk:RADIUS", "motion:LENGTH,DEGREES", "motion:auto", "stars", "none", and optics
            such as "widefield:NA,NM". "auto" estimates a photo's blur, or fits a symmetric PSF to a measurement; for a
            stack, it needs a `spacing` with three numbers. The PSF's rank is the number of spatial axes, which are
            the last axes of y. The other axes, apart from `channel_axis`, form a batch. An image of a batch that holds
            no data is returned as it came.
        lam: the regularizer's weight λ, or "auto". Like `psf`, it may be a list with one entry for each image.
        noise: "gaussian", "salt-pepper", "poisson" or "auto". The model that suits this noise best is used.
        loss: "l2", "l1" or "poisson". If it is given, exactly that loss is used, whatever the noise.
        regularizer: "itv" or "atv" (total variation), "tgv", "wavelet", "l1", "l2", "roughness", "learned" or "auto".
        boundary: what lies beyond the frame: "unknown", "periodic" or "reflect".
        mask: an array that is true where a pixel is missing.
        bounds: the range of the result: None, or (lb, ub), where either may be None. "auto" is (0, 1) for data on that
            scale, and otherwise non-negative, or open for signed data. A blurred measurement has no upper bound.
        channel_axis: the colour axis. A last axis of length 3 or 4 is taken for one.
        spacing: the voxel's size along each spatial axis. For a PSF from optics it must be in µm.
        solver: "osga", "admm", "primal-dual", "multiplicative", another name from the reference, or "auto" for the
            fastest. "default" is "osga", except that "tgv", "wavelet", "roughness" and "learned" get their own.
        max_iter: the most iterations. Without `tol`, exactly this many are run.
        tol: stop once objective − lower_bound ≤ tol·|objective| is proven, within 5,000 iterations unless `max_iter`
            is given. Below 1e-4, the solver works in float64. With neither `max_iter` nor `tol`, it stops once the
            picture no longer changes visibly.
        backend: the kernels to use: "auto", "torch", "numba" or "triton".
        callback: gets the result so far after each iteration, and may return True to stop. In a batch it gets one
            image at a time.
        gamma: None if the blur acts on the values as they are encoded. If it acts on linear light, this is their
            transfer function: "srgb", "pq", "hlg", a power, or "auto". Clipped pixels are then allowed for.
        offset: the camera's dark level, in the units of y, or "auto". The result keeps it.
        region: the part that is to change, as (top, left, height, width), a list of up to 32 such boxes, or a boolean
            mask. The blur is estimated there alone, the change fades in inside its border, and every pixel outside
            keeps its value.
        amount: how much of the change to apply, from 0 to 1. With this or a region, no objective is reported.
        noise_reduction: how much of a photo's noise the learned denoiser removes, as one number or as (luminance,
            colour). 0 keeps the grain, 1 removes the noise, and up to 2 smooths more.
        kind: what the image is: "photo", "microscopy", "astronomy" or "auto". The last two kinds are measurements,
            which are never given a camera shake or a learned network.
        resolution: the full width at half maximum, in pixels, that a point has in the result. 0 deconvolves fully,
            and "auto" is 0, except that stars keep about half their width.
        differentiable: if true, the image carries gradients to y, λ, the PSF and the bounds, and a PSF array is used
            exactly as given. By default the fastest solver is then run, until it has proven a gap of 1e-6.

    Returns:
        A `Restoration`: the image, with its objective, a proven lower bound, and all that was chosen.

    Examples:
        >>> deblur(np.eye(16), "gaussian:1", lam=1e-3).image.shape
        (16, 16)
    """
    y = _checked_array(y)
    is_tracked = needs_gradients(y, psf, lam, bounds)
    if is_tracked and not differentiable:
        warn_of_cut_graph()
    listed, lams = listed_psfs(psf, tuple(y.shape), channel_axis), listed_lams(lam)
    given = listed or [psf]
    psfs = [parse_psf(one) for one in given]
    if listed and any(isinstance(one, Unknown) for one in psfs):
        raise InputError("each PSF in a list must be given; to have each estimated, pass psf='auto' alone")
    if psfs[0] is Unknown.MOTION and np.size(spacing) == 3:
        raise InputError("motion:auto is for single planes; for a stack, use psf='auto' or give its PSF")
    request = Request(
        psf=no_blur(2),
        lam="auto" if lams is not None else detached(lam),
        noise=noise,
        loss=loss,
        regularizer=regularizer,
        boundary=boundary,
        bounds=detached(bounds),
        solver=solver,
        max_iter=max_iter,
        tol=tol,
        backend=backend,
        gamma=gamma,
        offset=offset,
        region=region,
        amount=amount,
        noise_reduction=noise_reduction,
        kind=kind,
        resolution=resolution,
        differentiable=differentiable,
    )
    if psfs[0] is Unknown.STARS and (np.size(spacing) == 3 or (spacing is None and _is_volume(y, channel_axis))):
        psfs = [Unknown.BEADS]
    if psfs[0] is Unknown.ANY and np.size(spacing) == 3:
        psfs = [Unknown.VOLUME]
    planes = Layout.of(tuple(y.shape), 3, channel_axis).volume[0] if np.size(spacing) == 3 and y.ndim > 2 else 1
    ready = [_fitted(parsed, one, spacing, planes, request) for parsed, one in zip(psfs, given, strict=True)]
    ready = in_one_rank(
        ready,
        next((one.rank for one in ready if not isinstance(one, LeftAlone)), min(max(np.size(spacing), 2), y.ndim)),
    )
    if len({one.rank for one in ready}) > 1:
        raise InputError("the PSFs in a list must all have the same rank")
    layout = Layout.of(tuple(y.shape), ready[0].rank, channel_axis)
    for one in ready:
        if isinstance(one, Psf):
            check_psf_suits(one, *layout.volume[1:])
    blur = ChannelPsfs(tuple(ready), checked_stride(listed, "PSFs", layout)) if listed else ready[0]
    request = replace(request, psf=blur, spacing=spacing)
    if lams is not None:
        stride = checked_stride(lams, "λ", layout)
        lams = [one for one in lams for _ in range(stride)]
        request = replace(request, lams=tuple(detached(lams)))
    request = request.about(origin=Origin.INSTRUMENT) if any(map(shows_instrument, psfs)) else request
    request = request.about(psf_specs=tuple(map(psf_spec, psfs, given)), has_mask=mask is not None)
    if not differentiable:
        return _restored(y, layout, request, mask, callback)
    with full_precision():
        return restore_with_gradients(y, layout, request, mask, callback, Leaves(given, lams or [lam], bounds))


def _checked_array(y: Any) -> Any:
    """Return the image as a tensor, or as a NumPy or Dask array of real numbers."""
    y = y if is_dask(y) or isinstance(y, Tensor) else np.asanyarray(y)
    if not isinstance(y, Tensor) and y.dtype.kind not in "buif":
        raise InputError(f"the image must be an array of real numbers, not of {y.dtype}")
    return y


def _restored(y: Any, layout: Layout, request: Request, mask: Any, callback: Callback | None) -> Restoration:
    """Return the result of a complete request, without gradients. For a Dask array, nothing is computed yet."""
    if is_dask(y):
        from restoration.jobs.tiled.lazy import deblur_lazily

        if callback is not None:
            raise InputError("a callback cannot follow the tiles of a Dask array")
        return deblur_lazily(y, layout, request, mask)
    with full_precision():
        return restore_array(y, layout, request, mask, callback)


def _is_volume(y: Any, channel_axis: int | None) -> bool:
    """Return whether y has exactly one axis besides its rows, columns and channels."""
    return len(Layout.of(tuple(y.shape), 2, channel_axis).batch_axes) == 1


def _fitted(psf: Psf | Optics | Unknown, given: Any, spacing: Any, planes: int, request: Request) -> Any:
    """Return the PSF ready for the image. An array may be a raw picture of a bead, and is then cleaned.

    With `differentiable=True` it is used as given, whether or not this call needs gradients.
    """
    if isinstance(psf, Optics):
        return sampled(psf, spacing, planes)
    is_exact = isinstance(given, str) or request.differentiable
    return corrected(psf, not request.states_model) if isinstance(psf, Psf) and not is_exact else psf


def restore(y: Any, psf: Any = "auto", *, like: Any = None, **options: Any) -> Restoration:
    """Return the best picture, with nothing to tune.

    This is `deblur` with `noise`, `regularizer`, `gamma` and `solver` all set to "auto".

    Args:
        y: a photo, a stack, or a batch of either.
        psf: the point spread function, as for `deblur`. "auto" estimates it.
        like: the `record` of an earlier result, or a file that holds one. That run is repeated, with nothing estimated.
        **options: any options of `deblur`. An option that is given always wins over the automatic choice.

    Returns:
        A `Restoration`. Its `psf`, `noise`, `regularizer`, `gamma` and `message` say what was chosen. For a photo,
        `changed` and `confidence` say whether and where the deblurred result was trusted.

    Examples:
        >>> restore(np.zeros((64, 64))).psf
        array([[1.]])
    """
    if like is None:
        return deblur(y, psf, **{**AUTOMATIC, **options})
    record = load_record(like)
    if not is_auto(psf):
        return deblur(y, psf, **{"channel_axis": record.layout.channel_axis, **recorded_options(record), **options})
    return _repeated(_checked_array(y), record, **options)


def _repeated(y: Any, record: Record, mask: Any = None, callback: Callback | None = None, **given: Any) -> Restoration:
    """Return the result of repeating the recorded run on y."""
    subject = Subject(full_scale=full_scale(y.dtype), has_mask=mask is not None)
    check_fits(record, tuple(y.shape), subject, given.pop("channel_axis", None))
    if needs_gradients(y, *given.values()):
        warn_of_cut_graph()
    given = {name: detached(value) for name, value in given.items()}
    return _restored(y, record.layout, repeated_request(record, given, subject), mask, callback)


def denoise(
    y: Any, lam: float | str = "auto", *, spatial_dims: int = 2, solver: str = "auto", **options: Any
) -> Restoration:
    """Remove noise from an image. This is `deblur` without a blur, and it takes the same options.

    `spatial_dims` is 2 for images, 3 for volumes and 1 for signals. The spatial axes are the last ones.
    """
    if spatial_dims not in (1, 2, 3):
        raise InputError(f"spatial_dims must be 1, 2 or 3, not {spatial_dims!r}")
    return deblur(y, no_blur(1 if len(np.shape(y)) == 1 else spatial_dims), lam, solver=solver, **options)


def inpaint(y: Any, mask: Any, lam: float | str = "auto", **options: Any) -> Restoration:
    """Fill in the pixels where `mask` is true, and denoise the others. The options are those of `denoise`."""
    if mask is None:
        raise InputError("inpaint needs a mask that is true where a pixel is missing")
    return denoise(y, lam, mask=mask, **options)
